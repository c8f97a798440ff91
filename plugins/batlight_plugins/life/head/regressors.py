"""A Gaussian process and extra trees, for a few cells with several rows from each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from batlight_plugins.life.sampler import MAX_ROWS

_MAX_SCALED = 6.0  # standard deviations
_REWEIGHTINGS = 2  # further fits, in which rows with large errors count less
_TYPICAL_MEDIANS = 1.5  # an error of this many medians leaves a row's weight unchanged
_USUAL_SHARE = 0.97  # of the training rows, whose distance to another cell is under 1
_MIN_DISTANCE = 0.1  # so that training cells that are nearly equal do not make all others novel

_TREES = 64
_LEAVES = 128  # of each tree, so that the number of a node fits in a byte
_NODES = 2 * _LEAVES
_DEPTH = 16  # an export takes this many steps in every tree


class Rows(NamedTuple):
    features: Tensor  # (rows, features)
    values: Tensor  # (rows, outputs); the first is the one that counts
    cells: Tensor
    imputed_std: Tensor  # the deviation of an imputed first value; 0 if it was measured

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
        self,
        importance: Sequence[float],
        outputs: int,
        length: float,
        linear: float,
        noise: float,
        rows: int = MAX_ROWS,
    ) -> None:
        super().__init__()
        count, self.length, self.linear, self.noise = len(importance), length, linear, noise
        shapes = {"mean": (count,), "offset": (outputs,), "slopes": (count, outputs)}
        shapes |= {"points": (rows, count), "weights": (rows, outputs)}
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape))
        self.register_buffer("std", torch.ones(count))
        self.register_buffer("importance", torch.tensor(importance) / count**0.5)

    def scaled(self, features: Tensor) -> Tensor:
        scaled = (features - self.mean) / self.std
        return self.importance * scaled.clamp(-_MAX_SCALED, _MAX_SCALED)

    def _nearness(self, squared_distances: Tensor) -> Tensor:
        return torch.exp(-(squared_distances + 1e-6).sqrt() / self.length)

    def forward(self, features: Tensor) -> Tensor:
        scaled = self.scaled(features)
        linear = self.offset + scaled @ self.slopes
        squares = (scaled[:, None] - self.points).square().sum(-1)
        return linear + self._nearness(squares) @ self.weights

    def fit(self, rows: Rows) -> Tensor:
        """Fit, and give each row's error of the first output when its whole cell is left out.

        A row with a large such error counts less, so one odd cell does not bend the others.
        """
        self.mean.copy_(rows.features.mean(0))
        self.std.copy_(rows.features.std(0, correction=0).clamp(min=0.02))
        self.offset.copy_(rows.values.mean(0))
        points, values = self.scaled(rows.features).double(), (rows.values - self.offset).double()
        same = rows.cells[:, None] == rows.cells
        size = values[:, 0].std(correction=0).clamp(min=0.05)
        kernel = self._nearness(torch.cdist(points, points).square())
        kernel += self.linear**2 * points @ points.T
        kernel += same * torch.outer(rows.imputed_std, rows.imputed_std) / size**2
        noise_factors, errors = torch.ones(len(points)), torch.zeros_like(values[:, 0])
        for _ in range(1 + _REWEIGHTINGS):
            noisy = kernel + torch.diag(self.noise**2 * noise_factors)
            inverse = torch.cholesky_inverse(torch.linalg.cholesky(noisy))
            solved = inverse @ values
            for cell in rows.cells.unique():
                (own,) = (rows.cells == cell).nonzero(as_tuple=True)
                errors[own] = torch.linalg.solve(inverse[own[:, None], own], solved[own, 0])
            typical = _TYPICAL_MEDIANS * errors.abs().median() + 1e-6
            noise_factors = (1 + (errors / typical).square()) / 2
        self.slopes.copy_(self.linear**2 * points.T @ solved)
        self.points.copy_(points[torch.arange(len(self.points)) % len(points)])  # spares repeat
        self.weights.zero_()[: len(points)] = solved
        return errors.float()


class Distance(nn.Module):
    """The distance to the nearest training row, in some of the features.

    It is under 1 for most rows of a training cell, when the other cells are the training rows.
    """

    scale: Tensor

    def __init__(self, columns: Sequence[int]) -> None:
        super().__init__()
        self.columns = list(columns)
        self.register_buffer("scale", torch.tensor(0.0))

    def fit(self, points: Tensor, cells: Tensor) -> None:
        distances = torch.cdist(points[:, self.columns], points[:, self.columns])
        nearest = distances.masked_fill(cells[:, None] == cells, torch.inf).amin(1)
        self.scale.copy_(1 / nearest.quantile(_USUAL_SHARE).clamp(min=_MIN_DISTANCE))

    def forward(self, scaled: Tensor, points: Tensor) -> Tensor:
        differences = scaled[:, None, self.columns] - points[:, self.columns]
        return self.scale * differences.square().sum(-1).amin(1).sqrt()


class Trees(nn.Module):
    """Extra trees (Geurts, Ernst and Wehenkel 2006). Their nodes lie in buffers, so they export."""

    links: Tensor  # of each node: its two children and its feature; a leaf is its own child
    numbers: Tensor  # its threshold; for a leaf, its value
    roots: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("links", torch.zeros(_TREES * _NODES, 3, dtype=torch.uint8))
        self.register_buffer("numbers", torch.zeros(_TREES * _NODES))
        self.register_buffer("roots", _NODES * torch.arange(_TREES), persistent=False)

    def fit(self, features: Tensor, values: Tensor) -> None:
        from sklearn.ensemble import ExtraTreesRegressor  # late, as estimates do without it

        forest = ExtraTreesRegressor(
            _TREES, max_depth=_DEPTH, max_leaf_nodes=_LEAVES, random_state=0
        ).fit(features, values)
        for root, estimator in zip(self.roots, forest.estimators_, strict=True):
            tree, nodes = estimator.tree_, slice(root, root + estimator.tree_.node_count)
            leaf, own = tree.children_left < 0, np.arange(tree.node_count)
            branches = [tree.children_left, tree.children_right, tree.feature]
            self.links[nodes] = torch.from_numpy(np.where(leaf, [own, own, 0 * own], branches).T)
            numbers = np.where(leaf, tree.value[:, 0, 0], tree.threshold)
            self.numbers[nodes] = torch.from_numpy(numbers)

    def forward(self, features: Tensor) -> Tensor:
        links, nodes = self.links.long(), self.roots.expand(len(features), -1)
        for _ in range(_DEPTH):
            left, right, feature = links[nodes].unbind(-1)
            goes_left = features.gather(1, feature) <= self.numbers[nodes]
            nodes = self.roots + torch.where(goes_left, left, right)
        return self.numbers[nodes].mean(1)
