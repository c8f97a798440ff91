"""A cell's SOH by cycle, its trend without dips and recoveries, and its end of life."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import ndimage, stats

MIN_ROWS = 2  # that a forecast needs

_DENSE_CYCLES = 10  # rows that lie further apart are check-ups
_TREND_ROWS = 11  # of the running median, which removes a dip of up to five rows
_END_ROWS = 15  # to which the line at each end is fitted
_CROSSING_ROWS = 5  # whose median must fall under the end of life
_RECOVERY_POINTS = 3.0  # a fall after which the cell comes back this far over the level is a dip

Curve = tuple[np.ndarray, np.ndarray]  # of a discharge: voltages, and the percent delivered


@dataclass(frozen=True)
class History:
    cycles: np.ndarray  # rising
    soh_percent: np.ndarray
    curves: dict[int, Curve] = field(default_factory=dict)  # by cycle
    notes: tuple[str, ...] = ()  # on what was repaired or left out

    @classmethod
    def of(cls, soh_percent: pd.Series, curves: dict[int, Curve] | None = None) -> "History":
        """Build it from SOH by cycle, in any order. Several values in a cycle give a median."""
        values = soh_percent[soh_percent > 0].groupby(level=0).median()
        return cls(values.index.to_numpy(float), values.to_numpy(float), curves or {})

    def __len__(self) -> int:
        return len(self.cycles)

    @property
    def last_cycle(self) -> float:
        return float(self.cycles[-1])

    def until(self, cycle: float) -> "History":
        count = np.searchsorted(self.cycles, cycle, "right")
        curves = {k: curve for k, curve in self.curves.items() if k <= cycle}
        return History(self.cycles[:count], self.soh_percent[:count], curves)

    def take(self, rows: slice | np.ndarray) -> "History":
        """These rows, with the curves from the first to the last of them."""
        first, last = self.cycles[rows][[0, -1]]
        curves = {k: curve for k, curve in self.curves.items() if first <= k <= last}
        return History(self.cycles[rows], self.soh_percent[rows], curves)

    @property
    def spacing(self) -> float:
        """The usual number of cycles from one row to the next."""
        return float(np.median(np.diff(self.cycles))) if len(self) > 1 else 0.0

    @property
    def is_dense(self) -> bool:
        return 0 < self.spacing <= _DENSE_CYCLES

    @cached_property
    def trend(self) -> np.ndarray:
        """The running median. A robust line extends the data at both ends, so it does not lag."""
        values = self.soh_percent
        if not self.is_dense or len(self) < _CROSSING_ROWS:
            return ndimage.median_filter(values, 3, mode="nearest")
        half = min(_TREND_ROWS, len(self)) // 2
        before, after = (_continued(ordered, half) for ordered in (values[::-1], values))
        padded = np.hstack([before[::-1], values, after])
        return ndimage.median_filter(padded, 2 * half + 1)[half:-half]

    def first_below(self, percent: float) -> float | None:
        """Find the cycle in which the SOH falls under `percent`. Check-ups are interpolated."""
        values = pd.Series(self.soh_percent)
        if self.is_dense:
            values = values.rolling(_CROSSING_ROWS, center=True, min_periods=1).median()
        comes_back = np.maximum.accumulate(self.trend[::-1])[::-1] > percent + _RECOVERY_POINTS
        if not (below := (values < percent).to_numpy() & ~comes_back).any():
            return None
        if (row := int(below.argmax())) == 0 or self.is_dense:
            return float(self.cycles[row])
        rows = [row, row - 1]
        return float(np.interp(percent, values[rows], self.cycles[rows]))

    def slope(self, share: float) -> float:
        """The slope of the trend over this last share of the cycles, in points per cycle."""
        start = self.last_cycle - share * np.ptp(self.cycles)
        change = self.trend[-1] - np.interp(start, self.cycles, self.trend)
        return change / (self.last_cycle - start)


def _continued(values: np.ndarray, count: int) -> np.ndarray:
    last = values[-_END_ROWS:]
    line = stats.theilslopes(last, method="joint")
    return line.intercept + line.slope * (len(last) + np.arange(count))
