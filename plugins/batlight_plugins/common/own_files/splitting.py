"""Decide which cells, or which part of each, train, validate and test."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from batlight.data import Split, check_disjoint, evenly_spaced
from batlight.errors import AbsentError, BatlightError, require_fraction, require_positive, suggest

SplitBy = Literal["cell", "time", "month", "quarter"]


@dataclass(frozen=True, kw_only=True)
class Splitter:
    by: SplitBy
    named: dict[Split, Sequence[str]]  # an empty list is filled
    test_fraction: float
    fold: int | None

    def __post_init__(self) -> None:
        require_positive(test_fraction=self.test_fraction)
        require_fraction(test_fraction=self.test_fraction)
        check_disjoint(self.named)
        if self.by != "cell" and (self.named["test"] or self.named["val"]):
            raise BatlightError(
                f"With data.split_by {self.by}, every cell is in every split. Empty "
                "data.test_cells and data.val_cells."
            )
        if self.fold is not None:
            self.require_folds()

    @property
    def named_cells(self) -> set[str]:
        return {name for names in self.named.values() for name in names}

    def require_folds(self) -> None:
        if self.by not in ("cell", "quarter"):
            raise BatlightError(f"data.split_by {self.by} has no folds. Use cell or quarter.")

    def cell_folds(self, found: Sequence[str]) -> list[str]:
        used = (*self.named["train"], *self.named["test"]) if self.named["train"] else found
        return [name for name in found if name in used and name not in self.named["val"]]

    def tested_fold(self, folds: Sequence[str]) -> str:
        """Give the fold that `fold` names, by default the last."""
        if self.fold is not None and not 1 <= self.fold <= len(folds):
            raise BatlightError(f"data.fold must be from 1 to {len(folds)}, not {self.fold}.")
        return folds[(self.fold or 0) - 1]

    def check_named(self, found: Sequence[str]) -> None:
        for split, names in self.named.items():
            if absent := [name for name in names if name not in found]:
                advice = suggest(absent[0], found)
                raise AbsentError(f"data.{split}_cells: there is no cell {absent[0]!r}. {advice}")

    def cells(self, found: Sequence[str]) -> dict[Split, Sequence[str]]:
        """Assign the cells to the splits. If the split is not by cell, all are under `train`."""
        self.check_named(found)
        train, val, test = (list(self.named[split]) for split in ("train", "val", "test"))
        if self.by == "cell" and self.fold is not None:
            test = [self.tested_fold(folds := self.cell_folds(found))]
            train = [name for name in folds if name not in test]
        free = [name for name in found if name not in (*train, *val, *test)]
        if self.by == "cell" and not test:
            spaced = evenly_spaced(len(free), self.test_fraction)
            test = free if train else list(itertools.compress(free, spaced))
        train = train or [name for name in free if name not in test]
        if not train or (self.by == "cell" and not test):
            raise BatlightError(
                f"No cell is left to {'test' if train else 'train'} on; the files hold "
                f"{', '.join(found)}. Check data.cell_from, or use --data.split_by time."
            )
        return {"train": train, "val": val, "test": test}

    def first_tested(self, count: int) -> int:
        """Give the index of the first tested piece, among `count` in the order of time."""
        return count - min(max(round(self.test_fraction * count), 1), count - 1)
