"""Keep training, validation and test data apart."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from batlight.errors import BatlightError

Split = Literal["train", "val", "test"]
SPLITS: tuple[Split, ...] = ("train", "val", "test")


def check_disjoint(names_by_split: Mapping[Any, Sequence[str]], unit: str = "cell") -> None:
    """Refuse a name that stands twice in the options `data.<split>_<unit>s`."""
    seen: dict[str, str] = {}
    for split, names in names_by_split.items():
        for name in names:
            which, key = f"{unit.title()} {name}", f"data.{split}_{unit}s"
            if seen.get(name) == split:
                raise BatlightError(f"{which} is listed twice in {key}.")
            if name in seen:
                raise BatlightError(
                    f"{which} is in both data.{seen[name]}_{unit}s and {key}. Keep it in one split."
                )
            seen[name] = split


def evenly_spaced(count: int, fraction: float) -> np.ndarray:
    """A mask of about `fraction` of `count` items: at least one and never all, if there are two."""
    chosen = min(max(round(count * fraction), 1), count - 1)
    mask = np.zeros(count, bool)
    if chosen > 0:
        mask[(2 * np.arange(chosen) + 1) * count // (2 * chosen)] = True
    return mask
