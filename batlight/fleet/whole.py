"""Follow a battery with a model that needs its whole history, such as one of remaining life.

Its saved state is that history: the table of each file, as it was read.
"""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from batlight.data import TRUSTED
from batlight.errors import BatlightError
from batlight.fleet.follower import CURVES, Follower, Progress, part, remove_parts
from batlight.fleet.ledger import Entry, read_part, write_part
from batlight.fleet.logs import Logs
from batlight.inference.estimation import Estimation
from batlight.io import CYCLE, VOLTAGE, join_tables, without_repeats
from batlight.io.table import CELL

_TABLE = ".table"  # the suffix of the Parquet file with a file's table


class WholeFollower(Follower):
    def standing(self, before: Sequence[Entry], now: Sequence[Entry]) -> list[Entry]:
        present = {place.name for place, _ in self.state.children()}
        saved = {entry.saved_table for entry in before} & present
        return [entry for entry in now if entry.saved_table in saved]

    def go_on(self, entries: list[Entry], done: list[Entry], logs: Logs) -> Progress:
        saved, tables = {entry.digest for entry in done}, dict[str, pd.DataFrame]()
        for number, entry in enumerate(entries):
            if entry.digest not in saved:
                entry = replace(logs.entry(entry.digest), saved_table=entry.digest + _TABLE)
                write_part(self.state / entry.saved_table, logs.table(entry.digest))
                entries[number] = entry
            name = f"{entry.name} ({number + 1})" if entry.name in tables else entry.name
            tables[name] = read_part(self.state / entry.saved_table)
        table, notes = _joined(tables)
        estimation = Estimation(self.network, self.battery, self.initial, self.reference_column)
        found, notes = estimation.add(table), notes + estimation.notes()
        assert found is not None

        rows = found.table.drop(columns=CELL, errors="ignore")
        remove_parts(self.estimates, ".parquet", 1)
        write_part(part(self.estimates, 1), rows)
        remove_parts(self.state, CURVES, 0)
        if found.curves is not None:
            curves = found.curves.drop(columns=CELL, errors="ignore")
            write_part(part(self.state, 1, CURVES), curves)
        needed = {entry.saved_table for entry in entries}
        for place, _ in self.state.children():
            if place.name.endswith(_TABLE) and place.name not in needed:
                place.remove()
        history = found._replace(table=rows, notes=notes)
        return self.progress(entries, history, float(rows[TRUSTED].mean()))


def _joined(tables: dict[str, pd.DataFrame]) -> tuple[pd.DataFrame, list[str]]:
    """Logs are joined as `estimate --join` does it, and other tables by their cycles."""
    logs = [name for name, table in tables.items() if VOLTAGE in table]
    if others := [name for name in tables if name not in logs]:
        if logs:
            raise BatlightError(f"{logs[0]} is a log, but {others[0]} is not. Leave one kind out.")
        parts = list(tables.values())
        if all(CYCLE in table for table in parts):
            parts.sort(key=lambda table: table[CYCLE].min())
        return pd.concat(parts).drop_duplicates(ignore_index=True), []
    tables, repeats = without_repeats(tables)
    return join_tables(tables), [f"{name}: {note}" for name, note in repeats.items()]
