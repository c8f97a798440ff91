"""What a datamodule hands to a network: a description up front, then batches."""

from dataclasses import dataclass, field

from torch import Tensor

from batlight.errors import BatlightError


@dataclass(frozen=True, kw_only=True)
class DataSpec:
    """The shape of the data and the settings of its preprocessing. Checkpoints store it."""

    preprocessing: str  # how a cell table becomes samples
    channels: tuple[str, ...]
    length: int  # steps per sample
    rated_capacity_ah: float

    def channel_index(self, name: str) -> int:
        if name not in self.channels:
            raise BatlightError(f"It needs the channel {name!r}. Add that to data.channels.")
        return self.channels.index(name)


@dataclass(kw_only=True)
class Batch:
    """Samples in physical units; the network does the scaling."""

    inputs: Tensor  # (batch, length, channels)
    time_s: Tensor  # (batch, length), since the start of each sample
    context: dict[str, Tensor] = field(default_factory=dict)  # each (batch,)
    target: Tensor | None = None  # (batch,), percent; hidden from the network
    index: Tensor | None = None  # (batch,), into the datamodule's rows; hidden from the network
