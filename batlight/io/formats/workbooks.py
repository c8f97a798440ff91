"""Excel and OpenDocument workbooks."""

import io
import itertools
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any

import pyarrow as pa
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook

from batlight.errors import BatlightError, suggest
from batlight.io.formats import limits
from batlight.io.formats.archives import ZIP, zip_members
from batlight.io.formats.delimited import read_delimited
from batlight.io.formats.header import Header, HeaderFinder, Outline, Row
from batlight.io.formats.raw import ColumnBuilder, Part, RawTable

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_PIECE_ROWS = 20_000


def is_workbook(path: Path, head: bytes) -> bool:
    names = (member.filename for member in zip_members(path)) if head.startswith(ZIP) else ()
    return head.startswith(_OLD_EXCEL) or any(re.match(r"xl/|content\.xml", n) for n in names)


def read_workbook(path: Path, finder: HeaderFinder) -> RawTable:
    """Read the sheet with the most rows under a known header, and the sheets that continue it."""
    _check_limits(path)
    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        names, wanted = book.sheet_names, finder.options.sheet
        if wanted is not None and wanted not in names:
            raise BatlightError(f"It has no sheet {wanted!r}. {suggest(wanted, names)}")
        sheets = [book.get_sheet_by_name(name) for name in ([wanted] if wanted else names)]
    except CalamineError as error:
        raise BatlightError(
            f"It cannot be opened as a workbook ({error}). Save it again."
        ) from error

    by_labels = defaultdict(list)
    for sheet in sheets:
        if header := finder.find(list(itertools.islice(_rows(sheet), limits.HEADER_WITHIN_LINES))):
            by_labels[tuple(header.labels)].append((sheet, header))
    if not by_labels:
        return _read_pasted_text(max(sheets, key=lambda sheet: sheet.height), finder)
    best, *others = sorted(
        by_labels.values(),
        key=lambda group: (-group[0][1].score[0], -sum(sheet.height for sheet, _ in group)),
    )
    table = _read_sheets(best, finder)
    rows = sum(sheet.height for sheet, _ in best)
    for (sheet, header), *_ in others:
        if header.score[0] == best[0][1].score[0] and 10 * sheet.height > rows:
            table.notes.append(f"The sheet {sheet.name!r} was not read; --sheet selects it.")
    return table


def _check_limits(path: Path) -> None:
    """The library fills the rectangle around a sheet's cells, so a far cell can cost gigabytes."""
    if not zipfile.is_zipfile(path):
        return
    members = zip_members(path)
    size = sum(member.file_size for member in members)
    limits.check_size(size, path.stat().st_size, limits.MAX_WORKBOOK_BYTES)
    with zipfile.ZipFile(path) as archive:
        for member in (m for m in members if m.filename.startswith("xl/worksheets/")):
            rows, letters = 0, {b"Z"}
            with archive.open(member) as file:
                while block := file.read(2**24):
                    letters.update(re.findall(rb' r="([A-Z]{2,3})\d+"(?![^>]*/>)', block))
                    rows = max([rows, *map(int, re.findall(rb'row r="(\d+)"', block))])
            last = max(letters, key=lambda name: (len(name), name))
            columns = sum((code - 64) * 26**place for place, code in enumerate(last[::-1]))
            limits.check_shape(rows, columns, limits.MAX_SHEET_CELLS)


def _rows(sheet: CalamineSheet) -> Iterator[Row]:
    for row in sheet.iter_rows() if sheet.height else ():
        yield [_text(cell) for cell in row]


def _text(cell: Any) -> str:
    if type(cell) is float:
        text = repr(cell).removesuffix(".0")
        return text + "0" if text[-4:-3] == "." and "e" not in text else text  # 1.234 is not 1234
    if isinstance(cell, date) and cell.year == 1900:  # a duration of over a day, shown as a clock
        cell = datetime.fromisoformat(cell.isoformat()) - datetime(1899, 12, 31)
    if isinstance(cell, timedelta):
        return f"{cell.days}d {timedelta(seconds=cell.seconds, microseconds=cell.microseconds)}"
    return str(cell)


def _read_sheets(sheets: list[tuple[CalamineSheet, Header]], finder: HeaderFinder) -> RawTable:
    first = sheets[0][1]
    builders: list[ColumnBuilder] = []
    parts, count = [], 0
    for sheet, header in sheets:
        parts.append(Part(count, f"sheet {sheet.name!r}, row", header.first_data_row + 1))
        rows = itertools.islice(_rows(sheet), header.first_data_row, None)
        if header.outline_depth:
            rows = map(Outline(header.outline_depth).flatten, rows)  # type: ignore[assignment]
        while piece := list(itertools.islice(rows, _PIECE_ROWS)):
            builders = builders or finder.builders(first, piece, None)
            columns = itertools.zip_longest([None] * len(builders), *piece)
            for builder, column in zip(builders, columns, strict=False):
                builder.add(pa.array(column[1:], pa.string()))
            count += len(piece)
    return RawTable(
        columns=[builder.finish() for builder in builders],
        container="workbook, sheet " + " and ".join(repr(sheet.name) for sheet, _ in sheets),
        preamble=first.preamble,
        parts=parts,
        notes=first.notes,
    )


def _read_pasted_text(sheet: CalamineSheet, finder: HeaderFinder) -> RawTable:
    """A text file that a spreadsheet opened with the wrong separator has a line in each row."""
    lines = (",".join(row).rstrip(",") + "\n" for row in _rows(sheet))
    (table,) = read_delimited(io.StringIO("".join(lines)), finder)
    table.container = f"workbook, sheet {sheet.name!r}, {table.container}"
    return table
