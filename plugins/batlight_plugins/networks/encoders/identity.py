"""No encoder."""

from torch import Tensor

from batlight.nn import Encoder


class IdentityEncoder(Encoder):
    """Hands the tokens on as they are."""

    capabilities = frozenset({"causal", "streaming", "export"})

    def forward(self, tokens: Tensor) -> Tensor:
        return tokens
