"""Li-Mamba's loss, which also asks the estimate to change as the reference does."""

import math

from torch import Tensor

from batlight.errors import BatlightError
from batlight.nn import Loss


class MaeDerivativeLoss(Loss):
    """MAE + weight × the mean squared error of the changes from step to step.

    Args:
        weight: The paper's alpha, for SOC in percent.
    """

    def __init__(self, weight: float = 0.1) -> None:
        super().__init__()
        if not 0 <= weight < math.inf:
            raise BatlightError(f"weight must be 0 or positive, not {weight}.")
        self.weight = weight

    def forward(self, prediction: Tensor, target: Tensor) -> Tensor:
        if target.ndim < 2:
            raise BatlightError("The loss mae_derivative needs a label at every step. Use mae.")
        error = prediction - target
        changes = error.diff(dim=1)
        return error.abs().mean() + self.weight * changes.square().sum() / max(changes.numel(), 1)
