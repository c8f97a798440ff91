"""One network from its slots: scaling, embedding, encoder, head."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from batlight import registry
from batlight.data import Batch, DataSpec
from batlight.data.scaling import Scaler
from batlight.errors import BatlightError
from batlight.nn.ranges import Ranges, ranges_of
from batlight.nn.slots import Capability, Embedding, Encoder, Head, Layout, Slot, State

SlotT = TypeVar("SlotT", bound=Slot)


class Network(nn.Module):
    """Maps a batch in physical units to percent. Each factory gets the layout before its slot."""

    def __init__(
        self,
        spec: DataSpec,
        embedding: Callable[[Layout], Embedding],
        encoder: Callable[[Layout], Encoder],
        head: Callable[[Layout], Head],
    ) -> None:
        super().__init__()
        self.spec = spec
        self.input_scaler = Scaler(len(spec.channels), spec.scaling)
        self.target_scaler = Scaler(1)
        self.input_ranges: Ranges = {}  # in the training data, if known
        layout = Layout(data=spec, length=spec.length, width=len(spec.channels))
        self.embedding = _build("embedding", embedding, layout)
        self.encoder = _build("encoder", encoder, self.embedding.outputs)
        self.head = _build("head", head, self.encoder.outputs)
        if self.encoder.inputs.cls_index == 0 and "causal" in self.encoder.capabilities:
            raise BatlightError(
                f"The encoder {self.slot_name('encoder')!r} is causal, so a class token at the "
                "head would see no data. Move the token to the middle or the tail."
            )

    @property
    def slots(self) -> dict[str, Slot]:
        return {key: child for key, child in self.named_children() if isinstance(child, Slot)}

    @property
    def capabilities(self) -> frozenset[Capability]:
        return frozenset.intersection(*(slot.capabilities for slot in self.slots.values()))

    @property
    def parameter_count(self) -> int:
        return sum(parameter.numel() for parameter in self.parameters())

    def slot_name(self, key: str) -> str:
        return registry.name_of(registry.KIND_BY_KEY[key], type(self.slots[key]))

    def require(self, capabilities: Iterable[Capability], purpose: str) -> None:
        """Refuse, naming the component, unless every slot declares these capabilities."""
        for key, slot in self.slots.items():
            if lacking := sorted(set(capabilities) - slot.capabilities):
                raise BatlightError(
                    f"{purpose} needs the capability {lacking[0]!r}, which the {key} "
                    f"{self.slot_name(key)!r} lacks. Choose another {key}."
                )

    def calibrate(self, training_data: Sequence[Batch]) -> None:
        """Fit the scalers, and whatever else the slots do not learn by gradient."""
        inputs = torch.cat([batch.inputs.flatten(0, -2) for batch in training_data])
        self.input_scaler.fit(inputs)
        self.input_ranges = ranges_of(inputs.numpy(), self.spec.channels)
        targets = [batch.target.flatten() for batch in training_data if batch.target is not None]
        self.target_scaler.fit(torch.cat(targets))
        for slot in self.slots.values():
            slot.calibrate(training_data)

    def forward(self, batch: Batch) -> Tensor:
        batch = replace(batch, target=None, index=None, lengths=None)
        tokens = self.embedding(self.input_scaler(batch.inputs), batch)
        return self._percent(self.head(self.encoder(tokens), batch), batch)

    def initial_state(self, batch_size: int) -> State:
        return tuple(slot.initial_state(batch_size) for slot in self.slots.values())

    def advance(self, batch: Batch, state: State) -> tuple[Tensor, State]:
        """`forward` for the next steps of a stream, and the state after them."""
        tokens, embedded = self.embedding.advance(self.input_scaler(batch.inputs), batch, state[0])
        tokens, encoded = self.encoder.advance(tokens, state[1])
        estimate, estimated = self.head.advance(tokens, batch, state[2])
        return self._percent(estimate, batch), (embedded, encoded, estimated)

    def stepper(self, state: State) -> Callable[[np.ndarray], float] | None:
        """From one step's inputs to its SOC, through the slots' steppers, if all have one."""
        steppers = []
        for slot, own in zip(self.slots.values(), state, strict=True):
            # An inherited stepper would miss what the subclass has changed.
            if "stepper" not in vars(type(slot)) or not (stepper := slot.stepper(own)):
                return None
            steppers.append(stepper)
        mean, std = self.input_scaler.mean.numpy(), self.input_scaler.std.numpy()
        target = self.target_scaler
        origin, unit = (
            (0, 1) if self.head.gives_percent else (target.mean.item(), target.std.item())
        )

        def step(inputs: np.ndarray) -> float:
            value = (inputs - mean) / std
            for stepper in steppers:
                value = stepper(value, inputs)
            return min(max(origin + unit * float(value), 0.0), 100.0)

        return step

    def _percent(self, estimate: Tensor, batch: Batch) -> Tensor:
        # Half precision would round a percentage to about half a point.
        estimate = estimate.to(batch.inputs.dtype)
        if not self.head.gives_percent:
            estimate = self.target_scaler.inverse(estimate)
        # In training, a clipped SOC would pass no gradient.
        return estimate.clamp(0, 100) if self.spec.per_step and not self.training else estimate


def _build(key: str, factory: Callable[[Layout], SlotT], layout: Layout) -> SlotT:
    try:
        slot = factory(layout)
    except (BatlightError, ValueError) as error:
        raise BatlightError(f"model.{key}: {error}") from error
    if not isinstance(slot, Slot):
        raise BatlightError(
            f"model.{key} must be a class, or a partial, of batlight.nn.{key.title()}."
        )
    return slot
