"""Postprocessing for the `dct` filter: sharpen edges and remove ringing, then restore the local mean power."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from tilespeckle.filters.dct_screen import Thresholds
from tilespeckle.kernels.elementary import exp, log
from tilespeckle.kernels.jit import inline, kernel
from tilespeckle.kernels.lattice import (
    SPACING,
    add_to_tent_sums,
    allocate_tent_rows,
    interpolate_nodes,
    load_tent_sums,
    reduce_tent_rows,
    store_tent_sums,
    sum_adjacent_nodes,
)
from tilespeckle.kernels.planes import allocate_interior
from tilespeckle.kernels.simd import (
    LANES,
    Vec,
    every,
    from_bits,
    full,
    load,
    maximum,
    minimum,
    muladd,
    sqrt,
    store,
    to_bits,
    where,
)
from tilespeckle.kernels.windows import get_window_offsets
from tilespeckle.speckle import Image, NoiseModel, compute_variance_of_mean

_SEARCH_RADIUS = 7
_MAX_GAIN = 2.0
_STRONG_EDGE_CONTRAST = 2.3  # a difference of log intensities
_EDGE_RELAXATION = 6.0  # the relative increase of the squared tolerance near a strong edge
_TARGET_TEST_RADIUS = 7  # of the neighbourhood that a target must exceed
_TEXTURE_THRESHOLD = 1.1  # the variance in that neighbourhood, relative to speckle, above which it is textured
_NODATA_DISTANCE = 1e12  # the distance to a patch that contains nodata, whose weight then vanishes in rounding
_BITS_OF_ONE = int(np.float32(1).view(np.int32))

# The nearest pixels, and a quarter of the others in a disc. Unlike a regular lattice, these rings pass no periodic
# pattern.
TAPS = np.array(
    [tap for tap in get_window_offsets((_SEARCH_RADIUS, _SEARCH_RADIUS)) if tap @ tap in (1, 2, 4, 5, 13, 17, 26, 52)]
)


@inline
def _approximate_inverse_square(value: Vec) -> Vec:
    """Return 1 / value**2 within 20%, continuously and without a division: a float's bits approximate its logarithm."""
    return from_bits(_BITS_OF_ONE - ((to_bits(value) - _BITS_OF_ONE) << 1))


@inline
def _measure_edge_strength(logs: Image, y: int, x: int) -> Vec:
    """Return by how much the maximum contrast of ``logs`` around (y, x) exceeds a strong edge's, clipped to [0, 1]."""
    centre = load(logs, y, x)
    contrast = full(0)
    for radius in (6, 13):
        for dy in range(-1, 2):
            for dx in range(-1, 2):
                contrast = maximum(abs(load(logs, y + dy * radius, x + dx * radius) - centre), contrast)
    return minimum(maximum(contrast - _STRONG_EDGE_CONTRAST, 0), 1)


@kernel
def _average_similar_pixels(
    logs: Image,
    guide: Image,
    edge_guide: Image,
    width: int,
    taps: NDArray[np.intp],
    base_scale: float,
    edge_relaxation: float,
    out: Image,
) -> None:
    """The kernel of `average_similar`. ``logs`` and ``guide`` are flattened, so that a tap is a single offset."""
    margin = (len(edge_guide) - len(out)) // 2
    for y in range(out.shape[0]):
        for x in range(0, out.shape[1], LANES):
            index = (y + _SEARCH_RADIUS + 1) * width + x + _SEARCH_RADIUS + 1
            centre = load(guide, 0, index)
            west = load(guide, 0, index - 1)
            east = load(guide, 0, index + 1)
            north = load(guide, 0, index - width)
            south = load(guide, 0, index + width)
            weighted_sum = load(logs, 0, index)
            weight_sum = full(1)
            scale = base_scale / (1 + edge_relaxation * _measure_edge_strength(edge_guide, y + margin, x + margin))
            for tap in range(len(taps)):
                neighbour = index + taps[tap]
                north_delta = north - load(guide, 0, neighbour - width)
                south_delta = south - load(guide, 0, neighbour + width)
                west_delta = west - load(guide, 0, neighbour - 1)
                east_delta = east - load(guide, 0, neighbour + 1)
                centre_delta = centre - load(guide, 0, neighbour)
                distance = muladd(west_delta, west_delta, east_delta * east_delta)
                distance = muladd(south_delta, south_delta, distance)
                distance = muladd(north_delta, north_delta, distance)
                distance = muladd(centre_delta, centre_delta + centre_delta, distance)
                weight = _approximate_inverse_square(minimum(muladd(distance, scale, 1), _NODATA_DISTANCE))
                weighted_sum = muladd(weight, load(logs, 0, neighbour), weighted_sum)
                weight_sum += weight
            store(out, y, x, where(centre == centre, exp(weighted_sum / weight_sum), np.nan))


def average_similar(logs: Image, guide: Image, edge_guide: Image, noise: NoiseModel, tolerance: float) -> Image:
    """Return the intensity from a non-local mean of ``logs``, weighted by 5-pixel patch similarity in ``guide``.

    ``tolerance`` is the patch distance at which a weight falls to a quarter, for single-look white speckle; it is
    scaled for ``noise``. The result is cropped by 8 pixels on each side.

    A transform block that contains a strong edge passes speckle, which appears as ringing. So the tolerance is higher
    near strong edges in ``edge_guide``, which is a coarser estimate with a larger margin.
    """
    coarse_variance = 49 * compute_variance_of_mean(noise, (7, 7)) / noise.looks
    scale = 1 / (tolerance**2 * math.sqrt(coarse_variance))
    edge_relaxation = _EDGE_RELAXATION * min(10 * coarse_variance**0.5, 1)  # negligible speckle causes no ringing
    width = logs.shape[1]
    flat_taps = TAPS @ (width, 1)
    out = allocate_interior(logs, (_SEARCH_RADIUS + 1, _SEARCH_RADIUS + 1))
    _average_similar_pixels(
        logs.reshape(1, -1), guide.reshape(1, -1), edge_guide, width, flat_taps, scale, edge_relaxation, out
    )
    return out


@inline
def _load_centred(plane: Image, inner: Image, y: int, x: int) -> Vec:
    """Load ``plane`` at the position (y, x) of ``inner``, which is centred in it."""
    margin = (len(plane) - len(inner)) // 2
    return load(plane, y + margin, x + margin)


@kernel
def _sum_residuals(
    clutter: Image,
    estimate: Image,
    reference: Image,
    is_ratio: bool,
    max_ratio: float,
    residual_sums: Image,
    weight_sums: Image,
) -> None:
    """Sum ``clutter`` minus ``estimate``, and each pixel's weight in the correction, along the columns.

    Pixels above ``max_ratio`` times the estimate are excluded. If ``is_ratio``, both are multiplied by ``reference``.
    """
    for cell in range(len(estimate) // SPACING):
        for x in range(0, estimate.shape[1], LANES):
            residual_tents = load_tent_sums(residual_sums, cell, x)
            weight_tents = load_tent_sums(weight_sums, cell, x)
            for row in range(SPACING):
                y = cell * SPACING + row
                observed = _load_centred(clutter, estimate, y, x)
                value = load(estimate, y, x)
                scale = _load_centred(reference, estimate, y, x) if is_ratio else full(1)
                is_speckle = observed < value * max_ratio
                residual = (observed - value) * scale
                weight = value * scale * sqrt(value * scale)
                residual_tents = add_to_tent_sums(residual_tents, residual, is_speckle & (residual == residual), row)
                weight_tents = add_to_tent_sums(weight_tents, weight, is_speckle & (weight == weight), row)
            store_tent_sums(residual_sums, cell, x, residual_tents)
            store_tent_sums(weight_sums, cell, x, weight_tents)


@inline
def _is_target(clutter: Image, estimate: Image, y: int, x: int, max_ratio: float, looks: float) -> Vec:
    """Return whether ``clutter`` at (y, x) is too bright even for the local texture, which ``estimate`` may lack."""
    square_sum = full(0)
    count = full(0)
    for row in range(y - _TARGET_TEST_RADIUS, y + _TARGET_TEST_RADIUS + 1):
        for column in range(x - _TARGET_TEST_RADIUS, x + _TARGET_TEST_RADIUS + 1):
            ratio = _load_centred(clutter, estimate, row, column) / load(estimate, row, column)
            square_sum = where(ratio < max_ratio, muladd(ratio - 1, ratio - 1, square_sum), square_sum)
            count = where(ratio < max_ratio, count + 1, count)
    texture_factor = maximum(square_sum / count * (looks / _TEXTURE_THRESHOLD), 1)
    return log(_load_centred(clutter, estimate, y, x) / load(estimate, y, x)) >= log(full(max_ratio)) * texture_factor


@kernel
def _apply_gain(
    block: Image,
    clutter: Image,
    estimate: Image,
    reference: Image,
    is_ratio: bool,
    max_ratio: float,
    looks: float,
    out: Image,
) -> None:
    """Replace the gain coefficients in ``out`` by the corrected ``estimate``, or at targets by the observed value."""
    margin = (len(estimate) - len(out)) // 2
    for y in range(out.shape[0]):
        for x in range(0, out.shape[1], LANES):
            value = _load_centred(estimate, out, y, x)
            scale = _load_centred(reference, out, y, x) if is_ratio else full(1)
            observed = _load_centred(clutter, out, y, x)
            gain = muladd(load(out, y, x), sqrt(value * scale), 1)
            result = value * minimum(maximum(gain, 1 / _MAX_GAIN), _MAX_GAIN)
            if not every(maximum(observed, 0) < value * max_ratio):
                is_target = _is_target(clutter, estimate, y + margin, x + margin, max_ratio, looks)
                result = where(is_target, observed, result)
            result = where(observed == observed, result, _load_centred(block, out, y, x))
            store(out, y, x, result)


def restore_power(
    block: Image, clutter: Image, estimate: Image, reference: Image | None, looks: float | None, *, wider: bool = False
) -> Image:
    """Return ``estimate`` rescaled to the local sums of ``clutter``, with the targets restored from ``block``.

    The result is cropped by 16 pixels on each side. A mean of logarithms underestimates bright texture. Bright pixels
    therefore receive most of the correction, which also protects adjacent dark areas. If ``looks`` is not None, clutter
    that neither speckle nor the local texture explains is restored too, as a target that was smoothed out.

    If ``reference`` is not None, the other planes are ratios to it. The local sums contain the speckle of their pixels,
    which is too strong for the estimate from a series. So ``wider`` doubles their radius, and crops 32 pixels.
    """
    max_ratio = math.inf if looks is None else Thresholds.from_looks(looks).target
    is_ratio = reference is not None
    if reference is None:
        reference = block  # a placeholder of the right type, which the kernels do not read
    residual_sums = allocate_tent_rows(estimate)
    weight_sums = allocate_tent_rows(estimate)
    _sum_residuals(clutter, estimate, reference, is_ratio, max_ratio, residual_sums, weight_sums)
    residual_sums = reduce_tent_rows(residual_sums)
    weight_sums = reduce_tent_rows(weight_sums)
    with np.errstate(all="ignore"):
        coefficients = (
            sum_adjacent_nodes(residual_sums) / sum_adjacent_nodes(weight_sums)
            if wider
            else residual_sums / weight_sums
        )
    out = interpolate_nodes(np.nan_to_num(coefficients, posinf=0, neginf=0))
    _apply_gain(block, clutter, estimate, reference, is_ratio, max_ratio, looks or 1.0, out)
    return out
