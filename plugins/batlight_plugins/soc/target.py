"""State of charge, at each step of a stream."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from batlight.data import (
    ESTIMATE,
    SPREAD,
    TRUSTED,
    DataSpec,
    Estimates,
    HeldOutErrors,
    Intervals,
    Ranking,
    Split,
    Target,
)
from batlight.io import TIME
from batlight.nn import Model
from batlight_plugins.common.fade import fade, fastest_fade, lowest_capacity
from batlight_plugins.soc.suites.cases import CASES, LABEL, runs
from batlight_plugins.soc.suites.rows import SECONDS, outputs_at_rows

INITIAL_SOC = "initial_soc_percent"  # in `Batch.context`: the SOC at the first step; NaN if unknown
SOH_COLUMNS = ("soh_percent", "soh_lower_percent", "soh_upper_percent")  # if a head tracks capacity

_FULL_PERCENT = 98.0  # a stream whose first estimate is at least this has started from a full cell
_MIN_HALF_WIDTH = 0.1  # a count may match a counted reference better than either is true
_TIMES = 2000  # at which a held-out log is scored in each case
_STARTS = (0.0, 0.15, 0.3, 0.45, 0.6, 0.75)  # how far into each held-out recording a stream begins

_SETTLING_DAYS = 14  # until then, the SOH moves from its first guess, which would look like fade
_FADE_DAYS = (30, 180)  # the shortest and the longest stretch that is fitted
_FADE = fastest_fade(
    "fade_percent_per_30_days",
    "30 days",
    f"The trend of the estimated SOH in the last {_FADE_DAYS[1]} days. It needs "
    f"{_SETTLING_DAYS + _FADE_DAYS[0]} days with logs, as the SOH must settle first. A change of "
    "season or of use can look like fade.",
)


@dataclass(frozen=True, kw_only=True)
class SocIntervals(Intervals):
    """Intervals that narrow after a cold start. A start from a full cell has other widths."""

    full_times_s: list[float] = field(default_factory=list)
    full_half_widths: list[float] = field(default_factory=list)

    @classmethod
    def calibrate(
        cls, held_out: Sequence[HeldOutErrors], level: float, basis: str, narrowing: bool = True
    ) -> "SocIntervals":
        full = [errors for errors in held_out if errors.first_estimate >= _FULL_PERCENT]
        cold = [errors for errors in held_out if errors.first_estimate < _FULL_PERCENT]
        fields: dict[str, Any] = {"level": level, "basis": basis}
        for prefix, streams, narrows in (("", cold or held_out, narrowing), ("full_", full, False)):
            if streams:
                plain = Intervals.calibrate(streams, level, basis, narrows)
                half_widths = np.maximum(plain.half_widths, _MIN_HALF_WIDTH).tolist()
                fields |= {f"{prefix}times_s": plain.times_s, f"{prefix}half_widths": half_widths}
        return cls(**fields)

    def half_width(self, elapsed_s: Any, first_estimate: Any) -> Any:
        cold = super().half_width(elapsed_s, first_estimate)
        if not self.full_times_s:
            return cold
        full = np.interp(elapsed_s, self.full_times_s, self.full_half_widths)
        return np.where(first_estimate >= _FULL_PERCENT, full, cold)

    def around_soc(self, percent: Any, elapsed_s: Any, first_percent: float) -> tuple[Any, Any]:
        return SocTarget().bounds(self, percent, elapsed_s, first_percent)


class SocTarget(Target):
    """State of charge, in percent."""

    name, unit = "soc", "percent"
    label, symbol, error_symbol = "SOC", "%", "points"
    limits = (0.0, 100.0)
    takes_initial = True
    intervals = SocIntervals

    def change_per_ah(self, spec: DataSpec) -> float:
        return 100 / spec.rated_capacity_ah if spec.signed_current else 0.0

    def overview(self, table: pd.DataFrame, interval: str) -> dict[str, str]:
        line = super().overview(table, interval)
        if set(SOH_COLUMNS) <= set(table):
            soh, lower, upper = table[list(SOH_COLUMNS)].iloc[-1]
            line["SOH at the end"] = f"{soh:.1f} % ({lower:.1f} to {upper:.1f})"
        return line

    def trends(self, history: Estimates) -> dict[str, float]:
        if SOH_COLUMNS[0] not in (table := history.table):
            return {}
        days = table[table[TRUSTED]].groupby(table[TIME] // 86400)[SOH_COLUMNS[0]].last()
        settled = days.iloc[_SETTLING_DAYS - 1 :]
        return {_FADE.column: 30 * fade(settled.index.to_series(), settled, *_FADE_DAYS)}

    def rankings(self) -> list[Ranking]:
        lowest_soc = super().rankings()[0]._replace(title="The lowest SOC")
        return [lowest_capacity(SOH_COLUMNS[0], SOH_COLUMNS[1:]), _FADE, lowest_soc]

    def held_out_errors(self, model: Model, data: Any, split: Split) -> Iterator[HeldOutErrors]:
        """Each recording of a WindowDataModule is started at several points.

        A model that gives its own spread meets all cases of the service suite instead.
        """
        if not hasattr(data, "fitted_stretches"):
            yield from super().held_out_errors(model, data, split)
            return
        if SPREAD in model.extras:
            yield from _errors_in_service(model, data.logs(split))
            return
        for whole in data.fitted_stretches(split):
            for stretch in (whole[int(share * len(whole)) :] for share in _STARTS):
                estimates = model(stretch.labelled_batch())[0].double().numpy()
                errors = estimates - stretch.soc_percent[stretch.step_ends]
                yield HeldOutErrors(errors, 3600 * stretch.step_hours, estimates[0])


def _errors_in_service(model: Model, logs: Sequence[Any]) -> Iterator[HeldOutErrors]:
    for log, case in itertools.product(logs, CASES):
        parts = [
            outputs_at_rows(model, run)
            for run in runs(log.table, log.soc_percent, case, model.spec.rated_capacity_ah)
        ]
        if parts and len(rows := pd.concat(parts)):
            passed_s = rows[SECONDS].cumsum()  # each second counts the same, as in the suite
            rows = rows.iloc[np.searchsorted(passed_s, np.linspace(0, passed_s.iloc[-1], _TIMES))]
            errors = (rows[ESTIMATE] - rows[LABEL]) / rows[SPREAD]
            yield HeldOutErrors(errors.to_numpy(), np.zeros(len(rows)), relative=True, case=case)
