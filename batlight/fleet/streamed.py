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
from batlight.fleet.follower import CURVES, Follower, part, remove_parts
from batlight.fleet.ledger import Entry, Result, records, state_in, write_part
from batlight.fleet.logs import Logs
from batlight.inference.estimation import StreamedEstimation, for_log
from batlight.io import TIME, UNIX_TIME, natural_key
from batlight.io.joining import UNKNOWN_PAUSE_S, Span, order_of, pause_between, row_hashes
from batlight.nn import Cells

_DAY_S = 86400.0
_UNDATED = (
    "The files have no dates and no common clock. They are taken in the order of their names, "
    f"with a pause of {UNKNOWN_PAUSE_S / 3600:g} h after each."
)
_NO_CELLS = (
    "A later file has cell voltages, but the first file has none, so they are not used. To use "
    "them, make the files with cell voltages a battery of their own."
)


class StreamFollower(Follower):
    def plan(
        self, before: Sequence[Entry], now: Sequence[Entry]
    ) -> tuple[list[Entry], list[Entry]]:
        by_name = sorted(now, key=lambda entry: natural_key(entry.name))
        by_digest = {entry.digest: entry for entry in by_name}
        order = order_of({entry.digest: Span(*entry.span) for entry in by_name})
        present, count = {place for place, _ in self.estimates.children()}, 0
        for entry, digest in zip(before, order, strict=False):
            if entry.digest != digest or part(self.estimates, count + 1) not in present:
                break
            count += 1
        return list(before[:count]), [by_digest[digest] for digest in order[count:]]

    def go_on(
        self, done: list[Entry], names: Sequence[str], logs: Logs
    ) -> tuple[list[Entry], Result, Cells | None]:
        remove_parts(self.estimates, ".parquet", len(done))
        remove_parts(self.state, CURVES, len(done))
        entries, state = list(done), self._state(len(done)) if done else None
        for name in names:
            entry, table = _joined(logs.entry(name), logs.table(name), entries)
            entries.append(entry)
            with errors_about(name):
                state = self._add(entry, table, state, len(entries))
        assert state is not None
        days = pd.DataFrame([day for entry in entries for day in entry.days])
        days = days.groupby(days[TIME] // _DAY_S).tail(1)
        remarks = next(entry.remarks for entry in reversed(entries) if entry.steps)
        share = sum(e.trusted_steps for e in entries) / sum(e.steps for e in entries)
        cells = StreamedEstimation.resumed(self.network, self.battery, state).cells()
        return entries, self.result(Estimates(days, remarks), share, entries, cells), cells

    def _state(self, number: int) -> dict[str, Any]:
        place = part(self.estimates, number)
        try:
            return state_in(place)
        except (KeyError, TypeError, ValueError):
            raise BatlightError(f"{place} is damaged. Delete it, and run again.") from None

    def _add(
        self, entry: Entry, table: pd.DataFrame, state: dict[str, Any] | None, number: int
    ) -> dict[str, Any]:
        """Write the estimates of one file, and note them in its entry. Gives the state after it."""
        if state is None:
            model, battery = for_log(self.network, self.battery, table)
            estimation = StreamedEstimation(model, battery, self.initial)
        else:
            estimation = StreamedEstimation.resumed(self.network, self.battery, state)
            if "pack" not in state and for_log(self.network, self.battery, table)[1].cells:
                entry.notes = [*entry.notes, _NO_CELLS]
        found = estimation.add(table) if len(table) else None
        entry.remarks, rows = estimation.notes(), pd.DataFrame()
        if found:
            rows = _dated(found.table, table)
            entry.steps, entry.trusted_steps = len(rows), int(rows[TRUSTED].sum())
            entry.days = records(rows[np.diff(rows[TIME] // _DAY_S, append=np.nan) != 0])
            if found.curves is not None:
                write_part(part(self.state, number, CURVES), found.curves)
        write_part(part(self.estimates, number), rows, state := estimation.state_dict())
        return state


def _joined(
    entry: Entry, table: pd.DataFrame, earlier: Sequence[Entry]
) -> tuple[Entry, pd.DataFrame]:
    """The rows that are new, on the battery's clock."""
    entry = replace(entry, end_s=Span(*entry.span).last_s)
    previous = next((other for other in reversed(earlier) if other.rows), None)
    if previous is None:
        return entry, table
    span, before = Span(*entry.span), Span(*previous.span)
    if repeated := _repeated_rows(entry, table, previous):
        note = f"Its first {repeated:,} rows repeat rows of an earlier file. They are used once."
        entry.notes = [*entry.notes, note]
        shift_s = previous.end_s - table[TIME].iloc[repeated - 1]
    else:
        pause_s = pause_between(before, span, (previous.name, entry.name))
        shift_s = previous.end_s + pause_s - span.first_s
        if span.first_s < before.last_s and np.isnan(span.first_date_s + before.last_date_s):
            entry.notes = [*entry.notes, _UNDATED]
    entry.end_s += float(shift_s)
    if repeated == len(table):  # the next file follows the longer one
        entry.rows = 0
    return entry, table.iloc[repeated:].assign(**{TIME: lambda rows: rows[TIME] + shift_s})


def _repeated_rows(entry: Entry, table: pd.DataFrame, previous: Entry) -> int:
    """A log is often exported again after it has run further. The earlier file is not read."""
    hashes, span, before = row_hashes(table), Span(*entry.span), Span(*previous.span)
    first, last, whole = previous.marks
    if int(hashes[: previous.rows].sum()) == whole:
        return previous.rows
    dated = not np.isnan(span.first_date_s + before.first_date_s)
    if dated and entry.marks[0] == first and span.last_date_s <= before.last_date_s:
        return len(table)
    # On clocks that restart with each file, two days at rest can end in the same row.
    (seam,) = np.nonzero(hashes == np.uint64(last))
    return int(seam[-1]) + 1 if len(seam) and (dated or span.first_s > before.first_s) else 0


def _dated(estimates: pd.DataFrame, log: pd.DataFrame) -> pd.DataFrame:
    """With the Unix time, which is NaN if the log has no dates. All parts have the same columns."""
    ahead_s, time_s = np.nan, estimates[TIME].to_numpy()
    if UNIX_TIME in log and len(known := log[[TIME, UNIX_TIME]].dropna()):
        ahead_s = np.interp(time_s, known[TIME], known[UNIX_TIME] - known[TIME])
    estimates.insert(1, UNIX_TIME, time_s + ahead_s)
    return estimates
