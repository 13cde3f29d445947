"""A 3 x 3 convolution of feature maps, by Winograd's method.

Lavin and Gray, "Fast algorithms for convolutional neural networks": F(4 x 4, 3 x 3) needs a quarter of the
multiplications. A tile of 6 x 6 cells is transformed into 36 *points*, each point is multiplied by its own matrix, and
the inverse transform of the products is 4 x 4 cells.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tilespeckle.filters.learned.products import (
    BATCH_SIZE,
    TILE_SIZE,
    Batch,
    MapView,
    SixVectors,
    Weights,
    get_buffer_row,
    load_six_vectors,
    multiply_batch,
    store_six_vectors,
    wrap_view,
)
from tilespeckle.kernels.jit import inline, kernel
from tilespeckle.kernels.planes import allocate_aligned
from tilespeckle.kernels.simd import LANES, Vec, full, load, maximum, muladd, prefetch, store
from tilespeckle.speckle import Image, Values

_INPUT_SIZE = TILE_SIZE + 2  # cells along each side of a tile's input
_BATCH_WIDTH = BATCH_SIZE * TILE_SIZE  # columns of cells in a batch of tiles
_MAX_CHANNELS = 64
# The stride between points in the scratch row. The extra lanes spread the points over the cache sets.
_POINT_STRIDE = BATCH_SIZE * _MAX_CHANNELS + LANES

_TAPS_TO_POINTS = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24


def compute_point_matrices(taps: Values) -> Values:
    """Return the matrix of each point, for `pack_weights`, from ``taps`` of shape (output, input, 3, 3)."""
    assert max(taps.shape[:2]) <= _MAX_CHANNELS
    points = np.einsum("ay,oiyx,bx->abio", _TAPS_TO_POINTS, taps.astype(np.float64), _TAPS_TO_POINTS, optimize=True)
    return np.ascontiguousarray(points).reshape(_INPUT_SIZE**2, *points.shape[2:])


@inline
def _to_points(values: SixVectors) -> SixVectors:
    """Return the 1-D input transform of ``values``."""
    a, b, c, d, e, f = values
    even = muladd(c, -4, e)
    odd = muladd(b, -4, d)
    even_difference = e - c
    odd_difference = d - b
    return (
        muladd(a, 4, muladd(c, -5, e)),
        even + odd,
        even - odd,
        muladd(odd_difference, 2, even_difference),
        muladd(odd_difference, -2, even_difference),
        muladd(b, 4, muladd(d, -5, f)),
    )


@inline
def _from_points(points: SixVectors) -> tuple[Vec, Vec, Vec, Vec]:
    """Return the 1-D output transform of ``points``."""
    a, b, c, d, e, f = points
    first_sum = b + c
    first_difference = b - c
    second_sum = d + e
    second_difference = d - e
    return (
        a + first_sum + second_sum,
        muladd(second_difference, 2, first_difference),
        muladd(second_sum, 4, first_sum),
        muladd(second_difference, 8, first_difference) + f,
    )


class Scratch(NamedTuple):
    """The work buffers of `convolve`. Each is one row."""

    input_points: Image  # of a batch of tiles, before the multiplication
    output_points: Image  # and after it
    tile: Image  # one tile, transformed along one axis

    @classmethod
    def allocate_buffers(cls) -> Scratch:
        """Return buffers in which each output point overwrites the previous input point, which is still cached."""
        points = allocate_aligned((1, (_INPUT_SIZE**2 + 1) * _POINT_STRIDE))
        tile = allocate_aligned((1, _INPUT_SIZE**2 * LANES))
        return cls(points[:, _POINT_STRIDE:], points[:, :-_POINT_STRIDE], tile)


@inline
def _prefetch_column(view: MapView, row_count: int, cell: int) -> None:
    for y in range(row_count):
        for channel in range(0, view.channel_count, LANES):
            prefetch(view.values, get_buffer_row(view, y), (view.left + cell) * view.channel_count + channel)


@inline
def _transform_input_tile(source: MapView, start: int, scratch: Scratch, offset: int) -> None:
    """Transform 16 channels of the tile at ``start`` of ``source``, and store them at ``offset`` of each point."""
    for y in range(_INPUT_SIZE):
        line = load_six_vectors(source.values, get_buffer_row(source, y), start, source.channel_count)
        store_six_vectors(scratch.tile, 0, y * _INPUT_SIZE * LANES, LANES, _to_points(line))
    for x in range(_INPUT_SIZE):
        points = _to_points(load_six_vectors(scratch.tile, 0, x * LANES, _INPUT_SIZE * LANES))
        store_six_vectors(scratch.input_points, 0, x * _POINT_STRIDE + offset, _INPUT_SIZE * _POINT_STRIDE, points)


@inline
def _transform_output_tile(
    scratch: Scratch, offset: int, bias: Vec, min_value: Vec, skip: MapView, out: MapView, cell: int, channel: int
) -> None:
    """Transform the 16 channels at ``offset`` of each point, and store them at ``cell`` and ``channel`` of ``out``."""
    for x in range(_INPUT_SIZE):
        points = load_six_vectors(scratch.output_points, 0, x * _POINT_STRIDE + offset, _INPUT_SIZE * _POINT_STRIDE)
        column = _from_points(points)
        for y in range(TILE_SIZE):
            store(scratch.tile, 0, (y * _INPUT_SIZE + x) * LANES, column[y])
    for y in range(TILE_SIZE):
        line = _from_points(load_six_vectors(scratch.tile, 0, y * _INPUT_SIZE * LANES, LANES))
        out_row = get_buffer_row(out, y)
        skip_row = get_buffer_row(skip, y)
        for x in range(TILE_SIZE):
            value = maximum(line[x] + bias, min_value)
            if skip.channel_count:
                value += load(skip.values, skip_row, (skip.left + cell + x) * skip.channel_count + channel)
            store(out.values, out_row, (cell + x) * out.channel_count + channel, value)


@kernel
def convolve_rows(
    source: MapView, weights: Weights, min_value: float, skip: MapView, scratch: Scratch, out: MapView
) -> None:
    """Write four rows of the convolution of ``source`` to ``out``.

    The values are clamped below at ``min_value``. Then ``skip`` is added, unless it has no channels.
    """
    source = wrap_view(source)
    skip = wrap_view(skip)
    out = wrap_view(out)
    tile_count = out.values.shape[1] // out.channel_count // TILE_SIZE
    for first_tile in range(0, tile_count, BATCH_SIZE):
        for tile in range(BATCH_SIZE):  # an incomplete batch repeats its last tile
            for channel in range(0, source.channel_count, LANES):
                source_cell = source.left + min(first_tile + tile, tile_count - 1) * TILE_SIZE
                start = source_cell * source.channel_count + channel
                _transform_input_tile(source, start, scratch, tile * source.channel_count + channel)
        for point in range(_INPUT_SIZE**2):
            if point < _BATCH_WIDTH:  # one column per point, because prefetching all at once would stall
                cell = first_tile * TILE_SIZE + point
                _prefetch_column(source, _INPUT_SIZE, cell + _BATCH_WIDTH + _INPUT_SIZE - TILE_SIZE)
                _prefetch_column(out, TILE_SIZE, cell)
            inputs = Batch(scratch.input_points, 0, point * _POINT_STRIDE, source.channel_count)
            outputs = Batch(scratch.output_points, 0, point * _POINT_STRIDE, out.channel_count)
            multiply_batch(inputs, None, weights, point, False, outputs)
        for tile in range(min(BATCH_SIZE, tile_count - first_tile)):
            for channel in range(0, out.channel_count, LANES):
                bias = load(weights.bias, 0, channel)
                offset = tile * out.channel_count + channel
                out_cell = (first_tile + tile) * TILE_SIZE
                _transform_output_tile(scratch, offset, bias, full(min_value), skip, out, out_cell, channel)
