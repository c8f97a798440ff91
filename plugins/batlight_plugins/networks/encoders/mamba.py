"""A plain stack of causal Mamba blocks."""

import torch
from torch import Tensor, nn

from batlight.errors import require_fraction, require_positive
from batlight.nn import Encoder, Layout, Mamba, PreNormResidual, Stack, State


class MambaEncoder(Encoder):
    """Pre-norm residual Mamba layers and a final norm.

    Args:
        n_layers: The number of blocks.
        d_state: The state size per channel.
        d_conv: The taps of the causal convolution.
        expand: The inner width, in multiples of the model's.
        drop_path: The chance to skip the last block; it rises from 0 at the first.
    """

    capabilities = frozenset({"causal", "streaming", "export"})

    def __init__(
        self,
        inputs: Layout,
        n_layers: int = 2,
        d_state: int = 16,
        d_conv: int = 4,
        expand: int = 2,
        drop_path: float = 0.0,
    ) -> None:
        super().__init__(inputs)
        require_positive(n_layers=n_layers)
        require_fraction(drop_path=drop_path)
        width = inputs.width
        self.blocks = Stack(
            *(
                PreNormResidual(width, Mamba(width, d_state, d_conv, expand), rate)
                for rate in torch.linspace(0, drop_path, n_layers).tolist()
            )
        )
        self.norm = nn.LayerNorm(width)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.norm(self.blocks(tokens))

    def initial_state(self, batch_size: int) -> State:
        return self.blocks.initial_state(batch_size)

    def advance(self, tokens: Tensor, state: State) -> tuple[Tensor, State]:
        tokens, state = self.blocks.advance(tokens, state)
        return self.norm(tokens), state
