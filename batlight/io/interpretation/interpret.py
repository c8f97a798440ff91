"""The steps from a raw table to a cell table, in their order."""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from batlight.errors import number_of
from batlight.io.checks import dropouts
from batlight.io.checks.sign import signed_current, state_directions
from batlight.io.column_names import columns_like, find_stated
from batlight.io.formats.raw import RawColumn, RawTable
from batlight.io.interpretation.clocks import read_clocks, step_seconds
from batlight.io.interpretation.columns import Source, assign_roles, numbers_of
from batlight.io.interpretation.order import order_rows
from batlight.io.interpretation.pack_columns import CellVoltages
from batlight.io.interpretation.rows import Rows, data_rows
from batlight.io.interpretation.units import SIGNALS, convert_units
from batlight.io.options import ReadOptions
from batlight.io.parsing.times import past_midnight
from batlight.io.reader import Reader
from batlight.io.roles import NAME_BY_ROLE, QUANTITIES
from batlight.io.table import CYCLE, NAME_BY_LABEL, cell_number

_MAX_CODES = 20


class Interpreted(NamedTuple):
    table: pd.DataFrame
    sources: dict[str, Source]  # the column that each role came from
    origins: np.ndarray | None  # the raw row of each row; None if they are the same
    keeps_sign: bool  # whether the current has the sign that it has in the file


def interpret(raw: RawTable, reader: Reader, options: ReadOptions, notes: list[str]) -> Interpreted:
    """The cell table. Adds to `notes` what it did."""
    notes += raw.notes
    _empty_placeholders(raw, reader, options, notes)
    _amend(raw, reader, notes)
    cells = CellVoltages.of(raw)
    sources = assign_roles(raw, cells, reader, options, notes)
    _restore_text_columns(raw, sources)
    clocks = read_clocks(sources, options, notes)
    values = {"time": clocks.times} | ({} if clocks.date_s is None else {"date": clocks.date_s})
    for role in (*SIGNALS, "cycle", "step"):
        if role in sources and (role in SIGNALS or not sources[role].texts()):
            values[role] = numbers_of(sources[role], QUANTITIES.get(role), options.decimal)
    rows = Rows(raw, values)
    rows.keep(data_rows(raw, sources, clocks.role, values, notes))

    convert_units(rows, sources, clocks.role, notes)
    if reader.time_of_day and columns_like([sources[clocks.role].label], reader.time_of_day):
        for role in values.keys() & {"time", clocks.role}:
            values[role] = past_midnight(values[role])
    values["voltage"] = dropouts.blank_dropouts(values["voltage"], rows.where, notes)
    order_rows(rows, sources.get("cell"), clocks, options.backwards or reader.backwards, notes)
    states = sources.pop("state").column.values if "state" in sources else None
    directions = rows.of(state_directions(states)) if isinstance(states, pa.ChunkedArray) else None
    as_written = values["current"]
    if reader.discharge_positive and not options.sign:
        values["current"] = 0.0 - as_written
    if reader.signed:
        values["current"] = signed_current(
            *(values[role] for role in ("time", "voltage", "current")),
            directions=directions,
            stated=options.sign,
            defined=reader.charge_positive,
            notes=notes,
        )
    else:
        notes.append(
            "The current has no sign in this format. Train with data.signed_current false."
        )
    dropouts.note_gaps(values["time"], values["current"], rows.where, notes)

    time = sources[clocks.role]
    if not clocks.date_is_certain:
        values.pop("date", None)
    if "step_time" in sources and clocks.role != "step_time":
        values["step_time"] = rows.of(step_seconds(sources["step_time"], time, options))
    sources = {role: source for role, source in sources.items() if role in values} | {"time": time}
    keeps_sign = values["current"] is as_written
    return Interpreted(_assemble(rows, sources, cells), sources, rows.origins, keeps_sign)


def _empty_placeholders(
    raw: RawTable, reader: Reader, options: ReadOptions, notes: list[str]
) -> None:
    numbers: dict[int, list[float]] = defaultdict(list)  # by column
    for own in filter(None, (reader.placeholders, options.placeholders)):
        for name, listed in own.items() if isinstance(own, Mapping) else [("*", own)]:
            found = columns_like(raw.labels, str(name))
            if not found and own is options.placeholders:
                found = [find_stated(raw.labels, "placeholders", str(name))]
            for index in found:
                numbers[index] += listed
    for index, listed in sorted(numbers.items()):
        values = (column := raw.columns[index]).values
        if isinstance(values, np.ndarray) and (missing := np.isin(values, listed)).any():
            column.values = np.where(missing, np.nan, values)
            count = number_of(missing.sum(), "placeholders")
            notes.append(f"Emptied {count} in {column.label!r}.")


def _amend(raw: RawTable, reader: Reader, notes: list[str]) -> None:
    numeric = {c.label: c for c in raw.columns if isinstance(c.values, np.ndarray)}
    values: Any = {label: column.values for label, column in numeric.items()}
    for label, amended in reader.amend(values, notes).items():
        if label in numeric:
            numeric[label].values = amended
        else:
            raw.columns.append(RawColumn(label, amended))


def _restore_text_columns(raw: RawTable, sources: dict[str, Source]) -> None:
    """Turn a column back into text if it holds words, but began with codes such as 0."""
    numeric = [source.column for role, source in sources.items() if role not in ("state", "cell")]
    voltage = sources["voltage"].column
    for column in (c for c in raw.columns if c.odd and not any(c is own for own in numeric)):
        assert isinstance(column.values, np.ndarray)
        words = sum(row not in voltage.odd and not _is_empty(voltage, row) for row in column.odd)
        numbers = np.unique(column.values[~np.isnan(column.values)])
        are_codes = len(numbers) <= _MAX_CODES and not (numbers % 1).any()
        if words and (are_codes or 2 * words > len(column.values)):
            texts = pd.Series(column.values).map("{:.15g}".format, na_action="ignore")
            texts = texts.astype(object)
            texts[list(column.odd)] = list(column.odd.values())
            column.values = pa.chunked_array([pa.array(texts, pa.string(), from_pandas=True)])
            column.odd = {}


def _is_empty(column: RawColumn, row: int) -> bool:
    return isinstance(column.values, np.ndarray) and bool(np.isnan(column.values[row]))


def _assemble(rows: Rows, sources: dict[str, Source], cells: CellVoltages) -> pd.DataFrame:
    columns = {name: rows.values[role] for role, name in NAME_BY_ROLE.items() if role in sources}
    for number, column in enumerate(rows.raw.columns, 1):
        if not any(column is source.column for source in sources.values()):
            series, name = rows.series(column), column.label or f"column {number}"
            unnamed = re.fullmatch(r"|Unnamed: \d+", column.label)
            if not unnamed or series.replace("", None).notna().any():
                taken = name in columns or NAME_BY_LABEL.get(name, name) == CYCLE
                columns[f"{name} (column {number})" if taken else name] = series
    if not any(map(cell_number, columns)):  # the file's own names stay, as a recipe may use them
        added = cells.beside(rows.values["voltage"]).items()
        columns |= {name: rows.of(volt) for name, volt in added if name not in columns}
    return pd.DataFrame(columns, copy=False)
