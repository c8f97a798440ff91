"""Give each role its column of a raw table, and read that column's values."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from batlight.errors import BatlightError, shortlist
from batlight.io.column_names import Match, candidate_columns, match_roles, unit_in
from batlight.io.formats.raw import RawColumn, RawTable, decimal_marks
from batlight.io.interpretation.pack_columns import CellVoltages, may_be_pack_voltage
from batlight.io.options import ReadOptions
from batlight.io.parsing.numbers import is_missing, parse_number, parse_numbers
from batlight.io.parsing.times import is_date
from batlight.io.parsing.units import Unit, is_format, name_key, parse_unit, unreadable_unit
from batlight.io.reader import Reader
from batlight.io.roles import CLOCKS, QUANTITIES

_TOTAL_TIME = re.compile(
    r"(?i)^\W*(total|test|run|elapsed|cumulative)\W*_?(time|duration)(?![a-z])"
)
_NUMBER_AND_UNIT = re.compile(r"\s*(\W*\d[\d.,' ]*(?:[eE][-+]?\d+)?)\s*([^\d\s].*)")


@dataclass
class Source:
    """The column that has a role."""

    column: RawColumn
    unit: Unit | None  # as stated or as the file says; later, as it was read
    stated: bool = False  # whether the unit is the user's

    @property
    def label(self) -> str:
        return self.column.label

    def texts(self) -> list[str]:
        """The first few values, if they are text."""
        if isinstance(self.column.values, np.ndarray):
            return []
        first = self.column.values.slice(0, 1000).drop_null().slice(0, 20).to_pylist()
        return [text for text in first if not is_missing(text)]

    def holds_dates(self) -> bool:
        texts = self.texts()
        return self.column.is_date or 2 * sum(map(is_date, texts)) > len(texts)


def assign_roles(
    raw: RawTable, cells: CellVoltages, reader: Reader, options: ReadOptions, notes: list[str]
) -> dict[str, Source]:
    labels = raw.labels
    matches = match_roles(labels, reader.names, options.columns)
    for role in ("voltage", "current", "time"):
        if not matches.keys() & (CLOCKS if role == "time" else {role}):
            matches[role] = _only_candidate(raw, role, matches, cells)
            notes.append(f"Took {raw.labels[matches[role].column]!r} for the {role}.")
    if matches["voltage"].column == matches["current"].column:
        raise BatlightError(
            "The voltage and the current cannot be one column. If each signal has its own rows, "
            "state `long_form` in a layout, which `batlight inspect --draft` starts."
        )
    if "time" not in matches and "time" not in options.columns and "step_time" in matches:
        taken = {match.column for match in matches.values()}
        totals = [k for k, name in enumerate(labels) if _TOTAL_TIME.search(name) and k not in taken]
        if len(totals) == 1:
            matches["time"] = Match(totals[0], unit_in(labels[totals[0]], "time"))
            notes.append(f"Took {labels[totals[0]]!r} for the time.")
    if "cell" in matches.keys() - options.columns.keys():
        first = Source(raw.columns[matches["cell"].column], None).texts()
        if any(re.fullmatch(r"\s*\d[.,]\d*[1-9]\d*", text) for text in first):
            del matches["cell"]  # it holds a cell's voltage, and not its name
    sources = {}
    for role, (index, unit) in matches.items():
        column = raw.columns[index]
        if role in ("voltage", "current") and not (role in options.columns or reader.repeats_names):
            _refuse_duplicate_name(raw, index, role)
        if quantity := QUANTITIES.get(role):
            stated = parse_unit(quantity, options.units.get(role, ""))
            unit = stated or unit or parse_unit(quantity, column.unit_text)
            if not unit:
                _refuse_unknown_unit(column, role, reader)
            own = {name_key(name): text for name, text in reader.units.items()}
            usual = own.get(name_key(column.label)) or reader.units.get(role, "")
            unit = unit or parse_unit(quantity, usual)
        sources[role] = Source(column, unit, role in options.units)
    return sources


def voltage_among(raw: RawTable, reader: Reader, options: ReadOptions) -> int:
    """The number of the voltage's column. The columns may differ in length."""
    stated = {role: name for role, name in options.columns.items() if role == "voltage"}
    found = match_roles(raw.labels, reader.names, stated).get("voltage")
    return (found or _only_candidate(raw, "voltage", {}, CellVoltages({}, {}, []))).column


def _only_candidate(
    raw: RawTable, role: str, matches: Mapping[str, Match], cells: CellVoltages
) -> Match:
    labels, taken = raw.labels, {match.column for match in matches.values()}
    by_unit = [k for k, column in enumerate(raw.columns) if parse_unit(role, column.unit_text)]
    found = [k for k in candidate_columns(labels, role) or by_unit if k not in taken]
    if role == "voltage" and (cells.each or cells.extremes):
        found = [k for k in found if labels[k] not in {column.label for column in cells.columns}]
        found = [k for k in found if may_be_pack_voltage(raw.columns[k])]
        if cells.each and not found:
            raw.columns.append(cells.as_pack_voltage())
            return Match(len(labels), None)
    if role == "time" and not found:
        found = [k for k, column in enumerate(raw.columns) if Source(column, None).holds_dates()]
    if len(found) == 1:
        return Match(found[0], unit_in(labels[found[0]], role))
    names = [repr(labels[index]) for index in found or range(len(labels))]
    shown = shortlist(names, 30)
    cause = f"Several columns could be the {role}:" if found else f"No column is the {role} among"
    remedy = f"Name it with --column {role}=NAME."
    if not found and "value" in map(name_key, labels):
        remedy += " If each signal has its own rows, state `long_form` in a --layout file instead."
    raise BatlightError(f"{cause} {shown}. {remedy}")


def _refuse_duplicate_name(raw: RawTable, index: int, role: str) -> None:
    label = raw.labels[index]
    if len(numbers := [k + 1 for k, other in enumerate(raw.labels) if other == label]) > 1:
        raise BatlightError(
            f"Columns {' and '.join(map(str, numbers))} are all named {label!r}. "
            f"Choose one by its number, as in --column {role}={numbers[0]}."
        )


def _refuse_unknown_unit(column: RawColumn, role: str, reader: Reader) -> None:
    """Refuse a column that names a unit which is not known. A column without a unit passes."""
    own_names = map(name_key, reader.names.get(role, "").split(","))
    if role in reader.units and name_key(column.label) in own_names and not column.unit_text:
        return  # the maker's format defines the unit of this column
    if text := unreadable_unit(f"{column.label} {column.unit_text}"):
        raise BatlightError(
            f"The unit {text!r} of {column.label!r} cannot be read. State it with "
            f"--unit {role}=UNIT. If it is garbled, state the file's encoding with --encoding NAME."
        )
    in_label = re.search(r"[(\[/].*", column.label) if role != "time" else None
    unit_text = column.unit_text or (in_label[0] if in_label else "")
    if role in ("voltage", "current", "time") and not is_format(unit_text):
        raise BatlightError(
            f"{column.label!r} is in {unit_text!r}, which is not a known unit of {role}. "
            f"State one with --unit {role}=UNIT, or another column with --column {role}=NAME."
        )


def numbers_of(source: Source, quantity: str | None, decimal: str | None) -> np.ndarray:
    """The values in `source.unit`. If that is not known, a value such as "3.7 V" sets it."""
    column = source.column
    if isinstance(column.values, pa.ChunkedArray):
        texts = column.values.combine_chunks()
        column.values, rows = parse_numbers(texts, ".")
        column.odd = dict(zip(rows.tolist(), texts.take(rows).to_pylist(), strict=True))
    values, spelled = column.values, {}
    for text in set(column.odd.values()) if quantity else ():
        if (found := _NUMBER_AND_UNIT.fullmatch(text)) and (unit := parse_unit(quantity, found[2])):
            spelled[text] = found[1], unit
    if not spelled:
        return values
    (mark,) = decimal_marks([[number for number, _ in spelled.values()]], decimal, None)
    values = values.copy()
    for row in [row for row, text in column.odd.items() if text in spelled]:
        text, unit = spelled[column.odd[row]]
        source.unit = target = source.unit or unit
        if (number := parse_number(text, mark)) is not None:
            converted = (number * unit.scale + unit.offset - target.offset) / target.scale
            values[row] = number if unit == target else converted
            del column.odd[row]
    return values
