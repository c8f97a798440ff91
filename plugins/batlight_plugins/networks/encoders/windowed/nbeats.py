"""The generic form of Oreshkin et al., "N-BEATS: Neural Basis Expansion Analysis for Interpretable
Time Series Forecasting"."""

from torch import Tensor, nn

from batlight.errors import require_positive
from batlight.nn import Layout
from batlight_plugins.networks.encoders.windowed.base import WindowedEncoder


class NBeatsEncoder(WindowedEncoder):
    """Each block takes what it can explain off the window, and adds its share to the last token.

    Args:
        n_blocks: The number of blocks.
        hidden_size: The width of each block's four layers.
    """

    def __init__(
        self,
        inputs: Layout,
        n_blocks: int = 3,
        hidden_size: int = 64,
        context: int = 24,
        pool: int = 1,
    ) -> None:
        super().__init__(inputs, context, pool)
        require_positive(n_blocks=n_blocks, hidden_size=hidden_size)
        size, self.blocks = context * inputs.width, nn.ModuleList()
        for _ in range(n_blocks):
            block = nn.Sequential()
            for width in (size, *[hidden_size] * 3):
                block.extend([nn.Linear(width, hidden_size), nn.ReLU()])
            self.blocks.append(block.append(nn.Linear(hidden_size, size + inputs.width)))

    def describe(self, windows: Tensor) -> Tensor:
        rest, total = windows.flatten(1), windows[:, -1]
        for block in self.blocks:
            backcast, share = block(rest).tensor_split([rest.shape[1]], 1)
            rest, total = rest - backcast, total + share
        return total
