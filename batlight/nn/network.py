"""One network from its slots: scaling, embedding, encoder, head."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeVar

from torch import Tensor, nn

from batlight import registry
from batlight.data import Batch, DataSpec
from batlight.data.scaling import Scaler
from batlight.errors import BatlightError
from batlight.nn.slots import Capability, Embedding, Encoder, Head, Layout, Slot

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
        self.input_scaler, self.target_scaler = Scaler(len(spec.channels)), Scaler(1)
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

    def fit_scalers(self, training_data: Batch) -> None:
        assert training_data.target is not None
        self.input_scaler.fit(training_data.inputs)
        self.target_scaler.fit(training_data.target)

    def forward(self, batch: Batch) -> Tensor:
        batch = replace(batch, target=None, index=None)
        tokens = self.embedding(self.input_scaler(batch.inputs), batch)
        # Half precision would round a percentage to about half a point.
        estimate = self.head(self.encoder(tokens), batch).to(batch.inputs.dtype)
        return estimate if self.head.gives_percent else self.target_scaler.inverse(estimate)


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
