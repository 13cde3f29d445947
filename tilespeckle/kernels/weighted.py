"""Weighted means of matrices. All terms get the same non-negative weights, so a valid matrix remains valid.

Matrices are passed as `Terms`: one plane in which the rows of the terms are interleaved, with zero for nodata.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from tilespeckle.kernels.jit import inline, kernel
from tilespeckle.kernels.planes import allocate_aligned, get_vector_column, get_vector_indices
from tilespeckle.kernels.simd import LANES, Vec, full, load, maximum, muladd, prefetch, store, where
from tilespeckle.speckle import Image
from tilespeckle.window import Shape

Terms = NDArray[np.float32]  # with the axes (row, term, column)
Taps = NDArray[np.intp]  # the row and the column of each pixel of a window, from its corner
Offsets = NDArray[np.intp]

_PREFETCH_DISTANCE = 2  # in rows below a window
_TAP_BATCH_SIZE = 4  # the pixel count of a disc without its centre is a multiple of this


def flatten_terms(terms: Terms) -> Image:
    """Return the 2-D view of ``terms`` that kernels take."""
    return terms.reshape(-1, terms.shape[2])


def allocate_interior_terms(terms: Terms, halo: tuple[int, int]) -> Terms:
    """Return an uninitialised array with the shape of ``terms`` without ``halo``."""
    return np.empty((terms.shape[0] - 2 * halo[0], terms.shape[1], terms.shape[2] - 2 * halo[1]), np.float32)


def allocate_tap_weights(taps: Taps) -> Image:
    """Return an uninitialised array with one vector for each of ``taps``."""
    return allocate_aligned((len(taps), LANES))


@inline
def _store_weighted_sums(
    terms: Image, term_count: int, y: int, x: int, taps: Taps, weights: Image, scale: Vec, out: Image
) -> None:
    """Store ``scale`` times the weighted sum of each term. Summing three terms at a time fills the CPU's pipeline."""
    for first in range(0, term_count, 3):
        second = min(first + 1, term_count - 1)
        third = min(first + 2, term_count - 1)
        first_sum = full(0)
        second_sum = full(0)
        third_sum = full(0)
        for tap in range(len(taps)):
            tap_row = (y + taps[tap, 0]) * term_count
            tap_column = x + taps[tap, 1]
            weight = load(weights, tap, 0)
            first_sum = muladd(weight, load(terms, tap_row + first, tap_column), first_sum)
            second_sum = muladd(weight, load(terms, tap_row + second, tap_column), second_sum)
            third_sum = muladd(weight, load(terms, tap_row + third, tap_column), third_sum)
        store(out, y * term_count + first, x, first_sum * scale)
        store(out, y * term_count + second, x, second_sum * scale)
        store(out, y * term_count + third, x, third_sum * scale)


@inline
def store_blends(
    terms: Image, term_count: int, y: int, x: int, taps: Taps, weights: Image, centre_weight: Vec, out: Image
) -> None:
    """Store a blend of the central pixel, with ``centre_weight``, and the mean of the taps whose ``weights`` are 1."""
    selected_count = full(0)
    for tap in range(len(taps)):
        selected_count += load(weights, tap, 0)
    centre_weight = where(selected_count > 0, centre_weight, 1)
    scale = (1 - centre_weight) / maximum(selected_count, 1)
    _store_weighted_sums(terms, term_count, y, x, taps, weights, scale, out)
    centre_row = (y + taps[len(taps) // 2, 0]) * term_count
    centre_column = x + taps[len(taps) // 2, 1]
    for term in range(term_count):
        centre = load(terms, centre_row + term, centre_column)
        output_row = y * term_count + term
        store(out, output_row, x, muladd(centre_weight, centre, load(out, output_row, x)))


@inline
def _compute_weight(squared_distance: Vec) -> Vec:
    """Return exp(-``squared_distance``), approximated by an eighth power. Return zero for NaN."""
    weight = muladd(squared_distance, -1 / 8, 1)
    weight = where(weight > 0.05, weight * weight, 0)
    weight *= weight
    return weight * weight


@inline
def _store_weights(
    guides: Image, guide_count: int, width: int, centre_index: int, offsets: Offsets, weights: Image
) -> Vec:
    """Store the weight of each tap in ``weights``, and return their sum.

    ``guides`` is flattened to one row, in which the guides of a pixel are ``width`` apart.
    """
    total = full(0)
    for tap in range(0, len(offsets), _TAP_BATCH_SIZE):
        first_sum = full(0)
        second_sum = full(0)
        third_sum = full(0)
        fourth_sum = full(0)
        for index in range(centre_index, centre_index + guide_count * width, width):
            centre = load(guides, 0, index)
            first_difference = load(guides, 0, index + offsets[tap]) - centre
            second_difference = load(guides, 0, index + offsets[tap + 1]) - centre
            third_difference = load(guides, 0, index + offsets[tap + 2]) - centre
            fourth_difference = load(guides, 0, index + offsets[tap + 3]) - centre
            first_sum = muladd(first_difference, first_difference, first_sum)
            second_sum = muladd(second_difference, second_difference, second_sum)
            third_sum = muladd(third_difference, third_difference, third_sum)
            fourth_sum = muladd(fourth_difference, fourth_difference, fourth_sum)
        batch_weights = (
            _compute_weight(first_sum),
            _compute_weight(second_sum),
            _compute_weight(third_sum),
            _compute_weight(fourth_sum),
        )
        for batch_index, weight in enumerate(batch_weights):
            store(weights, tap + batch_index, 0, weight)
            total += weight
    return total


@inline
def _prefetch_row(planes: Image, plane_count: int, width: int, y: int, x: int) -> None:
    """Prefetch row ``y`` of each plane from column ``x``. The hardware prefetcher does not predict vertical access."""
    for index in range(y * plane_count * width + x, (y + 1) * plane_count * width + x, width):
        prefetch(planes, 0, index)
        prefetch(planes, 0, index + LANES)
        prefetch(planes, 0, index + 2 * LANES)


@kernel
def _average_discs(
    terms: Image, guides: Image, shape: Shape, term_count: int, guide_count: int, taps: Taps, weights: Image, out: Image
) -> None:
    """``terms`` and ``guides`` are flattened to one row each. ``taps`` has the offsets from the centre in each."""
    width = shape[1]
    radius = (shape[1] - out.shape[1]) // 2
    term_offsets = taps[0]
    guide_offsets = taps[1]
    for vector_index in get_vector_indices(out.shape[1]):  # column-major order, so that a window stays in the CPU cache
        x = get_vector_column(vector_index, out.shape[1])
        for y in range(shape[0] - 2 * radius):
            guide_centre = (y + radius) * guide_count * width + x + radius
            _prefetch_row(terms, term_count, width, y + 2 * radius + _PREFETCH_DISTANCE, x)
            _prefetch_row(guides, guide_count, width, y + 2 * radius + _PREFETCH_DISTANCE, x)
            scale = 1 / (1 + _store_weights(guides, guide_count, width, guide_centre, guide_offsets, weights))
            for first in range(0, term_count, 3):
                second = min(first + 1, term_count - 1)
                third = min(first + 2, term_count - 1)
                term_centre = (y + radius) * term_count * width + x + radius
                first_index = term_centre + first * width
                second_index = term_centre + second * width
                third_index = term_centre + third * width
                first_sum = load(terms, 0, first_index)
                second_sum = load(terms, 0, second_index)
                third_sum = load(terms, 0, third_index)
                for tap in range(len(term_offsets)):
                    weight = load(weights, tap, 0)
                    offset = term_offsets[tap]
                    first_sum = muladd(weight, load(terms, 0, first_index + offset), first_sum)
                    second_sum = muladd(weight, load(terms, 0, second_index + offset), second_sum)
                    third_sum = muladd(weight, load(terms, 0, third_index + offset), third_sum)
                store(out, y * term_count + first, x, first_sum * scale)
                store(out, y * term_count + second, x, second_sum * scale)
                store(out, y * term_count + third, x, third_sum * scale)


def compute_guided_mean(terms: Terms, guides: Terms, radius: int, *, is_sparse: bool = False) -> Terms:
    """Return the weighted mean of ``terms`` over a disc of ``radius``, without ``radius`` on each side.

    A pixel's weight is exp(-d²), where d is the distance between its ``guides`` and those of the centre. ``guides`` are
    NaN for nodata. If ``is_sparse``, the disc is subsampled in a checkerboard pattern, which suffices for smooth terms.
    """
    dy, dx = np.indices((2 * radius + 1,) * 2) - radius
    is_tap = (np.hypot(dy, dx) <= radius + 0.5) & ((dy != 0) | (dx != 0))
    if is_sparse:
        is_tap &= (dy + dx) % 2 == 0
    height, term_count, width = terms.shape
    guide_count = guides.shape[1]
    taps = np.array([(dy * plane_count * width + dx)[is_tap] for plane_count in (term_count, guide_count)])
    weights = allocate_aligned((taps.shape[1], LANES))
    out = allocate_interior_terms(terms, (radius, radius))
    _average_discs(
        terms.reshape(1, -1),
        guides.reshape(1, -1),
        (height, width),
        term_count,
        guide_count,
        taps,
        weights,
        flatten_terms(out),
    )
    return out


def compute_total_power(terms: Terms, matrix_size: int) -> Image:
    """Return the trace, which is the sum of the first ``matrix_size`` ``terms``, with NaN for nodata."""
    total = terms[:, :matrix_size].sum(axis=1)
    return np.where(total > 0, total, np.nan)
