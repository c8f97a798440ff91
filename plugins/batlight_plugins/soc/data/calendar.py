"""Splits of a field log by the calendar, as in the paper on AVM fusion."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from batlight.errors import BatlightError
from batlight.io import UNIX_TIME

_LAST_TRAINING_DAY = 16  # of each month, in the split by month
_LAST_SEEN_DAY = 20  # the days up to this one validate, and the later ones test
_LAST_TRAINING_DAY_OF_QUARTERS = 24  # either way, a fifth of what is seen validates
_MIN_DAYS = 7  # of a quarter that is a fold


def _dates(table: pd.DataFrame) -> pd.DatetimeIndex:
    if UNIX_TIME not in table or table[UNIX_TIME].isna().all():
        raise BatlightError("A split by month or by quarter needs dates. See `batlight inspect`.")
    return pd.DatetimeIndex(pd.to_datetime(table[UNIX_TIME].ffill().bfill(), unit="s"))


def quarters(tables: Iterable[pd.DataFrame]) -> list[str]:
    """Those with a week of data or more, such as 2021Q2."""
    days = pd.DatetimeIndex(
        np.unique(np.concatenate([_dates(t).normalize().unique() for t in tables]))
    )
    counts = days.to_period("Q").astype(str).value_counts()
    found = sorted(counts.index[counts >= _MIN_DAYS])
    if len(found) < 2:
        raise BatlightError("The files span fewer than two quarters. Use data.split_by month.")
    return found


def roles_by_month(table: pd.DataFrame) -> np.ndarray:
    day = _dates(table).day
    return np.select([day <= _LAST_TRAINING_DAY, day <= _LAST_SEEN_DAY], ["train", "val"], "test")


def roles_by_quarter(table: pd.DataFrame, tested: str) -> np.ndarray:
    dates = _dates(table)
    cases = [dates.to_period("Q") == tested, dates.day <= _LAST_TRAINING_DAY_OF_QUARTERS]
    return np.select(cases, ["test", "train"], "val")
