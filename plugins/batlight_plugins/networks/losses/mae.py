"""Mean absolute error."""

import torch.nn.functional as F
from torch import Tensor

from batlight.nn import Loss


class MaeLoss(Loss):
    """The mean absolute error."""

    def forward(self, prediction: Tensor, target: Tensor) -> Tensor:
        return F.l1_loss(prediction, target)
