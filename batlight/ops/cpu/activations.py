"""Exponentials and activations on vectors, accurate to a few float32 roundings."""

import math

from batlight.ops.cpu.simd import Vector

LOG2_E = 1 / math.log(2)
MAX_POWER = 60.0  # a floor of 2 ** -60 keeps products clear of slow subnormal numbers

# Adding this rounds a float32 to an integer, and leaves that in the lowest bits.
_ROUNDER = 1.5 * 2**23


def _split(x: Vector) -> tuple[Vector, Vector]:
    """2 to the power of the fraction of x, and the whole part of x in the lowest bits."""
    rounded = x + _ROUNDER
    f = x - (rounded - _ROUNDER)
    # A minimax fit on [-1/2, 1/2] that is exact at 0; its relative error is 9e-8.
    tail = (f * 0.00132647272 + 0.00967151281) * f + 0.0555073374
    return ((tail * f + 0.240222421) * f + 0.693146978) * f + 1.0, rounded


def exp2(x: Vector) -> Vector:
    """2 ** x. It keeps NaN, and overflows to infinity."""
    mantissa, whole = _split(x.at_least(-MAX_POWER).at_most(128.0))
    return mantissa * Vector.full(1.0).with_exponent_raised(whole)


def moderate_exp2(x: Vector) -> Vector:
    """The same with fewer instructions, if x is known to lie within MAX_POWER of 0."""
    mantissa, whole = _split(x)
    return mantissa.with_exponent_raised(whole)


def rough_exp2(left: Vector, right: Vector) -> Vector:
    """`moderate_exp2(left * right)` for inputs in bfloat16. Its relative error is 1e-4."""
    rounded = left.multiply_add(right, _ROUNDER)
    f = left.multiply_add(right, _ROUNDER - rounded)
    mantissa = ((f * 0.0550089 + 0.242211) * f + 0.693283) * f + 1.0
    return mantissa.with_exponent_raised(rounded)


def sigmoid(x: Vector) -> Vector:
    return 1.0 / (1.0 + exp2(x * -LOG2_E))


def silu_slope(x: Vector, sigmoid_x: Vector) -> Vector:
    return sigmoid_x * (1.0 + x * (1.0 - sigmoid_x))


def softplus(x: Vector) -> Vector:
    """max(x, 0) + log(1 + e), with e = exp(-|x|) and log(1 + e) = 2 atanh(e / (2 + e))."""
    e = exp2(abs(x) * -LOG2_E)
    s = e / (2.0 + e)
    q = s * s
    tail = ((q * (2 / 13) + 2 / 11) * q + 2 / 9) * q + 2 / 7
    return x.at_least(0.0) + s * (((tail * q + 2 / 5) * q + 2 / 3) * q + 2.0)
