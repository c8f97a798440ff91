"""Weights from a small network."""

import torch
from torch import Tensor, nn

from batlight.errors import require_positive
from batlight.nn import Fusion, Layout, State


class GateFusion(Fusion):
    """An MLP on the mean estimate and on how the branches differ from it, trained with them.

    Args:
        hidden_size: The width of its hidden layer.
    """

    capabilities = frozenset({"causal", "streaming", "export"})

    def __init__(self, inputs: Layout, hidden_size: int = 16) -> None:
        super().__init__(inputs)
        require_positive(hidden_size=hidden_size)
        self.hidden = nn.Sequential(nn.Linear(1 + inputs.width, hidden_size), nn.Tanh())
        self.logits = nn.Linear(hidden_size, inputs.width)

    def weigh(self, estimates: Tensor, errors: Tensor | None, state: State) -> tuple[Tensor, State]:
        mean = estimates.mean(-1, keepdim=True)
        features = torch.cat([(mean - 50) / 25, (estimates - mean).asinh()], -1)
        return self.logits(self.hidden(features)).float().softmax(-1), state
