"""Find the rows of each cycle, and name the cycles that a note is about."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from batlight.errors import shortlist

_MAX_SPANS = 12  # that a note lists


def rows_by_cycle(cycles: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Give each cycle's rows, in order. Slicing arrays is far faster than slicing a table."""
    groups: dict[Any, Any] = pd.Series(cycles).groupby(cycles).indices
    return sorted(((int(cycle), rows) for cycle, rows in groups.items()), key=lambda own: own[1][0])


def by_reason(reasons: Iterable[tuple[int, str]]) -> str:
    """Write a sentence for each reason, with its cycles."""
    cycles = defaultdict(list)
    for cycle, why in reasons:
        cycles[why].append(cycle)
    return " ".join(f"Cycle {spans(numbers)}: {why}." for why, numbers in cycles.items())


def spans(cycles: Sequence[int]) -> str:
    """List cycles as in "3, 4, 10 to 250"."""
    numbers = np.array(list(dict.fromkeys(cycles)))
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    texts = [f"{r[0]} to {r[-1]}" if len(r) > 3 else ", ".join(map(str, r)) for r in runs]
    return shortlist(texts, _MAX_SPANS)
