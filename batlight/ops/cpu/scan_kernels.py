"""Both passes of the selective scan, with softplus, skip and gate fused in.

A job takes one sequence and a range of channels. It walks through chunks of time and, inside each,
through tiles of LANES channels. A tile takes its states through the chunk in small groups, which
stay in registers. The forward pass keeps the state at the start of each chunk; the backward pass
recomputes the states between.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from batlight.ops.cpu.activations import (
    LOG2_E,
    MAX_POWER,
    exp2,
    moderate_exp2,
    sigmoid,
    silu_slope,
    softplus_and_slope,
)
from batlight.ops.cpu.arrays import Array, Tile, Vectors, scratch, tile_at
from batlight.ops.cpu.compiler import register_lanes, subroutine
from batlight.ops.cpu.launch import Kernel, share_of
from batlight.ops.cpu.simd import LANES, Vector
from batlight.ops.cpu.tracing import Int, Variable, either, loop, minimum, when

CHUNK = 32

_AHEAD = 2 * LANES  # of a prefetch: the next cache line, also in bfloat16

_Decay = Callable[[Int, int], Vector]  # of a step of the chunk, and a state of the group


def _together() -> range:
    """The states that go through a chunk side by side."""
    return range(4 if register_lanes() == LANES else 2)


def _at(i: Int, k: int) -> Int:
    """The place of a step and a state of the group."""
    return i * len(_together()) + k


class Operands(NamedTuple):
    """Of one sequence, or with a leading batch axis on the first five. Or their gradients."""

    u: Any  # (length, width)
    delta: Any
    z: Any
    B: Any  # (length, state)
    C: Any
    A: Any  # (state, width)
    D: Any  # (width,)
    bias: Any


class _Walk(NamedTuple):
    """The scratch memory that both passes have."""

    steps: Vectors  # of each step of the chunk
    drives: Vectors  # step × u
    sums: Vectors  # the output before the gate
    rates: Vectors  # of each state: A, for powers of 2
    hidden: Vectors
    decays: Vectors  # of the group at hand, at each step
    B: Array  # (state, step of the chunk); the rows that pad the states stay zero
    C: Array


@contextmanager
def _vectors(count: int, size: Any, lanes: int = LANES, zeros: bool = False) -> Iterator[Any]:
    with scratch(count, size, lanes, zeros=zeros) as memory:
        yield [Vectors(memory[number]) for number in range(count)]


@contextmanager
def _walk(states: Any) -> Iterator[_Walk]:
    padded = states + len(_together())
    with (
        _vectors(3, CHUNK) as by_step,
        _vectors(2, padded, zeros=True) as by_state,
        _vectors(1, CHUNK * len(_together())) as decays,
        scratch(2, padded, CHUNK, zeros=True) as selected,
    ):
        yield _Walk._make([*by_step, *by_state, *decays, selected[0], selected[1]])


def _begin_chunk(walk: _Walk, inputs: Operands, start: Int) -> Int:
    """Gives the number of its steps."""
    count = minimum(CHUNK, inputs.u.shape[0] - start)
    for i in loop(0, count):
        for n in loop(0, inputs.A.shape[0]):
            walk.B[n, i], walk.C[n, i] = inputs.B[start + i, n], inputs.C[start + i, n]
    return count


def _read_step(
    walk: _Walk, inputs: Operands, use_softplus: Int, t: Int, i: Int, tile: Tile, longest: Variable
) -> tuple[Vector, Vector]:
    """Gives u, and the slope of the step size."""
    for sequence in (inputs.u, inputs.delta, inputs.z):
        sequence.prefetch(t, tile.first + _AHEAD)
    u, raw = inputs.u[t, tile], inputs.delta[t, tile] + inputs.bias[tile]
    step, slope = Variable(raw), Variable(Vector.full(1.0))
    with when(use_softplus):
        step.value, slope.value = softplus_and_slope(raw)
    walk.steps[i], walk.drives[i], walk.sums[i] = step.value, step.value * u, inputs.D[tile] * u
    longest.value = longest.value.at_least(abs(step.value))
    return u, slope.value


def _decays(walk: _Walk, n: Int, count: Int, longest: Vector, rough: bool) -> Iterator[_Decay]:
    """The body is traced for each way to find the decays. A NaN step shows in the drive."""
    rates = [walk.rates[n + k] for k in _together()]
    fastest = functools.reduce(Vector.at_least, map(abs, rates))

    def moderate(i: Int, k: int) -> Vector:
        return moderate_exp2(walk.steps[i], rates[k], rough)

    def extreme(i: Int, k: int) -> Vector:
        return exp2(walk.steps[i] * rates[k])

    # The sum is NaN if a rate is, which `moderate` could turn into a number.
    is_nan = sum(rates[1:], rates[0]) * 0.0
    ways = either((fastest * longest + is_nan).all_below(MAX_POWER))
    if register_lanes() == LANES:
        yield from (moderate if is_moderate else extreme for is_moderate in ways)
        return
    for is_moderate in ways:  # with few registers, the constants need a loop of their own
        for k in _together():
            for i in loop(0, count):
                walk.decays[_at(i, k)] = (moderate if is_moderate else extreme)(i, k)
    yield lambda i, k: walk.decays[_at(i, k)]


@subroutine
def forward_job(
    gated: Int, use_softplus: Int, inputs: Operands, y: Array, state: Array, checkpoints: Array
) -> None:
    """Fill `y` and `checkpoints` (chunks, state, width), if it has chunks. Advance `state`.

    Each step of an input is read before that step of `y` is written, so they may share memory.
    """
    (length, width), states = y.shape, state.shape[0]
    with _walk(states) as walk:
        for start in loop(0, length, CHUNK):
            count = _begin_chunk(walk, inputs, start)
            for d in loop(0, width, LANES):
                longest = Variable(Vector.full(0.0))
                for tile in tile_at(d, width):
                    for i in loop(0, count):
                        y.prefetch(start + i, d)
                        _read_step(walk, inputs, use_softplus, start + i, i, tile, longest)
                    for n in loop(0, states):
                        walk.rates[n], walk.hidden[n] = inputs.A[n, tile] * LOG2_E, state[n, tile]
                        with when(checkpoints.shape[0]):
                            checkpoints.prefetch(start // CHUNK, n, d + LANES)
                            checkpoints[start // CHUNK, n, tile] = walk.hidden[n]
                for n in loop(0, states, len(_together())):
                    for decay in _decays(walk, n, count, longest.value, inputs.delta.bf16):
                        _advance(walk, n, count, decay)
                for tile in tile_at(d, width):
                    for n in loop(0, states):
                        state[n, tile] = walk.hidden[n]
                    for i in loop(0, count):
                        with when(gated):
                            z = inputs.z[start + i, tile]
                            walk.sums[i] *= z * sigmoid(z)
                        y[start + i, tile] = walk.sums[i]
                _clear_padding(walk.hidden, states)


def _clear_padding(by_state: Vectors, states: Any) -> None:
    """A NaN there would reach the next tile."""
    for k in _together():
        by_state[states + k] = Vector.full(0.0)


def _advance(walk: _Walk, n: Int, count: Int, decay: _Decay) -> None:
    hidden = [Variable(walk.hidden[n + k]) for k in _together()]
    for i in loop(0, count):
        drive, total = walk.drives[i], walk.sums[i]
        for k, h in enumerate(hidden):
            h.value = decay(i, k) * h.value + drive * walk.B[n + k, i]
            total += h.value * walk.C[n + k, i]
        walk.sums[i] = total
    for k, h in enumerate(hidden):
        walk.hidden[n + k] = h.value


class _Backwards(NamedTuple):
    """More scratch memory. Most of it holds gradients."""

    u: Vectors  # of each step of the chunk
    step_slopes: Vectors
    gate_slopes: Vectors
    grad_sums: Vectors
    grad_drives: Vectors
    grad_steps: Vectors
    grad_hidden: Vectors  # of each state
    grad_rates: Vectors
    grad_B: Vectors  # of each state and step, still spread over the lanes of a register
    grad_C: Vectors
    remains: Vectors  # what the decay left of the state before


@subroutine
def backward_job(
    gated: Int, use_softplus: Int, inputs: Operands, checkpoints: Array,
    grad_y: Array, grad_state: Array, grads: Operands,
) -> None:  # fmt: skip
    """Fill `grads`, but add to its A, D and bias. Take `grad_state` back to the first step.

    Each step of an input is read before that step's gradient is written, so they may share memory.
    """
    width, states, together = grad_y.shape[1], grad_state.shape[0], len(_together())
    with ExitStack() as stack:
        walk, enter = stack.enter_context(_walk(states)), stack.enter_context
        by_step = enter(_vectors(6, CHUNK))
        by_state = enter(_vectors(2, states + together, zeros=True))
        shared = enter(_vectors(2, (states + together) * CHUNK, register_lanes(), zeros=True))
        remains = enter(_vectors(1, CHUNK * together))
        back = _Backwards._make([*by_step, *by_state, *shared, *remains])
        chunks = checkpoints.shape[0]
        for done in loop(0, chunks):
            start = (chunk := chunks - 1 - done) * CHUNK
            count = _begin_chunk(walk, inputs, start)
            for d in loop(0, width, LANES):
                longest = Variable(Vector.full(0.0))
                for tile in tile_at(d, width):
                    for i in loop(0, count):
                        t = start + i
                        u, slope = _read_step(walk, inputs, use_softplus, t, i, tile, longest)
                        grad_y.prefetch(t, d + _AHEAD)
                        back.u[i], back.grad_sums[i] = u, grad_y[t, tile]
                        back.grad_drives[i] = back.grad_steps[i] = Vector.full(0.0)
                        back.step_slopes[i] = slope
                        with when(gated):
                            gate = sigmoid(z := inputs.z[t, tile])
                            back.gate_slopes[i] = back.grad_sums[i] * silu_slope(z, gate)
                            back.grad_sums[i] *= z * gate
                    for n in loop(0, states):
                        for array in (inputs.A, checkpoints[chunk], grad_state, grads.A):
                            array.prefetch(n, d + LANES)
                        walk.rates[n] = inputs.A[n, tile] * LOG2_E
                        walk.hidden[n] = checkpoints[chunk, n, tile]
                        back.grad_hidden[n] = grad_state[n, tile]
                        back.grad_rates[n] = grads.A[n, tile]
                for n in loop(0, states, together):
                    for decay in _decays(walk, n, count, longest.value, inputs.delta.bf16):
                        _recompute(walk, back, n, count, decay)
                    _go_back(walk, back, n, count)
                for tile in tile_at(d, width):
                    for n in loop(0, states):
                        grad_state[n, tile] = back.grad_hidden[n]
                        grads.A[n, tile] = back.grad_rates[n]
                    _write_steps(walk, back, gated, inputs.D[tile], grads, start, count, tile)
                _clear_padding(back.grad_hidden, states)
            # B and C are shared by all channels: add up their lanes once per chunk, not per tile.
            for n in loop(0, states):
                for i in loop(0, count):
                    row = (n - n % together) * CHUNK + _at(i, 0) + n % together
                    for grad, lanes in ((grads.B, back.grad_B), (grads.C, back.grad_C)):
                        grad[start + i, n] = lanes[row].sum()
                        lanes[row] = Vector.full(0.0, register_lanes())


def _add_product(sums: Vectors, row: Int, left: Vector, right: Vector) -> None:
    total = sums[row]
    for a, b in zip(left.split(register_lanes()), right.split(register_lanes()), strict=True):
        total += a * b
    sums[row] = total


def _recompute(walk: _Walk, back: _Backwards, n: Int, count: Int, decay: _Decay) -> None:
    hidden = [Variable(walk.hidden[n + k]) for k in _together()]
    for i in loop(0, count):
        drive, total, grad_sum = walk.drives[i], walk.sums[i], back.grad_sums[i]
        decays = [decay(i, k) for k in _together()]
        for k, h in enumerate(hidden):
            walk.decays[_at(i, k)] = decays[k]
            back.remains[_at(i, k)] = remains = decays[k] * h.value
            h.value = drive * walk.B[n + k, i] + remains
            _add_product(back.grad_C, n * CHUNK + _at(i, k), grad_sum, h.value)
            total += h.value * walk.C[n + k, i]
        walk.sums[i] = total


def _go_back(walk: _Walk, back: _Backwards, n: Int, count: Int) -> None:
    rates = [walk.rates[n + k] for k in _together()]
    grad_hidden = [Variable(back.grad_hidden[n + k]) for k in _together()]
    grad_rates = [Variable(back.grad_rates[n + k]) for k in _together()]
    for done in loop(0, count):
        i = count - 1 - done
        grad_drive, grad_step, grad_sum = back.grad_drives[i], back.grad_steps[i], back.grad_sums[i]
        drive, step = walk.drives[i], walk.steps[i]
        for k in _together():
            grad = grad_sum * walk.C[n + k, i] + grad_hidden[k].value
            _add_product(back.grad_B, n * CHUNK + _at(i, k), grad, drive)
            grad_drive += grad * walk.B[n + k, i]
            grad_exponent = grad * back.remains[_at(i, k)]
            grad_rates[k].value += grad_exponent * step
            grad_step += grad_exponent * rates[k]
            grad_hidden[k].value = grad * walk.decays[_at(i, k)]
        back.grad_drives[i], back.grad_steps[i] = grad_drive, grad_step
    for k in _together():
        back.grad_hidden[n + k], back.grad_rates[n + k] = grad_hidden[k].value, grad_rates[k].value


def _write_steps(
    walk: _Walk, back: _Backwards, gated: Int, skip: Vector, grads: Operands,
    start: Int, count: Int, tile: Tile,
) -> None:  # fmt: skip
    grad_D, grad_bias = Variable(grads.D[tile]), Variable(grads.bias[tile])
    for i in loop(0, count):
        t, u, grad_sum, grad_drive = start + i, back.u[i], back.grad_sums[i], back.grad_drives[i]
        for sequence in (grads.u, grads.delta, grads.z):
            sequence.prefetch(t, tile.first + _AHEAD)
        grad_delta = (back.grad_steps[i] * (1 / LOG2_E) + grad_drive * u) * back.step_slopes[i]
        grad_u = grad_drive * walk.steps[i] + grad_sum * skip
        grads.delta[t, tile], grads.u[t, tile] = grad_delta, grad_u
        with when(gated):
            grads.z[t, tile] = walk.sums[i] * back.gate_slopes[i]
        grad_D.value += grad_sum * u
        grad_bias.value += grad_delta
    grads.D[tile], grads.bias[tile] = grad_D.value, grad_bias.value


def _for_job(batch: Operands, b: Int, channels: slice, reverse: Int) -> Operands:
    u, delta, z, B, C = (sequence[b].reversed_if(reverse) for sequence in batch[:5])
    by_channel = (own[:, channels] for own in (u, delta, z))
    return Operands._make(
        [*by_channel, B, C, batch.A[:, channels], batch.D[channels], batch.bias[channels]]
    )


@Kernel
def forward(
    job: Int, groups: Int, gated: Int, use_softplus: Int, reverse: Int,
    inputs: Operands, y: Array, state: Array, checkpoints: Array,
) -> None:  # fmt: skip
    """`forward_job` on a batch. Each sequence is `groups` jobs."""
    b, channels = job // groups, share_of(job % groups, groups, y.shape[2])
    forward_job(
        gated, use_softplus, _for_job(inputs, b, channels, reverse),
        y[b, :, channels].reversed_if(reverse), state[b, :, channels],
        checkpoints[b, :, :, channels],
    )  # fmt: skip


@Kernel
def backward(
    job: Int, groups: Int, gated: Int, use_softplus: Int, reverse: Int,
    inputs: Operands, checkpoints: Array, grad_y: Array, grad_state: Array, grads: Operands,
) -> None:  # fmt: skip
    """`backward_job` on a batch. No two jobs write one element: in `grads`, B and C have a leading
    axis of groups, and A, D and bias one of sequences."""
    b, group = job // groups, job % groups
    channels = share_of(group, groups, grad_y.shape[2])
    own = grads._replace(
        B=grads.B[group], C=grads.C[group], A=grads.A[b], D=grads.D[b], bias=grads.bias[b]
    )
    backward_job(
        gated, use_softplus, _for_job(inputs, b, channels, reverse), checkpoints[b, :, :, channels],
        grad_y[b, :, channels].reversed_if(reverse), grad_state[b, :, channels],
        _for_job(own, b, channels, reverse),
    )  # fmt: skip
