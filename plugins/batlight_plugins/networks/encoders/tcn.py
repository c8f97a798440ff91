"""A temporal convolutional network."""

from torch import Tensor

from batlight.errors import require_positive
from batlight.nn import Layout, PreNormResidual, RecurrentEncoder, Stack, State
from batlight_plugins.networks.encoders.gru_tcn import DilatedConv


class TcnEncoder(RecurrentEncoder):
    """Residual causal convolutions whose dilation doubles from block to block.

    Args:
        n_layers: The number of blocks.
        kernel_size: The taps of each convolution.
    """

    capabilities = frozenset({"causal", "streaming", "export"})

    def __init__(self, inputs: Layout, n_layers: int = 6, kernel_size: int = 3) -> None:
        super().__init__(inputs)
        require_positive(n_layers=n_layers, kernel_size=kernel_size)
        layers = (DilatedConv(inputs.width, kernel_size, 2**depth) for depth in range(n_layers))
        self.blocks = Stack(*(PreNormResidual(inputs.width, layer) for layer in layers))

    def initial_state(self, batch_size: int) -> State:
        return self.blocks.initial_state(batch_size)

    def advance(self, tokens: Tensor, state: State) -> tuple[Tensor, State]:
        return self.blocks.advance(tokens, state)
