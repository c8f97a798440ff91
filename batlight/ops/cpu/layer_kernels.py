"""Both passes of a whole Mamba layer, a sequence at a time.

Operator by operator, a narrow layer waits for memory. Here a thread takes one sequence through all
of them while it is in the cache, and what is cheap to compute again is not kept. If the planes are
bfloat16, the products are in mixed precision.
"""

from typing import Any, NamedTuple

from batlight.ops.cpu import bf16_matmul, conv, matmul, scan_kernels
from batlight.ops.cpu.arrays import Array, tiles
from batlight.ops.cpu.launch import Kernel
from batlight.ops.cpu.scan_kernels import Operands
from batlight.ops.cpu.simd import Vector
from batlight.ops.cpu.tracing import Int, loop


class Projections(NamedTuple):
    """The matrices that the directions share, their packed panels, or their gradients."""

    to_x: Any
    to_z: Any
    out_proj: Any


class ScanWeights(NamedTuple):
    """The weights of one direction of the scan, or their gradients. Kernels get packed matrices."""

    x_proj: Any
    dt_proj: Any
    conv: Any  # (taps, width)
    conv_bias: Any
    A: Any  # (state, width)
    D: Any
    dt_bias: Any


class Weights(NamedTuple):
    shared: Projections
    forwards: ScanWeights
    backwards: Any  # ScanWeights, or an empty tuple

    @property
    def directions(self) -> list[ScanWeights]:
        return [own for own in self[1:] if own]


class Kept(NamedTuple):
    """For the backward pass, by sequence. If there will be none, by job."""

    planes: Any  # (3, length, width): x, z and y
    selected: Any  # (directions, length, rank + 2 state): the step, B and C
    checkpoints: Any  # (directions, chunks, state, width)


def products(bf16: bool) -> Any:
    return bf16_matmul if bf16 else matmul


def _operands(u: Array, delta: Array, z: Array, selected: Array, own: ScanWeights) -> Operands:
    rank, states = _step(selected, own).shape[1], own.A.shape[0]
    B, C = selected[:, rank : rank + states], selected[:, rank + states :]
    return Operands(u, delta, z, B, C, own.A, own.D, own.dt_bias)


def _step(selected: Array, own: ScanWeights) -> Array:
    return selected[:, : selected.shape[1] - 2 * own.A.shape[0]]


def _clear(state: Array) -> None:
    for n in loop(0, state.shape[0]):
        for tile in tiles(0, state.shape[1]):
            state[n, tile] = Vector.full(0.0)


def _add(total: Array, term: Array) -> None:
    for t in loop(0, total.shape[0]):
        for tile in tiles(0, total.shape[1]):
            total[t, tile] += term[t, tile]


@Kernel
def forward(
    job: Int, tokens: Array, out: Array, kept: Kept, work: Array, states: Array,
    weights: Weights, *, taps: int,
) -> None:  # fmt: skip
    """`work` is (jobs, 2, length, width), and the panels are of the transposed matrices."""
    u, delta, state = work[job, 0], work[job, 1], states[job]
    product = products(work.bf16).product_job
    for b in loop(job, tokens.shape[0], work.shape[0]):
        planes, selected, checkpoints = (own[b % own.shape[0]] for own in kept)
        x, z, y = planes[0], planes[1], planes[2]
        product(tokens[b], weights.shared.to_x, x, False)
        product(tokens[b], weights.shared.to_z, z, False)
        for reverse, own in enumerate(weights.directions):
            conv.forward_job(x.reversed_if(reverse), u, own.conv, own.conv_bias, taps=taps)
            product(u, own.x_proj, selected[reverse], False)
            product(_step(selected[reverse], own), own.dt_proj, delta, False)
            _clear(state)
            inputs = _operands(u, delta, z.reversed_if(reverse), selected[reverse], own)
            own_y = delta if reverse else y
            scan_kernels.forward_job(True, True, inputs, own_y, state, checkpoints[reverse])
            if reverse:
                _add(y.reversed_if(True), own_y)
        product(y, weights.shared.out_proj, out[b], False)


@Kernel
def backward(
    job: Int, tokens: Array, grad_out: Array, grad_tokens: Array, kept: Kept,
    work: Array, all_grad_selected: Array, grad_states: Array,
    weights: Weights, to_delta: Array, all_grads: Weights, *, taps: int,
) -> None:  # fmt: skip
    """`work` is (jobs, 2 + 2 directions, length, width), and `to_delta` has each direction's panels
    of the forward pass. Each job adds to its own row of the gradients; `dt_proj`'s is transposed.
    """
    shared, grad_shared = weights.shared, Projections(*(own[job] for own in all_grads.shared))
    u, grad_u, grad_x, grad_z = (work[job, plane] for plane in range(4))
    grad_y, grad_selected, grad_state = grad_z, all_grad_selected[job], grad_states[job]
    product, transposed = products(work.bf16).product_job, products(work.bf16).transposed_job
    for b in loop(job, tokens.shape[0], work.shape[0]):
        planes = kept.planes[b]
        transposed(grad_out[b], planes[2], grad_shared.out_proj, True)
        product(grad_out[b], shared.out_proj, grad_y, False)
        # The forward direction comes last, because its gradient of z replaces that of y.
        # dx, dy and dz are the gradients in the order of one direction.
        for reverse, own in reversed(list(enumerate(weights.directions))):
            grad_w = ScanWeights(*(grad[job] for grad in all_grads.directions[reverse]))
            x, z, dy = (plane.reversed_if(reverse) for plane in (planes[0], planes[1], grad_y))
            dx, dz = work[job, 2 + 2 * reverse], work[job, 3 + 2 * reverse]
            delta = grad_delta = dx  # each is used up when the next is written
            selected, checkpoints = kept.selected[b, reverse], kept.checkpoints[b, reverse]
            conv.forward_job(x, u, own.conv, own.conv_bias, taps=taps)
            product(_step(selected, own), to_delta[reverse], delta, False)
            _clear(grad_state)
            inputs = _operands(u, delta, z, selected, own)
            grads = _operands(grad_u, grad_delta, dz, grad_selected, grad_w)
            scan_kernels.backward_job(True, True, inputs, checkpoints, dy, grad_state, grads)
            transposed(_step(selected, own), grad_delta, grad_w.dt_proj, True)
            product(grad_delta, own.dt_proj, _step(grad_selected, own), False)
            transposed(grad_selected, u, grad_w.x_proj, True)
            product(grad_selected, own.x_proj, grad_u, True)
            conv.backward_job(
                x, grad_u, dx, own.conv, own.conv_bias, grad_w.conv, grad_w.conv_bias, taps=taps
            )
        if weights.backwards:
            _add(grad_x, work[job, 4].reversed_if(True))
            _add(grad_z, work[job, 5].reversed_if(True))
        transposed(grad_z, tokens[b], grad_shared.to_z, True)
        product(grad_z, shared.to_z, grad_tokens[b], False)
        transposed(grad_x, tokens[b], grad_shared.to_x, True)
        product(grad_x, shared.to_x, grad_tokens[b], True)
