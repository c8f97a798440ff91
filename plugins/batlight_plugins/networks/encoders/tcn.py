"""A temporal convolutional network, alone or before a GRU."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from batlight.errors import require_positive
from batlight.nn import Layout, PreNormResidual, Stack, State
from batlight_plugins.networks.encoders.recurrent import GruEncoder, StackEncoder


class DilatedConv(nn.Module):
    """A causal convolution along time, a GELU and a projection."""

    def __init__(self, width: int, kernel_size: int, dilation: int) -> None:
        super().__init__()
        self.conv = nn.Conv1d(width, width, kernel_size, dilation=dilation)
        self.projection = nn.Linear(width, width)
        self.history_shape = ((kernel_size - 1) * dilation, width)

    def initial_state(self, batch_size: int) -> State:
        return (self.conv.weight.new_zeros(batch_size, *self.history_shape),)

    def advance(self, tokens: Tensor, state: State) -> tuple[Tensor, State]:
        extended = torch.cat([*state, tokens], 1)
        features = F.gelu(self.conv(extended.mT).mT)
        return self.projection(features), (extended[:, tokens.shape[1] :].clone(),)


class TcnEncoder(StackEncoder):
    """Residual causal convolutions whose dilation doubles from block to block.

    Args:
        n_layers: The number of blocks.
        kernel_size: The taps of each convolution.
    """

    def __init__(self, inputs: Layout, n_layers: int = 6, kernel_size: int = 3) -> None:
        super().__init__(inputs)
        require_positive(n_layers=n_layers, kernel_size=kernel_size)
        layers = (DilatedConv(inputs.width, kernel_size, 2**depth) for depth in range(n_layers))
        self.blocks = Stack(*(PreNormResidual(inputs.width, layer) for layer in layers))


class GruTcnEncoder(TcnEncoder):
    """Residual convolutions whose dilation doubles from block to block, then one GRU layer.

    Args:
        n_layers: The number of convolution blocks.
        kernel_size: The taps of each convolution.
        hidden_size: The width of the GRU, and of the output. By default that of the input.
    """

    def __init__(
        self,
        inputs: Layout,
        n_layers: int = 4,
        kernel_size: int = 3,
        hidden_size: int | None = None,
    ) -> None:
        gru = GruEncoder(inputs, hidden_size, n_layers=1)  # its weights are drawn first
        super().__init__(inputs, n_layers, kernel_size)
        self.blocks.append(gru)
        self.outputs = gru.outputs
