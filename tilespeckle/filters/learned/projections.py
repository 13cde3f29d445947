"""Linear projections of the channels of one cell, or of non-overlapping squares of cells."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from tilespeckle.filters.learned.products import (
    BATCH_SIZE,
    TILE_SIZE,
    Batch,
    MapView,
    Weights,
    get_buffer_row,
    load_six_vectors,
    multiply_batch,
    pack_weights,
    store_six_vectors,
    wrap_view,
)
from tilespeckle.kernels.jit import inline, kernel
from tilespeckle.kernels.simd import LANES, load, muladd, prefetch, store
from tilespeckle.speckle import Image, Values

_PREFETCH_DISTANCE = 4 * BATCH_SIZE  # of `modulate_rows`, in cells of the finer map


def pack_projection_weights(taps: Values, bias: Values) -> Weights:
    """Return the weights for `project_rows`, from ``bias`` and ``taps`` of shape (output, input, stride, stride)."""
    return pack_weights(taps.transpose(2, 3, 1, 0).reshape(taps.shape[2], -1, len(taps)), bias)


@inline
def _prefetch_batch(batch: Batch) -> None:
    """Prefetch the second batch after ``batch``."""
    for offset in range(2 * BATCH_SIZE * batch.stride, 3 * BATCH_SIZE * batch.stride, LANES):
        prefetch(batch.values, batch.row, batch.start + offset)


@inline
def _initialise_sums(weights: Weights, sums: Batch) -> None:
    for channel in range(0, weights.bias.shape[1], LANES):
        bias = load(weights.bias, 0, channel)
        initial = (bias, bias, bias, bias, bias, bias)
        store_six_vectors(sums.values, sums.row, sums.start + channel, sums.stride, initial)


@inline
def _initialise_sums_with_skip(skip: Batch, weights: Weights, sums: Batch) -> None:
    for channel in range(0, weights.bias.shape[1], LANES):
        bias = load(weights.bias, 0, channel)
        a, b, c, d, e, f = load_six_vectors(skip.values, skip.row, skip.start + channel, skip.stride)
        initial = (a + bias, b + bias, c + bias, d + bias, e + bias, f + bias)
        store_six_vectors(sums.values, sums.row, sums.start + channel, sums.stride, initial)


@kernel
def project_rows(source: MapView, weights: Weights, stride: int, skip: MapView, out: MapView) -> None:
    """Write four rows to ``out``, in which each cell is a projection of ``stride`` x ``stride`` cells of ``source``.

    ``skip`` is added, unless it has no channels.
    """
    source = wrap_view(source)
    skip = wrap_view(skip)
    out = wrap_view(out)
    cell_count = out.values.shape[1] // out.channel_count
    for y in range(TILE_SIZE):
        for first_cell in range(0, cell_count, BATCH_SIZE):
            cell = min(first_cell, cell_count - BATCH_SIZE)
            sums = Batch(out.values, get_buffer_row(out, y), cell * out.channel_count, out.channel_count)
            if skip.channel_count:
                skip_start = (skip.left + cell) * skip.channel_count
                skip_batch = Batch(skip.values, get_buffer_row(skip, y), skip_start, skip.channel_count)
                _initialise_sums_with_skip(skip_batch, weights, sums)
            else:
                _initialise_sums(weights, sums)
            start = (source.left + cell * stride) * source.channel_count
            for dy in range(stride):
                row = get_buffer_row(source, y * stride + dy)
                inputs = Batch(source.values, row, start, stride * source.channel_count)
                _prefetch_batch(inputs)
                multiply_batch(inputs, None, weights, dy, True, sums)
            _prefetch_batch(sums)


@kernel
def project_lines(lines: Image, offsets: NDArray[np.uint32], weights: Weights, cell_count: int, out: MapView) -> None:
    """Write ``cell_count`` cells, a multiple of six, to one row of ``out``. Each is a projection of ``lines``.

    ``lines`` is a single row. ``offsets`` indexes the inputs of the first cell, and increases by 2 per cell.
    """
    for cell in range(0, cell_count, BATCH_SIZE):
        sums = Batch(out.values, out.top % len(out.values), (out.left + cell) * out.channel_count, out.channel_count)
        _initialise_sums(weights, sums)
        multiply_batch(Batch(lines, 0, 2 * cell, 2), offsets, weights, 0, True, sums)


@inline
def _modulate_cells(skip: MapView, y: int, left: int, gates: Batch, out: MapView) -> None:
    """Write twelve cells of row ``y``, from ``left``. Each of six ``gates`` has the shifts, then the gains minus 1."""
    out_row = get_buffer_row(out, y)
    skip_row = get_buffer_row(skip, y)
    for x in range(2 * BATCH_SIZE):
        for channel in range(0, out.channel_count, LANES):
            gate_index = x // 2 * gates.stride + channel
            index = (left + x) * out.channel_count + channel
            shift = load(gates.values, 0, gate_index)
            gain = load(gates.values, 0, gate_index + out.channel_count)
            value = load(skip.values, skip_row, skip.left * out.channel_count + index)
            store(out.values, out_row, index, muladd(value, gain, value + shift))
            prefetch(skip.values, skip_row, (skip.left + _PREFETCH_DISTANCE) * out.channel_count + index)
            prefetch(out.values, out_row, _PREFETCH_DISTANCE * out.channel_count + index)


@kernel
def modulate_rows(coarse: MapView, weights: Weights, skip: MapView, scratch: Image, out: MapView) -> None:
    """Write four rows of ``skip`` to ``out``, scaled and shifted by a projection of ``coarse``.

    ``coarse`` has half the resolution. ``scratch`` is one row, large enough for the projection of six cells.
    """
    coarse = wrap_view(coarse)
    skip = wrap_view(skip)
    out = wrap_view(out)
    cell_count = out.values.shape[1] // out.channel_count // 2
    gates = Batch(scratch, 0, 0, 2 * out.channel_count)
    for y in range(TILE_SIZE // 2):
        for first_cell in range(0, cell_count, BATCH_SIZE):
            cell = min(first_cell, cell_count - BATCH_SIZE)
            start = (coarse.left + cell) * coarse.channel_count
            inputs = Batch(coarse.values, get_buffer_row(coarse, y), start, coarse.channel_count)
            _prefetch_batch(inputs)
            _initialise_sums(weights, gates)
            multiply_batch(inputs, None, weights, 0, True, gates)
            for dy in range(2):
                _modulate_cells(skip, 2 * y + dy, 2 * cell, gates, out)
