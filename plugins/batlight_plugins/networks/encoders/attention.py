"""A causal Transformer and Conformer, and the layers that attention encoders share."""

import torch
import torch.nn.functional as F
from einops import rearrange, reduce
from torch import Tensor, nn

from batlight.errors import BatlightError, require_positive
from batlight.nn import Encoder, Layout, PreNormResidual
from batlight.ops import causal_conv_silu


class LocalAttention(nn.Module):
    """Each step attends to itself and the `context - 1` steps before it.

    Position enters only as a penalty on distance (Press et al., "Train Short, Test Long"), so a
    model trained on windows runs on hours of data, in time and memory that grow linearly. With
    `shared_values`, all heads read the same values and are averaged, as in the TFT.
    """

    def __init__(self, width: int, n_heads: int, context: int, shared_values: bool = False) -> None:
        super().__init__()
        require_positive(n_heads=n_heads, context=context)
        if width % n_heads:
            raise BatlightError(f"n_heads, {n_heads}, must divide the model's width, {width}.")
        self.n_heads, self.context = n_heads, context
        self.value_width = width // n_heads if shared_values else width
        self.in_proj = nn.Linear(width, 2 * width + self.value_width)
        self.out_proj: nn.Module = nn.Linear(self.value_width, width)

    def forward(self, tokens: Tensor) -> Tensor:
        length = tokens.shape[1]
        size = min(self.context, length)
        projected, head_width = self.in_proj(tokens), tokens.shape[-1] // self.n_heads
        by_head = rearrange(projected, "batch time (head d) -> batch head time d", d=head_width)
        parts = by_head.split(self.n_heads, 1)
        queries, keys, values = (part.expand_as(parts[0]).split(size, dim=2) for part in parts)
        bias, outputs = self._bias(size, projected), []
        for block, query in enumerate(queries):  # each sees its own block and the one before
            seen, rows = slice(max(block - 1, 0), block + 1), query.shape[2]
            mask = bias[:, :, :rows, (0 if block else size) : size + rows]
            key, value = torch.cat(keys[seen], 2), torch.cat(values[seen], 2)
            outputs.append(F.scaled_dot_product_attention(query, key, value, mask))
        heads = torch.cat(outputs, 2)
        if self.value_width == head_width:
            return self.out_proj(reduce(heads, "batch head time d -> batch time d", "mean"))
        return self.out_proj(rearrange(heads, "batch head time d -> batch time (head d)"))

    def _bias(self, size: int, like: Tensor) -> Tensor:
        """The penalty on distance: (1, heads, size, 2 × size)."""
        positions = torch.arange(2 * size, device=like.device)
        distance = positions[size:, None] - positions
        heads = torch.arange(1, self.n_heads + 1, device=like.device)
        bias = -(2 ** (-8 * heads / self.n_heads))[None, :, None, None] * distance
        hidden = (distance < 0) | (distance >= self.context)
        return bias.masked_fill(hidden, -torch.inf).to(like.dtype)


def feed_forward(width: int, expand: int) -> nn.Sequential:
    require_positive(expand=expand)
    inner = expand * width
    return nn.Sequential(nn.Linear(width, inner), nn.SiLU(), nn.Linear(inner, width))


class TransformerEncoder(Encoder):
    """Pre-norm blocks of attention and a feed-forward layer, and a final norm. It does not stream.

    Args:
        n_layers: The number of blocks.
        n_heads: Attention heads; they must divide the width.
        context: How many steps each attention layer sees.
        expand: The inner width of the feed-forward layers, in multiples of the model's.
    """

    capabilities = frozenset({"causal", "export"})

    def __init__(
        self,
        inputs: Layout,
        n_layers: int = 4,
        n_heads: int = 4,
        context: int = 128,
        expand: int = 4,
    ) -> None:
        super().__init__(inputs)
        require_positive(n_layers=n_layers)
        width, self.blocks = inputs.width, nn.Sequential()
        for _ in range(n_layers):
            self.blocks.append(PreNormResidual(width, LocalAttention(width, n_heads, context)))
            self.blocks.append(PreNormResidual(width, feed_forward(width, expand)))
        self.norm = nn.LayerNorm(width)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.norm(self.blocks(tokens))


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

    A causal form of Gulati et al., "Conformer: Convolution-augmented Transformer for Speech
    Recognition".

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
