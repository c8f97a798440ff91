"""The one interface of a single network and of a fusion of several."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from batlight import registry
from batlight.cell import CellModel
from batlight.data import (
    CURRENT_FAILED,
    ESTIMATE,
    SPREAD,
    STATUS,
    VOLTAGE_FAILED,
    Batch,
    Cause,
    DataSpec,
    Intervals,
    Split,
)
from batlight.data.sampler import Ranges
from batlight.data.trust import GENERAL_CAUSES, OUTSIDE_TRAINING, trusted_range
from batlight.errors import BatlightError
from batlight.nn.gaps import afresh_after_gaps
from batlight.nn.slots import Capability, Head, Layout, Outputs, Slot, State, tensors_of

SlotT = TypeVar("SlotT", bound=Slot)

_BLOCK_STEPS = 4096  # bounds the memory that a long recording needs
_FAILED_SHARE = 0.99  # a sensor has failed for a whole step


class Fused(NamedTuple):
    estimate: Tensor  # shaped like the target
    branches: Tensor  # with one more axis, for the branches
    weights: Tensor  # like `branches`; they sum to 1


class Model(nn.Module, ABC):
    """Maps a batch in physical units to the target. A single network has no branches."""

    def __init__(self, spec: DataSpec) -> None:
        super().__init__()
        self.spec = spec
        self.input_ranges: Ranges = {}  # in the training data, if known
        self.intervals: Intervals | None = None  # once they are calibrated
        self.cautions: list[str] = []  # a packaged model's limits, which every estimate repeats

    @property
    @abstractmethod
    def slots(self) -> dict[str, Slot]:
        """The slots by their key in a recipe, under `model`."""

    @property
    @abstractmethod
    def calibrated(self) -> bool: ...

    @abstractmethod
    def calibrate(self, training_data: Sequence[Batch]) -> None:
        """Fit the scalers, and whatever else the slots do not learn by gradient."""

    @abstractmethod
    def initial_state(self, batch_size: int) -> State: ...

    @abstractmethod
    def advance(self, batch: Batch, state: State) -> tuple[Tensor, State]:
        """`forward` for the next steps of a stream, and the state after them."""

    @property
    def extras(self) -> tuple[str, ...]:
        """The names of its outputs beside the estimate."""
        return ()

    @property
    def cell(self) -> CellModel | None:
        """The first cell model that a slot has as its attribute `cell`, if any."""
        cells = (getattr(slot, "cell", None) for slot in self.slots.values())
        return next((cell for cell in cells if isinstance(cell, CellModel)), None)

    @property
    def outlasts_gaps(self) -> bool:
        """Whether a stream remembers anything from before a gap."""
        return False

    @property
    def causes(self) -> tuple[Cause, ...]:
        """What each bit of `status` means, from the lowest."""
        return GENERAL_CAUSES

    def status(self, outputs: Outputs, batch: Batch) -> Tensor:
        """For each estimate, a whole number with a bit for each cause of distrust."""
        status = outputs.get(STATUS, torch.zeros_like(outputs[ESTIMATE])).float()
        status = status * 2 ** len(GENERAL_CAUSES)
        if not self.spec.per_step:  # only the sampler knows which inputs are measured
            return status
        if VOLTAGE_FAILED in batch.context:
            failed = torch.maximum(batch.context[VOLTAGE_FAILED], batch.context[CURRENT_FAILED])
            status = status + (failed > _FAILED_SHARE).float()
        return status + self.range_status(batch.inputs) if self.input_ranges else status

    def range_status(self, inputs: Tensor) -> Tensor:
        """The bit OUTSIDE_TRAINING for each row of `inputs`, which is (..., channels)."""
        spans = [trusted_range(name, *span) for name, span in self.input_ranges.items()]
        least, most = (torch.tensor(limits) for limits in zip(*spans, strict=True))
        beyond = ((inputs < least) | (inputs > most)).float().amax(-1)
        return 2 ** GENERAL_CAUSES.index(OUTSIDE_TRAINING) * beyond

    def released_tensors(self, state: State) -> list[Tensor]:
        """The tensors of a state, without those that a head has added since its release."""
        return list(tensors_of(state))

    def outputs(self, batch: Batch) -> Outputs:
        """`forward`, with the `extras`."""
        return {ESTIMATE: self(batch)}

    def advance_outputs(self, batch: Batch, state: State) -> tuple[Outputs, State]:
        """`advance`, with the `extras`."""
        estimate, state = self.advance(batch, state)
        return {ESTIMATE: estimate}, state

    def advance_across_gaps(self, batch: Batch, state: State) -> tuple[Outputs, State]:
        """`advance_outputs` for one stream whose context says where its gaps are."""
        return afresh_after_gaps(self.advance_outputs, self.initial_state, batch, state)

    @property
    def branches(self) -> dict[str, Any]:
        """The networks that a fusion weighs, by name."""
        return {}

    @property
    def feedback_steps(self) -> int | None:
        """After how many steps a fusion learns the reference; None if it never does."""
        return None

    @property
    def mode(self) -> str | None:
        """A text that names the fusion, and says what it may see."""
        return None

    @property
    def outline(self) -> str:
        """A text that names the plugins in their order."""
        return " > ".join(map(self.slot_name, self.slots))

    def fuse(self, batch: Batch) -> Fused:
        """The estimate, with those of the branches and their weights."""
        estimate = self(batch)
        return Fused(estimate, *estimate.new_empty(2, *estimate.shape, 0))

    def fit_fusion(self, validation_data: Iterable[Batch]) -> None:
        """Show a fusion how the branches do on data that they were not trained on."""

    @torch.inference_mode()
    def follow(self, batch: Batch, state: State) -> tuple[Outputs, State]:
        """`advance_across_gaps` for any number of steps, with the whole STATUS."""
        pieces = []
        for start in range(0, batch.inputs.shape[1], _BLOCK_STEPS):
            block = batch.part(steps=slice(start, start + _BLOCK_STEPS))
            piece, state = self.advance_across_gaps(block, state)
            pieces.append(piece | {STATUS: self.status(piece, block)})
        return {name: torch.cat([p[name] for p in pieces], 1) for name in pieces[0]}, state

    @torch.inference_mode()
    def run_in_order(self, batches: Sequence[Batch]) -> list[Outputs]:
        """The outputs and the whole STATUS on one cell's batches. Gaps lie between streams."""
        if not (self.spec.per_step and "streaming" in self.capabilities):
            pairs = ((self.outputs(batch), batch) for batch in batches)
            return [outputs | {STATUS: self.status(outputs, batch)} for outputs, batch in pairs]
        results, state = [], self.initial_state(1)
        for batch in batches:
            outputs, state = self.follow(
                batch, state if self.outlasts_gaps else self.initial_state(1)
            )
            results.append(outputs)
        return results

    def with_bounds(
        self, outputs: Mapping[str, Any], elapsed_s: Any = 0.0, first: Any = math.nan
    ) -> dict[str, Any]:
        """The estimate, `lower` and `upper` if there are intervals, and the further columns.

        For a stream, `elapsed_s` is the time since its start, and `first` its estimate there.
        """
        further = {name: outputs[name] for name in outputs if name != STATUS}
        estimate, spread = further.pop(ESTIMATE), further.pop(SPREAD, 1.0)
        if not self.intervals:
            return {ESTIMATE: estimate} | further
        lower, upper = self.spec.target.bounds(self.intervals, estimate, elapsed_s, first, spread)
        return {ESTIMATE: estimate, "lower": lower, "upper": upper} | further

    def columns(self, outputs: Outputs, batch: Batch) -> dict[str, np.ndarray]:
        """`with_bounds` for the outputs on whole samples, with a row for each estimate."""
        arrays = {name: values.double().numpy() for name, values in outputs.items()}
        start = (batch.time_s.numpy(), arrays[ESTIMATE][:, :1]) if self.spec.per_step else ()
        return {name: values.ravel() for name, values in self.with_bounds(arrays, *start).items()}

    def figures(self, data: Any, split: Split) -> dict[str, Any]:
        """The plots that the slots offer."""
        by_slot = (slot.figures(self.eval(), data, split) for slot in self.slots.values())
        return {name: figure for figures in by_slot for name, figure in figures.items()}

    @property
    def capabilities(self) -> frozenset[Capability]:
        return frozenset.intersection(*(slot.capabilities for slot in self.slots.values()))

    @property
    def parameter_count(self) -> int:
        return sum(parameter.numel() for parameter in self.parameters())

    @property
    def learns(self) -> bool:
        """Whether any estimate depends on a weight."""
        return any(isinstance(slot, Head) and slot.reads_tokens for slot in self.slots.values())

    def fingerprint(self) -> str:
        """A hash of the weights and the period. An upgrade of batlight does not change it."""
        digest = hashlib.sha256(f"{self.spec.period_s or 0:g}".encode())
        for _, tensor in sorted(self.state_dict().items()):
            digest.update(tensor.numpy().tobytes())
        return digest.hexdigest()[:16]

    def slot_name(self, key: str) -> str:
        return registry.name_of(registry.kind_of(key), type(self.slots[key]))

    def require(self, capabilities: Iterable[Capability], purpose: str) -> None:
        """Refuse, naming the component, unless every slot declares these capabilities."""
        for key, slot in self.slots.items():
            if lacking := sorted(set(capabilities) - slot.capabilities):
                raise BatlightError(
                    f"{purpose} needs the capability {lacking[0]!r}, which the {key} "
                    f"{self.slot_name(key)!r} lacks. Choose another {key}."
                )


def build_slot(key: str, factory: Callable[[Layout], SlotT] | None, layout: Layout) -> SlotT:
    if factory is None:
        raise BatlightError(f"model.{key} is missing. Set it in the recipe or with --model.{key}.")
    try:
        slot = factory(layout)
    except (BatlightError, ValueError) as error:
        raise BatlightError(f"model.{key}: {error}") from error
    if not isinstance(slot, Slot):
        raise BatlightError(
            f"model.{key} must be a class, or a partial, of batlight.nn.{key.title()}."
        )
    return slot
