"""The fast charges of Attia et al., from arrays with 128 points a charge."""

from pathlib import Path

import numpy as np

from batlight.io import DatasetSource, progress
from batlight_plugins.datasets.ageing.layout import AgeingCell, Curve, write_cells
from batlight_plugins.datasets.ageing.manifest import github_files

_RATED_AH = 1.1
_CURVE_CYCLES = 5  # every fifth cycle gets a curve
_PLAUSIBLE_MINUTES = (10, 60)
_POLICIES = {
    "MIT2_1": "3.6C-6C-5.6C-4.755C",
    "MIT2_2": "4.4C-5.6C-5.2C-4.252C",
    "MIT2_3": "4.8C-5.2C-5.2C-4.16C",
    "MIT2_4": "5.2C-5.2C-4.8C-4.16C",
    "MIT2_5": "6C-5.6C-4.4C-3.834C",
    "MIT2_6": "7C-4.8C-4.8C-3.652C",
}


def read_cell(file: Path) -> AgeingCell:
    policy, number = file.parents[1], int(file.stem.rpartition("_")[2])
    charges = np.load(file).astype(float)  # (cycle, point, signal)
    shortest, longest = _PLAUSIBLE_MINUTES
    curves = []
    for cycle in range(_CURVE_CYCLES, len(charges) + 1, _CURVE_CYCLES):
        minutes, c_rate, volts = charges[cycle - 1, :, :3].T
        minutes = minutes - minutes[0]
        if shortest < minutes[-1] < longest:
            curves.append(Curve(cycle, 60 * minutes, volts.round(4), (_RATED_AH * c_rate).round(3)))
    return AgeingCell(
        name=f"ATTIA_{number:02d}",
        chemistry="LFP",
        rated_capacity_ah=_RATED_AH,
        celsius=30,
        facts={"charge_c_rate": _POLICIES[policy.name], "discharge_c_rate": 4},
        capacities_ah=dict(enumerate(np.load(policy / f"Y/y_MIT2_{number}.npy").ravel(), start=1)),
        curves=curves,
    )


def convert(downloads: Path, folder: Path) -> None:
    files = progress(sorted(downloads.rglob("x_*.npy")), "Converting", "cells")
    write_cells(folder, map(read_cell, files), usual_rows=(4_316, 21_642), cycle_h=2)


SOURCE = DatasetSource(
    description="The fast charges and capacities of 25 LFP cells",
    citation="Attia et al. 2020, doi:10.1038/s41586-020-1994-5",
    terms="Open at data.matr.io, with citation",
    size_mb=33.3,
    files=github_files(__file__),
    convert=convert,
)
