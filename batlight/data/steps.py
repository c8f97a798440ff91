"""The sampler of streams: a cell table as equal steps, with an estimate at each."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from batlight.data.batch import Batch, Sample
from batlight.data.battery import pack_celsius
from batlight.data.guard import ASSUMED_CELSIUS
from batlight.data.sampler import Ranges, Sampler
from batlight.data.spec import DataSpec
from batlight.data.step_resampler import STEP_FACTS, USED, Guard, StepResampler, Steps
from batlight.data.target import ESTIMATE
from batlight.errors import BatlightError
from batlight.io.table import (
    AMBIENT_TEMPERATURE,
    CURRENT,
    SURFACE_TEMPERATURE,
    TIME,
    VOLTAGE,
    cell_voltage,
    numeric_columns,
    with_names,
)

STEP_CHARGE_AH = "step_charge_ah"  # a derived channel: the charge that went in during the step

_MIN_SERIES = 1.25  # times the highest voltage in training
_MIN_MILLIVOLT = 500  # times the lowest
_LOW_LEVEL = 0.5  # a cell's usual voltage lies at least this far up its range


class StepSampler(Sampler):
    """A sample is a stretch between two gaps, as the mean of each signal over each period.

    A model with this sampler can stream, and can be exported to C.

    Args:
        guard: Set failed readings aside: see `batlight.data.guard`.
        any_size: The model is for no particular cell, so it must be told the rated capacity.

    Attributes:
        signals: The measured signals from which the channels are made; voltage and current first.
        selection: (signals, channels): the channels are the signals times this matrix.
    """

    per_step, unit = True, "steps"

    def __init__(self, spec: DataSpec, guard: bool = False, any_size: bool = False) -> None:
        super().__init__(spec)
        self.guard, self.any_size = guard, any_size
        if spec.period_s is None or spec.max_gap_s is None:
            raise BatlightError("The sampler 'steps' needs data.period_s and data.max_gap_s.")
        if guard and VOLTAGE not in spec.channels:
            raise BatlightError(f"data.guard needs the channel {VOLTAGE}. Add it to data.channels.")
        self.period_s, self.max_gap_s = spec.period_s, spec.max_gap_s
        others = (name for name in spec.channels if name not in (VOLTAGE, CURRENT, STEP_CHARGE_AH))
        self.signals = [VOLTAGE, CURRENT, *others]
        derived = np.equal(spec.channels, STEP_CHARGE_AH)
        sources = np.equal.outer(self.signals, np.where(derived, CURRENT, spec.channels))
        self.selection = np.where(sources, np.where(derived, self.period_s / 3600, 1.0), 0.0)

    def with_temperature(
        self, table: pd.DataFrame, ranges: Ranges | None = None
    ) -> tuple[pd.DataFrame, list[str]]:
        """With a stand-in and a note, if the table lacks the surface temperature that is needed.

        There is no note if the training data, which had these `ranges`, lacked it too. A pack's
        probes stand in only for a model that was trained with temperatures.
        """
        if SURFACE_TEMPERATURE not in self.signals:
            return table, []
        found = numeric_columns(table, [], [SURFACE_TEMPERATURE, AMBIENT_TEMPERATURE])
        measured = found.columns[found.notna().any()]
        if SURFACE_TEMPERATURE in measured:
            return table, []
        trained_without = ranges and set(ranges[SURFACE_TEMPERATURE]) == {ASSUMED_CELSIUS}
        celsius, notes = pack_celsius(table if ranges and not trained_without else table[[]])
        if AMBIENT_TEMPERATURE in measured:
            celsius = found[AMBIENT_TEMPERATURE].to_numpy()
            notes = ["The surface temperature is missing, so the ambient temperature is used."]
        elif np.isfinite(celsius).any():
            notes.insert(0, "The temperature is the median of the pack's probes.")
        else:
            celsius = np.full(len(table), ASSUMED_CELSIUS)
            notes.append(
                f"The temperature is missing, so {ASSUMED_CELSIUS:g} degC is assumed. For a colder "
                "or warmer cell, the error can be larger than the interval."
            )
        others = with_names(table).drop(columns=SURFACE_TEMPERATURE, errors="ignore")
        # `assign` warns about a table with many columns, such as a pack's.
        table = pd.concat(
            [others, pd.Series(celsius, table.index, name=SURFACE_TEMPERATURE)], axis=1
        )
        return table, [] if trained_without and (celsius == ASSUMED_CELSIUS).all() else notes

    def factors(self, rated_capacity_ah: float | None, series: int) -> np.ndarray:
        """They turn a battery's `signals` into those of one cell of the model's size."""
        self.check_size(rated_capacity_ah, series)
        own_ah = self.spec.rated_capacity_ah
        return np.r_[
            1 / series, own_ah / (rated_capacity_ah or own_ah), [1] * len(self.signals[2:])
        ]

    def raw_samples(self, table: pd.DataFrame) -> np.ndarray:
        """The rows of a BDF table as the resampler's `push` takes them."""
        return numeric_columns(table, [TIME, *self.signals]).to_numpy()

    def guard_for(self, ranges: Ranges) -> Guard | None:
        """The usual voltage is the middle of the training range."""
        if not self.guard:
            return None
        temperatures = (n for n, name in enumerate(self.signals) if name.endswith("_celsius"))
        usual_volt = float(np.mean(ranges[VOLTAGE]))
        return Guard(usual_volt, float(self.spec.rated_capacity_ah), next(temperatures, 0))

    def new_resampler(self, ranges: Ranges, period_s: float | None = None) -> StepResampler:
        zeroed = [self.signals.index(name) for name in self.spec.zeroed_channels]
        period_s, guard = period_s or self.period_s, self.guard_for(ranges)
        return StepResampler(len(self.signals), period_s, self.max_gap_s, zeroed, guard)

    def resample(
        self, raw: np.ndarray, ranges: Ranges | None, period_s: float | None = None
    ) -> Steps:
        """A whole log. Without training ranges, its median voltage is the usual one."""
        if self.guard and not ranges:
            ranges = {VOLTAGE: [pd.Series(raw[:, 1]).median()]}
        return self.new_resampler(ranges or {}, period_s).push(raw)

    def find(self, table: pd.DataFrame) -> tuple[list[Sample], list[str]]:
        samples, notes = self.find_in_use(table, {})
        return [s._replace(data=s.data[:, : len(self.signals)]) for s in samples], notes

    def find_in_use(self, table: pd.DataFrame, ranges: Ranges) -> tuple[list[Sample], list[str]]:
        """Here a sample's data has the `STEP_FACTS` after the columns `signals`."""
        table, notes = self.with_temperature(table, ranges)
        steps = self.resample(raw := self.raw_samples(table), ranges)
        if not len(steps.time_s):
            raise self.no_steps(raw, ranges)
        notes += self.notes_on(steps.skipped(), steps.failed_readings())
        data = np.hstack([steps.means, steps.conditions])
        return [Sample({TIME: steps.time_s[s]}, data[s]) for s in steps.stretches()], notes

    def no_steps(self, raw: np.ndarray, ranges: Ranges) -> BatlightError:
        """The error for samples that gave no step."""
        if self.guard and ranges and np.isfinite(raw[:, 1]).any():
            low, high = ranges[VOLTAGE]
            if self.resample(raw, ranges).failed[:, 0].all():
                return BatlightError(
                    f"No voltage in the table suits this model, which knows {low:.3g} to "
                    f"{high:.3g} V.{self.about_voltage(np.nanmedian(raw[:, 1]), ranges)}"
                )
            if self.resample(raw, ranges).failed[:, 1].all():
                return BatlightError(
                    f"No current in the table suits a cell of {self.spec.rated_capacity_ah:g} Ah. "
                    "Give the rated capacity with --capacity, or the unit with --unit current=mA."
                )
        names = ", ".join([TIME, *self.signals])
        return BatlightError(f"No row of the table has a number for each of {names}.")

    @staticmethod
    def about_voltage(volt: float, ranges: Ranges) -> str:
        """A sentence, after a space, if this usual voltage is a multiple of the model's."""
        low, high = ranges.get(VOLTAGE, (0, 0))
        if low <= 0 or not volt > _MIN_SERIES * high:
            return ""
        if volt > _MIN_MILLIVOLT * low:
            return " The voltage may be in millivolts. If so, give --unit voltage=mV."
        fewest = math.ceil(volt / high)
        most = max(int(volt / (low + _LOW_LEVEL * (high - low))), fewest)
        cells = fewest if most == fewest else f"{fewest} to {most}"
        return (
            f" {volt:.3g} V may be the voltage of {cells} cells in series. If so, give their "
            f"exact number with --series, or name their voltages {cell_voltage(1)} and so on."
        )

    @staticmethod
    def notes_on(skipped: Mapping[str, int], failed: Mapping[str, int]) -> list[str]:
        notes = [f"Rows left out because {why}: {count}." for why, count in skipped.items()]
        return notes + [f"Failed {k} readings set aside: {n}." for k, n in failed.items()]

    def labels(self, table: pd.DataFrame, column: str, samples: Sequence[Sample]) -> list[Any]:
        steps = self.resample(raw := self.raw_samples(self.with_temperature(table)[0]), None)
        labels = self.step_labels(raw, numeric_columns(table, [column])[column].to_numpy(), steps)
        return [labels[span] for span in steps.stretches()]

    def step_labels(self, raw: np.ndarray, labels: np.ndarray, steps: Steps) -> np.ndarray:
        """The label of each step that the raw samples gave; NaN near a sample that has none."""
        used = steps.fate == USED
        time_s, labels, completed = raw[used, 0], labels[used], steps.completed[used]
        if self.spec.mean_labels:
            known = np.stack([time_s, np.nan_to_num(labels), np.isnan(labels)], 1)
            means, unknown = StepResampler(2, self.period_s, self.max_gap_s).push(known).means.T
            return np.where(unknown > 0, np.nan, means)
        at_ends = np.empty(len(steps.time_s))
        for span in steps.stretches():
            rows = slice(*np.searchsorted(completed, [span.start, span.stop], "right"))
            at_ends[span] = np.interp(steps.time_s[span], time_s[rows], labels[rows])
        return at_ends

    def inputs(self, means: np.ndarray) -> np.ndarray:
        return (means @ self.selection).astype(np.float32)

    def batch(self, samples: Sequence[Sample]) -> Batch:
        means, conditions = np.split(np.stack([s.data for s in samples]), [len(self.signals)], -1)
        return self.batch_of_means(means, conditions=conditions if conditions.size else None)

    def batch_of_means(
        self,
        means: np.ndarray,
        initial: Any = np.nan,
        start: int = 0,
        conditions: np.ndarray | None = None,
    ) -> Batch:
        """`means` is (batch, length, signals), from the step number `start` on."""
        numbers, context = np.arange(start, start + means.shape[1], dtype=np.float32), {}
        if (target := self.spec.target).takes_initial:
            context[target.initial_column] = torch.from_numpy(
                np.full(len(means), initial, np.float32)
            )
        if conditions is not None:
            context |= zip(STEP_FACTS, torch.tensor(conditions).float().unbind(-1), strict=False)
        return Batch(
            inputs=torch.from_numpy(self.inputs(means)),
            time_s=torch.from_numpy((numbers * self.period_s)[None].repeat(len(means), 0)),
            context=context,
        )

    def at_samples(self, steps: Steps, at_steps: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """A model's outputs at each raw sample. `at_steps` begin with those before these steps."""
        values = {name: column[steps.completed] for name, column in at_steps.items()}
        return values | {ESTIMATE: self.carry_forward(values[ESTIMATE], steps.charge_ah)}

    def carry_forward(self, estimate: Any, charge_ah: Any) -> Any:
        """The estimate between two steps, from that of the earlier one and the charge since."""
        target = self.spec.target
        return target.clip(estimate + target.change_per_ah(self.spec) * charge_ah)
