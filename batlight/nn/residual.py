"""The residual wrapper of Mamba-style blocks."""

import torch
from torch import Tensor, nn

from batlight.errors import require_fraction


class PreNormResidual(nn.Module):
    """x + layer(LayerNorm(x)). In training, each sample skips the layer with chance `drop_path`."""

    def __init__(self, width: int, layer: nn.Module, drop_path: float = 0.0) -> None:
        super().__init__()
        require_fraction(drop_path=drop_path)
        self.norm, self.layer, self.drop_path = nn.LayerNorm(width), layer, drop_path

    def forward(self, tokens: Tensor) -> Tensor:
        update = self.layer(self.norm(tokens))
        if not (self.training and self.drop_path):
            return tokens + update
        keep = 1 - self.drop_path
        return torch.addcmul(
            tokens, update, tokens.new_empty(len(tokens), 1, 1).bernoulli_(keep) / keep
        )
