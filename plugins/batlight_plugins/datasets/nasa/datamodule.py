"""NASA's ageing cells with the splits and the cleaning of SambaMixer."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from batlight.errors import BatlightError, suggest
from batlight.io import CYCLE
from batlight_plugins.datasets.nasa.files import CAPACITY, CHARGED_BEFORE, NasaFiles
from batlight_plugins.datasets.nasa.source import DATASET
from batlight_plugins.soh.cells import Cell
from batlight_plugins.soh.discharge.datamodule import CycleDataModule

RATED_CAPACITY_AH = 2.0
OUTLIER_POINTS = 10.0  # a label this far from both of its neighbours is dropped

_TRAIN_CELLS = {
    "S": (5, 25, 29, 48),
    "M": (5, 18, 45, 46, 48),
    "L": (5, 18, 31, 34, 36, 45, 46, 48, 54, 55, 56),
}
# The test cells, with the later starts of the paper's Table VII.
_START_CYCLES = {"B0006": [30, 70, 100], "B0007": [30, 70, 100], "B0047": [15, 35, 50]}


class NasaCycles(CycleDataModule):
    """Full discharges of NASA's 2 Ah cells, which are named like B0005.

    Args:
        root: A folder, zip or .mat file. By default `$BATLIGHT_DATA/nasa`, else the cache folder.
        split: The paper's set of training cells, less any in `val_cells`.
        train_cells: Training cells in place of the split's.
        val_cells: Cells that choose the checkpoint. Without any, `val_fraction` applies.
        test_cells: Cells that are only scored.
        start_cycles: Per test cell, later cycles from which to report. By default the paper's.
    """

    label_cutoff_volt = 2.7

    def __init__(
        self,
        *,
        root: str | Path | None = None,
        split: Literal["S", "M", "L"] = "L",
        train_cells: Sequence[str] | None = None,
        val_cells: Sequence[str] = (),
        test_cells: Sequence[str] = tuple(_START_CYCLES),
        start_cycles: dict[str, list[int]] | None = None,
        **kwargs: Any,
    ) -> None:
        if split not in _TRAIN_CELLS:
            raise BatlightError(f"There is no split {split!r}. {suggest(split, _TRAIN_CELLS)}")
        self.root = root
        self.description = f"NASA-{split}" if train_cells is None else "NASA cells"
        if train_cells is None:
            names = (f"B{number:04d}" for number in _TRAIN_CELLS[split])
            train_cells = [name for name in names if name not in val_cells]
        if start_cycles is None:
            start_cycles = {c: _START_CYCLES[c] for c in test_cells if c in _START_CYCLES}
        super().__init__(
            train_cells=train_cells,
            val_cells=val_cells,
            test_cells=test_cells,
            start_cycles=start_cycles,
            rated_capacity_ah=RATED_CAPACITY_AH,
            **kwargs,
        )

    @cached_property
    def _files(self) -> NasaFiles:
        return NasaFiles(DATASET.locate(self.root))

    def load_cell(self, name: str) -> Cell:
        return read_cell(self._files, name)


def read_cell(files: NasaFiles, name: str) -> Cell:
    table = files.read(name)
    cycles = table.groupby(CYCLE)[[CAPACITY, CHARGED_BEFORE]].first()
    soh_percent, dropped = clean(100 * cycles[CAPACITY] / RATED_CAPACITY_AH, cycles[CHARGED_BEFORE])
    # The capacity is the label, so it must not be on offer as a channel.
    table = table.drop(columns=[CAPACITY, CHARGED_BEFORE])
    return Cell(table=table, soh_percent=soh_percent.to_dict(), dropped=dropped)


def clean(soh_percent: pd.Series, charged_before: pd.Series) -> tuple[pd.Series, dict[str, int]]:
    """Give the labels to keep, and the number that each rule dropped."""
    charged = soh_percent[charged_before]
    measured = charged[(charged > 0) & np.isfinite(charged)]
    jumps = pd.concat([measured.diff(1), measured.diff(-1)], axis=1).abs()
    kept = measured[~(jumps.min(axis=1) > OUTLIER_POINTS)]  # `min` skips an end's absent neighbour
    return kept, {
        "before the first charge": len(soh_percent) - len(charged),
        "no capacity": len(charged) - len(measured),
        "outlier": len(measured) - len(kept),
    }
