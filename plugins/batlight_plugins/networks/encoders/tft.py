"""The causal half of Lim et al., "Temporal Fusion Transformers for Interpretable Multi-horizon Time
Series Forecasting": there are no static and no future inputs."""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from batlight.errors import require_positive
from batlight.nn import Encoder, Layout
from batlight_plugins.networks.encoders.attention import LocalAttention
from batlight_plugins.networks.encoders.recurrent import Lstm


class GateAddNorm(nn.Module):
    def __init__(self, input_width: int, width: int) -> None:
        super().__init__()
        self.linear, self.norm = nn.Linear(input_width, 2 * width), nn.LayerNorm(width)

    def forward(self, update: Tensor, skipped: Tensor) -> Tensor:
        return self.norm(skipped + F.glu(self.linear(update)))


class GatedResidual(nn.Module):
    """The paper's GRN."""

    def __init__(self, input_width: int, hidden: int, width: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(input_width, hidden), nn.ELU(), nn.Linear(hidden, hidden)
        )
        self.skip = nn.Identity() if input_width == width else nn.Linear(input_width, width)
        self.gate = GateAddNorm(hidden, width)

    def forward(self, values: Tensor) -> Tensor:
        return self.gate(self.layers(values), self.skip(values))


class TftEncoder(Encoder):
    """Variable selection, an LSTM, and attention with shared values, each gated.

    It does not stream. Each feature of a token is a variable, so use the embedding `identity`.

    Args:
        hidden_size: The width throughout, and of the output.
        n_heads: Attention heads; they must divide the width.
        context: How many steps the attention sees.
    """

    capabilities = frozenset({"causal", "export"})

    def __init__(
        self, inputs: Layout, hidden_size: int = 32, n_heads: int = 4, context: int = 128
    ) -> None:
        super().__init__(inputs)
        require_positive(hidden_size=hidden_size)
        count, width = inputs.width, hidden_size
        self.scale = nn.Parameter(torch.randn(count, width))
        self.shift = nn.Parameter(torch.randn(count, width))
        self.each = nn.ModuleList(GatedResidual(width, width, width) for _ in range(count))
        self.selection = GatedResidual(count * width, width, count)
        self.lstm = Lstm(width, width, batch_first=True)
        self.enrichment, self.feed_forward = (GatedResidual(width, width, width) for _ in range(2))
        self.attention = LocalAttention(width, n_heads, context, shared_values=True)
        self.after_lstm = GateAddNorm(width, width)
        self.after_attention = GateAddNorm(width, width)
        self.last = GateAddNorm(width, width)
        self.outputs = replace(inputs, width=width)

    def forward(self, tokens: Tensor) -> Tensor:
        variables = torch.addcmul(self.shift, tokens[..., None], self.scale)
        shares = self.selection(variables.flatten(-2)).softmax(-1)
        embedded = [layer(v) for layer, v in zip(self.each, variables.unbind(-2), strict=True)]
        selected = (torch.stack(embedded, -1) * shares[..., None, :]).sum(-1)
        local = self.after_lstm(self.lstm(selected)[0], selected)
        enriched = self.enrichment(local)
        attended = self.after_attention(self.attention(enriched), enriched)
        return self.last(self.feed_forward(attended), local)
