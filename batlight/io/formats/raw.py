"""A file's columns before they are interpreted."""

import hashlib
import re
from collections import Counter
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from batlight.errors import BatlightError, NoLogError
from batlight.io.formats import limits
from batlight.io.parsing.numbers import (
    decimal_votes,
    is_missing,
    parse_number,
    parse_numbers,
    to_floats,
)
from batlight.io.parsing.times import timestamp_seconds

_SAMPLE_ROWS = 200
NO_ROWS = "It has no rows of data."


@dataclass
class RawColumn:
    """Numbers, with NaN where there is none, or text."""

    label: str
    values: np.ndarray | pa.ChunkedArray
    unit_text: str = ""  # from a row of units, or from the column's type
    is_date: bool = False  # typed as such, and given as Unix time
    odd: dict[int, str] = field(default_factory=dict)  # by row, text in a numeric column

    def text_at(self, row: int) -> str:
        if isinstance(self.values, np.ndarray):
            return self.odd.get(row, "")
        return self.values[int(row)].as_py() or ""


class Part(NamedTuple):
    """Rows that follow each other in the file."""

    first_row: int
    place: str  # such as "line"
    first_number: int


@dataclass(kw_only=True)
class RawTable:
    columns: list[RawColumn]
    container: str  # the format, as `inspect` shows it
    preamble: str = ""
    parts: list[Part] = field(default_factory=lambda: [Part(0, "row", 1)])
    notes: list[str] = field(default_factory=list)
    # A long file may come as several tables. Each starts with the last rows of the one before.
    repeated_rows: int = 0
    is_last: bool = True

    def __post_init__(self) -> None:
        if not self.columns or not len(self.columns[0].values):
            raise NoLogError(f"{NO_ROWS} Export it again.")

    @property
    def labels(self) -> list[str]:
        return [column.label for column in self.columns]

    @property
    def layout(self) -> str:
        return hashlib.sha256(repr(self.labels).encode()).hexdigest()[:16]

    def where(self, row: int) -> str:
        part = next(part for part in reversed(self.parts) if part.first_row <= row)
        return f"{part.place} {row - part.first_row + part.first_number}"


class ColumnBuilder:
    """Collects a column's text in pieces, as numbers if the first values are mostly numbers."""

    def __init__(self, label: str, decimal: str, unit_text: str = "", text: bool = False) -> None:
        self.column = RawColumn(label, np.empty(0), unit_text)
        self.decimal = decimal
        self._numeric = False if text else None
        self._texts: list[pa.Array] = []
        self._numbers = bytearray()  # grows in place; joining pieces would double the memory
        self._rows = 0

    def add(self, texts: pa.Array) -> None:
        if self._numeric is None:
            self._numeric = self._mostly_numbers(texts)
        if self._numeric is False:
            self._texts.append(texts)
        else:
            values, odd_rows = parse_numbers(texts, self.decimal)
            rows, unparsed = self._rows + odd_rows, texts.take(odd_rows).to_pylist()
            self.column.odd.update(zip(rows.tolist(), unparsed, strict=True))
            self._numbers += values.data
        self._rows += len(texts)

    def _mostly_numbers(self, texts: pa.Array) -> bool | None:
        sample = texts.slice(0, _SAMPLE_ROWS).drop_null().to_pylist()
        if all(map(is_missing, sample)):
            sample = texts.drop_null().unique().slice(0, _SAMPLE_ROWS).to_pylist()
        numbers = [parse_number(text) is not None for text in sample if not is_missing(text)]
        return 2 * sum(numbers) >= len(numbers) if numbers else None

    def finish(self) -> RawColumn:
        if self._numeric is False:
            empty = pa.nulls(len(self._numbers) // 8, pa.string())  # before the first value
            self.column.values = pa.chunked_array(filter(len, [empty, *self._texts]), pa.string())
        else:
            self.column.values = np.frombuffer(self._numbers)
        return self.column


def decimal_marks(
    samples: Sequence[Sequence[str]], stated: str | None, separator: str | None
) -> list[str]:
    """Each column's decimal mark: as stated, else as its own values show, else as the file's do."""
    if stated:
        return ["," if stated == "comma" else "."] * len(samples)
    votes = [decimal_votes(set(sample)) for sample in samples]
    total = sum(votes, Counter[str]())
    if total["?,"] and not (total["."] or total[","]) and (separator == "," or total["?."]):
        raise BatlightError(
            "A comma in a number such as 1,234 may mark decimals or thousands. "
            "Say which with --decimal comma or --decimal point."
        )
    usual = "," if (total[","], total["?,"]) > (total["."], total["?."]) else "."
    return [usual if vote["."] == vote[","] else max(".,", key=vote.__getitem__) for vote in votes]


def typed_columns(
    table: pa.Table | pd.DataFrame,
    decimal: str | None,
    text_columns: Callable[[Sequence[str]], Container[int]] = lambda labels: (),
) -> list[RawColumn]:
    """The columns of a format that knows their types. Text in `text_columns` is never a number."""
    if isinstance(table, pd.DataFrame):
        arrays = [pa.array(c.astype("str") if c.dtype == object else c) for _, c in table.items()]
        table = pa.table(arrays, list(map(str, table.columns)))
    limits.check_shape(table.num_rows, table.num_columns)
    texts = text_columns([label.strip() for label in table.column_names])
    return [
        _typed_column(label.strip(), values, decimal, index in texts)
        for index, (label, values) in enumerate(zip(table.column_names, table.columns, strict=True))
        if (not pa.types.is_nested(values.type) and not re.fullmatch(r"__index_level_\d+__", label))
        or pa.types.is_timestamp(values.type)
    ]


def _typed_column(
    label: str, values: pa.ChunkedArray, decimal: str | None, is_text: bool
) -> RawColumn:
    kind = values.type
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        zone = "UTC" if getattr(kind, "tz", None) else ""
        label = "Date" if label.startswith("__index") else label
        return RawColumn(label, timestamp_seconds(values), zone, is_date=True)
    if pa.types.is_duration(kind):
        per_second = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[kind.unit]
        return RawColumn(label, to_floats(values.cast(pa.int64())) / per_second, "s")
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return RawColumn(label, to_floats(values))
    texts = values.cast(pa.string())
    if is_text:
        return RawColumn(label, texts)
    (mark,) = decimal_marks([texts.slice(0, _SAMPLE_ROWS).drop_null().to_pylist()], decimal, None)
    builder = ColumnBuilder(label, mark)
    for chunk in texts.chunks:
        builder.add(chunk)
    return builder.finish()
