"""SambaMixer's regression head: one estimate per sequence."""

from torch import Tensor, nn

from batlight.data import Batch
from batlight.errors import BatlightError
from batlight.nn import Head, Layout


class MlpHead(Head):
    """An MLP on the class token if the embedding inserted one, else on the mean of the tokens.

    Args:
        hidden_layers: The number of hidden layers, each as wide as the tokens.
    """

    def __init__(self, inputs: Layout, hidden_layers: int = 2) -> None:
        super().__init__(inputs)
        if hidden_layers < 0:
            raise BatlightError(f"hidden_layers must be at least 0, not {hidden_layers}.")
        self.mlp = nn.Sequential()
        for _ in range(hidden_layers):
            self.mlp.extend([nn.Linear(inputs.width, inputs.width), nn.SiLU()])
        self.mlp.append(nn.Linear(inputs.width, 1))

    def forward(self, tokens: Tensor, batch: Batch) -> Tensor:
        index = self.inputs.cls_index
        return self.mlp(tokens.mean(1) if index is None else tokens[:, index]).squeeze(-1)
