"""Plain averaging over the cells."""

from torch import Tensor

from batlight.nn import Spatial


class MeanSpatial(Spatial):
    """After a linear embedding, this is a model of the average cell."""

    capabilities = frozenset({"causal", "streaming", "export"})

    def forward(self, tokens: Tensor) -> Tensor:
        return tokens.mean(2)
