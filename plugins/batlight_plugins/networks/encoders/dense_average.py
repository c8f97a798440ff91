"""The learned averages of dense connections, in which each layer reads all earlier outputs."""

from collections.abc import Iterable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.autograd.function import once_differentiable


class WeightedAverage(nn.Module):
    """The weights of a learned average of `count` outputs, which starts as their mean."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.logits = nn.Parameter(torch.zeros(count))

    def forward(self) -> Tensor:
        return self.logits.softmax(0)


class OutputStack:
    """The outputs so far, as the rows of one tensor. The n-th of `averages` weighs n of them."""

    def __init__(self, averages: Iterable[nn.Module]) -> None:
        weights = [average() for average in averages]
        self._weights = torch.stack([F.pad(own, (0, len(weights) - len(own))) for own in weights])
        self._rows: Tensor | None = None
        self._count = 0

    def append_and_average(self, newest: Tensor) -> Tensor:
        row, number = newest.to(self._weights.dtype).reshape(1, -1, newest.shape[-1]), self._count
        self._count += 1
        if torch.compiler.is_compiling():
            self._rows = row if self._rows is None else torch.cat([self._rows, row])
            weights = self._weights[number, : number + 1, None, None]
            return (weights * self._rows).sum(0).view_as(newest)
        self._rows, average = _AppendAndAverage.apply(self._rows, row, self._weights, number)
        return average.view_as(newest)


class _AppendAndAverage(torch.autograd.Function):
    """`cat` and a product, without the copies.

    The averages hand one tensor of outputs forward. In the place of its gradient, they hand back
    one tensor of their own gradients. The first average finds the gradient of all weights from it.
    """

    @staticmethod
    def forward(
        ctx: Any, earlier: Tensor | None, row: Tensor, weights: Tensor, number: int
    ) -> tuple[Tensor, Tensor]:
        # `data`, or autograd would take a later row for a change of the earlier ones.
        rows = row.new_zeros(len(weights), *row.shape[1:]) if earlier is None else earlier.data
        rows[number : number + 1] = row
        ctx.save_for_backward(rows, weights)
        ctx.number = number
        return rows, _weighted_sum(weights[number, : number + 1], rows[: number + 1])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, of_averages: Tensor, of_average: Tensor) -> tuple[Tensor | None, ...]:
        (rows, weights), number = ctx.saved_tensors, ctx.number
        of_averages[number] = of_average
        of_row = _weighted_sum(weights[number:, number], of_averages[number:])[None]
        if number:
            return of_averages, of_row, None, None
        with torch.autocast(rows.device.type, enabled=False):
            return None, of_row, (of_averages.flatten(1) @ rows.flatten(1).T).tril(), None


def _weighted_sum(weights: Tensor, rows: Tensor) -> Tensor:
    """Of rows (count, tokens, width). With a bag for each token, it takes half a product's time."""
    count, tokens, _ = rows.shape
    bags = torch.arange(count * tokens, device=rows.device).view(count, tokens).T
    return F.embedding_bag(
        bags, rows.flatten(0, 1), mode="sum", per_sample_weights=weights.expand(tokens, count)
    )
