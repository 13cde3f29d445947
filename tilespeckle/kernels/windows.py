"""Sums and moments of sliding windows, over valid pixels only.

Every window is summed separately, in a fixed order. Running sums would be cheaper for large windows,
but their rounding depends on where the tile starts.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from tilespeckle.kernels.jit import StaticCount, inline, kernel, to_static_count
from tilespeckle.kernels.planes import allocate_aligned, allocate_interior, get_vector_column, get_vector_indices
from tilespeckle.kernels.simd import (
    LANES,
    Vec,
    every,
    full,
    load,
    maximum,
    minimum,
    muladd,
    narrow,
    store,
    where,
    widen,
)
from tilespeckle.speckle import Image
from tilespeckle.window import Shape, round_up

Sums = tuple[Vec, Vec, Vec]  # the count, the sum and the sum of squares


@inline
def make_empty_sums() -> Sums:
    """Return the `Sums` of an empty window. The sums are float64, because squared intensities overflow float32."""
    return full(0), widen(full(0)), widen(full(0))


@inline
def add_value(sums: Sums, value: Vec) -> Sums:
    """Return ``sums`` with ``value`` added, in the lanes where it is positive."""
    is_valid = value > 0
    value64 = widen(where(is_valid, value, 0))
    return sums[0] + where(is_valid, 1, 0), sums[1] + value64, muladd(value64, value64, sums[2])


@inline
def compute_mean_and_variation(sums: Sums, ddof: int) -> tuple[Vec, Vec]:
    """Return the mean of ``sums``, and their variance (with divisor n - ``ddof``) divided by the squared mean.

    The variation of a single pixel is zero.
    """
    count, total, sum_of_squares = sums
    squared_total = total * total
    biased_variation = narrow(muladd(widen(count), sum_of_squares, 0 - squared_total) / squared_total)
    mean = narrow(total / widen(count))
    return mean, maximum(biased_variation, 0) * count / maximum(count - ddof, 1)


@inline
def compute_linear_estimate(centre: Vec, mean: Vec, variation: Vec, noise_variance: Vec, gain: Vec) -> Vec:
    """Return the linear estimate of Lee (``gain`` 1) or Kuan (``gain`` 1 / (1 + ``noise_variance``)).

    This form of the expression is always positive.
    """
    noise_fraction = minimum(noise_variance / variation, 1)
    return muladd(mean, muladd(noise_fraction, gain, 1 - gain), centre * (gain * (1 - noise_fraction)))


def get_window_offsets(radius: Shape) -> NDArray[np.intp]:
    """Return the (row, column) offsets from the centre of a window of ``radius``, in row-major order."""
    return np.argwhere(np.ones((2 * radius[0] + 1, 2 * radius[1] + 1))).copy() - radius


@inline
def _sum_columns(block: Image, y: int, height: int, column_sums: Image, try_unmasked: bool) -> bool:
    """Store the sum and the sum of squares of each column, over ``height`` rows from ``y``, in ``column_sums``.

    Return whether all pixels are valid. If not, the counts of valid pixels are stored too. With ``try_unmasked``, first
    try without masks, which is faster and bit-identical.
    """
    if try_unmasked:
        strip_total = full(0)
        for vector_index in get_vector_indices(block.shape[1]):
            x = get_vector_column(vector_index, block.shape[1])
            total = full(0)
            sum_of_squares = full(0)
            for dy in range(height):
                value = load(block, y + dy, x)
                total += value
                sum_of_squares = muladd(value, value, sum_of_squares)
            store(column_sums, 1, x, total)
            store(column_sums, 2, x, sum_of_squares)
            strip_total += total
        if every(strip_total == strip_total):
            return True
    min_count = full(height)
    for vector_index in get_vector_indices(block.shape[1]):
        x = get_vector_column(vector_index, block.shape[1])
        count = full(0)
        total = full(0)
        sum_of_squares = full(0)
        for dy in range(height):
            value = load(block, y + dy, x)
            count = where(value == value, count + 1, count)
            total = where(value == value, total + value, total)
            sum_of_squares = where(value == value, muladd(value, value, sum_of_squares), sum_of_squares)
        store(column_sums, 0, x, count)
        store(column_sums, 1, x, total)
        store(column_sums, 2, x, sum_of_squares)
        min_count = minimum(count, min_count)
    return every(min_count == height)


@inline
def _compute_window_moments(
    block: Image, y: int, x: int, window_shape: Shape, column_sums: Image, all_valid: bool, ddof: int
) -> tuple[Vec, Vec]:
    """Like `compute_mean_and_variation`, but in float32 unless a window's sum of squares is near its limits."""
    total = load(column_sums, 1, x)
    sum_of_squares = load(column_sums, 2, x)
    for dx in range(1, window_shape[1]):
        total += load(column_sums, 1, x + dx)
        sum_of_squares += load(column_sums, 2, x + dx)
    count = full(window_shape[0] * window_shape[1])
    inverse_count = 1 / count  # the compiler hoists both divisions out of the loop
    bias_correction = count / maximum(count - ddof, 1)
    if not all_valid:
        count = load(column_sums, 0, x)
        for dx in range(1, window_shape[1]):
            count += load(column_sums, 0, x + dx)
        inverse_count = 1 / count
        bias_correction = count / maximum(count - ddof, 1)
    mean = total * inverse_count
    squared_total = total * total
    variation = maximum(muladd(count, sum_of_squares, 0 - squared_total), 0) * bias_correction / squared_total
    is_in_range = ((sum_of_squares > 1e-28) & (sum_of_squares < 1e28)) | (count == 0)
    if every(is_in_range):
        return mean, variation
    sums = make_empty_sums()
    for tap in range(window_shape[0] * window_shape[1]):
        sums = add_value(sums, load(block, y + tap // window_shape[1], x + tap % window_shape[1]))
    precise_mean, precise_variation = compute_mean_and_variation(sums, ddof)
    return where(is_in_range, mean, precise_mean), where(is_in_range, variation, precise_variation)


def _allocate_column_sums(block: Image) -> Image:
    return allocate_aligned((3, round_up(block.shape[1], LANES)))


@kernel
def _store_moments(block: Image, ddof: int, column_sums: Image, means: Image, variations: Image) -> None:
    window_shape = (block.shape[0] - means.shape[0] + 1, block.shape[1] - means.shape[1] + 1)
    all_valid = True
    for y in range(means.shape[0]):
        all_valid = _sum_columns(block, y, window_shape[0], column_sums, all_valid)
        for vector_index in get_vector_indices(means.shape[1]):
            x = get_vector_column(vector_index, means.shape[1])
            mean, variation = _compute_window_moments(block, y, x, window_shape, column_sums, all_valid, ddof)
            store(means, y, x, mean)
            store(variations, y, x, variation)


def compute_moments(block: Image, radius: Shape, ddof: int = 1) -> tuple[Image, Image]:
    """Return the mean and the squared coefficient of variation of each window of ``radius`` in a positive ``block``."""
    means = allocate_interior(block, radius)
    variations = allocate_interior(block, radius)
    _store_moments(block, ddof, _allocate_column_sums(block), means, variations)
    return means, variations


@kernel
def _store_linear_estimates(
    block: Image,
    window_height: StaticCount,
    window_width: StaticCount,
    noise_variance: float,
    gain: float,
    column_sums: Image,
    out: Image,
) -> None:
    window_shape = (len(window_height), len(window_width))
    all_valid = True
    for y in range(out.shape[0]):
        all_valid = _sum_columns(block, y, window_shape[0], column_sums, all_valid)
        for vector_index in get_vector_indices(out.shape[1]):
            x = get_vector_column(vector_index, out.shape[1])
            mean, variation = _compute_window_moments(block, y, x, window_shape, column_sums, all_valid, 1)
            centre = load(block, y + window_shape[0] // 2, x + window_shape[1] // 2)
            store(out, y, x, compute_linear_estimate(centre, mean, variation, full(noise_variance), full(gain)))


def apply_linear_filter(block: Image, radius: Shape, noise_variance: float, gain: float) -> Image:
    """Return `compute_linear_estimate` of the moments of each window of ``radius`` in ``block``, in one pass."""
    window_height = to_static_count(2 * radius[0] + 1)
    window_width = to_static_count(2 * radius[1] + 1)
    column_sums = _allocate_column_sums(block)
    out = allocate_interior(block, radius)
    _store_linear_estimates(block, window_height, window_width, noise_variance, gain, column_sums, out)
    return out


def apply_kuan_filter(block: Image, radius: Shape, noise_variance: float) -> Image:
    """Return ``block`` filtered by Kuan's filter, for windows of ``radius`` and speckle of ``noise_variance``."""
    return apply_linear_filter(block, radius, noise_variance, 1 / (1 + noise_variance))


@kernel
def _store_box_means(block: Image, column_sums: Image, out: Image) -> None:
    window_height = block.shape[0] - out.shape[0] + 1
    window_width = block.shape[1] - out.shape[1] + 1
    for y in range(out.shape[0]):
        for vector_index in get_vector_indices(block.shape[1]):
            x = get_vector_column(vector_index, block.shape[1])
            count = full(0)
            total = full(0)
            for dy in range(window_height):
                value = load(block, y + dy, x)
                count += where(value == value, 1, 0)
                total += where(value == value, value, 0)
            store(column_sums, 0, x, count)
            store(column_sums, 1, x, total)
        for vector_index in get_vector_indices(out.shape[1]):
            x = get_vector_column(vector_index, out.shape[1])
            count = full(0)
            total = full(0)
            for dx in range(window_width):
                count += load(column_sums, 0, x + dx)
                total += load(column_sums, 1, x + dx)
            store(out, y, x, total / count)


def compute_box_mean(block: Image, radius: Shape) -> Image:
    """Return the mean of each window of ``radius`` in ``block``, for values of any sign. It is NaN if all are NaN."""
    out = allocate_interior(block, radius)
    _store_box_means(block, _allocate_column_sums(block), out)
    return out
