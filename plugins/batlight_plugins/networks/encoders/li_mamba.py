"""The backbone of Huang, "Li-Mamba: A Linear State-Space Sequence Model for Real-Time Battery
State-of-Charge Estimation"."""

import math
from typing import Any, Literal

from torch import Tensor, nn

from batlight.errors import BatlightError, require_positive
from batlight.nn import Encoder, Layout, Mamba, PreNormResidual, Stack, State
from batlight_plugins.networks.encoders.attention import LocalAttention

_ATTENTION_HEADS, _ATTENTION_CONTEXT = 4, 128


class LiMambaEncoder(Encoder):
    """Blocks of x + Linear(LayerNorm(z)), where z is the gated selective scan of LayerNorm(x).

    Args:
        n_layers: The number of blocks.
        d_state: The state size per channel. By default the model's width.
        d_conv: The taps of the causal convolution.
        expand: The inner width, in multiples of the model's.
        kernel_length: The paper's K, read as the steps that the slowest state remembers at first.
        mixer: `attention` puts attention in place of the scan, as in the paper's ablation. It has
            four heads over 128 steps, and does not stream.
    """

    def __init__(
        self,
        inputs: Layout,
        n_layers: int = 4,
        d_state: int | None = None,
        d_conv: int = 16,
        expand: int = 2,
        kernel_length: float = 32,
        mixer: Literal["scan", "attention"] = "scan",
    ) -> None:
        super().__init__(inputs)
        require_positive(n_layers=n_layers)
        if not 1 <= kernel_length < math.inf:
            raise BatlightError(f"kernel_length must be at least 1, not {kernel_length}.")
        width, self.blocks = inputs.width, Stack()
        self.capabilities = frozenset(
            {"causal", "streaming", "export"} if mixer == "scan" else {"causal", "export"}
        )
        for _ in range(n_layers):
            layer: Any
            if mixer == "scan":
                layer = Mamba(width, width if d_state is None else d_state, d_conv, expand)
                # The slowest state decays by exp(-step size), and the bias goes through softplus.
                nn.init.constant_(layer.dt_proj.bias, math.log(math.expm1(1 / kernel_length)))
            else:
                layer = LocalAttention(width, _ATTENTION_HEADS, _ATTENTION_CONTEXT)
            layer.out_proj = nn.Sequential(nn.LayerNorm(layer.out_proj.in_features), layer.out_proj)
            self.blocks.append(PreNormResidual(width, layer))

    def forward(self, tokens: Tensor) -> Tensor:
        return self.blocks(tokens)

    def initial_state(self, batch_size: int) -> State:
        return self.blocks.initial_state(batch_size)

    def advance(self, tokens: Tensor, state: State) -> tuple[Tensor, State]:
        return self.blocks.advance(tokens, state)
