"""Encoders that do not mix the tokens."""

from torch import Tensor, nn

from batlight.errors import require_positive
from batlight.nn import Encoder, Layout


class IdentityEncoder(Encoder):
    """Passes the tokens on unchanged."""

    capabilities = frozenset({"causal", "streaming", "export"})

    def forward(self, tokens: Tensor) -> Tensor:
        return tokens


class MlpEncoder(Encoder):
    """A residual perceptron on each token. It suits an embedding with one token for a sample.

    Args:
        n_layers: The number of layers, each as wide as the tokens.
    """

    def __init__(self, inputs: Layout, n_layers: int = 4) -> None:
        super().__init__(inputs)
        require_positive(n_layers=n_layers)
        if inputs.cls_index is None:  # a class token would see no data
            self.capabilities = frozenset({"causal", "streaming", "export"})
        self.layers = nn.ModuleList(nn.Linear(inputs.width, inputs.width) for _ in range(n_layers))

    def forward(self, tokens: Tensor) -> Tensor:
        tokens = nn.functional.silu(tokens)
        for layer in self.layers:
            tokens = tokens + nn.functional.silu(layer(tokens))
        return tokens
