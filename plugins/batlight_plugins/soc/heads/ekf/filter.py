"""The filter over the SOC and two RC currents, and the choice of its noise levels."""

from collections.abc import Sequence
from typing import NamedTuple

import numba
import numpy as np
import torch
from scipy import optimize

from batlight.cell.model import CellModel
from batlight.cell.regression import Series
from batlight_plugins.soc.suites.cases import OFFSET_C_RATE

# Variances: of the SOC at the start and per step, of the RC currents per step, and the factor on
# the variance of the cell's voltage, which is far above 1 as its errors last for many steps.
NOISES = 4

_FIRST_PAIR = 3  # its place among the cell's terms
_COLD_START_SHARE = 0.4
_MAX_TUNING_STEPS = 100_000
_MIN_TUNING_SEQUENCES = 6


class Steps(NamedTuple):
    volt: np.ndarray
    counted: np.ndarray  # the charge, in points
    celsius: np.ndarray
    terms: np.ndarray  # (steps, terms): the cell model's, as if the cell had started at rest


class Ekf:
    """`variance` is that of the cell's voltage, at its knots: (temperature, SOC)."""

    def __init__(self, cell: CellModel, variance: np.ndarray, period_s: float) -> None:
        self.cell, self.period_s, self.one_c_ampere = cell, period_s, cell.rated_capacity_ah
        coefficients = cell.coefficients(cell.soc_knots[:, None], cell.celsius_knots).numpy()
        self._grid = np.concatenate([coefficients, variance.T[..., None]], -1)
        self._knots = cell.soc_knots.numpy(), cell.celsius_knots.numpy()
        self._transition = np.r_[1, np.exp(-period_s / np.array(cell.time_constants_s))]

    def initial_belief(self, noise: np.ndarray, soc_percent: float) -> np.ndarray:
        """(4, 3): the mean, then the covariance. The RC currents are in amperes."""
        unknown_current = (self.one_c_ampere / 2) ** 2
        covariance = np.diag([noise[0], unknown_current, unknown_current])
        return np.vstack([[soc_percent, 0.0, 0.0], covariance])

    def steps(self, sensors: np.ndarray) -> Steps:
        """From the voltage, the current and the temperature: (3, steps)."""
        volt, ampere, celsius = np.ascontiguousarray(sensors)
        inputs = (torch.tensor(a[None]) for a in (ampere, celsius, 0 * volt + self.period_s))
        terms = self.cell.terms(self.cell.follow_from_rest(*inputs))[0].numpy()
        return Steps(volt, 100 * self.period_s / 3600 / self.one_c_ampere * ampere, celsius, terms)

    def run(self, noise: np.ndarray, belief: np.ndarray, steps: Steps) -> np.ndarray:
        """The SOC after each step. Updates `belief` in place."""
        cell = *self._knots, self._grid, self._transition, self.one_c_ampere
        estimates = _run(*cell, noise, belief, steps)
        belief[0, 1:] += self.one_c_ampere * steps.terms[-1, _FIRST_PAIR:-1]
        return estimates

    def tune(self, sequences: Sequence[Series], guesses: Sequence[Sequence[float]]) -> np.ndarray:
        """The noise levels with the least mean error: as logged, with an offset, and from a cold
        start. `guesses` has each sequence's looked-up SOC at its start and at `cold_step`."""
        stride = 1 + sum(len(series.volt) for series in sequences) // _MAX_TUNING_STEPS
        longest, trials = None, []
        if stride > 1 and len(sequences) < _MIN_TUNING_SEQUENCES * stride:
            stride = max(len(sequences) // _MIN_TUNING_SEQUENCES, 1)  # each long log gives a part
            longest = _MAX_TUNING_STEPS // len(sequences[::stride])
        for number in range(0, len(sequences), stride):
            series, (at_start, at_cold) = sequences[number], guesses[number]
            sensors, cold = np.array(series[:3]), cold_step(len(series.volt))
            first, later = slice(longest), slice(cold, longest and cold + longest)
            offset = (-1) ** (number // stride) * OFFSET_C_RATE * self.one_c_ampere
            cases = ((at_start, first, 0), (at_start, first, offset), (at_cold, later, 0))
            for guess, rows, ampere in cases:
                steps = self.steps(sensors[:, rows] + np.array([[0], [ampere], [0]]))
                trials.append((guess, steps, series.soc_percent[rows]))

        def error(log_noise: np.ndarray) -> float:
            noise, total = np.exp(log_noise), 0.0
            for guess, steps, truth in trials:
                estimates = self.run(noise, self.initial_belief(noise, guess), steps)
                total += np.abs(estimates - truth).mean()
            return total / len(trials)

        step = 100 * self.period_s / 3600  # in points, at 1C
        start = np.log([100.0, step * 1e-3, step * 1e-2 * self.one_c_ampere**2, 10.0])
        simplex = start + 2 * np.eye(NOISES + 1, NOISES)
        options = {"initial_simplex": simplex, "maxfev": 120, "xatol": 0.3, "fatol": 0.002}
        bounds = [(value - 12, value + 12) for value in start]
        best = optimize.minimize(error, start, method="Nelder-Mead", bounds=bounds, options=options)
        return np.exp(best.x)


def cold_step(steps: int) -> int:
    return int(_COLD_START_SHARE * steps)


@numba.njit(cache=True, inline="always")
def _locate(value: float, knots: np.ndarray) -> tuple[int, float]:
    """The interval of evenly spaced knots that is nearest, and the position relative to it."""
    position = (value - knots[0]) / (knots[1] - knots[0])
    below = min(int(position), len(knots) - 2) if 0 < position < 1e9 else 0
    return below, position - below


@numba.njit(cache=True, nogil=True)
def _run(
    soc_knots: np.ndarray,
    celsius_knots: np.ndarray,
    grid: np.ndarray,
    transition: np.ndarray,
    one_c_ampere: float,
    noise: np.ndarray,
    belief: np.ndarray,
    steps: Steps,
) -> np.ndarray:
    """Here the mean holds the SOC, and how far each RC current is from that in `steps.terms`."""
    mean, covariance = belief[0], belief[1:]
    estimates, local = np.empty(len(steps.volt)), np.empty(grid.shape[2])
    jacobian, cross = np.empty(3), np.empty(3)
    for step in range(len(estimates)):
        mean[0] += steps.counted[step]
        for i in range(3):
            mean[i] *= transition[i]
            for j in range(3):
                covariance[i, j] *= transition[i] * transition[j]
            covariance[i, i] += noise[1 if i == 0 else 2]

        row, along = _locate(mean[0], soc_knots)
        column, warm = _locate(steps.celsius[step], celsius_knots)
        warm = min(max(warm, 0.0), 1.0)
        for term in range(len(local)):
            low = (1 - warm) * grid[row, column, term] + warm * grid[row, column + 1, term]
            high = (1 - warm) * grid[row + 1, column, term] + warm * grid[row + 1, column + 1, term]
            if term == 0:  # only the OCV goes on beyond the table, and only its slope counts
                local[0] = low + along * (high - low)
                jacobian[0] = max(high - low, 0.0) / (soc_knots[1] - soc_knots[0])
            else:
                local[term] = low + min(max(along, 0.0), 1.0) * (high - low)
        innovation = steps.volt[step]
        for term in range(len(local) - 1):
            innovation -= local[term] * steps.terms[step, term]
        for i in (1, 2):
            jacobian[i] = local[_FIRST_PAIR + i - 1] / one_c_ampere
            innovation -= jacobian[i] * mean[i]

        variance = noise[3] * local[-1]
        for i in range(3):
            cross[i] = 0.0
            for j in range(3):
                cross[i] += covariance[i, j] * jacobian[j]
            variance += jacobian[i] * cross[i]
        for i in range(3):
            mean[i] += cross[i] / variance * innovation
            for j in range(3):
                covariance[i, j] -= cross[i] * cross[j] / variance
        estimates[step] = mean[0] = min(max(mean[0], 0.0), 100.0)
    return estimates
