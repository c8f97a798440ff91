"""The losses that training minimises."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from batlight.errors import BatlightError
from batlight.nn import Loss


class MaeLoss(Loss):
    """The mean absolute error."""

    def forward(self, prediction: Tensor, target: Tensor) -> Tensor:
        return F.l1_loss(prediction, target)


class MseLoss(Loss):
    """The mean squared error."""

    def forward(self, prediction: Tensor, target: Tensor) -> Tensor:
        return F.mse_loss(prediction, target)


class _WeightedLoss(Loss):
    def __init__(self, weight: float) -> None:
        super().__init__()
        if not 0 <= weight < math.inf:
            raise BatlightError(f"weight must be 0 or positive, not {weight}.")
        self.weight = weight


class MaeDerivativeLoss(_WeightedLoss):
    """Li-Mamba's loss: MAE + weight × the mean squared error of the changes from step to step.

    Args:
        weight: The paper's alpha, for SOC in percent.
    """

    def __init__(self, weight: float = 0.1) -> None:
        super().__init__(weight)

    def forward(self, prediction: Tensor, target: Tensor) -> Tensor:
        if target.ndim < 2:
            raise BatlightError("The loss mae_derivative needs a label at every step. Use mae.")
        error = prediction - target
        changes = error.diff(dim=1)
        return error.abs().mean() + self.weight * changes.square().sum() / max(changes.numel(), 1)


class MseL2Loss(_WeightedLoss):
    """Mamba-PG's loss: the MSE of the fraction, not the percentage, plus weight × Σ parameter².

    Args:
        weight: The paper's lambda.
    """

    def __init__(self, weight: float = 1e-8) -> None:
        super().__init__(weight)

    def forward(self, prediction: Tensor, target: Tensor) -> Tensor:
        return F.mse_loss(prediction / 100, target / 100)

    def penalty(self, network: nn.Module) -> Tensor | float:
        flat = [parameter.flatten() for parameter in network.parameters()]
        return self.weight * torch.cat(flat).square().sum() if flat else 0.0
