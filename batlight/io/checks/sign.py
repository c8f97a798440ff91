"""Give the current the sign in which positive charges the cell."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from batlight.errors import BatlightError
from batlight.io.checks.scales import PACK_VOLT
from batlight.io.options import Sign
from batlight.io.parsing.units import fold

REVERSED = "Reversed the current's sign: the voltage shows that positive was discharge."

_DISCHARGE = re.compile(r"^(cc|cv|cp|cccv)?[\W_]*d\W*$|dis_?ch|dch|dsg|^dis\b|entlad|d.charg|放电")
_CHARGE = re.compile(r"^(cc|cv|cp|cccv)?[\W_]*c\W*$|charg|chg|chrg|^cha\b|^lade|充电")
_CLEAR_SHARE = 0.8  # by which one sign must outweigh the other
_MANY_STEPS = 20
_PROBES = 8  # a long file is tested in this many parts
_PROBE_ROWS = 250_000
_MIN_STEPS_OF_PERIOD = 8
_MAX_PERIODS = 12
_REMEDY = "Say which way is positive with --sign charge-positive or --sign discharge-positive."


def state_directions(states: pa.ChunkedArray) -> np.ndarray:
    """1 where the words of a state column say charge, -1 for discharge, else 0."""
    pieces = []
    for chunk in states.chunks:
        coded = chunk.fill_null("").dictionary_encode()
        words = map(fold, coded.dictionary.to_pylist())
        meanings = [-1 if _DISCHARGE.search(w) else int(bool(_CHARGE.search(w))) for w in words]
        pieces.append(np.array(meanings, np.int8)[coded.indices.to_numpy()])
    return np.concatenate(pieces)


@dataclass(frozen=True)
class _SignTest:
    """How the voltage follows the current. A score is 1 if it always does, and -1 if never."""

    at_steps: float  # the score where the current jumps
    steps: int
    at_steps_by_period: list[float]
    rise_v: float  # the total drift in the direction of a steady current
    fall_v: float  # the total drift against it
    typical_v: float

    @property
    def sign(self) -> int:
        if self.steps >= _MANY_STEPS and abs(self.at_steps) > _CLEAR_SHARE:
            return int(np.sign(self.at_steps))
        lead_v = self.rise_v - self.fall_v
        clear = abs(lead_v) > max(_CLEAR_SHARE * (self.rise_v + self.fall_v), 0.05 * self.typical_v)
        return int(np.sign(lead_v)) if clear else 0

    @property
    def goes_both_ways(self) -> bool:
        periods = self.at_steps_by_period
        if max(periods, default=0) > 0.5 and min(periods, default=0) < -_CLEAR_SHARE:
            return True
        less_v, more_v = sorted((self.rise_v, self.fall_v))
        return less_v > max(0.3 * more_v, 0.08 * self.typical_v)


def _test_sign(time_s: np.ndarray, voltage_v: np.ndarray, current_a: np.ndarray) -> _SignTest:
    whole = np.isfinite(voltage_v) & np.isfinite(current_a)
    spacing = len(whole) // _PROBES
    for start in range(0, len(whole), spacing) if spacing > _PROBE_ROWS else ():
        whole[start + _PROBE_ROWS : start + spacing] = False
    voltage_v, current_a = voltage_v[whole].astype("f4"), current_a[whole].astype("f4")
    steps_s = np.diff(time_s[whole]).astype("f4")
    if not (steps_s > 0).any() or not current_a.any():
        return _SignTest(0, 0, [], 0, 0, 1)
    unbroken = (steps_s >= 0) & (steps_s <= 100 * np.median(steps_s[steps_s > 0]))
    typical_v, largest_a = abs(float(np.median(voltage_v))), np.abs(current_a).max()
    change_a, change_v = np.diff(current_a), np.diff(voltage_v)
    noise_a = max(0.02 * largest_a, min(5 * np.median(np.abs(change_a)), 0.2 * largest_a))
    jumps = unbroken & (np.abs(change_a) > noise_a) & (np.abs(change_v) > 2e-4 * typical_v)
    products = change_a[jumps] * change_v[jumps]
    level_a = np.abs(current_a[1:])
    steady = unbroken & (np.abs(change_a) < 0.1 * level_a) & (level_a > 0.02 * largest_a)
    starts, ends = np.flatnonzero(np.diff(steady, prepend=False, append=False)).reshape(-1, 2).T
    drifts_v = (voltage_v[ends] - voltage_v[starts]) * np.sign(current_a[ends])
    drifts_v = drifts_v[np.abs(drifts_v) > 0.03 * typical_v]
    periods = min(len(products) // _MIN_STEPS_OF_PERIOD, _MAX_PERIODS)
    return _SignTest(
        at_steps=_balance(products),
        at_steps_by_period=list(map(_balance, np.array_split(products, max(periods, 1)))),
        steps=len(products),
        rise_v=float(drifts_v[drifts_v > 0].sum()),
        fall_v=float(-drifts_v[drifts_v < 0].sum()),
        typical_v=typical_v,
    )


def _balance(products: np.ndarray) -> float:
    return float(products.sum() / np.abs(products).sum()) if len(products) else 0.0


def signed_current(
    time_s: np.ndarray,
    voltage_v: np.ndarray,
    current_a: np.ndarray,
    *,
    directions: np.ndarray | None,
    stated: Sign | None,
    defined: bool,
    notes: list[str],
) -> np.ndarray:
    """`directions` come from a state column. `defined`: the format says that positive charges."""
    if stated == "discharge-positive":
        current_a = 0.0 - current_a
    elif stated is None and directions is not None:
        current_a = _by_state(current_a, directions, notes)
        defined = defined or bool((directions * current_a > 0).any())
    test = _test_sign(time_s, voltage_v, current_a)
    if stated:
        if test.sign < 0:
            notes.append(f"The voltage contradicts the stated sign, {stated}. Check it.")
        return current_a
    if _one_signed(current_a) and test.goes_both_ways:
        raise BatlightError(
            "The current has one sign, but the voltage both rises and falls. Name a column "
            "that says charge or discharge with --column state=NAME, or take the current as it is "
            "with --sign charge-positive."
        )
    if test.sign < 0 and not defined:
        notes.append(REVERSED)
        return 0.0 - current_a
    unknown = test.sign == 0 and not defined
    if test.sign < 0 or (
        unknown and (test.at_steps < -_CLEAR_SHARE or _sags(voltage_v, current_a))
    ):
        raise BatlightError(
            "The voltage falls where the current says charge, or rises where it says discharge. "
            + _REMEDY
        )
    # The loggers of packs often count a discharge as positive.
    if unknown and (test.steps >= _MANY_STEPS or test.typical_v > PACK_VOLT):
        notes.append(f"The voltage does not confirm that a positive current charges. {_REMEDY}")
    return current_a


def _sags(voltage_v: np.ndarray, current_a: np.ndarray) -> bool:
    """Whether the voltage moves against one steady current, from its start to its end."""
    sign = np.sign(np.nansum(current_a))
    voltage_v, current_a = sign * voltage_v, sign * current_a
    loaded = np.isfinite(voltage_v) & (current_a > 0)
    if loaded.sum() < _MANY_STEPS or np.nanmin(current_a) < 0:
        return False
    fifths = (np.array_split(values[loaded], 5) for values in (voltage_v, current_a))
    volt, ampere = (np.array([np.median(fifth) for fifth in parts]) for parts in fifths)
    falls = (np.diff(volt) <= 0).all() and volt[0] - volt[-1] > 0.003 * abs(volt[0])
    return bool(falls and ampere.min() > 0.9 * ampere.max())


def _one_signed(current_a: np.ndarray) -> bool:
    low, high = np.nanmin(current_a), np.nanmax(current_a)
    return bool(min(-low, high) <= 0.005 * max(-low, high))


def _by_state(current_a: np.ndarray, directions: np.ndarray, notes: list[str]) -> np.ndarray:
    along_a = directions * np.nan_to_num(current_a)
    against = {way: along_a[directions == way].sum() < 0 for way in (1, -1) if way in directions}
    if not any(against.values()):
        return current_a
    if _one_signed(current_a):
        notes.append("Gave the current its sign from the state column.")
        return np.where(directions == 0, current_a, directions * np.abs(current_a) + 0.0)
    if all(against.values()):
        notes.append(
            "Reversed the current's sign: the state column shows that positive was discharge."
        )
        return 0.0 - current_a
    return current_a
