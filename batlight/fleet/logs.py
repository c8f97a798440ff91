"""Find out which of a battery's files are new, and read those."""

import pickle
import re
import tempfile
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Self

import pandas as pd

from batlight.errors import BatlightError, NoLogError, describe, shortlist
from batlight.fleet.ledger import Entry, Ledger
from batlight.fleet.place import Place, digest_of
from batlight.fleet.timeline import clock_continues, ends_of, is_dated, samples_of
from batlight.io import CURRENT, TIME, VOLTAGE, Reading
from batlight.io.checks.sign import REVERSED
from batlight.io.formats.raw import NO_ROWS
from batlight.io.joining import Span
from batlight.io.parsing.units import name_key
from batlight.io.table import CELL

_SIGN = "sign of the current"
_REMEDIES = {
    f"unit of {TIME}": "--unit time=UNIT",
    f"unit of {VOLTAGE}": "--unit voltage=UNIT",
    f"unit of {CURRENT}": "--unit current=UNIT",
    _SIGN: "--sign charge-positive or --sign discharge-positive",
}
_LOAD_C_RATE = 0.05  # with less, the sign of a file does not matter
_IDENTITY = re.compile(r"(battery|pack|device|vehicle|serial|vin|sn)(id|name|number|no)?")


class Survey(NamedTuple):
    """The files of the ledger, and the others."""

    kept: list[Entry]  # also those that are gone
    changed: list[Entry]  # also those that the pattern now leaves out
    new: list[Entry]


class Logs:
    """One battery's files. A table that was read waits in a temporary file, and not in memory.

    A file is known by the digest of its content, so it may be copied or renamed.

    Attributes:
        names: By digest, the name of each file that is there.
        empty: The names of the files that have a header, but no rows yet.
    """

    def __init__(
        self, files: dict[str, Place], read: Callable[[Path], Reading], rated_ah: float
    ) -> None:
        self._files, self._read, self._rated_ah = files, read, rated_ah
        self._store, self._offsets = tempfile.TemporaryFile(), dict[str, int]()  # noqa: SIM115
        self._entries: dict[str, Entry] = {}
        self.stamps: dict[str, list[str]] = {}
        self.names, self.empty = dict[str, str](), list[str]()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._store.close()

    @property
    def count_read(self) -> int:
        return len(self._offsets)

    def survey(self, ledger: Ledger, left_out: Collection[str]) -> Survey:
        known = {entry.digest for entry in ledger.entries}
        for name, place in self._files.items():
            stamp, digest = ledger.stamps.get(name, ("", ""))
            if stamp != (now := place.stamp()) or digest not in known:
                with place.as_file() as path:
                    if (digest := digest_of(path)) not in known and digest not in self.names:
                        self._load(name, path, digest)
            if name not in self.empty:
                self.stamps[name] = [now, digest]
                self.names.setdefault(digest, name)
        survey = Survey([], [], list(self._entries.values()))
        last_is_there = bool(ledger.entries) and ledger.entries[-1].digest in self.names
        for entry in ledger.entries:
            if entry.digest in self.names:
                survey.kept.append(replace(entry, name=self.names[entry.digest]))
                continue
            heir = next((other for other in survey.new if other.name == entry.name), None)
            twin = next((other for other in survey.new if _has_same_rows(other, entry)), None)
            if entry.name in left_out or (heir and _replaces(heir, entry, last_is_there)):
                survey.changed.append(entry)
            elif twin:  # it was packed or converted
                survey.new.remove(twin)
                entry.digest = twin.digest
                survey.kept.append(replace(entry, name=twin.name))
            else:
                survey.kept.append(entry)
        return survey

    def entry(self, digest: str) -> Entry:
        """As the file reads now."""
        if digest not in self._entries:
            with self._files[name := self.names[digest]].as_file() as path:
                self._load(name, path, digest)
        return self._entries[digest]

    def table(self, digest: str) -> pd.DataFrame:
        self.entry(digest)
        self._store.seek(self._offsets[digest])
        return pickle.load(self._store)

    def _load(self, name: str, path: Path, digest: str) -> None:
        try:
            reading = self._read(path)
        except Exception as error:  # a library may raise anything for a damaged file
            cause = describe(error).removeprefix(f"{path}: ")
            if isinstance(error, NoLogError):
                if cause.startswith(NO_ROWS):
                    self.empty.append(name)
                    return
                cause += " To leave out such files, add --pattern."
            raise BatlightError(f"{name}: {cause}") from error
        _require_one_battery(table := reading.table, name)
        entry = Entry(
            name=name,
            digest=digest,
            notes=[note.replace(str(path), name) for note in reading.notes],
            layout=reading.layout,
            understood=self._understood(reading),
            rows=len(table),
        )
        if VOLTAGE in table:
            entry.span, entry.samples = list(Span.of(table)), samples_of(table)
        self._entries[digest], self._offsets[digest] = entry, self._store.seek(0, 2)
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


def _has_same_rows(one: Entry, other: Entry) -> bool:
    return bool(one.samples) and (one.samples, one.rows) == (other.samples, other.rows)


def _replaces(new: Entry, old: Entry, last_is_there: bool) -> bool:
    """Whether a file is a correction of the one that had its name, and not the log after it."""
    if not (new.span and old.span) or is_dated(new) != is_dated(old):
        return True
    (first, last), (begin, end) = ends_of(new), ends_of(old)
    if first > begin and last > end and (is_dated(new) or clock_continues(old, new)):
        return False
    if is_dated(new) or last_is_there or any(sample in old.samples for sample in new.samples):
        return True
    raise BatlightError(
        f"{new.name} has changed, and has no dates. If it is a new log, give it a new name. If it "
        "corrects the old one, add --restart with the battery's name."
    )


def _require_one_battery(table: pd.DataFrame, name: str) -> None:
    texts = table.select_dtypes(exclude="number")
    for column in [CELL, *(own for own in texts if _IDENTITY.fullmatch(name_key(str(own))))]:
        if (
            column in table
            and len(names := sorted({*table[column].dropna().astype(str)} - {""})) > 1
        ):
            raise BatlightError(
                f"{name}: It holds several batteries in the column {column!r}: "
                f"{shortlist(names, 3)}. Give each its own file."
            )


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
