"""Embeddings turn the scaled inputs into tokens."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from batlight.data import Batch, Split
from batlight.errors import BatlightError, require_positive
from batlight.io import CURRENT
from batlight.nn import Embedding, Layout

# A channel that hardly varies in training gets these deviations, so that its noise stays small.
_MIN_SPREAD_SHARE = 0.01  # of the channel's largest
_MIN_SPREAD_C_RATE = 0.05
_MIN_SPREAD_CELSIUS = 2.0
_MAX_SCALED = 6.0  # standard deviations; without a limit, one glitch would give a wild estimate


class IdentityEmbedding(Embedding):
    """The scaled inputs are the tokens."""

    capabilities = frozenset({"causal", "streaming", "export"})

    def forward(self, scaled: Tensor, batch: Batch) -> Tensor:
        return scaled


def sinusoidal(positions: Tensor, width: int) -> Tensor:
    """Encode real positions as the Transformer does, with base 10,000: (...) to (..., width)."""
    pairs = torch.arange(0, width, 2, device=positions.device)
    angles = positions[..., None] * torch.exp(pairs * (-math.log(10_000) / width))
    return torch.stack([angles.sin(), angles.cos()], dim=-1).flatten(-2)[..., :width]


class LinearEmbedding(Embedding):
    """A linear projection of each step, with SambaMixer's time encodings and class token.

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
            self.capabilities |= {"causal"}
            # In float32, the time since a stream began would grow too coarse to encode.
            if not (encode_sample_time or encode_cycle_gap):
                self.capabilities |= {"streaming"}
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


class GatedEmbedding(Embedding):
    """GELU(W x + b), as in Wang, Wei and He's Mamba-PG, for pressure or any other further sensor.

    The last feature sees one channel alone, and is gated by that channel.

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
        """The gate's opening, from 0 to 1: (batch, length, 1)."""
        return self.gating(scaled[..., self.index, None]).sigmoid()

    @torch.inference_mode()
    def figures(self, model: Any, data: Any, split: Split) -> dict[str, Any]:
        """Plot the gate in a cell's first, middle and last stretch, or in thirds of its longest."""
        from matplotlib.figure import Figure  # late, as estimates do without it

        if not (stretches := hasattr(data, "stretches") and data.stretches(split)):
            return {}
        life = [stretch for stretch in stretches if stretch.group == stretches[0].group]
        if len(life) < 3:
            whole = max(life, key=len)
            size = len(whole) // 3 + 1
            starts = (0, (len(whole) - size) // 2, len(whole) - size)
            life = [whole[start : start + size] for start in starts]
        figure = Figure(figsize=(13, 4), dpi=110, layout="constrained")
        axes = figure.subplots(1, 3, sharey=True)
        twins = [axis.twinx() for axis in axes]
        shown = {"early": life[0], "midway": life[len(life) // 2], "late": life[-1]}
        for axis, twin, (title, stretch) in zip(axes, twins, shown.items(), strict=True):
            scaled, batch = model.embedding_inputs(stretch.batch())
            axis.plot(stretch.step_hours, batch.inputs[0, :, self.index], color="0.6", linewidth=3)
            twin.plot(stretch.step_hours, self.gate(scaled)[0], color="C0", linestyle="--")
            axis.set(title=title, xlabel="time / h")
            twin.set_ylim(0, 1)
            twin.tick_params(colors="C0", labelright=twin is twins[-1])
        axes[0].set_ylabel(self.channel, parse_math=False)
        twins[-1].set_ylabel("gate (dashed)", color="C0")
        figure.suptitle(f"The gate and its signal on {life[0].group}", parse_math=False)
        return {"gate": figure}

    def forward(self, scaled: Tensor, batch: Batch) -> Tensor:
        weight = self.projection.weight * self.mask
        tokens = F.gelu(F.linear(scaled, weight, self.projection.bias))
        return torch.cat([tokens[..., :-1], tokens[..., -1:] * self.gate(scaled)], -1)


class CurveEmbedding(Embedding):
    """Standardises each point of the curve on its own, and projects them all at once.

    Ageing bends a short piece of curve by a few millivolts. That is lost in scaling by channel,
    next to the rise or fall that all curves share.

    Args:
        d_model: The width of the token.
        levels: Channels to take as they are. By default all.
        slopes: Channels whose change from point to point is taken. A voltage's slope does not
            depend on the resistance of the contacts, and its level does.
    """

    capabilities = frozenset({"export"})
    mean: Tensor
    std: Tensor

    def __init__(
        self,
        inputs: Layout,
        d_model: int = 64,
        levels: Sequence[str] | None = None,
        slopes: Sequence[str] = (),
    ) -> None:
        super().__init__(inputs)
        require_positive(d_model=d_model)
        if inputs.data.per_step:
            raise BatlightError(
                "It reads a whole curve, and cannot give an estimate at every step."
            )
        self.names = [*(inputs.data.channels if levels is None else levels)]
        self.levels = [inputs.data.channel_index(name) for name in self.names]
        self.slopes = [inputs.data.channel_index(name) for name in slopes]
        if not (width := len(self.levels) + len(self.slopes)):
            raise BatlightError("Name a channel in levels or in slopes.")
        self.register_buffer("mean", torch.zeros(inputs.length, width))
        self.register_buffer("std", torch.ones(inputs.length, width))
        self.projection = nn.Linear(inputs.length * width, d_model)
        self.outputs = replace(inputs, length=1, width=d_model)

    def _features(self, batch: Batch) -> Tensor:
        (slopes,) = torch.gradient(batch.inputs[..., self.slopes], dim=1)
        return torch.cat([batch.inputs[..., self.levels], slopes], dim=-1)

    def calibrate(self, training_data: Sequence[Batch]) -> None:
        features = torch.cat([self._features(batch) for batch in training_data]).double()
        std, mean = torch.std_mean(features, 0, correction=0)
        least = (_MIN_SPREAD_SHARE * std.amax(0)).maximum(1e-5 * mean.abs().amax(0))
        for index, name in enumerate(self.names):
            if name == CURRENT:
                least[index] = _MIN_SPREAD_C_RATE * self.inputs.data.rated_capacity_ah
            elif name.endswith("_celsius"):
                least[index] = _MIN_SPREAD_CELSIUS
        self.mean.copy_(mean)
        self.std.copy_(std.maximum(least.masked_fill(least == 0, 1.0)))

    def forward(self, scaled: Tensor, batch: Batch) -> Tensor:
        points = (self._features(batch) - self.mean) / self.std
        points = points.clamp(-_MAX_SCALED, _MAX_SCALED)
        return nn.functional.silu(self.projection(points.flatten(1)))[:, None]
