"""Li-Mamba's physics-guided residual head."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from batlight.data import Batch
from batlight.errors import require_fraction
from batlight.nn import Layout, RecurrentHead, State
from batlight_plugins.networks.heads.mlp import mlp
from batlight_plugins.soc.heads.coulomb_counting import CoulombCountingHead


class PhysicsResidualHead(RecurrentHead):
    """sigmoid(MLP([token; count])) + lambda × count, where count is a Coulomb count from 0 to 1.

    Args:
        hidden_layers: The number of the MLP's hidden layers, each as wide as the tokens.
        initial_lambda: The weight of the count at first; it is learned.
    """

    capabilities = frozenset({"causal", "streaming", "export"})

    def __init__(self, inputs: Layout, hidden_layers: int = 2, initial_lambda: float = 0.7) -> None:
        super().__init__(inputs)
        require_fraction(initial_lambda=initial_lambda)
        self.counter = CoulombCountingHead(inputs)
        self.mlp = mlp(inputs.width + 1, inputs.width, hidden_layers)
        self.count_weight = nn.Parameter(torch.tensor(float(initial_lambda)))

    def calibrate(self, training_data: Sequence[Batch]) -> None:
        self.counter.calibrate(training_data)

    def initial_state(self, batch_size: int) -> State:
        return self.counter.initial_state(batch_size)

    def advance(self, tokens: Tensor, batch: Batch, state: State) -> tuple[Tensor, State]:
        count_percent, state = self.counter.advance(tokens, batch, state)
        count = (count_percent / 100).float()
        residual = self.mlp(torch.cat([tokens, count[..., None]], -1)).squeeze(-1).float().sigmoid()
        return 100 * (residual + self.count_weight * count), state
