"""Cut discharge curves out of a cell table and resample them, for training and estimating alike."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from batlight.data.batch import Batch, DataSpec
from batlight.data.resampling import Resampler, sample_times
from batlight.errors import BatlightError
from batlight.io.table import CURRENT, CYCLE, TIME, UNIX_TIME, VOLTAGE, numeric_columns

PREPROCESSING = "discharges"
DISCHARGED_AH = "discharged_ah"  # a derived channel: the current's integral since the curve began

_REST_C_RATE = 0.01  # a smaller current counts as rest
_LEAD_IN_S = 60.0  # the rest that is kept before the load, as it shows the open-circuit voltage
_RECHARGE_SHARE = 0.1  # of the rated capacity; more than that separates two discharges


@dataclass(frozen=True, kw_only=True)
class Discharge:
    """One cycle's samples as measured, from just before the load to the voltage minimum."""

    cycle: int
    hours_since_previous: float  # from the start of the previous discharge; 0 for the first
    time_s: np.ndarray  # starts at 0
    signals: dict[str, np.ndarray]  # at least voltage, current, DISCHARGED_AH and the channels

    def at(self, times_s: np.ndarray, channels: Sequence[str]) -> np.ndarray:
        """The channels, linearly interpolated: (times, channels)."""
        return np.stack([np.interp(times_s, self.time_s, self.signals[c]) for c in channels], -1)


class _Unusable(Exception):
    """Why a cycle yields no curve."""


def find_discharges(
    table: pd.DataFrame, spec: DataSpec, spare: Sequence[str] = ()
) -> tuple[list[Discharge], dict[int, str]]:
    """The discharge of each cycle, and the reason for each cycle that has no usable one.

    A table without `cycle_count` is cycle 0. Samples that lack a needed value are left out.
    `spare` columns are not needed, but are kept in the curves in which they are complete.
    """
    measured = [TIME, VOLTAGE, CURRENT, *(name for name in spec.channels if name != DISCHARGED_AH)]
    table = numeric_columns(table, measured, optional=(CYCLE, UNIX_TIME, *spare))
    cycles = table.pop(CYCLE) if CYCLE in table else pd.Series(0, table.index)
    if (cycles % 1 != 0).any():
        raise BatlightError(f"Every row needs a whole number in {CYCLE!r}.")
    clock = UNIX_TIME if UNIX_TIME in table and table[UNIX_TIME].notna().all() else TIME

    discharges, unusable, previous_start_s = [], {}, None
    for cycle, rows in table.groupby(cycles.astype(int), sort=False):
        complete = np.isfinite(rows[measured].to_numpy()).all(axis=1)
        columns = {name: rows[name].to_numpy()[complete] for name in rows}
        try:
            span = _discharge_span(columns, spec.rated_capacity_ah)
        except _Unusable as reason:
            unusable[cycle] = str(reason)
            continue
        start_s = columns[clock][span.start]
        gap_s = 0.0 if previous_start_s is None else start_s - previous_start_s
        if previous_start_s is not None and gap_s <= 0:
            raise BatlightError(
                f"Cycle {cycle} starts no later than the cycle before it. Sort the rows by time, "
                f"and let {TIME!r} run on across cycles or add {UNIX_TIME!r}."
            )
        previous_start_s = start_s
        signals = {k: v[span] for k, v in columns.items() if np.isfinite(v[span]).all()}
        time_s = signals[TIME] = signals[TIME] - signals[TIME][0]
        signals[DISCHARGED_AH] = _discharged_ah(time_s, signals[CURRENT])
        discharges.append(
            Discharge(
                cycle=cycle, hours_since_previous=gap_s / 3600, time_s=time_s, signals=signals
            )
        )
    return discharges, unusable


def _discharged_ah(time_s: np.ndarray, current_a: np.ndarray) -> np.ndarray:
    trapezoids = np.diff(time_s) * (current_a[1:] + current_a[:-1]) / 2
    return np.concatenate([[0.0], -np.cumsum(trapezoids) / 3600])


def _discharge_span(columns: dict[str, np.ndarray], rated_capacity_ah: float) -> slice:
    time_s, current_a = columns[TIME], columns[CURRENT]
    if not len(time_s):
        raise _Unusable("no sample has all channels")
    if (np.diff(time_s) < 0).any():
        raise _Unusable("time runs backwards")
    rest_a = _REST_C_RATE * rated_capacity_ah
    loaded = np.flatnonzero(current_a < -rest_a)
    if not len(loaded):
        raise _Unusable("no discharge (negative) current")
    first, stop = loaded[0], loaded[-1] + 1
    discharged = _discharged_ah(time_s[first:stop], current_a[first:stop])
    if (np.maximum.accumulate(discharged) - discharged).max() > _RECHARGE_SHARE * rated_capacity_ah:
        raise _Unusable("more than one discharge")
    last = first + np.argmin(columns[VOLTAGE][first:stop])
    if time_s[last] == time_s[first]:
        raise _Unusable("the voltage does not fall under negative current")
    before_lead_in = (time_s[:first] < time_s[first] - _LEAD_IN_S) | (current_a[:first] > rest_a)
    return slice(np.flatnonzero(before_lead_in).max(initial=-1) + 1, last + 1)


def to_batch(
    discharges: Sequence[Discharge],
    spec: DataSpec,
    resampler: Resampler = "linear",
    rng: np.random.Generator | None = None,
) -> Batch:
    times = [sample_times(resampler, d.time_s[-1], spec.length, rng) for d in discharges]
    inputs = [d.at(t, spec.channels) for d, t in zip(discharges, times, strict=True)]
    hours = [d.hours_since_previous for d in discharges]
    return Batch(
        inputs=torch.from_numpy(np.stack(inputs)).float(),
        time_s=torch.from_numpy(np.stack(times)).float(),
        context={"hours_since_previous": torch.tensor(hours, dtype=torch.float32)},
    )
