"""The reference SOC of a file's rows, by counting its charge."""

from collections import Counter
from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from batlight.data import MAX_BRIDGED_S, charge_steps
from batlight.errors import BatlightError, suggest
from batlight.io import CURRENT, CYCLE, TIME, VOLTAGE
from batlight_plugins.common.capacity_counting import count_capacities

Capacity = Literal["rated", "cycle"]

_FULL_WITHIN = 0.15  # of the range of voltage
_MAX_LOGGED_S = 3600.0  # a longer pause in the log is taken for a pause of the test
_CUT_OFF = f"rows cut off by a gap of over {MAX_BRIDGED_S:g} s under load"


def with_current_from(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """The table with this column as its current. It gets the sign of the reader's current."""
    if column not in table or table[column].dtype.kind != "f":
        raise BatlightError(f"There is no column of numbers {column!r}. {suggest(column, table)}")
    sign = np.sign((table[column] * table[CURRENT]).sum())
    return table.assign(**{CURRENT: sign * table[column]})


def full_volt(tables: Sequence[pd.DataFrame]) -> float:
    """The voltage that a full cell exceeds. Files that start at rest peak lower than a charge."""
    peaks = [table[VOLTAGE].max() for table in tables]
    margin = _FULL_WITHIN * (max(peaks) - min(table[VOLTAGE].min() for table in tables))
    return max(float(np.percentile(peaks, 25)), max(peaks) - margin) - margin


def _steps(table: pd.DataFrame, rated_ah: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    current_a = table[CURRENT].interpolate(limit_direction="both").to_numpy()
    return charge_steps(table[TIME].to_numpy(), current_a, rated_ah)


def count_from_start(
    table: pd.DataFrame, rated_ah: float, initial_percent: float
) -> tuple[np.ndarray, Counter[str]]:
    """The labels end at the first gap whose charge is unknown. Also gives what has none."""
    charge_ah, _, unknown = _steps(table, rated_ah)
    lost = np.logical_or.accumulate(unknown)
    soc_percent = np.where(lost, np.nan, initial_percent + 100 * charge_ah.cumsum() / rated_ah)
    return soc_percent, +Counter({_CUT_OFF: int(lost.sum())})


def count_from_full(
    table: pd.DataFrame, rated_ah: float, capacity: Capacity, min_full_volt: float
) -> tuple[np.ndarray, Counter[str]]:
    """100 % where each cycle holds the most charge; and what has no labels, by reason."""
    cycles, dropped = table[CYCLE].to_numpy(), Counter[str]()
    charge_ah, rested, unknown = _steps(table, rated_ah)
    charge, volt = pd.Series(charge_ah.cumsum()), pd.Series(table[VOLTAGE].to_numpy())
    peak_volt = volt.groupby(cycles).transform("max")
    # A gap of unknown charge cuts a cycle into parts. Only the part with the peak is full, and
    # only if its fullest row is not next to the gap, which may hide a fuller one.
    cuts = unknown & (np.diff(cycles, prepend=cycles[0]) == 0)
    parts = [cycles, cuts.cumsum()]
    full_ah = charge.groupby(parts).transform("max")
    hidden = (charge == full_ah) & (cuts | np.roll(cuts, -1))
    has_peak = (volt == peak_volt).groupby(parts).transform("any")
    is_full = has_peak & ~hidden.groupby(parts).transform("any")
    full_ah = full_ah.where(is_full & (peak_volt >= min_full_volt))
    if capacity == "rated":  # between two pauses, one full cycle fixes all the others
        spans = (unknown | (rested & (table[TIME].diff().to_numpy() > _MAX_LOGGED_S))).cumsum()
        full_ah = full_ah.groupby(spans).ffill().groupby(spans).bfill()
        share = 1 + (charge - full_ah) / rated_ah
    else:
        capacities_ah, reasons = count_capacities(table, rated_ah, None)
        dropped.update(f"cycles: {reason}" for reason in reasons.values())
        share = (1 + (charge - full_ah) / pd.Series(cycles).map(capacities_ah)).clip(0, 1)
    is_cut = np.isin(cycles, cycles[cuts])
    dropped[_CUT_OFF] = int((full_ah.isna() & is_cut).sum())
    dropped["cycles that are never full"] = len(set(cycles[full_ah.isna() & ~is_cut]))
    return 100 * share.to_numpy(), +dropped
