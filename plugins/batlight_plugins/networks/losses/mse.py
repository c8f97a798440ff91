"""Mean squared error."""

import torch.nn.functional as F
from torch import Tensor

from batlight.nn import Loss


class MseLoss(Loss):
    """The mean squared error."""

    def forward(self, prediction: Tensor, target: Tensor) -> Tensor:
        return F.mse_loss(prediction, target)
