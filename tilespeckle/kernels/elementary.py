"""exp and log on float32 vectors, accurate to about 2e-7. The C library has only scalar versions."""

from __future__ import annotations

import math

import numpy as np

from tilespeckle.kernels.jit import inline
from tilespeckle.kernels.simd import Vec, from_bits, maximum, minimum, muladd, to_bits, to_float, where

_LN2 = math.log(2)
_LN2_HIGH = 355 / 512  # few bits, so that its product with an exponent is exact
_ROUNDING_OFFSET = 1.5 * 2**23  # adding it leaves the nearest integer in the low bits
_SQRT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.int32))


@inline
def exp(x: Vec) -> Vec:
    """Return e to the power ``x``, clamped to the positive normal range of float32. NaN is propagated."""
    x = maximum(-87.0, minimum(88.0, x))
    shifted = muladd(x, 1 / _LN2, _ROUNDING_OFFSET)
    exponent = shifted - _ROUNDING_OFFSET
    remainder = muladd(exponent, _LN2_HIGH - _LN2, muladd(exponent, -_LN2_HIGH, x))
    series = muladd(remainder, 1 / 5040, 1 / 720)
    for coefficient in (1 / 120, 1 / 24, 1 / 6, 1 / 2, 1.0, 1.0):
        series = muladd(series, remainder, coefficient)
    return series * from_bits((to_bits(shifted) + 127) << 23)


@inline
def log(x: Vec) -> Vec:
    """Return the natural logarithm of ``x``, or NaN where ``x`` is not positive."""
    exponent = (to_bits(x) - _SQRT_HALF_BITS) >> 23
    mantissa = from_bits(to_bits(x) - (exponent << 23))
    ratio = (mantissa - 1) / (mantissa + 1)
    square = ratio * ratio
    series = muladd(square, 2 / 9, 2 / 7)
    for coefficient in (2 / 5, 2 / 3, 2.0):
        series = muladd(series, square, coefficient)
    return where(x > 0, muladd(to_float(exponent), _LN2, series * ratio), np.nan)
