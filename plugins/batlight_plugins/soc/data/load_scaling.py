"""Lighter and heavier loads, made from the training data.

Cycles of one mean load cannot tell a network whether a cold cell's voltage is low because of the
load or because of the cold. It then reads a lightly loaded cold cell several points too high.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numba
import numpy as np

from batlight.errors import BatlightError
from batlight.io import SURFACE_TEMPERATURE
from batlight_plugins.soc.data.stretches import Stretch

_KNOTS = 30  # of the OCV curve
_WARMEST_SHARE = 0.3  # of the stretches; the curve is fitted to these
_FITTED_LAGS_S = (30.0, 250.0)
_SLOW_S = 120.0  # the time constant of the overpotential's slow part


@dataclass(frozen=True, kw_only=True)
class LoadScaling:
    """A window passes through the same SOCs with its current times a factor, and its time divided.

    Args:
        share: Of the training windows.
        least: The factor is log-uniform from this to `most`.
        most: See `least`.
        exponent: The slow part of the overpotential grows with this power of the factor, and the
            fast part in proportion.
    """

    share: float = 0.5
    least: float = 0.25
    most: float = 2.0
    exponent: float = 0.75

    def __post_init__(self) -> None:
        if not (0 < self.share <= 1 and 0 < self.least <= self.most < math.inf):
            raise BatlightError("data.load_scaling needs 0 < share <= 1, and 0 < least <= most.")

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        factors = self.least * (self.most / self.least) ** rng.random(count)
        return np.where(rng.random(count) < self.share, factors, 1.0)

    def window(
        self,
        stretch: Stretch,
        start: int,
        factor: float,
        curve: np.ndarray,
        length: int | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The means and the labels of up to `length` steps, or `spec.length`, from a row on."""
        assert stretch.spec.period_s is not None
        size = factor * stretch.rows_per_step
        steps = min(length or stretch.spec.length, 1 + int((len(stretch) - 1 - start) / size))
        means, labels = _resampled(
            stretch.signals[start:], stretch.soc_percent[start:], size, steps
        )
        overpotential = means[:, 0] - np.interp(labels, *curve)
        slow = _lagged(overpotential, stretch.spec.period_s / _SLOW_S)
        means[:, 0] += (factor - 1) * overpotential + (factor**self.exponent - factor) * slow
        means[:, 1] *= factor
        return means, labels


def open_circuit_curve(stretches: Sequence[Stretch]) -> np.ndarray:
    """SOCs and their voltages, (2, knots), from the warmest stretches, which polarise least."""
    sampler = stretches[0].sampler
    if SURFACE_TEMPERATURE in (names := sampler.signals):
        column = names.index(SURFACE_TEMPERATURE)
        celsius = np.array([stretch.signals[:, column].mean() for stretch in stretches])
        stretches = list(compress(stretches, celsius >= np.quantile(celsius, 1 - _WARMEST_SHARE)))
    labels = np.concatenate([stretch.soc_percent[stretch.step_ends] for stretch in stretches])
    means = [stretch.step_means() for stretch in stretches]
    knots, spacing = np.linspace(labels.min(), labels.max() + 1e-6, _KNOTS, retstep=True)
    volt, ampere = np.concatenate(means).T[:2]
    lagged = [
        np.concatenate([_lagged(steps[:, 1].copy(), sampler.period_s / lag_s) for steps in means])
        for lag_s in _FITTED_LAGS_S
    ]
    nearness = np.maximum(1 - np.abs(labels[:, None] - knots) / spacing, 0)
    met = nearness.any(0)
    fitted = np.linalg.lstsq(np.column_stack([nearness[:, met], ampere, *lagged]), volt)[0]
    return np.stack([knots[met], fitted[: met.sum()]])


@numba.njit(cache=True, nogil=True)
def _lagged(values: np.ndarray, rate: float) -> np.ndarray:
    lagged, gain = values.copy(), 1 - np.exp(-rate)
    for step in range(1, len(values)):
        lagged[step] = lagged[step - 1] + gain * (values[step] - lagged[step - 1])
    return lagged


@numba.njit(cache=True, nogil=True)
def _resampled(
    signals: np.ndarray, labels: np.ndarray, size: float, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Steps of `size` rows, which need not be whole. Row r covers the time from r - 1 to r."""
    means, ends = np.zeros((steps, signals.shape[1])), np.empty(steps)
    means[0], ends[0] = signals[0], labels[0]
    for step in range(1, steps):
        begin, end = (step - 1) * size, min(step * size, len(labels) - 1)
        last = math.ceil(end)
        for row in range(int(begin) + 1, last + 1):
            weight = (min(row, end) - max(row - 1, begin)) / size
            for signal in range(signals.shape[1]):
                means[step, signal] += weight * signals[row, signal]
        ends[step] = labels[last] + (last - end) * (labels[last - 1] - labels[last])
    return means, ends
