"""Read NASA's cells: a .mat file for each, or metadata.csv and a CSV file for each test."""

import io
import math
import re
from collections.abc import Callable, Iterator
from datetime import datetime
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from batlight.errors import AbsentError, BatlightError, suggest
from batlight.io import CYCLE, TIME, cached_table, files_signature, open_text
from batlight_plugins.common.archives import File, blaming, walk
from batlight_plugins.datasets.nasa.source import DATASET
from batlight_plugins.readers.nasa import samples_of, start_of, tests_in

CAPACITY = "capacity_ah"
CHARGED_BEFORE = "charged_before"

_TABLE_VERSION = 1  # raise it when the table changes, to retire cached ones


class Test(NamedTuple):
    """A discharge or a charge. The samples of a charge are not needed, and are None."""

    start: datetime
    samples: pd.DataFrame | None = None
    capacity_ah: float = math.nan


class NasaFiles:
    def __init__(self, root: Path) -> None:
        self.root, self._signature = root, files_signature(root)

    def read(self, cell: str) -> pd.DataFrame:
        """A cell's discharges, numbered from 0, with CAPACITY and CHARGED_BEFORE on each row."""
        key = f"nasa {_TABLE_VERSION} {self._signature} {cell}"
        with DATASET.explaining(self.root):
            return cached_table(key, partial(self._parse, cell))

    def _parse(self, cell: str) -> pd.DataFrame:
        if cell not in self._cells:
            raise AbsentError(f"{self.root} has no cell {cell}. {suggest(cell, self._cells)}")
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
            raise AbsentError(f"{self.root} holds neither files like B0005.mat nor a metadata.csv.")
        return cells


def read_mat(file: File) -> Iterator[Test]:
    with blaming(file):
        for test in tests_in(io.BytesIO(file.read_bytes())):
            if test["type"] == "charge":
                yield Test(start_of(test["time"]))
            elif test["type"] == "discharge":
                capacity = np.ravel(test["data"].get("Capacity", [])).real
                capacity_ah = float(capacity[0]) if len(capacity) else math.nan
                yield Test(start_of(test["time"]), samples_of(test["data"]), capacity_ah)


def csv_cells(metadata: File) -> dict[str, Callable[[], Iterator[Test]]]:
    """A reader for each cell that `metadata` lists."""
    with blaming(metadata):
        tests = _read_csv(metadata, dtype=str)
        tests = tests.sort_values("test_id", key=lambda ids: ids.astype(float))
        cells = tests.groupby("battery_id")
        return {name: partial(_read_csv_tests, metadata, tests) for name, tests in cells}


def _read_csv_tests(metadata: File, tests: pd.DataFrame) -> Iterator[Test]:
    for _, test in tests.iterrows():
        with blaming(metadata):
            kind = test["type"].strip().lower()
            if kind not in ("charge", "discharge"):
                continue
            start = start_of(test["start_time"].strip("[] ").replace(",", " ").split())
            capacity_ah = float(str(test["capacity"]).strip("[] ").replace(",", ".") or "nan")
            file = cast(File, metadata.parent) / "data" / test["filename"].strip()
        if kind == "charge":
            yield Test(start)
            continue
        if not file.is_file():
            raise AbsentError(f"{file} is missing, but {metadata.name} lists it.")
        with blaming(file):
            yield Test(start, samples_of(_read_csv(file)), capacity_ah)


def _read_csv(file: File, **options: Any) -> pd.DataFrame:
    """Read a CSV file, also one that a spreadsheet has saved again."""
    text = open_text(io.BytesIO(file.read_bytes())).read().lstrip("\ufeff \t\n")
    separator = max(",;\t", key=text.partition("\n")[0].count)
    if separator != ",":
        text = text.replace(",", ".")  # a decimal comma
    table = pd.read_csv(
        io.StringIO(text), sep=separator, skipinitialspace=True, index_col=False, **options
    )
    return table.rename(columns=lambda name: name.strip().lower()).dropna(how="all")
