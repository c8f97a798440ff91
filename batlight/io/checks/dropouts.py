"""Find impossible readings, and pauses in the log."""

from collections.abc import Callable

import numpy as np

from batlight.errors import number_of

_OVERLOAD = 1e12  # instruments write such numbers for a failed reading
_MIN_GAP_S = 600.0

Where = Callable[[int], str]


def blank_overloads(values: np.ndarray, label: str, where: Where, notes: list[str]) -> np.ndarray:
    return _blank(values, np.abs(values) > _OVERLOAD, f"overloads in {label!r}", where, notes)


def blank_dropouts(voltage_v: np.ndarray, where: Where, notes: list[str]) -> np.ndarray:
    """A voltage that jumps to zero is a lost contact. A half cell reaches zero gradually."""
    lost = np.abs(voltage_v) < 0.01
    if not lost.any():
        return voltage_v
    present = ~np.isnan(voltage_v)
    if (zero := lost[present]).all():
        return voltage_v
    starts, stops = np.flatnonzero(np.diff(zero, prepend=False, append=False)).reshape(-1, 2).T
    padded = np.concatenate([[np.inf], voltage_v[present], [np.inf]])
    jumps = (padded[starts] > 1) & (padded[stops + 1] > 1)
    lost[lost] = jumps.repeat(stops - starts)
    return _blank(voltage_v, lost, "drop-outs of the voltage to 0", where, notes)


def _blank(
    values: np.ndarray, bad: np.ndarray, what: str, where: Where, notes: list[str]
) -> np.ndarray:
    if not bad.any():
        return values
    notes.append(f"Emptied {bad.sum():,} {what}, the first in {where(int(bad.argmax()))}.")
    return np.where(bad, np.nan, values)


def note_gaps(time_s: np.ndarray, current_a: np.ndarray, where: Where, notes: list[str]) -> None:
    """Note pauses under load. The current in them is not known."""
    steps_s = np.diff(time_s)
    if not (steps_s > _MIN_GAP_S).any():
        return
    before, after = np.abs(current_a[:-1]), np.abs(current_a[1:])
    loaded = np.minimum(before, after) > 0.1 * np.nanmax(np.abs(current_a))
    if loaded.any():
        gaps = loaded & (steps_s > max(_MIN_GAP_S, 20 * np.percentile(steps_s[loaded], 90)))
        if gaps.any():
            notes.append(
                f"The log pauses under load in {number_of(gaps.sum(), 'places')}, for up to "
                f"{steps_s[gaps].max():,.0f} s, first before {where(int(gaps.argmax()) + 1)}."
            )
