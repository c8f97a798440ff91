"""Cut each cycle's curve out of a cell table and resample it, for training and estimating alike."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike

from batlight.data import (
    REST_C_RATE,
    REVERSAL_SHARE,
    Batch,
    CurveWindow,
    DataSpec,
    Sample,
    Sampler,
    counted_ah,
    find_cycles,
    find_phases,
)
from batlight.errors import BatlightError
from batlight.io import CURRENT, CYCLE, TIME, UNIX_TIME, VOLTAGE, numeric_columns
from batlight_plugins.common.channels import DISCHARGED_AH, REST_VOLTAGE
from batlight_plugins.common.cycle_lists import by_reason, rows_by_cycle

Signals = dict[str, np.ndarray]

_LEAD_IN_S = 60.0  # the rest that is kept before the load, as it shows the open-circuit voltage
_CUT_OFF_VOLT = 3.1  # a whole discharge ends under this voltage
_CUT_OFF_SHARES = (0.35, 0.5)  # of the range of training; they bound it, for other chemistries

Resampler = Literal["linear", "random", "anchors"]


@dataclass(frozen=True, kw_only=True)
class Discharge:
    """One cycle's samples: from just before the load to the voltage minimum, or its window."""

    cycle: int
    hours_since_previous: float  # from the start of the previous discharge; 0 if none or windowed
    time_s: np.ndarray  # starts at 0
    signals: dict[str, np.ndarray]  # at least voltage, current, DISCHARGED_AH and the channels
    stops_early: bool = False  # for a model of whole discharges

    def at(self, times_s: np.ndarray, channels: Sequence[str]) -> np.ndarray:
        """The channels, linearly interpolated: (times, channels)."""
        return np.array([np.interp(times_s, self.time_s, self.signals[c]) for c in channels]).T


class DischargeSampler(Sampler):
    """A sample is one cycle's discharge, or its `spec.window`, at `spec.length` even times."""

    unit = "cycles"

    def find(self, table: pd.DataFrame) -> tuple[list[Sample], list[str]]:
        curves, unusable = find_discharges(table, self.spec)
        reasons = by_reason(unusable.items())
        if not curves:
            wanted = self.spec.window or "discharge"
            raise BatlightError(f"The table has no usable {wanted}. {reasons}".strip())
        notes = [f"Some cycles were left out. {reasons}"] if unusable else []
        return [Sample({CYCLE: curve.cycle}, curve) for curve in curves], notes

    def find_in_use(
        self, table: pd.DataFrame, ranges: Mapping[str, Sequence[float]]
    ) -> tuple[list[Sample], list[str]]:
        """A whole discharge must end near the lowest voltage of training."""
        samples, notes = self.find(table)
        if self.spec.window or VOLTAGE not in ranges:
            return samples, notes
        end_volt = np.clip(_CUT_OFF_VOLT, *np.interp(_CUT_OFF_SHARES, (0, 1), ranges[VOLTAGE]))
        early = (bool(sample.data.signals[VOLTAGE][-1] > end_volt) for sample in samples)
        pairs = zip(samples, early, strict=True)
        return [Sample(s.keys, replace(s.data, stops_early=stops)) for s, stops in pairs], notes

    def batch(self, samples: Sequence[Sample]) -> Batch:
        return to_batch([sample.data for sample in samples], self.spec)

    def made_up_batch(self, ranges: Mapping[str, Sequence[float]]) -> Batch:
        batch, rise = super().made_up_batch(ranges), torch.linspace(0, 1, self.spec.length)
        size = torch.linspace(0.7, 0.9, len(batch.inputs))
        if DISCHARGED_AH in self.spec.channels:
            charge_ah = ranges[DISCHARGED_AH][1] * size.outer(rise)
            batch.inputs[..., self.spec.channel_index(DISCHARGED_AH)] = charge_ah
        batch.time_s, batch.context["hours_since_previous"] = 3000 * size.outer(rise), 6 * size
        return batch

    def describe(self) -> dict[str, Any]:
        return {"curve": str(self.spec.window or "discharge")}


class _Unusable(Exception):
    """Why a cycle yields no curve."""


def find_discharges(
    table: pd.DataFrame, spec: DataSpec, spare: Sequence[str] = ()
) -> tuple[list[Discharge], dict[int, str]]:
    """Find the curve of each cycle, and the reason for each cycle that has no usable one.

    Samples that lack a needed value are left out. `spare` columns are not needed, but are kept in
    the curves in which they are complete.
    """
    with_rest = spec.window and spec.window.with_rest
    derived = [DISCHARGED_AH, REST_VOLTAGE] if with_rest else [DISCHARGED_AH]
    measured = [TIME, VOLTAGE, CURRENT, *(name for name in spec.channels if name not in derived)]
    cycles = find_cycles(table, spec.rated_capacity_ah)
    table = numeric_columns(table, measured, optional=(UNIX_TIME, *spare))
    clock = UNIX_TIME if UNIX_TIME in table and table[UNIX_TIME].notna().all() else TIME

    discharges, unusable, previous_start_s = [], {}, None
    whole = {name: table[name].to_numpy() for name in table}
    complete = np.logical_and.reduce([np.isfinite(whole[name]) for name in measured])
    for cycle, rows in rows_by_cycle(cycles):
        columns = {name: values[rows[complete[rows]]] for name, values in whole.items()}
        try:
            curve = _curve(columns, spec)
        except _Unusable as reason:
            unusable[cycle] = str(reason)
            continue
        start_s = curve[clock][0]
        gap_s = 0.0 if previous_start_s is None else start_s - previous_start_s
        if previous_start_s is not None and gap_s <= 0:
            raise BatlightError(
                f"Cycle {cycle} starts no later than the cycle before it. Sort the rows by time, "
                f"and let {TIME!r} run on across cycles or add {UNIX_TIME!r}."
            )
        previous_start_s = None if spec.window else start_s  # a window tells nothing of the past
        signals = {name: values for name, values in curve.items() if np.isfinite(values).all()}
        time_s = signals[TIME] = signals[TIME] - signals[TIME][0]
        signals[DISCHARGED_AH] = -counted_ah(time_s, signals[CURRENT])
        hours = gap_s / 3600
        discharges.append(
            Discharge(cycle=cycle, hours_since_previous=hours, time_s=time_s, signals=signals)
        )
    return discharges, unusable


def _curve(columns: Signals, spec: DataSpec) -> Signals:
    if not len(columns[TIME]):
        raise _Unusable("no sample has all channels")
    if (np.diff(columns[TIME]) < 0).any():
        raise _Unusable("time runs backwards")
    if spec.window:
        return _first_window(columns, spec.window, spec.rated_capacity_ah)
    span = _discharge_span(columns, spec.rated_capacity_ah)
    return {name: values[span] for name, values in columns.items()}


def _first_window(columns: Signals, window: CurveWindow, rated_capacity_ah: float) -> Signals:
    charge_ah = counted_ah(columns[TIME], columns[CURRENT])
    for span in find_phases(charge_ah, columns[CURRENT], rated_capacity_ah, window.phase):
        curve = window.cut({name: values[span] for name, values in columns.items()})
        if curve and not window.with_rest:
            return curve
        if curve and _rests_before(columns, span.start, rated_capacity_ah):
            rest_volt = columns[VOLTAGE][span.start - 1]
            return curve | {REST_VOLTAGE: np.full_like(curve[TIME], rest_volt)}
    raise _Unusable(f"no {window}")


def _rests_before(columns: Signals, row: int, rated_capacity_ah: float) -> bool:
    recent = row > 0 and columns[TIME][row] - columns[TIME][row - 1] <= _LEAD_IN_S
    return bool(recent and abs(columns[CURRENT][row - 1]) <= REST_C_RATE * rated_capacity_ah)


def _discharge_span(columns: Signals, rated_capacity_ah: float) -> slice:
    time_s, current_a = columns[TIME], columns[CURRENT]
    rest_a = REST_C_RATE * rated_capacity_ah
    loaded = np.flatnonzero(current_a < -rest_a)
    if not len(loaded):
        raise _Unusable("no discharge (negative) current")
    first, stop = loaded[0], loaded[-1] + 1
    discharged = -counted_ah(time_s[first:stop], current_a[first:stop])
    if (np.maximum.accumulate(discharged) - discharged).max() > REVERSAL_SHARE * rated_capacity_ah:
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
    times = sample_times(resampler, [d.time_s[-1] for d in discharges], spec.length, rng)
    inputs = [d.at(t, spec.channels) for d, t in zip(discharges, times, strict=True)]
    hours = [d.hours_since_previous for d in discharges]
    return Batch(
        inputs=torch.from_numpy(np.array(inputs, np.float32)),
        time_s=torch.from_numpy(np.ascontiguousarray(times, np.float32)),
        context={"hours_since_previous": torch.tensor(hours, dtype=torch.float32)},
    )


def sample_times(
    resampler: Resampler, duration_s: ArrayLike, count: int, rng: np.random.Generator | None = None
) -> np.ndarray:
    """Give `count` rising times within each duration, as SambaMixer (Olalde-Verano et al.) does."""
    anchors = np.linspace(0, np.asarray(duration_s), count, axis=-1)
    if resampler == "linear":
        return anchors
    assert rng is not None
    ends = anchors[..., -1:]
    if resampler == "random":
        return np.sort(ends * rng.random(anchors.shape))
    return np.clip(anchors + ends / (count - 1) * rng.uniform(-0.5, 0.5, anchors.shape), 0, ends)
