"""Find a slow test in a log, and give its reference SOC."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from batlight.data import charge_steps, counted_ah
from batlight.errors import BatlightError
from batlight.io import CURRENT, TIME, VOLTAGE

_MIN_HOURS = 4.0  # for the whole capacity; a test at C/5 passes
_MIN_SWEEP = 0.03  # of the log's range of charge; a smaller reversal ends no sweep
_MAX_SWEEPS = 8
_STEADY_WITHIN, _STEADY_SHARE = 0.25, 0.7  # of the usual current, and of the sweep's charge
_SPIKE = 200.0  # times the usual current
_FULL_WITHIN = 0.03  # of the range of voltage
_SAME_SIZE = 0.04  # two sweeps that differ by less cover the same range
_MAX_MISMATCH = 0.15  # what a sensor's offset may make of a discharge and the charge after it
FILLING_C_RATE = 1 / 12  # a charge that ends at a higher current leaves the cell short of full


class Sweep(NamedTuple):
    """A charge or a discharge, with the rests before and in it."""

    first: int
    last: int
    charge_ah: float  # negative for a discharge
    ampere: float  # the size of the current at which most of the charge flows
    steady: bool

    @property
    def kind(self) -> str:
        return "charge" if self.charge_ah > 0 else "discharge"


class SlowTest(NamedTuple):
    table: pd.DataFrame  # the rows of its sweeps
    sweeps: list[Sweep]  # a charge, a discharge, or both
    left_out: int  # the number of the log's other sweeps


def find_slow_test(log: pd.DataFrame, rated_ah: float) -> SlowTest:
    """The first complete slow sweep, with a slow neighbour. An error says why there is none.

    It finds them with a wrong rated capacity too, so that this mistake can be named later.
    """
    log = _without_failed_readings(log)
    sweeps = _sweeps(log[TIME].to_numpy(), log[CURRENT].to_numpy())
    if not all(sweep.steady for sweep in sweeps if sweep.charge_ah < 0):
        raise BatlightError("Its current is not steady.")
    if len(sweeps) > _MAX_SWEEPS:
        raise BatlightError(f"It has {len(sweeps)} charges and discharges.")
    largest_ah = max(abs(sweep.charge_ah) for sweep in sweeps)
    limit = max(rated_ah, largest_ah) / _MIN_HOURS
    slow = [n for n, sweep in enumerate(sweeps) if sweep.steady and sweep.ampere <= limit]
    sizes = {n: abs(sweeps[n].charge_ah) for n in slow}
    if max(sizes.values(), default=0) < largest_ah / 2:
        ampere = max(sweeps, key=lambda sweep: abs(sweep.charge_ah)).ampere
        raise BatlightError(f"Its current of {ampere:.3g} A is over C/5, or not steady.")
    complete = [n for n in slow if sizes[n] >= (1 - _SAME_SIZE) * max(sizes.values())]
    main = min(complete, key=lambda n: sweeps[n].charge_ah > 0)
    neighbours = [n for n in (main + 1, main - 1) if n in slow]
    chosen = [
        sweeps[n] for n in sorted({main, max(neighbours, key=sizes.__getitem__, default=main)})
    ]
    end = len(log) if chosen[-1] is sweeps[-1] else chosen[-1].last + 1
    return SlowTest(log.iloc[chosen[0].first : end], chosen, len(sweeps) - len(chosen))


def slow_test_labels(table: pd.DataFrame, rated_ah: float) -> np.ndarray:
    """The count from full. A charge that fills the cell again is scaled to end at 100 %."""
    ampere, volt = table[CURRENT].fillna(0).to_numpy(), table[VOLTAGE]
    points = 100 / rated_ah * charge_steps(table[TIME].to_numpy(), ampere, rated_ah)[0].cumsum()
    empty, full_volt = int(points.argmin()), volt.max() - _FULL_WITHIN * (volt.max() - volt.min())
    points -= points[empty]
    before, after = points[: empty + 1].max(), points[empty:].max()
    if after > before:
        both_full = after < (1 + _SAME_SIZE) * before or volt.iloc[: empty + 1].max() >= full_volt
    else:
        filled = last_charging_ampere(ampere) <= FILLING_C_RATE * rated_ah
        both_full = filled and volt.iloc[empty:].max() >= full_volt
    if both_full and abs(after - before) < _MAX_MISMATCH * before:
        points[empty:] *= before / after
    return 100 + points - points.max()


def last_charging_ampere(ampere: np.ndarray) -> float:
    """The current at the end of the last charge. A hold at constant voltage lowers it."""
    charging = ampere[ampere > 0.05 * ampere.max()]
    return float(charging[-3:].min()) if len(charging) else 0.0


def _without_failed_readings(log: pd.DataFrame) -> pd.DataFrame:
    size, volt = log[CURRENT].abs(), log[VOLTAGE] / log[VOLTAGE].median()
    log = log[volt.between(0.25, 2) & (size <= _SPIKE * size[size > 0].quantile(0.9))]
    if len(log) < 20 or not counted_ah(log[TIME].to_numpy(), log[CURRENT].to_numpy()).any():
        raise BatlightError("It has under 20 rows, or no current flows.")
    return log


def _sweeps(time_s: np.ndarray, ampere: np.ndarray) -> list[Sweep]:
    steps_ah = charge_steps(time_s, ampere, float(np.ptp(counted_ah(time_s, ampere)))).charge_ah
    if not steps_ah.any():
        raise BatlightError("No current flows for more than one row.")
    count_ah, sweeps = steps_ah.cumsum(), []
    for first, last in pairwise(_turns(count_ah)):
        size, weights = np.abs(ampere[first + 1 : last + 1]), np.abs(steps_ah[first + 1 : last + 1])
        usual = float(np.quantile(size, 0.5, weights=weights, method="inverted_cdf"))
        share = np.average(np.abs(size - usual) <= _STEADY_WITHIN * usual, weights=weights)
        charge_ah = float(count_ah[last] - count_ah[first])
        sweeps.append(Sweep(first, last, charge_ah, usual, bool(share >= _STEADY_SHARE)))
    return sweeps


def _turns(count: np.ndarray) -> list[int]:
    """The rows at which sweeps begin and end."""
    least, changes = _MIN_SWEEP * np.ptp(count), np.diff(np.sign(np.diff(count)))
    turns, low, high, direction = [], 0, 0, 0
    for row in [*(np.flatnonzero(changes) + 1).tolist(), len(count) - 1]:
        low, high = (
            row if count[row] < count[low] else low,
            row if count[row] > count[high] else high,
        )
        if direction <= 0 and count[row] - count[low] > least:
            turns.append(low)
            direction, high = 1, row
        elif direction >= 0 and count[high] - count[row] > least:
            turns.append(high)
            direction, low = -1, row
    return [*turns, high if direction > 0 else low]
