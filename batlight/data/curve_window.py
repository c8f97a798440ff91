"""The part of a charge or a discharge that a model reads."""

import math
from dataclasses import dataclass
from typing import get_args

import numpy as np

from batlight.data.charge import counted_ah
from batlight.data.phases import Phase, direction
from batlight.errors import BatlightError, suggest
from batlight.io.table import CURRENT, TIME, VOLTAGE

Signals = dict[str, np.ndarray]

_UNITS = {"time_s": "s", "charge_ah": "Ah", "voltage_volt": "V"}
_REACH = 2.0  # sampling intervals over which a curve is extended to the edge of its window
_NEAR_SHARE = 0.01  # of the window's width


@dataclass(frozen=True, kw_only=True)
class CurveWindow:
    """A part of each cycle's curve. Give one pair of bounds, or none for the whole phase.

    Args:
        phase: Whether the window lies in the charge or in the discharge.
        time_s: From and to, in seconds since the first sample under load.
        charge_ah: From and to, in Ah moved since then.
        voltage_volt: The two voltages between which it lies, in any order.
        with_rest: The window also holds the last sample at rest before the load, if that is at most
            60 s before. Its voltage is the channel `rest_voltage_volt`.
    """

    phase: Phase = "discharge"
    time_s: tuple[float, float] | None = None
    charge_ah: tuple[float, float] | None = None
    voltage_volt: tuple[float, float] | None = None
    with_rest: bool = False

    def __post_init__(self) -> None:
        if self.phase not in get_args(Phase):
            raise BatlightError(f"data.window.phase: {suggest(self.phase, get_args(Phase))}")
        if len(self._bounds) > 1:
            raise BatlightError(
                f"data.window has {' and '.join(self._bounds)}. Keep one; set the rest to null."
            )
        for key, bounds in self._bounds.items():
            start, end = sorted(bounds) if key == "voltage_volt" else bounds
            if not 0 <= start < end < math.inf:
                raise BatlightError(
                    f"data.window.{key} must run from 0 or more to a larger number, "
                    f"not {list(bounds)}."
                )
            object.__setattr__(self, key, (float(start), float(end)))

    @property
    def _bounds(self) -> dict[str, tuple[float, float]]:
        return {key: getattr(self, key) for key in _UNITS if getattr(self, key) is not None}

    def __str__(self) -> str:
        bounds = (f" from {a:g} to {b:g} {_UNITS[key]}" for key, (a, b) in self._bounds.items())
        return self.phase + "".join(bounds) + (" after a rest" if self.with_rest else "")

    def cut(self, signals: Signals) -> Signals | None:
        """The window of one phase's samples, or None if they do not cover it.

        Interpolating at an edge would let in a sample from outside. So the curve is extended to
        each edge along the line through the two nearest samples inside.
        """
        if not self._bounds:
            return signals if np.ptp(signals[TIME]) > 0 else None
        position, start, end = self._axis(signals)
        first = int(np.append(position >= start, True).argmax())
        stop = first + int(np.append(position[first:] > end, True).argmax())
        # Of samples at one time, as at a change of step, the first stands for all.
        inside = first + np.flatnonzero(np.diff(signals[TIME][first:stop], prepend=-np.inf) > 0)
        if len(inside) < 2:
            return None
        near = _NEAR_SHARE * (end - start)
        (a, b), (y, z) = position[inside[:2]], position[inside[-2:]]
        before = _intervals_to_edge(a - start, b - a, near, crossed=first > 0)
        after = _intervals_to_edge(end - z, z - y, near, crossed=stop < len(position))
        if before is None or after is None:
            return None
        return {name: _extend(values[inside], before, after) for name, values in signals.items()}

    def _axis(self, signals: Signals) -> tuple[np.ndarray, float, float]:
        """Where each sample lies on an axis that rises through the phase, and the bounds on it."""
        sign = direction(self.phase)
        if self.time_s:
            return signals[TIME] - signals[TIME][0], *self.time_s
        if self.charge_ah:
            return sign * counted_ah(signals[TIME], signals[CURRENT]), *self.charge_ah
        assert self.voltage_volt
        start, end = sorted(sign * volt for volt in self.voltage_volt)
        return sign * signals[VOLTAGE], start, end


def _intervals_to_edge(distance: float, step: float, near: float, crossed: bool) -> float | None:
    if not crossed and distance > max(_REACH * step, near):
        return None
    return float(np.clip(distance / step, 0, _REACH)) if step > 0 else 0.0


def _extend(values: np.ndarray, before: float, after: float) -> np.ndarray:
    first = values[0] + before * (values[0] - values[1])
    last = values[-1] + after * (values[-1] - values[-2])
    return np.concatenate([[first], values, [last]])
