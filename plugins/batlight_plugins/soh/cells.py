"""The base of datamodules that label the cycles of whole cells with their SOH."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from batlight.data import DataSummary, LabelledSample, SampleDataModule, Split, evenly_spaced
from batlight.errors import BatlightError
from batlight.io import CYCLE


@dataclass(kw_only=True)
class Cell:
    """One cell as a data set provides it."""

    table: pd.DataFrame  # BDF columns with `cycle_count`, dropped cycles included
    soh_percent: dict[int, float]  # by cycle; cycles that are absent here are not used
    interpolated: set[int] = field(default_factory=set)  # cycles that train, but are not scored
    dropped: dict[str, int] = field(default_factory=dict)  # cycles without a label, by reason
    dropped_cycles: dict[int, str] = field(default_factory=dict)  # which those are, if known


class CellDataModule(SampleDataModule):
    """Samples with a cycle number and an SOH label, from whole cells."""

    cells: dict[Split, Sequence[str]]
    val_fraction: float

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._dropped: dict[str, dict[str, int]] = {}
        self._dropped_cycles: dict[str, dict[int, str]] = {}
        self._interpolated: dict[str, set[int]] = {}

    def choose_cells(self) -> dict[Split, Sequence[str]]:
        """The cells of each split. `setup` calls it, so it may read data."""
        return self.cells

    @abstractmethod
    def load_cell(self, name: str) -> Cell:
        """Read one cell and its labels."""

    def _record(self, name: str, cell: Cell, lost: dict[int, str]) -> None:
        """Note the dropped cycles. `lost` are those with a label but no sample, with the reason."""
        lost = {cycle: why for cycle, why in lost.items() if cycle not in cell.interpolated}
        self._dropped[name] = dict(Counter(cell.dropped) + Counter(lost.values()))
        self._dropped_cycles[name] = dict(sorted((cell.dropped_cycles | lost).items()))
        self._interpolated[name] = cell.interpolated

    def is_scored(self, labelled: LabelledSample) -> bool:
        return labelled.sample.keys[CYCLE] not in self._interpolated[labelled.cell]

    def _in_splits(
        self, name: str, usable: Sequence[LabelledSample], split: Split
    ) -> Iterator[tuple[Split, LabelledSample]]:
        scored, held_out = np.array(list(map(self.is_scored, usable))), np.zeros(len(usable), bool)
        if split != "train" and not scored.any():
            raise BatlightError(f"Cell {name} has no usable cycle with a measured label to score.")
        if split == "train" and not self.cells["val"]:
            held_out[scored] = evenly_spaced(scored.sum(), self.val_fraction)
        for sample, is_scored, validates in zip(usable, scored, held_out, strict=True):
            if is_scored or split == "train":
                yield "val" if validates else split, sample

    def testing_on(self, groups: Sequence[str]) -> Self:
        reduced = super().testing_on(groups)
        reduced._samples["test"] = list(filter(self.is_scored, reduced._samples["test"]))
        return reduced

    def summary(self) -> DataSummary:
        summary = super().summary()
        return replace(summary, dropped=self._dropped, dropped_cycles=self._dropped_cycles)
