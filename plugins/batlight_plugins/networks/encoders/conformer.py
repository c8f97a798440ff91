"""Gulati et al., "Conformer: Convolution-augmented Transformer for Speech Recognition", causal."""

import torch.nn.functional as F
from torch import Tensor, nn

from batlight.errors import require_positive
from batlight.nn import Encoder, Layout, PreNormResidual
from batlight.ops import causal_conv_silu
from batlight_plugins.networks.encoders.attention import LocalAttention, feed_forward


class ConvolutionModule(nn.Module):
    """A GLU, a causal depthwise convolution with SiLU, and a projection.

    The paper's batch norm is left out: its statistics would show each step the future.
    """

    def __init__(self, width: int, kernel_size: int) -> None:
        super().__init__()
        self.in_proj, self.out_proj = nn.Linear(width, 2 * width), nn.Linear(width, width)
        self.depthwise = nn.Conv1d(width, width, kernel_size, groups=width)

    def forward(self, tokens: Tensor) -> Tensor:
        assert self.depthwise.bias is not None
        gated, weight = F.glu(self.in_proj(tokens)), self.depthwise.weight.squeeze(1)
        return self.out_proj(causal_conv_silu(gated, weight, self.depthwise.bias))


class Halved(nn.Sequential):
    def forward(self, tokens: Tensor) -> Tensor:
        return super().forward(tokens) / 2


class ConformerEncoder(Encoder):
    """Blocks of attention and convolution between two half feed-forward steps. It does not stream.

    Args:
        n_layers: The number of blocks.
        n_heads: Attention heads; they must divide the width.
        context: How many steps each attention layer sees.
        kernel_size: The taps of the depthwise convolution.
        expand: The inner width of the feed-forward layers, in multiples of the model's.
    """

    capabilities = frozenset({"causal", "export"})

    def __init__(
        self,
        inputs: Layout,
        n_layers: int = 2,
        n_heads: int = 4,
        context: int = 128,
        kernel_size: int = 15,
        expand: int = 4,
    ) -> None:
        super().__init__(inputs)
        require_positive(n_layers=n_layers, kernel_size=kernel_size)
        width, self.blocks = inputs.width, nn.Sequential()
        for _ in range(n_layers):
            layers = (
                Halved(feed_forward(width, expand)),
                LocalAttention(width, n_heads, context),
                ConvolutionModule(width, kernel_size),
                Halved(feed_forward(width, expand)),
            )
            self.blocks.extend(PreNormResidual(width, layer) for layer in layers)
            self.blocks.append(nn.LayerNorm(width))

    def forward(self, tokens: Tensor) -> Tensor:
        return self.blocks(tokens)
