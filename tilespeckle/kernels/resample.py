"""Interpolate an image at arbitrary positions. NaN marks nodata, which is neither dilated nor filled."""

from __future__ import annotations

import math
from functools import cache
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tilespeckle.kernels.jit import inline, kernel
from tilespeckle.kernels.planes import crop_margin
from tilespeckle.kernels.simd import LANES, full, load, muladd, sum_first_eight_lanes
from tilespeckle.kernels.windows import compute_box_mean
from tilespeckle.speckle import Image, Values
from tilespeckle.window import Shape, Window

Kernel = Literal["nearest", "linear", "sharp"]
Scale = tuple[float, float]  # input pixels per output pixel, vertically and horizontally
Coordinates = NDArray[np.int32]  # the rows, then the columns, in fixed point and from the image's corner

REVISION = 1  # increment it whenever the values at the same positions change
_MIN_AVERAGING_SCALE = 1.25  # from this scale, an output pixel is the average of the input pixels that it covers
_LOBE_COUNT = 4  # of the Lanczos kernel, which therefore has eight taps
_FRACTION_BITS = 8  # of the fixed-point coordinates
_PHASE_COUNT = 1 << _FRACTION_BITS
_PHASE_STEP = np.float32(1 / _PHASE_COUNT)
_OUTSIDE = -1
_CAP_FACTOR = 3  # times the harmonic mean of the pixels within _CAP_RADIUS
_CAP_RADIUS = 2
_MIN_LINEAR_FRACTION = np.float32(0.1)  # negative lobes cannot lower a pixel below this fraction of its linear value


@kernel
def _quantise_coordinates(rows: Values, columns: Values, shape: Shape, out: Coordinates) -> tuple[int, int, int, int]:
    """Write ``rows`` and ``columns`` to ``out`` in fixed point, and return the bounds of those inside ``shape``.

    The loop has no branches, so that the compiler vectorises it.
    """
    height = np.int32(shape[0] * _PHASE_COUNT)
    width = np.int32(shape[1] * _PHASE_COUNT)
    outside = np.int32(_OUTSIDE)
    top = height
    left = width
    bottom = np.int32(0)
    right = np.int32(0)
    for y in range(rows.shape[0]):
        for x in range(rows.shape[1]):
            scaled_row = rows[y, x] * _PHASE_COUNT + 0.5
            scaled_column = columns[y, x] * _PHASE_COUNT + 0.5
            is_inside = (scaled_row >= 0) & (scaled_row < height) & (scaled_column >= 0) & (scaled_column < width)
            row = np.int32(scaled_row if is_inside else outside)
            column = np.int32(scaled_column if is_inside else outside)
            top = min(top, row if is_inside else height)
            left = min(left, column if is_inside else width)
            bottom = max(bottom, row)
            right = max(right, column)
            out[0, y, x] = row
            out[1, y, x] = column
    return (
        int(top) // _PHASE_COUNT,
        int(left) // _PHASE_COUNT,
        int(bottom) // _PHASE_COUNT + 1,
        int(right) // _PHASE_COUNT + 1,
    )


class Positions(NamedTuple):
    """The position of each output pixel in the input image."""

    coordinates: Coordinates
    bounds: Window  # the input pixels that contain the positions

    @classmethod
    def from_coordinates(cls, shape: Shape, rows: Values, columns: Values) -> Positions | None:
        """Return the positions (``rows``, ``columns``) in an image of ``shape``, or None if all are outside it."""
        coordinates = np.empty((2, *rows.shape), np.int32)
        bounds = Window(*_quantise_coordinates(rows, columns, shape, coordinates))
        if not bounds.size:
            return None
        return cls(coordinates, bounds)


@inline
def _get_pixel(values: Image, row: int, column: int) -> np.float32:
    """Return ``values[row, column]``. Unsigned indices avoid numba's test for negative indices."""
    return values[np.uint64(row), np.uint64(column)]


@kernel
def _resample_nearest(values: Image, top: int, left: int, coordinates: Coordinates, out: Image) -> None:
    for y in range(out.shape[0]):
        for x in range(out.shape[1]):
            row = coordinates[0, y, x] >> _FRACTION_BITS
            column = coordinates[1, y, x] >> _FRACTION_BITS
            out[y, x] = np.nan if coordinates[0, y, x] == _OUTSIDE else _get_pixel(values, row - top, column - left)


@inline
def _average_box(values: Image, row: int, column: int, height: int, width: int) -> tuple[float, float]:
    """Return the mean of the valid pixels in a box, and the fraction of its area that they cover.

    The box's centre (``row``, ``column``), ``height`` and ``width`` are in fixed point.
    """
    top = row - height // 2
    left = column - width // 2
    total = 0.0
    area = 0
    for y in range(top >> _FRACTION_BITS, (top + height - 1 >> _FRACTION_BITS) + 1):
        overlap_height = min(top + height, (y + 1) * _PHASE_COUNT) - max(top, y * _PHASE_COUNT)
        for x in range(left >> _FRACTION_BITS, (left + width - 1 >> _FRACTION_BITS) + 1):
            value = values[y, x]
            overlap_width = min(left + width, (x + 1) * _PHASE_COUNT) - max(left, x * _PHASE_COUNT)
            overlap = overlap_height * overlap_width
            if value == value:
                total += overlap * np.float64(value)
                area += overlap
    return total / area, area / (height * width)


@kernel
def _resample_average(
    values: Image, top: int, left: int, coordinates: Coordinates, box_shape: Shape, out: Image
) -> None:
    for y in range(out.shape[0]):
        for x in range(out.shape[1]):
            out[y, x] = np.nan
            if coordinates[0, y, x] != _OUTSIDE:
                fixed_row = coordinates[0, y, x] - top * _PHASE_COUNT
                fixed_column = coordinates[1, y, x] - left * _PHASE_COUNT
                mean, valid_fraction = _average_box(values, fixed_row, fixed_column, box_shape[0], box_shape[1])
                if valid_fraction >= 0.5:
                    out[y, x] = mean


@inline
def _split_coordinate(coordinate: int) -> tuple[int, int]:
    """Return the last pixel whose centre is at or before ``coordinate``, and the phase: the offset from that centre."""
    from_first_centre = coordinate - _PHASE_COUNT // 2
    return from_first_centre >> _FRACTION_BITS, from_first_centre & (_PHASE_COUNT - 1)


@inline
def _interpolate_bilinear(values: Image, fixed_row: int, fixed_column: int) -> np.float32:
    row, row_phase = _split_coordinate(fixed_row)
    column, column_phase = _split_coordinate(fixed_column)
    lower_weight = np.float32(row_phase) * _PHASE_STEP
    right_weight = np.float32(column_phase) * _PHASE_STEP
    upper_weight = np.float32(1) - lower_weight
    left_weight = np.float32(1) - right_weight
    upper = _get_pixel(values, row, column) * left_weight + _get_pixel(values, row, column + 1) * right_weight
    lower = _get_pixel(values, row + 1, column) * left_weight + _get_pixel(values, row + 1, column + 1) * right_weight
    return upper * upper_weight + lower * lower_weight


@inline
def _interpolate_valid_pixels(values: Image, fixed_row: int, fixed_column: int) -> np.float32:
    """Return the bilinear interpolation of the valid pixels. It is NaN only if the nearest pixel is NaN."""
    value = _interpolate_bilinear(values, fixed_row, fixed_column)
    if value == value or np.isnan(_get_pixel(values, fixed_row >> _FRACTION_BITS, fixed_column >> _FRACTION_BITS)):
        return value
    return np.float32(_average_box(values, fixed_row, fixed_column, _PHASE_COUNT, _PHASE_COUNT)[0])


@kernel
def _resample_linear(values: Image, top: int, left: int, coordinates: Coordinates, out: Image) -> None:
    for y in range(out.shape[0]):
        for x in range(out.shape[1]):
            fixed_row = coordinates[0, y, x] - top * _PHASE_COUNT
            fixed_column = coordinates[1, y, x] - left * _PHASE_COUNT
            is_outside = coordinates[0, y, x] == _OUTSIDE
            out[y, x] = np.nan if is_outside else _interpolate_valid_pixels(values, fixed_row, fixed_column)


@cache
def _compute_lanczos_taps() -> Image:
    """Return the weights of the surrounding pixels, with one row per phase."""
    distances = np.arange(LANES) - (_LOBE_COUNT - 1) - np.arange(_PHASE_COUNT)[:, None] / _PHASE_COUNT
    windowed_sinc = np.sinc(distances) * np.sinc(distances / _LOBE_COUNT)
    taps = np.where(np.abs(distances) < _LOBE_COUNT, windowed_sinc, 0).round(12)
    return (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32)


@inline
def _interpolate_lanczos(values: Image, fixed_row: int, fixed_column: int, taps: Image) -> np.float32:
    row, row_phase = _split_coordinate(fixed_row)
    column, column_phase = _split_coordinate(fixed_column)
    column_sums = full(0)
    for tap in range(2 * _LOBE_COUNT):
        pixels = load(values, row + 1 - _LOBE_COUNT + tap, column + 1 - _LOBE_COUNT)
        column_sums = muladd(pixels, taps[row_phase, tap], column_sums)
    return sum_first_eight_lanes(column_sums * load(taps, column_phase, 0))


@kernel
def _resample_sharp(
    values: Image, capped: Image, top: int, left: int, coordinates: Coordinates, taps: Image, out: Image
) -> None:
    for y in range(out.shape[0]):
        for x in range(out.shape[1]):
            out[y, x] = np.nan
            if coordinates[0, y, x] != _OUTSIDE:
                fixed_row = coordinates[0, y, x] - top * _PHASE_COUNT
                fixed_column = coordinates[1, y, x] - left * _PHASE_COUNT
                linear = _interpolate_valid_pixels(values, fixed_row, fixed_column)
                capped_lanczos = _interpolate_lanczos(capped, fixed_row, fixed_column, taps)
                detail = capped_lanczos - _interpolate_bilinear(capped, fixed_row, fixed_column)
                is_sharpened = detail == detail and linear > 0  # detail is NaN if any tap is nodata
                out[y, x] = max(linear + detail, linear * _MIN_LINEAR_FRACTION) if is_sharpened else linear


class Resampler:
    """Resamples ``values``, the ``window`` of an image that covers the input window of all requested positions.

    The ``method`` "sharp" is for intensity. It uses the Lanczos kernel, which preserves detail and the speckle's
    variance, whereas linear interpolation blurs. But the lobes would cause ringing and negative values around a bright
    target. So the part of a pixel above a cap, which follows the darker pixels nearby, is interpolated linearly. Both
    parts preserve their sums, so the mean is preserved.
    """

    def __init__(self, values: Image, window: Window, method: Kernel, scale: Scale) -> None:
        self._values = values
        self._origin = (window.top, window.left)
        self._method: str = method
        if method != "nearest" and max(scale) >= _MIN_AVERAGING_SCALE:
            self._method = "average"
        box_height, box_width = (2 * round(max(side, 1) * _PHASE_COUNT / 2) for side in scale)
        self._box_shape = (box_height, box_width)
        if self._method == "sharp":
            radius = (_CAP_RADIUS, _CAP_RADIUS)
            self._values = crop_margin(values, radius)
            self._origin = (window.top + _CAP_RADIUS, window.left + _CAP_RADIUS)
            positive = np.maximum(values, np.float32(1e-30))
            mean_reciprocals = compute_box_mean(np.reciprocal(positive, out=positive), radius)
            caps = np.divide(np.float32(_CAP_FACTOR), mean_reciprocals, out=mean_reciprocals)
            self._capped = np.minimum(self._values, caps, out=caps)

    @staticmethod
    def get_input_window(bounds: Window, scale: Scale) -> Window:
        """Return the window of the image that is needed to resample positions within ``bounds`` at ``scale``."""
        halo = math.ceil(max(scale) / 2) + _LOBE_COUNT + _CAP_RADIUS
        padded = bounds.pad((halo, halo))
        return Window(padded.top, padded.left, padded.bottom, padded.right + LANES)  # for the last vector of a row

    def resample_at(self, positions: Positions) -> Image:
        """Return the values of the image at ``positions``."""
        coordinates = positions.coordinates
        out = np.empty(coordinates.shape[1:], np.float32)
        if self._method == "nearest":
            _resample_nearest(self._values, *self._origin, coordinates, out)
        elif self._method == "linear":
            _resample_linear(self._values, *self._origin, coordinates, out)
        elif self._method == "average":
            _resample_average(self._values, *self._origin, coordinates, self._box_shape, out)
        else:
            _resample_sharp(self._values, self._capped, *self._origin, coordinates, _compute_lanczos_taps(), out)
        return out
