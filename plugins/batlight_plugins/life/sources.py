"""Histories from cycler logs and from tables of capacities."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from batlight.data import find_cycles
from batlight.errors import BatlightError, NoLogError
from batlight.io import CURRENT, CYCLE, TIME, VOLTAGE, Reading, ReadOptions, numeric_columns
from batlight_plugins.common.capacity_counting import count_capacities, discharge_curves
from batlight_plugins.life.cleaning import cleaned
from batlight_plugins.life.history import Curve, History
from batlight_plugins.soh.capacity_table import SOH, has_cycles, read_capacities

_MIN_ROWS_PER_CYCLE = 3  # a cycler's summary has a voltage and a current too
_CURVE_POINTS = 200  # at which a discharge curve is stored
_WHOLE_SHARE = 0.8  # of the first discharge's span of voltage
_NEEDED = "Life needs a log, or a table with cycles and capacities."


def read_history(
    source: Path | pd.DataFrame,
    read_log: Callable[[], Reading],
    rated_ah: Callable[[str], float],
    options: ReadOptions,
    column: str | None = None,
) -> Reading:
    """Read the source as a log, or else as a table with SOH. NoLogError says it is neither."""
    try:
        log = read_log()
    except BatlightError as as_log:
        try:
            return by_cycle(read_capacities(source, rated_ah, options, column))
        except BatlightError as as_table:
            if not isinstance(as_log, NoLogError):
                cause = str(as_log).split(": ", 1)[-1]
                raise BatlightError(f"{as_table} Nor can it be read as a log: {cause}") from as_log
            if has_cycles(source, options):
                raise
            cause = as_log.cause.partition(". ")[0].removesuffix(".")  # without a log's remedy
            raise NoLogError(str(as_table), f"{cause}. {_NEEDED}") from as_table
    if CYCLE in log.table and len(log.table) < _MIN_ROWS_PER_CYCLE * log.table[CYCLE].nunique():
        return by_cycle(read_capacities(source, rated_ah, options, column))
    return log


def by_cycle(reading: Reading) -> Reading:
    if CYCLE not in reading.table:
        raise BatlightError(f"{reading.path}: life is counted in cycles. Add a column {CYCLE}.")
    return reading


def is_log(table: pd.DataFrame) -> bool:
    return VOLTAGE in table or "Voltage / V" in table


def history_of_table(table: pd.DataFrame) -> History:
    rows = numeric_columns(table, [CYCLE, SOH]).dropna()
    return cleaned(rows.set_index(CYCLE)[SOH])


def history_of_log(
    log: pd.DataFrame, rated_ah: float, cutoff_volt: float | None, with_curves: bool
) -> History:
    """Count the log's whole discharges. A note says why other cycles give no capacity."""
    log = log.assign(**{CYCLE: find_cycles(log, rated_ah)})
    log = numeric_columns(log, [CYCLE, TIME, VOLTAGE, CURRENT])
    capacities_ah, reasons = count_capacities(log, rated_ah, cutoff_volt)
    curves = curves_of(log, rated_ah) if with_curves else {}
    history = cleaned(100 * capacities_ah / rated_ah, curves)
    left_out = ", ".join(f"{n} ({why})" for why, n in Counter(reasons.values()).items())
    notes = [f"Cycles without a capacity: {left_out}."] if left_out else []
    return replace(history, notes=(*notes, *history.notes))


def curves_of(log: pd.DataFrame, rated_ah: float) -> dict[int, Curve]:
    """The discharges that span most of the voltage, each on an even grid of its own voltages."""
    curves, first_span = {}, None
    for cycle, (volt, delivered_ah) in discharge_curves(log, rated_ah)[0].items():
        falling = np.minimum.accumulate(volt)
        first_span = first_span or np.ptp(falling)
        if np.ptp(falling) > _WHOLE_SHARE * first_span:
            grid = np.linspace(falling[-1], falling[0], _CURVE_POINTS)
            percent = np.interp(grid, falling[::-1], 100 * delivered_ah[::-1] / rated_ah)
            curves[int(cycle)] = grid.astype(np.float32), percent.astype(np.float32)
    return curves
