"""The bound on the relative error of reflectivity, and rounding within it."""

from __future__ import annotations

import math
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from tilespeckle.errors import OptionError
from tilespeckle.speckle import Image, NoiseModel, Units, parse_units

MIN_ERROR = 1e-4
MAX_ERROR = 0.5
_MANTISSA_BITS = 23
_FLOAT32 = np.finfo(np.float32)


def compute_auto_max_error(noise: NoiseModel) -> float:
    """Return the virtually lossless ``max_error``: half the standard deviation of the speckle in ``noise``."""
    return min(0.5 / math.sqrt(noise.looks), MAX_ERROR)


def parse_max_error(value: object) -> float:
    """Return ``value``, a number or a numeric string, as a float. Raise if it is not a valid ``max_error``."""
    try:
        if isinstance(value, Real | str) and MIN_ERROR <= float(value) <= MAX_ERROR:
            return float(value)
    except ValueError:
        pass
    raise OptionError(
        f"max_error is {value!r}; it must be 'auto' or a fraction from {MIN_ERROR:g} to {MAX_ERROR:g} "
        "(0.03 is 3%). Omit it to keep exact values."
    )


def parse_codec_units(text: str) -> Units:
    units = parse_units(text)
    if units == "complex":
        raise OptionError("max_error does not apply to complex values. Despeckle them first, or omit max_error.")
    return units


def round_to_max_error(values: ArrayLike, max_error: float, units: str) -> Image:
    """Return a float32 copy of ``values``, in ``units``, rounded to within a reflectivity ratio of 1 + ``max_error``.

    NaN, infinities and zero are unchanged.
    """
    max_ratio = 1 + parse_max_error(max_error)
    units = parse_codec_units(units)
    values = np.asarray(values, np.float32)
    if units == "dB":
        return _round_to_step(values, 2.0 ** math.floor(math.log2(20 * math.log10(max_ratio))))
    relative_error = (math.sqrt(max_ratio) if units == "amplitude" else max_ratio) - 1
    # At least one mantissa bit is kept: rounding to powers of two would lower the mean by 0.17 dB.
    return _round_mantissa(values, max(math.ceil(-math.log2(relative_error)) - 1, 1))


def _round_to_step(values: Image, step: float) -> Image:
    """Round dB to multiples of ``step``. A relative error is a fixed difference in dB, so one step suits all values."""
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        return np.where(np.abs(values) < step * 2**_MANTISSA_BITS, np.rint(values / step) * step, values)


def _round_mantissa(values: Image, kept_bits: int) -> Image:
    """Round to ``kept_bits`` mantissa bits. Ties round to even, so that data with few bits is not biased."""
    dropped_bits = _MANTISSA_BITS - kept_bits
    bits = values.view(np.uint32)
    offset = ((bits >> dropped_bits) & 1) + ((1 << dropped_bits - 1) - 1)
    rounded = (bits + offset) >> dropped_bits << dropped_bits
    # Subnormal numbers have fewer significant bits, and the largest numbers would round to infinity.
    magnitude = np.abs(values)
    is_roundable = (magnitude >= _FLOAT32.smallest_normal) & (magnitude < _FLOAT32.max / 2)
    return np.where(is_roundable, rounded.view(np.float32), values)
