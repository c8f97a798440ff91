"""The base of datamodules that give one SOH label per discharge."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, get_args

import numpy as np

from batlight.data import Batch, CurveWindow, LabelledSample, Sample, Split, check_disjoint
from batlight.errors import BatlightError, errors_about, require_fraction, require_positive, suggest
from batlight.io import CURRENT, CYCLE, SURFACE_TEMPERATURE, TIME, VOLTAGE, ArrayStore
from batlight_plugins.common.channels import REST_VOLTAGE
from batlight_plugins.common.sensor_faults import SensorFaults
from batlight_plugins.soh.cells import CellDataModule
from batlight_plugins.soh.discharge.sampler import Discharge, Resampler, find_discharges, to_batch


class CycleDataModule(CellDataModule):
    """A curve from each cycle of whole cells. A subclass implements `load_cell`.

    It names its cells to the constructor, or finds them in `choose_cells`.

    Args:
        train_cells: Cells to train on.
        test_cells: Cells that are only scored.
        val_cells: Cells that choose the checkpoint. Without any, `val_fraction` applies.
        rated_capacity_ah: The capacity that is 100 % SOH.
        val_fraction: The share of each training cell's cycles, evenly spaced, to validate on.
        channels: Inputs: columns of the cell table, or `discharged_ah`.
        window: The part of the charge or the discharge to read. By default the whole discharge.
        length: Samples per resampled curve.
        resampler: For training. Evaluation is always `linear`.
        faults: The largest sensor faults to train with.
        batch_size: Curves per step.
        start_cycles: Per test cell, later cycles from which to report the errors again.
    """

    # If the label is the charge delivered down to a fixed voltage: that voltage.
    label_cutoff_volt: float | None = None

    def __init__(
        self,
        *,
        train_cells: Sequence[str] | None = None,
        test_cells: Sequence[str] | None = None,
        rated_capacity_ah: float,
        val_cells: Sequence[str] = (),
        val_fraction: float = 0.1,
        channels: Sequence[str] = (CURRENT, VOLTAGE, SURFACE_TEMPERATURE),
        window: CurveWindow | None = None,
        length: int = 128,
        resampler: Resampler = "linear",
        faults: SensorFaults | None = None,
        batch_size: int = 32,
        start_cycles: dict[str, list[int]] | None = None,
    ) -> None:
        super().__init__(
            sampler="discharges",
            target="soh",
            channels=channels,
            length=length,
            rated_capacity_ah=rated_capacity_ah,
            batch_size=batch_size,
        )
        require_positive(val_fraction=val_fraction)
        require_fraction(val_fraction=val_fraction)
        if resampler not in (known := get_args(Resampler)):
            raise BatlightError(f"No resampler {resampler!r}. {suggest(resampler, known)}")
        if any(names is not None and not names for names in (train_cells, test_cells, channels)):
            raise BatlightError("data.train_cells, test_cells and channels must not be empty.")
        if window and window.with_rest != (REST_VOLTAGE in channels):
            raise BatlightError(
                f"data.window.with_rest and the channel {REST_VOLTAGE} go together."
            )
        if CYCLE in channels:
            raise BatlightError(
                f"data.channels: {CYCLE!r} numbers the curves, and cannot be an input."
            )
        self.cells = {"train": train_cells or (), "val": val_cells, "test": test_cells or ()}
        check_disjoint(self.cells)
        self.start_cycles = start_cycles or {}
        if test_cells:
            self._check_start_cycles()
        self.faults = faults
        if faults:
            faults.require_bounds()
            if faults.resistance_offset_ohm and CURRENT not in channels:
                raise BatlightError(
                    f"data.faults.resistance_offset_ohm needs the channel {CURRENT}."
                )
        self.spec = replace(self.spec, window=window)
        self.val_fraction, self.resampler = val_fraction, resampler
        self._store = ArrayStore(lasting=True)

    def _check_start_cycles(self) -> None:
        if strays := sorted(self.start_cycles.keys() - set(self.cells["test"])):
            raise BatlightError(f"data.start_cycles names {strays[0]}, which is not a test cell.")

    def load_samples(self) -> Iterator[tuple[Split, LabelledSample]]:
        self.cells = self.choose_cells()
        self._check_start_cycles()
        for split, names in self.cells.items():
            for name in names:
                yield from self._in_splits(name, self._usable_cycles(name), split)

    def _usable_cycles(self, name: str) -> list[LabelledSample]:
        cell = self.load_cell(name)
        with errors_about(f"Cell {name}"):
            discharges, unusable = find_discharges(cell.table, self.spec, [SURFACE_TEMPERATURE])
        labels, discharges = cell.soh_percent, self._stored(discharges)
        if bad := [cycle for cycle, label in labels.items() if not 0 < label < np.inf]:
            raise BatlightError(f"Cell {name}, cycle {bad[0]}: SOH must be positive and finite.")
        samples = [
            LabelledSample(name, Sample({CYCLE: d.cycle}, d), labels[d.cycle])
            for d in discharges
            if d.cycle in labels
        ]
        missing = sorted(labels.keys() - {d.cycle for d in discharges})
        self._record(name, cell, {int(c): unusable.get(c, "no samples") for c in missing})
        if not samples:
            wanted, dropped = self.spec.window or "discharge", self._dropped[name]
            raise BatlightError(f"Cell {name} has no usable {wanted}; dropped: {dropped}.")
        return samples

    def _stored(self, curves: list[Discharge]) -> list[Discharge]:
        arrays = iter(self._store.keep([array for c in curves for array in c.signals.values()]))
        signals = [{name: next(arrays) for name in curve.signals} for curve in curves]
        return [replace(c, time_s=s[TIME], signals=s) for c, s in zip(curves, signals, strict=True)]

    def fingerprint_arrays(self, samples: Sequence[LabelledSample]) -> Iterator[Any]:
        for _, (_, curve), label in samples:
            yield from (curve.time_s, curve.signals[VOLTAGE], curve.signals[CURRENT], label)

    def discharges(self, split: Split) -> list[Discharge]:
        """The curves before resampling, in the order of `rows`."""
        return [labelled.sample.data for labelled in self._samples[split]]

    def training_batch(self, samples: Sequence[Sample], rng: np.random.Generator) -> Batch:
        batch = to_batch([sample.data for sample in samples], self.spec, self.resampler, rng)
        return self.faults.apply_to_curves(batch, self.spec.channels, rng) if self.faults else batch
