"""The reference SOC of a file's rows, by counting its charge."""

from collections import Counter
from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from batlight.data import counted_ah
from batlight.errors import BatlightError, suggest
from batlight.io import CURRENT, CYCLE, TIME, VOLTAGE
from batlight_plugins.common.capacity_counting import count_capacities

Capacity = Literal["rated", "cycle"]

_FULL_WITHIN = 0.15  # of the range of voltage
_MAX_LOGGED_S = 3600.0  # a longer pause in the log is taken for a pause of the test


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


def charge_ah(table: pd.DataFrame) -> np.ndarray:
    current_a = table[CURRENT].interpolate(limit_direction="both").to_numpy()
    return counted_ah(table[TIME].to_numpy(), current_a)


def count_from_full(
    table: pd.DataFrame, rated_ah: float, capacity: Capacity, min_full_volt: float
) -> tuple[np.ndarray, Counter[str]]:
    """100 % where each cycle holds the most charge; and the cycles without labels, by reason."""
    cycles, dropped = table[CYCLE].to_numpy(), Counter[str]()
    paused = table[TIME].diff().to_numpy() > _MAX_LOGGED_S
    charge = pd.Series(np.where(paused, 0, np.diff(charge_ah(table), prepend=0)).cumsum())
    gets_full = table[VOLTAGE].groupby(cycles).transform("max").to_numpy() >= min_full_volt
    full_ah = charge.groupby(cycles).transform("max").where(gets_full)
    if capacity == "rated":  # between two pauses, one full cycle fixes all the others
        spans = paused.cumsum()
        full_ah = full_ah.groupby(spans).ffill().groupby(spans).bfill()
        share = 1 + (charge - full_ah) / rated_ah
    else:
        capacities_ah, reasons = count_capacities(table, rated_ah, None)
        dropped.update(f"cycles: {reason}" for reason in reasons.values())
        share = (1 + (charge - full_ah) / pd.Series(cycles).map(capacities_ah)).clip(0, 1)
    dropped["cycles that are never full"] = len(set(cycles[full_ah.isna()]))
    return 100 * share.to_numpy(), +dropped
