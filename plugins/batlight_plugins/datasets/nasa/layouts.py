"""The two forms of NASA's data: a .mat file per cell, or metadata.csv and a CSV file per test."""

import io
import math
from collections.abc import Callable, Iterator
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from batlight.errors import BatlightError
from batlight.io import open_text
from batlight_plugins.common.archives import File, blaming
from batlight_plugins.readers.nasa import samples_of, start_of, tests_in


class Test(NamedTuple):
    """A discharge or a charge. The samples of a charge are not needed, and are None."""

    start: datetime
    samples: pd.DataFrame | None = None
    capacity_ah: float = math.nan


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
            raise BatlightError(f"{file} is missing, but {metadata.name} lists it. Restore it.")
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
