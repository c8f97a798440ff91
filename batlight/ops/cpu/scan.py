"""The fused selective scan as the operator `batlight::selective_scan`.

The operator takes A as (state, width) and states as (batch, state, width), so that channels lie
side by side in every array that the kernels read as vectors.
"""

from typing import Any

import torch
from torch import Tensor

from batlight.ops.cpu import scan_kernels
from batlight.ops.cpu.launch import channel_groups, in_rows
from batlight.ops.cpu.operators import cpu_operator
from batlight.ops.cpu.scan_kernels import Operands
from batlight.ops.inputs import ScanInputs


def _allocate_outputs(u: Tensor, A: Tensor, keep_checkpoints: bool) -> tuple[Tensor, ...]:
    batch, length, _ = u.shape
    chunks = (length + scan_kernels.CHUNK - 1) // scan_kernels.CHUNK if keep_checkpoints else 0
    return u.new_empty(u.shape), A.new_empty(batch, *A.shape), A.new_empty(batch, chunks, *A.shape)


@cpu_operator("selective_scan")
def scan_op(
    u: Tensor, delta: Tensor, A: Tensor, B: Tensor, C: Tensor, D: Tensor, z: Tensor | None,
    bias: Tensor, initial_state: Tensor, softplus: bool, reverse: bool, keep_checkpoints: bool,
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
    y, state, checkpoints = _allocate_outputs(u, A, keep_checkpoints)
    state.copy_(initial_state)
    inputs = Operands(*map(in_rows, (u, delta, u if z is None else z, B, C, A, D, bias)))
    groups, flags = channel_groups(len(u), u.shape[2]), (z is not None, softplus, reverse)
    scan_kernels.forward(len(u) * groups, groups, *flags, inputs, y, state, checkpoints)
    return y, state, checkpoints


@torch.library.register_fake(scan_op)
def _(u: Tensor, delta: Tensor, A: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    return _allocate_outputs(u, A, keep_checkpoints=rest[-1])


@cpu_operator("selective_scan_backward")
def scan_backward_op(
    u: Tensor, delta: Tensor, A: Tensor, B: Tensor, C: Tensor, D: Tensor, z: Tensor | None,
    bias: Tensor, checkpoints: Tensor, grad_y: Tensor, grad_final_state: Tensor,
    softplus: bool, reverse: bool,
) -> list[Tensor]:  # fmt: skip
    """The gradients of the nine tensors of `scan_op`, in order; that of an absent z is empty."""
    batch, length, width = u.shape
    groups = channel_groups(batch, width)
    inputs = Operands(*map(in_rows, (u, delta, u if z is None else z, B, C, A, D, bias)))
    grads = Operands(
        u.new_empty(u.shape), delta.new_empty(u.shape),
        inputs.z.new_empty(batch, 0 if z is None else length, width),
        B.new_empty(groups, *B.shape), C.new_empty(groups, *C.shape),
        A.new_zeros(batch, *A.shape), A.new_zeros(batch, width), A.new_zeros(batch, width),
    )  # fmt: skip
    grad_state = grad_final_state.clone(memory_format=torch.contiguous_format)
    scan_kernels.backward(
        batch * groups, groups, z is not None, softplus, reverse,
        inputs, checkpoints, in_rows(grad_y), grad_state, grads,
    )  # fmt: skip
    return [
        grads.u, grads.delta, grads.A.sum(0), grads.B.sum(0), grads.C.sum(0), grads.D.sum(0),
        grads.z, grads.bias.sum(0), grad_state,
    ]  # fmt: skip


@torch.library.register_fake(scan_backward_op)
def _(*args: Any) -> list[Tensor]:
    u, delta, A, B, C, D, z, bias, _, _, state, _, _ = args
    like = (u, delta, A, B, C, D, u[:, :0] if z is None else z, bias, state)
    return [tensor.new_empty(tensor.shape) for tensor in like]


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    *tensors, _, ctx.softplus, ctx.reverse, keep_checkpoints = inputs
    if not keep_checkpoints:
        raise ValueError("The scan needs keep_checkpoints=True to be differentiated.")
    ctx.mark_non_differentiable(output[2])
    ctx.set_materialize_grads(False)  # or autograd would build zeros the size of the checkpoints
    ctx.save_for_backward(*tensors, output[2])


def _differentiate(
    ctx: Any, grad_y: Tensor | None, grad_state: Tensor | None, _: None
) -> tuple[Tensor | None, ...]:
    saved = ctx.saved_tensors
    u, A, z = saved[0], saved[2], saved[6]
    grad_y = torch.zeros_like(u) if grad_y is None else grad_y
    grad_state = A.new_zeros(u.shape[0], *A.shape) if grad_state is None else grad_state
    grads = scan_backward_op(*saved, grad_y, grad_state, ctx.softplus, ctx.reverse)
    return *grads[:6], None if z is None else grads[6], *grads[7:], None, None, None


torch.library.register_autograd(scan_op, _differentiate, setup_context=_save)


def scan(inputs: ScanInputs, state: Tensor | None, reverse: bool) -> tuple[Tensor, Tensor]:
    """Run the operator on inputs in the public layout: float32, but u, delta and z may be bf16."""
    u, delta, A, B, C, D, z, bias, softplus = inputs
    zeros = A.new_zeros(u.shape[2])
    D, bias = zeros if D is None else D, zeros if bias is None else bias
    state = zeros.expand(u.shape[0], *A.T.shape) if state is None else state.mT
    tensors = (u, delta, A.T, B, C, D, z, bias, state)
    training = torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)
    y, state, _ = scan_op(*tensors, softplus, reverse, training)
    return y, state.mT
