"""The base of datamodules that train on cells' lives."""

import copy
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch.utils.data import DataLoader

from batlight.data import (
    Batch,
    DataSummary,
    LabelledSample,
    SampleDataModule,
    Split,
    evenly_spaced,
    training_loader,
)
from batlight.errors import BatlightError, require_fraction, require_positive
from batlight_plugins.life.cuts import cut_at_random
from batlight_plugins.life.history import MIN_ROWS, History
from batlight_plugins.life.sampler import CHANNELS, LEVELS, MAX_ROWS, LifeBatch

MIN_FINISHED = 4  # training cells
AT_PERCENT = "at_percent"  # a column: the share of the life that is known; NaN with `at_cycle`

_FORECASTS = (2, 12)  # the least and the most that each training cell gives
_AGES = (0.04, 0.98)  # they start between these shares of its life
_CUTS = 2  # further forecasts for each of those, from late and short histories
_CUTS_AT_CYCLE = 6  # for each cell, with `at_cycle`
_YOUNGEST_ROWS = 6  # one of them is from at most this many first rows


class Life(NamedTuple):
    history: History
    end_cycle: float | None  # None if the cell is censored: its record ends before its life


class LifeDataModule(SampleDataModule):
    """Forecasts from the first cycles of whole cells. A subclass implements `load_lives`.

    Args:
        rated_capacity_ah: The capacity that is 100 % SOH.
        at_percent: Each test cell is forecast from these shares of its life.
        at_cycle: In place of that, train and test on forecasts from this one cycle.
        curves: Read how the discharge curves change, where the history comes from logs.
        cutoff_volt: In logs, count each discharge down to this voltage. By default in full.
        end_tolerance: A record counts as finished if its fade reaches the end of life within this
            share of its cycles, as tests are often stopped just before.
        val_fraction: Without `val_cells`, the share of the finished training cells that validate a
            network. A head that is solved for needs none: it is validated by leaving cells out.
        length: The parts into which a history is cut.
        batch_size: Forecasts per step.
    """

    def __init__(
        self,
        *,
        rated_capacity_ah: float,
        at_percent: Sequence[float] = (25, 50, 75),
        at_cycle: int | None = None,
        curves: bool = True,
        cutoff_volt: float | None = None,
        end_tolerance: float = 0.02,
        val_fraction: float = 0.2,
        length: int = 32,
        batch_size: int = 64,
    ) -> None:
        options = {"end_of_life_percent": 80.0, "curves": curves, "cutoff_volt": cutoff_volt}
        super().__init__(
            sampler="histories",
            target="life",
            channels=CHANNELS,
            length=length,
            rated_capacity_ah=rated_capacity_ah,
            sampler_options=options,
            batch_size=batch_size,
        )
        require_fraction(end_tolerance=end_tolerance, val_fraction=val_fraction)
        require_positive(at_cycle=1 if at_cycle is None else at_cycle, val_fraction=val_fraction)
        if not at_percent or not all(0 < percent < 100 for percent in at_percent):
            raise BatlightError("data.at_percent needs numbers between 0 and 100.")
        self.at_percent, self.at_cycle, self.end_tolerance = at_percent, at_cycle, end_tolerance
        self.val_fraction, self.holds_cells_out = val_fraction, False
        self.lives: dict[str, Life] = {}
        self._cuts: dict[str, list[LabelledSample]] = {}
        self._dropped: dict[str, dict[str, int]] = {}

    @property
    def end_of_life_percent(self) -> float:
        return self.spec.options["end_of_life_percent"]

    def end_life_at(self, percent: float) -> None:
        """Set the end of life. The task calls this before any data is read."""
        self.spec = replace(self.spec, options=self.spec.options | {"end_of_life_percent": percent})

    @abstractmethod
    def load_lives(self) -> dict[Split, dict[str, Life]]:
        """Read the cells of each split. `life_of` finds the end of a history."""

    def life_of(self, history: History) -> Life:
        end = history.first_below(self.end_of_life_percent)
        if end is None and len(history) >= MIN_ROWS and (slope := history.slope(0.1)) < 0:
            ahead = max(history.trend[-1] - self.end_of_life_percent, 0) / -slope
            near = ahead < self.end_tolerance * history.last_cycle
            end = history.last_cycle + max(ahead, 1) if near else None
        return Life(history, end)

    def load_samples(self) -> Iterator[tuple[Split, LabelledSample]]:
        splits = self.load_lives()
        self.lives = {name: life for cells in splits.values() for name, life in cells.items()}
        count = int(np.clip(MAX_ROWS // (1 + _CUTS) // len(splits["train"]), *_FORECASTS))
        training = {name: self._at_all_ages(name, count) for name in splits["train"]}
        self._cuts = {name: self._cut(name, _CUTS * count) for name in training if training[name]}
        finished = [k for k, v in training.items() if v and self.lives[k].end_cycle is not None]
        self.require_finished(len(finished), MIN_FINISHED, "training cells")
        validating = list(splits["val"])
        if not validating and self.holds_cells_out:
            held_out = evenly_spaced(len(finished), self.val_fraction)
            validating = np.array(finished)[held_out].tolist()
        for name, samples in training.items():
            if name not in validating:
                self._note_if_unused(name, samples)
                yield from (("train", sample) for sample in samples)
                yield from (("val", s) for s in self._scored(name) if not validating)
        scored: dict[Split, Iterable[str]] = {"val": validating, "test": splits["test"]}
        for split, names in scored.items():
            samples = [s for name in names for s in self._note_if_unused(name, self._scored(name))]
            if names and not samples:
                raise BatlightError(f"No cell in data.{split}_cells has reached its end of life.")
            yield from ((split, sample) for sample in samples)

    def require_finished(self, count: int, needed: int, what: str) -> None:
        if count < needed:
            histories = [life.history for life in self.lives.values() if len(life.history)]
            lowest = min((history.trend.min() for history in histories), default=0)
            raise BatlightError(
                f"At least {needed} {what} must have reached their end of life, and {count} have. "
                f"The lowest SOH is {lowest:.1f} %, and model.end_of_life_percent is "
                f"{self.end_of_life_percent:g}. Raise that, or add {needed - count} finished cells."
            )

    def _note_if_unused(self, name: str, samples: list[LabelledSample]) -> list[LabelledSample]:
        if not samples:
            history, end = self.lives[name]
            censored = end is None and len(history) >= MIN_ROWS
            reason = "not finished, so not scored" if censored else "too short a life"
            self._dropped[name] = {reason: 1}
        return samples

    def _forecast(self, name: str, cycle: float, percent: float = np.nan) -> list[LabelledSample]:
        """Give one sample, or none if the history is too short or the cell is past its end."""
        history, end = self.lives[name]
        known = history.until(cycle)
        if len(known) < MIN_ROWS or (end is not None and cycle >= end):
            return []
        sample = self.spec.sampler.sample(known, {AT_PERCENT: percent})
        return [LabelledSample(name, sample, (end or history.last_cycle) - known.last_cycle)]

    def _last_rows(self, name: str, count: int) -> np.ndarray:
        """Spread `count` forecasts over a life, or over the whole record of a censored cell."""
        history, end = self.lives[name]
        if end is None:
            cycles = np.linspace(0, history.last_cycle, count // 2 + 1)[1:]
        else:
            shift = np.random.default_rng(list(name.encode())).random()  # differs between cells
            cycles = end * np.interp(np.arange(count) + shift, (0, count), _AGES)
        rows = np.searchsorted(history.cycles, cycles, "right") - 1
        return rows[rows > 0]

    def _at_all_ages(self, name: str, count: int) -> list[LabelledSample]:
        history = self.lives[name].history
        if self.at_cycle or len(history) < MIN_ROWS:
            reached = len(history) and history.last_cycle >= (self.at_cycle or 0)
            return self._forecast(name, self.at_cycle or 0) if reached else []
        cycles = history.cycles[np.unique(self._last_rows(name, count))]
        return [sample for cycle in cycles for sample in self._forecast(name, cycle)]

    def _cut(self, name: str, count: int) -> list[LabelledSample]:
        """Give about `count` forecasts from histories that are cut at random."""
        history, rng = self.lives[name].history, np.random.default_rng([1, *name.encode()])
        if self.at_cycle:
            samples = self._forecast(name, self.at_cycle) * min(count, _CUTS_AT_CYCLE)
        else:
            rows = [rng.integers(1, min(len(history), _YOUNGEST_ROWS))]
            rows += list(self._last_rows(name, count - 1))
            samples = [s for cycle in history.cycles[rows] for s in self._forecast(name, cycle)]
        cuts = ((s, cut_at_random(s.sample.data.history, rng)) for s in samples)
        return [s._replace(sample=self.spec.sampler.sample(cut, s.sample.keys)) for s, cut in cuts]

    def training_samples(self) -> list[LabelledSample]:
        """The training cells' forecasts, and then those from their cut histories."""
        cuts = (sample for name in self.training_groups() for sample in self._cuts[name])
        return [*self._samples["train"], *cuts]

    def _scored(self, name: str) -> list[LabelledSample]:
        if (end := self.lives[name].end_cycle) is None:
            return []
        if self.at_cycle:
            return self._forecast(name, self.at_cycle)
        return [s for p in self.at_percent for s in self._forecast(name, p * end / 100, p)]

    def fingerprint_arrays(self, samples: Sequence[LabelledSample]) -> Iterator[Any]:
        history, end = self.lives[samples[0].cell]
        yield from (history.cycles, history.soh_percent, end or 0)

    def is_trained_on(self, split: Split) -> bool:
        return self._samples[split][0].cell in self.training_groups()

    def testing_on(self, groups: Sequence[str]) -> Self:
        reduced = super().testing_on(groups)
        reduced._samples["test"] = [sample for name in groups for sample in self._scored(name)]
        return reduced

    def cross_validation(self, count: int) -> Iterator[Self]:
        """Yield copies that each test on some of the finished training cells."""
        finished = list(dict.fromkeys(sample.cell for sample in self._samples["val"]))
        count = min(count, len(finished))
        return (self.testing_on(finished[first::count]) for first in range(count))

    def with_all_ages(self, split: Split) -> Self:
        """Give a copy in which the split's cells are forecast from all ages, whole and cut."""
        changed, samples, count = copy.copy(self), [], _FORECASTS[1]
        for name in dict.fromkeys(s.cell for s in self._samples[split]):
            samples += self._at_all_ages(name, count) + self._cut(name, _CUTS * count)
        changed._samples = self._samples | {split: samples}
        return changed

    def summary(self) -> DataSummary:
        return replace(super().summary(), dropped=self._dropped)

    def calibration_batches(self) -> list[Batch]:
        """If there are too many rows, the finished cells are kept first."""
        samples = sorted(
            self.training_samples(), key=lambda s: self.lives[s.cell].end_cycle is None
        )
        return [self._life_batch(samples[:MAX_ROWS])]

    def train_dataloader(self) -> DataLoader[Any]:
        whole = self._life_batch(self.training_samples())
        return training_loader(
            len(whole.inputs), self.batch_size, self._seed, lambda rows, _: whole.part(rows)
        )

    def _life_batch(self, samples: Sequence[LabelledSample]) -> LifeBatch:
        plain = self.spec.sampler.batch([labelled.sample for labelled in samples])
        return LifeBatch(
            inputs=plain.inputs,
            time_s=plain.time_s,
            target=torch.tensor([labelled.label for labelled in samples], dtype=torch.float32),
            censored=torch.tensor([self.lives[s.cell].end_cycle is None for s in samples]),
            cells=torch.from_numpy(np.unique([s.cell for s in samples], return_inverse=True)[1]),
            shares=torch.tensor(np.array(list(map(self._shares, samples))), dtype=torch.float32),
        )

    def _shares(self, labelled: LabelledSample) -> np.ndarray:
        (history, end), known = self.lives[labelled.cell], labelled.sample.data.history
        if end is None:
            return np.full(LEVELS, np.nan)
        ahead = (history.cycles > known.last_cycle) & (history.cycles < end)
        now = max(known.trend[-1], self.end_of_life_percent + 0.01)
        falling = np.minimum.accumulate([now, *history.trend[ahead]]).clip(self.end_of_life_percent)
        levels = np.linspace(now, self.end_of_life_percent, LEVELS + 1)[1:-1]
        cycles = [known.last_cycle, *history.cycles[ahead], end]
        reached = np.interp(-levels, [*-falling, -self.end_of_life_percent], cycles)
        return np.diff([known.last_cycle, *reached, end]) / (end - known.last_cycle)
