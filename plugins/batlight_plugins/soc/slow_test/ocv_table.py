"""Read a table of the open-circuit voltage against the SOC."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from batlight.data import ASSUMED_CELSIUS
from batlight.errors import BatlightError
from batlight.io import Reading, ReadOptions, Wanted, read_columns

_SHARE = r"%|percent|pct|1|pu|fraction|01|0100"
_WANTED = {
    "soc": Wanted("soc, state of charge, stateofcharge", _SHARE),
    "dod": Wanted("dod, depth of discharge", _SHARE),
    "voltage": Wanted(
        "ocv, open circuit voltage, voc, uoc, vocv, uocv, ocv voltage, cell voltage, voltage, "
        "volt, volts, v, u",
        "m?v|(milli)?volts?",
    ),
    "temperature": Wanted("temperature, temp", "°?c|degc|celsius"),
    "current": Wanted("current, i", "m?a|ampere"),  # these two mark a log
    "time": Wanted("test time, time, timestamp", "m?s|min|h|seconds?"),
}
_MIN_POINTS = 5
_MAX_FRACTION = 1.25
_MIN_MILLIVOLT = 1500.0
_MAX_FALL_VOLT = 0.15  # the branches of a charge and a discharge lie closer than this


def read_ocv_table(content: Path | pd.DataFrame, options: ReadOptions) -> Reading | None:
    """None if it has no column of SOC, or if it is a log."""
    try:
        reading = read_columns(content, _WANTED, options)
    except BatlightError:
        return None
    roles = reading.columns.keys()
    return reading if roles & {"soc", "dod"} and not roles & {"current", "time"} else None


def ocv_points(reading: Reading) -> Reading:
    """With a table of `soc` in percent and `voltage` in V, by rising SOC."""
    if "voltage" not in reading.columns:
        raise BatlightError("It has no column OCV. Name it with --data.read.columns.voltage NAME.")
    role, notes = "soc" if "soc" in reading.columns else "dod", list(reading.notes)
    table = reading.table.dropna(subset=[role, "voltage"])
    if "temperature" in reading.columns and table["temperature"].nunique() > 1:
        celsius = min(table["temperature"].dropna(), key=lambda c: abs(c - ASSUMED_CELSIUS))
        if (rows := table["temperature"] == celsius).sum() >= _MIN_POINTS:
            table = table[rows]
            notes.append(f"Only the rows at {celsius:g} degC are used.")
    if table[role].nunique() < _MIN_POINTS:
        raise BatlightError(f"A table of the OCV needs at least {_MIN_POINTS} different SOCs.")
    percent = table[role] * (100 if table[role].max() <= _MAX_FRACTION else 1)
    volt = table["voltage"] / (1000 if table["voltage"].median() > _MIN_MILLIVOLT else 1)
    points = volt.groupby((percent if role == "soc" else 100 - percent).round(6)).mean()
    if (points.cummax() - points).max() > _MAX_FALL_VOLT or points.iloc[-1] <= points.iloc[0]:
        raise BatlightError(
            "Its voltage does not rise with the SOC. Check both columns. If one holds the depth of "
            "discharge, name it DOD."
        )
    table = pd.DataFrame({"soc": np.array(points.index), "voltage": points.to_numpy()})
    return replace(reading, table=table, notes=notes)
