"""Find the charges, discharges and cycles of a cell from its current."""

from typing import Literal

import numpy as np
import pandas as pd

from batlight.data.charge import REST_C_RATE, charge_steps
from batlight.errors import BatlightError
from batlight.io.table import CURRENT, CYCLE, TIME, VOLTAGE, numeric_columns

Phase = Literal["charge", "discharge"]

REVERSAL_SHARE = 0.1  # of the rated capacity; more than that the other way ends a phase
_MIN_CYCLE_SHARE = 0.05
_UNLOGGED_CHARGE_S = 600.0


def direction(phase: Phase) -> int:
    return 1 if phase == "charge" else -1


def find_phases(
    charge_ah: np.ndarray, current_a: np.ndarray, rated_capacity_ah: float, phase: Phase
) -> list[slice]:
    """Each charge, or each discharge, from its first to its last sample under load.

    Rests and short reversals, such as the braking in a drive cycle, do not end one.
    """
    moved_ah = direction(phase) * charge_ah
    loaded = direction(phase) * current_a > REST_C_RATE * rated_capacity_ah
    edges = np.flatnonzero(np.diff(loaded, prepend=False, append=False)).tolist()
    spans: list[slice] = []
    peak_ah = np.inf
    for start, stop in zip(edges[::2], edges[1::2], strict=True):
        if peak_ah - moved_ah[start] > REVERSAL_SHARE * rated_capacity_ah:
            spans.append(slice(start, stop))
            peak_ah = -np.inf
        spans[-1] = slice(spans[-1].start, stop)
        peak_ah = max(peak_ah, moved_ah[stop - 1])
    return spans


def find_cycles(table: pd.DataFrame, rated_capacity_ah: float) -> np.ndarray:
    """The cycle of each row: `cycle_count` if that counts, else numbers found from the current.

    A found cycle ends with its discharge. They count on from the table's one number, or from 0.
    """
    table = numeric_columns(table, (TIME, VOLTAGE, CURRENT), optional=[CYCLE])
    given = table.pop(CYCLE).to_numpy() if CYCLE in table else np.zeros(len(table))
    if (given % 1 != 0).any():
        raise BatlightError(f"Every row needs a whole number in {CYCLE!r}.")
    rows = np.flatnonzero(np.isfinite(table.to_numpy()).all(axis=1))
    if len(rows) < 2 or np.ptp(given) > 0:
        return given.astype(int)
    time_s, voltage_v, current_a = table.to_numpy()[rows].T
    steps_ah = charge_steps(time_s, current_a, rated_capacity_ah).charge_ah[1:]
    unlogged = _unlogged_charges(time_s, voltage_v)
    steps_ah[unlogged] = rated_capacity_ah
    charge_ah = np.concatenate([[0.0], steps_ah.cumsum()])
    # A phase must also end where the log breaks off under load and goes on under load.
    current_a = np.where(np.concatenate([[False], unlogged]), 0.0, current_a)
    ends = [
        span.stop
        for span in find_phases(charge_ah, current_a, rated_capacity_ah, "discharge")
        if np.ptp(charge_ah[span]) >= _MIN_CYCLE_SHARE * rated_capacity_ah
    ]
    if ends and np.ptp(charge_ah[ends[-1] - 1 :]) < REVERSAL_SHARE * rated_capacity_ah:
        ends.pop()  # only rest follows
    starts = [end for end in ends if end < len(rows)]
    return given.astype(int) + np.searchsorted(rows[starts], np.arange(len(table)), "right")


def _unlogged_charges(time_s: np.ndarray, voltage_v: np.ndarray) -> np.ndarray:
    """The pauses after which the cell is nearly full again, as in a log of discharges alone."""
    swing_v = np.ptp(voltage_v)
    return (
        (np.diff(time_s) > _UNLOGGED_CHARGE_S)
        & (np.diff(voltage_v) > 0.3 * swing_v)
        & (voltage_v[1:] > voltage_v.max() - 0.25 * swing_v)
    )
