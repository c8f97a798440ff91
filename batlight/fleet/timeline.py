"""Put a battery's files in their order and on one clock, without the tables of the earlier ones."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from itertools import pairwise, starmap

import numpy as np
import pandas as pd

from batlight.errors import BatlightError
from batlight.fleet.ledger import Entry
from batlight.io import CURRENT, TIME, UNIX_TIME, VOLTAGE, natural_key
from batlight.io.interpretation.clocks import NO_UNIX_TIME
from batlight.io.joining import UNKNOWN_PAUSE_S, Span, pause_between
from batlight.io.parsing.times import DAY_S

GUESSED = (
    "The files have no dates, so their order and the pauses between them are guessed. No trend "
    "over time is given. Put the date in each file or in its name, as in 2025-03-28.csv."
)

_SAMPLES = 16  # rows of each file that are kept, to recognise them in another
_HOLE = 3  # times the usual time between two of them
_AT_ONCE_S = 60.0  # so soon does a clock start after 0, or one file after the other
_MAX_PAUSE_YEARS = 3
_YEAR, _MONTH, _DAY = r"(?P<y>20\d\d)", r"(?P<m>0[1-9]|1[0-2])", r"(?P<d>[0-2]\d|3[01])"
_TIME = r"(?:[-_T ]?(?P<h>[01]\d|2[0-3])[-_:.h]?(?P<n>[0-5]\d)(?:[-_:.m]?(?P<s>[0-5]\d))?)?"
_DATES = [
    re.compile(rf"(?<!\d){date}{_TIME}(?!\d)")
    for date in (
        rf"{_YEAR}[-_./]?{_MONTH}[-_./]?{_DAY}",
        rf"{_DAY}[-_.]{_MONTH}[-_.]{_YEAR}",
        rf"{_MONTH}[-_.]{_DAY}[-_.]{_YEAR}",
    )
]


def samples_of(table: pd.DataFrame) -> list[list[float]]:
    """Time, voltage and current of some rows, from the first to the last."""
    rows = _signals(table)
    rows = rows[np.isfinite(rows).all(1)]
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), _SAMPLES), dtype=int)].tolist()


def _signals(table: pd.DataFrame) -> np.ndarray:
    return table[[UNIX_TIME if UNIX_TIME in table else TIME, VOLTAGE, CURRENT]].to_numpy(float)


def is_dated(entry: Entry) -> bool:
    return bool(entry.span) and not math.isnan(Span(*entry.span).first_date_s)


def ends_of(entry: Entry) -> Sequence[float]:
    """Its first and its last time: as dates if it has them."""
    return entry.span[2:] if is_dated(entry) else entry.span[:2]


def clock_continues(earlier: Entry, later: Entry) -> bool:
    """Whether the later file starts after the middle of the earlier one, on their own clocks."""
    before = Span(*earlier.span)
    return Span(*later.span).first_s >= (before.first_s + before.last_s) / 2


def in_time_order(entries: Sequence[Entry]) -> list[Entry]:
    """By the dates in the files, or in their names, or by a clock that continues, or by name."""
    entries = sorted((replace(entry, named=[]) for entry in entries), key=_name_key)
    if len(entries) < 2 or not all(entry.span for entry in entries):
        return entries
    if all(map(is_dated, entries)):
        return sorted(entries, key=lambda entry: ends_of(entry)[0])
    for entry in entries:
        for note in (note for note in entry.notes if note.startswith(NO_UNIX_TIME)):
            raise BatlightError(f"{entry.name}:{note.removeprefix(NO_UNIX_TIME)}")
    if named := _dates_in_names(entries):
        entries = [replace(entry, named=own) for entry, own in zip(entries, named, strict=True)]
        return sorted(entries, key=lambda e: (e.named or [math.inf], e.span[0] // _AT_ONCE_S))
    by_clock = sorted(entries, key=lambda entry: entry.span[0])
    return by_clock if all(starmap(clock_continues, pairwise(by_clock))) else entries


def _name_key(entry: Entry) -> tuple[list[str | int], int]:
    """A rotated log, such as bms.log.2, is the older the higher its number."""
    rotated = re.fullmatch(r"(.*\.[a-z]{3})\.(\d{1,2})(\.gz)?", entry.name)
    return (natural_key(rotated[1]), -int(rotated[2])) if rotated else (natural_key(entry.name), 0)


def _dates_in_names(entries: Sequence[Entry]) -> list[list[float]]:
    """The day and the time of day. One file, that of today, may have none.

    If day or month may come first, the order that puts the files closest together holds.
    """
    paths = [entry.name.partition("/")[2] for entry in entries]
    readings = [[_date(pattern.search(path)) for path in paths] for pattern in _DATES]
    complete = [dates for dates in readings if dates.count([]) <= 1]

    def doubt(dates: list[list[float]]) -> tuple[int, float]:
        return dates.count([]), np.ptp([own[0] for own in dates if own])

    return min(complete, key=doubt, default=[])


def _date(found: re.Match[str] | None) -> list[float]:
    if not found:
        return []
    year, month, day, hour, minute, second = (int(found[key] or 0) for key in "ymdhns")
    try:
        midnight_s = datetime(year, month, day, tzinfo=UTC).timestamp()
    except ValueError:
        return []
    return [midnight_s, 3600.0 * hour + 60 * minute + second]


def placed(entry: Entry, table: pd.DataFrame, earlier: Sequence[Entry]) -> Entry:
    """With its `repeated` rows, and the `shift_s` from its own clock to the battery's."""
    previous = next((other for other in reversed(earlier) if other.repeated < other.rows), None)
    if previous is None:
        return entry
    end_s = previous.span[1] + previous.shift_s
    alike = (other for other in earlier if other.samples[:1] == entry.samples[:1])
    if repeated := max(_repeated_rows(entry, table, other) for other in (previous, *alike)):
        return replace(entry, repeated=repeated, shift_s=end_s - table[TIME].iloc[repeated - 1])
    pause_s, guessed = _pause(previous, entry)
    if pause_s > _MAX_PAUSE_YEARS * 365 * DAY_S:
        raise BatlightError(
            f"{entry.name} starts {pause_s / DAY_S / 365:.0f} years after {previous.name} ends. "
            "One of them seems to have a wrong clock. Mend it, or move it away."
        )
    return replace(entry, shift_s=end_s + pause_s - entry.span[0], guessed=guessed)


def _repeated_rows(entry: Entry, table: pd.DataFrame, other: Entry) -> int:
    """How many first rows lie within the other file, if they agree with its samples there."""
    (first, last), (begin, end), dated = ends_of(entry), ends_of(other), is_dated(entry)
    if dated != is_dated(other) or not begin <= first <= end:
        return 0
    rows, within_s = _signals(table), 0.5 if dated else 0.005
    shared = [sample for sample in other.samples if first <= sample[0] <= last]
    if not all((np.abs(rows - row) <= (within_s, 1e-5, 1e-5)).all(1).any() for row in shared):
        return 0
    # On clocks that restart with each file, one equal row can be chance.
    if not dated and len(shared) < (1 if first > begin else 2):
        return 0
    if not shared and _is_in_hole(first, other):
        return 0
    return int(np.argmax(np.append(rows[:, 0] > end + 0.005, True)))


def _is_in_hole(time_s: float, other: Entry) -> bool:
    """Whether the other file may have no rows there, as before a stray date in its last row."""
    times_s = [sample[0] for sample in other.samples]
    steps_s, after = np.diff(times_s), np.searchsorted(times_s, time_s)
    return not 0 < after < len(times_s) or steps_s[after - 1] > _HOLE * np.median(steps_s)


def _pause(earlier: Entry, later: Entry) -> tuple[float, bool]:
    """The seconds between two files, and whether that is a guess."""
    before, span = Span(*earlier.span), Span(*later.span)
    own_s = span.first_s - before.last_s
    if earlier.named and later.named and not 0 <= own_s <= _AT_ONCE_S:
        named_s = _named_start(later) - _named_start(earlier) - (before.last_s - before.first_s)
        if named_s >= 0:
            return named_s, False
    try:
        pause_s = pause_between(before, span, (earlier.name, later.name))
    except BatlightError:
        raise BatlightError(
            f"{later.name} starts before {earlier.name} ends, and has other rows. Check their "
            "dates, and that they are of one battery. If summer time ended, add --time-zone."
        ) from None
    if is_dated(earlier) and is_dated(later):
        return pause_s, False
    # Against the order of the names, what looks like one clock may be the times of several days.
    doubted = span.first_s < DAY_S and own_s > _AT_ONCE_S and _name_key(later) < _name_key(earlier)
    return (pause_s, doubted) if own_s >= 0 else (UNKNOWN_PAUSE_S, True)


def _named_start(entry: Entry) -> float:
    """A clock that does not start at 0 gives the time of day. NaN if it is beyond a day."""
    (day_s, named_s), first_s = entry.named, entry.span[0]
    return day_s + (named_s if first_s < _AT_ONCE_S else first_s if first_s < DAY_S else math.nan)
