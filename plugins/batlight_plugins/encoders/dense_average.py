"""The learned averages of dense connections, in which each layer reads all earlier outputs."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable


class OutputStack:
    """The outputs so far, as the rows of one matrix. It has room for `capacity` of them."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._rows: Tensor | None = None
        self._room: Tensor | None = None

    def append_and_average(self, newest: Tensor, weights: Tensor) -> Tensor:
        """`weights` has one value for each output, and the last is for `newest`."""
        row = newest.to(weights.dtype).reshape(1, -1)
        if torch.compiler.is_compiling():
            self._rows = row if self._rows is None else torch.cat([self._rows, row])
            return (weights[:, None] * self._rows).sum(0).view_as(newest)
        if self._room is None:
            self._room = row.new_empty(self.capacity, row.shape[1])
        self._rows, average = _AppendAndAverage.apply(self._rows, row, weights, self._room)
        return average.view_as(newest)


class _AppendAndAverage(torch.autograd.Function):
    """`cat` and a product, without the copies. `earlier` is the first rows of `room`.

    All averages share one matrix of outputs, and on the way back one matrix of gradients.
    """

    @staticmethod
    def forward(
        ctx: Any, earlier: Tensor | None, row: Tensor, weights: Tensor, room: Tensor
    ) -> tuple[Tensor, Tensor]:
        rows = room[: len(weights)].data  # or autograd would take a later row for a change of these
        rows[-1:] = row
        ctx.save_for_backward(rows, weights)
        with torch.autocast(row.device.type, enabled=False):
            return rows, weights @ rows

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, of_rows: Tensor, of_average: Tensor) -> tuple[Tensor | None, ...]:
        rows, weights = ctx.saved_tensors
        of_rows.addr_(weights, of_average)
        return of_rows[:-1] if len(rows) > 1 else None, of_rows[-1:], rows @ of_average, None


class WeightedAverage(nn.Module):
    """A learned average of `count` outputs, which starts as their mean."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.logits = nn.Parameter(torch.zeros(count))

    def forward(self, outputs: OutputStack, newest: Tensor) -> Tensor:
        return outputs.append_and_average(newest, self.logits.softmax(0))
