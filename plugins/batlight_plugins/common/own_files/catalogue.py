"""Find the files, tell which cell each belongs to, and read them."""

import glob
import hashlib
import os
import re
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from batlight.data import STEP_CHARGE_AH
from batlight.errors import AbsentError, BatlightError, NoLogError
from batlight.io import (
    CURRENT,
    TIME,
    VOLTAGE,
    ArrayStore,
    CachedReader,
    Reading,
    ReadOptions,
    bare_name,
    by_cell,
    natural_key,
    progress,
    read_table,
    without_repeats,
)
from batlight_plugins.common.channels import DISCHARGED_AH

Cells = dict[str, dict[str, pd.DataFrame]]  # by cell, then by file

_LABEL_LIKE = re.compile(
    r"(?i)(?<![a-z])(so[ch]|dod|cap|capacity|energy|m?[aw]\W?h(accu)?|m?(amp|watt)\W?hr)(?![a-z])"
    r"|time_second$|^cycle_count$"
)


class Source(NamedTuple):
    """A file or a table that has not been read yet."""

    name: str
    content: Path | pd.DataFrame
    cell: Callable[[], str]  # by its path or its key
    read: Callable[[], Reading]  # as a log


def refuse_label_channels(
    channels: Sequence[str], label_column: str | None, allow_soc: bool
) -> None:
    for name in channels:
        derived = name in (DISCHARGED_AH, STEP_CHARGE_AH)
        suspect = _LABEL_LIKE.search(re.sub("(?i)soc", "", name) if allow_soc else name)
        if name == label_column or (suspect and not derived):
            raise BatlightError(
                f"data.channels: {name!r} is a label, a counter or a clock, and would reveal the "
                "answer. Remove it; or for the SOC of a part of a pack, set data.soc_channels."
            )


class Catalogue:
    """The files or tables of a datamodule. The constructor reads nothing.

    Attributes:
        tables: By cell name. If there are any, they are read in place of files.
        skipped: Files that are no logs, although a pattern may match them.
        notes: By file, what the reader assumed, mended or left out.
        layouts: A digest of the column names of each kind of file that was read.
    """

    def __init__(
        self,
        files: str | Sequence[str],
        cell_from: str,
        cell_column: str | None,
        options: ReadOptions | None,
    ) -> None:
        self.patterns = [files] if isinstance(files, str) else list(files)
        self.cell_from, self.options = cell_from, options or ReadOptions()
        if cell_column:
            columns = {**self.options.columns, "cell": cell_column}
            self.options = replace(self.options, columns=columns)
        try:
            groups = cell_from in ("file", "folder") or re.compile(cell_from).groups
        except re.error:
            groups = 0
        if not groups:
            raise BatlightError(
                "data.cell_from must be file, folder, or a regular expression whose group in "
                f"brackets is the cell's name, such as '(cell\\d+)'. It is {cell_from!r}."
            )
        self.notes: dict[str, list[str]] = {}
        self.layouts: set[str] = set()
        self.skipped: set[Path] = set()
        self.tables: Mapping[str, pd.DataFrame] = {}

    @property
    def source(self) -> str:
        """Name the data for a title, once it is read."""
        if self.tables:
            return f"{len(self.tables)} tables in memory"
        return ", ".join(self.patterns) if len(self.patterns) < 3 else f"{self._file_count} files"

    def cells_by_path(self, root: Path) -> list[str]:
        """List the cells by the file names. The list is empty if a column or a key names them."""
        if self.tables or "cell" in self.options.columns:
            return []
        cells = set()
        for path, name in self._find(root).items():
            with suppress(BatlightError):  # the file may be no log; reading it will tell
                cells.add(self._cell_of(path, name))
        return sorted(cells, key=natural_key)

    def readings(
        self, sources: Sequence[Source], named: Container[str] = ()
    ) -> Iterator[tuple[Source, Reading]]:
        """A file that holds no log is left out with a note, unless its cell is `named`."""
        left_out: list[NoLogError] = []
        for source in progress(sources, "Reading", "files"):
            try:
                reading = with_recipe_keys(source.read)
            except NoLogError as error:
                if bare_name(source.name) in named or not isinstance(source.content, Path):
                    raise
                left_out.append(error)
                note = f"The file is left out. {error.cause}"
                self.notes = {source.name: [note]} | self.notes  # first, as the console shows few
            else:
                yield source, reading
        if left_out and len(left_out) == len(sources):
            raise left_out[0]

    def read_sources(
        self,
        sources: Sequence[Source],
        named: Container[str] = (),
        after_first: Callable[[], None] | None = None,
    ) -> Cells:
        """A repeated file or stretch is used once. Cells that are `named` are all kept.

        `after_first` is called after the first file, if that holds one cell.
        """
        cells: Cells = defaultdict(dict)
        store = ArrayStore()
        for number, ((name, _, cell_of, _), reading) in enumerate(self.readings(sources, named)):
            self.notes[name] = reading.notes
            self.layouts.add(reading.layout)
            tables = by_cell(reading.table)
            for cell, table in tables.items():
                if cell is None or "cell" not in self.options.columns:
                    # A column that nobody named tells cells apart within its file alone.
                    cell = cell_of() + (f"/{cell}" if len(tables) > 1 else "")
                cells[cell][name] = store.keep_table(table)
            if after_first and number == 0 and len(tables) == 1:
                after_first()
        return self._used_once({k: cells[k] for k in sorted(cells, key=natural_key)}, named)

    def _used_once(self, cells: Cells, named: Container[str]) -> Cells:
        owners: dict[bytes, str] = {}
        for cell in sorted(cells, key=lambda cell: (cell not in named, len(cell))):
            if len(cells[cell]) > 1:
                cells[cell], repeats = without_repeats(cells[cell])
                for name, note in repeats.items():
                    self.notes[name] = [*self.notes[name], note]
            owner = owners.setdefault(_digest(cells[cell].values()), cell)
            if owner != cell and cell not in named:
                for name in cells.pop(cell):
                    self.notes[name] = [f"It repeats the data of {owner}, which is used once."]
        return cells

    def sources(self, root: Path) -> list[Source]:
        sources = []
        for key, table in self.tables.items():
            if not isinstance(table, pd.DataFrame):
                raise BatlightError(f"data.files: {key} is a {type(table).__name__}, not a table.")
            read = partial(read_table, table, str(key), self.options)
            sources.append(Source(str(key), table, key.__str__, read))
        if not self.tables:
            reader = CachedReader(self.options)
            for path, name in self._find(root).items():
                cell = partial(self._cell_of, path, name)
                sources.append(Source(name, path, cell, partial(reader, path)))
        self._file_count = len(sources)
        return sources

    def _find(self, root: Path) -> dict[Path, str]:
        """Find the files, and name each by its path under the folder that holds them all."""
        paths: set[Path] = set()
        for pattern in self.patterns:
            whole = root / Path(pattern).expanduser()
            if whole.is_dir():
                inside = {p: f"/{p.relative_to(whole).as_posix()}" for p in whole.rglob("*")}
                found = [path for path, name in inside.items() if "/." not in name]
            elif whole.exists():
                found = [whole]
            else:
                names = glob.glob(str(Path(pattern).expanduser()), root_dir=root, recursive=True)  # noqa: PTH207
                found = [root / name for name in names]
            found = [path for path in found if path.is_file() and not _is_clutter(path.name)]
            found = [path for path in found if path.resolve() not in self.skipped]
            if not found:
                raise AbsentError(
                    f"No file matches data.files, {pattern}, in {root.absolute()}.",
                    'Give a folder or a pattern, as in --data.files "cells/*.csv".',
                )
            paths.update(Path(os.path.normpath(path.absolute())) for path in found)
        common = os.path.commonpath([path.parent for path in paths])
        names_by_path = {path: path.relative_to(common).as_posix() for path in paths}
        return dict(sorted(names_by_path.items(), key=lambda item: natural_key(item[1])))

    def _cell_of(self, path: Path, name: str) -> str:
        if self.cell_from == "file":
            return bare_name(name)
        if self.cell_from == "folder":
            return name.rpartition("/")[0] or path.parent.name
        pattern = re.compile(self.cell_from)
        found = pattern.search(name) or pattern.search(f"{path.parent.name}/{name}")
        if not (found and found[1]):
            raise BatlightError(
                f"data.cell_from, {self.cell_from}, finds no cell in {name}. Change it."
            )
        return found[1]


def _digest(tables: Iterable[pd.DataFrame]) -> bytes:
    """Hash in single precision, so that the last digit of a text export does not matter."""
    digest = hashlib.sha256()
    for table in tables:
        digest.update(table[[TIME, VOLTAGE, CURRENT]].to_numpy("float32").tobytes())
    return digest.digest()


def with_recipe_keys(read: Callable[[], Reading]) -> Reading:
    try:
        reading = read()
    except BatlightError as error:
        error.args = (_as_recipe_keys(str(error)),)
        raise
    return replace(reading, notes=list(map(_as_recipe_keys, reading.notes)))


def _is_clutter(name: str) -> bool:
    return name.startswith("~$") or name.lower() in ("thumbs.db", "desktop.ini")


def _as_recipe_keys(message: str) -> str:
    """Replace the flags of `inspect` in a reader's message with the keys of a recipe."""
    message = re.sub(r"--(column|unit) (\w+)=", r"--data.read.\1s.\2=", message)
    flags = r"--(sign|sheet|encoding|decimal|date-order|backwards)\b"
    return re.sub(flags, lambda flag: f"--data.read.{flag[1].replace('-', '_')}", message)
