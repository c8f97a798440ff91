"""Plain PyTorch definitions of the operators, against which the fast paths are tested."""

import torch
import torch.nn.functional as F
from torch import Tensor

from batlight.ops.inputs import ScanInputs


def selective_scan_reference(
    inputs: ScanInputs, initial_state: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The output and final state of h = exp(delta A) h + delta B u, y = (C h + D u) silu(z)."""
    u, delta, A, B, C, D, z, delta_bias, delta_softplus = inputs
    if delta_bias is not None:
        delta = delta + delta_bias
    if delta_softplus:
        delta = F.softplus(delta)
    h = u.new_zeros(u.shape[0], *A.shape) if initial_state is None else initial_state
    outputs = []
    for u_t, delta_t, B_t, C_t in zip(*(x.unbind(1) for x in (u, delta, B, C)), strict=True):
        h = torch.exp(delta_t[..., None] * A) * h + (delta_t * u_t)[..., None] * B_t[:, None]
        outputs.append((h * C_t[:, None]).sum(-1))
    y = torch.stack(outputs, dim=1) if outputs else torch.zeros_like(u)
    if D is not None:
        y = y + D * u
    return (y if z is None else y * F.silu(z)), h


def causal_conv_silu_reference(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """SiLU of a depthwise convolution over the current step and the taps - 1 before it."""
    width, taps = weight.shape
    padded = F.pad(x.mT, (taps - 1, 0))
    return F.silu(F.conv1d(padded, weight[:, None], bias, groups=width)).mT
