"""Where in their stretches the training windows lie, and what a count reads there."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from batlight.data import Batch, DataSpec
from batlight.nn import Layout
from batlight_plugins.soc.data.stretches import Stretch
from batlight_plugins.soc.heads.coulomb_counting import CoulombCountingHead

# A random window may hang over an end of its stretch by this share of its length. At the front it
# is pushed back in, so that a stretch's own start is seen often. At the back it is cut short, so
# that a model also meets cold starts when the cell is nearly empty.
_OVERHANG = 0.25
_MIN_SHARE = 0.25


class WindowStarts:
    """Numbers the windows of `rows` rows, `stride` apart, in stretches of the given sizes.

    If they start at random, a stretch gets one per `stride` rows, so a short one is not neglected.
    It gets only its `share` of those, if shares are given.
    """

    def __init__(
        self,
        sizes: Sequence[int],
        rows: int,
        stride: int,
        random: bool,
        shares: Sequence[float] = (),
    ) -> None:
        self.sizes, self.rows, self.stride, self.random = sizes, rows, stride, random
        reach = stride if random else rows
        counts = [1 + math.ceil(max(size - reach, 0) / stride) for size in sizes]
        if random and shares:
            counts = [math.ceil(count * share) for count, share in zip(counts, shares, strict=True)]
        self.first_index = np.cumsum([0, *counts])

    def __len__(self) -> int:
        return int(self.first_index[-1])

    def locate(self, index: int, rng: np.random.Generator) -> tuple[int, slice]:
        """A window's stretch and its rows there. The last fixed window ends with its stretch."""
        number = int(np.searchsorted(self.first_index, index, "right")) - 1
        size = self.sizes[number]
        rows = min(self.rows, size)
        if self.random:
            latest = size - math.ceil(_MIN_SHARE * rows)
            start = max(int(rng.integers(-int(_OVERHANG * rows), latest + 1)), 0)
        else:
            start = min((index - int(self.first_index[number])) * self.stride, size - rows)
        return number, slice(start, start + self.rows)


def counts_from_start(
    spec: DataSpec, stretches: Sequence[Stretch], training_data: Sequence[Batch]
) -> list[np.ndarray]:
    """At each step of each stretch, the Coulomb count from a voltage look-up at its first step.

    In use, a counting head has only this count. The labels serve only to fit the look-up.
    """
    counter = CoulombCountingHead(Layout(data=spec, length=spec.length, width=1))
    counter.calibrate(training_data)
    no_tokens = torch.empty(1, 0)
    return [counter(no_tokens, stretch.batch())[0].float().numpy() for stretch in stretches]
