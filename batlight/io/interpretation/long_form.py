"""Turn a file with a row for each signal and time into one with a column for each signal."""

import shlex

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from batlight.errors import BatlightError, number_of
from batlight.io.column_names import find_stated, match_roles
from batlight.io.formats import limits
from batlight.io.formats.raw import RawColumn, RawTable
from batlight.io.interpretation.clocks import calendar_dates
from batlight.io.interpretation.columns import Source, numbers_of, voltage_among
from batlight.io.options import ReadOptions
from batlight.io.parsing.times import DAY_S, parse_clocks, past_midnight
from batlight.io.reader import Reader

_MAX_SOURCES = 1000
_TOGETHER_S = 1.0  # a value so soon after the voltage is taken, if it is nearer than the last


def widened(raw: RawTable, reader: Reader, options: ReadOptions) -> RawTable:
    """Its rows are those of the voltage. Each other signal holds its last value."""
    if not raw.is_last:
        raise BatlightError("Its signals may follow each other, so it must be read whole.")
    names = options.long_form or reader.long_form
    own = {k: raw.columns[find_stated(raw.labels, k, str(name))] for k, name in names.items()}
    others = [c for c in raw.columns if not any(c is used for used in own.values())]
    stated = {role: name for role, name in options.columns.items() if role == "cell"}
    if cell := match_roles(raw.labels, {}, stated).get("cell"):
        own["cell"] = raw.columns[cell.column]

    time = _time_column(own["time"], options)
    signals, lost = _signals(own, time, options)
    columns = [RawColumn(k, one["value"].to_numpy(), _unit(k, one)) for k, one in signals.items()]
    voltage = columns[voltage_among(RawTable(columns=columns, container=""), reader, options)]
    volts = signals[voltage.label]
    if not (cell or stated):
        _refuse_several_sources(others, signals, voltage.label)
    limits.check_shape(len(volts), len(columns))
    batteries = volts.groupby("cell").indices
    for column in (c for c in columns if c is not voltage):
        column.values = _held(signals[column.label], volts["time"].to_numpy(), batteries)
    time.values = volts["time"].to_numpy()
    columns.append(time)
    if len(batteries) > 1 or (cell and stated):
        texts = pa.array(volts["cell"].astype("str"), pa.string())
        columns.append(RawColumn(own["cell"].label, pa.chunked_array([texts])))

    notes = [f"Each row is a value of {voltage.label!r}. The other signals hold their last value."]
    if lost:
        notes.append(f"Left out {number_of(lost, 'rows')} without a time or a name of a signal.")
    return RawTable(columns=columns, container=raw.container, notes=raw.notes + notes)


def _time_column(column: RawColumn, options: ReadOptions) -> RawColumn:
    """The times as numbers."""
    source = Source(column, None)
    if source.holds_dates():
        return RawColumn(column.label, calendar_dates(column, options), "UTC", is_date=True)
    if isinstance(column.values, pa.ChunkedArray) and any(t.count(":") > 1 for t in source.texts()):
        return RawColumn(column.label, parse_clocks(column.values.combine_chunks()), "s")
    return RawColumn(column.label, numbers_of(source, None, options.decimal), column.unit_text)


def _signals(
    own: dict[str, RawColumn], time: RawColumn, options: ReadOptions
) -> tuple[dict[str, pd.DataFrame], int]:
    """The rows of each signal that has numbers, by time; and how many rows belong to none."""
    values = numbers_of(Source(own["value"], None), None, options.decimal)
    rows = pd.DataFrame({"time": time.values, "value": values}, copy=False)
    for key in ("signal", "unit", "cell"):
        rows[key] = _names(own[key]) if key in own else pd.Series("", rows.index, "category")
    timed = rows[rows["time"].notna() & (rows["signal"] != "")]
    if not time.is_date and timed["time"].max() <= DAY_S:  # a time of day
        by_source = timed.groupby(["signal", "cell"])["time"]
        timed["time"] = by_source.transform(lambda time_s: past_midnight(time_s.to_numpy()))
    signals = {
        str(name): one.sort_values("time", kind="stable")
        for name, one in timed.groupby("signal")
        if one["value"].notna().any()
    }
    if not signals:
        raise BatlightError(
            f"{own['value'].label!r} has no numbers with a time in {time.label!r}. Export it again."
        )
    return signals, len(rows) - len(timed)


def _held(signal: pd.DataFrame, time_s: np.ndarray, batteries: dict[str, np.ndarray]) -> np.ndarray:
    """The signal at these times. If its only source is no battery, it serves all batteries."""
    sources = dict(iter(signal.groupby("cell")))
    if len(sources) == 1 and sources.keys().isdisjoint(batteries):
        sources = dict.fromkeys(batteries, signal)
    values = np.full(len(time_s), np.nan)
    for name in sources.keys() & batteries:
        at_s, own_s = time_s[batteries[name]], np.r_[-np.inf, sources[name]["time"], np.inf]
        last = np.searchsorted(own_s, at_s, "right") - 1
        comes_soon = own_s[last + 1] - at_s < np.minimum(_TOGETHER_S, at_s - own_s[last])
        values[batteries[name]] = np.append(np.nan, sources[name]["value"])[last + comes_soon]
    return values


def _refuse_several_sources(
    columns: list[RawColumn], signals: dict[str, pd.DataFrame], voltage: str
) -> None:
    """If a few names take turns in the rows of the voltage, they may be several batteries."""
    rest = [one.index for name, one in signals.items() if name != voltage]
    found = {}
    for column in (c for c in columns if rest and len(_distinct(c)) <= _MAX_SOURCES):
        everywhere = _names(column)
        names = everywhere[signals[voltage].index]
        turns = (names != names.shift()).groupby(names).agg(["sum", "size"])
        in_turn = (2 * turns["sum"] > turns["size"]) & (turns["sum"] >= 4)
        is_common = 20 * turns["size"] > turns["size"].max()
        # A number that each signal has for itself names no battery.
        if (in_turn & is_common).any() and names.isin(everywhere[np.concatenate(rest)]).any():
            found[column.label] = len(turns)
    if found:
        label = max(found, key=found.__getitem__)
        raise BatlightError(
            f"The voltage comes from several sources, which {label!r} names. If they are several "
            f"batteries, add --column {shlex.quote(f'cell={label}')}; if not, --column cell=none."
        )


def _distinct(column: RawColumn) -> pa.Array:
    return pc.unique(column.values)


def _names(column: RawColumn) -> pd.Series:
    """Each name is stored once. An empty text stands for none."""
    distinct = _distinct(column)
    texts = distinct.cast(pa.string()).fill_null("").to_pylist()
    names = pd.Categorical(["" if text == "nan" else " ".join(text.split()) for text in texts])
    return pd.Series(names.take(np.asarray(pc.index_in(column.values, distinct))))


def _unit(name: str, rows: pd.DataFrame) -> str:
    units = set(rows["unit"].unique()) - {""}
    if len(units) > 1:
        raise BatlightError(f"{name!r} changes its unit. Export it again, with one unit.")
    return str(next(iter(units), ""))
