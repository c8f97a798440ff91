"""What a sampler finds in a table, and what it hands to a network."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Sample(NamedTuple):
    """A piece of a cell table that the network reads at once."""

    keys: dict[str, Any]  # columns that locate its estimate, such as the time; arrays if per step
    data: Any  # what `Sampler.batch` needs; if per step, an array with a row for each step


@dataclass(kw_only=True)
class Batch:
    """Samples in physical units; the network does the scaling, and never sees the last three."""

    inputs: Tensor  # (batch, length, channels)
    time_s: Tensor  # (batch, length), since the start of each sample
    context: dict[str, Tensor] = field(default_factory=dict)  # each (batch,) or (batch, length)
    target: Tensor | None = None  # (batch,), or (batch, length) if per step
    index: Tensor | None = None  # into the datamodule's rows; shaped like the target
    lengths: Tensor | None = None  # (batch,): the steps before the padding, if there is any

    def to(self, device: torch.device | str, **options: Any) -> "Batch":
        """Lightning calls this, where it would otherwise copy the dataclass slowly."""
        return self._map(lambda tensor: tensor.to(device, **options))

    def part(self, samples: slice | list[int] = slice(None), steps: slice = slice(None)) -> "Batch":
        """Some samples and steps. With slices it is a view."""
        return self._map(lambda tensor: tensor[(samples, steps)[: tensor.ndim]])

    def _map(self, change: Callable[[Tensor], Tensor]) -> "Batch":
        tensors: Any = {k: change(v) for k, v in vars(self).items() if isinstance(v, Tensor)}
        return replace(self, context={k: change(v) for k, v in self.context.items()}, **tensors)
