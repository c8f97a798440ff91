"""Arrays inside a kernel. Nothing checks an index."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from llvmlite import ir

from batlight.ops.cpu.simd import FLOAT, I16, LANES, Vector, spread
from batlight.ops.cpu.tracing import (
    I32,
    I64,
    POINTER,
    Int,
    Integer,
    builder,
    call,
    declare,
    either,
    integer,
    loop,
    when,
    where,
)

ALLOCATE = "PyMem_RawMalloc"  # it needs no GIL, and every system has it
FREE = "PyMem_RawFree"


class Tile(NamedTuple):
    """As the last index, LANES elements from `first` on. That axis must be contiguous."""

    first: Integer = 0
    mask: Any = None  # of the lanes that exist; the others read 0, and are not written
    lanes: int = LANES


def _partial_tile(first: Int, end: Integer) -> Tile:
    left = spread(builder().trunc((end - first).code, I32), LANES)
    return Tile(first, builder().icmp_signed("<", ir.VectorType(I32, LANES)([*range(LANES)]), left))


def tile_at(first: Int, end: Integer) -> Iterator[Tile]:
    """The body is traced for a whole tile, and for one that `end` cuts. Masks are slow."""
    for whole in either(first + LANES <= end):
        yield Tile(first) if whole else _partial_tile(first, end)


def tiles(first: Integer, end: Integer) -> Iterator[Tile]:
    """All tiles from `first` to `end`."""
    last = end - integer(end - first) % LANES
    for start in loop(first, last, LANES):
        yield Tile(start)
    with when(last < end):
        yield _partial_tile(last, end)


class Array:
    """Indexed like NumPy's. An index of every axis gives a Vector, and others a view.

    It holds float32. With `bf16` it holds bfloat16, and is read and written in tiles alone.
    """

    def __init__(
        self, start: Any, shape: Sequence[Integer], strides: Sequence[Integer], bf16: bool = False
    ) -> None:
        self.start, self.shape, self.strides, self.bf16 = start, tuple(shape), tuple(strides), bf16
        self._element, self._suffix, self._bytes = (I16, "i16", 2) if bf16 else (FLOAT, "f32", 4)

    @property
    def T(self) -> "Array":
        return Array(self.start, self.shape[::-1], self.strides[::-1], self.bf16)

    def as_bf16(self) -> "Array":
        """The same memory, with two bfloat16 in the place of each float32."""
        shape, strides = (*self.shape[:-1], 2 * self.shape[-1]), [2 * own for own in self.strides]
        return Array(self.start, shape, (*strides[:-1], 1), bf16=True)

    def reversed_if(self, condition: Integer) -> "Array":
        """Along the first axis."""
        start = self._address([where(condition, self.shape[0] - 1, 0)])
        stride = where(condition, 0 - self.strides[0], self.strides[0])
        return Array(start, self.shape, (stride, *self.strides[1:]), self.bf16)

    def _address(self, index: Sequence[Any]) -> Any:
        offset = integer(0)
        for at, stride in zip(index, self.strides, strict=False):
            at = at if not isinstance(at, slice) else 0 if at.start is None else at.start
            offset += at.first if isinstance(at, Tile) else at * stride
        return builder().gep(self.start, [offset.code], source_etype=self._element)

    def __getitem__(self, key: Any) -> Any:
        index = key if type(key) is tuple else (key,)
        address, padding = self._address(index), [slice(None)] * (len(self.shape) - len(index))
        kept = [
            ((size if at.stop is None else at.stop) - (0 if at.start is None else at.start), stride)
            for at, size, stride in zip([*index, *padding], self.shape, self.strides, strict=True)
            if isinstance(at, slice)
        ]
        if kept:
            shape, strides = zip(*kept, strict=True)
            return Array(address, shape, strides, self.bf16)
        tile = index[-1]
        assert isinstance(tile, Tile) or not self.bf16, "bfloat16 is read in tiles"
        kind = ir.VectorType(self._element, tile.lanes) if isinstance(tile, Tile) else FLOAT
        if getattr(tile, "mask", None) is None:
            code = builder().load(address, align=self._bytes, typ=kind)
        else:
            name = f"llvm.masked.load.v{LANES}{self._suffix}.p0"
            code = call(name, kind, address, I32(self._bytes), tile.mask, kind(None))
        return Vector.from_bf16(code) if self.bf16 else Vector(code)

    def __setitem__(self, key: Any, value: Vector) -> None:
        index = key if type(key) is tuple else (key,)
        address, mask = self._address(index), getattr(index[-1], "mask", None)
        code = value.to_bf16() if self.bf16 else value.code
        if mask is None:
            builder().store(code, address, align=self._bytes)
        else:
            name = f"llvm.masked.store.v{LANES}{self._suffix}.p0"
            call(name, ir.VoidType(), code, address, I32(self._bytes), mask)

    def prefetch(self, *index: Integer) -> None:
        """Start to fetch an element. An index out of bounds is harmless."""
        for_reading, into_l2, as_data = I32(0), I32(2), I32(1)
        call("llvm.prefetch.p0", ir.VoidType(), self._address(index), for_reading, into_l2, as_data)


class Vectors:
    """A row of vectors in scratch memory."""

    def __init__(self, array: Array) -> None:
        lanes = array.shape[-1]
        assert isinstance(lanes, int)
        self._array, self._tile = array, Tile(lanes=lanes)

    def __getitem__(self, number: Integer) -> Vector:
        return self._array[number, self._tile]

    def __setitem__(self, number: Integer, value: Vector) -> None:
        self._array[number, self._tile] = value


@contextmanager
def scratch(*shape: Integer, zeros: bool = False) -> Iterator[Array]:
    """A contiguous array that begins at a cache line."""
    count, line = integer(math.prod(shape)), 4 * LANES
    allocate = declare(ALLOCATE, POINTER, I64)
    allocate.return_value.add_attribute("noalias")
    block = builder().call(allocate, [(4 * count + line).code])
    with when(Int(builder().ptrtoint(block, I64)) <= 0):
        call("llvm.trap", ir.VoidType())
    gap = line - Int(builder().ptrtoint(block, I64)) % line
    start = builder().gep(block, [gap.code], source_etype=ir.IntType(8))
    if zeros:
        fill = ir.IntType(8)(0), (4 * count).code, ir.IntType(1)(0)
        call("llvm.memset.p0.i64", ir.VoidType(), start, *fill)
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    yield Array(start, shape, strides)
    call(FREE, ir.VoidType(), block)
