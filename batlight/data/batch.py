"""What a datamodule hands to a network: a description up front, then batches."""

from dataclasses import dataclass, field

from torch import Tensor

from batlight.data.curve_window import CurveWindow
from batlight.data.scaling import Scaling
from batlight.errors import BatlightError


@dataclass(frozen=True, kw_only=True)
class DataSpec:
    """The shape of the data and the settings of its preprocessing. Checkpoints store it."""

    preprocessing: str  # how a cell table becomes samples
    channels: tuple[str, ...]
    length: int  # steps per sample
    rated_capacity_ah: float
    scaling: Scaling = "standard"
    period_s: float | None = None  # of a step, if all are equally long
    max_gap_s: float | None = None  # a longer pause between measurements ends a sequence
    window: CurveWindow | None = None  # for SOH, the part of a cycle; by default its discharge

    @property
    def per_step(self) -> bool:
        """Whether each step has a target, as for SOC, or each sequence has one, as for SOH."""
        return self.period_s is not None

    def channel_index(self, name: str) -> int:
        if name not in self.channels:
            raise BatlightError(f"It needs the channel {name!r}. Add that to data.channels.")
        return self.channels.index(name)


@dataclass(kw_only=True)
class Batch:
    """Samples in physical units; the network does the scaling, and never sees the last three."""

    inputs: Tensor  # (batch, length, channels)
    time_s: Tensor  # (batch, length), since the start of each sample
    context: dict[str, Tensor] = field(default_factory=dict)  # each (batch,)
    target: Tensor | None = None  # percent: (batch,), or (batch, length) if per step
    index: Tensor | None = None  # into the datamodule's rows; shaped like the target
    lengths: Tensor | None = None  # (batch,): the steps before the padding, if there is any
