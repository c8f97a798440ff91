"""The encoder of Zhou et al., "Informer: Beyond Efficient Transformer for Long Sequence Time-Series
Forecasting"."""

import math
from dataclasses import replace

import torch
import torch.nn.functional as F
from einops import rearrange
from torch import Tensor, nn

from batlight.errors import BatlightError, require_positive
from batlight.nn import Layout, PreNormResidual
from batlight_plugins.networks.embeddings import sinusoidal
from batlight_plugins.networks.encoders.attention import feed_forward
from batlight_plugins.networks.encoders.windowed import WindowedEncoder


class ProbSparseAttention(nn.Module):
    """Only the `factor` × ln(length) queries whose scores are least uniform attend.

    The others get the mean of the values. Uniformity is measured on as many sampled keys. The
    sample is drawn once and saved, so that an estimate repeats.
    """

    sampled: Tensor

    def __init__(self, width: int, n_heads: int, length: int, factor: float) -> None:
        super().__init__()
        self.n_heads = n_heads
        self.active = min(max(math.ceil(factor * math.log(length)), 1), length)
        self.register_buffer("sampled", torch.randperm(length)[: self.active])
        self.in_proj, self.out_proj = nn.Linear(width, 3 * width), nn.Linear(width, width)

    def forward(self, tokens: Tensor) -> Tensor:
        pattern = "batch time (part head d) -> part batch head time d"
        parts = rearrange(self.in_proj(tokens), pattern, part=3, head=self.n_heads)
        queries, keys, values = parts
        with torch.no_grad():
            scores = queries @ keys[:, :, self.sampled].mT
            top = (scores.amax(-1) - scores.mean(-1)).topk(self.active, sorted=False).indices
        rows = top[..., None].expand(-1, -1, -1, queries.shape[-1])
        weights = (queries.gather(2, rows) @ keys.mT / queries.shape[-1] ** 0.5).softmax(-1)
        lazy = values.mean(2, keepdim=True).expand_as(values)
        mixed = lazy.scatter(2, rows, (weights @ values).to(lazy))
        return self.out_proj(rearrange(mixed, "batch head time d -> batch time (head d)"))


class Distilling(nn.Module):
    """A convolution, ELU and max-pooling, which halve the length."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.conv = nn.Conv1d(width, width, 3, padding=1)

    def forward(self, tokens: Tensor) -> Tensor:
        return F.max_pool1d(F.elu(self.conv(tokens.mT)), 3, 2, padding=1).mT


class InformerEncoder(WindowedEncoder):
    """ProbSparse attention blocks with distilling between them. A projection of all that remains
    stands beside the last token, in place of the paper's decoder, as nothing is forecast.

    Args:
        n_layers: The number of attention blocks.
        n_heads: Attention heads; they must divide the width.
        factor: The paper's sampling factor c.
        expand: The inner width of the feed-forward layers, in multiples of the model's.
    """

    positions: Tensor

    def __init__(
        self,
        inputs: Layout,
        n_layers: int = 2,
        n_heads: int = 2,
        factor: float = 2.0,
        expand: int = 2,
        context: int = 24,
        pool: int = 1,
    ) -> None:
        super().__init__(inputs, context, pool)
        require_positive(n_layers=n_layers, n_heads=n_heads, factor=factor)
        width, length, self.blocks = inputs.width, context, nn.Sequential()
        if width % n_heads:
            raise BatlightError(f"n_heads, {n_heads}, must divide the model's width, {width}.")
        positions = sinusoidal(torch.arange(context), width)
        self.register_buffer("positions", positions, persistent=False)
        for depth in range(n_layers):
            if depth:
                self.blocks.append(Distilling(width))
                length = (length + 1) // 2
            attention = ProbSparseAttention(width, n_heads, length, factor)
            self.blocks.append(PreNormResidual(width, attention))
            self.blocks.append(PreNormResidual(width, feed_forward(width, expand)))
        self.readout = nn.Linear(length * width, width)
        self.outputs = replace(inputs, width=2 * width)

    def describe(self, windows: Tensor) -> Tensor:
        summary = self.readout(self.blocks(windows + self.positions).flatten(1))
        return torch.cat([windows[:, -1], summary], -1)
