"""Zeros and negatives: detecting which of them are fill, and making the others valid input for a filter.

Rounding and the subtraction of thermal noise produce measurements at and below zero, but filters need positive
intensity. So a smooth *pedestal* (an offset) is added around such pixels, and subtracted from the filtered result. That
preserves the mean. It is also the correct model: with the thermal noise added back, the data is ordinary speckle.

Every rule depends on a bounded neighbourhood, on a lattice that is anchored at the image's origin.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tilespeckle.kernels.jit import inline, kernel
from tilespeckle.kernels.lattice import (
    SPACING,
    compute_node_sums,
    compute_wide_mean,
    interpolate_nodes,
    sum_adjacent_nodes,
)
from tilespeckle.kernels.planes import compute_log, crop_margin
from tilespeckle.speckle import Image

PEDESTAL_RADIUS = 2 * SPACING  # how far the pedestal extends from a zero or a negative
MARGIN = 5 * SPACING  # the halo of `add_pedestal`

# Fill is a rectangle with one of these radii that contains no measurement, and more zeros than speckle can explain.
_FILL_RADII = np.array([(2, 2), (3, 3), (6, 6), (0, 12), (12, 0), (2, 16), (16, 2)])
_CERTAIN_FILL_COUNT = 165  # a rectangle with this many zeros is always fill
_MIN_SURPRISAL = 100  # fill has probability exp(-100) or less for independent pixels. Real ones are strongly correlated
_CONTEXT_RADIUS = 16  # of the square in which the fraction of scattered zeros is measured
_MAX_SCATTERED_DISTANCE = 6  # a scattered zero has a measurement within this distance in all four directions
_FILL_DILATION = 2  # zeros within this distance of fill are its irregular edge

_LOCAL_RADIUS = 3  # of the square in which the local intensity level is measured
_ZERO_FRACTION = 0.02  # of the local level: the approximate value of a pixel before it was rounded to zero
_MAX_NEGATIVE_FACTOR = 8  # times the wide level: the most that noise can be below zero
_SENTINEL_FACTOR = 30  # times the wide level: a value further below zero is a nodata sentinel, such as -9999
_PEDESTAL_FACTOR = 10  # times the RMS deficit of the pixels, which makes nearly all of them positive
_MIN_RESULT_FRACTION = 0.002  # of the pedestal

Mask = NDArray[np.bool_]
SummedAreaTable = NDArray[np.int32]


class OffsetIntensity(NamedTuple):
    intensity: Image  # positive, with NaN for nodata
    pedestal: Image | None = None  # the offset that was added to it


@kernel
def _accumulate_table(table: SummedAreaTable) -> None:
    """Replace the counts in ``table`` by their inclusive cumulative sums along both axes."""
    for y in range(table.shape[0]):
        total = 0
        for x in range(table.shape[1]):
            total += table[y, x]
            table[y, x] = total + (table[y - 1, x] if y else 0)


def _build_summed_area_table(mask: Mask) -> SummedAreaTable:
    table = np.zeros((mask.shape[0] + 1, mask.shape[1] + 1), np.int32)
    table[1:, 1:] = mask
    _accumulate_table(table)
    return table


@inline
def _count_pixels(table: SummedAreaTable, y: int, x: int, radius_y: int, radius_x: int) -> int:
    """Return the number of set pixels within ``radius_y`` rows and ``radius_x`` columns of (``y``, ``x``)."""
    top = y - radius_y
    bottom = y + radius_y + 1
    left = x - radius_x
    right = x + radius_x + 1
    return table[bottom, right] - table[top, right] - table[bottom, left] + table[top, left]


@kernel
def _find_scattered_zeros(is_zero: Mask, measured: SummedAreaTable, out: Mask) -> None:
    margin = _MAX_SCATTERED_DISTANCE
    radius = _MAX_SCATTERED_DISTANCE // 2
    for y in range(margin, out.shape[0] - margin):
        for x in range(margin, out.shape[1] - margin):
            if is_zero[y, x]:
                left_count = _count_pixels(measured, y, x - radius, 0, radius)
                right_count = _count_pixels(measured, y, x + radius, 0, radius)
                above_count = _count_pixels(measured, y - radius, x, radius, 0)
                below_count = _count_pixels(measured, y + radius, x, radius, 0)
                out[y, x] = min(left_count, right_count) > 0 and min(above_count, below_count) > 0


@kernel
def _mark_fill(
    is_measured: Mask,
    measured: SummedAreaTable,
    zeros: SummedAreaTable,
    scattered: SummedAreaTable,
    corners: NDArray[np.int32],
) -> None:
    """Mark each dilated rectangle of fill in ``corners``, by +1 and -1 at its corners."""
    margin = _CONTEXT_RADIUS + _FILL_DILATION + 1
    for y in range(margin, is_measured.shape[0] - margin):
        for x in range(margin, is_measured.shape[1] - margin):
            if is_measured[y, x] or not _count_pixels(zeros, y, x, _CONTEXT_RADIUS, _CONTEXT_RADIUS):
                continue
            scattered_count = _count_pixels(scattered, y, x, _CONTEXT_RADIUS, _CONTEXT_RADIUS)
            measured_count = _count_pixels(measured, y, x, _CONTEXT_RADIUS, _CONTEXT_RADIUS)
            for index in range(len(_FILL_RADII)):
                radius_y = _FILL_RADII[index, 0]
                radius_x = _FILL_RADII[index, 1]
                if _count_pixels(measured, y, x, radius_y, radius_x):
                    continue
                zero_count = _count_pixels(zeros, y, x, radius_y, radius_x)
                scattered_outside = scattered_count - _count_pixels(scattered, y, x, radius_y, radius_x)
                if (
                    zero_count >= _CERTAIN_FILL_COUNT
                    or zero_count * math.log(1 + measured_count / (scattered_outside + 0.2)) >= _MIN_SURPRISAL
                ):
                    top = y - radius_y - _FILL_DILATION
                    bottom = y + radius_y + _FILL_DILATION + 1
                    left = x - radius_x - _FILL_DILATION
                    right = x + radius_x + _FILL_DILATION + 1
                    corners[top, left] += 1
                    corners[top, right] -= 1
                    corners[bottom, left] -= 1
                    corners[bottom, right] += 1


def _detect_fill(block: Image) -> Mask:
    """Return a mask of the solid areas of zero, or of one negative value, that speckle in ``block`` cannot explain."""
    is_zero = block == 0
    is_negative = block < 0
    if is_negative.any():
        for axis in (0, 1):
            is_repeated = is_negative & (block == np.roll(block, 1, axis))
            is_zero |= is_repeated | np.roll(is_repeated, -1, axis)
    is_measured = ~is_zero & (block == block)
    measured = _build_summed_area_table(is_measured)
    is_scattered = np.zeros_like(is_zero)
    _find_scattered_zeros(is_zero, measured, is_scattered)
    zeros = _build_summed_area_table(is_zero)
    scattered = _build_summed_area_table(is_scattered)
    coverage = np.zeros(block.shape, np.int32)
    _mark_fill(is_measured, measured, zeros, scattered, coverage)
    _accumulate_table(coverage)
    return is_zero & (coverage > 0)


@inline
def _compute_local_level(logs: Image, y: int, x: int, default: float) -> float:
    """Return the geometric mean of the pixels around (``y``, ``x``), or ``default`` if all their ``logs`` are NaN."""
    total = 0.0
    count = 0
    for row in range(y - _LOCAL_RADIUS, y + _LOCAL_RADIUS + 1):
        for column in range(x - _LOCAL_RADIUS, x + _LOCAL_RADIUS + 1):
            if logs[row, column] == logs[row, column]:
                total += logs[row, column]
                count += 1
    return math.exp(total / count) if count else default


@kernel
def _compute_deficits(block: Image, logs: Image, wide_logs: Image, floors: Image, squared_deficits: Image) -> None:
    """For each non-positive pixel of ``block``, store a minimum value in ``floors``, and its squared deficit from that.

    ``block`` is modified: nodata sentinels become NaN, and other negatives are clamped.
    """
    margin = (len(logs) - len(block)) // 2
    wide_margin = (len(wide_logs) - len(block)) // 2
    for y in range(block.shape[0]):
        for x in range(block.shape[1]):
            value = block[y, x]
            squared_deficits[y, x] = 0 if value == value else np.nan
            if not value <= 0:
                continue
            level = math.exp(wide_logs[y + wide_margin, x + wide_margin])
            if value == -1 or (value < -1 and not -value < _SENTINEL_FACTOR * level) or (value == 0 and level != level):
                block[y, x] = np.nan
                squared_deficits[y, x] = np.nan
                continue
            level = level if level == level else -value
            block[y, x] = max(value, -_MAX_NEGATIVE_FACTOR * level)
            floors[y, x] = _ZERO_FRACTION * _compute_local_level(logs, y + margin, x + margin, level)
            squared_deficits[y, x] = (floors[y, x] - block[y, x]) ** 2


def add_pedestal(intensity: Image) -> OffsetIntensity:
    """Return signed ``intensity`` plus its pedestal, without ``MARGIN`` and with NaN for fill.

    The edges of ``intensity`` must be aligned with the lattice.
    """
    logs = compute_log(intensity)
    block = crop_margin(
        np.where(_detect_fill(intensity), np.float32(np.nan), intensity), (MARGIN - PEDESTAL_RADIUS,) * 2
    )
    floors = np.zeros_like(block)
    squared_deficits = np.empty_like(block)
    _compute_deficits(block, logs, compute_wide_mean(logs), floors, squared_deficits)
    block = crop_margin(block, (PEDESTAL_RADIUS,) * 2)
    floors = crop_margin(floors, (PEDESTAL_RADIUS,) * 2)

    total, weight = compute_node_sums(squared_deficits)
    with np.errstate(all="ignore"):
        node_pedestals = _PEDESTAL_FACTOR * np.sqrt(sum_adjacent_nodes(total) / sum_adjacent_nodes(weight))
    node_pedestals[~(total[1:-1, 1:-1] > 0) | np.isinf(node_pedestals)] = 0
    if not node_pedestals.any():
        return OffsetIntensity(np.maximum(block, floors / 4))
    pedestal = interpolate_nodes(node_pedestals)
    return OffsetIntensity(np.maximum(block + pedestal, floors / 4), pedestal)


def subtract_pedestal(result: Image, pedestal: Image) -> Image:
    """Return a filter's ``result`` minus ``pedestal``. Where the signal is below the noise, it is slightly positive."""
    return np.maximum(result - pedestal, np.minimum(result, pedestal) * np.float32(_MIN_RESULT_FRACTION))
