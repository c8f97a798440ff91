"""State of health from pieces of charges: from each alone, and tracked over all so far."""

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
from batlight_plugins.soh.charge.sampler.pieces import as_batch
from batlight_plugins.soh.charge.tracking import track
from batlight_plugins.soh.charge.trust import (
    NOVEL_CHARGE,
    NOVELTY,
    another_type,
    is_novel,
    usual_charges,
)

TRACKED = "soh_tracked_percent"
TRACKED_BOUNDS = ("soh_tracked_lower_percent", "soh_tracked_upper_percent")

_FLOORS = (0.0, 0.25, 0.5, 0.75, 1.0, 1.5)  # that are tried, in multiples of the median spread


@dataclass(frozen=True, kw_only=True)
class PieceIntervals(Intervals):
    """A half-width is a factor times sqrt(spread² + floor²).

    The floor stands for a new cell's own bias, which a long piece has as much as a short one.
    """

    floor: float = 0.0
    tracked_factor: float = 1.0
    tracked_floor: float = 0.0
    usual_novelty: float = 1.0  # more if training had so few cells that each new one looks novel

    @classmethod
    def calibrate(
        cls, held_out: Sequence[HeldOutErrors], level: float, basis: str, narrowing: bool = False
    ) -> "PieceIntervals":
        alone = [errors for errors in held_out if not errors.case]
        tracked = [errors for errors in held_out if errors.case == TRACKED]
        factor, floor = _factor_and_floor(alone, level)
        tracked_factor, tracked_floor = _factor_and_floor(tracked or alone, level)
        novelties = [np.median(errors.values) for errors in held_out if errors.case == NOVELTY]
        return cls(
            level=level,
            basis=basis,
            times_s=[0.0],
            half_widths=[factor],
            floor=floor,
            tracked_factor=tracked_factor,
            tracked_floor=tracked_floor,
            usual_novelty=max(2 * float(np.median(novelties or 0)), 1.0),
        )


def _factor_and_floor(cells: Sequence[HeldOutErrors], level: float) -> tuple[float, float]:
    """Find the pair with the least pinball loss. With few cells, the level is raised."""
    sizes, weights = Intervals.pooled(cells)
    spreads = np.concatenate(
        [np.ones(len(c.values)) if c.spreads is None else c.spreads for c in cells]
    )
    level += (1 - level) / (len(cells) + 1)
    candidates = []
    for floor in np.median(spreads) * np.array(_FLOORS):
        scale = np.hypot(spreads, floor)
        factor = np.quantile(sizes / scale, level, weights=weights, method="inverted_cdf")
        excess = sizes - factor * scale
        loss = weights @ np.maximum(level * excess, (level - 1) * excess)
        candidates.append((loss, float(factor), float(floor)))
    return min(candidates)[1:]


def tracked_columns(rows: pd.DataFrame, intervals: Any) -> pd.DataFrame:
    """Track one cell through the columns CYCLE, ESTIMATE and, if the model gives it, SPREAD."""
    soh, spread = track(rows[CYCLE], rows[ESTIMATE], rows.get(SPREAD, np.ones(len(rows))))
    columns = {TRACKED: soh}
    if intervals:
        half_width = intervals.tracked_factor * np.hypot(spread, intervals.tracked_floor)
        columns |= zip(TRACKED_BOUNDS, (soh - half_width, soh + half_width), strict=True)
    return pd.DataFrame(columns, rows.index)


def _novelty(outputs: Any, intervals: Intervals | None) -> Any:
    return outputs[NOVELTY] / getattr(intervals, "usual_novelty", 1)


def case_rows(
    model: Any, data: Any, split: Split, noisy: bool = True
) -> Iterator[tuple[str, pd.DataFrame, np.ndarray]]:
    """Yield each case of a `ChargeDataModule`: its name, its rows with outputs, and the inputs."""
    rows = data.rows(split)
    for name, numbers, inputs in data.case_inputs(split, noisy):
        blocks = np.split(inputs, range(2048, len(inputs), 2048))
        parts = model.run_in_order(list(map(as_batch, blocks)))
        outputs = {k: np.concatenate([part[k].double() for part in parts]) for k in parts[0]}
        yield name, rows.iloc[numbers].assign(**{SPREAD: 1.0} | outputs), inputs


class SohChargeTarget(Target):
    """State of health from one charge, and tracked over all charges so far."""

    name, unit = "soh", "percent"
    label, symbol, error_symbol = "SOH", "%", "points"
    intervals = PieceIntervals
    causes = (NOVEL_CHARGE,)
    about_cases = (
        "MAE on one piece of each charge, averaged over the cells. 'scored' is the piece of the "
        "main table, and 'tracked' joins it with all earlier ones. 'piece_5' passes 5 % of the "
        "rated capacity. 'noisy' adds 2 mV of noise, steps of 1 mV and an offset of up to 5 mV to "
        "the rows of the log. 'noisy_1_hz' does the same with one row for each second."
    )

    def held_out_errors(self, model: Any, data: Any, split: Split) -> Iterator[HeldOutErrors]:
        """Give the errors on pieces of all lengths, without added noise."""
        cells = data.summary().samples
        if cells[split].keys() & cells["train"].keys():
            return
        alone, tracked = [], []
        for name, rows, _ in case_rows(model, data, split, noisy=False):
            alone.append(rows)
            for _, cell in rows.groupby("cell") if name in ("scored", "whole") else ():
                cell = cell.drop_duplicates([CYCLE, "test_time_second"])
                soh, spread = track(cell[CYCLE], cell[ESTIMATE], cell[SPREAD])
                tracked.append(cell.assign(**{ESTIMATE: soh, SPREAD: spread}))
        for case, parts in (("", alone), (TRACKED, tracked)):
            for _, cell in pd.concat(parts).groupby("cell"):
                errors = (cell[ESTIMATE] - cell["target"]).to_numpy()
                yield HeldOutErrors(errors, 0 * errors, case=case, spreads=cell[SPREAD].to_numpy())
                if NOVELTY in cell and not case:
                    yield HeldOutErrors(cell[NOVELTY].to_numpy(), 0 * errors, case=NOVELTY)

    def bounds(
        self,
        intervals: Any,
        estimates: Any,
        elapsed_s: Any = 0.0,
        first: Any = math.nan,
        spread: Any = 1.0,
    ) -> tuple[Any, Any]:
        half_width = intervals.half_widths[0] * (spread * spread + intervals.floor**2) ** 0.5
        return estimates - half_width, estimates + half_width

    def estimates(
        self, rows: pd.DataFrame, samples: Sequence[Sample], intervals: Intervals | None
    ) -> Estimates:
        if NOVELTY in rows:
            rows = rows.assign(**{NOVELTY: _novelty(rows, intervals)})
        trusted, notes = usual_charges(rows)
        tracked = tracked_columns(rows, intervals)
        if note := another_type(rows, trusted):
            trusted, notes = trusted & False, [note]
        elif trusted.any() and not trusted.all():  # the others must not steer a trusted value
            tracked.loc[trusted] = tracked_columns(rows[trusted], intervals)
        table = (
            super().estimates(rows, samples, intervals).table.drop(columns=TRUSTED, errors="ignore")
        )
        return Estimates(table.join(tracked).assign(**{TRUSTED: trusted}), notes)

    def doubts(self, model: Any, outputs: Mapping[str, Any], batch: Batch) -> list[Any]:
        return [is_novel(_novelty(outputs, model.intervals))] if NOVELTY in outputs else []

    def overview(self, table: pd.DataFrame, interval: str) -> dict[str, str]:
        last = table.iloc[-1]
        line = {"Charges": f"{len(table):,}", "Last cycle": f"{last[CYCLE]:,}"}
        line["Tracked SOH"] = f"{last[TRACKED]:.1f} %"
        if interval:
            line[interval] = "{:.1f} to {:.1f} %".format(*last[list(TRACKED_BOUNDS)])
        return line

    def rank(self, table: pd.DataFrame) -> float:
        return float(table[TRACKED].iloc[-1])

    def trends(self, history: Estimates) -> dict[str, float]:
        trusted = history.table[history.table[TRUSTED]]
        return fade.by_cycle(trusted[CYCLE], trusted[self.column])

    def rankings(self) -> list[Ranking]:
        return [fade.lowest_capacity(TRACKED, TRACKED_BOUNDS), fade.BY_CYCLE]

    def chart(self, estimates: Estimates) -> Chart:
        table = estimates.table
        bounds = tuple(table[name] for name in TRACKED_BOUNDS if name in table)
        alone = Trace("from one charge", table[CYCLE], table[self.column], dots=True)
        tracked = Trace("tracked", table[CYCLE], table[TRACKED], bounds or None)
        return Chart("cycle", "SOH / %", [alone, tracked])
