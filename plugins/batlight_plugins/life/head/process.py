"""Gaussian process regression on a few cells, with several rows from each."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from batlight_plugins.life.batch import MAX_ROWS

_MAX_SCALED = 6.0  # standard deviations
_REWEIGHTINGS, _TYPICAL_MEDIANS = 2, 1.5


class Rows(NamedTuple):
    features: Tensor  # (rows, features)
    values: Tensor  # (rows, outputs); the first is the one that counts
    cells: Tensor
    doubt: Tensor  # the deviation of an imputed first value; 0 if it was measured

    def take(self, chosen: Tensor) -> "Rows":
        return Rows(*(part[chosen] for part in self))


class Process(nn.Module):
    """An exponential kernel plus a linear one, on standardised features.

    The kernel is fixed: on a few dozen cells, fitting it is worse for a new cell. All is held in
    buffers of a fixed size.
    """

    mean: Tensor
    std: Tensor
    importance: Tensor
    points: Tensor
    weights: Tensor
    slopes: Tensor
    offset: Tensor

    def __init__(
        self, importance: Sequence[float], outputs: int, length: float, linear: float, noise: float
    ) -> None:
        super().__init__()
        count, self.length, self.linear, self.noise = len(importance), length, linear, noise
        shapes = {"mean": (count,), "offset": (outputs,), "slopes": (count, outputs)}
        shapes |= {"points": (MAX_ROWS, count), "weights": (MAX_ROWS, outputs)}
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape))
        self.register_buffer("std", torch.ones(count))
        self.register_buffer("importance", torch.tensor(importance) / count**0.5)

    def _scaled(self, features: Tensor) -> Tensor:
        return self.importance * ((features - self.mean) / self.std).clamp(
            -_MAX_SCALED, _MAX_SCALED
        )

    def _nearness(self, scaled: Tensor, points: Tensor) -> Tensor:
        return torch.exp(-((scaled[:, None] - points).square().sum(-1) + 1e-6).sqrt() / self.length)

    def forward(self, features: Tensor) -> Tensor:
        scaled = self._scaled(features)
        return (
            self.offset + scaled @ self.slopes + self._nearness(scaled, self.points) @ self.weights
        )

    def fit(self, rows: Rows) -> Tensor:
        """Gives each row's error of the first output, if its whole cell is left out.

        A row with a large such error counts less, so one odd cell does not bend the others.
        """
        self.mean.copy_(rows.features.mean(0))
        self.std.copy_(rows.features.std(0, correction=0).clamp(min=0.02))
        self.offset.copy_(rows.values.mean(0))
        points, values = self._scaled(rows.features).double(), (rows.values - self.offset).double()
        same, size = (
            rows.cells[:, None] == rows.cells,
            values[:, 0].std(correction=0).clamp(min=0.05),
        )
        kernel = self._nearness(points, points) + self.linear**2 * points @ points.T
        kernel += same * torch.outer(rows.doubt, rows.doubt) / size**2
        oddness = torch.ones(len(points))
        for _ in range(1 + _REWEIGHTINGS):
            inverse = torch.linalg.inv(kernel + torch.diag(self.noise**2 * oddness))
            solved = inverse @ values
            errors = torch.linalg.solve(inverse * same, solved[:, 0])
            oddness = (
                1 + (errors / (_TYPICAL_MEDIANS * errors.abs().median() + 1e-6)).square()
            ) / 2
        self.slopes.copy_(self.linear**2 * points.T @ solved)
        self.points.zero_()[: len(points)] = points
        self.weights.zero_()[: len(points)] = solved
        return errors.float()
