"""State of health, with end of life as SambaMixer (Olalde-Verano et al.) defines it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from batlight.data import ESTIMATE, TRUSTED, Estimates, Intervals, Ranking, Sample, Target
from batlight.io import CYCLE
from batlight_plugins.common import fade
from batlight_plugins.common.cycle_lists import spans

_POSSIBLE_PERCENT = (0.0, 150.0)


class SohIntervals(Intervals):
    def around_soh(self, percent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return SohTarget().bounds(self, percent)


class SohTarget(Target):
    """State of health from a discharge, in percent of the rated capacity."""

    name, unit = "soh", "percent"
    label, symbol, error_symbol = "SOH", "%", "points"
    intervals = SohIntervals

    def estimates(
        self, rows: pd.DataFrame, samples: Sequence[Sample], intervals: Intervals | None
    ) -> Estimates:
        table, notes, _ = super().estimates(rows, samples, intervals)
        if CYCLE not in rows or len(samples) != len(rows):  # a plugin's own sampler
            return Estimates(table, notes)
        early = np.array([getattr(sample.data, "stops_early", False) for sample in samples])
        impossible = ~rows[ESTIMATE].between(*_POSSIBLE_PERCENT).to_numpy() & ~early
        for faulty, cause, remedy in (
            (
                early,
                "the discharge stops early, and this model needs a whole one",
                "Discharge the cell to its cut-off, or use a model for partial curves.",
            ),
            (
                impossible,
                "no cell has such an SOH",
                "Check the rated capacity and the units, or train a model on cells of this type.",
            ),
        ):
            if faulty.any():
                cycles = spans(rows[CYCLE][faulty].tolist())
                notes.append(f"Cycle {cycles}: {cause}. Do not trust these estimates. {remedy}")
                table[TRUSTED] = table.get(TRUSTED, True) & ~faulty
        return Estimates(table, notes)

    def trends(self, history: Estimates) -> dict[str, float]:
        trusted = history.table[history.table[TRUSTED]]
        return fade.by_cycle(trusted[CYCLE], trusted[self.column]) if CYCLE in trusted else {}

    def rankings(self) -> list[Ranking]:
        return [fade.lowest_capacity(self.column, self.bound_columns), fade.BY_CYCLE]

    def levels(self, options: Mapping[str, Any]) -> dict[str, float]:
        threshold = options.get("end_of_life_percent")
        return {} if threshold is None else {"end of life": threshold}

    def report_tables(
        self, rows: pd.DataFrame, columns: Mapping[str, str], options: Mapping[str, Any]
    ) -> Iterator[tuple[str, str, dict[str, dict[str, Any]]]]:
        for threshold in self.levels(options).values() if CYCLE in rows else ():
            cycles = {
                cell: {v: end_of_life(life[CYCLE], life[k], threshold) for k, v in columns.items()}
                for cell, life in rows.groupby("cell", sort=False)
            }
            text = f"The cycle of the last fall below {threshold:g} % SOH, if there is one."
            yield "End of life", text, cycles


def end_of_life(cycles: ArrayLike, soh_percent: ArrayLike, threshold: float = 70.0) -> int | None:
    """The first cycle after the last fall below `threshold`, or None if there is no such fall.

    The last fall counts because a rested cell regains capacity. `cycles` must be in order.
    """
    below = np.asarray(soh_percent) < threshold
    falls = np.flatnonzero(below[1:] & ~below[:-1]) + 1
    return int(np.asarray(cycles)[falls[-1]]) if len(falls) else None


def end_of_life_error(
    cycles: ArrayLike, prediction: ArrayLike, target: ArrayLike, threshold: float = 70.0
) -> int | None:
    """AEOLE, the absolute error in cycles; None unless both series have an end of life."""
    predicted, actual = (end_of_life(cycles, series, threshold) for series in (prediction, target))
    return None if predicted is None or actual is None else abs(predicted - actual)
