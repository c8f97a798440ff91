"""Li-Mamba's depthwise-separable convolution along the row of cells."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from batlight.errors import BatlightError
from batlight.nn import Layout, Spatial


class DepthwiseSpatial(Spatial):
    """A filter for each feature along the cells, a pointwise mix, SiLU, and the mean over cells.

    Args:
        kernel_size: The cells that each filter spans; an odd number. The end cells are repeated.
    """

    capabilities = frozenset({"causal", "streaming", "export"})

    def __init__(self, inputs: Layout, kernel_size: int = 3) -> None:
        super().__init__(inputs)
        if kernel_size < 1 or kernel_size % 2 == 0:
            raise BatlightError(f"kernel_size must be odd and positive, not {kernel_size}.")
        self.taps = nn.Parameter(
            torch.empty(kernel_size, inputs.width).uniform_(-1, 1) / kernel_size**0.5
        )
        self.pointwise = nn.Linear(inputs.width, inputs.width)

    def forward(self, tokens: Tensor) -> Tensor:
        reach = len(self.taps) // 2
        padded = torch.cat([*[tokens[:, :, :1]] * reach, tokens, *[tokens[:, :, -1:]] * reach], 2)
        # For so few taps, shifted products beat torch's grouped convolution on a CPU.
        filtered = self.taps[0] * padded[:, :, : self.cells]
        for shift, tap in enumerate(self.taps[1:], 1):
            filtered = filtered.addcmul(tap, padded[:, :, shift : shift + self.cells])
        return F.silu(self.pointwise(filtered)).mean(2)
