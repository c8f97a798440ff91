"""What a cell meets in service and a laboratory log lacks, added to the training windows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import signal

from batlight.errors import BatlightError
from batlight_plugins.soc.data.stretches import Stretch
from batlight_plugins.soc.suites.cases import SLEEP_C_RATE

_MIN_AWAKE_S = 30.0
_MAX_EXTRA_RESISTANCE = 0.15
_BUSY_C_RATE = 0.25
_ACTIVITY_S = 600.0  # the misfit follows the mean load over this time
_MISFIT_KNOTS = 6  # over the SOC
_MISFIT_AT_REST = 0.4  # the share of it that remains without load
_MIN_SPAN_POINTS = 50.0  # of a stretch that shows its capacity
_SAME_CAPACITY = 1.015  # the largest ratio
_EARLY_AGEING_SHARE = 0.7  # of `misfit_share`
_EARLY_FADE = 0.08  # the most
# How far the OCV curve moves along the SOC, per point of fade: at empty, and at each of some knots.
_TILT, _WARP, _WARP_KNOTS = 0.4, 0.1, 8


def window_share(stretch: Stretch) -> float:
    """The share of its windows to train on. A slow test or a long rest adds little."""
    c_rate = np.abs(stretch.signals[:, 1]).mean() / stretch.spec.rated_capacity_ah
    return float(np.clip(c_rate / _BUSY_C_RATE, 0.1, 1))


def capacities_differ(stretches: Sequence[Stretch]) -> bool:
    """Whether 100 points of the labels stand for different charges, as in cells of several ages."""
    capacities = [
        np.polyfit(s.soc_percent, s.signals[:, 1].cumsum(dtype=float), 1)[0]
        for s in stretches
        if np.ptp(s.soc_percent) > _MIN_SPAN_POINTS
    ]
    return bool(capacities and max(capacities) > _SAME_CAPACITY * min(capacities))


@dataclass(frozen=True, kw_only=True)
class ServiceConditions:
    """Each share is the chance that a training window gets that condition.

    Args:
        load_share: The load is lighter or heavier, as with `data.load_scaling`, which replaces it.
        aged_share: The cell has less capacity and more resistance.
        least_capacity: Of an aged cell, as a share of the logged cell's.
        offset_share: The current sensor has an offset.
        most_offset_c_rate: The largest such offset.
        misfit_share: The voltage has an error that changes slowly with the SOC and grows with
            the load. A circuit has such errors on a load or a cell that it was not fitted to.
            If the logs differ in capacity, it also sets how often ageing changes the OCV curve.
        misfit_volt: The usual size of that error.
        sleep_share: A part of the window's longest rest is missing.
        long_share: Of the batches. Their windows are `long_factor` times as long, and fewer.
        long_factor: See `long_share`. Capacity and offset show only over hours.
    """

    load_share: float = 0.4
    aged_share: float = 0.2
    least_capacity: float = 0.7
    offset_share: float = 0.2
    most_offset_c_rate: float = 0.05
    misfit_share: float = 0.0
    misfit_volt: float = 0.008
    sleep_share: float = 0.2
    long_share: float = 0.4
    long_factor: int = 4

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name != "long_factor" and not 0 <= value <= 1:
                raise BatlightError(f"data.service.{name} must be from 0 to 1, not {value}.")
        if self.long_factor < 1 or self.least_capacity == 0:
            raise BatlightError("data.service: long_factor and least_capacity must be positive.")

    def sleep(
        self, c_rate: np.ndarray, period_s: float, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Which steps are kept, and the gap before each in seconds."""
        kept, gap_s = np.full(len(c_rate), True), np.zeros(len(c_rate))
        edges = np.flatnonzero(np.diff(np.abs(c_rate) < SLEEP_C_RATE, prepend=False, append=False))
        if rng.random() < self.sleep_share and len(edges):
            rests = edges.reshape(-1, 2)
            start, stop = rests[np.diff(rests).argmax()]
            start += 1 + int(rng.uniform(1, 4) * _MIN_AWAKE_S / period_s)
            if start < stop - 1:  # usually it wakes when the load begins
                wake = min(rng.integers(start + 1, 3 * stop - 2 * start), stop - 1)
                kept[start:wake], gap_s[wake] = False, (wake - start + 1) * period_s
        return kept, gap_s[kept]

    def misfit(
        self, c_rate: np.ndarray, soc_percent: np.ndarray, period_s: float, rng: np.random.Generator
    ) -> np.ndarray | float:
        """What to add to the voltage of each step."""
        if not (self.misfit_share and rng.random() < self.misfit_share):
            return 0.0
        decay = np.exp(-period_s / _ACTIVITY_S)
        load = np.tanh(np.abs(c_rate) / _BUSY_C_RATE)
        activity, _ = signal.lfilter([1 - decay], [1, -decay], load, zi=[decay * load[:20].mean()])
        level, *knots = rng.normal(0, self.misfit_volt / np.sqrt(2), 1 + _MISFIT_KNOTS)
        shape = level + np.interp(soc_percent, np.linspace(0, 100, _MISFIT_KNOTS), knots)
        return shape * (_MISFIT_AT_REST + (1 - _MISFIT_AT_REST) * activity)

    def age_early(
        self, means: np.ndarray, soc: np.ndarray, curve: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Take a little capacity and reshape the OCV `curve`, in place on (steps, signals).

        A real cell's electrodes age unequally, so its curve is not the new cell's scaled.
        """
        if not (self.misfit_share and rng.random() < _EARLY_AGEING_SHARE * self.misfit_share):
            return
        fade, knots = rng.uniform(0, _EARLY_FADE), np.linspace(0, 100, _WARP_KNOTS)
        moved = rng.normal(0, _TILT) * (1 - knots / 100) + rng.normal(0, _WARP, _WARP_KNOTS)
        shift = np.interp(soc, knots, 100 * fade * moved * (knots < 100))  # full stays full
        means[:, 0] += np.interp(soc + shift, *curve) - np.interp(soc, *curve)
        means[:, 1] *= 1 - fade

    def wear(
        self, means: np.ndarray, ocv: np.ndarray, one_c_ampere: float, rng: np.random.Generator
    ) -> None:
        """Age the cell and offset the sensor, in place on a window's (steps, signals)."""
        if rng.random() < self.aged_share:
            # Less current for the same voltages: the resistance grows as the capacity fades.
            means[:, 1] *= rng.uniform(self.least_capacity, 1.03)
            means[:, 0] += rng.triangular(-0.5, 0, 1) * _MAX_EXTRA_RESISTANCE * (means[:, 0] - ocv)
        if rng.random() < self.offset_share:
            means[:, 1] += rng.uniform(-1, 1) * self.most_offset_c_rate * one_c_ampere
