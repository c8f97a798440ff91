"""A trained model with an extension, which follows what only the battery in use has."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from batlight import registry
from batlight.data import ESTIMATE, STATUS, TRUSTED, Batch, Battery, Cause
from batlight.data.trust import GENERAL_CAUSES
from batlight.errors import BatlightError
from batlight.nn.model import Model
from batlight.nn.slots import Outputs, Slot, State

CURVES = "curves"  # an output for each cell: (batch, length, cells)
FINDING = "finding"  # a column of the cells; as a tensor, it has a bit for each of `findings`


class Cells(NamedTuple):
    """What is known of a pack's cells at the end of a log."""

    table: pd.DataFrame
    findings: list[str]  # in plain words, the worst first
    figures: Callable[[pd.DataFrame], dict[str, Any]]  # from the curves: plots by their caption
    faults: int = 0  # the number of cells whose finding is a fault


class Extension(nn.Module, ABC):
    """Goes on from a streaming model's outputs. It has nothing to train, and it outlasts gaps.

    It must be torch alone while it is exported. Its state is a tuple of tuples of tensors, each
    (batch, length, ...), which start as zeros. What only `voltage_limits` need comes last.
    """

    readings: tuple[str, ...] = ()  # the columns that it reads beside the model's; NaN if missing
    extras: tuple[str, ...] = ()  # its further outputs
    requested: tuple[str, ...] = ()  # the outputs of `on_request`
    numbers: tuple[str, ...] = ()  # those of them that number a cell; 0 stands for none
    curves: tuple[str, ...] = ()  # the columns of its output CURVES
    causes: tuple[Cause, ...] = ()  # the bits of its output STATUS
    findings: tuple[Cause, ...] = ()

    def merged(self, signals: Tensor, readings: Tensor) -> Tensor:
        """The signals that the model gets, from raw samples along the last axis."""
        return signals

    def made_up_readings(self, signals: np.ndarray) -> np.ndarray:
        """Plausible readings for these samples, on which an export is checked."""
        return np.zeros((len(signals), len(self.readings)))

    @abstractmethod
    def initial_state(self, batch_size: int) -> State: ...

    @abstractmethod
    def advance(self, outputs: Outputs, batch: Batch, state: State) -> tuple[Outputs, State]:
        """The outputs that it changes or adds, and the state after each of these steps.

        `outputs` are the model's, with its head's STATUS and with TRUSTED.
        """

    def on_request(self, state: State) -> Outputs:
        """What follows from a state of any number of steps. C computes it only when it is asked."""
        return {}

    def per_cell(self, state: State) -> Outputs:
        """The columns of the table of cells, each (cells,). C computes them only on request."""
        return {}

    def cells(self, state: State) -> Cells | None:
        return None

    def figures(self, table: pd.DataFrame) -> dict[str, Any]:
        """From the table of estimates: plots for their page, by the caption."""
        return {}

    def notes(self, state: State) -> list[str]:
        """On all steps so far."""
        return []


class Extended(Model):
    """It serves estimates, streams and exports. It is never trained or saved."""

    def __init__(self, base: Model, extension: Extension, plain: Model | None) -> None:
        """`plain` is the same without voltage limits, if it has any. Its states open here too."""
        super().__init__(base.spec)
        self.base, self.extension, self.plain = base, extension, plain
        self.input_ranges, self.intervals = base.input_ranges, base.intervals
        self.cautions = base.cautions

    @property
    def slots(self) -> dict[str, Slot]:
        return self.base.slots

    @property
    def branches(self) -> dict[str, Any]:
        return self.base.branches

    @property
    def calibrated(self) -> bool:
        return self.base.calibrated

    @property
    def extras(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.base.extras, *self.extension.extras]))

    @property
    def outlasts_gaps(self) -> bool:
        return self.base.outlasts_gaps

    @property
    def causes(self) -> tuple[Cause, ...]:
        return (*self.base.causes, *self.extension.causes)

    def fingerprint(self) -> str:
        return self.base.fingerprint()

    def released_tensors(self, state: State) -> list[Tensor]:
        return self.base.released_tensors(state[:-1])

    def calibrate(self, training_data: Sequence[Batch]) -> None:
        self.base.calibrate(training_data)

    def initial_state(self, batch_size: int) -> State:
        return (*self.base.initial_state(batch_size), self.extension.initial_state(batch_size))

    def advance(self, batch: Batch, state: State) -> tuple[Tensor, State]:
        outputs, state = self.advance_outputs(batch, state)
        return outputs[ESTIMATE], state

    def advance_outputs(self, batch: Batch, state: State) -> tuple[Outputs, State]:
        return self._go_on(*self.base.advance_outputs(batch, state[:-1]), batch, state[-1])

    def advance_across_gaps(self, batch: Batch, state: State) -> tuple[Outputs, State]:
        return self._go_on(*self.base.advance_across_gaps(batch, state[:-1]), batch, state[-1])

    def _go_on(
        self, outputs: Outputs, before: State, batch: Batch, state: State
    ) -> tuple[Outputs, State]:
        status = outputs.setdefault(STATUS, torch.zeros_like(outputs[ESTIMATE]))
        trusted = self.base.status(outputs, batch) == 0
        added, state = self.extension.advance(outputs | {TRUSTED: trusted}, batch, state)
        if STATUS in added:
            first_bit = 2 ** (len(self.base.causes) - len(GENERAL_CAUSES))
            added[STATUS] = status + first_bit * added[STATUS]
        if self.extension.requested and not torch.compiler.is_exporting():
            added |= self.extension.on_request(state)
        last = tuple(tuple(field[:, -1:].clone() for field in part) for part in state)
        return outputs | added, (*before, last)


def extension_of(model: Model) -> Extension | None:
    return model.extension if isinstance(model, Extended) else None


def without_limits(model: Model) -> Model:
    return model.plain if isinstance(model, Extended) and model.plain else model


def extended(model: Model, battery: Battery) -> Model:
    """The model for this battery. The entry point that has its target's name may extend it."""
    extension = None
    if (battery.cells or battery.voltage_limits) and model.cell is not None:
        offers = (p for p in registry.plugins("extensions") if p.name == model.spec.target.name)
        if "streaming" in model.capabilities and not model.feedback_steps:
            extension = next((plugin.load()(model, battery) for plugin in offers), None)
    if battery.voltage_limits and not (extension and extension.requested):
        raise BatlightError(
            "--voltage-limits needs a model with a cell model, such as any-nmc or any-lfp. This "
            "model has none."
        )
    if extension is None:
        return model
    plain = extended(model, battery.without_limits()) if battery.voltage_limits else None
    return Extended(model, extension, plain).eval()
