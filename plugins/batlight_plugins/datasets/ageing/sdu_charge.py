"""Shandong University's second-life cells, from tables of the charge at 50 voltages."""

from pathlib import Path

import numpy as np
import pandas as pd

from batlight.io import DatasetSource, progress
from batlight_plugins.datasets.ageing.layout import AgeingCell, numbers, rebuilt, write_cells
from batlight_plugins.datasets.ageing.manifest import github_files

_VOLTS = np.linspace(3.8, 4.1, 50)
_CHARGE_AMPERE = 1.2
_LABEL_CYCLES = 5  # cycles 1, 6, 11 and so on measure the capacity
_EQUAL_SLOPES = 1e-11  # in Ah a cycle
_FEWEST_POINTS = 5


def read_cell(file: Path) -> AgeingCell:
    table = pd.read_csv(file)
    slope = table.Discharge_Capacity.diff() / table.Cycle.diff()
    # The copy fills the labels that it lacks with a straight line, or with the label before.
    filled = (slope.diff(-1).abs() < _EQUAL_SLOPES) | (slope == 0)
    capacities_ah, curves = {}, []
    for row in table[(table.Cycle % _LABEL_CYCLES == 1) & ~filled].itertuples():
        charge_ah = numbers(row.Capacity_Increment)
        # The copy clamps the last point, and those below the voltage at which the charge began.
        inner = slice(np.flatnonzero(charge_ah == 0).max(initial=0) + 1, -1)
        if len(charge_ah[inner]) >= _FEWEST_POINTS and (np.diff(charge_ah[inner]) > 0).all():
            capacities_ah[row.Cycle] = row.Discharge_Capacity
            curves.append(rebuilt(row.Cycle, charge_ah[inner], _VOLTS[inner], _CHARGE_AMPERE))
    return AgeingCell(
        name=f"SDU_{int(file.stem):02d}",
        chemistry="NMC",
        rated_capacity_ah=2.4,
        celsius=25,
        facts={"charge_c_rate": 0.5, "discharge_c_rate": 1, "label_c_rate": 0.2},
        capacities_ah=capacities_ah,
        curves=curves,
    )


def convert(downloads: Path, folder: Path) -> None:
    files = progress(sorted(downloads.rglob("*.csv")), "Converting", "cells")
    write_cells(folder, map(read_cell, files), usual_rows=(6_749, 6_749), cycle_h=6)


SOURCE = DatasetSource(
    description="The charges and capacities of 72 second-life NMC cells",
    citation="Wang, Gao and Tian 2025, doi:10.1016/j.xcrp.2025.102657; "
    "data doi:10.5281/zenodo.14859405",
    terms="CC BY 4.0",
    size_mb=65.5,
    files=github_files(__file__),
    convert=convert,
)
