"""Find a cell's files in folders and nested zips, and turn its tests into a cell table."""

import re
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from pathlib import Path

import pandas as pd

from batlight.errors import BatlightError, suggest
from batlight.io import CYCLE, TIME, cached_table, files_signature
from batlight_plugins.common.archives import walk
from batlight_plugins.datasets.nasa.layouts import Test, csv_cells, read_mat

CAPACITY = "capacity_ah"
CHARGED_BEFORE = "charged_before"

_TABLE_VERSION = 1  # raise it when the table changes, to retire cached ones


class NasaFiles:
    def __init__(self, root: Path) -> None:
        self.root, self._signature = root, files_signature(root)

    def read(self, cell: str) -> pd.DataFrame:
        """A cell's discharges, numbered from 0, with CAPACITY and CHARGED_BEFORE on each row."""
        key = f"nasa {_TABLE_VERSION} {self._signature} {cell}"
        return cached_table(key, partial(self._parse, cell))

    def _parse(self, cell: str) -> pd.DataFrame:
        if cell not in self._cells:
            raise BatlightError(f"{self.root} has no cell {cell}. {suggest(cell, self._cells)}")
        tables: list[pd.DataFrame] = []
        charged, first_start = False, None
        for test in self._cells[cell]():
            charged = charged or test.samples is None
            if test.samples is not None:
                first_start = first_start or test.start
                offset_s = (test.start - first_start).total_seconds()
                extra = {CYCLE: len(tables), CAPACITY: test.capacity_ah, CHARGED_BEFORE: charged}
                # A discharge without samples keeps one empty row, so that it is counted.
                samples = test.samples if len(test.samples) else test.samples.reindex([0])
                tables.append(samples.assign(**{TIME: samples[TIME] + offset_s}, **extra))
        if not tables:
            raise BatlightError(f"Cell {cell} in {self.root} has no discharge.")
        return pd.concat(tables, ignore_index=True)

    @cached_property
    def _cells(self) -> dict[str, Callable[[], Iterator[Test]]]:
        """NASA's download holds some cells twice; the first in path order is used."""
        cells: dict[str, Callable[[], Iterator[Test]]] = {}
        for file in walk(self.root):
            if re.fullmatch(r"B\d{4}\.MAT", file.name.upper()):
                cells.setdefault(file.name[:5].upper(), partial(read_mat, file))
            elif file.name == "metadata.csv":
                cells = csv_cells(file) | cells
        if not cells:
            raise BatlightError(
                f"{self.root} holds neither files like B0005.mat nor a metadata.csv. "
                "Point --data.root at NASA's Battery Data Set."
            )
        return cells
