"""Read a table that is not a cycler log, such as a list of labels, by the names of its columns."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from batlight.errors import errors_about
from batlight.io.column_names import find_stated
from batlight.io.formats.archives import unpacked
from batlight.io.formats.header import NamedHeaderFinder
from batlight.io.formats.raw import RawColumn, RawTable, typed_columns
from batlight.io.interpretation.clocks import calendar_dates
from batlight.io.interpretation.columns import Source, numbers_of
from batlight.io.options import ReadOptions
from batlight.io.parsing.numbers import parse_number
from batlight.io.parsing.units import fold, name_key, spellings
from batlight.io.reading import Reading, existing_file, load_tables

SHEET = "sheet"  # a column with each row's sheet, if a workbook has the table on several

_NUMBER_AND_UNIT = re.compile(r"\s*([-+\d.,]+)\s*(\D+)")


class Wanted(NamedTuple):
    """A column to look for."""

    names: str  # best first, between commas; case, spaces and punctuation do not count
    units: str = ""  # a regular expression for what may follow the name, in lower case
    kind: Literal["number", "text", "date"] = "number"  # a date becomes Unix time


def read_columns(
    source: str | Path | pd.DataFrame,
    wanted: Mapping[str, Wanted],
    options: ReadOptions | None = None,
) -> Reading:
    """Read a table in any format that `batlight.read` takes.

    The wanted columns that it has stand under their roles, and the others under their own names.
    `Reading.columns` gives each role's unit as it is written, in lower case. Nothing is converted.
    """
    options, in_memory = options or ReadOptions(), isinstance(source, pd.DataFrame)
    path = Path("the table") if in_memory else existing_file(source)
    with errors_about(path):
        raw = _raw(source if in_memory else path, wanted, options)
        found = _match(raw.labels, wanted)
        stated = {k: v for k, v in options.columns.items() if k in wanted}
        found |= {k: find_stated(raw.labels, k, str(v)) for k, v in stated.items() if v != "none"}
        found = {role: index for role, index in found.items() if stated.get(role) != "none"}
        read = {k: _values(raw.columns[v], wanted[k], options) for k, v in found.items()}
    others = (column for index, column in enumerate(raw.columns) if index not in found.values())
    table = {column.label: _plain(column) for column in others if column.label}
    if len(raw.parts) > 1:
        sheets = [part.place.removeprefix("sheet ").rpartition(",")[0][1:-1] for part in raw.parts]
        starts = [part.first_row for part in raw.parts]
        table[SHEET] = np.repeat(sheets, np.diff([*starts, len(raw.columns[0].values)]))
    return Reading(
        path=path,
        table=pd.DataFrame(table | {role: values for role, (values, _) in read.items()}),
        reader="table",
        container=raw.container,
        columns={k: {"source": raw.labels[v], "unit": read[k][1]} for k, v in found.items()},
        notes=raw.notes,
        layout=raw.layout,
    )


def _raw(
    source: Path | pd.DataFrame, wanted: Mapping[str, Wanted], options: ReadOptions
) -> RawTable:
    texts = [role for role, column in wanted.items() if column.kind == "text"]
    finder = NamedHeaderFinder(partial(_match, wanted=wanted), texts, options)
    if isinstance(source, pd.DataFrame):
        table = source.reset_index() if any(source.index.names) else source
        columns = typed_columns(table, options.decimal, finder.text_columns)
        return RawTable(columns=columns, container="in memory")
    with unpacked(source) as (content, _):
        (table,) = load_tables(content, finder)
        return table


def _match(labels: Sequence[str], wanted: Mapping[str, Wanted]) -> dict[str, int]:
    found: dict[str, int] = {}
    for role, column in wanted.items():
        keys = list(map(name_key, column.names.split(",")))
        ranked = [
            (keys.index(key), index)
            for index, label in enumerate(labels)
            for key, unit in spellings(label)
            if key in keys and index not in found.values() and _unit(unit, column) is not None
        ]
        if ranked:
            found[role] = min(ranked)[1]
    return found


def _unit(text: str | None, column: Wanted) -> str | None:
    """The unit without brackets and spaces. None if the column cannot have that unit."""
    bare = re.sub(r"[\s()\[\]_.·*-]", "", fold(text or ""))
    return bare if not bare or re.fullmatch(column.units, bare) else None


def _plain(column: RawColumn) -> np.ndarray | pd.Series:
    return column.values if isinstance(column.values, np.ndarray) else column.values.to_pandas()


def _values(
    column: RawColumn, wanted: Wanted, options: ReadOptions
) -> tuple[np.ndarray | pd.Series, str | None]:
    """The values, and the unit from the name, a row of units, or a value such as "1.9 Ah"."""
    if wanted.kind == "text":
        values = pd.Series(_plain(column))
        if values.dtype.kind == "f":
            values = values.map("{:.15g}".format, na_action="ignore")
        return values.astype("str").str.strip().replace("", None), None
    if wanted.kind == "date":
        return calendar_dates(column, options), None
    values = numbers_of(Source(column, None), None, options.decimal).copy()
    texts = [*(unit for _, unit in spellings(column.label)), column.unit_text, column.odd.get(0)]
    unit = next(filter(None, (_unit(text, wanted) for text in texts)), None)
    for row, text in column.odd.items():
        found = _NUMBER_AND_UNIT.fullmatch(text)
        if found and (own := _unit(found[2], wanted)) and own == (unit := unit or own):
            number = parse_number(found[1], "," if "." not in found[1] else ".")
            values[row] = np.nan if number is None else number
    return values, unit
