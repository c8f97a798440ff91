"""Follow a battery with a model that streams.

Each file gives one part of the estimates, which also holds the stream's state at its end. So a run
can go on after any file. It always loads that state, so one run and several give the same bits.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from batlight.data import TRUSTED, Estimates
from batlight.errors import BatlightError, errors_about
from batlight.fleet.follower import CURVES, Follower, Progress, part, remove_parts
from batlight.fleet.ledger import Entry, records, state_in, write_part
from batlight.fleet.logs import Logs
from batlight.fleet.timeline import placed
from batlight.inference.estimation import StreamedEstimation, for_log
from batlight.io import TIME, UNIX_TIME
from batlight.io.parsing.times import DAY_S

_NO_CELLS = (
    "It has cell voltages, but the first file has none, so they are not used. To use them, make "
    "the files with cell voltages a battery of their own."
)


class StreamFollower(Follower):
    def standing(self, before: Sequence[Entry], now: Sequence[Entry]) -> list[Entry]:
        present, done = {place for place, _ in self.estimates.children()}, list[Entry]()
        for old, new in zip(before, now, strict=False):
            is_written = part(self.estimates, len(done) + 1) in present
            if not is_written or old.digest != new.digest or (done and old.named != new.named):
                break
            done.append(new)
        return done

    def prepared(self, entries: list[Entry], done: list[Entry], logs: Logs) -> list[Entry]:
        ready = list(done)
        for entry in entries[len(done) :]:
            fresh = replace(logs.entry(entry.digest), named=entry.named)
            ready.append(placed(fresh, logs.table(entry.digest), ready))
        return ready

    def go_on(self, entries: list[Entry], done: list[Entry], logs: Logs) -> Progress:
        remove_parts(self.estimates, ".parquet", len(done))
        remove_parts(self.state, CURVES, len(done))
        state = self._state(len(done)) if done else {}
        for number, entry in enumerate(entries[len(done) :], len(done) + 1):
            table = logs.table(entry.digest).iloc[entry.repeated :]
            table = table.assign(**{TIME: table[TIME] + entry.shift_s})
            with errors_about(entry.name):
                state = self._add(entry, table, state, number)
        days = pd.DataFrame([day for entry in entries for day in entry.days])
        days = days.groupby(days[TIME] // DAY_S).tail(1)
        notes = next(entry.estimate_notes for entry in reversed(entries) if entry.steps)
        share = sum(e.trusted_steps for e in entries) / sum(e.steps for e in entries)
        cells = StreamedEstimation.resumed(self.network, self.battery, state).cells()
        return self.progress(entries, Estimates(days, notes), share, cells)

    def _state(self, number: int) -> dict[str, Any]:
        place = part(self.estimates, number)
        try:
            return state_in(place)
        except (KeyError, TypeError, ValueError):
            raise BatlightError(f"{place} is damaged. Delete it, and run again.") from None

    def _add(
        self, entry: Entry, table: pd.DataFrame, state: dict[str, Any], number: int
    ) -> dict[str, Any]:
        """Write the estimates of one file, and note them in its entry. Gives the state after it."""
        notes = []
        if entry.repeated:
            notes.append(
                f"Rows that an earlier file has too, and that count once: {entry.repeated:,}."
            )
        if state:
            estimation = StreamedEstimation.resumed(self.network, self.battery, state)
            if "pack" not in state and for_log(self.network, self.battery, table)[1].cells:
                notes.append(_NO_CELLS)
        else:
            estimation = StreamedEstimation(
                *for_log(self.network, self.battery, table), self.initial
            )
        found = estimation.add(table) if len(table) else None
        entry.estimate_notes, rows = notes + estimation.notes(), pd.DataFrame()
        if found:
            rows = _dated(found.table, table)
            entry.steps, entry.trusted_steps = len(rows), int(rows[TRUSTED].sum())
            entry.days = records(rows[np.diff(rows[TIME] // DAY_S, append=np.nan) != 0])
            if found.curves is not None:
                write_part(part(self.state, number, CURVES), found.curves)
        write_part(part(self.estimates, number), rows, state := estimation.state_dict())
        return state


def _dated(estimates: pd.DataFrame, log: pd.DataFrame) -> pd.DataFrame:
    """With the Unix time, which is NaN if the log has no dates. All parts have the same columns."""
    ahead_s, time_s = np.nan, estimates[TIME].to_numpy()
    if UNIX_TIME in log and len(known := log[[TIME, UNIX_TIME]].dropna()):
        ahead_s = np.interp(time_s, known[TIME], known[UNIX_TIME] - known[TIME])
    estimates.insert(1, UNIX_TIME, time_s + ahead_s)
    return estimates
