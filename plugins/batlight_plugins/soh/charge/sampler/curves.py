"""Means over equal parts of a curve. They do not depend on how densely the curve was logged."""

from collections.abc import Sequence

import numba
import numpy as np

# Firmware sums a curve into this many bins, and doubles their width whenever they are full. Here
# the parts are made from the same bins, so that both give the same numbers.
BINS = 128


class Curves:
    """Many curves in one array. Each is (rows, 1 + signals): a rising axis, then the signals.

    Attributes:
        first, last: The ends of each curve's axis; zero for a curve without rows.
    """

    def __init__(self, curves: Sequence[np.ndarray], first_bin: float) -> None:
        self.rows, self.first_bin = np.concatenate(curves, dtype=np.float32), first_bin
        self.bounds = np.cumsum([0, *map(len, curves)])
        ends = [curve[[0, -1], 0] if len(curve) else (0, 0) for curve in curves]
        self.first, self.last = np.array(ends, float).T

    def means(
        self, index: np.ndarray, start: np.ndarray, size: np.ndarray, parts: int
    ) -> np.ndarray:
        """Give (pieces, parts, signals) from the curves at `index`. A size of 0 gives zeros."""
        begin, end = self.bounds[index], self.bounds[index + 1]
        return _means(self.rows, begin, end, start, size, parts, self.first_bin)


def cut(curve: np.ndarray, start: float, stop: float) -> np.ndarray:
    """Cut the curve between two places on its axis, and put a row at each of them."""
    axis = curve[:, 0]
    start, stop = max(start, axis[0]), min(stop, axis[-1])
    if stop <= start:
        return curve[:0]
    before, after = np.searchsorted(axis, start, "right"), np.searchsorted(axis, stop)
    ends = [_between(curve[row - 1], curve[row], x) for row, x in ((before, start), (after, stop))]
    return np.vstack([ends[0], curve[before:after], ends[1]])


def _between(left: np.ndarray, right: np.ndarray, place: float) -> np.ndarray:
    return np.r_[place, left[1:] + (right - left)[1:] * (place - left[0]) / (right[0] - left[0])]


def thinned(curve: np.ndarray, step: float) -> np.ndarray:
    """Replace a dense curve by its means over steps of its axis. Its two end rows stay."""
    parts = int(np.ptp(curve[:, 0]) / step) if len(curve) else 0
    if not 0 < 2 * parts < len(curve):
        return curve
    size, middles = np.ptp(curve[:, 0], keepdims=True), (np.arange(parts) + 0.5) / parts
    (means,) = Curves([curve], step / 8).means(np.zeros(1, int), curve[:1, 0], size, parts)
    return np.vstack([curve[0], np.column_stack([curve[0, 0] + size * middles, means]), curve[-1]])


@numba.njit(cache=True, nogil=True)
def _means(
    rows: np.ndarray,
    begin: np.ndarray,
    end: np.ndarray,
    start: np.ndarray,
    size: np.ndarray,
    parts: int,
    first_bin: float,
) -> np.ndarray:
    """Between two rows a signal is a straight line. Within a bin it is constant."""
    signals = rows.shape[1] - 1
    means, areas = np.zeros((len(start), parts, signals)), np.empty((2 * parts + 2, signals))
    places, total = np.empty(2 * parts + 2), np.empty(signals)
    for piece in np.flatnonzero(size > 0):
        width = first_bin
        while size[piece] > max(BINS, 8 * parts) * width:
            width *= 2
        for edge in range(parts + 1):  # the bin that holds each edge of a part
            below = np.floor(size[piece] * edge / parts / width) * width
            places[2 * edge], places[2 * edge + 1] = below, min(below + width, size[piece])

        axis = rows[begin[piece] : end[piece] - 1, 0]
        row, total[:] = begin[piece] + max(np.searchsorted(axis, start[piece]) - 1, 0), 0.0
        for number, place in enumerate(places):
            place += start[piece]
            while row < end[piece] - 2 and rows[row + 1, 0] <= place:
                step = rows[row + 1, 0] - rows[row, 0]
                for s in range(signals):
                    total[s] += step * (np.float64(rows[row, s + 1]) + rows[row + 1, s + 1]) / 2
                row += 1
            into = place - rows[row, 0]
            share = min(max(into, 0.0) / max(rows[row + 1, 0] - rows[row, 0], 1e-30), 1.0)
            for s in range(signals):
                left, right = np.float64(rows[row, s + 1]), rows[row + 1, s + 1]
                areas[number, s] = total[s] + into * (left + (right - left) * share / 2)

        for edge in range(parts + 1):
            below, above = places[2 * edge], places[2 * edge + 1]
            share = (size[piece] * edge / parts - below) / max(above - below, 1e-30)
            for s in range(signals):
                area = areas[2 * edge, s] + share * (areas[2 * edge + 1, s] - areas[2 * edge, s])
                if edge:
                    means[piece, edge - 1, s] = (area - total[s]) * parts / size[piece]
                total[s] = area
    return means
