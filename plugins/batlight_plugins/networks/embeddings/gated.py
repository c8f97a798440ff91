"""The embedding of Wang, Wei and He's Mamba-PG, for pressure or any other further sensor."""

from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from batlight.data import Batch, Split
from batlight.errors import require_positive
from batlight.nn import Embedding, Layout


class GatedEmbedding(Embedding):
    """GELU(W x + b). The last feature sees one channel alone, and is gated by that channel.

    Args:
        channel: The further sensor, one of `data.channels`.
        d_model: The width of the tokens, and so of the model.
    """

    capabilities = frozenset({"causal", "streaming", "export"})
    mask: Tensor

    def __init__(self, inputs: Layout, channel: str, d_model: int = 64) -> None:
        super().__init__(inputs)
        require_positive(d_model=d_model)
        self.channel, self.index = channel, inputs.data.channel_index(channel)
        self.projection, self.gating = nn.Linear(inputs.width, d_model), nn.Linear(1, 1)
        nn.init.ones_(self.gating.weight)
        nn.init.zeros_(self.gating.bias)
        mask = torch.ones(d_model, inputs.width)
        mask[-1] = torch.arange(inputs.width) == self.index
        self.register_buffer("mask", mask, persistent=False)
        self.outputs = replace(inputs, width=d_model)

    def gate(self, scaled: Tensor) -> Tensor:
        """From 0 to 1: (batch, length, 1)."""
        return self.gating(scaled[..., self.index, None]).sigmoid()

    def figures(self, model: Any, data: Any, split: Split) -> dict[str, Any]:
        from batlight_plugins.networks.embeddings.gate_plot import (
            plot_gate,  # estimating needs no plots
        )

        stretches = data.stretches(split) if hasattr(data, "stretches") else None
        return {"gate": plot_gate(model, self, stretches)} if stretches else {}

    def forward(self, scaled: Tensor, batch: Batch) -> Tensor:
        weight = self.projection.weight * self.mask
        tokens = F.gelu(F.linear(scaled, weight, self.projection.bias))
        return torch.cat([tokens[..., :-1], tokens[..., -1:] * self.gate(scaled)], -1)
