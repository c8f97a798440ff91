"""Find the rows of each cycle, and name the cycles that a note is about."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from batlight.errors import shortlist

_MAX_SPANS = 12


def rows_by_cycle(cycles: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """In the order in which the cycles begin. Slicing arrays is far faster than slicing a table."""
    groups: dict[Any, Any] = pd.Series(cycles).groupby(cycles).indices
    return sorted(((int(cycle), rows) for cycle, rows in groups.items()), key=lambda own: own[1][0])


def by_reason(cycles: Mapping[str, Sequence[int]]) -> str:
    return " ".join(f"Cycle {spans(numbers)}: {why}." for why, numbers in cycles.items())


def spans(cycles: Sequence[int]) -> str:
    """Such as "3, 4, 10 to 250"."""
    numbers = np.array(list(dict.fromkeys(cycles)))
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    texts = [f"{r[0]} to {r[-1]}" if len(r) > 3 else ", ".join(map(str, r)) for r in runs]
    return shortlist(texts, _MAX_SPANS)
