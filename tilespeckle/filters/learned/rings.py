"""The inputs of the series network: a date, the mean of all dates, and the rings of neighbouring dates.

A date's *detail* is its log minus its wide mean, so a uniform gain on one date affects no other. Details are
quantised to 16-bit integers, which have exact sums and need half the memory.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tilespeckle.filters.base import Outputs
from tilespeckle.filters.learned.maps import ActiveRegion, FeatureMap
from tilespeckle.filters.learned.network import (
    INPUT_COUNT,
    INPUT_MARGIN,
    MAX_RING_DETAIL,
    RING_COUNT,
    RING_SIZES,
    Condition,
    load_weights,
)
from tilespeckle.filters.learned.planes import (
    MARGIN,
    ChannelPlanes,
    find_valid_cells,
    get_shape_in_cells,
    load_features,
    run_network,
)
from tilespeckle.filters.learned.products import TILE_SIZE, MapView, Weights
from tilespeckle.filters.learned.projections import project_lines
from tilespeckle.kernels.elementary import log
from tilespeckle.kernels.jit import inline, kernel
from tilespeckle.kernels.planes import allocate_aligned
from tilespeckle.kernels.simd import LANES, full, load, maximum, minimum, sqrt, store, where
from tilespeckle.speckle import Image

Codes = NDArray[np.uint16]  # details in steps of `CODE_STEP` from `CODE_OF_ZERO`, with 0 for nodata
CODE_STEP = 1 / 1024
CODE_OF_ZERO = 1 << 15
MAX_DISTANCE = sum(RING_SIZES)  # of the last date of the outermost ring

_RING_BOUNDS = np.cumsum([0, *RING_SIZES * 2])  # indices into `SeriesPlanes.neighbours`
_COUNT_UNIT = 1 << 20  # exceeds any sum of a ring's codes, so one integer stores both the sum and the count
_STEM_BUFFER_ROWS = 5 * TILE_SIZE  # the bypass reads the rows later than the finest level does
_SEGMENT_WIDTH = (
    192  # the maximum number of pixels that are projected at once, so that their lines stay in the L1 cache
)

# The first line of each feature in the buffer of one polarisation. A pixel feature has two lines, a cell feature one.
_DETAIL, _VALID, _NOISE, _GUIDE, _RING_DETAIL, _RING_WEIGHT, _TOTAL, _FEATURE_LINE_COUNT = accumulate(
    [0, 2, 1, 1, 2, 2 * RING_COUNT, RING_COUNT, 1]
)
_LINE_LENGTH = _SEGMENT_WIDTH + LANES


class SeriesPlanes(NamedTuple):
    """The inputs of one polarisation. Planes may have a larger margin than those of ``date``, equal on all sides."""

    date: ChannelPlanes  # its guide is the mean detail of all dates, filtered or not
    reference: Image  # subtracted from the rings: the guide, plus any speckle that all dates share
    date_count: Image  # the number of valid dates
    neighbours: tuple[Codes, ...]  # from `order_neighbours`


def order_neighbours(codes_by_distance: Mapping[int, Codes]) -> tuple[Codes, ...]:
    """Return the codes of the earlier dates by distance, then those of the later. A missing date has no rows."""
    missing = np.zeros((0, 0), np.uint16)
    distances = range(1, MAX_DISTANCE + 1)
    return tuple(codes_by_distance.get(sign * distance, missing) for sign in (-1, 1) for distance in distances)


@inline
def _sum_rings(band: SeriesPlanes, y: int, left: int, sums: NDArray[np.int32]) -> None:
    """Write each ring's sum of codes, plus `_COUNT_UNIT` per valid date, for two rows from pixel (``y``, ``left``)."""
    for ring in range(RING_COUNT):
        for dy in range(2):
            total = sums[2 * ring + dy]
            total[:] = 0
            for neighbour in range(_RING_BOUNDS[ring], _RING_BOUNDS[ring + 1]):
                codes = band.neighbours[neighbour]
                if len(codes):
                    margin = (len(codes) - len(band.date.level)) // 2
                    row = codes[y + dy + margin][left + margin :]
                    for x in range(len(total)):
                        total[x] += np.int32(row[x]) + (np.int32(_COUNT_UNIT) if row[x] else np.int32(0))


@inline
def _fill_lines(
    band: SeriesPlanes, y: int, sums_left: int, offset: int, width: int, sums: NDArray[np.int32], lines: Image
) -> None:
    """Write the features of ``width`` pixels of one row of cells to ``lines``.

    They start at ``offset`` in ``sums``, which start at column ``sums_left``. A cell feature is stored at the even
    indices of its line.
    """
    for line in range(2 * RING_COUNT):
        packed = sums[line][offset:]
        code_sums = lines[_RING_DETAIL + line]
        counts = lines[_FEATURE_LINE_COUNT + line]
        for x in range(width):
            packed_sum = packed[x]
            code_sums[x] = packed_sum & (_COUNT_UNIT - 1)
            counts[x] = packed_sum >> 20
    margin = (len(band.date_count) - len(band.date.level)) // 2
    for x in range(0, width, LANES):
        column = sums_left + offset + x
        for line in (_VALID, _TOTAL):
            store(lines, line, x, full(0))
        for ring in range(RING_COUNT):
            store(lines, _RING_WEIGHT + ring, x, full(0))
        for dy in range(2):
            _, deviation, detail, guide = load_features(band.date, y + dy, column)
            is_valid = abs(detail + guide) < np.inf
            reference = load(band.reference, y + dy, column)
            store(lines, _DETAIL + dy, x, where(is_valid, detail, 0))
            store(lines, _GUIDE + dy, x, where(is_valid, guide, 0))
            store(lines, _VALID, x, load(lines, _VALID, x) + where(is_valid, 0.25, 0))
            date_count = load(band.date_count, y + dy + margin, column + margin)
            store(lines, _TOTAL, x, load(lines, _TOTAL, x) + where(is_valid, 0.5 / sqrt(date_count), 0))
            if not dy:
                store(lines, _NOISE, x, log(deviation) + 1)
            scale = 1 / deviation
            for ring in range(RING_COUNT):
                line = 2 * ring + dy
                ring_size = np.float32(_RING_BOUNDS[ring + 1] - _RING_BOUNDS[ring])
                count = load(lines, _FEATURE_LINE_COUNT + line, x)
                residual = (load(lines, _RING_DETAIL + line, x) - count * CODE_OF_ZERO) * CODE_STEP - count * reference
                weight = where(is_valid & (count > 0), 1 / sqrt(count * ring_size), 0)
                value = where(is_valid, residual * weight * scale * np.sqrt(np.sqrt(ring_size)), 0)
                store(lines, _RING_DETAIL + line, x, minimum(maximum(value, -MAX_RING_DETAIL), MAX_RING_DETAIL))
                store(lines, _RING_WEIGHT + ring, x, load(lines, _RING_WEIGHT + ring, x) + count * weight * 0.25)
    for x in range(0, width, LANES):
        valid_fraction = load(lines, _VALID, x) + load(lines, _VALID, x + 1)
        store(lines, _VALID, x, valid_fraction)
        store(lines, _NOISE, x, valid_fraction * load(lines, _NOISE, x))
        for line in range(_RING_WEIGHT, _FEATURE_LINE_COUNT):
            store(lines, line, x, load(lines, line, x) + load(lines, line, x + 1))


@kernel
def _compute_stem_rows(
    first_band: SeriesPlanes,
    second_band: SeriesPlanes,
    top: int,
    left: int,
    sums: NDArray[np.int32],
    lines: NDArray[np.float32],
    input_offsets: NDArray[np.uint32],
    flat_lines: Image,
    weights: Weights,
    out: MapView,
) -> None:
    """Write four rows of the stem to ``out``, from pixel (``top``, ``left``).

    ``sums`` and ``lines`` are work buffers, indexed by polarisation. ``flat_lines`` is a one-row view of ``lines``.
    """
    row_width = sums.shape[2]
    for y in range(TILE_SIZE):
        row = top + 2 * y
        for index in range(len(sums)):
            _sum_rings(second_band if index else first_band, row, left, sums[index])
        for start in range(0, row_width, _SEGMENT_WIDTH):
            width = min(_SEGMENT_WIDTH, (row_width - start + 11) // 12 * 12)
            offset = min(start, row_width - width)
            for index in range(len(sums)):
                _fill_lines(second_band if index else first_band, row, left, offset, width, sums[index], lines[index])
            segment = MapView(out.values, out.channel_count, out.top + y, offset // 2)
            project_lines(flat_lines, input_offsets, weights, width // 2, segment)


def _compute_input_offsets(polarisation_count: int, line_count: int) -> NDArray[np.uint32]:
    """Return the flat index of each input of a row's first cell, with ``line_count`` lines per polarisation."""

    def get_pixel_offsets(start_line: int, end_line: int) -> list[int]:
        return [line * _LINE_LENGTH + x for line in range(start_line, end_line) for x in range(2)]

    def get_cell_offsets(start_line: int, end_line: int) -> list[int]:
        return get_pixel_offsets(start_line, end_line)[::2]

    offsets = get_pixel_offsets(_DETAIL, _VALID)
    offsets += get_cell_offsets(_VALID, _GUIDE)
    offsets += get_pixel_offsets(_GUIDE, _RING_DETAIL)
    assert len(offsets) == INPUT_COUNT
    offsets += get_pixel_offsets(_RING_DETAIL, _RING_WEIGHT)
    offsets += get_cell_offsets(_RING_WEIGHT, _FEATURE_LINE_COUNT)
    band_starts = np.arange(polarisation_count) * line_count * _LINE_LENGTH
    return np.add.outer(band_starts, offsets).ravel().astype(np.uint32)


def estimate_series(
    bands: Sequence[SeriesPlanes], weights_path: Path, condition: Condition, with_errors: bool = False
) -> Outputs:
    """Return the intensity of each of ``bands`` without `MARGIN`, with NaN at nodata. Its sides are multiples of 32."""
    weights = load_weights(weights_path, condition)
    stem = weights.stem
    assert stem is not None
    line_count = _FEATURE_LINE_COUNT + 2 * RING_COUNT  # the additional lines store the rings' date counts
    input_offsets = _compute_input_offsets(len(bands), line_count)
    flat_lines = allocate_aligned((1, len(bands) * line_count * _LINE_LENGTH))
    flat_lines.fill(0)
    lines = flat_lines.reshape(len(bands), line_count, _LINE_LENGTH)

    def produce_rows(y: int, x: int, out: MapView) -> None:
        sums = np.empty((len(bands), 2 * RING_COUNT, 2 * out.cell_count), np.int32)
        top = 2 * y + MARGIN
        left = 2 * x + MARGIN
        _compute_stem_rows(bands[0], bands[-1], top, left, sums, lines, input_offsets, flat_lines, stem, out)

    def fill_inactive(out: MapView) -> None:
        np.copyto(out.values, np.tile(stem.bias, out.cell_count))

    dates = [band.date for band in bands]
    active = ActiveRegion(find_valid_cells(dates), fill_inactive)
    shape = get_shape_in_cells(dates[0])
    inputs = FeatureMap(shape, INPUT_MARGIN, stem.bias.shape[1], produce_rows, _STEM_BUFFER_ROWS, active)
    return run_network(inputs, dates, weights, condition, with_errors)
