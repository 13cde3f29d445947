"""Conversion to and from intensity, with NaN for nodata."""

from __future__ import annotations

import math

import numpy as np

from tilespeckle.kernels.jit import kernel
from tilespeckle.speckle import Image, Units, Values
from tilespeckle.window import Shape, Window

# Sums of intensities must stay in the range of float32. Values above the maximum are sentinels for infinity.
_MIN_INTENSITY = np.float32(1e-30)
_MAX_INTENSITY = np.float32(1e30)
_NAN = np.float32(np.nan)


@kernel
def _copy_positive_pixels(values: Image, origin: Shape, shape: Shape, out: Image, top: int, left: int) -> None:
    for y in range(shape[0]):
        source = values[origin[0] + y][origin[1] :]
        target = out[top + y][left:]
        for x in range(shape[1]):
            target[x] = max(source[x], _MIN_INTENSITY) if (source[x] > 0) & (source[x] <= _MAX_INTENSITY) else _NAN


@kernel
def _scan_nonpositive_bounds(values: Image) -> tuple[int, int, int, int]:
    top, left = values.shape
    bottom = 0
    right = 0
    for y in range(values.shape[0]):
        row = values[y]
        count = np.int32(0)
        for x in range(row.size):
            count += np.int32(row[x] <= 0)
        if count:
            first = 0
            last = row.size - 1
            while first < left and not row[first] <= 0:
                first += 1
            while last >= right and not row[last] <= 0:
                last -= 1
            top = min(top, y)
            left = first
            bottom = y + 1
            right = last + 1
    return top, left, bottom, right


@kernel
def _keep_observed_where_invalid(block: Image, top: int, left: int, result: Image) -> None:
    for y in range(result.shape[0]):
        observed = block[top + y][left:]
        target = result[y]
        for x in range(target.size):
            target[x] = target[x] if (target[x] > 0) & (target[x] < np.inf) & (observed[x] > 0) else observed[x]


def to_intensity(values: Values, units: Units) -> Image:
    """Return ``values``, which are in ``units``, as intensity that may be zero, negative or infinite.

    The result may share memory with ``values``, so the caller must not modify it.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        if units == "complex":
            values = np.square(values.real) + np.square(values.imag)
        values = np.require(values, np.float32, ["C", "W"])
        if units == "amplitude":
            return values * np.abs(values)
        if units == "dB":
            return np.exp(values * np.float32(math.log(10) / 10))
        return values


def to_signed_intensity(values: Values, units: Units) -> Image:
    """Return ``values``, which are in ``units``, as intensity with zeros and negatives kept and NaN for infinity."""
    intensity = to_intensity(values, units)
    is_valid = np.abs(intensity) <= _MAX_INTENSITY
    if units == "dB":  # the log of zero is -inf. A finite value that underflows is a nodata sentinel, such as -9999
        is_valid &= (intensity > 0) | (values == -np.inf)
    clamped = np.where(intensity > 0, np.maximum(intensity, _MIN_INTENSITY), intensity)
    return np.where(is_valid, clamped, _NAN)


def extract_positive_block(intensity: Image, window: Window) -> Image:
    """Return a copy of ``window`` of ``intensity``, with NaN outside the array and where not finite and positive."""
    block = np.empty(window.shape, np.float32)
    overlap = window & Window.from_shape(intensity.shape)
    if overlap != window:
        block.fill(np.nan)
    if overlap.size:
        target = overlap.relative_to(window)
        _copy_positive_pixels(intensity, (overlap.top, overlap.left), overlap.shape, block, target.top, target.left)
    return block


def find_nonpositive_bounds(intensity: Image) -> Window:
    """Return the bounding window of the zeros and negatives of ``intensity``. It is empty if there are none."""
    return Window(*_scan_nonpositive_bounds(intensity))


def replace_invalid_estimates(result: Image, block: Image, top: int, left: int) -> Image:
    """Return a filter's ``result`` with the nodata of its input ``block``, in which it starts at (``top``, ``left``).

    A pixel for which the filter has no positive estimate keeps its observed value. ``result`` may be overwritten.
    """
    result = np.require(result, np.float32, ["C", "W"])
    _keep_observed_where_invalid(block, top, left, result)
    return result


def convert_units(values: Values, units: Units, target_units: Units) -> Values:
    """Return ``values`` converted from ``units`` to ``target_units``, via intensity."""
    if units == target_units:
        return values
    intensity = extract_positive_block(to_intensity(values, units), Window.from_shape(values.shape))
    return from_intensity(intensity, target_units)


def from_intensity(intensity: Image, units: Units) -> Image:
    """Convert ``intensity`` to ``units`` in place, and return it."""
    if units == "amplitude":
        return np.sqrt(intensity, out=intensity)
    if units == "dB":
        return np.multiply(np.log10(intensity, out=intensity), 10, out=intensity)
    return intensity
