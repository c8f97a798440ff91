"""TJU's rests after a full charge, from the authors' workbooks."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from batlight.io import DatasetSource, progress
from batlight_plugins.datasets.ageing import tju
from batlight_plugins.datasets.ageing.layout import AgeingCell, Curve, numbers, write_cells
from batlight_plugins.datasets.ageing.manifest import github_files

# By workbook: the chemistry, the seconds between two samples, and the cells in each group.
_WORKBOOKS = {
    "Dataset_1_NCA_battery": (
        "NCA",
        120,
        {"CY25-025_1": 7, "CY25-05_1": 19, "CY25-1_1": 9, "CY35-05_1": 3, "CY45-05_1": 28},
    ),
    "Dataset_2_NCM_battery": ("NCM", 120, {"CY25-05_1": 23, "CY35-05_1": 4, "CY45-05_1": 28}),
    "Dataset_3_NCM_NCA_battery": ("NCMNCA", 30, {"CY25-05_1": 3, "CY25-05_2": 3, "CY25-05_4": 3}),
}
# The figures of the manual are without these cells.
_LEFT_OUT = {
    ("NCA", "CY25-025_1"): [6],
    ("NCA", "CY25-05_1"): [5, 11, 17],
    ("NCA", "CY25-1_1"): [4],
    ("NCA", "CY35-05_1"): [1],
    ("NCA", "CY45-05_1"): [4, 10, 16, 22, 28],
    ("NCM", "CY25-05_1"): [3, 9, 15, 21],
    ("NCM", "CY35-05_1"): [4],
    ("NCM", "CY45-05_1"): [6, 12, 18, 24],
    ("NCMNCA", "CY25-05_2"): [3],
}
_STEP_LIMITS_VOLT = (-0.03, 0.003)  # a rest with a larger step runs into the discharge


def read_workbook(file: Path) -> Iterator[AgeingCell]:
    """A workbook names no cells. They follow each other as their file names sort: 1, 10, 11, 2."""
    chemistry, period_s, groups = _WORKBOOKS[file.stem]
    names = [
        tju.TjuName(chemistry, group, number)
        for group, count in groups.items()
        for number in sorted(range(1, count + 1), key=str)
    ]
    table = pd.read_excel(file, engine="calamine")
    cells = table.groupby((table.cycle.diff() <= 0).cumsum())
    lowest, highest = _STEP_LIMITS_VOLT
    for name, (_, rows) in zip(names, cells, strict=True):
        if name.number in _LEFT_OUT.get((chemistry, name.group), ()):
            continue
        capacities_ah, curves = {}, []
        for row in rows.itertuples():
            volts = numbers(row.Voltages)
            if lowest <= np.diff(volts).min() and np.diff(volts).max() <= highest:
                capacities_ah[row.cycle] = row.Capacity / 1000
                curves.append(Curve(row.cycle, period_s * np.arange(1, len(volts) + 1), volts, 0))
        yield name.cell(capacities_ah, curves)


def convert(downloads: Path, folder: Path) -> None:
    files = progress(sorted(downloads.glob("*.xlsx")), "Converting", "workbooks")
    cells = chain.from_iterable(map(read_workbook, files))
    write_cells(folder, cells, usual_rows=(49_272, 49_272), cycle_h=tju.CYCLE_H)


SOURCE = DatasetSource(
    description="The rests and capacities of 109 NCA and NCM cells",
    citation=tju.CITATION,
    terms=tju.TERMS,
    size_mb=4.9,
    files=github_files(__file__),
    convert=convert,
)
