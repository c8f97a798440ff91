"""Find out which of a battery's files are new, and read those."""

import pickle
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple, Self

import pandas as pd

from batlight.errors import BatlightError, shortlist
from batlight.fleet.ledger import Entry, Ledger
from batlight.fleet.place import Place, digest_of
from batlight.io import CURRENT, TIME, VOLTAGE, Reading
from batlight.io.checks.sign import REVERSED
from batlight.io.joining import Span, row_hashes
from batlight.io.table import CELL

_SIGN = "sign of the current"
_REMEDIES = {
    f"unit of {TIME}": "--unit time=UNIT",
    f"unit of {VOLTAGE}": "--unit voltage=UNIT",
    f"unit of {CURRENT}": "--unit current=UNIT",
    _SIGN: "--sign charge-positive or --sign discharge-positive",
}
_LOAD_C_RATE = 0.05  # with less, the sign of a file does not matter


class Survey(NamedTuple):
    """The files of the ledger, and the others."""

    kept: list[Entry]  # also those that are gone
    gone: list[Entry]
    changed: list[Entry]
    new: list[str]


class Logs:
    """One battery's files. A table that was read waits in a temporary file, and not in memory."""

    def __init__(
        self, files: dict[str, Place], read: Callable[[Path], Reading], rated_ah: float
    ) -> None:
        self._files, self._read, self._rated_ah = files, read, rated_ah
        self._store, self._offsets = tempfile.TemporaryFile(), dict[str, int]()  # noqa: SIM115
        self._entries: dict[str, Entry] = {}
        self.stamps: dict[str, list[str]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._store.close()

    @property
    def count_read(self) -> int:
        return len(self._offsets)

    def survey(self, ledger: Ledger) -> Survey:
        """A file is known by its content, so it may be copied or renamed."""
        known, names = {entry.digest for entry in ledger.entries}, dict[str, str]()
        for name, place in self._files.items():
            stamp, digest = ledger.stamps.get(name, ("", ""))
            if stamp != (now := place.stamp()):
                with place.as_file() as path:
                    if (digest := digest_of(path)) not in known and digest not in names:
                        self._load(name, path, digest)
            self.stamps[name] = [now, digest]
            names.setdefault(digest, name)
        survey = Survey([], [], [], [name for digest, name in names.items() if digest not in known])
        for entry in ledger.entries:
            if entry.digest not in names:
                self._find_again(entry, survey.new)
            if entry.digest in names:
                entry.name = names[entry.digest]
            elif entry.name in self._files:
                survey.changed.append(entry)
                continue
            else:
                survey.gone.append(entry)
            survey.kept.append(entry)
        return survey

    def _find_again(self, entry: Entry, new: list[str]) -> None:
        """A log that was packed or converted has other bytes, but the same rows."""
        for name in new if entry.marks and entry.name not in self._files else ():
            if (other := self.entry(name)).marks == entry.marks:
                entry.digest = other.digest
                new.remove(name)
                return

    def entry(self, name: str) -> Entry:
        if name not in self._entries:
            with self._files[name].as_file() as path:
                self._load(name, path, self.stamps[name][1])
        return self._entries[name]

    def table(self, name: str) -> pd.DataFrame:
        self.entry(name)
        self._store.seek(self._offsets[name])
        return pickle.load(self._store)

    def _load(self, name: str, path: Path, digest: str) -> None:
        try:
            reading = self._read(path)
        except Exception as error:  # a library may raise anything for a damaged file
            cause = str(error) if isinstance(error, BatlightError) else repr(error)
            raise BatlightError(f"{name}: {cause.removeprefix(f'{path}: ')}") from error
        table = reading.table
        if CELL in table and len(cells := table[CELL].dropna().astype(str).unique()) > 1:
            raise BatlightError(
                f"{name}: It holds several cells: {shortlist(list(cells), 3)}. Give each its own "
                "file, or use batlight estimate."
            )
        entry = Entry(
            name=name,
            digest=digest,
            notes=[note.replace(str(path), name) for note in reading.notes],
            layout=reading.layout,
            understood=self._understood(reading),
        )
        if VOLTAGE in table:
            hashes, entry.span, entry.rows = row_hashes(table), list(Span.of(table)), len(table)
            entry.marks = [int(hashes[0]), int(hashes[-1]), int(hashes.sum())]
        self._entries[name], self._offsets[name] = entry, self._store.seek(0, 2)
        pickle.dump(table.drop(columns=CELL, errors="ignore"), self._store, pickle.HIGHEST_PROTOCOL)

    def _understood(self, reading: Reading) -> dict[str, str]:
        units = {f"unit of {name}": about["unit"] for name, about in reading.columns.items()}
        found = {key: unit for key, unit in units.items() if unit and key in _REMEDIES}
        if CURRENT in reading.table:
            if reading.table[CURRENT].abs().max() > _LOAD_C_RATE * self._rated_ah:
                found[_SIGN] = "reversed" if REVERSED in reading.notes else "as written"
            elif not reading.table[CURRENT].any():
                found.pop(f"unit of {CURRENT}", None)
        return found


def require_alike(entries: Iterable[Entry]) -> None:
    """One short file can be too little to tell a unit or the sign. Its neighbours show that."""
    first: dict[tuple[str, str], Entry] = {}
    for entry in entries:
        for what, value in entry.understood.items():
            other = first.setdefault((entry.layout, what), entry)
            if other.understood[what] != value:
                raise BatlightError(
                    f"{other.name} and {entry.name} have the same columns, but seem to differ in "
                    f"the {what}: {other.understood[what]} and {value}. Say which is right with "
                    f"{_REMEDIES[what]}."
                )
