"""One history from a cell's rows as people record them, with a note on each repair."""

from dataclasses import replace

import numpy as np
import pandas as pd

from batlight_plugins.life.history import MIN_ROWS, Curve, History

_SAME_POINTS = 0.02  # two records that differ by less are copies
_CONFLICT_POINTS = 0.5  # rows of one cycle that typically differ by more are not of one cell
_CONFLICT_SHARE = 0.2  # of the cycles; fewer repeats are only repeated measurements
_MIN_RUN_ROWS = 3  # on average between two restarts; with fewer, the rows are only out of order
_JUMP_POINTS = 3.0  # more than noise and the recovery after a rest
_KNEE_FACTOR = 2.5  # by which the fade can speed up from one row to the next
_KNEE_POINTS = 20.0  # that a knee, or the settling of a new cell, can take between two rows
_MAX_LOW_ROWS = 5  # that are left out at the end of a history; more are kept, as a step
_MAX_LOW_CYCLES = 10  # so are fewer, if they span this many cycles and the trend follows them

_NOT_POSITIVE = "Capacities of 0 or less are left out."
_MERGED = "Some cycles have several rows. Their median is used, without any far under the highest."
_RESTARTED = "The cycle count starts again, but the capacity goes on. So the count is continued."
_DIP = "A check-up lies far under those beside it. It is taken for a partial one, and left out."
MIXED = (
    "The same cycles appear more than once, with different capacities. If these are several "
    "cells, name them in a column 'cell'. If not, give one capacity for each cycle, and count the "
    "cycles on."
)
SUDDEN_FALL = (
    "Its last capacity falls far faster than those before. That is a partial discharge or a sudden "
    "failure, and it is left out. Remove it, or add further whole discharges."
)
STEP = (
    "Its capacity falls in one step, far more than the fade explains, and stays low. That is a "
    "sudden failure, or the later discharges are partial or measured in another way. If they are, "
    "remove them."
)
DOUBTS = (MIXED, SUDDEN_FALL)  # with these notes, a forecast is not trusted


def cleaned(soh_percent: pd.Series, curves: dict[int, Curve] | None = None) -> History:
    """Build the history from SOH by cycle, in the order of the source's rows."""
    notes = [_NOT_POSITIVE] if (soh_percent <= 0).any() else []
    rows, restart_note = _counted_on(soh_percent[soh_percent > 0].astype(float))
    notes += [restart_note or _on_repeats(rows)]
    whole = rows >= rows.groupby(level=0).transform("max") - _JUMP_POINTS
    history = History.of(rows[whole.to_numpy()], curves)
    if (dips := _dips(history)).any():
        history = history.take(~dips)
        notes.append(_DIP)
    if count := _fallen_rows(history):
        history = history.take(slice(-count))
        notes.append(SUDDEN_FALL)
    return replace(history, notes=tuple(filter(None, notes)))


def _counted_on(rows: pd.Series) -> tuple[pd.Series, str]:
    """Continue a cycle count that starts again, if the capacity shows that it is the same cell."""
    steps = np.sign(np.diff(rows.index))
    if steps.sum() < 0:  # the newest row is first
        rows, steps = rows[::-1], -steps[::-1]
    starts = np.flatnonzero(steps < 0) + 1
    if not 0 < _MIN_RUN_ROWS * len(starts) < len(rows):
        return rows, ""
    joined, note = rows.iloc[: starts[0]], ""
    for start, stop in zip(starts, [*starts[1:], len(rows)], strict=True):
        run, before = rows.iloc[start:stop], History.of(joined)
        overlap = run[(run.index >= before.cycles[0]) & (run.index <= before.last_cycle)]
        differences = overlap - np.interp(overlap.index, before.cycles, before.soh_percent)
        from_first_row = run.index[0] <= before.cycles[:2].max()
        if from_first_row and len(overlap) and differences.abs().median() > _SAME_POINTS:
            to_start, to_end = np.abs(History.of(run).trend[0] - before.trend[[0, -1]])
            if to_end <= min(_JUMP_POINTS, to_start / 2):
                unseen = max(before.spacing - run.index[0], 0)  # so the rows keep their spacing
                run, note = run.set_axis(run.index + before.last_cycle + unseen), _RESTARTED
            elif len(overlap) > 1:
                return rows, MIXED
        joined = pd.concat([joined, run])
    return joined, note and (MIXED if _on_repeats(joined) == MIXED else note)


def _on_repeats(rows: pd.Series) -> str:
    by_cycle = rows.groupby(level=0)
    ranges = (by_cycle.max() - by_cycle.min())[by_cycle.size() > 1]
    if ranges.empty:
        return ""
    many = (ranges > _CONFLICT_POINTS).sum() > max(_CONFLICT_SHARE * by_cycle.ngroups, 1)
    return MIXED if many else _MERGED


def _dips(history: History) -> np.ndarray:
    """Check-ups far under both neighbours. In a dense history, the trend removes dips."""
    values = history.soh_percent
    if history.is_dense or len(history) < 3:
        return np.zeros(len(history), bool)
    lower_neighbour = np.minimum([np.inf, *values[:-1]], [*values[1:], -np.inf])
    return values < lower_neighbour - _JUMP_POINTS


def ends_unconfirmed(history: History, percent: float) -> bool:
    """Whether the last check-up alone is under `percent`, and the fade did not lead there."""
    values = history.soh_percent
    if history.is_dense and len(history) > MIN_ROWS:
        return False
    rates = -np.diff(values) / np.diff(history.cycles)
    expected = _KNEE_FACTOR * rates[-3:-1].max(initial=0)
    return bool(values[-2] >= percent > values[-1] and rates[-1] > expected)


def has_step(history: History, end_cycle: float | None) -> bool:
    """Whether the SOH falls for good, before the end of life, by more than the fade explains.

    A knee is no step, as its fall goes on. The last row is left to `_fallen_rows`.
    """
    if len(history) < 3:
        return False
    cycles, values = history.cycles, np.minimum(history.trend, history.soh_percent)
    gaps = np.diff(cycles)[:-1]
    falls = values[:-2] - np.maximum.accumulate(values[::-1])[::-1][1:-1]
    since_start = (values[0] - values[1:-1]) / (cycles[1:-1] - cycles[0])
    before = np.r_[0, np.maximum(-np.diff(values[:-1]) / gaps, since_start)[:-1]]
    after = (values[1:-1] - values[-1]) / (cycles[-1] - cycles[1:-1])
    after[0] = np.inf  # a new cell fades fastest at first
    knee = (_KNEE_FACTOR * after * gaps).clip(0, _KNEE_POINTS)
    steps = falls > _JUMP_POINTS + np.maximum(_KNEE_FACTOR * before * gaps, knee)
    return bool(steps[cycles[:-2] < (end_cycle or np.inf)].any())


def _fallen_rows(history: History) -> int:
    """The number of last rows that lie far under what the fade before them leads to."""
    most = min(_MAX_LOW_ROWS if history.is_dense else 1, len(history) - 2)
    for count in range(1, most + 1):
        before = history.take(slice(-count))
        share = 0.1 if before.is_dense else np.diff(before.cycles)[-1] / np.ptp(before.cycles)
        rate = -min(before.slope(share), before.slope(1), 0)
        expected = rate * (history.cycles[-count:] - before.last_cycle)
        falls = min(before.trend[-1], before.soh_percent[-1]) - history.soh_percent[-count:]
        if (falls > _JUMP_POINTS + _KNEE_FACTOR * expected).all():
            lasts = np.ptp(history.cycles[-count:]) >= _MAX_LOW_CYCLES
            return 0 if lasts and history.trend[-1] < history.soh_percent[-count] else count
    return 0
