"""Fit a cell model to logs that have a reference SOC."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from batlight.cell.model import CellModel, cold_factor
from batlight.cell.regression import Regression, Series, between_knots, least_squares, roughness

_MAX_ROWS = 60_000
_MIN_SPAN_CELSIUS = 50.0  # closer knots would fit self-heating, which goes with the SOC
_USUAL_PER_KELVIN = 0.025
_MIN_ERROR_SHARE = 4e-4  # of the voltage
_USUAL_LOADS = 0.95  # the share of the fitted steps whose load is not novel
_SMOOTHING = 3e-5
_DEVIATION_PER_MEAN_SIZE = 1.25  # of a normal distribution
_FLAT_SHARE_PER_POINT = 1e-3  # of the voltage; the middle of a flat curve rises by less
_DEVIATIONS_TO_PLATEAU = 15.0  # a heavy or novel load multiplies the error, so this must be large
_GENTLE_C_RATE = 0.4
_SEPARATED_STIFFNESS = 4.0  # the most, of a hysteresis that the logs separate from the OCV
_FOLDS = 3
_BLOCK_S = 4 * 3600.0  # a fold holds blocks of this length


@torch.no_grad()
def identify(cell: CellModel, sequences: Sequence[Series], period_s: float) -> Tensor:
    """Fit `cell` in place. Also gives its `tables` once for each fold, fitted without that fold."""
    data, shape = Series.joined(sequences), (len(cell.celsius_knots), len(cell.soc_knots))
    cell.set_buffers(**_knots(data, *shape), per_kelvin=_per_kelvin(sequences))
    steps = Regression(cell, sequences, period_s, _MAX_ROWS)
    load_size = cell.load_size(steps.load)
    error_design = steps.design_for(torch.ones_like(load_size), load_size * steps.weights)
    error_penalty = 1e-3 * linalg.block_diag(roughness(shape[1], 1), _table_roughness(*shape))
    hours = len(data.volt) * period_s / 3600
    separated = _separates_hysteresis(steps.load.numpy(), data.soc_percent[steps.rows])
    penalty = _SMOOTHING * _penalty(hours, separated, 2 + cell.pairs, *shape)
    floor = _MIN_ERROR_SHARE * np.median(steps.volt)

    def fitted(weight: np.ndarray) -> np.ndarray:
        weight = weight / np.sqrt(np.mean(weight**2))
        return least_squares(steps.design * weight[:, None], steps.volt * weight, penalty)

    error = np.ones_like(steps.volt)
    for _ in range(3):  # rests and gentle loads fit best, so they get the most weight
        tables = fitted(1 / error)
        sizes = _DEVIATION_PER_MEAN_SIZE * np.abs(steps.design @ tables - steps.volt)
        error_tables = least_squares(error_design, sizes, error_penalty).clip(floor)
        error = error_design @ error_tables

    tables, errors = tables.reshape(-1, shape[1]), between_knots(error_tables.reshape(-1, shape[1]))
    errors = _short_of_plateau(errors, tables[0], cell.soc_knots.numpy())
    resistance = between_knots(tables[1:-1].reshape(-1, *shape).sum(0)).clip(floor)
    cell.set_buffers(tables=tables, resistance=resistance, **_usual_loads(steps.load))
    cell.set_buffers(rest_error=errors[0], load_error=errors[1:])
    fold = _folds(sequences, period_s)[steps.rows]
    fold_tables = np.array([fitted(np.where(fold == k, 1e-3, 1) / error) for k in range(_FOLDS)])
    return torch.tensor(fold_tables).view(_FOLDS, *tables.shape).to(cell.tables)


def _knots(data: Series, temperatures: int, socs: int) -> dict[str, np.ndarray]:
    """The SOC knots are closest near empty and full, where the curve bends most."""
    even, low = np.linspace(0, 1, socs), data.soc_percent.min()
    shares = even - 0.7 * np.sin(2 * np.pi * even) / (2 * np.pi)
    limits = np.array([data.celsius.min(), data.celsius.max()])
    span = max(np.ptp(limits), _MIN_SPAN_CELSIUS)
    return {
        "soc_knots": low + max(np.ptp(data.soc_percent), 1) * shares,
        "celsius_knots": limits.mean() + span * np.linspace(-0.5, 0.5, temperatures),
        "celsius_range": limits,
    }


def _per_kelvin(sequences: Sequence[Series]) -> float:
    """From the voltage's steps when the current changes. One temperature gives the usual value."""
    changes = Series.joined(
        [
            Series(np.diff(s.volt), np.diff(s.ampere), s.celsius[1:], s.soc_percent[1:])
            for s in sequences
        ]
    )
    celsius = torch.tensor(changes.celsius)
    weight = 1 / cold_factor(celsius, _USUAL_PER_KELVIN).numpy()
    volt = weight * changes.volt

    def error(per_kelvin: float) -> float:
        current = weight * changes.ampere * cold_factor(celsius, per_kelvin).numpy()
        residual = np.abs(volt - current * (current @ volt) / (current @ current + 1e-12)).sum()
        return (residual + 1e-9) * (1 + 10 * (per_kelvin - _USUAL_PER_KELVIN) ** 2)

    return min(np.linspace(0, 0.05, 21), key=error)


def _separates_hysteresis(load: np.ndarray, soc_percent: np.ndarray) -> bool:
    """Whether most SOCs were met in a gentle charge and in a gentle discharge."""
    hysteresis, activity = load[:, -2:].T
    edges = np.histogram_bin_edges(soc_percent, 20)
    kinds = ((sign * hysteresis > 0.5) & (activity < _GENTLE_C_RATE) for sign in (1, -1))
    met = [np.histogram(soc_percent[rows], edges)[0] > 0 for rows in kinds]
    return bool(np.all(met, 0).mean() > 0.75)


def _short_of_plateau(errors: np.ndarray, ocv: np.ndarray, soc_knots: np.ndarray) -> np.ndarray:
    """Limit the errors under the plateau of a flat curve.

    Near empty the voltage may collapse early, but it never rises above the plateau. An error of
    that size to both sides would let an empty cell explain every voltage, even a full cell's.
    """
    socs = np.linspace(soc_knots[0], soc_knots[-1], 5)[1:-1]
    low, plateau, high = np.interp(socs, soc_knots, ocv)
    if high - low > _FLAT_SHARE_PER_POINT * plateau * np.ptp(socs):
        return errors
    depth = plateau - between_knots(ocv)
    limit = np.median(errors, 1, keepdims=True) + depth / _DEVIATIONS_TO_PLATEAU
    return np.where(plateau - depth < low, np.minimum(errors, limit), errors)


def _usual_loads(load: Tensor) -> dict[str, Tensor]:
    centred = load - load.mean(0)
    covariance = centred.T @ centred / len(load) + 1e-4 * torch.eye(load.shape[1])
    values, vectors = torch.linalg.eigh(covariance)
    whitening = vectors / values.sqrt()
    radius = (centred @ whitening).norm(dim=1).quantile(_USUAL_LOADS).clamp(min=1)
    return {"usual_load": load.mean(0), "whitening": whitening / radius}


def _folds(sequences: Sequence[Series], period_s: float) -> np.ndarray:
    """The fold of each step. A short log is one block, and the blocks go to the folds in turn."""
    lengths, size = [len(series.volt) for series in sequences], _BLOCK_S / period_s
    size = max(size, 1) if len(lengths) >= _FOLDS else min(size, sum(lengths) / 12)
    begins = np.concatenate(
        [np.diff(np.arange(n) * max(round(n / size), 1) // n, prepend=-1) for n in lengths]
    )
    return begins.cumsum() % _FOLDS


def _table_roughness(temperatures: int, socs: int) -> np.ndarray:
    """Smoothness fills the corners that no data reaches, such as a cold, empty cell."""
    over_soc, over_celsius = roughness(socs, 1), roughness(temperatures, 1)
    in_each_row = np.kron(np.eye(temperatures), over_soc + 1e-3 * np.eye(socs))
    return in_each_row + np.kron(over_celsius, 0.07 * np.eye(socs) + 50 * over_soc)


def _penalty(
    hours: float, separated: bool, resistances: int, temperatures: int, socs: int
) -> np.ndarray:
    """A few hours of data seldom separate the hysteresis from the OCV, so it is then held flat."""
    stiffness = min((300 / hours) ** 2, _SEPARATED_STIFFNESS if separated else np.inf)
    hysteresis = stiffness * roughness(socs, 1) + np.eye(socs) / hours
    tables = [_table_roughness(temperatures, socs)] * resistances
    return linalg.block_diag(0.002 * roughness(socs, 2), *tables, hysteresis)
