"""What the two ways to follow a battery share."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from batlight.data import Battery, Estimates
from batlight.errors import shortlist
from batlight.fleet.ledger import Entry, Result, records
from batlight.fleet.logs import Logs
from batlight.fleet.place import Place
from batlight.fleet.timeline import GUESSED
from batlight.io import TIME
from batlight.nn import FINDING, Cells, Model
from batlight.notes import note_kind

CURVES = ".curves"  # the suffix of the Parquet files with a model's curves

_MAX_CELLS = 8  # that the summary names for one finding


def part(folder: Place, number: int, suffix: str = ".parquet") -> Place:
    return folder / f"{number:06}{suffix}"


def remove_parts(folder: Place, suffix: str, after: int) -> None:
    for place, _ in folder.children():
        number = place.name.removesuffix(suffix)
        if number.isdecimal() and int(number) > after:
            place.remove()


class Progress(NamedTuple):
    """A battery after all its files."""

    entries: list[Entry]
    result: Result
    cells: Cells | None = None


@dataclass(frozen=True, kw_only=True)
class Follower(ABC):
    """Brings one battery's estimates up to date."""

    network: Model
    battery: Battery
    initial: float | None
    reference_column: str | None
    estimates: Place  # a folder
    state: Place  # a folder

    @property
    def rated_capacity_ah(self) -> float:
        return float(self.battery.rated_capacity_ah or self.network.spec.rated_capacity_ah)

    @abstractmethod
    def standing(self, before: Sequence[Entry], now: Sequence[Entry]) -> list[Entry]:
        """Those of the files `now` that need not be read, as they were done `before`."""

    def prepared(self, entries: list[Entry], done: list[Entry], logs: Logs) -> list[Entry]:
        """It raises for files that do not fit together. Nothing is replaced until it returns."""
        return entries

    @abstractmethod
    def go_on(self, entries: list[Entry], done: list[Entry], logs: Logs) -> Progress:
        """Write the estimates."""

    def progress(
        self,
        entries: list[Entry],
        history: Estimates,
        trusted_share: float,
        cells: Cells | None = None,
    ) -> Progress:
        """`history.notes` are those on the latest estimates."""
        (latest,), guessed = records(history.table.tail(1)), any(e.guessed for e in entries)
        if guessed:
            history = history._replace(table=history.table.assign(**{TIME: float("nan")}))
        latest |= self.network.spec.target.trends(history)
        latest |= {"trusted_percent": 100 * trusted_share, "files": len(entries)}
        latest["rated_capacity_ah"] = self.rated_capacity_ah
        notes = [(e.name, note) for e in entries for note in (*e.notes, *e.estimate_notes)]
        if not entries[-1].estimate_notes:
            notes += [("", note) for note in history.notes]
        kinds = {note_kind(note): [file, note] for file, note in notes}
        result = Result(latest=latest, warnings=[GUESSED] * guessed)
        result.notes = [pair for pair in kinds.values() if pair[1] not in self.network.cautions]
        last = [note for note in history.notes if note not in self.network.cautions]
        result.causes = [note for note in last if "trust" in note] or last
        if cells:
            latest[FINDING], result.kinds = _in_short(cells.table)
            result.findings, result.faults = cells.findings, cells.faults
        return Progress(entries, result, cells)


def _in_short(cells: pd.DataFrame) -> tuple[str, list[str]]:
    """Such as "low_capacity in cell 3; imbalance in cell 1, 6", the rarest first, and the names."""
    found = defaultdict(list)
    for number, names in zip(cells["cell"], cells[FINDING], strict=True):
        for name in names.split():
            found[name].append(str(number))
    kinds = sorted(found, key=lambda name: len(found[name]))
    return "; ".join(f"{k} in cell {shortlist(found[k], _MAX_CELLS)}" for k in kinds), kinds
