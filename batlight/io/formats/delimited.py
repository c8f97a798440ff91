"""Text with a row to a line, read in pieces so that memory follows the numbers and not the text."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

import pyarrow as pa
import pyarrow.csv

from batlight.errors import BatlightError
from batlight.io.formats import limits
from batlight.io.formats.encodings import find_encoding, open_text
from batlight.io.formats.header import Header, HeaderFinder, Outline, Row
from batlight.io.formats.raw import ColumnBuilder, Part, RawTable

_PIECE_CHARACTERS = 2**22
_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars"}
# Wide gaps first, as names may hold single spaces. A space before a unit or a clock is no gap.
_GAPS = (r"[ \t]{2,}|\t", r"[ \t]+(?![ \t(\[]|\d\d?:\d\d:\d\d|[AP]M\b)")
_QUOTED_WHOLE = re.compile(r'^"((?:[^"\n]++|"")*+)"[;,\t]*$', re.MULTILINE)


@dataclass(frozen=True)
class _Syntax:
    separator: str
    gap: str | None = None  # a pattern of spaces that stands for the separator
    quoted_whole: bool = False

    def __str__(self) -> str:
        between = "spaces" if self.gap else _SEPARATORS[self.separator]
        return f"{between} between fields" + ", rows quoted whole" * self.quoted_whole

    def normalise(self, text: str) -> str:
        if self.quoted_whole:
            text = _QUOTED_WHOLE.sub(lambda row: row[1].replace('""', '"'), text)
        if self.gap:
            text = re.sub(self.gap, self.separator, re.sub(r"(?m)^[ \t#%]+|[ \t]+$", "", text))
        return text

    def split(self, line: str) -> Row:
        if '"' in line:
            with suppress(csv.Error):
                return next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        return line.split(self.separator)


def read_text(path: Path, finder: HeaderFinder) -> RawTable:
    encoding = finder.options.encoding or find_encoding(path)
    with open_text(path, encoding) as file:
        try:
            table = read_delimited(file, finder)
        except UnicodeError as error:
            raise BatlightError(f"It is not {encoding} ({error}). Set --encoding.") from error
    table.container = f"text, {encoding.removesuffix('-sig')}, {table.container}"
    return table


def read_delimited(file: TextIO, finder: HeaderFinder) -> RawTable:
    pieces = _pieces(file)
    start = next(pieces, "").removeprefix("\ufeff")
    if not start.strip():
        raise BatlightError("It is empty. Export it again.")
    lines = start.split("\n", limits.HEADER_WITHIN_LINES)
    syntax, header, rows = _find_header(lines[: limits.HEADER_WITHIN_LINES], finder)
    builders = finder.builders(header, rows[header.first_data_row :], syntax.separator)
    body = _Body(syntax, header)
    texts = itertools.chain(["\n".join(lines[header.first_data_row :])], pieces, [None])
    with ThreadPoolExecutor(1) as worker:  # converts one piece while the next is split
        converted = worker.submit(_add, builders, [])
        for text, following in itertools.pairwise(texts):
            assert text is not None
            columns = body.parse(text, last=following is None)
            converted.result()
            converted = worker.submit(_add, builders, columns)
        converted.result()
    if header.outline_depth:
        builders[0].column.label = "Cycle"
    commas = any(builder.decimal == "," for builder in builders)
    return RawTable(
        columns=[builder.finish() for builder in builders],
        container=str(syntax) + ", decimal comma" * commas,
        preamble=header.preamble,
        parts=[Part(0, "line", header.first_data_row + 1)],
        notes=header.notes + body.notes,
    )


def _add(builders: list[ColumnBuilder], columns: list[pa.Array]) -> None:
    for builder, values in zip(builders, columns, strict=False):
        builder.add(values)


def _pieces(file: TextIO) -> Iterator[str]:
    """Whole lines, and so far as it can be told, whole quoted fields."""
    while text := file.read(_PIECE_CHARACTERS):
        quotes = text.count('"') if '"' in text else 0
        for _ in range(20):
            line = file.readline(limits.MOST_LINE_CHARACTERS)
            if len(line) == limits.MOST_LINE_CHARACTERS:
                raise _long_line()
            text, quotes = text + line, quotes + line.count('"')
            if quotes % 2 == 0:
                break
        yield text.replace("\0", "").replace("\x1a", "")


def _long_line() -> BatlightError:
    return BatlightError(
        f"A line is longer than the limit of {limits.MOST_LINE_CHARACTERS:,} characters. "
        "Export a table with a row to a line."
    )


def _find_header(lines: list[str], finder: HeaderFinder) -> tuple[_Syntax, Header, list[Row]]:
    if max(map(len, lines)) > limits.MOST_LINE_CHARACTERS:
        raise _long_line()
    text = "\n".join(lines)
    whole = 2 * len(_QUOTED_WHOLE.findall(text)) >= sum(map(bool, lines))
    plain = [_Syntax(separator, None, whole) for separator in _SEPARATORS if separator in text]
    found, problem = [], None
    for syntaxes in (plain, [_Syntax("\t", gap, whole) for gap in _GAPS]):
        for syntax in syntaxes:
            rows = list(map(syntax.split, syntax.normalise(text).split("\n")))
            try:
                if header := finder.find(rows):
                    found.append((syntax, header, rows))
            except BatlightError as error:
                problem = problem or error
        if problem or any(any(header.score) for _, header, _ in found):
            break
    best = max(found, key=lambda own: own[1].score, default=None)
    if problem and not (best and best[1].score[0]):
        raise problem
    if best is None:
        raise BatlightError(
            f"There is no table in its first {limits.HEADER_WITHIN_LINES:,} lines. "
            "Export one with time, voltage and current."
        )
    return best


class _Body:
    """Splits the lines under the header into columns of text. An empty line stays an empty row."""

    def __init__(self, syntax: _Syntax, header: Header) -> None:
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
            decimals = {_decimals(row[-1]) for row in earlier}
            cut = len(decimals) == 1 and _decimals(final[-1]) < decimals.pop()
        if not cut:
            return text
        self.notes.append(f"Left out line {self.line + text.count(chr(10))}, which is cut off.")
        return text.rpartition("\n")[0]

    def _parse_even(self, text: str, count: int) -> list[pa.Array] | None:
        """The quick way, for lines that all have as many fields as the first."""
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
        if len(table) != count or any(
            own.null_count < count for own in table.columns[self.width :]
        ):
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
            "Mend or remove that line."
        )


def _decimals(field: str) -> int:
    fraction = re.fullmatch(r"\s*-?\d+[.,](\d+(?:[eE][-+]?\d*)?)\s*", field)
    return len(fraction[1]) if fraction else 0
