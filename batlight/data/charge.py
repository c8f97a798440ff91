"""Count charge, with one rule for the gaps in a log.

A gap with rest at either end is a rest, and counts no charge. A gap with load at both ends counts
the mean of the two currents. If it is longer than MAX_BRIDGED_S, its charge is unknown.
"""

from typing import NamedTuple

import numpy as np

REST_C_RATE = 0.01  # a smaller current counts as rest
MAX_BRIDGED_S = 900.0
MIN_GAP_S = 120.0  # a pause up to this is never a gap

_USUAL_INTERVALS = 3  # nor is a pause up to this many of the logger's intervals
_NEIGHBOURS = 7  # pauses that show that interval
_MIN_NEIGHBOURS = 3  # where the load starts or stops
# A cycler that logs by the change of the voltage pauses for long on the plateau of a slow test.
_STEADY_SHARE = 0.02  # by which the current may differ across such a pause
_MAX_STEADY_SHARE = 0.1  # of the rated capacity, that may pass in it


class ChargeSteps(NamedTuple):
    """What happened between each row and the one before it. The first row has zeros."""

    charge_ah: np.ndarray  # where it is unknown, as if the mean current had flowed
    rested: np.ndarray  # a gap that is a rest
    unknown: np.ndarray  # a gap under load that is too long to count


def counted_ah(time_s: np.ndarray, current_a: np.ndarray) -> np.ndarray:
    """The charge that has gone in by each sample, by the trapezoid rule. It knows no gaps."""
    return np.concatenate([[0.0], np.cumsum(_ampere_seconds(time_s, current_a)) / 3600])


def charge_steps(
    time_s: np.ndarray, current_a: np.ndarray, rated_capacity_ah: float
) -> ChargeSteps:
    """The charge since the row before, and the gaps. Use it for a log that may have gaps."""
    pause_s, charge_ah = np.diff(time_s), _ampere_seconds(time_s, current_a) / 3600
    loaded = np.abs(current_a) > REST_C_RATE * rated_capacity_ah
    both, either = loaded[1:] & loaded[:-1], loaded[1:] | loaded[:-1]
    rested = _gaps(pause_s, ~either, ~either) | _gaps(
        pause_s, either & ~both, both, _MIN_NEIGHBOURS
    )
    steady = np.abs(np.diff(current_a)) <= _STEADY_SHARE * np.abs(current_a[1:])
    slow_test = steady & (np.abs(charge_ah) <= _MAX_STEADY_SHARE * rated_capacity_ah)
    unknown = _gaps(pause_s, both & (pause_s > MAX_BRIDGED_S) & ~slow_test, both)
    for step in np.flatnonzero(unknown[1:] & both[:-1]) + 1:  # they grow at a constant voltage
        unknown[step] = unknown[step - 1] or pause_s[step] > _USUAL_INTERVALS * pause_s[step - 1]
    steps = np.where(rested, 0.0, charge_ah), rested, unknown
    return ChargeSteps(*(np.insert(values, 0, 0)[: len(time_s)] for values in steps))


def _ampere_seconds(time_s: np.ndarray, current_a: np.ndarray) -> np.ndarray:
    return np.diff(time_s) * (current_a[1:] + current_a[:-1]) / 2


def _gaps(pause_s: np.ndarray, tested: np.ndarray, alike: np.ndarray, least: int = 1) -> np.ndarray:
    """Which `tested` pauses are far longer than the nearest `alike` ones, if there are `least`.

    Loggers have one interval under load and another at rest, and change them from step to step.
    """
    gaps = tested & (pause_s > MIN_GAP_S)
    if gaps.any() and len(others := np.flatnonzero(alike & (pause_s > 0))) >= least:
        count, places = min(_NEIGHBOURS, len(others)), np.flatnonzero(gaps)
        first = (np.searchsorted(others, places) - count // 2).clip(0, len(others) - count)
        nearest_s = pause_s[others[first[:, None] + np.arange(count)]]
        usual_s = np.quantile(nearest_s, 0.5, axis=1, method="lower")
        gaps[places] = pause_s[places] > _USUAL_INTERVALS * usual_s
    return gaps
