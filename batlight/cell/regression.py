"""Least squares for smooth tables. A cell's voltage is linear in its tables."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.interpolate import BSpline

from batlight.cell.model import CellModel


class Series(NamedTuple):
    """A log without gaps, in equal steps, with its reference SOC. Each field is (steps,)."""

    volt: np.ndarray
    ampere: np.ndarray
    celsius: np.ndarray
    soc_percent: np.ndarray

    @classmethod
    def joined(cls, sequences: Sequence["Series"]) -> "Series":
        return cls(*map(np.concatenate, zip(*sequences, strict=True)))


class Regression:
    """The steps of some logs, as the rows of a regression on the tables of `cell`.

    Attributes:
        rows: The steps that are used: at most `max_rows`, evenly spread.
        design: Times the flattened `cell.tables`, it gives the voltage of each of these steps.
    """

    def __init__(
        self, cell: CellModel, sequences: Sequence[Series], period_s: float, max_rows: int
    ) -> None:
        data = Series.joined(sequences)
        self.rows = slice(None, None, 1 + len(data.volt) // max_rows)
        self.volt, _, celsius, soc_percent = (values[self.rows] for values in data)
        self.load = torch.cat([load_of(cell, series, period_s) for series in sequences])[self.rows]
        self.weights = cell.temperature_weights(torch.tensor(celsius))
        self._basis = interpolation_matrix(soc_percent, cell.soc_knots.numpy())
        ocv = self.weights if cell.table_rows[0] > 1 else torch.ones(len(celsius), 1)
        self.design = self.design_for(ocv, cell.row_factors(self.load, self.weights))

    def design_for(self, *factors: torch.Tensor) -> sparse.csr_array:
        """For a table over SOC for each column of the factors."""
        columns = torch.cat(factors, 1).numpy().T
        design = sparse.hstack([self._basis * column[:, None] for column in columns], "csr")
        design.eliminate_zeros()
        return design


def load_of(cell: CellModel, series: Series, period_s: float) -> torch.Tensor:
    ampere, celsius = (torch.tensor(values[None]) for values in (series.ampere, series.celsius))
    return cell.follow_from_rest(ampere, celsius, torch.full_like(ampere, period_s))[0]


def interpolation_matrix(points: np.ndarray, knots: np.ndarray) -> sparse.csr_array:
    """Times a table's values at the knots, it gives its values at the points."""
    padded = np.r_[knots[0], knots, knots[-1]].astype(float)
    return BSpline.design_matrix(points.clip(padded[0], padded[-1]), padded, 1)


def roughness(count: int, order: int) -> np.ndarray:
    """The matrix whose quadratic form sums a table's squared differences of that order."""
    differences = np.diff(np.eye(count), order, axis=0)
    return differences.T @ differences


def least_squares(design: sparse.csr_array, target: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """Minimises the mean squared residual plus the quadratic form `penalty`."""
    normal = (design.T @ design).toarray() / len(target) + penalty + 1e-12 * np.eye(len(penalty))
    return np.linalg.solve(normal, design.T @ target / len(target))


def between_knots(table: np.ndarray) -> np.ndarray:
    return (table[..., 1:] + table[..., :-1]) / 2
