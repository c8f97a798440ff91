"""Scaling that is fitted on training data and saved with the weights."""

from typing import Literal

import torch
from torch import Tensor, nn

Scaling = Literal["standard", "min_max", "symmetric"]


class Scaler(nn.Module):
    """Scales along the last axis: to zero mean and unit variance, to [0, 1], or to [-1, 1].

    It is the identity until it is fitted. For `min_max`, `mean` and `std` are minimum and range.
    """

    mean: Tensor
    std: Tensor
    fitted: Tensor

    def __init__(self, channels: int, scaling: Scaling = "standard") -> None:
        super().__init__()
        self.scaling = scaling
        self.register_buffer("mean", torch.zeros(channels))
        self.register_buffer("std", torch.ones(channels))
        self.register_buffer("fitted", torch.tensor(False))

    def fit(self, values: Tensor) -> None:
        values = values.double().reshape(-1, len(self.mean))
        low, high = values.aminmax(dim=0)
        if self.scaling == "min_max":
            origin, spread = low, high - low
        elif self.scaling == "symmetric":
            origin, spread = (high + low) / 2, (high - low) / 2
        else:
            spread, origin = torch.std_mean(values, 0, correction=0)
        constant = spread <= 1e-6 * origin.abs()
        self.mean.copy_(origin)
        self.std.copy_(spread.masked_fill(constant, 1.0))
        self.fitted.fill_(True)

    def forward(self, values: Tensor) -> Tensor:
        return (values - self.mean) / self.std

    def inverse(self, values: Tensor) -> Tensor:
        return values * self.std + self.mean
