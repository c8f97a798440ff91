"""Exponentials and activations on vectors, accurate to a few float32 roundings."""

import math
from typing import Any

from numba import njit

from batlight.ops.cpu.simd import at_least, at_most, low_bits_as_exponent

Vector = Any  # the type of `simd`, which exists only in compiled code

LOG2_E = 1 / math.log(2)
# Adding this rounds a float32 to an integer and leaves it, with the exponent bias, in the low bits.
_ROUNDER = 1.5 * 2**23 + 127


@njit(forceinline=True)
def exp2(x: Vector) -> Vector:
    """2 ** x. The floor of 2 ** -60 keeps products clear of slow subnormal numbers."""
    x = at_most(at_least(x, -60.0), 128.0)
    rounded = x + _ROUNDER
    f = x - (rounded - _ROUNDER)
    # A minimax fit on [-1/2, 1/2] that is exact at 0; its relative error is 9e-8.
    tail = (f * 0.00132647272 + 0.00967151281) * f + 0.0555073374
    return (((tail * f + 0.240222421) * f + 0.693146978) * f + 1.0) * low_bits_as_exponent(rounded)


@njit(forceinline=True)
def sigmoid(x: Vector) -> Vector:
    return 1.0 / (1.0 + exp2(x * -LOG2_E))


@njit(forceinline=True)
def silu_slope(x: Vector, sigmoid_x: Vector) -> Vector:
    return sigmoid_x * (1.0 + x * (1.0 - sigmoid_x))


@njit(forceinline=True)
def softplus(x: Vector) -> Vector:
    """max(x, 0) + log(1 + e), with e = exp(-|x|) and log(1 + e) = 2 atanh(e / (2 + e))."""
    positive = at_least(x, 0.0)
    e = exp2((at_most(x, 0.0) - positive) * LOG2_E)
    s = e / (2.0 + e)
    q = s * s
    tail = ((q * (2 / 13) + 2 / 11) * q + 2 / 9) * q + 2 / 7
    return positive + s * (((tail * q + 2 / 5) * q + 2 / 3) * q + 2.0)
