"""The sampler: one sample for each cell, from all that is known of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from batlight.data import Batch, DataSpec, Sample, Sampler
from batlight.errors import BatlightError, shortlist
from batlight.io import CYCLE, Reading, ReadOptions, by_cell, read_file
from batlight.notes import merged_notes
from batlight_plugins.life import sources
from batlight_plugins.life.cleaning import DOUBTS, has_step
from batlight_plugins.life.history import MIN_ROWS, History
from batlight_plugins.soh.capacity_table import CELL, SOH, RatedCapacities, read_capacities

CHANNELS = (CYCLE, SOH, "recent_soh_percent", "curve_change_percent")
AT_CYCLE, AT_SOH, AT_RECENT, AT_CHANGE = range(4)  # the places of the channels
RECENT_SHARE = 1 / 8  # of the cycles, which the channel `recent_soh_percent` spans

_SUBDIVISIONS = 8  # points that are averaged in each part
_EARLY_SHARE = 0.1  # of the way to the last curve, where the early curve lies
_MAX_EARLY_CYCLES = 10  # it lies no later than this
_FRESH_SHARE = 0.8  # of the history; if the last curve is older, no curve is read
_MIN_CURVES = 6  # so that the early and the last curves differ
_AVERAGED_CURVES = 3  # at each end, against noise
_NAMED_CELLS = 12  # in a note

LEVELS = 8  # equal steps of the SOH, from where it is to the end of life
MAX_ROWS = 1500  # in the batch for `calibrate`; the head keeps them in buffers of this size


class Forecast(NamedTuple):
    """What a forecast starts from."""

    history: History
    end_of_life_percent: float
    reached_cycle: float | None = None  # if the cell is past its end of life

    @property
    def read(self) -> History:
        """What the model reads. Of a finished cell, it only checks the first quarter."""
        if self.reached_cycle is None:
            return self.history
        rows = np.searchsorted(self.history.cycles, self.reached_cycle)
        if has_step(self.history, self.reached_cycle):  # the end may be false, so it is forecast
            return self.history.take(slice(max(rows, MIN_ROWS)))
        return self.history.take(slice(max(rows // 4, MIN_ROWS)))


class HistorySampler(Sampler):
    """The trend of the SOH over the cycles so far, and how the discharge curve has changed.

    Args:
        end_of_life_percent: The SOH under which a cell has reached its end of life.
        curves: Read the discharge curves, where the history comes from logs.
        cutoff_volt: In logs, count each discharge down to this voltage.
    """

    unit = "cells"

    def __init__(
        self,
        spec: DataSpec,
        end_of_life_percent: float = 80.0,
        curves: bool = True,
        cutoff_volt: float | None = None,
    ) -> None:
        super().__init__(spec)
        if spec.channels != CHANNELS or spec.length % 8:
            raise BatlightError(
                f"The sampler 'histories' reads {', '.join(CHANNELS)}, and needs a data.length "
                "that is a multiple of 8."
            )
        self.end_of_life_percent = end_of_life_percent
        self.curves, self.cutoff_volt = curves, cutoff_volt

    def read(self, path: Path, options: ReadOptions, rated_capacity_ah: float) -> Reading:
        as_log, rated = partial(read_file, path, options), RatedCapacities(rated_capacity_ah)
        return sources.read_history(path, as_log, rated, options) if path.is_file() else as_log()

    def as_if_rated_alike(self, table: pd.DataFrame, rated_capacity_ah: float) -> pd.DataFrame:
        if sources.is_log(table):
            return super().as_if_rated_alike(table, rated_capacity_ah)
        return read_capacities(table, RatedCapacities(rated_capacity_ah)).table

    def find(self, table: pd.DataFrame) -> tuple[list[Sample], list[str]]:
        """A table may hold several cells."""
        notes, samples = [], []
        if not sources.is_log(table):
            reading = read_capacities(table, RatedCapacities(self.spec.rated_capacity_ah))
            table, notes = sources.by_cycle(reading).table, list(reading.notes)
        cells = by_cell(table)
        notes_by_cell = {}
        for name, rows in cells.items():
            history = self._history(rows)
            notes_by_cell[name] = [note for note in history.notes if note not in DOUBTS]
            if len(history) >= MIN_ROWS:
                reached = history.first_below(self.end_of_life_percent)
                samples.append(self.sample(history, {CELL: name or CELL}, reached))
            else:
                notes_by_cell[name] += ["A forecast needs the capacities of at least two cycles."]
        notes += joined_notes(notes_by_cell)
        if not samples:
            raise BatlightError(" ".join(notes[-2:]) or "The table has no rows.")
        return samples, notes

    def _history(self, rows: pd.DataFrame) -> History:
        if not sources.is_log(rows):
            return sources.history_of_table(rows)
        rated_ah = self.spec.rated_capacity_ah
        return sources.history_of_log(rows, rated_ah, self.cutoff_volt, self.curves)

    def sample(
        self, history: History, keys: dict[str, Any], reached: float | None = None
    ) -> Sample:
        forecast = Forecast(history, self.end_of_life_percent, reached)
        return Sample(keys | {CYCLE: history.last_cycle}, forecast)

    def batch(self, samples: Sequence[Sample]) -> Batch:
        inputs = np.array([self._inputs(sample.data.read) for sample in samples], np.float32)
        return Batch(inputs=torch.from_numpy(inputs), time_s=torch.zeros(inputs.shape[:2]))

    def _inputs(self, history: History) -> np.ndarray:
        parts, span = self.spec.length, np.ptp(history.cycles)
        ends = np.linspace(history.cycles[0], history.last_cycle, parts + 1)[1:]
        inside = (np.arange(parts * _SUBDIVISIONS) + 0.5) / (parts * _SUBDIVISIONS) - 1
        whole, recent = (
            np.interp(history.last_cycle + inside * share * span, history.cycles, history.trend)
            .reshape(parts, -1)
            .mean(1)
            for share in (1, RECENT_SHARE)
        )
        return np.column_stack([ends, whole, recent, curve_change(history, parts)])

    def measured(self, inputs: Any) -> Any:
        """Only the last cycle is compared with training. The head's novelty covers the rest."""
        mask = np.full((self.spec.length, len(CHANNELS)), np.nan, np.float32)
        mask[-1, AT_CYCLE] = 1
        factors = torch.from_numpy(mask) if torch.is_tensor(inputs) else mask
        return (inputs.reshape(-1, *mask.shape) * factors).reshape(inputs.shape)

    def made_up_batch(self, ranges: Mapping[str, Sequence[float]]) -> Batch:
        ages, threshold = np.linspace(0.02, 1, 50), self.end_of_life_percent
        margin = max(100 - threshold, 5)
        histories = (
            History(last * ages, threshold + margin * (1 - lost * (ages + ages**3) / 2))
            for last in np.interp((0.2, 0.4, 0.6), (0, 1), ranges[CYCLE])
            for lost in (0.2, 0.6)
        )
        return self.batch([self.sample(history, {}) for history in histories])

    def describe(self) -> dict[str, Any]:
        return {
            "end_of_life_percent": self.end_of_life_percent,
            "curve": "Each row is one of equal parts of the cycles so far. The columns are: its "
            "last cycle; its mean SOH, after a running median of 11 cycles; the same for the last "
            "eighth of the cycles; and the change of the delivered charge at even, rising "
            "voltages, from an early discharge to the last, or 0.",
        }


def joined_notes(notes_by_cell: Mapping[Any, Sequence[str]]) -> list[str]:
    """Give each note once. Among several cells, it names those that it is about."""
    notes = merged_notes((cell, note) for cell, own in notes_by_cell.items() for note in own)
    if len(notes_by_cell) == 1:
        return [note.text for note in notes]
    return [
        f"Cell{'s' * (len(cells) > 1)} {shortlist(cells, _NAMED_CELLS)}: {text}"
        for cells, text in notes
    ]


def curve_change(history: History, points: int, averaged: int = _AVERAGED_CURVES) -> np.ndarray:
    """Subtract the early Q(V) from the last (Severson et al. 2019). Few curves give zeros."""
    cycles = np.array(sorted(history.curves))
    if len(cycles) < _MIN_CURVES or cycles[-1] < _FRESH_SHARE * history.last_cycle:
        return np.zeros(points)
    early_cycle = max(min(_EARLY_SHARE * cycles[-1], _MAX_EARLY_CYCLES), cycles[0])
    early = cycles[np.argsort(np.abs(cycles - early_cycle), kind="stable")[:averaged]]
    curves = [history.curves[cycle] for cycle in (*early, *cycles[-averaged:])]
    low, high = max(volt[0] for volt, _ in curves), min(volt[-1] for volt, _ in curves)
    percent = np.array([np.interp(np.linspace(low, high, points), *curve) for curve in curves])
    return percent[averaged:].mean(0) - percent[:averaged].mean(0)


@dataclass(kw_only=True)
class LifeBatch(Batch):
    """A batch with what training knows of each future. In use, a network gets a plain Batch."""

    censored: Tensor  # whether the cell outlived its record, so that `target` is only a least value
    cells: Tensor  # a number for each cell
    shares: Tensor  # (batch, LEVELS): each step's share of the remaining cycles; NaN if censored
