"""What can be scored with no reference: the voltage, and how well the capacity repeats."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from batlight.cell import CellModel
from batlight.data import ESTIMATE, STATUS, TRUSTED, Split
from batlight.io import TIME
from batlight.nn import Model
from batlight_plugins.soc.field.datamodule import BMS_SOC, SPLITS, FieldLog
from batlight_plugins.soc.suites.cases import LABEL
from batlight_plugins.soc.suites.rows import ELAPSED_S, FIRST, SECONDS, outputs_at_rows
from batlight_plugins.soc.target import SOH_COLUMNS

AHEAD_S = 1800.0

_SETTLING_S = 60.0  # of the estimate, after a fresh start
_PARTS, _MAX_PARTS = 4, 8
_PART_POINTS = 150.0  # a log is not cut into parts that move less charge...
_LEAST_POINTS = 50.0  # ...and one that moves less than this shows no capacity


def voltage_ahead(
    cell: CellModel, model: Model, signals: np.ndarray, estimates: np.ndarray
) -> np.ndarray:
    """At each step of a stretch: from the SOC that was estimated AHEAD_S before, and the count."""
    period_s, (_, ampere, celsius) = model.spec.sampler.period_s, signals.T.astype(float)
    step = np.arange(len(ampere))
    settled = step.clip(None, round(_SETTLING_S / period_s))
    origin = np.maximum(step - round(AHEAD_S / period_s), settled)
    count = ampere.cumsum() * period_s / 36 / model.spec.rated_capacity_ah
    soc_percent = (estimates[origin] + count - count[origin]).clip(0, 100)
    return cell.voltage(soc_percent, ampere, celsius, period_s)


def streamed(model: Model, log: FieldLog, split: Split) -> pd.DataFrame:
    """The estimates at the rows of a split, as they were measured. The stream begins before it."""
    own = log.steps.time_s[log.splits == SPLITS.index(split)]
    if not len(own):
        return pd.DataFrame()
    table = log.table[log.table[TIME].between(log.steps.time_s[log.splits > 0][0], own[-1])]
    rows = _outputs(model, table)
    kept = table.iloc[rows.index].filter([TIME, BMS_SOC]).set_axis(rows.index)
    bounded = model.with_bounds(rows[[ESTIMATE, *model.extras]], rows[ELAPSED_S], rows[FIRST])
    kept = kept.assign(cell=log.name, **bounded, **{TRUSTED: rows[STATUS] == 0})
    return kept.assign(**{SECONDS: rows[SECONDS]})[kept[TIME] >= own[0]]


def _outputs(model: Model, table: pd.DataFrame) -> pd.DataFrame:
    return outputs_at_rows(model, table.assign(**{LABEL: np.nan}))


def capacities(model: Model, logs: Sequence[FieldLog]) -> dict[str, dict[str, float]]:
    """The SOH at the end of some parts of the logs. The model starts afresh in each."""
    parts = {}
    for log in logs if SOH_COLUMNS[0] in model.extras else ():
        moved = np.abs(log.steps.counted).cumsum()
        count = int(np.clip(moved[-1] // _PART_POINTS, 1, math.ceil(_PARTS / len(logs))))
        edges = np.searchsorted(moved, moved[-1] * np.linspace(0, 1, count + 1))
        edges_s = log.steps.time_s[edges]
        for number in range(count if moved[-1] > _LEAST_POINTS else 0):
            name = f"{log.name}, part {number + 1} of {count}" if count > 1 else log.name
            parts[name] = log.table[log.table[TIME].between(*edges_s[number : number + 2])]
    found = {}
    for name in list(parts)[:: max(math.ceil(len(parts) / _MAX_PARTS), 1)]:
        last = _outputs(model, parts[name])[list(SOH_COLUMNS)].iloc[-1]
        found[name] = dict(zip(("SOH / %", "lower", "upper"), last.tolist(), strict=True))
    return found


def from_straight_line(estimates: pd.Series, other: pd.Series) -> float:
    """The mean distance in points. A BMS's 0 to 100 is often only a part of the cell's range."""
    known = estimates.notna() & other.notna()
    design = np.c_[other[known], np.ones(known.sum())]
    return float(
        np.abs(design @ np.linalg.lstsq(design, estimates[known])[0] - estimates[known]).mean()
    )
