"""Turn a file with a row for each signal and time into one with a column for each signal."""

import numpy as np
import pandas as pd
import pyarrow as pa

from batlight.errors import BatlightError
from batlight.io.column_names import find_stated
from batlight.io.formats import limits
from batlight.io.formats.raw import RawColumn, RawTable
from batlight.io.interpretation.clocks import calendar_dates
from batlight.io.interpretation.columns import Source, numbers_of, voltage_among
from batlight.io.options import ReadOptions
from batlight.io.parsing.times import DAY_S
from batlight.io.reader import Reader

_MAX_SOURCES = 100
_TOGETHER_S = 1.0  # a value so soon after the voltage is taken, if it is nearer than the last


def widened(raw: RawTable, reader: Reader, options: ReadOptions) -> RawTable:
    """Its rows are those of the voltage. Each other signal holds its last value."""
    if not raw.is_last:
        raise BatlightError("Its signals may follow each other, so it must be read whole.")
    names = options.long_form or reader.long_form
    own = {k: raw.columns[find_stated(raw.labels, k, str(name))] for k, name in names.items()}
    is_date = Source(own["time"], None).holds_dates()
    rows = pd.DataFrame({k: _texts(own[k]) for k in own.keys() & {"signal", "unit"}})
    rows["value"] = numbers_of(Source(own["value"], None), None, options.decimal)
    rows["time"] = (
        calendar_dates(own["time"], options)
        if is_date
        else numbers_of(Source(own["time"], None), None, options.decimal)
    )
    if not is_date and rows["time"].max() <= DAY_S:  # a time of day
        wraps = rows.groupby("signal")["time"].diff() < -DAY_S / 2
        rows["time"] += DAY_S * wraps.groupby(rows["signal"]).cumsum()
    timed = rows.dropna(subset=["time", "signal"]).sort_values("time", kind="stable")
    signals = {str(k): s for k, s in timed.groupby("signal") if s["value"].notna().any()}
    if not signals:
        raise BatlightError(f"{own['value'].label!r} has no numbers with a time.")
    columns = [
        RawColumn(name, one["value"].to_numpy(), _unit(name, one)) for name, one in signals.items()
    ]
    voltage = columns[voltage_among(RawTable(columns=columns, container=""), reader, options)]
    time_s = signals[voltage.label]["time"].to_numpy()
    for other in (c for c in raw.columns if not any(c is used for used in own.values())):
        if isinstance(other.values, pa.ChunkedArray):
            _refuse_several_sources(other, signals[voltage.label].index)
    limits.check_shape(len(time_s), len(columns))
    for column in (c for c in columns if c is not voltage):
        own_s = np.r_[-np.inf, signals[column.label]["time"], np.inf]
        last = np.searchsorted(own_s, time_s, "right") - 1
        comes_soon = own_s[last + 1] - time_s < np.minimum(_TOGETHER_S, time_s - own_s[last])
        column.values = np.append(np.nan, column.values)[last + comes_soon]
    notes = [f"Each row is a value of {voltage.label!r}. The other signals hold their last value."]
    if lost := len(rows) - len(timed):
        notes.append(f"Left out {lost:,} rows that have no time or no name of a signal.")
    columns.append(RawColumn(own["time"].label, time_s, is_date=is_date))
    return RawTable(columns=columns, container=raw.container, notes=raw.notes + notes)


def _refuse_several_sources(column: RawColumn, rows: pd.Index) -> None:
    """If a few names take turns in the rows of one signal, they are several batteries."""
    names = _texts(column)[rows].dropna()
    turns = (names != names.shift()).sum()
    if 1 < names.nunique() <= min(_MAX_SOURCES, turns / 4) and 5 * turns > len(rows):
        raise BatlightError(
            f"The voltage comes from several sources, which {column.label!r} names. "
            "Export each battery to its own file."
        )


def _texts(column: RawColumn) -> pd.Series:
    values = column.values
    return values.to_pandas() if isinstance(values, pa.ChunkedArray) else pd.Series(values)


def _unit(name: str, rows: pd.DataFrame) -> str:
    units = set(rows["unit"].dropna()) - {""} if "unit" in rows else set()
    if len(units) > 1:
        raise BatlightError(f"{name!r} changes its unit. Export it again, with one unit.")
    return str(next(iter(units), ""))
