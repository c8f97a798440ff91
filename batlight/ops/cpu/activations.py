"""Exponentials and activations on vectors, accurate to a few float32 roundings."""

import math
from typing import Any

from batlight.ops.cpu.simd import ROUNDER, Vector

LOG2_E = 1 / math.log(2)
MAX_POWER = 60.0  # a floor of 2 ** -60 keeps products clear of slow subnormal numbers

# Minimax fits of 2 ** f on [-1/2, 1/2], exact at 0. Their relative errors are 9e-8 and 1e-4.
_FIT = 0.00132647272, 0.00967151281, 0.0555073374, 0.240222421, 0.693146978, 1.0
_ROUGH_FIT = 0.0550089, 0.242211, 0.693283, 1.0


def _split(left: Vector, right: Any, fit: tuple[float, ...]) -> tuple[Vector, Vector]:
    """2 to the power of the product's fraction, and the product's whole part plus ROUNDER."""
    rounded = left.multiply_add(right, ROUNDER)
    f = left.multiply_add(right, -(rounded - ROUNDER))
    mantissa = f * fit[0] + fit[1]
    for term in fit[2:]:
        mantissa = mantissa * f + term
    return mantissa, rounded


def exp2(x: Vector) -> Vector:
    """2 ** x. It keeps NaN, and overflows to infinity."""
    mantissa, whole = _split(x.at_least(-MAX_POWER).at_most(128.0), 1.0, _FIT)
    return mantissa * Vector.full(1.0).with_exponent_raised(whole)


def moderate_exp2(left: Vector, right: Vector, rough: bool) -> Vector:
    """2 ** (left × right), if that power lies within MAX_POWER of 0. `rough` suits bfloat16."""
    mantissa, whole = _split(left, right, _ROUGH_FIT if rough else _FIT)
    return mantissa.with_exponent_raised(whole)


def sigmoid(x: Vector) -> Vector:
    return 1.0 / (1.0 + exp2(x * -LOG2_E))


def silu_slope(x: Vector, sigmoid_x: Vector) -> Vector:
    return sigmoid_x * (1.0 + x * (1.0 - sigmoid_x))


def softplus_and_slope(x: Vector) -> tuple[Vector, Vector]:
    """max(x, 0) + log(1 + e), with e = exp(-|x|) and log(1 + e) = 2 atanh(e / (2 + e))."""
    e = exp2(abs(x) * -LOG2_E)
    s = e / (2.0 + e)
    q = s * s
    tail = ((q * (2 / 13) + 2 / 11) * q + 2 / 9) * q + 2 / 7
    value = x.at_least(0.0) + s * (((tail * q + 2 / 5) * q + 2 / 3) * q + 2.0)
    return value, x.where_negative(e, 1.0) / (1.0 + e)
