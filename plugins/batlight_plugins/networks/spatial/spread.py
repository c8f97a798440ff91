"""How far the cells differ."""

import torch
from torch import Tensor, nn

from batlight.nn import Layout, Spatial


class SpreadSpatial(Spatial):
    """The mean token, plus a projection of the cells' standard deviation and of their extremes."""

    capabilities = frozenset({"causal", "streaming", "export"})

    def __init__(self, inputs: Layout) -> None:
        super().__init__(inputs)
        self.projection = nn.Linear(3 * inputs.width, inputs.width)

    def forward(self, tokens: Tensor) -> Tensor:
        mean = tokens.mean(2)
        deviations = tokens - mean[:, :, None]
        std = (deviations.square().mean(2) + 1e-8).sqrt()  # finite slope where all cells agree
        return mean + self.projection(torch.cat([std, deviations.amin(2), deviations.amax(2)], -1))
