"""The reference SOC of a slow test."""

import numpy as np
import pandas as pd

from batlight.data import charge_steps
from batlight.io import CURRENT, TIME, VOLTAGE

_FULL_WITHIN = 0.03  # of the range of voltage


def slow_test_labels(table: pd.DataFrame, rated_ah: float) -> np.ndarray:
    """The count from full. A charge after the discharge is scaled to end at 100 % again."""
    ampere, volt = table[CURRENT].fillna(0).to_numpy(), table[VOLTAGE]
    points = 100 / rated_ah * charge_steps(table[TIME].to_numpy(), ampere, rated_ah)[0].cumsum()
    empty, full_volt = int(points.argmin()), volt.max() - _FULL_WITHIN * (volt.max() - volt.min())
    points -= points[empty]
    before, after = points[: empty + 1].max(), points[empty:].max()
    if before < after / 2:  # it begins with the charge
        return 100 + points - after
    if volt.iloc[empty:].max() >= full_volt:
        points[empty:] *= before / after
    return 100 + points - before
