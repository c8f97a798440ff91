"""A causal depthwise convolution fused with SiLU, as the operator `batlight::causal_conv_silu`.

Shapes: x, y (batch, length, width); weight (taps, width), the last tap on the current step.
x and y are float32 or bfloat16. The weights and the arithmetic are float32.
"""

from typing import Any

import torch
from torch import Tensor

from batlight.ops.cpu.activations import sigmoid, silu_slope
from batlight.ops.cpu.arrays import Array, Tile, scratch, tiles
from batlight.ops.cpu.compiler import subroutine
from batlight.ops.cpu.launch import Kernel, channel_groups, in_rows, share_of
from batlight.ops.cpu.operators import cpu_operator, save_inputs
from batlight.ops.cpu.simd import Vector
from batlight.ops.cpu.tracing import Int, loop, when, where


def _row_or(zeros: Array, sequence: Array, t: Int) -> Array:
    """Before its start and after its end, a sequence is zero."""
    inside = (t >= 0) & (t < sequence.shape[0])
    start = where(inside, Int(sequence[t].start), Int(zeros.start))
    return Array(start.code, zeros.shape, zeros.strides, sequence.bf16)


def _prefetch(t: Int, tile: Tile, *sequences: Array) -> None:
    for sequence in sequences:
        sequence.prefetch(t + 2, tile.first)


def _convolve(rows: list[Array], weight: Array, bias: Array, tile: Tile) -> Vector:
    return sum((weight[tap, tile] * row[tile] for tap, row in enumerate(rows)), bias[tile])


@subroutine
def forward_job(x: Array, y: Array, weight: Array, bias: Array, *, taps: int) -> None:
    length, width = x.shape
    with scratch(width, zeros=True) as zeros:
        for t in loop(0, length):
            rows = [_row_or(zeros, x, t - lag) for lag in reversed(range(taps))]
            for tile in tiles(0, width):
                _prefetch(t, tile, x, y)
                total = _convolve(rows, weight, bias, tile)
                y[t, tile] = total * sigmoid(total)


@subroutine
def backward_job(
    x: Array, grad_y: Array, grad_x: Array, weight: Array, bias: Array,
    grad_weight: Array, grad_bias: Array, *, taps: int,
) -> None:  # fmt: skip
    """Fill `grad_x`, and add to the other two."""
    length, width = x.shape
    # Row t of grad_x first holds the gradient before the activation. It is replaced
    # taps - 1 steps later, once all the rows that it draws on are there.
    with scratch(width, zeros=True) as zeros:
        for t in loop(0, length + taps - 1):
            with when(t < length):
                rows = [_row_or(zeros, x, t - lag) for lag in reversed(range(taps))]
                for tile in tiles(0, width):
                    _prefetch(t, tile, x, grad_y, grad_x)
                    total = _convolve(rows, weight, bias, tile)
                    grad_x[t, tile] = grad = grad_y[t, tile] * silu_slope(total, sigmoid(total))
                    grad_bias[tile] += grad
            with when((done := t - (taps - 1)) >= 0):
                rows = [_row_or(zeros, grad_x, t - tap) for tap in range(taps)]
                for tile in tiles(0, width):
                    total, x_t = Vector.full(0.0), x[done, tile]
                    for tap, row in enumerate(rows):
                        total += (grad := row[tile]) * weight[tap, tile]
                        grad_weight[tap, tile] += grad * x_t
                    grad_x[done, tile] = total


@Kernel
def _forward(
    job: Int, groups: Int, reverse: Int, x: Array, y: Array, weight: Array, bias: Array,
    *, taps: int,
) -> None:  # fmt: skip
    b, channels = job // groups, share_of(job % groups, groups, x.shape[2])
    sequences = (array[b, :, channels].reversed_if(reverse) for array in (x, y))
    forward_job(*sequences, weight[:, channels], bias[channels], taps=taps)


@Kernel
def _backward(
    job: Int, groups: Int, reverse: Int, x: Array, grad_y: Array, grad_x: Array,
    weight: Array, bias: Array, grad_weight: Array, grad_bias: Array, *, taps: int,
) -> None:  # fmt: skip
    b, channels = job // groups, share_of(job % groups, groups, x.shape[2])
    sequences = (array[b, :, channels].reversed_if(reverse) for array in (x, grad_y, grad_x))
    grads = grad_weight[b, :, channels], grad_bias[b, channels]
    backward_job(*sequences, weight[:, channels], bias[channels], *grads, taps=taps)


@cpu_operator("causal_conv_silu")
def conv_op(x: Tensor, weight: Tensor, bias: Tensor, reverse: bool) -> Tensor:
    y = x.new_empty(x.shape)
    groups = channel_groups(x.shape[0], x.shape[2])
    tensors = map(in_rows, (x, y, weight, bias))
    _forward(len(x) * groups, groups, reverse, *tensors, taps=len(weight))
    return y


@torch.library.register_fake(conv_op)
def _(x: Tensor, *rest: Any) -> Tensor:
    return x.new_empty(x.shape)


@cpu_operator("causal_conv_silu_backward")
def conv_backward_op(
    x: Tensor, weight: Tensor, bias: Tensor, grad_y: Tensor, reverse: bool
) -> list[Tensor]:
    batch, _, width = x.shape
    grad_x = x.new_empty(x.shape)
    grad_weight, grad_bias = weight.new_zeros(batch, *weight.shape), bias.new_zeros(batch, width)
    groups = channel_groups(batch, width)
    tensors = map(in_rows, (x, grad_y, grad_x, weight, bias, grad_weight, grad_bias))
    _backward(batch * groups, groups, reverse, *tensors, taps=len(weight))
    return [grad_x, grad_weight.sum(0), grad_bias.sum(0)]


@torch.library.register_fake(conv_backward_op)
def _(x: Tensor, weight: Tensor, bias: Tensor, *rest: Any) -> list[Tensor]:
    return [tensor.new_empty(tensor.shape) for tensor in (x, weight, bias)]


def _differentiate(ctx: Any, grad_y: Tensor) -> tuple[Tensor | None, ...]:
    return *conv_backward_op(*ctx.saved_tensors, grad_y, ctx.flag), None


torch.library.register_autograd(conv_op, _differentiate, setup_context=save_inputs)
