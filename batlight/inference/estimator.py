"""Estimates from a cell table."""

import copy
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from batlight import compat
from batlight.cell import CellModel
from batlight.data import SPREAD, TRUSTED, Estimates, StepSampler
from batlight.data.sampler import key_table
from batlight.data.trust import outside
from batlight.errors import BatlightError, require_positive
from batlight.inference.stream import Stream
from batlight.nn import Model
from batlight.runs.checkpoint import Checkpoint

_GAPS_AS_STARTS = "Fresh starts after a gap of over {:g} s"
_GAPS_AS_RESTS = "Gaps of over {:g} s, each taken for a rest"


class Estimator:
    """A trained network with the sampler and the target that it was trained with."""

    def __init__(self, network: Model) -> None:
        self.network, self.sampler, self.target = network, network.spec.sampler, network.spec.target

    @property
    def cell(self) -> CellModel | None:
        """A copy of the cell model, which predicts the voltage. None if the model has none."""
        return copy.deepcopy(self.network.cell)

    @compat.with_initial_alias
    def estimate(
        self,
        table: pd.DataFrame,
        *,
        initial: float | None = None,
        rated_capacity_ah: float | None = None,
        reference_column: str | None = None,
    ) -> pd.DataFrame:
        """Estimate from one cell's BDF table, with bounds if the model has intervals.

        Warnings name what was left out, and each input that leaves the range of the training data.

        Args:
            table: As `batlight.read` gives it.
            initial: A guess at the value in the first row, if the target takes one.
            rated_capacity_ah: The cell's, if it is not the model's. The current is scaled to the
                same C-rate.
            reference_column: The reference that a fusion takes as feedback.
        """
        rows, notes = self.estimate_with_notes(table, initial, rated_capacity_ah, reference_column)
        for note in notes:
            warnings.warn(note, stacklevel=3)
        return rows

    @compat.with_initial_alias
    def check(
        self,
        initial: float | None = None,
        rated_capacity_ah: float | None = None,
        reference_column: str | None = None,
    ) -> None:
        """Refuse options that `estimate` would refuse for any table."""
        if reference_column is not None and not self.network.feedback_steps:
            raise BatlightError("This model takes no feedback, and so no reference.")
        if rated_capacity_ah is not None:
            require_positive(capacity=rated_capacity_ah)
        self.target.checked_initial(initial)

    @compat.with_initial_alias
    def stream(self, *, initial: float | None = None) -> Stream:
        """A new stream for one cell, optionally with a guess at the value of its first sample."""
        return Stream(self.network, initial)

    def estimate_with_notes(
        self,
        table: pd.DataFrame,
        initial: float | None = None,
        rated_capacity_ah: float | None = None,
        reference_column: str | None = None,
    ) -> tuple[pd.DataFrame, list[str]]:
        """Like `estimate`, but it returns its notes and does not warn."""
        return self.estimates(table, initial, rated_capacity_ah, reference_column)[:2]

    def estimates(
        self,
        table: pd.DataFrame,
        initial: float | None = None,
        rated_capacity_ah: float | None = None,
        reference_column: str | None = None,
    ) -> Estimates:
        """The `table` and the `notes` of `estimate`, and the `curves` if the model gives any."""
        self.check(initial, rated_capacity_ah, reference_column)
        if rated_capacity_ah is not None:
            table = self.sampler.as_if_rated_alike(table, rated_capacity_ah)
        samples, notes = self.sampler.find_in_use(table, self.network.input_ranges)
        if isinstance(self.sampler, StepSampler) and len(samples) > 1:
            what = _GAPS_AS_RESTS if self.network.outlasts_gaps else _GAPS_AS_STARTS
            notes.append(f"{what.format(self.sampler.max_gap_s)}: {len(samples) - 1}.")
        batches = list(self.sampler.batches(samples))
        if self.target.takes_initial:
            for batch in batches:
                batch.context[self.target.initial_column] = torch.full((len(batch.inputs),), np.nan)
            batches[0].context[self.target.initial_column][0] = self.target.checked_initial(initial)
        if reference_column is not None:
            references = self.sampler.labels(table, reference_column, samples)
            for batch, reference in zip(batches, references, strict=True):
                batch.target = torch.tensor(reference[None], dtype=torch.float32)
        elif self.network.feedback_steps:
            notes.append("No reference column is named, so the fusion runs without its feedback.")
        inputs = torch.cat([b.inputs[0] if self.sampler.per_step else b.inputs for b in batches])
        measured = self.sampler.measured(inputs.numpy())
        trusted = np.ones(len(measured), bool)
        if found := list(outside(self.network.input_ranges, measured, self.sampler.unit)):
            beyond, sentences = zip(*found, strict=True)
            trusted = ~np.any(beyond, 0)
            notes.append(f"{' '.join(sentences)} Do not trust the estimates there.")
        outputs = self.network.run_in_order(batches)
        parts = list(map(self.network.columns, outputs, batches))
        columns = {name: np.hstack([part[name] for part in parts]) for name in parts[0]}
        if SPREAD in outputs[0]:
            columns[SPREAD] = np.hstack([part[SPREAD].double().flatten() for part in outputs])
        rows = key_table(samples).assign(**columns, **{TRUSTED: trusted})
        result = self.target.estimates(rows, samples, self.network.intervals)
        if TRUSTED not in result.table:  # the target has made a table of its own
            result.table[TRUSTED] = trusted if len(result.table) == len(rows) else trusted.all()
        return result._replace(notes=[*self.network.cautions, *notes, *result.notes])


def load(model: str | Path, *, allow: Iterable[type] = ()) -> Estimator:
    """Open a run folder, a checkpoint or a packaged model. `allow` lists classes beyond plugins."""
    return Estimator(Checkpoint.read(model).build_network(allow))
