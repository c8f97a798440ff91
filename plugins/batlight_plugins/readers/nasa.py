"""The .mat files of Saha and Goebel, "Battery Data Set", NASA Ames, 2007."""

import re
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from batlight.errors import BatlightError
from batlight.io import CURRENT, CYCLE, SURFACE_TEMPERATURE, TIME, VOLTAGE, Reader

# `Current_load` is not used: its sign changes between cycles.
_COLUMNS = {
    "time": TIME,
    "voltage_measured": VOLTAGE,
    "current_measured": CURRENT,
    "temperature_measured": SURFACE_TEMPERATURE,
}


class Nasa(Reader):
    """NASA's .mat files. A cycle ends with its discharge, and the first cycle is 0."""

    def claims(self, path: Path, head: bytes) -> bool:
        if not head.startswith(b"MATLAB 5"):
            return False
        import scipy.io  # slow to import

        try:
            names = " ".join(name for name, _, _ in scipy.io.whosmat(path))
            return bool(re.fullmatch(r"B\d{4}", names)) and "type" in tests_in(path)[0]
        except Exception:  # SciPy reports damage with many types; `read_matlab` reports it
            return False

    def load(self, path: Path) -> pd.DataFrame:
        tables, discharges = [], 0
        try:
            tests = tests_in(path)
            for test in (entry for entry in tests if entry["type"] != "impedance"):
                table = samples_of(test["data"]).assign(**{CYCLE: discharges})
                table[TIME] += (start_of(test["time"]) - start_of(tests[0]["time"])).total_seconds()
                tables.append(table)
                discharges += test["type"] == "discharge"
            return pd.concat(tables, ignore_index=True)
        except (KeyError, TypeError, ValueError) as error:
            raise BatlightError(
                f"It is not laid out like NASA's files ({error!r}). Name a table with --sheet."
            ) from error


def tests_in(source: Path | BinaryIO) -> list[dict[str, Any]]:
    """The tests of the one cell in a .mat file."""
    import scipy.io

    content = scipy.io.loadmat(source, simplify_cells=True)
    (cell,) = (value for name, value in content.items() if not name.startswith("__"))
    tests = cell["cycle"]
    return [tests] if isinstance(tests, dict) else tests


def samples_of(data: Any) -> pd.DataFrame:
    """The samples of one test. `data` holds its fields, as a mapping or a table."""
    fields = {field.lower(): values for field, values in data.items()}
    columns = {name: np.ravel(fields[field]).astype(float) for field, name in _COLUMNS.items()}
    return pd.DataFrame(columns)


def start_of(vector: Any) -> datetime:
    """The time in a MATLAB date vector. Rounding in the CSV layout can make the seconds 60."""
    year, month, day, hours, minutes, seconds = map(float, vector)
    midnight = datetime(int(year), int(month), int(day))
    return midnight + timedelta(hours=hours, minutes=minutes, seconds=seconds)
