"""Stacks of causal Mamba blocks."""

import math
from typing import Any, Literal

import torch
from torch import Tensor, nn

from batlight.errors import BatlightError, require_fraction, require_positive
from batlight.nn import Layout, Mamba, PreNormResidual, Stack, State
from batlight_plugins.networks.encoders.attention import LocalAttention
from batlight_plugins.networks.encoders.recurrent import StackEncoder


class MambaEncoder(StackEncoder):
    """Pre-norm residual Mamba layers and a final norm.

    Args:
        n_layers: The number of blocks.
        d_state: The state size per channel.
        d_conv: The taps of the causal convolution.
        expand: The inner width, in multiples of the model's.
        drop_path: The chance to skip the last block; it rises from 0 at the first.
    """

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
        width, self.blocks = inputs.width, Stack()
        for rate in torch.linspace(0, drop_path, n_layers).tolist():
            self.blocks.append(PreNormResidual(width, Mamba(width, d_state, d_conv, expand), rate))
        self.norm = nn.LayerNorm(width)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.norm(self.blocks(tokens))

    def advance(self, tokens: Tensor, state: State) -> tuple[Tensor, State]:
        tokens, state = self.blocks.advance(tokens, state)
        return self.norm(tokens), state


class LiMambaEncoder(StackEncoder):
    """Blocks of x + Linear(LayerNorm(z)), where z is the gated selective scan of LayerNorm(x).

    This is the backbone of Huang, "Li-Mamba: A Linear State-Space Sequence Model for Real-Time
    Battery State-of-Charge Estimation".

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
        if mixer != "scan":
            self.capabilities -= {"streaming"}
        for _ in range(n_layers):
            layer: Any
            if mixer == "scan":
                layer = Mamba(width, width if d_state is None else d_state, d_conv, expand)
                # The slowest state decays by exp(-step size), and the bias goes through softplus.
                nn.init.constant_(layer.dt_proj.bias, math.log(math.expm1(1 / kernel_length)))
            else:
                layer = LocalAttention(width, n_heads=4, context=128)
            layer.out_proj = nn.Sequential(nn.LayerNorm(layer.out_proj.in_features), layer.out_proj)
            self.blocks.append(PreNormResidual(width, layer))

    def forward(self, tokens: Tensor) -> Tensor:
        return self.blocks(tokens)
