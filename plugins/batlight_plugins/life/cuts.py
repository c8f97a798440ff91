"""Late and short histories, made from whole ones, so that a model learns to read them."""

from dataclasses import replace
from typing import Any

import numpy as np

from batlight_plugins.life.history import MIN_ROWS, History

_LATEST_START = 0.6  # of the cycles; the few last rows stand for still later starts
_MOST_CHECK_UPS = 16
_LATE_SHARE = 0.02  # of the age; a history that starts after it is late
_FIRST_CYCLES = 3  # one that starts by this cycle is never late
_FEW_ROWS = 5


def starting_late(history: History, share: float) -> History:
    """Remove the first share of the cycles, but keep two rows."""
    first = np.searchsorted(history.cycles, history.cycles[0] + share * np.ptp(history.cycles))
    return history.take(slice(min(first, len(history) - MIN_ROWS), None))


def thinned(history: History, count: int) -> History:
    """Keep this many evenly spaced rows, with the first and the last."""
    return history.take(np.unique(np.linspace(0, len(history) - 1, count).round().astype(int)))


def cut_at_random(history: History, rng: np.random.Generator) -> History:
    """Give a late history, a few check-ups, both, or the last rows.

    The last row always stays. Check-ups come without curves, as they do from a table.
    """

    def rows_up_to(most: float) -> int:
        return int(MIN_ROWS * (max(most, MIN_ROWS) / MIN_ROWS) ** rng.random())

    late = starting_late(history, rng.uniform(0, _LATEST_START))
    cuts = (
        late,
        replace(thinned(history, rows_up_to(_MOST_CHECK_UPS)), curves={}),
        replace(thinned(late, rows_up_to(_MOST_CHECK_UPS)), curves={}),
        history.take(slice(-rows_up_to(len(history) / 2), None)),
    )
    return cuts[rng.choice(len(cuts), p=(0.45, 0.27, 0.13, 0.15))]


def is_late(first_cycle: Any, last_cycle: Any) -> Any:
    return (first_cycle > _LATE_SHARE * last_cycle) & (first_cycle > _FIRST_CYCLES)


def kind_of(history: History) -> str:
    """Tell whether it is "whole", "late", "short", or "late and short"."""
    late = is_late(history.cycles[0], history.last_cycle)
    return " and ".join(["late"] * bool(late) + ["short"] * (len(history) <= _FEW_ROWS)) or "whole"
