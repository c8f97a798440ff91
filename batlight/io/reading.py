"""Read a cycler's file: choose a reader by the content, load the table, and interpret it."""

import math
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
from tqdm import tqdm

from batlight import registry
from batlight.errors import BatlightError, NoLogError
from batlight.io.column_names import has_names
from batlight.io.formats.archives import ZIP, head_of, unpacked
from batlight.io.formats.binaries import refuse_known_binary
from batlight.io.formats.delimited import read_text
from batlight.io.formats.header import HeaderFinder
from batlight.io.formats.json_lines import is_json_lines, read_json_lines
from batlight.io.formats.parquet import read_parquet
from batlight.io.formats.raw import RawTable, typed_columns
from batlight.io.formats.workbooks import is_workbook, read_workbook
from batlight.io.interpretation.columns import Source
from batlight.io.interpretation.interpret import interpret
from batlight.io.interpretation.long_form import widened
from batlight.io.interpretation.no_log import why_no_log
from batlight.io.interpretation.parts import Seams, WholeFileNeededError
from batlight.io.options import ReadOptions
from batlight.io.reader import Reader
from batlight.io.roles import NAME_BY_ROLE

T = TypeVar("T")
Readers = dict[str, Reader]

PART_VALUES = 2**22  # in one part of a long file

_FALLBACK = "table"  # the reader for files that match no maker
DOCUMENTS = (".md", ".rst", ".html", ".docx", ".pptx", ".yaml", ".yml", ".py", ".ipynb")


@dataclass(frozen=True, kw_only=True)
class Reading:
    """A file's cell table, and how it was read."""

    path: Path
    table: pd.DataFrame
    reader: str
    container: str
    columns: dict[str, dict[str, str | None]]  # by name in the table: its `source` and `unit`
    notes: list[str]  # what was assumed, repaired or left out
    layout: str  # a digest of the file's column names
    is_last: bool = True  # false if more parts of the file follow


def read(path: str | Path, **options: Any) -> pd.DataFrame:
    """A cycler's file as a table in the names, units and sign of the Battery Data Format.

    Other columns keep their own names. A warning lists what was assumed, repaired or left out.
    The keywords are those of `batlight.io.ReadOptions`.
    """
    reading = read_file(path, ReadOptions(**options))
    if reading.notes:
        warnings.warn(f"{path}: {' '.join(reading.notes)}", stacklevel=2)
    return reading.table


def read_file(path: str | Path, options: ReadOptions | None = None) -> Reading:
    """Like `read`, but it returns its notes and does not warn."""
    (reading,) = _read(existing_file(path), None, options or ReadOptions())
    return reading


def read_in_parts(path: Path, options: ReadOptions) -> Iterator[Reading]:
    """Like `read_file`, but long text and Parquet files come in parts, so memory is bounded.

    It raises WholeFileNeededError if only `read_file` can tell what the file holds.
    """
    return _read(existing_file(path), None, options, PART_VALUES)


def read_table(table: pd.DataFrame, name: str, options: ReadOptions | None = None) -> Reading:
    """Like `read_file`, for a table in memory. Its columns, units and sign are checked alike."""
    (reading,) = _read(Path(name), table, options or ReadOptions())
    return reading


def column_labels(path: Path, options: ReadOptions) -> list[str]:
    """The names of a file's columns, also if it is not yet known what they hold."""
    with unpacked(existing_file(path)) as (content, _):
        readers = _readers(options.reader)[0]
        return next(_load_file(content, readers, options, PART_VALUES))[1].labels


def progress(items: Sequence[T], title: str, unit: str) -> Iterator[T]:
    """Yield the items. After a second, print a line such as "Reading     3 of 24 files"."""
    pause_s = 0.2 if sys.stdout.isatty() else 10.0  # a log file keeps every update
    style = {"desc": title, "unit": unit, "bar_format": "{desc:<12}{n:,} of {total:,} {unit}"}
    yield from tqdm(items, **style, file=sys.stdout, delay=1, mininterval=pause_s, miniters=1)


def existing_file(name: str | Path) -> Path:
    if not (path := Path(name).expanduser()).is_file():
        raise BatlightError(f"{path} {'is no file' if path.exists() else 'does not exist'}.")
    return path


def _read(
    path: Path, frame: pd.DataFrame | None, options: ReadOptions, most_values: float = math.inf
) -> Iterator[Reading]:
    readers, broken = _readers(options.reader)
    raw, seams = None, Seams()
    try:
        with ExitStack() as stack:
            packings: list[str] = []
            if frame is None:
                content, packings = stack.enter_context(unpacked(path))
                loaded = _load_file(content, readers, options, most_values)
            else:
                loaded = iter([_load_frame(frame, readers, options)])
            for name, raw in loaded:
                if options.long_form or readers[name].long_form:
                    raw = widened(raw, readers[name], options)
                part = interpret(raw, readers[name], options, notes := list(broken))
                yield Reading(
                    path=path,
                    table=seams.new_rows(raw, part),
                    reader=name,
                    container=", ".join([*packings, raw.container]),
                    columns=_columns(part.sources),
                    notes=seams.new_notes(raw, notes),
                    layout=raw.layout,
                    is_last=raw.is_last,
                )
    except BatlightError as error:
        message = " ".join([f"{path}: {error}", *broken])
        if raw and (raw.repeated_rows or not raw.is_last):
            raise WholeFileNeededError(message) from error
        if isinstance(error, NoLogError):
            raise NoLogError(message, error.cause) from error
        if path.suffix.lower() in DOCUMENTS:
            raise NoLogError(message, "It is a document, and no log.") from error
        if raw and (cause := why_no_log(raw, readers[name], options)):
            raise NoLogError(message, cause) from error
        raise BatlightError(message) from error


def _columns(sources: dict[str, Source]) -> dict[str, dict[str, str | None]]:
    return {
        NAME_BY_ROLE[role]: {"source": source.label, "unit": source.unit and source.unit.name}
        for role in NAME_BY_ROLE
        if (source := sources.get(role))
    }


def _readers(only: str | None) -> tuple[Readers, list[str]]:
    """The readers, with the built-in ones last, and a note on each that fails to load."""
    if only:
        return {only: registry.resolve("readers", only)()}, []
    readers, notes = {}, []
    for plugin in sorted(registry.plugins("readers"), key=lambda p: p.distribution == "batlight"):
        try:
            readers[plugin.name] = registry.resolve("readers", plugin.name)()
        except BatlightError as error:
            notes.append(str(error))
    if _FALLBACK not in readers:
        raise BatlightError(
            " ".join([*notes, "The built-in readers are missing. Reinstall batlight."])
        )
    return readers, notes


def _load_frame(
    table: pd.DataFrame, readers: Readers, options: ReadOptions
) -> tuple[str, RawTable]:
    if table.index.dtype.kind in "mM" or table.index.name not in (None, *table.columns):
        table = table.reset_index(names=table.index.name or "Time")
    raw = RawTable(columns=typed_columns(table, options.decimal), container="a table in memory")
    return _maker(raw, readers, options), raw


def _load_file(
    path: Path, readers: Readers, options: ReadOptions, most_values: float
) -> Iterator[tuple[str, RawTable]]:
    if options.dbc:
        existing_file(options.dbc)
    head = head_of(path)
    one_variable = options.sheet and head.startswith(b"MATLAB")  # a reader cannot select one
    for name, reader in readers.items():
        if not one_variable and reader.claims(path, head):
            table = reader.load_with(path, options)
            container, notes = table.attrs.get("container", "binary"), table.attrs.get("notes", [])
            columns = typed_columns(table, options.decimal)
            yield name, RawTable(columns=columns, container=container, notes=notes)
            return
    for raw in load_tables(path, HeaderFinder(readers.values(), options), most_values):
        yield _maker(raw, readers, options), raw


def _maker(raw: RawTable, readers: Readers, options: ReadOptions) -> str:
    text = f"{raw.preamble}\n{','.join(raw.labels)}"
    marked = (
        name
        for name, reader in readers.items()
        if (reader.marks and re.search(reader.marks, text, re.I | re.M))
        or has_names(raw.labels, reader.known_by)
    )
    return options.reader or next(marked, _FALLBACK)


def load_tables(
    path: Path, finder: HeaderFinder, most_values: float = math.inf
) -> Iterable[RawTable]:
    """One table. A text or Parquet file with more values comes as several."""
    head = head_of(path)
    if head.startswith(b"PAR1"):
        return read_parquet(path, finder, most_values)
    if head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI"):
        from batlight.io.formats.matlab import read_matlab  # its libraries are slow to import

        return [read_matlab(path, finder.options)]
    if is_workbook(path, head):
        return [read_workbook(path, finder)]
    if is_json_lines(head):
        return [read_json_lines(path, finder.options.decimal)]
    refuse_known_binary(path, head)
    if head.startswith(ZIP):
        raise BatlightError("It is a zip of several files. Unpack it, and name those to read.")
    return read_text(path, finder, most_values)
