"""The jobs of `matmul` in mixed precision: factors are rounded to bfloat16, and sums are float32.

One instruction multiplies two neighbours along the depth, so each lane of a panel holds such a
pair. The arrays that a job is given may be float32 or bfloat16. The panels should fit the
second-level cache, as those of a whole layer do.
"""

import math

import torch
from torch import Tensor

from batlight.ops.cpu import matmul
from batlight.ops.cpu.arrays import Array, Tile, scratch, tiles
from batlight.ops.cpu.compiler import subroutine
from batlight.ops.cpu.matmul import dense, multiply_rows, up_to
from batlight.ops.cpu.simd import LANES, Vector
from batlight.ops.cpu.tracing import Int, ceil_div, either, loop, minimum

_ROWS = 8  # of the sums in registers
_ROUNDED_ROWS = 32  # of the left factor at a time
_DEPTH = 256  # of a block of `transposed_job`


@subroutine
def _pack(right: Array, panels: Array) -> None:
    """Each panel gets LANES columns of `right`, whose rows are contiguous."""
    depth, width = right.shape
    for k in loop(0, depth, 2):
        for has_two in either(k + 1 < depth):
            for tile in tiles(0, width):
                right.prefetch(k + 4, tile.first)
                right.prefetch(k + 5, tile.first)
                second = right[k + 1, tile] if has_two else Vector.full(0.0)
                panels[tile.first // LANES, k // 2, Tile()] = right[k, tile].paired_with(second)


@subroutine
def _round(left: Array, pairs: Array) -> None:
    """An odd depth gets a zero at its end."""
    halves = pairs.as_bf16()
    for row in loop(0, left.shape[0]):
        for tile in tiles(0, left.shape[1]):
            left.prefetch(row + 2, tile.first)
            halves[row, Tile(tile.first)] = left[row, tile]


@subroutine
def _rounded_product(pairs: Array, panels: Array, out: Array, adds: Int) -> None:
    pairs, panels, count = dense(pairs, 1), dense(panels, LANES, 1), out.shape[0]
    for row in loop(0, count, _ROWS):
        rows = [pairs[minimum(row + n, count - 1)] for n in range(_ROWS)]
        multiply_rows(rows, panels, out[up_to(row, _ROWS, count)], adds, paired=True)


@subroutine
def product_job(left: Array, panels: Array, out: Array, adds: Int) -> None:
    """out = left @ right, or with `adds`, out += left @ right."""
    count, lines = left.shape[0], ceil_div(panels.shape[1], LANES) | 1
    with scratch(_ROUNDED_ROWS, lines * LANES) as pairs:
        for top in loop(0, count, _ROUNDED_ROWS):
            rows = up_to(top, _ROUNDED_ROWS, count)
            _round(left[rows], pairs)
            _rounded_product(pairs, panels, out[rows], adds)


@subroutine
def _packed_product(columns: Array, panels: Array, out: Array, adds: Int) -> None:
    """The left factor is packed as well."""
    columns, panels, count = dense(columns, LANES, 1), dense(panels, LANES, 1), out.shape[0]
    for row in loop(0, count, _ROWS):
        rows = [columns[row // LANES, :, row % LANES + n] for n in range(_ROWS)]
        multiply_rows(rows, panels, out[up_to(row, _ROWS, count)], adds, paired=True)


@subroutine
def transposed_job(left: Array, right: Array, out: Array, adds: Int) -> None:
    """out = left.T @ right, or with `adds`, out += that. `out` is float32."""
    (depth, count), width = left.shape, right.shape[1]
    lines = ceil_div(minimum(depth, _DEPTH), 2) | 1
    with (
        scratch(ceil_div(count, LANES), lines, LANES) as columns,
        scratch(ceil_div(width, LANES), lines, LANES) as panels,
    ):
        for top in loop(0, depth, _DEPTH):
            deep = up_to(top, _DEPTH, depth)
            _pack(left[deep], columns)
            _pack(right[deep], panels)
            _packed_product(columns, panels[:, : ceil_div(deep.stop - top, 2)], out, adds | top)


def packed(right: Tensor) -> Tensor:
    """The panels of a float32 matrix, for `product_job`."""
    (depth, width), jobs = right.shape, torch.get_num_threads()
    if right.stride(1) == 1:
        panels = right.new_empty(math.ceil(width / LANES), math.ceil(depth / 2), LANES)
        matmul.pack_shares(jobs, jobs, right, panels, method=_pack)
        return panels
    halves = right.new_empty(width, depth + depth % 2, dtype=torch.bfloat16)
    halves[:, :depth], halves[:, depth:] = right.T, 0
    return matmul.packed(halves.view(torch.float32).T)
