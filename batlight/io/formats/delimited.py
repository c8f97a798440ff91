"""Read delimited text in pieces, so that the whole text is never in memory."""

import itertools
import math
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TextIO

import pyarrow as pa

from batlight.errors import BatlightError, NoLogError
from batlight.io.formats import limits
from batlight.io.formats.encodings import BINARY_FILE, open_text
from batlight.io.formats.fields import QUOTED_WHOLE, SEPARATORS, Body, Syntax
from batlight.io.formats.header import Header, HeaderFinder, Row
from batlight.io.formats.raw import ColumnBuilder, Part, RawTable

_PIECE_CHARACTERS = 2**22
_CONTROL_CHARACTER = re.compile(r"[\x01-\x08\x0e-\x19]")
# Wide gaps first, as names may hold single spaces. A space before a unit or a clock is not a gap.
_GAPS = (r"[ \t]{2,}|\t", r"[ \t]+(?![ \t(\[]|\d\d?:\d\d:\d\d|[AP]M\b)")


def read_text(path: Path, finder: HeaderFinder, most_values: float) -> Iterator[RawTable]:
    with path.open("rb") as content, open_text(content, finder.options.encoding) as file:
        try:
            for table in read_delimited(file, finder, most_values):
                table.container = f"text, {file.encoding}, {table.container}"
                yield table
        except UnicodeError as error:
            raise BatlightError(
                f"It is not {file.encoding} text ({error}). Correct --encoding, or leave it out."
            ) from error


def read_delimited(
    file: TextIO, finder: HeaderFinder, most_values: float = math.inf
) -> Iterator[RawTable]:
    """One table, or several of about `most_values` each."""
    pieces = _pieces(file)
    start = next(pieces, "").removeprefix("\ufeff")
    if len(_CONTROL_CHARACTER.findall(head := start[: 2**16])) > 0.02 * len(head):
        raise NoLogError(BINARY_FILE)
    if not start.strip():
        raise NoLogError("It is empty. Export it again.")
    lines = start.split("\n", limits.HEADER_WITHIN_LINES)
    syntax, header, rows = _find_header(lines[: limits.HEADER_WITHIN_LINES], finder)
    samples, body = rows[header.first_data_row :], Body(syntax, header)
    builders, first_row, repeated = finder.builders(header, samples, syntax.separator), 0, 0

    def table(is_last: bool) -> RawTable:
        commas = any(builder.decimal == "," for builder in builders)
        return RawTable(
            columns=[builder.finish() for builder in builders],
            container=f"{syntax}, decimal comma" if commas else str(syntax),
            preamble=header.preamble,
            parts=[Part(0, "line", header.first_data_row + 1 + first_row)],
            notes=header.notes + body.notes,
            repeated_rows=repeated,
            is_last=is_last,
        )

    texts = itertools.chain(["\n".join(lines[header.first_data_row :])], pieces, [None])
    with ThreadPoolExecutor(1) as worker:  # converts one piece while the next is split
        converted = worker.submit(_add, builders, [])
        for text, following in itertools.pairwise(texts):
            assert text is not None
            columns = body.parse(text, last=following is None)
            converted.result()
            if columns and following and (body.rows - first_row) * body.width > most_values:
                _add(builders, columns)
                yield table(is_last=False)
                builders = finder.builders(header, samples, syntax.separator)
                first_row, repeated = body.rows - len(columns[0]), len(columns[0])
            converted = worker.submit(_add, builders, columns)
        converted.result()
    yield table(is_last=True)


def _add(builders: list[ColumnBuilder], columns: list[pa.Array]) -> None:
    for builder, values in zip(builders, columns, strict=False):
        builder.add(values)


def _pieces(file: TextIO) -> Iterator[str]:
    """Pieces that end at the end of a line, and if possible outside a quoted field."""
    while text := file.read(_PIECE_CHARACTERS):
        quotes = text.count('"') if '"' in text else 0
        for _ in range(20):
            line = file.readline(limits.MAX_LINE_CHARACTERS)
            if len(line) == limits.MAX_LINE_CHARACTERS:
                raise _long_line()
            text, quotes = text + line, quotes + line.count('"')
            if quotes % 2 == 0:
                break
        yield text.replace("\0", "").replace("\x1a", "")


def _long_line() -> BatlightError:
    return BatlightError(
        f"A line is longer than the limit of {limits.MAX_LINE_CHARACTERS:,} characters. "
        "Export a table with one row on each line."
    )


def _find_header(lines: list[str], finder: HeaderFinder) -> tuple[Syntax, Header, list[Row]]:
    if max(map(len, lines)) > limits.MAX_LINE_CHARACTERS:
        raise _long_line()
    text = "\n".join(lines)
    whole = 2 * len(QUOTED_WHOLE.findall(text)) >= sum(map(bool, lines))
    plain = [Syntax(separator, None, whole) for separator in SEPARATORS if separator in text]
    found, problem = [], None
    for syntaxes in (plain, [Syntax("\t", gap, whole) for gap in _GAPS]):
        for syntax in syntaxes:
            rows = list(map(syntax.split, syntax.normalise(text).split("\n")))
            try:
                if header := finder.find(rows):
                    found.append((syntax, header, rows))
            except BatlightError as error:
                problem = problem or error
        if problem or any(any(header.score) for _, header, _ in found):
            break
    best = max(found, key=lambda candidate: candidate[1].score, default=None)
    if problem and not (best and best[1].score[0]):
        raise problem
    if best is None:
        raise NoLogError(
            f"There is no table in its first {limits.HEADER_WITHIN_LINES:,} lines. "
            "Export one with time, voltage and current."
        )
    return best
