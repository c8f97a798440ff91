"""TJU's charges, from tables of the charge at 50 voltages."""

from pathlib import Path

import numpy as np
import pandas as pd

from batlight.io import DatasetSource, progress
from batlight_plugins.datasets.ageing import tju
from batlight_plugins.datasets.ageing.layout import AgeingCell, numbers, rebuilt, write_cells
from batlight_plugins.datasets.ageing.manifest import github_files

_INNER = slice(1, -1)  # the copy clamps both end points
_VOLTS = np.linspace(3.6, 4.15, 50)[_INNER]
_SPAN_TOLERANCE = 0.05  # from the median of five cycles
_TWO_RESTS = 1.5  # times the usual length of a rest; such a row holds two cycles


def read_cell(file: Path) -> AgeingCell:
    group, number = file.stem.split("-#")
    name = tju.TjuName(file.parent.name.removeprefix("UL-"), group, int(number))
    table = pd.read_csv(file)
    charges_ah = np.stack(table.Capacity_Increment.map(numbers))[:, _INNER] / 1000
    span = pd.Series(charges_ah[:, -1] - charges_ah[:, 0])
    usual_span = span.rolling(5, center=True, min_periods=1).median()
    rest_length = table.Relaxation_Voltage.str.count(",")
    kept = (
        (np.diff(charges_ah) > 0).all(axis=1)
        & ((span / usual_span - 1).abs() < _SPAN_TOLERANCE)
        & (rest_length < _TWO_RESTS * rest_length.median())
    )
    cycles, amperes = table.Cycle[kept], name.charge_c_rate * name.rated_capacity_ah
    curves = [rebuilt(cycle, charges_ah[row], _VOLTS, amperes) for row, cycle in cycles.items()]
    return name.cell(dict(zip(cycles, table.Discharge_Capacity[kept] / 1000, strict=True)), curves)


def convert(downloads: Path, folder: Path) -> None:
    files = progress(sorted(downloads.rglob("CY*.csv")), "Converting", "cells")
    write_cells(folder, map(read_cell, files), usual_rows=(23_047, 23_047), cycle_h=tju.CYCLE_H)


SOURCE = DatasetSource(
    description="The charges and capacities of 61 NCA and NCM cells",
    citation=tju.CITATION,
    terms=tju.TERMS,
    size_mb=30.7,
    files=github_files(__file__),
    convert=convert,
)
