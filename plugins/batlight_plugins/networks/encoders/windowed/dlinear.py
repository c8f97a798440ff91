"""DLinear, of Zeng et al., "Are Transformers Effective for Time Series Forecasting?"."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from batlight.errors import BatlightError
from batlight.nn import Layout
from batlight_plugins.networks.encoders.windowed.base import WindowedEncoder


class DLinearEncoder(WindowedEncoder):
    """Each feature's moving average and its remainder, each summed over the window with weights.

    Args:
        kernel_size: The tokens of the moving average; an odd number.
    """

    def __init__(
        self, inputs: Layout, kernel_size: int = 5, context: int = 24, pool: int = 1
    ) -> None:
        super().__init__(inputs, context, pool)
        if kernel_size < 1 or kernel_size % 2 == 0:
            raise BatlightError(f"kernel_size must be odd and positive, not {kernel_size}.")
        self.kernel_size = kernel_size
        last = torch.zeros(2, inputs.width, context)
        last[..., -1] = 1  # it starts by handing on the last token
        self.weights = nn.Parameter(last)

    def describe(self, windows: Tensor) -> Tensor:
        series, reach = windows.mT, self.kernel_size // 2
        trend = F.avg_pool1d(F.pad(series, (reach, reach), "replicate"), self.kernel_size, 1)
        return (self.weights[0] * trend + self.weights[1] * (series - trend)).sum(-1)
