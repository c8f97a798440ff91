"""Mamba-PG's loss."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from batlight.errors import BatlightError
from batlight.nn import Loss


class MseL2Loss(Loss):
    """The mean squared error of the fraction, not the percentage, plus weight × Σ parameter².

    Args:
        weight: The paper's lambda.
    """

    def __init__(self, weight: float = 1e-8) -> None:
        super().__init__()
        if not 0 <= weight < math.inf:
            raise BatlightError(f"weight must be 0 or positive, not {weight}.")
        self.weight = weight

    def forward(self, prediction: Tensor, target: Tensor) -> Tensor:
        return F.mse_loss(prediction / 100, target / 100)

    def penalty(self, network: nn.Module) -> Tensor | float:
        flat = [parameter.flatten() for parameter in network.parameters()]
        return self.weight * torch.cat(flat).square().sum() if flat else 0.0
