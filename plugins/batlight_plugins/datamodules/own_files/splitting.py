"""Decide which cells, or which part of each, train, validate and test."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from batlight.data import Split, check_disjoint, evenly_spaced
from batlight.errors import BatlightError, require_fraction, require_positive, suggest

SplitBy = Literal["cell", "time"]


@dataclass(frozen=True, kw_only=True)
class Splitter:
    by: SplitBy
    named: dict[Split, Sequence[str]]  # an empty list is filled
    test_fraction: float

    def __post_init__(self) -> None:
        require_positive(test_fraction=self.test_fraction)
        require_fraction(test_fraction=self.test_fraction)
        check_disjoint(self.named)
        if self.by == "time" and (self.named["test"] or self.named["val"]):
            raise BatlightError(
                "With data.split_by time, every cell is in every split. Empty data.test_cells and "
                "data.val_cells."
            )

    def cells(self, found: Sequence[str]) -> dict[Split, Sequence[str]]:
        """Split by time, all cells are under `train`."""
        for split, names in self.named.items():
            for name in names:
                if name not in found:
                    raise BatlightError(
                        f"data.{split}_cells: there is no cell {name!r}. {suggest(name, found)}"
                    )
        train, val, test = (list(self.named[split]) for split in ("train", "val", "test"))
        free = [name for name in found if name not in (*train, *val, *test)]
        if self.by == "cell" and not test:
            chosen = (
                np.full(len(free), True) if train else evenly_spaced(len(free), self.test_fraction)
            )
            test = [name for name, tested in zip(free, chosen, strict=True) if tested]
        train = train or [name for name in free if name not in test]
        if not train or (self.by == "cell" and not test):
            raise BatlightError(
                f"No cell is left to {'test' if train else 'train'} on; the files hold "
                f"{', '.join(found)}. Check data.cell_from, or use --data.split_by time."
            )
        return {"train": train, "val": val, "test": test}

    def first_tested(self, count: int) -> int:
        """Of `count` pieces in the order of time, the first that is tested."""
        return count - min(max(round(self.test_fraction * count), 1), count - 1)
