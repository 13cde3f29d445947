"""Data layouts and matrix products that the layers of a small convolutional network share.

A *feature map* is a 2-D array with one row per row of cells, in which the channels of each cell are consecutive. It is
a ring buffer: row ``y`` is stored at ``y`` modulo its length. Channel counts are multiples of 16. The summation order
is fixed, so a cell's value depends only on the position of the tiles.

The maps of a wide image do not all fit in the CPU cache. So each layer prefetches its next cells while it multiplies
the current ones.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tilespeckle.kernels.jit import inline
from tilespeckle.kernels.planes import allocate_aligned
from tilespeckle.kernels.simd import LANES, Vec, full, has_wide_registers, load, muladd, store
from tilespeckle.speckle import Image, Values
from tilespeckle.window import round_up

TILE_SIZE = 4  # rows that a layer computes per call, and cells along each side of the output of one Winograd tile
BATCH_SIZE = 6  # cells or tiles per product: their accumulators of 16 channels fill the AVX2 registers

SixVectors = tuple[Vec, Vec, Vec, Vec, Vec, Vec]
InputOffsets = NDArray[np.uint32] | None  # of each input from the start of a cell; None if the inputs are consecutive


class MapView(NamedTuple):
    """A feature map's buffer, with the row and the cell at which a kernel starts."""

    values: Image
    channel_count: int
    top: int
    left: int

    @property
    def cell_count(self) -> int:
        return self.values.shape[1] // self.channel_count


NO_SKIP = MapView(np.empty((1, 0), np.float32), 0, 0, 0)


@inline
def wrap_view(view: MapView) -> MapView:
    """Return ``view`` with its top row reduced modulo the length of the buffer."""
    return MapView(view.values, view.channel_count, view.top % len(view.values), view.left)


@inline
def get_buffer_row(view: MapView, y: int) -> int:
    """Return the buffer index of row ``y``, without a division. ``view`` must come from `wrap_view`."""
    return view.top + y - (len(view.values) if view.top + y >= len(view.values) else 0)


class Weights(NamedTuple):
    """``matrix`` has one block per 16 outputs, and each block has one row per input."""

    matrix: Image
    bias: Image
    input_count: int


def pack_weights(matrices: Values, bias: Values) -> Weights:
    """Return ``matrices``, indexed by (point, input, output), and ``bias`` in the layout of the kernels."""
    point_count, input_count, output_count = matrices.shape
    padding = round_up(output_count, LANES) - output_count
    if padding:
        matrices = np.pad(matrices, ((0, 0), (0, 0), (0, padding)))
        bias = np.pad(bias, (0, padding))
    blocks = matrices.reshape(point_count, input_count, -1, LANES).swapaxes(1, 2)
    matrix = allocate_aligned((blocks.size // LANES, LANES))
    matrix.reshape(blocks.shape)[:] = blocks
    return Weights(matrix, bias.astype(np.float32)[None], input_count)


@inline
def store_six_vectors(array: Image, row: int, start: int, stride: int, values: SixVectors) -> None:
    store(array, row, start, values[0])
    store(array, row, start + stride, values[1])
    store(array, row, start + 2 * stride, values[2])
    store(array, row, start + 3 * stride, values[3])
    store(array, row, start + 4 * stride, values[4])
    store(array, row, start + 5 * stride, values[5])


@inline
def load_six_vectors(array: Image, row: int, start: int, stride: int) -> SixVectors:
    return (
        load(array, row, start),
        load(array, row, start + stride),
        load(array, row, start + 2 * stride),
        load(array, row, start + 3 * stride),
        load(array, row, start + 4 * stride),
        load(array, row, start + 5 * stride),
    )


class Batch(NamedTuple):
    """Six cells or tiles in one row of an array: the index of the first, and the stride between them."""

    values: Image
    row: int
    start: int
    stride: int


@inline
def _accumulate_products(sums: SixVectors, weight: Vec, inputs: Batch, offset: int | np.intp) -> SixVectors:
    line = inputs.values[inputs.row]
    index = np.uint64(inputs.start + offset)
    stride = inputs.stride
    return (
        muladd(weight, line[index], sums[0]),
        muladd(weight, line[index + np.uint64(stride)], sums[1]),
        muladd(weight, line[index + np.uint64(2 * stride)], sums[2]),
        muladd(weight, line[index + np.uint64(3 * stride)], sums[3]),
        muladd(weight, line[index + np.uint64(4 * stride)], sums[4]),
        muladd(weight, line[index + np.uint64(5 * stride)], sums[5]),
    )


@inline
def _multiply_blocks(
    inputs: Batch, offsets: InputOffsets, weights: Weights, block: int, block_count: int, accumulate: bool, out: Batch
) -> None:
    """Compute ``block_count`` blocks of 16 outputs in registers. ``block_count`` must be a constant from 1 to 3."""
    zero = full(0)
    input_count = weights.input_count
    first = (zero, zero, zero, zero, zero, zero)
    second = first
    third = first
    if accumulate:
        first = load_six_vectors(out.values, out.row, out.start, out.stride)
        if block_count > 1:
            second = load_six_vectors(out.values, out.row, out.start + LANES, out.stride)
        if block_count > 2:
            third = load_six_vectors(out.values, out.row, out.start + 2 * LANES, out.stride)
    for channel in range(input_count):
        row = block * input_count + channel
        offset = channel if offsets is None else np.intp(offsets[channel])
        first = _accumulate_products(first, load(weights.matrix, row, 0), inputs, offset)
        if block_count > 1:
            second = _accumulate_products(second, load(weights.matrix, row + input_count, 0), inputs, offset)
        if block_count > 2:
            third = _accumulate_products(third, load(weights.matrix, row + 2 * input_count, 0), inputs, offset)
    store_six_vectors(out.values, out.row, out.start, out.stride, first)
    if block_count > 1:
        store_six_vectors(out.values, out.row, out.start + LANES, out.stride, second)
    if block_count > 2:
        store_six_vectors(out.values, out.row, out.start + 2 * LANES, out.stride, third)


@inline
def multiply_batch(
    inputs: Batch, offsets: InputOffsets, weights: Weights, point: int, accumulate: bool, out: Batch
) -> None:
    """Write ``inputs`` times matrix number ``point`` of ``weights`` to ``out``, or add it if ``accumulate`` is set.

    If the registers can hold the accumulators of several blocks, each input is loaded once for all of them.
    """
    block_count = weights.bias.shape[1] // LANES
    completed = 0
    while completed < block_count:
        remaining = Batch(out.values, out.row, out.start + completed * LANES, out.stride)
        block = point * block_count + completed
        if has_wide_registers() and block_count % 3 == 0:
            _multiply_blocks(inputs, offsets, weights, block, 3, accumulate, remaining)
            completed += 3
        elif has_wide_registers() and block_count % 2 == 0:
            _multiply_blocks(inputs, offsets, weights, block, 2, accumulate, remaining)
            completed += 2
        else:
            _multiply_blocks(inputs, offsets, weights, block, 1, accumulate, remaining)
            completed += 1
