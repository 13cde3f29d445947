"""Downsample and upsample an image by two, with the 15-tap half-band kernel of Aiazzi's ratio pyramid.

The kernel has negative lobes, so its result can be negative next to a bright point, and it cannot be renormalised over
a few valid pixels. Each pass therefore also computes a linear interpolation of the valid pixels. That is the fallback
near nodata, and elsewhere the result is clamped to a range around it. Analysis and synthesis use the same expansion,
so the pyramid remains invertible.
"""

from __future__ import annotations

import numpy as np

from tilespeckle.kernels.jit import kernel
from tilespeckle.kernels.planes import get_vector_column, get_vector_indices
from tilespeckle.kernels.simd import full, load, maximum, minimum, muladd, store, where
from tilespeckle.speckle import Image

_ODD_TAPS = (0.61, -0.145, 0.042, -0.007)
# Relative to the linear interpolation. A larger value causes ringing; a smaller one darkens single-look data.
_MAX_DEVIATION = 0.45

EXPANSION_TAPS = np.zeros(15)
EXPANSION_TAPS[7] = 1
EXPANSION_TAPS[8::2] = _ODD_TAPS
EXPANSION_TAPS[6::-2] = _ODD_TAPS
REDUCTION_TAPS = EXPANSION_TAPS / 2


@kernel
def _convolve_half_band(plane: Image, spacing: int, dy: int, dx: int, out: Image) -> None:
    """Filter ``plane`` along (``dy``, ``dx``): smooth if ``spacing`` is 2, and interpolate midpoints if it is 1.

    Vertical smoothing skips every second row.
    """
    offset_before = 3 * spacing
    offset_after = 4 * spacing
    for y in range(out.shape[0]):
        row = y * spacing if dy else y
        for vector_index in get_vector_indices(out.shape[1]):
            x = get_vector_column(vector_index, out.shape[1])
            filtered = full(0)
            for n in range(4):
                low = offset_before - n * spacing
                high = offset_after + n * spacing
                pair_sum = load(plane, row + low * dy, x + low * dx) + load(plane, row + high * dy, x + high * dx)
                filtered = muladd(pair_sum, _ODD_TAPS[n], filtered)
            before = load(plane, row + offset_before * dy, x + offset_before * dx)
            after = load(plane, row + offset_after * dy, x + offset_after * dx)
            total = where(before > 0, before, 0) + where(after > 0, after, 0)
            count = where(before > 0, 1, 0) + where(after > 0, 1, 0)
            if spacing == 2:
                centre = load(plane, row + 7 * dy, x + 7 * dx)
                filtered = (filtered + centre) * 0.5
                total += where(centre > 0, centre + centre, 0)
                count += where(centre > 0, 2, 0)
            linear = total / count
            clamped = minimum(maximum(filtered, linear * (1 - _MAX_DEVIATION)), linear * (1 + _MAX_DEVIATION))
            store(out, y, x, where(filtered == filtered, clamped, linear))


def _filter_axis(padded: Image, spacing: int, axis: int, output_shape: tuple[int, int]) -> Image:
    out = np.empty(output_shape, np.float32)
    _convolve_half_band(padded, spacing, 1 - axis, axis, out)
    return out


def _pad_with_nan(plane: Image, before: int, after: int) -> Image:
    return np.pad(plane, (before, after), constant_values=np.nan)


def reduce_plane(plane: Image) -> Image:
    """Return the even rows and columns of ``plane`` after smoothing. Its height and width must be even."""
    height, width = plane.shape
    half_height = _filter_axis(_pad_with_nan(plane, 7, 7), 2, 0, (height // 2, width + 14))
    smoothed = _filter_axis(half_height, 2, 1, (height // 2, width))
    return np.ascontiguousarray(smoothed[:, ::2])


def expand_plane(plane: Image) -> Image:
    """Return ``plane`` interpolated to twice its height and width."""
    height, width = plane.shape
    padded = _pad_with_nan(plane, 3, 4)
    double_width = np.empty((height + 7, 2 * width), np.float32)
    double_width[:, ::2] = padded[:, 3:-4]
    double_width[:, 1::2] = _filter_axis(padded, 1, 1, (height + 7, width))
    out = np.empty((2 * height, 2 * width), np.float32)
    out[::2] = double_width[3:-4]
    out[1::2] = _filter_axis(double_width, 1, 0, (height, 2 * width))
    return out
