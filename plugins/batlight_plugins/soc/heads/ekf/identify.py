"""The EKF's cell model: two RC pairs, no hysteresis, and an OCV that depends on the temperature.

On the validation logs of the LG cell, the EKF is better with it than with the cell model of `bms`.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import torch

from batlight.cell.model import CellModel
from batlight.cell.regression import Regression, Series, least_squares, roughness
from batlight_plugins.soc.heads.voltage_lookup import CELSIUS_KNOTS, SOC_KNOTS, knots_for

_TIME_CONSTANTS_S = ((4.0, 12.0, 36.0), (100.0, 300.0, 900.0))  # candidates for each pair
_MAX_ROWS = 40_000
_SMOOTHING = 1e-5


def two_pair_cell(
    capacity_ah: float, time_constants_s: Sequence[float], knots: Sequence[np.ndarray]
) -> CellModel:
    """With empty tables. `knots` are those of the SOC and of the temperature."""
    cell = CellModel(
        capacity_ah,
        time_constants_s=time_constants_s,
        knots=(SOC_KNOTS, CELSIUS_KNOTS),
        bend=1.0,
        ocv_by_temperature=True,
    ).double()
    cell.set_buffers(soc_knots=knots[0], celsius_knots=knots[1], celsius_range=knots[1][[0, -1]])
    return cell


def identify(
    sequences: Sequence[Series], period_s: float, capacity_ah: float
) -> tuple[CellModel, np.ndarray]:
    """The cell whose time constants fit best, and its voltage's variance: (temperature, SOC)."""
    knots = knots_for(Series.joined(sequences))
    # Smoothness fills the corners that no data reaches, such as a cold, empty cell.
    rough = np.kron(np.eye(CELSIUS_KNOTS), roughness(SOC_KNOTS, 2))
    rough += np.kron(roughness(CELSIUS_KNOTS, 1), np.eye(SOC_KNOTS))
    penalty = _SMOOTHING * np.kron(np.diag([1] + [capacity_ah**2] * 4), rough)
    # The unknowns are the OCV and K in volts, and the resistances in ohms. There is no hysteresis.
    to_volts = np.repeat([1, 1, capacity_ah, capacity_ah, capacity_ah], len(rough))

    def fit(time_constants_s: Sequence[float]) -> tuple[np.ndarray, CellModel, Regression]:
        cell = two_pair_cell(capacity_ah, time_constants_s, knots)
        steps = Regression(cell, sequences, period_s, _MAX_ROWS)
        design = steps.design[:, : len(to_volts)]
        tables = to_volts * least_squares((design * to_volts).tocsr(), steps.volt, penalty)
        cell.tables[:-1] = torch.from_numpy(tables).view(-1, SOC_KNOTS)
        return (design @ tables - steps.volt) ** 2, cell, steps

    fits = map(fit, itertools.product(*_TIME_CONSTANTS_S))
    squares, cell, steps = min(fits, key=lambda result: result[0].mean())
    # A local mean of the squared residuals; knots without data get the overall one.
    basis = steps.design_for(steps.weights)
    variance = (basis.T @ squares + squares.mean()) / (basis.sum(0) + 1) + 1e-8
    return cell, variance.reshape(CELSIUS_KNOTS, SOC_KNOTS)
