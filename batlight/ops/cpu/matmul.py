"""The products of a projection, as the operator `batlight::matmul`.

Torch's BLAS reaches a third to a half of some cores' speed on these tall, thin shapes. This is the
usual scheme: the right matrix is packed into panels, and a few rows of sums stay in registers.
"""

import math
from typing import Any

import torch
from torch import Tensor

from batlight.ops.cpu.arrays import Array, Tile, scratch, tile_at, tiles
from batlight.ops.cpu.compiler import register_lanes, subroutine
from batlight.ops.cpu.launch import Kernel, in_rows, share_of
from batlight.ops.cpu.operators import cpu_operator, save_inputs
from batlight.ops.cpu.simd import LANES, Vector, transposed
from batlight.ops.cpu.tracing import (
    Int,
    Integer,
    Variable,
    either,
    integer,
    loop,
    minimum,
    when,
    where,
)

_MOST_ROWS = 12  # of the sums in registers
_DEPTH = 256  # of a block of panels, which stays in the second-level cache
_WIDTH = 256  # of the same block
_UNROLLED = 4  # steps along the depth in one pass of the loop


def _rows() -> int:
    """AVX-512 has twice the registers."""
    return _MOST_ROWS if register_lanes() == LANES else _MOST_ROWS // 2


@subroutine
def pack(right: Array, panels: Array) -> None:
    """Each panel gets LANES columns of `right`, which may have any strides."""
    depth, width = right.shape
    for in_order in either(integer(right.strides[1]).equals(1)):
        if in_order:
            for k in loop(0, depth):
                for tile in tiles(0, width):
                    right.prefetch(k + 4, tile.first)
                    panels[tile.first // LANES, k, Tile()] = right[k, tile]
            continue
        for first in loop(0, width, LANES):
            columns = [right[:, minimum(first + lane, width - 1)] for lane in range(LANES)]
            in_squares = where(integer(right.strides[0]).equals(1), depth - depth % LANES, 0)
            for k in loop(0, in_squares, LANES):
                for ahead, row in enumerate(transposed([own[Tile(k)] for own in columns])):
                    panels[first // LANES, k + ahead, Tile()] = row
            for k in loop(in_squares, depth):
                for lane, column in enumerate(columns):
                    panels[first // LANES, k, lane] = column[k]


def multiply_rows(
    rows: list[Array], panels: Array, out: Array, adds: Integer, paired: bool = False
) -> None:
    """`out` may have fewer rows than `rows`. If `paired`, the factors hold pairs of bfloat16."""
    width, step = out.shape[1], 2 if register_lanes() == LANES else 1  # as the registers allow
    for column in loop(0, width, step * LANES):
        for has_two in either(column + LANES < width) if step == 2 else [False]:
            own = [panels[column // LANES + number] for number in range(1 + has_two)]
            for row in range(len(rows)):
                for number in range(len(own)):
                    out.prefetch(row, column + number * LANES)
            for number, sums in enumerate(_sums(rows, own, paired)):
                for tile in tile_at(column + number * LANES, width):
                    for row, total in enumerate(sums):
                        with when(out.shape[0] > row):
                            with when(adds):
                                total.value += out[row, tile]
                            out[row, tile] = total.value


def _sums(rows: list[Array], panels: list[Array], paired: bool) -> list[list[Variable]]:
    sums, depth = [[Variable(Vector.full(0.0)) for _ in rows] for _ in panels], panels[0].shape[0]
    last = depth - depth % _UNROLLED
    for start, stop, count in ((0, last, _UNROLLED), (last, depth, 1)):
        for first in loop(start, stop, count):
            for k in (first + ahead for ahead in range(count)):
                vectors = [panel[k, Tile()] for panel in panels]
                for number, row in enumerate(rows):
                    for totals, vector in zip(sums, vectors, strict=True):
                        total = totals[number]
                        if paired:
                            total.value = total.value.plus_dot(vector, row[k])
                        else:
                            total.value += vector * row[k]
    return sums


def dense(array: Array, *last_strides: int) -> Array:
    """The same array, with strides that the compiler knows."""
    strides = (*array.strides[: -len(last_strides)], *last_strides)
    return Array(array.start, array.shape, strides, array.bf16)


@subroutine
def product_job(left: Array, panels: Array, out: Array, adds: Int) -> None:
    """out = left @ right, or with `adds`, out += left @ right."""
    left, panels, height = dense(left, 1), dense(panels, LANES, 1), _rows()
    (count, depth), width = left.shape, out.shape[1]
    # A copy of the rows needs one address register, and they do not compete for a cache's sets.
    with scratch(height, _DEPTH + LANES, zeros=True) as copied:
        rows = [copied[n] for n in range(height)]
        for first in loop(0, width, _WIDTH):
            for top in loop(0, depth, _DEPTH):
                deep, columns = up_to(top, _DEPTH, depth), up_to(first, _WIDTH, width)
                for row in loop(0, count, height):
                    for n in loop(0, minimum(height, count - row)):
                        for tile in tiles(top, deep.stop):
                            left.prefetch(row + height + n, tile.first)
                            copied[n, Tile(tile.first - top)] = left[row + n, tile]
                    block = out[up_to(row, height, count), columns]
                    multiply_rows(rows, panels[first // LANES :, deep], block, adds | top)


def up_to(first: Int, size: int, end: Integer) -> slice:
    return slice(first, minimum(first + size, end))


@subroutine
def transposed_job(left: Array, right: Array, out: Array, adds: Int) -> None:
    """out = left.T @ right, or with `adds`, out += that. `left` is packed in twelve columns."""
    (depth, count), width = left.shape, right.shape[1]
    with scratch(_WIDTH // LANES, _DEPTH + 1, LANES) as panels, scratch(_DEPTH, LANES) as columns:
        for top in loop(0, depth, _DEPTH):
            deep = up_to(top, _DEPTH, depth)
            for first in loop(0, width, _WIDTH):
                wide, used = up_to(first, _WIDTH, width), panels[:, : deep.stop - top]
                pack(right[deep, wide], used)
                for row in loop(0, count, _MOST_ROWS):
                    for tile in tile_at(row, count):
                        for k in loop(top, deep.stop):
                            left.prefetch(k, row + 2 * LANES)
                            columns[k - top, Tile()] = left[k, tile]
                    for part in loop(0, minimum(_MOST_ROWS, count - row), _rows()):
                        rows = [columns[:, part + n] for n in range(_rows())]
                        block = out[up_to(row + part, _rows(), count), wide]
                        multiply_rows(rows, used, block, adds | top)


@Kernel
def pack_shares(job: Int, jobs: Int, right: Array, panels: Array, *, method: Any) -> None:
    columns = share_of(job, jobs, right.shape[1])
    method(right[:, columns], panels[columns.start // LANES :])


def packed(right: Tensor) -> Tensor:
    jobs = torch.get_num_threads()
    panels = right.new_empty(math.ceil(right.shape[1] / LANES), len(right), LANES)
    pack_shares(jobs, jobs, right, panels, method=pack)
    return panels


@Kernel
def _product(job: Int, jobs: Int, left: Array, panels: Array, out: Array) -> None:
    rows = share_of(job, jobs, left.shape[0], _rows())
    product_job(left[rows], panels, out[rows], False)


@Kernel
def _transposed_product(job: Int, columns: Int, left: Array, right: Array, parts: Array) -> None:
    """The jobs are a grid. Each range of rows has a part of its own, so results repeat exactly."""
    part, wide = job // columns, share_of(job % columns, columns, right.shape[1])
    rows = share_of(part, parts.shape[0], left.shape[0], 1)
    transposed_job(left[rows], right[rows, wide], parts[part, :, wide], False)


@cpu_operator("matmul")
def matmul_op(left: Tensor, right: Tensor, transposed: bool) -> Tensor:
    """left @ right, or left.T @ right, of float32 matrices that are not empty."""
    jobs, left = torch.get_num_threads(), in_rows(left)
    if not transposed:
        out = left.new_empty(len(left), right.shape[1])
        _product(jobs, jobs, left, packed(right), out)
        return out
    columns = math.gcd(jobs, max(right.shape[1] // (_WIDTH // 2), 1))
    parts = left.new_empty(min(jobs // columns, len(left)), left.shape[1], right.shape[1])
    _transposed_product(len(parts) * columns, columns, left, right, parts)
    return parts.sum(0) if len(parts) > 1 else parts.squeeze(0)


@torch.library.register_fake(matmul_op)
def _(left: Tensor, right: Tensor, transposed: bool) -> Tensor:
    return left.new_empty(left.shape[1 if transposed else 0], right.shape[1])


def _differentiate(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    (left, right), transposed = ctx.saved_tensors, ctx.flag
    grad_left = matmul_op(right, grad.T, False) if transposed else matmul_op(grad, right.T, False)
    if not transposed and right.stride(0) == 1:  # a weight: its gradient gets the same strides
        return grad_left, matmul_op(grad, left, True).T, None
    return grad_left, matmul_op(left, grad, not transposed), None


torch.library.register_autograd(matmul_op, _differentiate, setup_context=save_inputs)
