"""Estimates from samples as they arrive, in constant memory."""

import math
import warnings
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import torch

from batlight import compat
from batlight.data import ASSUMED_CELSIUS, ESTIMATE, StepSampler
from batlight.data.step_resampler import USED, Steps
from batlight.errors import BatlightError
from batlight.io.table import AMBIENT_TEMPERATURE, SURFACE_TEMPERATURE, TIME, numeric_columns
from batlight.nn import Model
from batlight.nn.slots import tensors_of

_STATE_VERSION = 1
# The bounds depend on these two, which are kept beside the network's outputs.
_ELAPSED_S = "elapsed"  # the time since the start or the last gap
_FIRST = "first"  # the estimate at that start


class Stream:
    """Gives an estimate for every raw sample, from that sample and earlier ones alone.

    Samples may come at any times. Between two of the network's steps, the estimate follows the
    charge if its target does. After a gap of more than the model's `max_gap_s`, the stream starts
    afresh, unless the model takes the gap for a rest. A sample that is out of order, or lacks time,
    voltage or current, is left out and gets the latest estimate; NaN if there is none, or if that
    is older than `max_gap_s`. A model with a guard replaces a missing or failed reading instead.

    Attributes:
        columns: What a sample must hold, by BDF name.
        skipped: The number of samples that were left out since the last reset, by reason.
        failed: The number of readings that the guard set aside since then, by sensor.
    """

    def __init__(self, network: Model, initial: float | None = None) -> None:
        if not isinstance(sampler := network.spec.sampler, StepSampler):
            raise BatlightError(
                f"This model reads whole {sampler.unit} and cannot stream. Use estimate()."
            )
        for key, slot in network.slots.items():
            if "streaming" not in slot.capabilities:
                raise BatlightError(
                    f"This model cannot stream, as its {key} {network.slot_name(key)!r} does not. "
                    "Use estimate()."
                )
        self._network, self._sampler, self._target = network, sampler, network.spec.target
        self.columns = (TIME, *sampler.signals)
        self._stands_in = False  # whether another value has replaced a missing temperature
        self.reset(initial)

    @compat.with_initial_alias
    def reset(self, initial: float | None = None) -> None:
        """Forget all samples. `initial` is a guess at the value of the next one."""
        self._initial = self._target.checked_initial(initial)
        self._state, self._steps = self._network.initial_state(1), 0
        self._resampler = self._sampler.new_resampler(self._network.input_ranges)
        extras = dict.fromkeys(self._network.extras, math.nan)
        self._at_last_step = {ESTIMATE: 0.0, **extras, _ELAPSED_S: 0.0, _FIRST: 0.0}
        self._at_last_sample = math.nan
        self.skipped: Counter[str] = Counter()
        self.failed: Counter[str] = Counter()

    def step(self, sample: Mapping[str, Any]) -> float:
        """The estimate after one more sample. None counts as NaN."""
        try:
            row = np.array([[sample[name] for name in self.columns]], np.float64)
        except (IndexError, KeyError, TypeError, ValueError):
            row = self._unusual_row(sample)
        if row.ndim != 2:
            raise BatlightError("step() takes one sample. Give several to update(), as a table.")
        steps = self._resampler.push(row)
        if self._sampler.guard:
            self.failed.update(steps.failed_readings())
        if steps.fate[0] != USED:
            self.skipped.update(steps.skipped())
        elif len(steps.time_s):
            self._run(steps)
        estimate = self._sampler.carry_forward(self._at_last_step[ESTIMATE], steps.charge_ah[0])
        self._at_last_sample = float(estimate)
        return self._at_last_sample

    def _unusual_row(self, sample: Any) -> np.ndarray:
        """Read a sample that has BDF's labels or pandas' NA, or say what is wrong with it."""
        if not hasattr(sample, "keys"):
            raise BatlightError(f"A sample is a mapping with the keys {', '.join(self.columns)}.")
        with suppress(KeyError, TypeError, ValueError):  # pandas is slow for each sample
            if self._stands_in and set(sample) <= {*self.columns, AMBIENT_TEMPERATURE}:
                stand_in = {SURFACE_TEMPERATURE: sample.get(AMBIENT_TEMPERATURE, ASSUMED_CELSIUS)}
                return np.array([[(stand_in | dict(sample))[k] for k in self.columns]], np.float64)
        return self._raw_samples(pd.DataFrame([dict(sample)]))

    def _raw_samples(self, table: pd.DataFrame) -> np.ndarray:
        """With a guard, a missing column of temperatures gets a stand-in, and one warning."""
        if self._sampler.guard and numeric_columns(table, [], [SURFACE_TEMPERATURE]).empty:
            table, notes = self._sampler.with_temperature(table, self._network.input_ranges)
            if len(table) and not self._stands_in:
                self._stands_in = True
                for note in notes:
                    warnings.warn(note, stacklevel=1)
        return self._sampler.raw_samples(table)

    def update(self, table: pd.DataFrame) -> np.ndarray:
        """The estimate after each row of a BDF table: what `step` gives, but faster."""
        return self._update(table)[ESTIMATE]

    def estimate(self, table: pd.DataFrame) -> pd.DataFrame:
        """Like `update`, with the bounds and any further columns."""
        return self._target.columns(pd.DataFrame(self._update(table)))

    def _update(self, table: pd.DataFrame) -> dict[str, np.ndarray]:
        steps = self._resampler.push(self._raw_samples(table))
        self.skipped.update(steps.skipped())
        self.failed.update(steps.failed_readings())
        values = self._sampler.at_samples(steps, self._run(steps))
        if len(table):
            self._at_last_sample = float(values[ESTIMATE][-1])
        return self._with_bounds(values)

    @torch.inference_mode()
    def _run(self, steps: Steps) -> dict[str, np.ndarray]:
        """The outputs before these steps, and after each."""
        parts: list[dict[str, Any]] = [self._at_last_step]
        for span in steps.stretches():
            begins = steps.begins[span.start]
            if begins and self._steps:
                self._state, self._steps = self._network.after_gap(self._state), 0
                self._initial = math.nan  # the guess was for the time before the gap
            means, conditions = steps.means[None, span], steps.conditions[None, span]
            batch = self._sampler.batch_of_means(means, self._initial, self._steps, conditions)
            outputs, self._state = self._network.advance_in_blocks(batch, self._state)
            part = {name: values[0].double().numpy() for name, values in outputs.items()}
            first = part[ESTIMATE][0] if begins else self._at_last_step[_FIRST]
            part[_FIRST] = np.full(means.shape[1], first)
            part[_ELAPSED_S] = (self._steps + np.arange(means.shape[1])) * self._sampler.period_s
            parts.append(part)
            self._steps += means.shape[1]
            self._at_last_step = {name: float(part[name][-1]) for name in parts[0]}
        return {name: np.hstack([part[name] for part in parts]) for name in parts[0]}

    def _with_bounds(self, values: dict[str, Any]) -> dict[str, Any]:
        elapsed_s, first = values.pop(_ELAPSED_S), values.pop(_FIRST)
        return self._network.with_bounds(values, elapsed_s, first)

    @property
    def interval(self) -> tuple[float, float] | None:
        """The lower and the upper bound of the estimate given last. None if the model has none."""
        values = self._with_bounds(self._at_last_step | {ESTIMATE: self._at_last_sample})
        return (float(values["lower"]), float(values["upper"])) if "lower" in values else None

    @property
    def latest(self) -> dict[str, float]:
        """The estimate given last, with its bounds and any further values, by column name."""
        values = self._with_bounds(self._at_last_step | {ESTIMATE: self._at_last_sample})
        return {self._target.column_name(name): float(value) for name, value in values.items()}

    def state_dict(self) -> dict[str, Any]:
        """All that the stream remembers, as plain data of a fixed size that JSON can hold."""
        last = self._at_last_step
        extras = {name: last[name] for name in self._network.extras if not math.isnan(last[name])}
        in_service = {"failed": dict(self.failed), "extras": extras}
        return {
            "version": _STATE_VERSION,
            "model": self._network.fingerprint(),
            "resampler": self._resampler.state.tolist(),
            "network": [tensor.flatten().tolist() for tensor in tensors_of(self._state)],
            "steps": self._steps,
            self._target.initial_column: None if math.isnan(self._initial) else self._initial,
            f"latest_{self._target.unit}": last[ESTIMATE],
            f"first_{self._target.unit}": last[_FIRST],
            "skipped": dict(self.skipped),
        } | (in_service if self._sampler.guard or self._network.extras else {})

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on where the stream that gave `state` stood. A refused state changes nothing."""
        try:
            if state["version"] > _STATE_VERSION:
                raise BatlightError("This stream state is from a newer batlight. Upgrade batlight.")
            if state["model"] != self._network.fingerprint():
                raise BatlightError("This stream state is from another model. Start a new stream.")
            restored = Stream(self._network, state[self._target.initial_column])
            arrays = [restored._resampler.state, *(t.numpy() for t in tensors_of(restored._state))]
            for array, values in zip(arrays, [state["resampler"], *state["network"]], strict=True):
                array[...] = np.asarray_chkfinite(values, np.float64).reshape(array.shape)
            restored._steps = int(state["steps"])
            restored.skipped.update(state["skipped"])
            restored.failed.update(state.get("failed", {}))
            last = restored._at_last_step
            last[ESTIMATE] = float(state[f"latest_{self._target.unit}"])
            last[_FIRST] = float(state.get(f"first_{self._target.unit}", 0.0))
            if restored._steps:
                last[_ELAPSED_S] = (restored._steps - 1) * self._sampler.period_s
                last |= {name: float(state["extras"][name]) for name in self._network.extras}
        except (KeyError, TypeError, ValueError) as error:
            raise BatlightError(
                f"This is not a complete state from state_dict() ({error!r}). Start a new stream."
            ) from error
        self.__dict__ = vars(restored)
