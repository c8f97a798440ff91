"""Both passes of the selective scan, with softplus, skip and gate fused in.

A job takes one sequence and a range of channels. It walks through chunks of time and, inside each,
through tiles of LANES channels, so that a tile's working set stays in cache. The forward pass keeps
the state at the start of each chunk; the backward pass recomputes the states between.

Shapes: u, delta, z, y (batch, length, width); B, C (batch, length, state); A (state, width);
D, bias (width); state (batch, state, width); checkpoints (batch, chunks, state, width).
"""

import numpy as np
from numba import njit, prange
from numpy import ndarray

from batlight.ops.cpu.activations import LOG2_E, exp2, sigmoid, silu_slope, softplus
from batlight.ops.cpu.launch import job_span, kernel
from batlight.ops.cpu.simd import LANES, lane_sum, load, prefetch, splat, store

CHUNK = 32


@njit(forceinline=True)
def _scratch(rows: int) -> ndarray:
    return np.zeros((rows, LANES), np.float32)


@njit
def _forward_job(
    span: tuple[int, int, int], gated: bool, use_softplus: bool,
    u: ndarray, delta: ndarray, z: ndarray, B: ndarray, C: ndarray,
    A: ndarray, D: ndarray, bias: ndarray,
    y: ndarray, state: ndarray, checkpoints: ndarray,
) -> None:  # fmt: skip
    b, first, last = span
    length, states = u.shape[1], A.shape[0]
    rates, h, steps, sums = _scratch(states), _scratch(states), _scratch(CHUNK), _scratch(CHUNK)
    for start in range(0, length, CHUNK):
        count = min(CHUNK, length - start)
        for d in range(first, last, LANES):
            for n in range(states):
                store(rates, n, load(A, (n, d)) * LOG2_E)
                store(h, n, load(state, (b, n, d)))
                if checkpoints.shape[1]:
                    store(checkpoints, (b, start // CHUNK, n, d), load(h, n))
            for i in range(count):
                step = load(delta, (b, start + i, d)) + load(bias, (d,))
                store(steps, i, softplus(step) if use_softplus else step)
            for i in range(count):
                t = start + i
                prefetch(u, (b, t, d + LANES))
                prefetch(delta, (b, t, d + LANES))
                prefetch(z, (b, t, d))
                prefetch(y, (b, t, d))
                step, u_t = load(steps, i), load(u, (b, t, d))
                drive, total = step * u_t, load(D, (d,)) * u_t
                for n in range(states):
                    h_n = exp2(step * load(rates, n)) * load(h, n) + drive * B[b, t, n]
                    store(h, n, h_n)
                    total += h_n * C[b, t, n]
                store(sums, i, total)
            for i in range(count):
                total = load(sums, i)
                if gated:
                    z_t = load(z, (b, start + i, d))
                    total *= z_t * sigmoid(z_t)
                store(y, (b, start + i, d), total)
            for n in range(states):
                store(state, (b, n, d), load(h, n))


@njit
def _backward_job(
    span: tuple[int, int, int], gated: bool, use_softplus: bool,
    u: ndarray, delta: ndarray, z: ndarray, B: ndarray, C: ndarray, grad_y: ndarray,
    grad_u: ndarray, grad_delta: ndarray, grad_z: ndarray, grad_B: ndarray, grad_C: ndarray,
    A: ndarray, D: ndarray, bias: ndarray, checkpoints: ndarray,
    grad_state: ndarray, grad_A: ndarray, grad_D: ndarray, grad_bias: ndarray,
) -> None:  # fmt: skip
    b, first, last = span
    length, states = u.shape[1], A.shape[0]
    rates, grad_h, grad_rates = _scratch(states), _scratch(states), _scratch(states)
    steps, slopes = _scratch(CHUNK), _scratch(CHUNK)
    grad_sums, gate_slopes = _scratch(CHUNK), _scratch(CHUNK)
    # Row i * states + n belongs to step i of the chunk; `h` holds the state before that step.
    decays, h = _scratch(CHUNK * states), _scratch((CHUNK + 1) * states)
    lanes_B, lanes_C = _scratch(CHUNK * states), _scratch(CHUNK * states)
    for start in range((length - 1) // CHUNK * CHUNK, -1, -CHUNK):
        count = min(CHUNK, length - start)
        for d in range(first, last, LANES):
            skip, sum_D, sum_bias = load(D, (d,)), splat(0.0), splat(0.0)
            for n in range(states):
                store(rates, n, load(A, (n, d)) * LOG2_E)
                store(h, n, load(checkpoints, (b, start // CHUNK, n, d)))
                store(grad_h, n, load(grad_state, (b, n, d)))
                store(grad_rates, n, load(grad_A, (b, n, d)))

            for i in range(count):
                step = load(delta, (b, start + i, d)) + load(bias, (d,))
                store(steps, i, softplus(step) if use_softplus else step)
                store(slopes, i, sigmoid(step) if use_softplus else splat(1.0))
            for i in range(count):
                grad = load(grad_y, (b, start + i, d))
                if gated:
                    z_t = load(z, (b, start + i, d))
                    gate = sigmoid(z_t)
                    store(gate_slopes, i, grad * silu_slope(z_t, gate))
                    grad *= z_t * gate
                store(grad_sums, i, grad)

            for i in range(count):
                t = start + i
                prefetch(grad_u, (b, t, d))
                prefetch(grad_delta, (b, t, d))
                prefetch(grad_z, (b, t, d + LANES))
                step, u_t, grad = load(steps, i), load(u, (b, t, d)), load(grad_sums, i)
                drive, total = step * u_t, skip * u_t
                for n in range(states):
                    row = i * states + n
                    decay = exp2(step * load(rates, n))
                    h_n = decay * load(h, row) + drive * B[b, t, n]
                    store(decays, row, decay)
                    store(h, row + states, h_n)
                    store(lanes_C, row, load(lanes_C, row) + grad * h_n)
                    total += h_n * C[b, t, n]
                if gated:
                    store(grad_z, (b, t, d), total * load(gate_slopes, i))

            for i in range(count - 1, -1, -1):
                t = start + i
                prefetch(u, (b, t, d + LANES))
                prefetch(delta, (b, t, d + LANES))
                prefetch(z, (b, t, d + LANES))
                prefetch(grad_y, (b, t, d + LANES))
                step, u_t, grad = load(steps, i), load(u, (b, t, d)), load(grad_sums, i)
                drive, grad_drive, grad_step = step * u_t, splat(0.0), splat(0.0)
                for n in range(states):
                    row = i * states + n
                    grad_n = load(grad_h, n) + grad * C[b, t, n]
                    store(lanes_B, row, load(lanes_B, row) + grad_n * drive)
                    grad_drive += grad_n * B[b, t, n]
                    grad_n *= load(decays, row)
                    store(grad_h, n, grad_n)
                    grad_exponent = grad_n * load(h, row)
                    store(grad_rates, n, load(grad_rates, n) + grad_exponent * step)
                    grad_step += grad_exponent * load(rates, n)
                grad_step = (grad_step * (1 / LOG2_E) + grad_drive * u_t) * load(slopes, i)
                store(grad_delta, (b, t, d), grad_step)
                store(grad_u, (b, t, d), grad_drive * step + grad * skip)
                sum_D += grad * u_t
                sum_bias += grad_step

            for n in range(states):
                store(grad_state, (b, n, d), load(grad_h, n))
                store(grad_A, (b, n, d), load(grad_rates, n))
            store(grad_D, (b, d), load(grad_D, (b, d)) + sum_D)
            store(grad_bias, (b, d), load(grad_bias, (b, d)) + sum_bias)

        # B and C are shared by all channels: add up their lanes once per chunk, not once per tile.
        for i in range(count):
            for n in range(states):
                row = i * states + n
                grad_B[b, start + i, n] = lane_sum(load(lanes_B, row))
                grad_C[b, start + i, n] = lane_sum(load(lanes_C, row))
                store(lanes_B, row, splat(0.0))
                store(lanes_C, row, splat(0.0))


@kernel
def forward(
    groups: int, gated: bool, use_softplus: bool,
    u: ndarray, delta: ndarray, z: ndarray, B: ndarray, C: ndarray, y: ndarray,
    A: ndarray, D: ndarray, bias: ndarray, state: ndarray, checkpoints: ndarray,
) -> None:  # fmt: skip
    """Fill `y` and `checkpoints` (unless it has no chunks), and advance `state` in place."""
    for job in prange(u.shape[0] * groups):
        _forward_job(
            job_span(job, groups, u.shape[2]), gated, use_softplus,
            u, delta, z, B, C, A, D, bias, y, state, checkpoints,
        )  # fmt: skip


@kernel
def backward(
    groups: int, gated: bool, use_softplus: bool,
    u: ndarray, delta: ndarray, z: ndarray, B: ndarray, C: ndarray, grad_y: ndarray,
    grad_u: ndarray, grad_delta: ndarray, grad_z: ndarray, grad_B: ndarray, grad_C: ndarray,
    A: ndarray, D: ndarray, bias: ndarray, checkpoints: ndarray,
    grad_state: ndarray, grad_A: ndarray, grad_D: ndarray, grad_bias: ndarray,
) -> None:  # fmt: skip
    """Fill the gradients, and take `grad_state` from the final to the initial state in place.

    No two jobs write one element: grad_B and grad_C are (batch, length, groups, state), and
    grad_A, grad_D and grad_bias, which must start at zero, have a leading batch axis.
    """
    for job in prange(u.shape[0] * groups):
        group = np.int64(job) % groups
        _backward_job(
            job_span(job, groups, u.shape[2]), gated, use_softplus,
            u, delta, z, B, C, grad_y,
            grad_u, grad_delta, grad_z, grad_B[:, :, group], grad_C[:, :, group],
            A, D, bias, checkpoints, grad_state, grad_A, grad_D, grad_bias,
        )  # fmt: skip
