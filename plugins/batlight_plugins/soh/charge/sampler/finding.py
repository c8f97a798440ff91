"""Find the charges in a log, and the rest after each full one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from batlight.data import ASSUMED_CELSIUS, REST_C_RATE, find_cycles
from batlight.errors import BatlightError
from batlight.io import (
    AMBIENT_TEMPERATURE,
    CURRENT,
    SURFACE_TEMPERATURE,
    TIME,
    VOLTAGE,
    numeric_columns,
)
from batlight_plugins.soh.charge.sampler.curves import cut

MAX_PAUSE_S = 60.0  # a charge goes on after a pause of up to this, unless the cell was discharged
MIN_CHARGE_PERCENT = 1.0  # less is no charge, but for example braking
FULL_C_RATE = 0.2  # a charge that ends under this current is taken to be full
REST_FROM_S = 120.0  # a rest is read from this time after the current has stopped
MIN_REST_S = 600.0  # a shorter rest is not used
MAX_REST_S = 1680.0  # a longer rest is cut here
# After MIN_REST_S the voltage moves slowly. A jump ends the rest: the load has begun, although the
# row still has the current of the step before, or the reading has failed.
REST_JUMP_VOLT = 0.015
REST_DRIFT_VOLT_PER_S = 1e-4
NO_REST = np.empty((0, 3))


@dataclass(frozen=True)
class Charge:
    """Either `curve` or `rest` may have no rows."""

    cycle: int
    end_s: float  # the time of its last row, with the rest
    curve: np.ndarray  # percent of the rated capacity, voltage, current, temperature
    rest: np.ndarray  # seconds since the current stopped, voltage, temperature
    start_seen: bool = False  # whether the log shows the current being switched on
    jumped: bool = False  # whether a jump of the voltage ended the rest

    @property
    def percent(self) -> float:
        return float(self.curve[-1, 0] - self.curve[0, 0]) if len(self.curve) else 0.0

    @property
    def rested_s(self) -> float:
        return float(self.rest[-1, 0] - self.rest[0, 0]) if len(self.rest) else 0.0


def signals_of(table: pd.DataFrame, temperature: str) -> tuple[np.ndarray, list[str]]:
    """Give time, voltage, current and temperature, and a note if the temperature is replaced."""
    names = dict.fromkeys([temperature, SURFACE_TEMPERATURE, AMBIENT_TEMPERATURE])
    columns = numeric_columns(table, [TIME, VOLTAGE, CURRENT], optional=names)
    columns = columns.where(np.isfinite(columns))
    found = next((name for name in names if name in columns and columns[name].notna().any()), None)
    celsius = columns[found].ffill().bfill() if found else np.full(len(table), ASSUMED_CELSIUS)
    notes = [f"The log has no {temperature}, so {found or f'{ASSUMED_CELSIUS:g} degC'} is used."]
    signals = np.column_stack([columns[[TIME, VOLTAGE, CURRENT]], celsius])
    return signals, [] if found == temperature else notes


def find_charges(
    table: pd.DataFrame, temperature: str, rated_ah: float, max_gap_s: float
) -> tuple[list[Charge], list[str]]:
    """Rows without a voltage or a current are left out."""
    signals, notes = signals_of(table, temperature)
    complete = np.isfinite(signals).all(1)
    signals, cycles = signals[complete], find_cycles(table, rated_ah)[complete]
    if (np.diff(signals[:, 0]) < 0).any():
        raise BatlightError("The time runs backwards. Sort the rows by time.")
    log = _Log(signals, cycles, rated_ah, max_gap_s)
    found = list(log.charges())
    if not (log.charging.any() or log.discharging.any()) and (found := list(log.lone_rests())):
        notes.append("The log has no current, so each rest is taken to follow a full charge.")
    if found and all(c.cycle == found[0].cycle for c in found):  # no cycles are known
        found = [replace(c, cycle=c.cycle + number) for number, c in enumerate(found)]
    return found, notes


class _Log:
    def __init__(
        self, signals: np.ndarray, cycles: np.ndarray, rated_ah: float, max_gap_s: float
    ) -> None:
        self.signals, self.cycles = signals, cycles
        self.time_s, self.c_rate = signals[:, 0], signals[:, 2] / rated_ah
        self.charging, self.discharging = self.c_rate > REST_C_RATE, self.c_rate < -REST_C_RATE
        self.after_gap = np.diff(self.time_s, prepend=-np.inf) > max_gap_s
        breaks = self.charging | self.discharging | self.after_gap
        self._rest_ends = np.append(np.flatnonzero(breaks), len(signals))

    def charges(self) -> Iterator[Charge]:
        rows = np.flatnonzero(self.charging)
        interrupted = np.diff((self.discharging | self.after_gap).cumsum()[rows]) > 0
        paused = (np.diff(rows) > 1) & (np.diff(self.time_s[rows]) > MAX_PAUSE_S)
        for part in filter(len, np.split(rows, np.flatnonzero(interrupted | paused) + 1)):
            rate, first, last = self.c_rate[part], part[0], part[-1]
            steps = np.diff(self.time_s[part]) * (np.diff(part) == 1) * (rate[1:] + rate[:-1]) / 72
            if steps.sum() < MIN_CHARGE_PERCENT:
                continue
            curve = np.column_stack([np.r_[0, steps.cumsum()], self.signals[part, 1:]])
            stop = self._rest_end(last + 1) if rate[-1] <= FULL_C_RATE else last + 1
            rest, jumped = self._rest(last + 1, stop, self.time_s[last])
            end_s, seen = float(self.time_s[stop - 1]), not self.after_gap[first]
            yield Charge(int(self.cycles[first]), end_s, curve, rest, seen, jumped)

    def lone_rests(self) -> Iterator[Charge]:
        """The current is taken to have stopped one interval before the first row."""
        for first in np.flatnonzero(self.after_gap).tolist():
            if (stop := self._rest_end(first + 1)) - first > 1:
                stopped_s = 2 * self.time_s[first] - self.time_s[first + 1]
                rest, jumped = self._rest(first, stop, stopped_s)
                if len(rest):
                    end_s = float(self.time_s[stop - 1])
                    yield Charge(
                        int(self.cycles[first]), end_s, np.empty((0, 4)), rest, False, jumped
                    )

    def _rest_end(self, row: int) -> int:
        return int(self._rest_ends[np.searchsorted(self._rest_ends, row)])

    def _rest(self, first: int, stop: int, stopped_s: float) -> tuple[np.ndarray, bool]:
        rest = self.signals[first:stop, [0, 1, 3]] - [stopped_s, 0, 0]
        pause_s, step_volt = np.abs(np.diff(rest[:, :2], axis=0)).T
        jumps = step_volt > REST_JUMP_VOLT + REST_DRIFT_VOLT_PER_S * pause_s
        jumps &= (rest[1:, 0] >= MIN_REST_S) & (rest[:-1, 0] < MAX_REST_S)
        if jumped := bool(jumps.any()):
            rest = rest[: jumps.argmax() + 1]
        usable = len(rest) and rest[0, 0] <= 2 * REST_FROM_S and rest[-1, 0] >= MIN_REST_S
        if usable and rest[0, 0] > REST_FROM_S:
            rest = np.vstack([[REST_FROM_S, *rest[0, 1:]], rest])
        return cut(rest, REST_FROM_S, MAX_REST_S) if usable else NO_REST, jumped
