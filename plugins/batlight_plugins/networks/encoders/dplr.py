"""The time-invariant state space that the text of Mamba-PG's paper describes."""

import math

import torch
from torch import Tensor, nn

from batlight.errors import require_positive
from batlight.nn import Layout, PreNormResidual, Stack, State
from batlight_plugins.networks.encoders.recurrent import StackEncoder

_SQUARINGS = 20  # in an export, the matrix exponential is computed by scaling and squaring


def _matrix_exp(matrix: Tensor) -> Tensor:
    if not torch.compiler.is_exporting():
        return torch.linalg.matrix_exp(matrix)
    small = matrix.double() / 2**_SQUARINGS  # ONNX has no such operator
    result = torch.eye(len(small)) + small + small @ small / 2
    for _ in range(_SQUARINGS):
        result = result @ result
    return result.float()


class DplrLayer(nn.Module):
    """h' = A h + B u and y = C h, with A diagonal plus low rank, exactly discretised.

    A = -diag(rates) - U Uᵀ + (U Vᵀ - V Uᵀ). Its symmetric part is negative, so it is stable
    whatever is learned.
    """

    def __init__(self, width: int, d_state: int, rank: int, memory: float) -> None:
        super().__init__()
        self.A_log = nn.Parameter(torch.linspace(0, -math.log(memory), d_state)[None])
        self.factors = nn.Parameter(0.3 * torch.randn(2, d_state, rank))
        self.inward, self.outward = nn.Linear(width, d_state), nn.Linear(d_state, width)
        self.mix = nn.Sequential(nn.GELU(), nn.Linear(width, width))

    def continuous(self) -> tuple[Tensor, Tensor]:
        """Give A and the scale of each state's input. The unit of time is one step."""
        rates = self.A_log[0].exp()
        u, v = self.factors * rates.sqrt()[:, None]  # so that slow states are coupled slowly
        return u @ v.T - v @ u.T - u @ u.T - rates.diag(), rates

    def initial_state(self, batch_size: int) -> State:
        return (self.A_log.new_zeros(batch_size, 1, self.A_log.shape[1]),)

    def advance(self, tokens: Tensor, state: State) -> tuple[Tensor, State]:
        driven, (hidden,) = self.inward(tokens), state
        with torch.autocast(tokens.device.type, enabled=False):
            a, rates = self.continuous()
            # The exponential of [[A, B], [0, 0]] holds both matrices of a zero-order hold.
            block = torch.cat([torch.cat([a, rates.diag()], 1), a.new_zeros(len(a), 2 * len(a))])
            transition, input_matrix = _matrix_exp(block)[: len(a)].chunk(2, 1)
            hidden = torch.cat([hidden, driven.float() @ input_matrix.T], 1)
            for power in range((hidden.shape[1] - 1).bit_length()):
                reach = 2**power
                later = hidden[:, reach:] + hidden[:, :-reach] @ transition.T
                hidden = torch.cat([hidden[:, :reach], later], 1)
                transition = transition @ transition
        return self.mix(self.outward(hidden[:, 1:]) + tokens), (hidden[:, -1:].clone(),)


class DplrEncoder(StackEncoder):
    """Residual blocks of a linear state space, a GELU and a projection.

    Args:
        n_layers: The number of blocks.
        d_state: The size of each block's state.
        rank: The columns of the low-rank factors.
        memory: The steps that the slowest state remembers at first.
    """

    def __init__(
        self,
        inputs: Layout,
        n_layers: int = 2,
        d_state: int = 32,
        rank: int = 2,
        memory: float = 200,
    ) -> None:
        super().__init__(inputs)
        require_positive(n_layers=n_layers, d_state=d_state, rank=rank, memory=memory)
        layers = (DplrLayer(inputs.width, d_state, rank, memory) for _ in range(n_layers))
        self.blocks = Stack(*(PreNormResidual(inputs.width, layer) for layer in layers))
