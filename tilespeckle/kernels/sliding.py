"""Shrink the spectra of overlapping blocks, and reconstruct the plane by overlap-add.

A plane is processed in strips of 16 rows of block origins: one row of large blocks, or two rows of small ones. The
vertical transform has one column in each lane. Its result is transposed, so that the horizontal transform has one
vertical frequency in each lane, and both load whole vectors.

Cosines alone cannot distinguish the two diagonal orientations of an edge, and pass the noise of both. With the sines,
each orientation has its own gain, and an energy that does not depend on the edge's position in the block.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from tilespeckle.kernels.cosine import (
    LARGE_BLOCK_SIZE,
    make_sine_window,
    transform_backward,
    transform_forward,
    transform_plane_forward,
    transpose_tile,
)
from tilespeckle.kernels.jit import inline, kernel
from tilespeckle.kernels.planes import allocate_aligned, allocate_interior
from tilespeckle.kernels.simd import LANES, Vec, full, load, minimum, muladd, store, where
from tilespeckle.speckle import Image

# The working tile contains the spectrum of the data, the spectrum of the pilot, and scratch rows.
_PILOT_ROW = 2 * LARGE_BLOCK_SIZE
_SCRATCH_ROW = 4 * LARGE_BLOCK_SIZE
_TILE_HEIGHT = 6 * LARGE_BLOCK_SIZE


def compute_block_variance(covariance: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the noise energy at each frequency of a block, from the ``covariance`` at lags up to the block size."""
    size = len(covariance)
    lags = np.arange(size)
    window = make_sine_window(size)
    overlap = np.correlate(window, window, "full")[size - 1 :] * np.where(lags, 2, 1)
    basis = np.cos(2 * np.pi * np.outer(np.arange(size // 2) + 0.5, lags) / size) * overlap
    return basis @ covariance @ basis.T


@inline
def _compute_gain(real: Vec, imaginary: Vec, precision: Vec, has_pilot: bool) -> Vec:
    ratio = muladd(real, real, imaginary * imaginary) * precision
    if not has_pilot:  # a threshold, smoothed so that the result is continuous in the data
        ratio = minimum(ratio + 1e-3, 1e3)
        ratio *= ratio
        ratio *= ratio
    return ratio / (ratio + 1)


@inline
def _shrink_blocks(size: int, precision: Image, has_pilot: bool, tile: Image) -> None:
    """Replace the data's spectrum in ``tile`` by the shrunk spectrum minus the pilot's.

    ``cc``, ``cs``, ``sc`` and ``ss`` are the coefficients of a vertical cosine or sine times a horizontal one.
    """
    for u in range(size // 2):
        cc = load(tile, u, 0)
        cs = load(tile, u + LANES, 0)
        sc = load(tile, u + 2 * LANES, 0)
        ss = load(tile, u + 3 * LANES, 0)
        pilot_row = u + _PILOT_ROW * has_pilot
        pilot_cc = load(tile, pilot_row, 0)
        pilot_cs = load(tile, pilot_row + LANES, 0)
        pilot_sc = load(tile, pilot_row + 2 * LANES, 0)
        pilot_ss = load(tile, pilot_row + 3 * LANES, 0)
        is_mean = load(precision, LANES, 0) > u  # the lanes of the blocks' means, which are preserved
        detail = where(is_mean, 0, pilot_cc)
        row_precision = load(precision, u, 0)
        left_gain = _compute_gain(detail - pilot_ss, pilot_cs + pilot_sc, row_precision, has_pilot)
        right_gain = _compute_gain(detail + pilot_ss, pilot_cs - pilot_sc, row_precision, has_pilot)
        mean_gain = (right_gain + left_gain) * 0.5
        cross_gain = (right_gain - left_gain) * 0.5
        store(tile, u, 0, where(is_mean, cc, muladd(mean_gain, cc, cross_gain * ss)) - pilot_cc)
        store(tile, u + LANES, 0, mean_gain * cs - muladd(cross_gain, sc, pilot_cs))
        store(tile, u + 2 * LANES, 0, mean_gain * sc - muladd(cross_gain, cs, pilot_sc))
        store(tile, u + 3 * LANES, 0, muladd(mean_gain, ss, cross_gain * where(is_mean, 0, cc)) - pilot_ss)


@kernel
def _shrink_strips(
    data: Image,
    pilot: Image,
    has_pilot: bool,
    precision: Image,
    strength: float,
    tile: Image,
    strip: Image,
    out: Image,
) -> None:
    height, width = data.shape
    size = data.shape[0] - out.shape[0]
    stride = size // 2
    section_count = 4 if has_pilot else 2
    for top in range(0, height - stride, LANES):
        bottom = min(top + LANES, height - stride)
        # `strip` has six sections of one vector per column: cosines and sines of the data, the pilot and the update.
        for section in range(0, section_count, 2):
            for x in range(0, width, LANES):
                for y in range(top, bottom, stride):
                    transform_plane_forward(size, pilot if section else data, y, x, tile, y - top)
                for half in range(2):
                    transpose_tile(LANES, tile, half * LANES, 0, strip, (section + half) * width + x)
        for x in range(0, width - stride, stride):
            for section in range(section_count):
                transform_forward(size, strip, section * width + x, 0, tile, section * LARGE_BLOCK_SIZE)
            _shrink_blocks(size, precision, has_pilot, tile)
            for section in range(2):
                transform_backward(size, tile, section * LARGE_BLOCK_SIZE, 0, tile, _SCRATCH_ROW)
                for n in range(size):
                    update = load(tile, _SCRATCH_ROW + n, 0)
                    strip_row = (4 + section) * width + x + n
                    previous = load(strip, strip_row, 0) if n < stride else full(0)
                    store(strip, strip_row, 0, previous + where(update == update, update, 0))
        for x in range(0, out.shape[1], LANES):
            for half in range(2):
                transpose_tile(LANES, strip, (4 + half) * width + x + stride, 0, tile, half * LANES)
            for y in range(top, bottom, stride):
                transform_backward(size, tile, y - top, 0, tile, _SCRATCH_ROW)
                for row in range(max(y - stride, 0), min(y + stride, len(out))):
                    previous = load(out, row, x) if row < y else load(pilot, row + stride, x + stride)
                    store(out, row, x, muladd(load(tile, _SCRATCH_ROW + row + stride - y, 0), strength, previous))


def shrink_spectra(data: Image, pilot: Image | None, variance: NDArray[np.float64], strength: float = 1.0) -> Image:
    """Return ``data`` filtered in blocks that start at its corner, without half a block on each side.

    ``variance`` is from `compute_block_variance`, and its shape sets the block size. Without a ``pilot``, frequencies
    with less energy than ``variance`` are removed. With one, each is scaled by e / (e + variance), where e is the
    pilot's energy at that frequency. ``strength`` interpolates between the pilot (or the data) at 0 and the filtered
    plane at 1. A block that contains NaN contributes no change. The sides of ``data`` must be multiples of 16.
    """
    stride = len(variance)
    precision = allocate_aligned((LANES + 1, LANES))
    precision[:stride] = np.tile(1 / variance.T, LANES // stride)
    precision[LANES] = np.arange(LANES) % stride == 0
    tile = allocate_aligned((_TILE_HEIGHT, LANES))
    tile[:] = 0
    strip = allocate_aligned((6 * data.shape[1], LANES))
    strip[:] = 0
    out = allocate_interior(data, (stride, stride))
    _shrink_strips(data, data if pilot is None else pilot, pilot is not None, precision, strength, tile, strip, out)
    return out
