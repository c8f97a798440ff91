"""Estimates from samples as they arrive, in constant memory."""

import copy
import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from batlight import compat
from batlight.data import ASSUMED_CELSIUS, ESTIMATE, STATUS, Battery, StepSampler
from batlight.data.step_resampler import USED
from batlight.data.trust import NO_SAMPLE, causes_in, without_flags
from batlight.errors import BatlightError
from batlight.inference import stream_state
from batlight.inference.estimation import for_log, no_cells
from batlight.inference.runner import Runner, status_of
from batlight.io.table import AMBIENT_TEMPERATURE, SURFACE_TEMPERATURE, TIME, numeric_columns
from batlight.nn import Model
from batlight.nn.extended import extended


class Stream:
    """Gives an estimate for every raw sample, from that sample and earlier ones alone.

    Samples may come at any times. Between two of the network's steps, the estimate follows the
    charge if its target does. After a gap of more than the model's `max_gap_s`, the stream starts
    afresh, unless the model takes the gap for a rest. A sample that is out of order, or lacks time,
    voltage or current, is left out and gets the latest estimate; NaN if there is none, or if that
    is older than `max_gap_s`. A model with a guard replaces a missing or failed reading instead.

    If the first sample has the voltages of a pack's cells, the stream is one of that pack.

    Attributes:
        columns: What a sample must hold, by BDF name.
        skipped: The number of samples that were left out since the last reset, by reason.
        failed: The number of readings that the guard set aside since then, by sensor.
    """

    def __init__(
        self,
        network: Model,
        initial: float | None = None,
        battery: Battery | None = None,
    ) -> None:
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
        self._base, self._sampler, self._target = network, sampler, network.spec.target
        self.columns = (TIME, *sampler.signals)
        self._given = battery or Battery()
        self._stands_in = False  # whether another value has replaced a missing temperature
        self.reset(initial)

    @compat.with_initial_alias
    def reset(self, initial: float | None = None) -> None:
        """Forget all samples. `initial` is a guess at the value of the next one."""
        self._begin(
            extended(self._base, self._given), self._given, self._target.checked_initial(initial)
        )
        self._knows_battery = False

    def _begin(self, network: Model, battery: Battery, initial: float) -> None:
        factors = self._sampler.factors(battery.rated_capacity_ah, battery.series)
        self._network, self._battery, self._knows_battery = network, battery, True
        self._runner = Runner(network, self._sampler, initial)
        self._to_model = np.r_[1, factors, np.ones(len(self._runner.readings))]
        self.skipped, self.failed = self._runner.skipped, self._runner.failed
        self._at_last_sample = math.nan

    def step(self, sample: Mapping[str, Any]) -> float:
        """The estimate after one more sample. None counts as NaN."""
        if not self._knows_battery and hasattr(sample, "keys"):
            self._meet(pd.DataFrame([dict(sample)]))
        try:
            names = (*self.columns, *self._runner.readings)
            row = np.array([[sample[name] for name in names]], np.float64)
        except (IndexError, KeyError, TypeError, ValueError):
            row = self._unusual_row(sample)
        if row.ndim != 2:
            raise BatlightError("step() takes one sample. Give several to update(), as a table.")
        steps = self._runner.resampler.push(self._runner.merged(row := row * self._to_model))
        if self._sampler.guard:
            self.failed.update(steps.failed_readings())
        if steps.fate[0] != USED:
            self.skipped.update(steps.skipped())
        elif len(steps.time_s):
            self._runner.advance(steps, row)
        estimate = self._sampler.carry_forward(
            self._runner.at_last_step[ESTIMATE], steps.charge_ah[0]
        )
        self._at_last_sample = float(estimate)
        return self._at_last_sample

    def _meet(self, table: pd.DataFrame) -> None:
        """The first samples show whether the battery is a pack."""
        if not self._knows_battery and len(table):
            network, battery = for_log(self._base, self._given, table)
            if battery.cells:
                self._begin(network, battery, self._runner.initial)
            self._knows_battery = True

    def _unusual_row(self, sample: Any) -> np.ndarray:
        """Read a sample that has BDF's labels or pandas' NA, or say what is wrong with it."""
        if not hasattr(sample, "keys"):
            raise BatlightError(f"A sample is a mapping with the keys {', '.join(self.columns)}.")
        with suppress(KeyError, TypeError, ValueError):  # pandas is slow for each sample
            plain = set(sample) <= {*self.columns, AMBIENT_TEMPERATURE} and not self._battery.cells
            if self._stands_in and plain:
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
        return self._runner.raw_samples(self._battery.filled(table))

    def update(self, table: pd.DataFrame) -> np.ndarray:
        """The estimate after each row of a BDF table: what `step` gives, but faster."""
        return self._update(table)[ESTIMATE]

    def estimate(self, table: pd.DataFrame) -> pd.DataFrame:
        """Like `update`, with the bounds, any further columns, and `trusted`."""
        values = self._update(table)
        return self._target.columns(pd.DataFrame(self._runner.with_bounds(values)))

    def _update(self, table: pd.DataFrame) -> dict[str, np.ndarray]:
        self._meet(table)
        values = self._runner.at_samples(self._raw_samples(table) * self._to_model)
        if len(table):
            self._at_last_sample = float(values[ESTIMATE][-1])
        return values

    @property
    def _now(self) -> dict[str, float]:
        runner = self._runner
        status = runner.with_haste(runner.at_last_step[STATUS], runner.resampler.hasty)
        return runner.at_last_step | {ESTIMATE: self._at_last_sample, STATUS: status}

    @property
    def interval(self) -> tuple[float, float] | None:
        """The lower and the upper bound of the estimate given last. None if the model has none."""
        values = self._runner.with_bounds(self._now)
        return (float(values["lower"]), float(values["upper"])) if "lower" in values else None

    @property
    def latest(self) -> dict[str, float]:
        """The estimate given last, with its bounds, any further values and `trusted`, by name."""
        values = self._runner.with_bounds(self._now)
        return {self._target.column_name(k): np.asarray(v).item() for k, v in values.items()}

    @property
    def causes(self) -> dict[str, str]:
        """Why the estimate given last is not trusted: a note with a remedy, by its name."""
        if not (self._runner.steps or self.skipped):
            return dict([NO_SAMPLE])
        return dict(without_flags(causes_in(int(status_of(self._now)), self._network.causes)))

    @property
    def cells(self) -> pd.DataFrame:
        """For a pack, a row for each cell, as `Estimator.estimate_cells` gives them."""
        extension = self._runner.extension
        if not (cells := extension and extension.cells(self._runner.state[-1])):
            raise no_cells(self._base)
        return cells.table

    def state_dict(self) -> dict[str, Any]:
        """All that the stream remembers, as plain data of a fixed size that JSON can hold."""
        state = stream_state.state_of(self._runner, self._battery)
        state["factors"] = self._to_model[1:3].tolist()
        return stream_state.sealed(state | {"has_estimate": not math.isnan(self._at_last_sample)})

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on where the stream that gave `state` stood. A refused state changes nothing."""
        try:
            stream_state.require_from(self._network, state)
            restored = copy.copy(self)
            restored._restore(state)
            stream_state.require_intact(state)
            if state["version"] > 1 and not np.allclose(state["factors"], restored._to_model[1:3]):
                raise BatlightError(
                    "This stream state is from a stream with another rated_capacity_ah or series. "
                    "Give the same ones, or start a new stream."
                )
        except (KeyError, TypeError, ValueError) as error:
            raise BatlightError(
                f"This is not a complete state from state_dict() ({error!r}). Start a new stream."
            ) from error
        self.__dict__ = vars(restored)

    def _restore(self, state: Mapping[str, Any]) -> None:
        self.reset(state[self._target.initial_column])
        self._knows_battery = any(state["resampler"])
        if (battery := stream_state.battery_in(state, self._given)).cells:
            self._begin(extended(self._base, battery), battery, self._runner.initial)
        stream_state.restore(runner := self._runner, self._battery, state)
        self.skipped.update(state["skipped"])
        self.failed.update(state.get("failed", {}))
        if runner.steps and state.get("has_estimate", True):
            estimate, charge_ah = runner.at_last_step[ESTIMATE], runner.resampler.charge_ah
            self._at_last_sample = float(self._sampler.carry_forward(estimate, charge_ah))
