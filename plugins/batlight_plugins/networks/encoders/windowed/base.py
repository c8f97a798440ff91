"""Slide a window along the steps."""

from abc import abstractmethod

import torch
from torch import Tensor

from batlight.errors import require_positive
from batlight.nn import Layout, RecurrentEncoder, State

_MAX_TOKENS = 2**18  # at once, which bounds the memory of a long recording


class WindowedEncoder(RecurrentEncoder):
    """A model that looks both ways stays causal if it describes only its window's last step.

    Each step costs a whole window. Before the first step, that step is repeated.

    Args:
        context: The tokens of a window.
        pool: The steps that each earlier token averages, to reach further back at the same cost.
    """

    capabilities = frozenset({"causal", "streaming", "export"})

    def __init__(self, inputs: Layout, context: int, pool: int) -> None:
        super().__init__(inputs)
        require_positive(context=context - 1, pool=pool)
        self.context, self.pool = context, pool

    @abstractmethod
    def describe(self, windows: Tensor) -> Tensor:
        """(windows, context, width) to (windows, `outputs.width`)."""

    def initial_state(self, batch_size: int) -> State:
        """Whether it has begun, and the latest tokens."""
        zeros, steps = next(self.parameters()).new_zeros, (self.context - 1) * self.pool
        return zeros(batch_size, 1, 1), zeros(batch_size, steps, self.inputs.width)

    def advance(self, tokens: Tensor, state: State) -> tuple[Tensor, State]:
        begun, history = state
        steps, length = history.shape[1], tokens.shape[1]
        extended = torch.cat([torch.where(begun > 0, history, tokens[:, :1]), tokens], 1)
        means = extended[:, :-1].unfold(1, self.pool, 1).mean(-1)
        earlier = means.unfold(1, steps - self.pool + 1, 1)[..., :: self.pool].mT
        size = max(_MAX_TOKENS // (self.context * len(tokens)), 1)
        described = [
            self.describe(torch.cat([past, now[:, :, None]], 2).flatten(0, 1)).unflatten(
                0, now.shape[:2]
            )
            for past, now in zip(earlier.split(size, 1), tokens.split(size, 1), strict=True)
        ]
        return torch.cat(described, 1), (torch.ones_like(begun), extended[:, length:].clone())
