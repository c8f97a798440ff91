"""Make one cell's time run forwards."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from batlight.errors import BatlightError, number_of
from batlight.io.options import Backwards

_CLOCK_PERIODS_S = (3600.0, 43200.0, 86400.0)  # summer time or mm:ss; a 12 and a 24-hour clock
_JITTER_S = 1.0
_DATE_RESOLUTION_S = 2.0
_MIN_PAUSE_S = 61.0  # dates may be written without their seconds
_MAX_DIP_ROWS = 5
_MAX_DIPS = 10_000
_MAX_STRETCH = 1000  # of the span of the times, over the time that passes from row to row


@dataclass(frozen=True, kw_only=True)
class Timeline:
    """A column of times, and the columns that could explain a fall in it."""

    time_s: np.ndarray
    is_step_time: bool
    is_clock: bool  # from dates or times of day
    date_s: np.ndarray | None
    step_numbers: list[np.ndarray]  # steps and cycles
    current: np.ndarray
    voltage: np.ndarray
    where: Callable[[int], str]


def run_forwards(
    line: Timeline, remedy: Backwards | None, notes: list[str]
) -> tuple[np.ndarray, np.ndarray | None]:
    """Times that never fall, and their rows. The rows are None if all stay in their order."""
    time_s = line.time_s
    steps_s = np.diff(time_s)
    falls = steps_s < 0
    if not falls.any():
        return _with_dated_pauses(time_s, line, notes), None
    first = line.where(int(falls.argmax()) + 1)
    if remedy == "sort" or (remedy is None and not (steps_s > 0).any()):
        notes.append(f"Sorted the rows by time, which first ran backwards in {first}.")
        rows = np.arange(len(time_s))[:: 1 if remedy else -1]
        rows = rows[np.argsort(time_s[rows], kind="stable")]
        return time_s[rows], rows
    behind = time_s < np.maximum.accumulate(time_s)
    if remedy == "drop":
        notes.append(f"Left out {behind.sum():,} rows that lay behind in time, from {first}.")
        return time_s[~behind], np.flatnonzero(~behind)
    overlap = behind.copy()
    overlap[1:] |= behind[:-1] & (time_s[1:] == np.maximum.accumulate(time_s)[:-1])
    if remedy is None and (_repeats(line, overlap) or _repeats(line, overlap := behind)):
        notes.append(f"Left out {overlap.sum():,} rows that repeat earlier ones, from {first}.")
        return time_s[~overlap], np.flatnonzero(~overlap)

    usual_s = float(np.median(steps_s[steps_s > 0])) if (steps_s > 0).any() else 0.0
    if line.is_clock:
        time_s = _unwrap(time_s, usual_s, notes)
    time_s, early = (time_s, []) if line.is_step_time else _without_dips(time_s, line, usual_s)
    placed, strays = _without_strays(time_s)
    if line.is_step_time or _lag(placed).max() > max(_JITTER_S, 2 * usual_s):
        time_s = _join_restarts(time_s, line, remedy == "join", usual_s, notes)
        placed, strays = _without_strays(time_s)
    if len(strays := np.union1d(early, strays).astype(int)):
        notes.append(
            f"Placed {len(strays):,} stray times between their neighbours, the first in "
            f"{line.where(strays[0])}."
        )
    lag_s = _lag(placed)
    far, kept = lag_s > max(_JITTER_S, 2 * usual_s), None
    if far[:-1].any():
        raise _backwards_error(line, lag_s, int(far.argmax()))
    if far[-1]:
        notes.append(f"Left out {line.where(len(far) - 1)}, the last, as its time lies behind.")
        kept, lag_s = np.arange(len(far) - 1), lag_s[:-1]
    if lag_s.any():
        notes.append(
            f"Held the time in {np.count_nonzero(lag_s):,} rows where it fell by up to "
            f"{lag_s.max():g} s."
        )
    return _with_dated_pauses(np.maximum.accumulate(placed), line, notes)[: len(lag_s)], kept


def _backwards_error(line: Timeline, lag_s: np.ndarray, row: int) -> BatlightError:
    """It offers to sort only if that neither mixes two tests nor opens a long gap."""
    order = np.argsort(line.time_s, kind="stable")
    as_written, by_time = (np.nansum(np.abs(np.diff(line.voltage[k]))) for k in (..., order))
    logged_s = np.diff(line.time_s).clip(0).sum()
    may_sort = by_time <= 1.5 * as_written and np.ptp(line.time_s) <= _MAX_STRETCH * logged_s
    return BatlightError(
        f"Time runs backwards by {lag_s[row]:g} s in {line.where(row)}. "
        + "If the rows are out of order, add --backwards sort. " * bool(may_sort)
        + "If tests follow each other or the clock was reset, add --backwards join; to leave out "
        "what lies behind, --backwards drop; for several cells, --column cell=NAME."
    )


def _with_dated_pauses(time_s: np.ndarray, line: Timeline, notes: list[str]) -> np.ndarray:
    """A step time stands still while the test is paused. The dates show such pauses."""
    if not line.is_step_time or line.date_s is None or len(time_s) < 2:
        return time_s
    missed_s = np.nan_to_num(np.diff(line.date_s) - np.diff(time_s))
    missed_s[missed_s < _MIN_PAUSE_S] = 0
    if missed_s.any():
        notes.append(
            f"Added {missed_s.sum():,.0f} s of pauses that only the dates show, the first before "
            f"{line.where(int(missed_s.astype(bool).argmax()) + 1)}."
        )
    return time_s + np.concatenate([[0.0], missed_s.cumsum()])


def _without_dips(
    time_s: np.ndarray, line: Timeline, usual_s: float
) -> tuple[np.ndarray, list[int]]:
    """Interpolate where the time falls for a few rows and then continues. That is no restart."""
    placed, strays = time_s.copy(), []
    for row in np.flatnonzero(np.diff(time_s) < -max(_JITTER_S, 2 * usual_s))[:_MAX_DIPS]:
        later = np.arange(row + 2, min(row + 2 + _MAX_DIP_ROWS, len(time_s)))
        passed_s = time_s[later] - time_s[row]
        if line.date_s is not None:
            back = np.abs(passed_s - (line.date_s[later] - line.date_s[row])) <= _DATE_RESOLUTION_S
        else:  # a restart would have to catch up far faster than the log runs
            jumps = time_s[later] - time_s[later - 1] > _MAX_DIP_ROWS * usual_s
            back = jumps & (passed_s <= 2 * usual_s * (later - row))
        if (back := back & (passed_s >= 0)).any():
            ends, rows = [row, later[back.argmax()]], np.arange(row + 1, later[back.argmax()])
            at, between = (
                (rows, ends) if line.date_s is None else (line.date_s[rows], line.date_s[ends])
            )
            placed[rows] = np.interp(at, between, time_s[ends])
            strays += rows.tolist()
    return placed, strays


def _lag(time_s: np.ndarray) -> np.ndarray:
    return np.maximum.accumulate(time_s) - time_s


def _repeats(line: Timeline, behind: np.ndarray) -> bool:
    """Whether the rows that lie behind are copies, as where two exports overlap."""
    kept = np.flatnonzero(~behind)
    copies = np.zeros(behind.sum(), bool)
    for side, shift in (("left", 0), ("right", -1)):
        originals = kept[np.searchsorted(line.time_s[kept], line.time_s[behind], side) + shift]  # type: ignore[call-overload]
        signals = [line.time_s, line.voltage, line.current, *line.step_numbers]
        signals += [] if line.date_s is None else [line.date_s]
        copies |= np.all([np.isclose(s[originals], s[behind], 0, 0, True) for s in signals], axis=0)
    return bool(copies.all()) and not line.is_step_time and np.ptp(line.voltage[behind]) > 0


def _unwrap(time_s: np.ndarray, usual_s: float, notes: list[str]) -> np.ndarray:
    steps_s = np.diff(time_s, prepend=time_s[0])
    added_s = np.zeros_like(steps_s)
    for period_s in _CLOCK_PERIODS_S:
        wrapped_s = steps_s + period_s
        wraps = (steps_s < -period_s / 2) & (wrapped_s >= 0) & (wrapped_s <= 3 * usual_s)
        added_s[wraps] = period_s
    if count := np.count_nonzero(added_s):
        notes.append(
            f"Continued the time in {number_of(int(count), 'places')} where the clock wrapped or "
            "was set back."
        )
    return time_s + added_s.cumsum()


def _without_strays(time_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A stray is one row that is out of line between two that are in order."""
    before, middle, after = time_s[:-2], time_s[1:-1], time_s[2:]
    strays = 1 + np.flatnonzero((before <= after) & ((middle < before) | (middle > after)))
    placed = time_s.copy()
    placed[strays] = (time_s[strays - 1] + time_s[strays + 1]) / 2
    return placed, strays


def _join_restarts(
    time_s: np.ndarray, line: Timeline, always: bool, usual_s: float, notes: list[str]
) -> np.ndarray:
    """Continue the time where it restarts, if a step, the current or the dates explain it."""
    steps_s, resumed_s = np.diff(time_s), time_s[1:]
    falls = steps_s < 0
    longest_s = max(np.percentile(np.abs(steps_s[~falls]), 99) if not falls.all() else 0, usual_s)
    from_zero = (resumed_s >= 0) & (resumed_s <= 2 * longest_s)
    explained = np.abs(np.diff(line.current)) > 0.02 * np.nanmax(np.abs(line.current))
    restarts = falls & (always or line.is_step_time)
    for numbers in line.step_numbers:
        changes = np.diff(numbers) != 0
        # After a very short step, a restart shows no fall.
        if 2 * (changes & falls).sum() > changes.sum():
            restarts |= changes & from_zero
        explained |= changes
    restarts |= falls & from_zero & explained
    pauses_s = np.where(from_zero | line.is_step_time, resumed_s, usual_s)
    if line.date_s is not None:
        dated_s = np.diff(line.date_s)
        restarts |= falls & (dated_s >= 0) & (steps_s < -max(_JITTER_S, 2 * usual_s))
        pauses_s = np.where(dated_s > pauses_s + _DATE_RESOLUTION_S, dated_s, pauses_s)
    if restarts.any():
        notes.append(
            f"Continued the time in {number_of(restarts.sum(), 'places')} where it starts again, "
            f"the first in {line.where(int(restarts.argmax()) + 1)}."
        )
    return time_s + np.concatenate([[0.0], np.where(restarts, pauses_s - steps_s, 0).cumsum()])
