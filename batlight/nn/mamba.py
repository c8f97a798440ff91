"""Gu and Dao, "Mamba: Linear-Time Sequence Modeling with Selective State Spaces": the layer."""

import math
from typing import NoReturn

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from batlight.errors import require_positive
from batlight.nn.slots import State
from batlight.ops import ScanInputs, causal_conv_silu, selective_scan, selective_scan_with_state
from batlight.ops.cpu.layer import mamba_layer
from batlight.ops.cpu.layer_kernels import Projections, ScanWeights, Weights
from batlight.ops.dispatch import project, suits_whole_layer

_INITIAL_STEP_RANGE = (0.001, 0.1)


def _is_plain(layer: nn.Linear) -> bool:
    """A layer that was replaced or hooked must be called as it is."""
    hooked = layer._forward_hooks or layer._forward_pre_hooks
    return type(layer) is nn.Linear and not hooked and layer.bias is None


def _through(layer: nn.Linear, inputs: Tensor) -> Tensor:
    return project(inputs, layer.weight) if _is_plain(layer) else layer(inputs)


class _Direction(nn.Module):
    """Everything between the in and out projections, for one direction of the scan."""

    def __init__(self, d_model: int, d_state: int, d_conv: int, expand: int) -> None:
        super().__init__()
        require_positive(d_model=d_model, d_state=d_state, d_conv=d_conv, expand=expand)
        self.d_state, self.d_inner = d_state, expand * d_model
        self.dt_rank = math.ceil(d_model / 16)
        self.conv1d = nn.Conv1d(self.d_inner, self.d_inner, d_conv, groups=self.d_inner)
        self.x_proj = nn.Linear(self.d_inner, self.dt_rank + 2 * d_state, bias=False)
        self.dt_proj = nn.Linear(self.dt_rank, self.d_inner)
        self.A_log = nn.Parameter(torch.arange(1.0, d_state + 1).log().repeat(self.d_inner, 1))
        self.D = nn.Parameter(torch.ones(self.d_inner))
        with torch.no_grad():
            step = torch.empty(self.d_inner).uniform_(*map(math.log, _INITIAL_STEP_RANGE)).exp()
            self.dt_proj.bias.copy_(step.expm1().log())  # the inverse of softplus

    def scan(self, x: Tensor, z: Tensor, reverse: bool = False) -> Tensor:
        return selective_scan(self._select(self._convolve(x, reverse), z), reverse)

    def _kernel_weights(self) -> ScanWeights:
        conv, A = self.conv1d.weight[:, 0].T, -self.A_log.exp().T
        matrices = self.x_proj.weight, self.dt_proj.weight
        return ScanWeights(*matrices, conv, self.conv1d.bias, A, self.D, self.dt_proj.bias)

    def _convolve(self, x: Tensor, reverse: bool = False) -> Tensor:
        assert self.conv1d.bias is not None
        return causal_conv_silu(x, self.conv1d.weight.squeeze(1), self.conv1d.bias, reverse)

    def _convolve_last(self, x: Tensor) -> Tensor:
        """The last step alone. `x` has exactly as many steps as there are taps."""
        assert self.conv1d.bias is not None
        return F.silu((x * self.conv1d.weight[:, 0].T).sum(1, keepdim=True) + self.conv1d.bias)

    def _select(self, u: Tensor, z: Tensor) -> ScanInputs:
        sizes = [self.dt_rank, self.d_state, self.d_state]
        step, B, C = _through(self.x_proj, u).split(sizes, dim=-1)
        delta, A = project(step, self.dt_proj.weight), -self.A_log.exp()
        return ScanInputs(u, delta, A, B, C, self.D, z, self.dt_proj.bias, delta_softplus=True)


class Mamba(_Direction):
    """A causal map from (batch, length, d_model) to the same shape.

    Parameters have the names and shapes of `mamba_ssm.Mamba`, so weights move both ways.
    """

    def __init__(self, d_model: int, d_state: int = 16, d_conv: int = 4, expand: int = 2) -> None:
        super().__init__(d_model, d_state, d_conv, expand)
        self.in_proj = nn.Linear(d_model, 2 * self.d_inner, bias=False)
        self.out_proj = nn.Linear(self.d_inner, d_model, bias=False)

    def forward(self, tokens: Tensor) -> Tensor:
        if not self._can_run_whole(tokens, self.x_proj, self.out_proj):
            return _through(self.out_proj, self.scan(*self._project(tokens)))
        return self._run_whole(tokens, self.out_proj.weight)

    def _can_run_whole(self, tokens: Tensor, *projections: nn.Linear) -> bool:
        return all(map(_is_plain, projections)) and suits_whole_layer(tokens, self.in_proj.weight)

    def _run_whole(
        self, tokens: Tensor, to_out: Tensor, backwards: ScanWeights | tuple[()] = ()
    ) -> Tensor:
        to_x, to_z = self.in_proj.weight.chunk(2)
        shared = Projections(to_x, to_z, to_out)
        return mamba_layer(tokens, Weights(shared, self._kernel_weights(), backwards))

    def initial_state(self, batch_size: int) -> State:
        """The convolution's latest inputs, and the state of the scan."""
        history = self.D.new_zeros(batch_size, self.conv1d.kernel_size[0] - 1, self.d_inner)
        return history, self.D.new_zeros(batch_size, self.d_inner, self.d_state)

    def advance(self, tokens: Tensor, state: State) -> tuple[Tensor, State]:
        """`forward` for the next steps of a sequence, and the state after them."""
        (x, z), (history, hidden), steps = self._project(tokens), state, tokens.shape[1]
        x = torch.cat([history, x], 1)
        u = self._convolve_last(x) if steps == 1 else self._convolve(x)[:, -steps:]
        y, hidden = selective_scan_with_state(self._select(u, z), hidden)
        return self.out_proj(y), (x[:, steps:].clone(), hidden)

    def impulse_response(self, tokens: Tensor, step: int = 0) -> Tensor:
        """The scan's answer to a unit pulse at `step`, with the dynamics that `tokens` select:
        (batch, length - step, d_inner). For a time-invariant scan this is its kernel."""
        x, z = self._project(tokens)
        inputs = self._select(self._convolve(x), z)
        pulse = torch.zeros_like(inputs.u)
        pulse[:, step] = 1
        return selective_scan(inputs._replace(u=pulse, D=None, z=None))[:, step:]

    def _project(self, tokens: Tensor) -> tuple[Tensor, Tensor]:
        # Two products, because splitting one would cost a large concatenation on the way back.
        tokens = tokens.contiguous()
        if tokens.is_cpu and tokens.dtype == torch.float32 and torch.is_autocast_enabled("cpu"):
            tokens = tokens.to(torch.get_autocast_dtype("cpu"))  # once for both
        to_x, to_z = self.in_proj.weight.chunk(2)
        return project(tokens, to_x), project(tokens, to_z)


class BidirectionalMamba(Mamba):
    """The mean of a forward and a backward scan that share the in and out projections."""

    def __init__(self, d_model: int, d_state: int = 16, d_conv: int = 4, expand: int = 2) -> None:
        super().__init__(d_model, d_state, d_conv, expand)
        self.reverse = _Direction(d_model, d_state, d_conv, expand)

    def forward(self, tokens: Tensor) -> Tensor:
        to_mean = self.out_proj.weight / 2
        if self._can_run_whole(tokens, self.x_proj, self.reverse.x_proj):
            return self._run_whole(tokens, to_mean, self.reverse._kernel_weights())
        x, z = self._project(tokens)
        return project(self.scan(x, z) + self.reverse.scan(x, z, reverse=True), to_mean)

    def advance(self, tokens: Tensor, state: State) -> NoReturn:
        raise TypeError("A bidirectional Mamba needs the whole sequence.")
