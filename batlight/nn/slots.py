"""The base classes of the plugins that make up a network."""

import inspect
from abc import ABCMeta, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from torch import Tensor, nn

from batlight.data import ESTIMATE, Batch, Cause, DataSpec, Split
from batlight.errors import BatlightError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Capability = Literal["causal", "streaming", "export"]
State = tuple[Any, ...]  # tensors whose first axis is the batch, and further such tuples
Outputs = dict[str, Tensor]  # ESTIMATE and the head's `extras`, all of one shape
Stepper = Callable[..., Any]  # released, so it stays; batlight no longer calls a slot's `stepper`


def tensors_of(state: State) -> Iterator[Tensor]:
    for part in state:
        yield from tensors_of(part) if isinstance(part, tuple) else [part]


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
    output depends on a later step), `streaming` (`advance` gives in pieces what `forward` gives at
    once) and `export` (it is torch alone and branches on no value, so that it can be traced).
    """

    capabilities: frozenset[Capability] = frozenset()
    init_args: dict[str, Any]

    def __init__(self, inputs: Layout) -> None:
        super().__init__()
        self.inputs = self.outputs = inputs

    def calibrate(self, training_data: Sequence[Batch]) -> None:
        """Before training, fit into buffers whatever is not learned by gradient."""

    def figures(self, model: Any, data: Any, split: Split) -> dict[str, "Figure"]:
        """Plots for the run folder and the report, by file name without the suffix.

        `model` is the trained network that holds this slot, and `data` the loaded datamodule.
        """
        return {}

    def initial_state(self, batch_size: int) -> State:
        """What `advance` remembers before the first step. Its shapes never change."""
        return ()


class Embedding(Slot):
    @abstractmethod
    def forward(self, scaled: Tensor, batch: Batch) -> Tensor:
        """Map the scaled inputs, (batch, length, channels), to tokens."""

    def advance(self, scaled: Tensor, batch: Batch, state: State) -> tuple[Tensor, State]:
        """`forward` for the next steps of a stream. By default nothing is remembered."""
        return self.forward(scaled, batch), state


class Spatial(Slot):
    """Pools the cells of a pack at each step. It keeps no state, so it streams."""

    capabilities = frozenset({"causal", "streaming"})

    def __init__(self, inputs: Layout) -> None:
        super().__init__(inputs)
        assert inputs.data.pack is not None
        self.cells = inputs.data.pack.cells

    @abstractmethod
    def forward(self, tokens: Tensor) -> Tensor:
        """Map (batch, length, cells, width) to (batch, length, `outputs.width`)."""

    def per_cell(self, tokens: Tensor) -> Tensor:
        """Like `forward`, but keep the cell axis: each cell's token, after it has seen others.

        By default it is the pooled token, plus the cell's difference from the mean token.
        """
        if self.outputs.width != self.inputs.width:
            raise BatlightError(
                f"{type(self).__name__} changes the width, so it needs its own per_cell."
            )
        return tokens + (self.forward(tokens) - tokens.mean(2))[:, :, None]


class Encoder(Slot):
    @abstractmethod
    def forward(self, tokens: Tensor) -> Tensor:
        """Map tokens laid out as `inputs` to tokens laid out as `outputs`."""

    def advance(self, tokens: Tensor, state: State) -> tuple[Tensor, State]:
        """`forward` for the next steps of a stream. By default nothing is remembered."""
        return self.forward(tokens), state


class RecurrentEncoder(Encoder):
    """An encoder that is defined by its state and by how it advances."""

    capabilities = frozenset({"causal", "streaming"})

    @abstractmethod
    def advance(self, tokens: Tensor, state: State) -> tuple[Tensor, State]:
        """The output for one or more steps, and the state after them."""

    def forward(self, tokens: Tensor) -> Tensor:
        return self.advance(tokens, self.initial_state(len(tokens)))[0]


class Head(Slot):
    # Whether `forward` gives the target in its unit, such as percent, and not standardised.
    gives_percent: bool = False
    # False if it estimates from the batch alone, and so leaves nothing to train.
    reads_tokens: bool = True
    # The names of what `advance_outputs` gives beside the estimate: SPREAD, or further columns.
    # Training fits SPREAD to the errors, and the intervals follow it.
    extras: tuple[str, ...] = ()
    # Whether its state outlasts a gap in a stream. The gap's length is then `context[GAP_S]`.
    outlasts_gaps: bool = False
    # If so, the numbers of the state's tensors that it does not need after a gap. C saves none.
    passing_states: tuple[int, ...] = ()
    # How many tensors at the end of its state are missing in states that a release has saved.
    added_states: int = 0
    # What each bit of its extra STATUS means, from the lowest.
    # With a guard, a cause named `time_unit` is also set for samples that come too fast.
    causes: tuple[Cause, ...] = ()

    @abstractmethod
    def forward(self, tokens: Tensor, batch: Batch) -> Tensor:
        """Map tokens to the estimate, shaped like the target."""

    def advance(self, tokens: Tensor, batch: Batch, state: State) -> tuple[Tensor, State]:
        """`forward` for the next steps of a stream. By default nothing is remembered."""
        return self.forward(tokens, batch), state

    def advance_outputs(self, tokens: Tensor, batch: Batch, state: State) -> tuple[Outputs, State]:
        """`advance`, with the `extras`."""
        estimate, state = self.advance(tokens, batch, state)
        return {ESTIMATE: estimate}, state


class RecurrentHead(Head):
    """A head that gives the target's unit at every step, defined by its state and `advance`."""

    capabilities = frozenset({"causal", "streaming"})
    gives_percent = True

    def __init__(self, inputs: Layout) -> None:
        super().__init__(inputs)
        if not inputs.data.per_step or inputs.data.period_s is None:
            raise BatlightError("It estimates at every step, and this data has no label at each.")
        self.period_s = inputs.data.period_s

    @abstractmethod
    def advance(self, tokens: Tensor, batch: Batch, state: State) -> tuple[Tensor, State]:
        """The estimates for one or more steps, and the state after them."""

    def forward(self, tokens: Tensor, batch: Batch) -> Tensor:
        return self.advance(tokens, batch, self.initial_state(len(tokens)))[0]


class Fusion(Slot):
    """Weighs the estimates of `inputs.width` branches.

    Attributes:
        feedback_steps: After how many steps it learns the reference; None if never.
    """

    capabilities = frozenset({"causal", "streaming"})
    feedback_steps: int | None = None

    @abstractmethod
    def weigh(self, estimates: Tensor, errors: Tensor | None, state: State) -> tuple[Tensor, State]:
        """Weights that sum to 1, and the state after them. All are (batch, length, branches).

        `errors` holds at each step those of `feedback_steps` earlier, and NaN where there are none.
        """

    def fit(self, estimates: Sequence[Tensor], targets: Sequence[Tensor]) -> None:
        """Before each validation, learn from its sequences: (length, branches) and (length,)."""


class Loss(nn.Module, metaclass=ABCMeta):
    @abstractmethod
    def forward(self, prediction: Tensor, target: Tensor) -> Tensor:
        """A scalar, from estimate and target in the target's unit."""

    def penalty(self, network: nn.Module) -> Tensor | float:
        """What training adds for the weights themselves."""
        return 0.0
