"""Split lines of text into their fields."""

import csv
import io
import itertools
import re
from contextlib import suppress
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.csv

from batlight.errors import BatlightError
from batlight.io.formats import limits
from batlight.io.formats.header import Header, Outline, Row

SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars"}
QUOTED_WHOLE = re.compile(r'^"((?:[^"\n]++|"")*+)"[;,\t]*$', re.MULTILINE)


@dataclass(frozen=True)
class Syntax:
    separator: str
    gap: str | None = None  # a pattern of spaces that stands for the separator
    quoted_whole: bool = False

    def __str__(self) -> str:
        between = "spaces" if self.gap else SEPARATORS[self.separator]
        return f"{between} between fields" + (", rows quoted whole" if self.quoted_whole else "")

    def normalise(self, text: str) -> str:
        if self.quoted_whole:
            text = QUOTED_WHOLE.sub(lambda row: row[1].replace('""', '"'), text)
        if self.gap:
            text = re.sub(self.gap, self.separator, re.sub(r"(?m)^[ \t#%]+|[ \t]+$", "", text))
        return text

    def split(self, line: str) -> Row:
        if '"' in line:
            with suppress(csv.Error):
                return next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        return line.split(self.separator)


class Body:
    """Splits the lines under the header into columns of text. An empty line stays an empty row."""

    def __init__(self, syntax: Syntax, header: Header) -> None:
        self.syntax, self.width = syntax, len(header.labels)
        self.outline = Outline(header.outline_depth) if header.outline_depth else None
        self.line, self.rows = header.first_data_row + 1, 0
        self.notes: list[str] = []

    def parse(self, text: str, last: bool) -> list[pa.Array]:
        text = self.syntax.normalise(text)
        text = self._without_cut_line(text) if last else text.removesuffix("\n")
        if not text.strip():
            return []
        count = text.count("\n") + 1
        columns = self._parse_even(text, count) or self._parse_ragged(text)
        self.line, self.rows = self.line + count, self.rows + count
        limits.check_shape(self.rows, self.width)
        return columns[: self.width]

    def _without_cut_line(self, text: str) -> str:
        """A file that was copied while the test ran may end inside a row."""
        end = text.find("\n", len(text.rstrip()))  # of the last line that holds anything
        ended, text = end >= 0, text if end < 0 else text[:end]
        *earlier, final = map(self.syntax.split, text.rsplit("\n", 21)[-21:])
        earlier = [row for row in earlier if len(row) > 1]
        if not earlier or self.outline or not re.search(r"\d", "".join(final)):
            return text
        cut = len(final) < min(self.width, *map(len, earlier))
        if not (cut or ended) and len(earlier) > 4:
            cut = _is_cut(final[-1].strip(), [row[-1].strip() for row in earlier])
        if not cut:
            return text
        self.notes.append(f"Left out line {self.line + text.count(chr(10))}, which is cut off.")
        return text.rpartition("\n")[0]

    def _parse_even(self, text: str, count: int) -> list[pa.Array] | None:
        """Parse with PyArrow. None unless all lines have as many fields as the first."""
        fields = len(self.syntax.split(text[: text.find("\n")] if count > 1 else text))
        if self.outline or fields < self.width or f'{self.syntax.separator} "' in text[:9999]:
            return None
        names, data = list(map(str, range(fields))), text.encode() + b"\n"
        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(data),
                pyarrow.csv.ReadOptions(column_names=names, block_size=len(data) // 2 + 2**20),
                pyarrow.csv.ParseOptions(delimiter=self.syntax.separator, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()),
                    null_values=[""],
                    strings_can_be_null=True,
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        overlong = any(column.null_count < count for column in table.columns[self.width :])
        if len(table) != count or overlong:
            return None
        return [column.combine_chunks() for column in table.columns]

    def _parse_ragged(self, text: str) -> list[pa.Array]:
        separator = self.syntax.separator
        rows: list[Row] = []
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            for fields in reader:
                line = self.line + len(rows)
                if reader.line_num > len(rows) + 1:  # a field runs over several lines
                    if any("\n" in f and f.count(separator) >= self.width - 1 for f in fields):
                        raise csv.Error
                    rows += [[]] * (reader.line_num - len(rows) - 1)
                row = self.outline.flatten(fields) if self.outline else fields
                if len(row) > self.width and "".join(row[self.width :]).strip():
                    row = self._overlong(row, line)
                rows.append(row)
        except csv.Error:
            raise BatlightError(
                f"A quotation mark in line {self.line + len(rows)} is never closed. Remove it."
            ) from None
        columns = list(itertools.zip_longest([None] * self.width, *rows))
        return [pa.array(column[1:], pa.string()) for column in columns[: self.width]]

    def _overlong(self, row: Row, line: int) -> Row:
        if sum(bool(re.match(r"\s*-?\d", field)) for field in row) < 2:
            return [self.syntax.separator.join(row)]  # a remark, which is reported with the others
        raise BatlightError(
            f"Line {line} has {len(row)} fields, but the header has {self.width}. "
            "Correct or remove that line."
        )


def _is_cut(value: str, earlier: list[str]) -> bool:
    """Whether it lacks decimals that all earlier values have, or is only the start of one."""
    decimals = set(map(_decimals, earlier))
    if len(decimals) == 1 and _decimals(value) < decimals.pop():
        return True
    shortest = min(len(re.sub(r"[.,]\d*$", "", text)) for text in earlier)
    shape, last_shape = (re.sub(r"\d", "0", text) for text in (value, earlier[-1]))
    same_start = value.lstrip("-")[:1] == earlier[-1].lstrip("-")[:1]
    return len(value) < shortest and last_shape.startswith(shape) and same_start


def _decimals(field: str) -> int:
    fraction = re.fullmatch(r"\s*-?\d+[.,](\d+(?:[eE][-+]?\d*)?)\s*", field)
    return len(fraction[1]) if fraction else 0
