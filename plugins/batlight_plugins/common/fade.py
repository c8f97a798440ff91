"""How fast a battery loses capacity, for the ranking of a fleet."""

import math

import numpy as np
import pandas as pd

from batlight.data import Ranking

_MIN_POINTS = 5
_CYCLES = (20, 200)  # the shortest and the longest stretch that is fitted


def fastest_fade(column: str, period: str, text: str) -> Ranking:
    label = f"SOH lost in {period} / points"
    return Ranking("The fastest fade", column, label, highest_first=True, text=text)


BY_CYCLE = fastest_fade(
    "fade_percent_per_100_cycles",
    "100 cycles",
    f"The trend of the last {_CYCLES[1]} cycles. It needs at least {_CYCLES[0]}.",
)


def lowest_capacity(column: str, bounds: tuple[str, str] | None = None) -> Ranking:
    return Ranking("The lowest capacity", column, "SOH / % of the rated capacity", bounds)


def fade(age: pd.Series, soh_percent: pd.Series, shortest: float, longest: float) -> float:
    """The points lost in one unit of age: the median slope of all pairs (Theil and Sen)."""
    recent = soh_percent[age >= age.max() - longest].groupby(age).median().dropna()
    ages, values = recent.index.to_numpy(float), recent.to_numpy(float)
    if len(recent) < _MIN_POINTS or np.ptp(ages) < shortest:
        return math.nan
    earlier, later = np.triu_indices(len(recent), 1)
    return float(np.median((values[earlier] - values[later]) / (ages[later] - ages[earlier])))


def by_cycle(cycles: pd.Series, soh_percent: pd.Series) -> dict[str, float]:
    return {BY_CYCLE.column: 100 * fade(cycles, soh_percent, *_CYCLES)}
