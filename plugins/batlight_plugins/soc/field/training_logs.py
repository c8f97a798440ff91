"""The rests that a field log slept through, for training."""

import numpy as np
import pandas as pd

from batlight.io import CURRENT, TIME
from batlight_plugins.soc.suites.cases import LABEL

_REST_C_RATE = 0.02
_SAME_POINTS = 0.3
_MAX_REST_S = 1800.0
_RELAXATION_S = np.array([100.0, 700.0])


def with_rests(log: pd.DataFrame, rated_ah: float, period_s: float, gap_s: float) -> pd.DataFrame:
    """Fill each gap in which the cell only rested. A long one is shortened.

    No training window crosses a gap. So without these rows, none would hold a drive and a charge,
    and the cell model would lose its hysteresis in each rest.
    """
    pause_s, rests = log[TIME].diff(), log[CURRENT].abs() < _REST_C_RATE * rated_ah
    filled = rests & rests.shift(fill_value=False) & (log[LABEL].diff().abs() < _SAME_POINTS)
    filled &= pause_s > gap_s
    log = log.assign(
        **{TIME: log[TIME] - (filled * (pause_s - _MAX_REST_S).clip(0).fillna(0)).cumsum()}
    )
    values, parts, start = log.to_numpy(float), [], 0
    time, current = log.columns.get_indexer([TIME, CURRENT])
    for row in np.flatnonzero(filled).tolist():
        before, after = values[row - 1], values[row]
        since_s = np.arange(period_s, after[time] - before[time], period_s)
        relaxed = -np.expm1(-np.r_[since_s, after[time] - before[time]][:, None] / _RELAXATION_S)
        rest = before + (relaxed[:-1].sum(1) / relaxed[-1].sum())[:, None] * (after - before)
        rest[:, time], rest[:, current] = before[time] + since_s, 0
        parts += [values[start:row], rest]
        start = row
    return pd.DataFrame(np.vstack([*parts, values[start:]]), columns=log.columns)
