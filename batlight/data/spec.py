"""The description of the data that a network is built from."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from batlight import compat, registry
from batlight.data.curve_window import CurveWindow
from batlight.data.pack import Pack
from batlight.data.scaling import Scaling
from batlight.data.target import Target
from batlight.errors import BatlightError
from batlight.io.table import CURRENT


@dataclass(frozen=True, kw_only=True)
class DataSpec:
    """The sampler, its settings, and the target. Checkpoints store it."""

    preprocessing: str | type  # the sampler: a plugin's name, or a class
    quantity: str | type = ""  # the target, in the same way
    channels: tuple[str, ...]
    length: int  # steps per sample
    rated_capacity_ah: float
    scaling: Scaling = "standard"
    period_s: float | None = None  # of a step, if all are equally long
    max_gap_s: float | None = None  # a longer pause between measurements ends a sequence
    window: CurveWindow | None = None  # the part of a cycle to read; by default its discharge
    pack: Pack | None = None  # its columns are the last of `channels`
    zeroed_channels: tuple[str, ...] = ()  # counted from their value at the start of a sequence
    signed_current: bool = True  # False if only its size is known, so that no charge can be counted
    mean_labels: bool = False  # a step's label is the mean over it, and not the value at its end
    options: dict[str, Any] = field(default_factory=dict, hash=False)  # the sampler's keywords

    def __post_init__(self) -> None:
        object.__setattr__(self, "quantity", self.quantity or compat.default_target(self.period_s))

    @classmethod
    def from_plain(cls, data: dict[str, Any]) -> "DataSpec":
        """The reverse of `dataclasses.asdict`, after tuples have become lists."""
        typed: dict[str, Any] = {key: tuple(data[key]) for key in ("channels", "zeroed_channels")}
        typed["window"] = data["window"] and CurveWindow(**data["window"])
        typed["pack"] = data["pack"] and Pack(**data["pack"])
        return cls(**data | typed)

    @cached_property
    def sampler(self) -> Any:
        """The `Sampler` plugin, built for this spec."""
        cls = registry.resolve("samplers", self.preprocessing)
        try:
            return cls(self, **self.options)
        except TypeError as error:
            raise BatlightError(f"The sampler's options do not fit: {error}.") from error

    @cached_property
    def target(self) -> Target:
        return registry.resolve("targets", self.quantity)()

    @cached_property
    def per_step(self) -> bool:
        """Whether each step of a sample has a label, or the whole sample has one."""
        return self.sampler.per_step if self.has_sampler else self.period_s is not None

    @property
    def has_sampler(self) -> bool:
        """A datamodule may train without one."""
        installed = [plugin.name for plugin in registry.plugins("samplers")]
        return not isinstance(self.preprocessing, str) or self.preprocessing in installed

    def channel_index(self, name: str) -> int:
        if name not in self.channels:
            raise BatlightError(f"It needs the channel {name!r}. Add that to data.channels.")
        return self.channels.index(name)

    def counted_current_index(self) -> int:
        if not self.signed_current:
            raise BatlightError("It counts charge, and this data's current has no sign.")
        return self.channel_index(CURRENT)

    def of_one_cell(self) -> "DataSpec":
        """With the pack's channels, then the patterns that stand for one cell's."""
        assert self.pack is not None
        shared = self.channels[: -len(self.pack.columns)]
        return replace(self, channels=(*shared, *self.pack.channels), pack=None)

    def by_cell(self, inputs: Tensor) -> Tensor:
        """(batch, length, channels) to (batch, length, cells, the channels `of_one_cell`)."""
        assert self.pack is not None
        shared, per_cell = inputs.tensor_split([-len(self.pack.columns)], -1)
        cells = per_cell.unflatten(-1, (self.pack.cells, -1))
        return torch.cat([shared[..., None, :].expand(*cells.shape[:-1], -1), cells], -1)
