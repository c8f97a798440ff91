"""Where in their stretches the training windows lie."""

import math
from collections.abc import Sequence

import numpy as np

# A random window may hang over an end of its stretch by this share of its length. At the front it
# is pushed back in, so that a stretch's own start is seen often. At the back it is cut short, so
# that a model also meets cold starts when the cell is nearly empty.
_OVERHANG = 0.25
_SHORTEST = 0.25


class WindowStarts:
    """Numbers the windows of `rows` rows, `stride` apart, in stretches of the given sizes."""

    def __init__(self, sizes: Sequence[int], rows: int, stride: int) -> None:
        self.sizes, self.rows, self.stride = sizes, rows, stride
        counts = [1 + math.ceil(max(size - rows, 0) / stride) for size in sizes]
        self.first_index = np.cumsum([0, *counts])

    def __len__(self) -> int:
        return int(self.first_index[-1])

    def fixed(self, index: int) -> tuple[int, slice]:
        """A window's stretch and its rows there. The last window ends with its stretch."""
        number = int(np.searchsorted(self.first_index, index, "right")) - 1
        latest = max(self.sizes[number] - self.rows, 0)
        start = min((index - int(self.first_index[number])) * self.stride, latest)
        return number, slice(start, start + self.rows)

    def random(self, index: int, rng: np.random.Generator) -> tuple[int, slice]:
        """A window anywhere in the stretch of `fixed(index)`."""
        number = self.fixed(index)[0]
        rows = min(self.rows, self.sizes[number])
        latest = self.sizes[number] - math.ceil(_SHORTEST * rows)
        start = max(int(rng.integers(-int(_OVERHANG * rows), latest + 1)), 0)
        return number, slice(start, start + self.rows)
