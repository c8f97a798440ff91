"""Keep training, validation and test data apart."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from batlight.errors import BatlightError

Split = Literal["train", "val", "test"]
SPLITS: tuple[Split, ...] = ("train", "val", "test")


def check_disjoint(cells: Mapping[Split, Sequence[str]]) -> None:
    seen: dict[str, Split] = {}
    for split, names in cells.items():
        for name in names:
            if seen.get(name) == split:
                raise BatlightError(f"Cell {name} is listed twice in data.{split}_cells.")
            if name in seen:
                raise BatlightError(
                    f"Cell {name} is in both data.{seen[name]}_cells and data.{split}_cells. "
                    "Keep it in one split."
                )
            seen[name] = split


def evenly_spaced(count: int, fraction: float) -> np.ndarray:
    """A mask of about `fraction` of `count` items: at least one and never all, if there are two."""
    chosen = min(max(round(count * fraction), 1), count - 1)
    mask = np.zeros(count, bool)
    if chosen > 0:
        mask[(2 * np.arange(chosen) + 1) * count // (2 * chosen)] = True
    return mask
