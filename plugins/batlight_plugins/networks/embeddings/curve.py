"""A whole curve as one token."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from batlight.data import Batch
from batlight.errors import BatlightError, require_positive
from batlight.io import CURRENT
from batlight.nn import Embedding, Layout

# A channel that hardly varies in training must not have its noise blown up.
_MIN_SPREAD_SHARE = 0.01  # of the channel's largest
_MIN_SPREAD_C_RATE = 0.05
_MIN_SPREAD_CELSIUS = 2.0
_MAX_SCALED = 6.0  # standard deviations; or one glitch would give a wild estimate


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
