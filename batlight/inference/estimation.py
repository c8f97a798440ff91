"""The estimates for one cell, from its table at once or in parts, and the notes on them."""

from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from batlight.data import (
    REST_C_RATE,
    SPREAD,
    STATUS,
    TRUSTED,
    Battery,
    Estimates,
    Sample,
    Sampler,
    StepSampler,
)
from batlight.data.sampler import key_table
from batlight.data.trust import Distrust
from batlight.errors import BatlightError
from batlight.inference import stream_state
from batlight.inference.runner import Runner
from batlight.io import TIME, VOLTAGE, cell_voltage, numeric_columns
from batlight.io.table import with_names
from batlight.nn import Cells, Extension, Model
from batlight.nn.extended import extended, extension_of

_ROWS_AT_ONCE, _READINGS_AT_ONCE = 2**16, 2**21  # they bound the memory of the resampling
_CURVE_PERIOD_S = 300.0  # between two rows of an extension's curves


def takes_parts(network: Model) -> bool:
    """Whether a log may come in parts. A subclass of the sampler may need all of it."""
    streams = "streaming" in network.capabilities and not network.feedback_steps
    return streams and type(network.spec.sampler) is StepSampler


def for_log(network: Model, battery: Battery, table: pd.DataFrame) -> tuple[Model, Battery]:
    """The model and the battery of a log. They are those of a pack if it has cell voltages."""
    logged = isinstance(table, pd.DataFrame) and takes_parts(network)
    pack = battery.as_logged(table) if logged else battery
    extension = extension_of(model := extended(network, pack))
    return (
        (model, pack) if extension and extension.readings else (extended(network, battery), battery)
    )


def estimation_of(
    network: Model,
    battery: Battery,
    table: pd.DataFrame,
    initial: float | None,
    reference_column: str | None = None,
) -> "Estimation":
    """For the log that begins with this table."""
    if takes_parts(network):
        return StreamedEstimation(*for_log(network, battery, table), initial)
    return Estimation(network, battery, initial, reference_column)


def no_cells(network: Model) -> BatlightError:
    """The error for a user who asks for cells, and gets none."""
    if network.cell is None:
        return BatlightError(
            "This model has no cell model, so it cannot follow the cells of a pack. Use one that "
            "has, such as any-nmc or any-lfp."
        )
    return BatlightError(
        f"A table of cells needs the voltage of each cell, in the columns {cell_voltage(1)} and so "
        "on, and a model of one cell. If your columns have other names, rename them."
    )


def _as_trained(sampler: Sampler, table: pd.DataFrame, battery: Battery) -> pd.DataFrame:
    """The table of one cell of the model's size."""
    if battery.series != 1:
        table = battery.filled(table)
        volt = numeric_columns(table, [VOLTAGE])[VOLTAGE].to_numpy()
        table = with_names(table).assign(**{VOLTAGE: volt / battery.series})
    if battery.rated_capacity_ah is None:
        return table
    return sampler.as_if_rated_alike(table, battery.rated_capacity_ah)


class _Gaps:
    """Counts the gaps in one cell's steps."""

    def __init__(self, network: Model, sampler: StepSampler) -> None:
        self._outlasted, self._max_gap_s = network.outlasts_gaps, sampler.max_gap_s
        self._rest_ampere = REST_C_RATE * network.spec.rated_capacity_ah
        self.stretches = self._under_load = 0
        self.last_ampere = 0.0

    def add(self, begins: np.ndarray, means: np.ndarray) -> None:
        before = np.append(self.last_ampere, means[:, 1])
        self.stretches += int(begins.sum())
        self._under_load += int((begins & (np.abs(before[:-1]) > self._rest_ampere)).sum())
        self.last_ampere = before[-1]

    def notes(self) -> Iterator[str]:
        gaps, length = self.stretches - 1, f"of over {self._max_gap_s:g} s"
        if gaps and not self._outlasted:
            yield f"Fresh starts after a gap {length}: {gaps}."
            return
        if rests := gaps - self._under_load:
            yield f"Gaps {length}, each taken for a rest: {rests}."
        if self._under_load:
            yield (
                f"Gaps {length} that begin under load: {self._under_load}. The charge in them was "
                "not measured. Log more often."
            )


class Estimation:
    """Finds the samples of a whole table, and runs the network on them."""

    def __init__(
        self, network: Model, battery: Battery, initial: float | None, reference_column: str | None
    ) -> None:
        self._network, self._battery, self._sampler = network, battery, network.spec.sampler
        self._target, self._initial = network.spec.target, initial
        self._reference_column, self._notes = reference_column, list[str]()
        self._distrust = Distrust(network.input_ranges, network.causes, self._sampler.unit)
        self._about_voltage, self._target_notes = "", list[str]()

    def add(self, table: pd.DataFrame) -> Estimates | None:
        """The estimates without their notes, or None if these rows complete none."""
        table = _as_trained(self._sampler, table, self._battery)
        if isinstance(self._sampler, StepSampler) and not (
            self._about_voltage or self._battery.cells
        ):
            volt = numeric_columns(table, [VOLTAGE])[VOLTAGE].median()
            self._about_voltage = self._sampler.about_voltage(volt, self._network.input_ranges)
        rows, samples = self._rows(table)
        if not samples:
            return None
        result = self._target.estimates(rows, samples, self._network.intervals)
        if TRUSTED not in result.table:  # the target has made a table of its own
            trusted = rows[TRUSTED].to_numpy()
            result.table[TRUSTED] = trusted if len(result.table) == len(rows) else trusted.all()
        self._target_notes += result.notes
        return result._replace(notes=[])

    def notes(self) -> list[str]:
        """On all rows so far. It raises BatlightError if they gave no estimate."""
        notes = [*self._network.cautions, *self._notes_on_rows(), *self._distrust.notes()]
        notes += [self._about_voltage.strip()] if self._about_voltage else []
        return list(dict.fromkeys([*notes, *self._target_notes]))

    @property
    def extension(self) -> Extension | None:
        return extension_of(self._network)

    def cells(self) -> Cells | None:
        """After the rows so far. None unless the log has the voltage of each cell of a pack."""
        return None

    def _notes_on_rows(self) -> Iterator[str]:
        yield from self._notes

    def _rows(self, table: pd.DataFrame) -> tuple[pd.DataFrame, list[Sample]]:
        network, sampler, target = self._network, self._sampler, self._target
        samples, self._notes = sampler.find_in_use(table, network.input_ranges)
        if isinstance(sampler, StepSampler) and len(samples) > 1:
            gaps = _Gaps(network, sampler)
            for sample in samples:
                gaps.add(np.arange(len(sample.data)) == 0, sample.data)
            self._notes += gaps.notes()
        batches = list(sampler.batches(samples))
        if target.takes_initial:
            for batch in batches:
                batch.context[target.initial_column] = torch.full((len(batch.inputs),), np.nan)
            batches[0].context[target.initial_column][0] = target.checked_initial(self._initial)
        if self._reference_column is not None:
            references = sampler.labels(table, self._reference_column, samples)
            for batch, reference in zip(batches, references, strict=True):
                batch.target = torch.tensor(reference[None], dtype=torch.float32)
        elif network.feedback_steps:
            self._notes.append(
                "No reference column is named, so the fusion runs without its feedback."
            )
        outputs = network.run_in_order(batches)
        parts = list(map(network.columns, outputs, batches))
        columns = {name: np.hstack([part[name] for part in parts]) for name in parts[0]}
        for name in {SPREAD, STATUS} & outputs[0].keys():
            columns[name] = np.hstack([part[name].double().flatten() for part in outputs])
        inputs = torch.cat([b.inputs[0] if sampler.per_step else b.inputs for b in batches])
        return self._judged(key_table(samples).assign(**columns), inputs.numpy()), samples

    def _judged(self, rows: pd.DataFrame, inputs: np.ndarray) -> pd.DataFrame:
        """The rows with TRUSTED in place of STATUS."""
        time_s = rows[TIME].to_numpy() if TIME in rows else np.full(len(rows), np.nan)
        status = rows.pop(STATUS).to_numpy()
        rows[TRUSTED] = self._distrust.add(self._sampler.measured(inputs), status, time_s)
        return rows


class StreamedEstimation(Estimation):
    """For a model that streams. `add` may get a log in parts, as it keeps nothing of each."""

    _sampler: StepSampler

    def __init__(self, network: Model, battery: Battery, initial: float | None) -> None:
        super().__init__(network, battery, initial, None)
        self._runner = Runner(network, self._sampler, self._target.checked_initial(initial))
        self._gaps = _Gaps(network, self._sampler)
        self._unused = np.empty((0, 1 + len(self._sampler.signals)))  # rows that gave no step
        self._curves, self._last_period = list[pd.DataFrame](), 0.5  # it is no period's number

    @classmethod
    def resumed(cls, network: Model, given: Battery, state: Mapping[str, Any]) -> Self:
        """It goes on from `state_dict`. Its notes are on the rows that it gets from now on."""
        stream_state.require_from(network, state)
        stream_state.require_intact(state)
        battery, guess = stream_state.battery_in(state, given), network.spec.target.initial_column
        own = cls(extended(network, battery), battery, state[guess])
        stream_state.restore(own._runner, battery, state)
        own._gaps.stretches, own._gaps.last_ampere = 1, state["last_ampere"]
        own._last_period = state["curve_period"]
        return own

    def state_dict(self) -> dict[str, Any]:
        state = stream_state.state_of(self._runner, self._battery)
        further = {"last_ampere": float(self._gaps.last_ampere), "curve_period": self._last_period}
        return stream_state.sealed(state | further)

    def add(self, table: pd.DataFrame) -> Estimates | None:
        result, extension = super().add(table), self._runner.extension
        if result is None or not (extension and extension.curves):
            return result
        for name in extension.numbers:
            result.table[name] = result.table[name].replace(0, np.nan).astype("Int64")
        curves, self._curves = pd.concat(self._curves, ignore_index=True), []
        return result._replace(curves=curves)

    def cells(self) -> Cells | None:
        extension = self._runner.extension
        return extension.cells(self._runner.state[-1]) if extension else None

    def _keep_curves(self, time_s: np.ndarray, columns: tuple[str, ...]) -> None:
        periods = time_s // _CURVE_PERIOD_S
        first = np.diff(periods, prepend=self._last_period) != 0
        rows = pd.DataFrame(self._runner.curves[first], columns=columns)
        self._curves.append(pd.concat([pd.Series(time_s[first], name=TIME), rows], axis=1))
        self._last_period = float(periods[-1])

    def _rows(self, table: pd.DataFrame) -> tuple[pd.DataFrame, list[Sample]]:
        sampler, runner = self._sampler, self._runner
        table, notes = sampler.with_temperature(table, self._network.input_ranges)
        self._notes += notes
        parts: list[pd.DataFrame] = []
        samples = []
        size = min(_ROWS_AT_ONCE, _READINGS_AT_ONCE // (1 + len(runner.readings)))
        for start in range(0, max(len(table), 1), size):
            raw = runner.raw_samples(table.iloc[start : start + size])
            if not len((steps := runner.resample(raw)).time_s):
                self._unused = runner.merged(raw)
                continue
            self._gaps.add(steps.begins, steps.means)
            values: dict[str, Any] = {k: v[1:] for k, v in runner.advance(steps, raw).items()}
            if runner.extension and runner.extension.curves:
                self._keep_curves(steps.time_s, runner.extension.curves)
            hasty = np.bincount(steps.completed, steps.hasty)[1:] > 0  # in or after each step
            values[STATUS] = runner.with_haste(values[STATUS], hasty)
            further = {name: values[name] for name in (SPREAD, STATUS) if name in values}
            rows = pd.DataFrame({TIME: steps.time_s} | runner.with_bounds(values) | further)
            parts.append(self._judged(rows, sampler.inputs(steps.means)))
            samples.append(Sample({TIME: steps.time_s}, np.hstack([steps.means, steps.conditions])))
        return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(), samples

    def _notes_on_rows(self) -> Iterator[str]:
        sampler, network = self._sampler, self._network
        if not self._gaps.stretches:
            raise sampler.no_steps(self._unused, network.input_ranges)
        yield from self._notes
        yield from sampler.notes_on(self._runner.skipped, self._runner.failed)
        yield from self._gaps.notes()
        if extension := self._runner.extension:
            yield from extension.notes(self._runner.state[-1])
