"""Standardisation that is fitted on training data and saved with the weights."""

import torch
from torch import Tensor, nn


class Scaler(nn.Module):
    """Zero mean and unit variance along the last axis. The identity until it is fitted."""

    mean: Tensor
    std: Tensor
    fitted: Tensor

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(channels))
        self.register_buffer("std", torch.ones(channels))
        self.register_buffer("fitted", torch.tensor(False))

    def fit(self, values: Tensor) -> None:
        std, mean = torch.std_mean(values.double().reshape(-1, len(self.mean)), 0, correction=0)
        constant = std <= 1e-6 * mean.abs()
        self.mean.copy_(mean)
        self.std.copy_(std.masked_fill(constant, 1.0))
        self.fitted.fill_(True)

    def forward(self, values: Tensor) -> Tensor:
        return (values - self.mean) / self.std

    def inverse(self, values: Tensor) -> Tensor:
        return values * self.std + self.mean
