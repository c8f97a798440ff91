"""What the two ways to follow a battery share."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pandas as pd

from batlight.data import Battery, Estimates
from batlight.fleet.ledger import Entry, Result, records
from batlight.fleet.logs import Logs
from batlight.fleet.place import Place
from batlight.nn import FINDING, Cells, Model
from batlight.notes import note_kind

CURVES = ".curves"  # the suffix of the Parquet files with a model's curves


def part(folder: Place, number: int, suffix: str = ".parquet") -> Place:
    return folder / f"{number:06}{suffix}"


def remove_parts(folder: Place, suffix: str, after: int) -> None:
    for place, _ in folder.children():
        number = place.name.removesuffix(suffix)
        if number.isdecimal() and int(number) > after:
            place.remove()


@dataclass(frozen=True, kw_only=True)
class Follower(ABC):
    """Brings one battery's estimates up to date."""

    network: Model
    battery: Battery
    initial: float | None
    reference_column: str | None
    estimates: Place  # a folder
    state: Place  # a folder

    @abstractmethod
    def plan(
        self, before: Sequence[Entry], now: Sequence[Entry]
    ) -> tuple[list[Entry], list[Entry]]:
        """Of the files `now`: those whose results stand, and those to read after them."""

    @abstractmethod
    def go_on(
        self, done: list[Entry], names: Sequence[str], logs: Logs
    ) -> tuple[list[Entry], Result, Cells | None]:
        """Write the estimates. Gives the entries of all files."""

    def result(
        self,
        history: Estimates,
        trusted_share: float,
        entries: Sequence[Entry],
        cells: Cells | None,
    ) -> Result:
        """`history.notes` are those on the latest estimates."""
        (latest,) = records(history.table.tail(1))
        latest |= self.network.spec.target.trends(history)
        latest |= {"trusted_percent": 100 * trusted_share, "files": len(entries)}
        rated_ah = self.battery.rated_capacity_ah or self.network.spec.rated_capacity_ah
        latest["rated_capacity_ah"] = float(rated_ah)
        remarks = [note for note in history.notes if note not in self.network.cautions]
        result = Result(latest=latest, notes=_latest_of_each_kind(entries, remarks))
        result.causes = [note for note in remarks if "trust" in note] or remarks
        if cells:
            latest[FINDING], result.findings = _in_short(cells.table), cells.findings
            result.kinds = sorted({*" ".join(cells.table[FINDING]).split()})
            result.faults = cells.faults
        return result


def _in_short(cells: pd.DataFrame) -> str:
    found = cells[cells[FINDING] != ""]
    return "; ".join(
        f"cell {n}: {what}" for n, what in zip(found["cell"], found[FINDING], strict=True)
    )


def _latest_of_each_kind(entries: Iterable[Entry], remarks: Sequence[str]) -> list[str]:
    notes = [*(note for entry in entries for note in entry.notes), *remarks]
    return list({note_kind(note): note for note in dict.fromkeys(notes)}.values())
