"""The plain regression head."""

from torch import Tensor, nn

from batlight.data import Batch
from batlight.errors import BatlightError
from batlight.nn import Head, Layout


def mlp(input_width: int, hidden_width: int, hidden_layers: int) -> nn.Sequential:
    """A perceptron with one output."""
    if hidden_layers < 0:
        raise BatlightError(f"hidden_layers must be at least 0, not {hidden_layers}.")
    layers, width = nn.Sequential(), input_width
    for _ in range(hidden_layers):
        layers.extend([nn.Linear(width, hidden_width), nn.SiLU()])
        width = hidden_width
    return layers.append(nn.Linear(width, 1))


class MlpHead(Head):
    """An MLP on each token for SOC. For SOH, on the class token if any, else on the tokens' mean.

    Args:
        hidden_layers: The number of hidden layers, each as wide as the tokens.
    """

    capabilities = frozenset({"export"})

    def __init__(self, inputs: Layout, hidden_layers: int = 2) -> None:
        super().__init__(inputs)
        self.mlp = mlp(inputs.width, inputs.width, hidden_layers)
        if inputs.data.per_step:
            self.capabilities = frozenset({"causal", "streaming", "export"})

    def forward(self, tokens: Tensor, batch: Batch) -> Tensor:
        if not self.inputs.data.per_step:
            index = self.inputs.cls_index
            tokens = tokens.mean(1) if index is None else tokens[:, index]
        return self.mlp(tokens).squeeze(-1)
