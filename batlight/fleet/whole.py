"""Follow a battery with a model that needs its whole history, such as one of remaining life.

Its saved state is that history: the table of each file, as it was read.
"""

from collections.abc import Sequence

import pandas as pd

from batlight.data import TRUSTED
from batlight.errors import BatlightError
from batlight.fleet.follower import CURVES, Follower, part, remove_parts
from batlight.fleet.ledger import Entry, Result, read_part, write_part
from batlight.fleet.logs import Logs
from batlight.inference.estimation import Estimation
from batlight.io import VOLTAGE, join_tables, natural_key, without_repeats
from batlight.io.table import CELL
from batlight.nn import Cells

_TABLE = ".table"  # the suffix of the Parquet file with a file's table


class WholeFollower(Follower):
    def plan(
        self, before: Sequence[Entry], now: Sequence[Entry]
    ) -> tuple[list[Entry], list[Entry]]:
        present = {place.name.removesuffix(_TABLE) for place, _ in self.state.children()}
        stored = {entry.copy for entry in before} & present
        return [e for e in now if e.copy in stored], [e for e in now if e.copy not in stored]

    def go_on(
        self, done: list[Entry], names: Sequence[str], logs: Logs
    ) -> tuple[list[Entry], Result, Cells | None]:
        entries = sorted([*done, *map(logs.entry, names)], key=lambda e: natural_key(e.name))
        for entry in map(logs.entry, names):
            entry.copy = entry.digest
            write_part(self.state / f"{entry.copy}{_TABLE}", logs.table(entry.name))
        copies = {entry.name: self.state / f"{entry.copy}{_TABLE}" for entry in entries}
        for place, _ in self.state.children():
            if place.name.endswith(_TABLE) and place not in copies.values():
                place.remove()
        remove_parts(self.estimates, ".parquet", 0)
        remove_parts(self.state, CURVES, 0)

        table, notes = _joined({name: read_part(place) for name, place in copies.items()})
        estimation = Estimation(self.network, self.battery, self.initial, self.reference_column)
        found, notes = estimation.add(table), notes + estimation.notes()
        assert found is not None
        if found.curves is not None:
            write_part(
                part(self.state, 1, CURVES), found.curves.drop(columns=CELL, errors="ignore")
            )
        rows = found.table.drop(columns=CELL, errors="ignore")
        write_part(part(self.estimates, 1), rows)
        history = found._replace(table=rows, notes=notes)
        return entries, self.result(history, float(rows[TRUSTED].mean()), entries, None), None


def _joined(tables: dict[str, pd.DataFrame]) -> tuple[pd.DataFrame, list[str]]:
    """Logs are joined as `estimate --join` does it. Other tables follow each other."""
    logs = [name for name, table in tables.items() if VOLTAGE in table]
    if others := [name for name in tables if name not in logs]:
        if logs:
            raise BatlightError(f"{logs[0]} is a log, but {others[0]} is not. Leave one kind out.")
        return pd.concat(tables.values()).drop_duplicates(ignore_index=True), []
    tables, repeats = without_repeats(tables)
    return join_tables(tables), [f"{name}: {note}" for name, note in repeats.items()]
