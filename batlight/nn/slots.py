"""The base classes of the plugins that make up a network."""

import inspect
from abc import ABCMeta, abstractmethod
from dataclasses import dataclass
from typing import Any, Literal

from torch import Tensor, nn

from batlight.data import Batch, DataSpec

Capability = Literal["causal", "streaming", "export"]


@dataclass(frozen=True, kw_only=True)
class Layout:
    """The (batch, length, width) tensor that passes from one slot to the next."""

    data: DataSpec
    length: int
    width: int
    cls_index: int | None = None  # the position of a class token, if one was inserted


class _RecordsArguments(ABCMeta):
    """Keeps constructor arguments, defaults included, so that a checkpoint can rebuild a slot."""

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        slot = super().__call__(*args, **kwargs)
        bound = inspect.signature(slot.__init__).bind(*args, **kwargs)
        bound.apply_defaults()
        slot.init_args = {}
        for name, value in list(bound.arguments.items())[1:]:  # the first is the layout
            kind = bound.signature.parameters[name].kind
            slot.init_args |= value if kind is inspect.Parameter.VAR_KEYWORD else {name: value}
        return slot


class Slot(nn.Module, metaclass=_RecordsArguments):
    """A part of the network, built from the layout of its input and plain-data options.

    A slot that changes the layout says so in `outputs`. `capabilities` may hold `causal` (no step's
    output depends on a later step), `streaming` and `export`.
    """

    capabilities: frozenset[Capability] = frozenset()
    init_args: dict[str, Any]

    def __init__(self, inputs: Layout) -> None:
        super().__init__()
        self.inputs = self.outputs = inputs


class Embedding(Slot):
    @abstractmethod
    def forward(self, scaled: Tensor, batch: Batch) -> Tensor:
        """Map the standardised inputs, (batch, length, channels), to tokens."""


class Encoder(Slot):
    @abstractmethod
    def forward(self, tokens: Tensor) -> Tensor:
        """Map tokens laid out as `inputs` to tokens laid out as `outputs`."""


class Head(Slot):
    # Whether `forward` gives percent itself. Otherwise it gives the standardised target.
    gives_percent: bool = False

    @abstractmethod
    def forward(self, tokens: Tensor, batch: Batch) -> Tensor:
        """Map tokens to the estimate, shaped like the target."""


class Loss(nn.Module, metaclass=ABCMeta):
    @abstractmethod
    def forward(self, prediction: Tensor, target: Tensor) -> Tensor:
        """A scalar, from estimate and target in percent."""
