"""A linear projection, with SambaMixer's time encodings and class token."""

import math
from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor, nn

from batlight.data import Batch
from batlight.errors import BatlightError, require_positive
from batlight.nn import Embedding, Layout


def sinusoidal(positions: Tensor, width: int) -> Tensor:
    """The Transformer's encoding, base 10,000, of real positions: (...) to (..., width)."""
    pairs = torch.arange(0, width, 2, device=positions.device)
    angles = positions[..., None] * torch.exp(pairs * (-math.log(10_000) / width))
    return torch.stack([angles.sin(), angles.cos()], dim=-1).flatten(-2)[..., :width]


class LinearEmbedding(Embedding):
    """One token per step.

    Args:
        d_model: The width of the tokens, and so of the model.
        encode_sample_time: Add an encoding of each sample's time in seconds.
        encode_cycle_gap: Add an encoding of the hours since the previous discharge began.
        cls_position: Where to insert a learned class token, if anywhere.
    """

    capabilities = frozenset({"export"})

    def __init__(
        self,
        inputs: Layout,
        d_model: int = 64,
        encode_sample_time: bool = False,
        encode_cycle_gap: bool = False,
        cls_position: Literal["head", "middle", "tail"] | None = None,
    ) -> None:
        super().__init__(inputs)
        require_positive(d_model=d_model)
        if encode_cycle_gap and inputs.data.per_step:
            raise BatlightError("encode_cycle_gap needs data with cycles. Switch it off.")
        if encode_cycle_gap and inputs.data.window:
            raise BatlightError("encode_cycle_gap looks outside of data.window. Switch it off.")
        self.encode_sample_time, self.encode_cycle_gap = encode_sample_time, encode_cycle_gap
        self.projection = nn.Linear(inputs.width, d_model)
        self.outputs = replace(inputs, width=d_model)
        if cls_position is None:
            # In float32, the time since a stream began would grow too coarse to encode.
            timed = encode_sample_time or encode_cycle_gap
            self.capabilities = frozenset(
                {"causal", "export"} if timed else {"causal", "streaming", "export"}
            )
        else:
            index = {"head": 0, "middle": inputs.length // 2, "tail": inputs.length}[cls_position]
            self.cls_token = nn.Parameter(0.02 * torch.randn(d_model))
            self.outputs = replace(self.outputs, length=inputs.length + 1, cls_index=index)

    def forward(self, scaled: Tensor, batch: Batch) -> Tensor:
        tokens, width, index = self.projection(scaled), self.outputs.width, self.outputs.cls_index
        if self.encode_sample_time:
            tokens = tokens + sinusoidal(batch.time_s, width)
        if self.encode_cycle_gap:
            tokens = tokens + sinusoidal(batch.context["hours_since_previous"][:, None], width)
        if index is None:
            return tokens
        cls_token = self.cls_token.expand(len(tokens), 1, width)
        return torch.cat([tokens[:, :index], cls_token, tokens[:, index:]], dim=1)
