"""Vectors of float32 for the kernels. LLVM splits one into AVX-512, AVX2, SSE or NEON registers."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir

from batlight.ops.cpu.tracing import I32, Int, Value, builder, call

LANES = 16  # one cache line
ROUNDER = 1.5 * 2**23  # adding it rounds a float32 to an integer, which is then in the lowest bits
FLOAT = ir.FloatType()
I16 = ir.IntType(16)


class _BFloat(ir.Type):
    """llvmlite has no class for this type of LLVM."""

    def _to_string(self) -> str:
        return "bfloat"


_BFLOAT = _BFloat()


def _lanes(*numbers: int) -> ir.Constant:
    return ir.VectorType(I32, len(numbers))(numbers)


def _words(number: int) -> ir.Constant:
    return _lanes(*[number] * LANES)


def spread(code: Any, lanes: int) -> Any:
    """An LLVM scalar in every lane."""
    empty = ir.Constant(ir.VectorType(code.type, lanes), ir.Undefined)
    first = builder().insert_element(empty, code, I32(0))
    return builder().shuffle_vector(first, empty, _lanes(*[0] * lanes))


def _alike(*operands: Any) -> list[Any]:
    """The code of each, with numbers and scalars spread over the lanes of the others."""
    codes = [own.code if isinstance(own, Vector) else FLOAT(float(own)) for own in operands]
    lanes = max(getattr(code.type, "count", 0) for code in codes)
    return [spread(code, lanes) if lanes and code.type == FLOAT else code for code in codes]


def _operator(instruction: str, swapped: bool = False) -> Callable[..., "Vector"]:
    def apply(*operands: Any) -> "Vector":
        # "contract" allows fused multiply-add and no other liberty, so NaN still propagates.
        codes = _alike(*(operands[::-1] if swapped else operands))
        return Vector(getattr(builder(), instruction)(*codes, flags=["contract"]))

    return apply


class Vector(Value):
    """Floats side by side, or a single one. Its arithmetic also takes Python's numbers."""

    __add__ = __radd__ = _operator("fadd")
    __mul__ = __rmul__ = _operator("fmul")
    __sub__, __rsub__ = _operator("fsub"), _operator("fsub", swapped=True)
    __truediv__, __rtruediv__ = _operator("fdiv"), _operator("fdiv", swapped=True)

    @classmethod
    def full(cls, value: float, lanes: int = LANES) -> "Vector":
        return cls(ir.VectorType(FLOAT, lanes)([value] * lanes))

    @classmethod
    def from_bf16(cls, bits: Any) -> "Vector":
        """A bfloat16 is the upper half of a float32."""
        words = builder().shl(builder().zext(bits, ir.VectorType(I32, LANES)), _words(16))
        return cls(builder().bitcast(words, ir.VectorType(FLOAT, LANES)))

    def to_bf16(self) -> Any:
        """The bits of the nearest bfloat16. A tie goes to the even one, and a NaN stays."""
        emit = builder()
        if emit.compiler.has_bf16:
            name, kind = "llvm.x86.avx512bf16.cvtneps2bf16.512", ir.VectorType(_BFLOAT, LANES)
            return emit.bitcast(call(name, kind, self.code), ir.VectorType(I16, LANES))
        words = emit.bitcast(self.code, ir.VectorType(I32, LANES))
        odd = emit.and_(emit.lshr(words, _words(16)), _words(1))
        rounded = emit.lshr(emit.add(emit.add(words, odd), _words(0x7FFF)), _words(16))
        is_nan = emit.fcmp_unordered("uno", self.code, self.code)
        return emit.trunc(emit.select(is_nan, _words(0x7FC0), rounded), ir.VectorType(I16, LANES))

    def paired_with(self, other: "Vector") -> "Vector":
        """Each lane holds a pair: its own value and that of `other`, as two bfloat16."""
        order = _lanes(*(lane + half for lane in range(LANES) for half in (0, LANES)))
        pairs = builder().shuffle_vector(self.to_bf16(), other.to_bf16(), order)
        return Vector(builder().bitcast(pairs, self.code.type))

    def plus_dot(self, left: "Vector", right: "Vector") -> "Vector":
        """Add to each lane the dot product of a pair of `left` and a pair of `right`."""
        emit, codes = builder(), _alike(left, right)
        if emit.compiler.has_bf16:
            pairs = (emit.bitcast(code, ir.VectorType(_BFLOAT, 2 * LANES)) for code in codes)
            name = "llvm.x86.avx512bf16.dpbf16ps.512"
            return Vector(call(name, self.code.type, self.code, *pairs))
        total, words = self, [emit.bitcast(code, ir.VectorType(I32, LANES)) for code in codes]
        for half, operand in ((emit.and_, -(2**16)), (emit.shl, 16)):
            a, b = (emit.bitcast(half(own, _words(operand)), self.code.type) for own in words)
            total += Vector(a) * Vector(b)
        return total

    def multiply_add(self, factor: Any, term: Any) -> "Vector":
        """One instruction where the processor has it, even if the product is used again."""
        name = f"llvm.fmuladd.v{self.code.type.count}f32"
        return Vector(call(name, self.code.type, *_alike(self, factor, term)))

    def __abs__(self) -> "Vector":
        return Vector(call(f"llvm.fabs.v{self.code.type.count}f32", self.code.type, self.code))

    def __neg__(self) -> "Vector":
        return Vector(builder().fneg(self.code))

    def where_negative(self, chosen: Any, other: Any) -> "Vector":
        own, zero, *choices = _alike(self, 0.0, chosen, other)
        return Vector(builder().select(builder().fcmp_ordered("<", own, zero), *choices))

    def _bounded(self, comparison: str, bound: Any) -> "Vector":
        own, other = _alike(self, bound)
        return Vector(builder().select(builder().fcmp_ordered(comparison, own, other), other, own))

    def at_least(self, bound: Any) -> "Vector":
        """A NaN in this vector stays."""
        return self._bounded("<", bound)

    def at_most(self, bound: Any) -> "Vector":
        return self._bounded(">", bound)

    def all_below(self, bound: float) -> Int:
        """False if a lane is NaN."""
        below = builder().fcmp_ordered("<", *_alike(self, bound))
        return Int(call(f"llvm.vector.reduce.and.v{below.type.count}i1", ir.IntType(1), below))

    def split(self, lanes: int) -> list["Vector"]:
        firsts = range(0, self.code.type.count, lanes)
        parts = (_lanes(*range(first, first + lanes)) for first in firsts)
        return [Vector(builder().shuffle_vector(self.code, self.code, part)) for part in parts]

    def sum(self) -> "Vector":
        total = self
        while (lanes := total.code.type.count) > 1:
            low, high = total.split(lanes // 2)
            total = low + high
        return Vector(builder().extract_element(total.code, I32(0)))

    def with_exponent_raised(self, by: "Vector") -> "Vector":
        """Multiply by 2 ** (by - ROUNDER), which must be a whole power."""
        if builder().compiler.has_avx512:
            name, all_lanes, usual_rounding = "llvm.x86.avx512.mask.scalef.ps.512", I16(-1), I32(4)
            codes = self.code, (by - ROUNDER).code, self.code, all_lanes, usual_rounding
            return Vector(call(name, self.code.type, *codes))
        whole = ir.VectorType(I32, LANES)
        own, power = (builder().bitcast(vector.code, whole) for vector in (self, by))
        raised = builder().add(own, builder().shl(power, _words(23)))
        return Vector(builder().bitcast(raised, self.code.type))


def transposed(square: list[Vector]) -> list[Vector]:
    """LANES vectors, with rows and lanes exchanged. Each round interleaves the two halves."""
    half = LANES // 2
    orders = [
        _lanes(*(first + lane + side for lane in range(half) for side in (0, LANES)))
        for first in (0, half)
    ]
    for _ in range(LANES.bit_length() - 1):
        square = [
            Vector(builder().shuffle_vector(upper.code, lower.code, order))
            for upper, lower in zip(square[:half], square[half:], strict=True)
            for order in orders
        ]
    return square
