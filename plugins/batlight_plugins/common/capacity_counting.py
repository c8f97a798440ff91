"""What each cycle of a cell delivered, and which cycles give no label."""

from typing import Literal

import numpy as np
import pandas as pd

from batlight.data import charge_steps, find_phases
from batlight.errors import BatlightError, suggest
from batlight.io import CURRENT, CYCLE, TIME, VOLTAGE
from batlight_plugins.common.cycle_lists import rows_by_cycle

LabelUnit = Literal["percent", "fraction", "Ah", "mAh"]
Curve = tuple[np.ndarray, np.ndarray]  # the voltage of a discharge, and the charge delivered

_MAX_ONSET_S = 60.0  # a load may have begun this long before its first row
_CUTOFF_MARGIN_VOLT = 0.02  # a discharge that ends this near to the cut-off has reached it
_MAX_MISSING_SHARE = 0.03  # of the charge; a discharge that lacks more was cut short
_NEIGHBOURS = 7  # labels whose median shows an outlier


def count_capacities(
    table: pd.DataFrame, rated_capacity_ah: float, cutoff_volt: float | None
) -> tuple[pd.Series, dict[int, str]]:
    """Count the Ah of each cycle's whole discharge, and say why each other cycle has none.

    Without `cutoff_volt`, a discharge is cut short if the cell's deepest one gave over 3 % of its
    charge below the voltage at which this one ends.
    """
    curves, reasons = discharge_curves(table, rated_capacity_ah)
    capacities_ah = {}
    deepest = _deepest(curves)
    for cycle, (voltage_v, delivered_ah) in curves.items():
        end_v = voltage_v.min() - _CUTOFF_MARGIN_VOLT
        if cutoff_volt is not None:
            whole = end_v <= cutoff_volt
            capacity_ah = _down_to(cutoff_volt, voltage_v, delivered_ah)
        else:
            missing = 1 - _down_to(end_v, *deepest) / deepest[1].max()
            whole, capacity_ah = missing <= _MAX_MISSING_SHARE, delivered_ah.max()
        if whole and capacity_ah > 0:
            capacities_ah[cycle] = capacity_ah
        else:
            reasons[cycle] = "cut short"
    return pd.Series(capacities_ah, dtype=float), reasons


def discharge_curves(
    table: pd.DataFrame, rated_ah: float
) -> tuple[dict[int, Curve], dict[int, str]]:
    """Give the curve of each cycle's one discharge, in Ah, and say why each other has none."""
    curves, reasons = {}, {}
    signals = table[[TIME, VOLTAGE, CURRENT]].to_numpy(float)
    for cycle, rows in rows_by_cycle(table[CYCLE].to_numpy()):
        own = signals[rows]
        time_s, voltage_v, current_a = own[~np.isnan(own).any(axis=1)].T
        steps = charge_steps(time_s, current_a, rated_ah)
        charge_ah = steps.charge_ah.cumsum()
        spans = find_phases(charge_ah, current_a, rated_ah, "discharge") if len(time_s) else []
        if len(spans) != 1:
            reasons[cycle] = "more than one discharge" if spans else "no discharge"
            continue
        (span,) = spans
        if steps.unknown[span][1:].any():
            reasons[cycle] = "a gap under load"
            continue
        onset_ah = -current_a[span.start] * _onset_s(time_s, span.start) / 3600
        curves[cycle] = voltage_v[span], onset_ah + charge_ah[span.start] - charge_ah[span]
    return curves, reasons


def _onset_s(time_s: np.ndarray, first: int) -> float:
    """The load began before its first sample: cyclers log at the end of an interval."""
    if not 0 < first < len(time_s) - 1:
        return 0.0
    before_s, after_s = np.diff(time_s[first - 1 : first + 2])
    return float(before_s) if before_s <= max(_MAX_ONSET_S, 2 * after_s) else 0.0


def _deepest(curves: dict[int, Curve]) -> Curve:
    """Find the discharge that ends lowest, among those that give at least half of the most."""
    most_ah = max((delivered_ah.max() for _, delivered_ah in curves.values()), default=0)
    large = (curve for curve in curves.values() if curve[1].max() >= most_ah / 2 > 0)
    return min(large, key=lambda curve: curve[0].min(), default=(np.zeros(1), np.ones(1)))


def _down_to(volt: float, voltage_v: np.ndarray, delivered_ah: np.ndarray) -> float:
    """The charge up to the first row clearly under `volt`. A hold at `volt` counts in full."""
    under = np.flatnonzero(voltage_v < volt - _CUTOFF_MARGIN_VOLT / 4)
    return float(delivered_ah[under[0]] if len(under) else delivered_ah.max())


def label_percent(
    table: pd.DataFrame, column: str, unit: LabelUnit, rated_capacity_ah: float
) -> pd.Series:
    if column not in table:
        raise BatlightError(f"There is no label column {column!r}. {suggest(column, table)}")
    if table[column].dtype.kind not in "iuf":
        raise BatlightError(f"The label column {column!r} must hold numbers.")
    per_unit = {"percent": 1, "fraction": 100, "Ah": 100 / rated_capacity_ah}
    return table[column] * per_unit.get(unit, 0.1 / rated_capacity_ah)


def outliers(soh_percent: pd.Series, points: float) -> pd.Series:
    """Whether each label is far from the median of those around it, beyond the usual fade."""
    around = soh_percent.rolling(_NEIGHBOURS, center=True, min_periods=1).median()
    fade = np.nan_to_num(abs(soh_percent.diff().median())) if len(soh_percent) > 1 else 0
    return (soh_percent - around).abs() > points + 2 * fade  # at either end, the median lags
