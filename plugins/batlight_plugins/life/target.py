"""Remaining life: the cycles until the SOH falls under a threshold, and the curve on the way."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from batlight.data import (
    ESTIMATE,
    SPREAD,
    TRUSTED,
    Batch,
    Chart,
    Estimates,
    HeldOutErrors,
    Intervals,
    Ranking,
    Sample,
    Split,
    Target,
    Trace,
)
from batlight.io import CYCLE
from batlight_plugins.common import fade
from batlight_plugins.life.cuts import kind_of
from batlight_plugins.life.sampler import LEVELS, Forecast, joined_notes
from batlight_plugins.life.trust import EXPORT_CAUSES, doubts, export_doubts
from batlight_plugins.soh.capacity_table import CELL, SOH

SHARES = tuple(f"share_{step}" for step in range(1, LEVELS + 1))  # as in `LifeBatch`
EOL = "eol_cycle"
EOL_BOUNDS = ("eol_lower_cycle", "eol_upper_cycle")
SOH_BOUNDS = ("soh_lower_percent", "soh_upper_percent")

_MAX_LOG_RATIO = 3.0  # of a bound to the estimate
_FOLDS = 5  # of the cross-validation, where no cell is held out
_CROSSED = "the training cells, each left out in turn"
_ANY_KIND = "any"  # of history, for a head that does not tell them apart
_CURVE_ROWS = 100  # of a forecast curve
_BEYOND_STEPS = 2  # the curve goes on this many steps under the threshold


@dataclass(frozen=True, kw_only=True)
class LifeIntervals(Intervals):
    for_cuts: bool = False  # whether they hold for late and short histories too

    @classmethod
    def calibrate(
        cls, held_out: Sequence[HeldOutErrors], level: float, basis: str, narrowing: bool = False
    ) -> "LifeIntervals":
        """Find one factor for the spread that is enough for each kind of history.

        With few cells, the level is raised.
        """
        factor, cases = 0.0, {errors.case for errors in held_out}
        for case in cases:
            cells = [errors for errors in held_out if errors.case == case]
            sizes, weights = cls.pooled(cells)
            raised = min(level * (1 + 1 / max(len(cells), 9) / 2), 1)
            factor = max(factor, np.quantile(sizes, raised, weights=weights, method="inverted_cdf"))
        if any(case.endswith(_CROSSED) for case in cases):
            basis = _CROSSED
        for_cuts = not any(case.startswith(_ANY_KIND) for case in cases)
        return cls(
            level=level, basis=basis, times_s=[0.0], half_widths=[float(factor)], for_cuts=for_cuts
        )


def outputs_of(model: Any, data: Any, split: Split) -> pd.DataFrame:
    """Add the outputs to the split's rows. A model without a spread gets its estimate as that."""
    parts = model.run_in_order(list(data.evaluation_dataloader(split)))
    columns = {k: np.concatenate([part[k].double() for part in parts]) for k in parts[0]}
    return data.rows(split).assign(**{SPREAD: np.abs(columns[ESTIMATE]) + 1} | columns)


def folds(model: Any, data: Any, split: Split) -> Iterator[tuple[Any, Any, Split]]:
    """Yield models, each with data and a split that it has not seen.

    Where no cell is held out to validate, a model that is solved for is solved again for each fold.
    """
    if not data.is_trained_on(split):
        yield model, data, split
        return
    for reduced in data.cross_validation(_FOLDS):
        again = copy.deepcopy(model)
        again.calibrate(reduced.calibration_batches())
        yield again, reduced, "test"


class LifeTarget(Target):
    """The cycle in which a cell reaches its end of life."""

    name, unit = "remaining", "cycles"
    label, symbol, error_symbol = "Remaining life", "cycles", "cycles"
    intervals = LifeIntervals
    tolerance = 0.5
    causes = EXPORT_CAUSES
    about_cases = (
        "MAE in cycles. 'at_25' is the forecast from the first 25 % of each cell's life, which the "
        "model is not told."
    )

    def held_out_errors(self, model: Any, data: Any, split: Split) -> Iterator[HeldOutErrors]:
        """Give the errors of forecasts from all ages, as log ratios in units of the spread."""
        basis = _CROSSED if data.is_trained_on(split) else ""
        for own, reduced, part in folds(model, data, split):
            rows = outputs_of(own, aged := reduced.with_all_ages(part), part)
            estimate = rows[ESTIMATE].clip(lower=1)
            errors = estimate * np.log(estimate / rows["target"].clip(lower=1)) / rows[SPREAD]
            kinds = np.array([kind_of(s.sample.data.history) for s in aged.samples(part)])
            if not getattr(model.head, "knows_cuts", True):  # a resumed run of release 0.2
                kinds = np.full(len(kinds), _ANY_KIND)
            for (_, kind), values in errors.groupby([rows[CELL], kinds]):
                yield HeldOutErrors(
                    values.to_numpy(), np.zeros(len(values)), case=f"{kind} {basis}"
                )

    def bounds(
        self,
        intervals: Intervals,
        estimates: Any,
        elapsed_s: Any = 0.0,
        first: Any = math.nan,
        spread: Any = 1.0,
    ) -> tuple[Any, Any]:
        """Divide and multiply the estimate by one ratio. So the upper bound lies further off."""
        size = (estimates * estimates + 1) ** 0.5
        reach = intervals.half_widths[0] * spread / size
        ratio = math.e ** (reach / (1 + (reach / _MAX_LOG_RATIO) ** 4) ** 0.25)
        return estimates / ratio, estimates * ratio

    def estimates(
        self, rows: pd.DataFrame, samples: Sequence[Sample], intervals: Intervals | None
    ) -> Estimates:
        lines, notes, curves = [], {}, []
        for_cuts = getattr(intervals, "for_cuts", True)
        for row, sample in zip(rows.to_dict("records"), samples, strict=True):
            notes[row[CELL]] = own = doubts(row, start := sample.data, for_cuts)
            line, curve = _forecast(row, start, trusted=not own)
            lines.append(line | {TRUSTED: not own})
            if line["past_end"] and not own:
                threshold = start.end_of_life_percent
                own.append(f"It fell under {threshold:g} %, so it is past its end of life.")
            curves.append(curve)
        return Estimates(
            pd.DataFrame(lines), joined_notes(notes), pd.concat(curves, ignore_index=True)
        )

    def doubts(self, model: Any, outputs: Mapping[str, Any], batch: Batch) -> list[Any]:
        return export_doubts(model, outputs, batch.inputs)

    def overview(self, table: pd.DataFrame, interval: str) -> dict[str, str]:
        row = table.iloc[0]
        line = {"Last cycle": f"{row['last_cycle']:,}", "SOH": f"{row[SOH]:.1f} %"}
        line["End of life"] = f"{row[EOL]:,}"
        if interval:
            bounds = "{:,} to {:,}".format(*row[list(EOL_BOUNDS)])
            line[interval] = "reached" if row["past_end"] and row[TRUSTED] else bounds
        return line | {"Remaining cycles": f"{row[self.column]:,}"}

    def rank(self, table: pd.DataFrame) -> float:
        return float((table[EOL] - table["last_cycle"]).iloc[0])

    def trends(self, history: Estimates) -> dict[str, float]:
        assert history.curves is not None
        measured = history.curves[~history.curves["forecast"]]
        return fade.by_cycle(measured[CYCLE], measured[SOH])

    def rankings(self) -> list[Ranking]:
        shortest = Ranking("The shortest remaining life", self.column, "Remaining cycles")
        return [shortest, fade.lowest_capacity(SOH), fade.BY_CYCLE]

    def chart(self, estimates: Estimates) -> Chart:
        curves = estimates.curves
        assert curves is not None
        known, ahead = curves[~curves["forecast"]], curves[curves["forecast"]]
        history = Trace("measured", known[CYCLE], known[SOH], dots=True)
        bounds = tuple(ahead[name] for name in SOH_BOUNDS if name in ahead)
        ahead = ahead if len(ahead) else known.tail(1)
        band = bounds if len(ahead) > 1 and bounds else None
        traces = [history, Trace("forecast", ahead[CYCLE], ahead[SOH], band)]
        return Chart("cycle", "SOH / %", traces, estimates.table["eol_percent"].iloc[0])


def _forecast(
    row: dict[str, Any], start: Forecast, trusted: bool
) -> tuple[dict[str, Any], pd.DataFrame]:
    """Give one cell's line of the table, and its curve."""
    history, threshold, reached = start
    last, now = history.last_cycle, float(history.trend[-1])
    remaining = np.maximum([row[key] for key in (ESTIMATE, "lower", "upper") if key in row], 1)
    ends = np.round(last + remaining)
    curves = [pd.DataFrame({CYCLE: history.cycles, SOH: history.soh_percent, "forecast": False})]
    if reached is not None:
        ends[:] = round(reached)
        if not trusted and len(ends) > 1:  # the end may be false, so span the forecast too
            lower, upper = start.read.last_cycle + remaining[1:]
            lower = 0 if reached == history.cycles[0] else lower
            ends[1:] = np.round([min(lower, reached), max(upper, reached + 1)])
    else:
        shares = np.array([row.get(name, 1 / LEVELS) for name in SHARES])
        curves.append(_curve_ahead(last, max(now, threshold), threshold, ends, shares))
    line = {CELL: row[CELL], "last_cycle": round(last)}
    line |= zip((EOL, *EOL_BOUNDS), map(int, ends), strict=False)
    line["remaining_cycles"] = max(int(ends[0]) - round(last), 0)
    line["past_end"] = reached is not None
    curve = pd.concat(curves)
    curve.insert(0, CELL, row[CELL])
    return line | {SOH: round(now, 2), "eol_percent": threshold}, curve


def _curve_ahead(
    last: float, now: float, threshold: float, ends: np.ndarray, shares: np.ndarray
) -> pd.DataFrame:
    """Stretch one shape, so that it meets the threshold at the estimate and at each bound."""
    passed = np.cumsum([0, *shares, *[shares[-1]] * _BEYOND_STEPS]) / shares.sum()
    levels = now - (now - threshold) * np.arange(len(passed)) / LEVELS
    cycles = np.unique(np.r_[np.linspace(last, ends.max(), _CURVE_ROWS)[1:].round(), last, ends])
    columns = {
        name: np.interp((cycles - last) / max(end - last, 0.5), passed, levels)
        for name, end in zip((SOH, *SOH_BOUNDS), ends, strict=False)
    }
    columns[SOH][cycles > last + passed[-1] * (ends[0] - last)] = np.nan
    return pd.DataFrame({CYCLE: cycles, **columns, "forecast": True})
