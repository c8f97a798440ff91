"""The cells of Severson et al.: Q(V) of the early discharges, and the capacities of whole lives."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from batlight.io import DatasetSource, progress
from batlight_plugins.datasets.ageing.layout import AgeingCell, Curve, rebuilt, write_cells
from batlight_plugins.datasets.ageing.manifest import github_files

# By the folder in the copies: the split's name here, and in the paper's supplementary table.
_SPLITS = {
    "train": ("train", "Train"),
    "test1": ("primary_test", "Prim. Test"),
    "test2": ("secondary_test", "Sec. test"),
}
_KEPT_ROWS = slice(None, None, 3)
_VOLTS = np.linspace(3.5, 2.0, 1000)[_KEPT_ROWS]
_DISCHARGE_AMPERE = -4.4
_FIRST_CYCLE = 2
_LARGEST_FALL_AH = 0.005  # a curve that falls further is corrupt
_TOTAL_TOLERANCE = 0.15  # from the cell's median
_OUTLIER = 22  # in test1, of life 148; the copy of the capacities lacks it


def read_curves(file: Path) -> list[Curve]:
    measured_ah = np.loadtxt(file, delimiter=",")[_KEPT_ROWS].T
    rising_ah = np.maximum.accumulate(measured_ah, axis=1)
    total_ah = rising_ah[:, -1]
    kept = (rising_ah - measured_ah).max(axis=1) < _LARGEST_FALL_AH
    kept &= np.abs(total_ah / np.median(total_ah) - 1) < _TOTAL_TOLERANCE
    return [
        rebuilt(_FIRST_CYCLE + column, rising_ah[column], _VOLTS, _DISCHARGE_AMPERE)
        for column in np.flatnonzero(kept).tolist()
    ]


def read_capacities(downloads: Path, split: str, number: int) -> dict[int, float]:
    if split == "test1" and number == _OUTLIER:
        return {}
    number -= split == "test1" and number > _OUTLIER  # the copy closes the gap in its numbers
    file = downloads / f"Case_study_1/Dataset/discharge_capacity/{split}/cell{number}.csv"
    rows = np.loadtxt(file, delimiter=",", usecols=(0, 1))
    return {int(cycle): capacity_ah for cycle, capacity_ah in rows}


def read_cells(downloads: Path) -> Iterator[AgeingCell]:
    listed = pd.read_csv(downloads / "lifetime_charging_time/severson_et_al_SI_table9.csv")
    for file in progress(sorted(downloads.glob("data/*/cell*.csv")), "Converting", "cells"):
        (split, in_paper), number = _SPLITS[file.parent.name], int(file.stem.removeprefix("cell"))
        row = listed[listed.Dataset == in_paper].iloc[number - 1]
        yield AgeingCell(
            name=f"{split}_{number:02d}",
            chemistry="LFP",
            rated_capacity_ah=1.1,
            celsius=30,
            facts={
                "charge_c_rate": row["Charging policy"],
                "discharge_c_rate": 4,
                "split": split,
                "cycle_life": row["Cycle life"],
                "barcode": row["Cell barcode"],
                "batch": pd.to_datetime(row["Batch date"], format="%m/%d/%y").date(),
            },
            capacities_ah=read_capacities(downloads, file.parent.name, number),
            curves=read_curves(file),
        )


def convert(downloads: Path, folder: Path) -> None:
    write_cells(folder, read_cells(downloads), usual_rows=(12_253, 100_208), cycle_h=1)


SOURCE = DatasetSource(
    description="The early discharges, capacities and lives of 124 LFP cells",
    citation="Severson et al. 2019, doi:10.1038/s41560-019-0356-8",
    terms="Open at data.matr.io, with citation",
    size_mb=97.3,
    files=github_files(__file__),
    convert=convert,
)
