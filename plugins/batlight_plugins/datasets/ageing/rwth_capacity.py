"""The check-ups of RWTH Aachen's cells, from a small .mat file for each test."""

import re
from pathlib import Path

import scipy.io

from batlight.io import DatasetSource, progress
from batlight_plugins.datasets.ageing.layout import AgeingCell, write_cells
from batlight_plugins.datasets.ageing.manifest import github_files

_CHECK_UP = re.compile("BOL_P1|CU")  # in the name of the cycler's program


def read_cell(folder: Path) -> AgeingCell:
    files = sorted(folder.glob("*/lean_data.mat"))
    tests = (scipy.io.loadmat(file, simplify_cells=True) for file in files)
    dated = (test for test in tests if _number(test, "StartDate"))
    capacities_ah: dict[int, float] = {}
    cycle = 0
    for test in sorted(dated, key=lambda test: test["StartDate"]):
        cycle += int(_number(test, "subcycles"))
        if _CHECK_UP.search(str(test.get("DigaProgrammName"))) and _number(test, "CapDCH1"):
            capacities_ah.setdefault(cycle, test["CapDCH1"])
    return AgeingCell(
        name=folder.name,
        chemistry="NMC",
        rated_capacity_ah=1.85,  # what a new cell's check-up reads
        celsius=25,
        facts={"charge_c_rate": "4 A CC-CV to 3.9 V", "discharge_c_rate": "4 A CC-CV to 3.5 V"},
        capacities_ah=capacities_ah,
    )


def _number(test: dict[str, object], field: str) -> float:
    """A positive number, or 0 if the test has none in this field."""
    value = test.get(field)
    return value if isinstance(value, int | float) and value > 0 else 0


def convert(downloads: Path, folder: Path) -> None:
    cells = progress(sorted(downloads.rglob("epSanyo*")), "Converting", "cells")
    write_cells(folder, map(read_cell, cells), usual_rows=(0, 639))


SOURCE = DatasetSource(
    description="The check-up capacities of 40 NMC cells",
    citation="Baumhöfer et al. 2014, doi:10.1016/j.jpowsour.2013.08.108; "
    "Li et al. 2021, data doi:10.18154/RWTH-2021-04545",
    terms="CC BY 4.0",
    size_mb=1.3,
    files=github_files(__file__),
    convert=convert,
)
