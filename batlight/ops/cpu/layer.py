"""A whole Mamba layer as one differentiable function."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from batlight.ops.cpu import layer_kernels
from batlight.ops.cpu.launch import in_rows
from batlight.ops.cpu.layer_kernels import Kept, Projections, ScanWeights, Weights, products
from batlight.ops.cpu.scan_kernels import CHUNK

_CACHE_LINE = 64


def mamba_layer(tokens: Tensor, weights: Weights) -> Tensor:
    """`tokens` are (batch, length, d_model), and not empty. Under autocast it gives bfloat16."""
    tensors = [in_rows(own) for own in (tokens, *_flat(weights))]
    save = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return _Layer.apply(save, torch.is_autocast_enabled("cpu"), *tensors)


def _flat(weights: Weights) -> list[Tensor]:
    return [tensor for part in weights for tensor in part]


def _named(tensors: Sequence[Tensor]) -> Weights:
    first, second = len(Projections._fields), len(Projections._fields + ScanWeights._fields)
    backwards = ScanWeights(*tensors[second:]) if tensors[second:] else ()
    return Weights(Projections(*tensors[:first]), ScanWeights(*tensors[first:second]), backwards)


def _with_matrices(weights: Weights, change: Callable[[Tensor], Tensor]) -> Weights:
    directions = (
        own and own._replace(x_proj=change(own.x_proj), dt_proj=change(own.dt_proj))
        for own in weights[1:]
    )
    return Weights(Projections(*map(change, weights.shared)), *directions)


def _with_dt_proj_transposed(weights: Weights) -> list[Tensor]:
    directions = (own and own._replace(dt_proj=own.dt_proj.T) for own in weights[1:])
    return _flat(Weights(weights.shared, *directions))


class _Layer(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, save: bool, bf16: bool, tokens: Tensor, *parameters: Tensor) -> Tensor:
        weights, jobs = _named(parameters), torch.get_num_threads()
        batch, length, _ = tokens.shape
        first, directions, rows = weights.forwards, len(weights.directions), batch if save else jobs
        out = tokens.new_empty(tokens.shape, dtype=torch.bfloat16 if bf16 else torch.float32)
        chunks, width = math.ceil(length / CHUNK) if save else 0, len(first.D)
        kept = Kept(
            _planes(out, rows, 3, width),
            first.A.new_empty(rows, directions, length, len(first.x_proj)),
            first.A.new_empty(rows, directions, chunks, *first.A.shape),
        )
        work = _planes(out, jobs, 2, width), first.A.new_empty(jobs, *first.A.shape)
        packed = _with_matrices(weights, lambda matrix: products(bf16).packed(matrix.T))
        layer_kernels.forward(jobs, tokens, out, kept, *work, packed, taps=len(first.conv))
        to_delta = torch.stack([own.dt_proj for own in packed.directions])
        ctx.save_for_backward(tokens, *kept, to_delta, *parameters)
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_out: Tensor) -> tuple[Tensor | None, ...]:
        tokens, planes, selected, checkpoints, to_delta, *parameters = ctx.saved_tensors
        weights, jobs = _named(parameters), torch.get_num_threads()
        # The long side of a gradient should be the one in vectors.
        grads = [own.new_zeros(jobs, *own.shape) for own in _with_dt_proj_transposed(weights)]
        grad_tokens, first = tokens.new_empty(tokens.shape), weights.forwards
        work = (
            _planes(grad_out, jobs, 2 + 2 * len(weights.directions), len(first.D)),
            selected.new_empty(jobs, *selected.shape[2:]),
            first.A.new_empty(jobs, *first.A.shape),
        )
        packed = _with_matrices(weights, products(planes.dtype == torch.bfloat16).packed)
        layer_kernels.backward(
            jobs, tokens, in_rows(grad_out), grad_tokens, Kept(planes, selected, checkpoints),
            *work, packed, to_delta, _named(grads), taps=len(first.conv),
        )  # fmt: skip
        totals = _named([grad.sum(0) for grad in grads])
        return None, None, grad_tokens, *_with_dt_proj_transposed(totals)


def _planes(like: Tensor, rows: int, planes: int, width: int) -> Tensor:
    """Steps lie an odd number of cache lines apart, or they would compete for a cache's sets."""
    line = _CACHE_LINE // like.element_size()
    padded = (math.ceil(width / line) | 1) * line
    return like.new_empty(rows, planes, like.shape[1], padded)[..., :width]
