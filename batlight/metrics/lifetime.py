"""End of life as SambaMixer (Olalde-Verano et al.) defines it."""

import numpy as np
from numpy.typing import ArrayLike


def end_of_life(cycles: ArrayLike, soh_percent: ArrayLike, threshold: float = 70.0) -> int | None:
    """The first cycle after the last fall below `threshold`, or None if there is no such fall.

    The last fall counts because a rested cell regains capacity. `cycles` must be in order.
    """
    below = np.asarray(soh_percent) < threshold
    falls = np.flatnonzero(below[1:] & ~below[:-1]) + 1
    return int(np.asarray(cycles)[falls[-1]]) if len(falls) else None


def end_of_life_error(
    cycles: ArrayLike, prediction: ArrayLike, target: ArrayLike, threshold: float = 70.0
) -> int | None:
    """AEOLE, the absolute error in cycles; None unless both series have an end of life."""
    predicted, actual = (end_of_life(cycles, series, threshold) for series in (prediction, target))
    return None if predicted is None or actual is None else abs(predicted - actual)
