"""The folder of an ageing set: a log for each cell, `capacity.parquet` and `cells.csv`."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from batlight.io import AMBIENT_TEMPERATURE, CURRENT, CYCLE, TIME, VOLTAGE

_TICKS_PER_S = 128  # times are rounded to this, so that they compress well


class Curve(NamedTuple):
    """The rows of one cycle. The time counts from the cycle's start."""

    cycle: int
    time_s: np.ndarray
    voltage_volt: np.ndarray
    current_ampere: np.ndarray | float


@dataclass(frozen=True, kw_only=True)
class AgeingCell:
    name: str
    chemistry: str
    rated_capacity_ah: float
    celsius: int  # the chamber's setting
    facts: Mapping[str, object]  # further columns of cells.csv
    capacities_ah: Mapping[int, float]  # by cycle
    curves: Sequence[Curve] = ()


def rebuilt(cycle: int, charge_ah: np.ndarray, volts: np.ndarray, current_ampere: float) -> Curve:
    """A curve at constant current, from the charge that had passed at each voltage."""
    time_s = 3600 * (charge_ah - charge_ah[0]) / abs(current_ampere)
    return Curve(cycle, time_s, volts, current_ampere)


def numbers(text: str) -> np.ndarray:
    """Parse a list that Python or NumPy printed."""
    return np.array(text.strip("[]").replace(",", " ").split(), float)


def write_cells(
    folder: Path, cells: Iterable[AgeingCell], *, usual_rows: tuple[int, int], cycle_h: float = 0
) -> None:
    """Write the folder. The copies have no clock, so cycle n starts after n × `cycle_h` hours.

    `usual_rows` counts the curves and the capacities behind the figures of the manual.
    """
    listed, capacities, curve_count = {}, {}, 0
    for cell in cells:
        if cell.curves:
            _log(cell, cycle_h).to_parquet(folder / f"{cell.name}.bdf.parquet", index=False)
        curve_count += len(cell.curves)
        capacities[cell.name] = pd.Series(cell.capacities_ah, dtype="float32")
        listed[cell.name] = {
            "cell": cell.name,
            "chemistry": cell.chemistry,
            "rated_capacity_ampere_hour": cell.rated_capacity_ah,
            AMBIENT_TEMPERATURE: cell.celsius,
            **cell.facts,
        }
    names = sorted(listed)
    pd.DataFrame([listed[name] for name in names]).to_csv(folder / "cells.csv", index=False)
    labels = pd.concat({name: capacities[name] for name in names}, names=["cell", CYCLE])
    table = labels.rename("capacity_ampere_hour").reset_index().astype({CYCLE: "int32"})
    table.to_parquet(folder / "capacity.parquet", index=False)
    if (curve_count, len(table)) != usual_rows:
        warnings.warn(
            f"The conversion gave {curve_count:,} curves and {len(table):,} capacities, and not "
            f"{usual_rows[0]:,} and {usual_rows[1]:,}. Your results may differ from the manual's.",
            stacklevel=2,
        )


def _log(cell: AgeingCell, cycle_h: float) -> pd.DataFrame:
    parts = [np.broadcast_arrays(*curve) for curve in cell.curves]
    cycle, time_s, volts, amperes = map(np.concatenate, zip(*parts, strict=True))
    time_s = 3600.0 * cycle_h * cycle + time_s
    return pd.DataFrame(
        {
            TIME: np.round(time_s * _TICKS_PER_S) / _TICKS_PER_S,
            VOLTAGE: volts.astype("float32"),
            CURRENT: amperes.astype("float32"),
            CYCLE: cycle.astype("int32"),
            AMBIENT_TEMPERATURE: np.float32(cell.celsius),
        }
    )
