"""The local noise field: where the noise of a block differs significantly from its model, and by what factor.

A field is estimated within each tile from the surrounding pixels. So each date has its own field, no pass over the
scene is needed, and the result is independent of the tiling. A field has one value at each cell corner.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tilespeckle.kernels.elementary import log
from tilespeckle.kernels.jit import inline, kernel
from tilespeckle.kernels.order import compute_weighted_rank_sum
from tilespeckle.kernels.planes import allocate_aligned, crop_margin
from tilespeckle.kernels.simd import LANES, Vec, full, load, maximum, minimum, muladd, store, where
from tilespeckle.kernels.windows import compute_box_mean
from tilespeckle.noise.expected import find_decorrelation_lag, predict_pit_depth, predict_semivariance
from tilespeckle.speckle import Image, NoiseModel, compute_log_correlation, compute_log_variance
from tilespeckle.window import Window

REVISION = 3  # of the local noise estimator. Revision 1 applies one model to a whole band
CELL_SIZE = 8
LEVEL_RATIO = 1.3  # the ratio of the log variances of consecutive levels

_MAX_LAG = 4
_MAX_CORRELATION = 0.3  # of the speckle, between the two pixels of a difference
_MAX_DIFFERENCE = 5.0  # of logs. It limits the influence of a pixel that was clipped to nearly zero
_MIN_DIFFERENCE_COUNT = 32  # of the 128 differences in a cell
_BUFFER_ROW_COUNT = 16  # the height of the ring buffer of logs

_MEDIAN_RADIUS = 4  # in cells
_DILATION_RADIUS = 2  # a corner takes the maximum level of this many cells on each side
HALO = (_MEDIAN_RADIUS + _DILATION_RADIUS + 1) * CELL_SIZE  # the halo of a field, in pixels
_MIN_VALID_CELL_COUNT = 12
# The variance must be this many times lower or higher than the model's to be statistically significant.
_DECREASE_THRESHOLD = 1.4
_INCREASE_THRESHOLD = 1.3
_NARROW_INCREASE_THRESHOLD = 4.0  # the same for an estimate from the pit depths of only four cells
_PIT_TOLERANCE = 1.35  # multiplies the variance from pit depths, whose median over cells is biased low and noisy
_MIN_LOOKS = 0.4
_MAX_DECREASE = 16

_INTERPOLATION_WEIGHTS = ((np.arange(CELL_SIZE) + 0.5) / CELL_SIZE).astype(np.float32)

Levels = NDArray[np.int8]  # the local log variance is that of the model times `LEVEL_RATIO` ** level


class CellStatistics(NamedTuple):
    """One value per cell. It is NaN where the cell has too few valid pixels, or is constant."""

    semivariance: Image  # half the mean squared log difference
    pit_depth: Image  # the mean depth of a pixel below the lowest of its four neighbours


@inline
def _accumulate_difference(square_sum: Vec, count: Vec, difference: Vec) -> tuple[Vec, Vec]:
    """Return ``square_sum`` and ``count`` with the clipped ``difference`` added, in the lanes where it is not NaN."""
    magnitude = minimum(_MAX_DIFFERENCE, abs(difference))
    is_valid = magnitude == magnitude
    return where(is_valid, muladd(magnitude, magnitude, square_sum), square_sum), where(is_valid, count + 1, count)


@kernel
def _fill_cell_statistics(
    block: Image, top: int, left: int, lag: int, logs: Image, lane_sums: Image, semivariance: Image, pit_depth: Image
) -> None:
    """Fill ``semivariance`` and ``pit_depth`` at ``lag``, for the cells of ``block`` that start at (top, left).

    ``logs`` is a ring buffer of the most recent rows, with a margin of one cell on each side. ``lane_sums`` is scratch.
    """
    next_y = -lag
    for row in range(semivariance.shape[0]):
        for y in range(next_y, (row + 1) * CELL_SIZE + lag):
            for x in range(0, logs.shape[1], LANES):
                store(logs, y % _BUFFER_ROW_COUNT, x, log(load(block, top + y, left - CELL_SIZE + x)))
        next_y = (row + 1) * CELL_SIZE + lag
        for x in range(CELL_SIZE, logs.shape[1] - CELL_SIZE, LANES):
            square_sums = full(0)
            difference_counts = full(0)
            depth_sums = full(0)
            depth_counts = full(0)
            for y in range(row * CELL_SIZE, (row + 1) * CELL_SIZE):
                centre = load(logs, y % _BUFFER_ROW_COUNT, x)
                north = load(logs, (y - lag) % _BUFFER_ROW_COUNT, x) - centre
                south = load(logs, (y + lag) % _BUFFER_ROW_COUNT, x) - centre
                west = load(logs, y % _BUFFER_ROW_COUNT, x - lag) - centre
                east = load(logs, y % _BUFFER_ROW_COUNT, x + lag) - centre
                square_sums, difference_counts = _accumulate_difference(square_sums, difference_counts, south)
                square_sums, difference_counts = _accumulate_difference(square_sums, difference_counts, east)
                is_valid = abs(north + south + west + east) >= 0  # false if any of them is NaN
                depth = minimum(minimum(minimum(north, south), minimum(west, east)), _MAX_DIFFERENCE)
                depth_sums = where(is_valid, depth_sums + maximum(depth, 0), depth_sums)
                depth_counts = where(is_valid, depth_counts + 1, depth_counts)
            store(lane_sums, 0, 0, square_sums)
            store(lane_sums, 1, 0, difference_counts)
            store(lane_sums, 2, 0, depth_sums)
            store(lane_sums, 3, 0, depth_counts)
            for cell_index in range(LANES // CELL_SIZE):
                square_sum = np.float32(0)
                difference_count = np.float32(0)
                depth_sum = np.float32(0)
                depth_count = np.float32(0)
                for lane in range(cell_index * CELL_SIZE, (cell_index + 1) * CELL_SIZE):
                    square_sum += lane_sums[0, lane]
                    difference_count += lane_sums[1, lane]
                    depth_sum += lane_sums[2, lane]
                    depth_count += lane_sums[3, lane]
                column = x // CELL_SIZE - 1 + cell_index
                is_usable = difference_count >= _MIN_DIFFERENCE_COUNT and square_sum > 0
                semivariance[row, column] = square_sum / (2 * difference_count) if is_usable else np.nan
                pit_depth[row, column] = depth_sum / depth_count if is_usable else np.nan


class NoiseMaps(NamedTuple):
    """The noise layers of a product, as blocks with the same window as its intensity."""

    looks: Image | None = None
    floor: Image | None = None  # the thermal noise that was subtracted, as intensity

    @property
    def has_any_map(self) -> bool:
        return any(noise_map is not None for noise_map in self)


def get_input_window(window: Window) -> Window:
    """Return the window of pixels on which the field of ``window`` depends."""
    return window.align_to(LANES).pad((HALO, HALO))


def compute_cell_statistics(block: Image, block_window: Window, window: Window, noise: NoiseModel) -> CellStatistics:
    """Return the statistics of the cells that the field of ``window`` needs.

    ``block`` is the intensity in ``block_window``. ``noise`` determines the lag of the differences.
    """
    cell_window = _get_cell_window(window).relative_to(block_window)
    row_count, column_count = cell_window.shape
    cells = CellStatistics(*np.empty((2, row_count // CELL_SIZE, column_count // CELL_SIZE), np.float32))
    logs = allocate_aligned((_BUFFER_ROW_COUNT, column_count + 2 * CELL_SIZE))
    lane_sums = allocate_aligned((4, LANES))
    _fill_cell_statistics(block, cell_window.top, cell_window.left, _choose_lag(noise), logs, lane_sums, *cells)
    return cells


def _get_cell_window(window: Window) -> Window:
    """Return the area of the cells for ``window``: a multiple of 16 wide, and one cell inside the input window."""
    return get_input_window(window).pad((-CELL_SIZE, -CELL_SIZE))


def _choose_lag(noise: NoiseModel) -> int:
    return find_decorrelation_lag(noise, _MAX_CORRELATION, _MAX_LAG)


@cache
def _build_median_weights() -> Image:
    """Return the weight of each rank (row) in the median, for each count of valid values (column)."""
    weights = np.zeros((2 * _MEDIAN_RADIUS + 1, 2 * _MEDIAN_RADIUS + 2), np.float32)
    for count in range(1, weights.shape[1]):
        np.add.at(weights[:, count], [(count - 1) // 2, count // 2], 0.5)
    return weights


def _pad_right(cells: Image) -> Image:
    """Return ``cells`` with ``LANES`` more columns of NaN, so that it is wide enough for a vector kernel."""
    return np.pad(cells, ((0, 0), (0, LANES)), constant_values=np.nan)


def _compute_separable_median(cells: Image) -> Image:
    """Return the median of ``cells`` along x and then y. It rejects edges and targets, and preserves a step."""
    row_medians = compute_weighted_rank_sum(_pad_right(cells), (0, _MEDIAN_RADIUS), _build_median_weights())
    return compute_weighted_rank_sum(row_medians, (_MEDIAN_RADIUS, 0), _build_median_weights())[:, :-LANES]


def _compute_cell_means(block: Image, block_window: Window, window: Window) -> Image:
    """Return the mean of ``block`` around each cell for ``window``, from every fourth pixel."""
    subsampled = np.ascontiguousarray(block[get_input_window(window).get_slices_in(block_window)][2::4, 2::4])
    return compute_box_mean(_pad_right(subsampled), (2, 2))[::2, :-LANES:2]


def _approximate_log_variance(looks: Image) -> Image:
    """Return `compute_log_variance` of ``looks`` within 1e-5, many times as fast.

    This applies the recurrence of the trigamma function twice, and then its asymptotic series.
    """
    reciprocal = 1 / (looks + 2)
    series = reciprocal * (1 + reciprocal * (1 / 2 + reciprocal * (1 / 6 - reciprocal * reciprocal / 30)))
    return np.asarray(1 / np.square(looks) + 1 / np.square(looks + 1) + series, np.float32)


def predict_factors_from_maps(
    noise_maps: NoiseMaps, block: Image, block_window: Window, window: Window, noise: NoiseModel
) -> Image:
    """Return the variance that ``noise_maps`` predict in each cell for ``window``, divided by that of ``noise``.

    ``block`` is the intensity in ``block_window``. The result is 1 where the maps are nodata.
    """
    looks: Image | np.float32 = np.float32(noise.looks)
    if noise_maps.looks is not None:
        looks = _compute_cell_means(noise_maps.looks, block_window, window)
    if noise_maps.floor is not None:  # after the subtraction of a floor N, the variance is (I + N)**2 / L
        floor_means = _compute_cell_means(noise_maps.floor, block_window, window)
        noise_to_signal = floor_means / _compute_cell_means(block, block_window, window)
        looks = looks / np.square(1 + np.nan_to_num(noise_to_signal).clip(max=10))
    factors = _approximate_log_variance(np.maximum(looks, np.float32(_MIN_LOOKS))) / compute_log_variance(noise.looks)
    return np.nan_to_num(factors, nan=1).astype(np.float32)


def estimate_levels(
    semivariance: Image, noise: NoiseModel, pit_depth: Image | None = None, prior_factors: Image | None = None
) -> Levels | None:
    """Return the field for cells with ``semivariance``, or None if ``noise`` fits everywhere.

    With ``pit_depth``, an increase counts only as far as the pit depths confirm that it is speckle. ``prior_factors``
    are from `predict_factors_from_maps`, and apply unless the pixels differ significantly from them.
    """
    cell_factors = semivariance / np.float32(predict_semivariance(noise, _choose_lag(noise)))
    factors = _compute_separable_median(cell_factors if prior_factors is None else cell_factors / prior_factors)
    is_higher = factors > _INCREASE_THRESHOLD
    is_lower = (factors > 0) & (factors < 1 / _DECREASE_THRESHOLD)
    narrow_factors = None if pit_depth is None else _estimate_narrow_factors(cell_factors, pit_depth, noise)
    if prior_factors is None and not (is_higher | is_lower).any():
        return None if narrow_factors is None else _quantise_factors(narrow_factors, noise)

    if pit_depth is not None and is_higher.any():
        deviation = np.sqrt(cell_factors * np.float32(compute_log_variance(noise.looks))).clip(max=2)
        expected_depth = predict_pit_depth(noise, _choose_lag(noise), deviation) * np.sqrt(semivariance)
        speckle_fraction = np.square(_compute_separable_median(pit_depth / expected_depth + 1e-6))
        is_higher &= factors * speckle_fraction > _INCREASE_THRESHOLD
        factors = np.where(is_higher, factors * np.minimum(speckle_fraction * _PIT_TOLERANCE, 1), factors)

    valid_mask = np.isfinite(semivariance).astype(np.float32)
    valid_fraction = compute_box_mean(_pad_right(valid_mask), (_MEDIAN_RADIUS, _MEDIAN_RADIUS))[:, :-LANES]
    has_enough_cells = valid_fraction * (2 * _MEDIAN_RADIUS + 1) ** 2 >= _MIN_VALID_CELL_COUNT
    factors = np.where((is_higher | is_lower) & has_enough_cells, factors, 1)
    if prior_factors is not None:
        factors = factors * prior_factors[_MEDIAN_RADIUS:-_MEDIAN_RADIUS, _MEDIAN_RADIUS:-_MEDIAN_RADIUS]

    levels = _quantise_factors(factors, noise)
    for _ in range(2 * _DILATION_RADIUS - 1):  # at a boundary, oversmoothing causes less error than undersmoothing
        levels = np.maximum(levels[:-1], levels[1:])
        levels = np.maximum(levels[:, :-1], levels[:, 1:])
    if narrow_factors is not None:
        # Elsewhere the median is the more reliable estimate.
        is_missed = (narrow_factors > 1) & (narrow_factors > _NARROW_INCREASE_THRESHOLD / 2 * LEVEL_RATIO**levels)
        levels = np.where(is_missed, _quantise_factors(narrow_factors, noise), levels)
    return levels if levels.any() else None


def _quantise_factors(factors: Image, noise: NoiseModel) -> Levels:
    max_factor = max(compute_log_variance(_MIN_LOOKS) / compute_log_variance(noise.looks), 1)
    return np.rint(np.log(factors.clip(1 / _MAX_DECREASE, max_factor)) / math.log(LEVEL_RATIO)).astype(np.int8)


def _estimate_narrow_factors(cell_factors: Image, pit_depth: Image, noise: NoiseModel) -> Image | None:
    """Return the variance factor of each corner whose four cells are far noisier than ``noise``, and 1 elsewhere.

    The result is None if there is no such corner. This detects water bodies that are too narrow for the median. The
    test uses only ``pit_depth``, because a shoreline raises ``cell_factors`` but has no pits.
    """

    def average_at_corners(cells: Image) -> Image:
        cells = crop_margin(cells, (_MEDIAN_RADIUS + _DILATION_RADIUS - 1,) * 2)
        return (cells[:-1, :-1] + cells[:-1, 1:] + cells[1:, :-1] + cells[1:, 1:]) / np.float32(4)

    lag = _choose_lag(noise)
    deviation = compute_log_variance(noise.looks) ** 0.5
    expected_depth = predict_pit_depth(noise, lag, deviation) * predict_semivariance(noise, lag) ** 0.5
    pit_factors = np.square(average_at_corners(pit_depth) / expected_depth)
    is_noisy = pit_factors > _NARROW_INCREASE_THRESHOLD
    if not is_noisy.any():
        return None
    factors = np.minimum(pit_factors, average_at_corners(cell_factors)).clip(min=1)
    return np.where(is_noisy, factors, 1).astype(np.float32)


def interpolate_along_x(corners: Image) -> Image:
    """Return each row of ``corners``, linearly interpolated to the pixel columns."""
    corner_rows = corners[:, :-1, None] + np.diff(corners, axis=1)[..., None] * _INTERPOLATION_WEIGHTS
    return corner_rows.reshape(len(corners), -1).astype(np.float32, copy=False)


@inline
def interpolate_along_y(corner_rows: Image, y: int, x: int) -> Vec:
    """Return the vector of pixels at (y, x), interpolated along y between two rows of ``corner_rows``.

    ``corner_rows`` is the result of `interpolate_along_x`. Its last row applies to all pixels below it.
    """
    row = min(y // CELL_SIZE, len(corner_rows) - 1)
    above = load(corner_rows, row, x)
    below = load(corner_rows, min(row + 1, len(corner_rows) - 1), x)
    return above + (below - above) * _INTERPOLATION_WEIGHTS[y % CELL_SIZE]


def interpolate_corners(corners: Image) -> Image:
    """Return ``corners``, bilinearly interpolated to the pixels. The result is exact between equal corners."""
    corner_rows = interpolate_along_x(corners)
    pixels = corner_rows[:-1, None] + np.diff(corner_rows, axis=0)[:, None] * _INTERPOLATION_WEIGHTS[:, None]
    return pixels.reshape(-1, corner_rows.shape[1])


def crop_levels(levels: Levels | None, window: Window, subwindow: Window) -> Levels | None:
    """Return the field of ``subwindow``, cropped from ``levels``, which is the field of ``window``."""
    if levels is None:
        return None
    relative = subwindow.align_to(LANES).relative_to(window.align_to(LANES))
    return levels[
        relative.top // CELL_SIZE : relative.bottom // CELL_SIZE + 1,
        relative.left // CELL_SIZE : relative.right // CELL_SIZE + 1,
    ]


class SeriesFieldEstimator:
    """Estimates the field of the mean noise of a series: the semivariance of its dates, minus that of their mean."""

    def __init__(self, window: Window, noise: NoiseModel) -> None:
        self._window = window
        self._noise = noise
        row_count, column_count = _get_cell_window(window).shape
        self._semivariance_sum = np.zeros((row_count // CELL_SIZE, column_count // CELL_SIZE), np.float32)
        self._date_count = np.zeros_like(self._semivariance_sum)

    def add_date(self, block: Image, block_window: Window) -> None:
        """Accumulate one date, whose intensity in ``block_window`` is ``block``."""
        semivariance = compute_cell_statistics(block, block_window, self._window, self._noise).semivariance
        self._semivariance_sum += np.nan_to_num(semivariance)
        self._date_count += np.isfinite(semivariance)

    def estimate_levels(self, mean: Image, block_window: Window) -> Levels | None:
        """Return the field. ``mean`` is the unfiltered geometric mean of the dates in ``block_window``."""
        persistent = compute_cell_statistics(mean, block_window, self._window, self._noise).semivariance
        with np.errstate(all="ignore"):
            varying = (self._semivariance_sum - self._date_count * persistent) / (self._date_count - 1)
            varying = np.maximum(varying, 1e-9)
        varying /= 1 - np.float32(compute_log_correlation(self._noise.looks, self._noise.rho_t))
        return estimate_levels(np.where(self._date_count > 1, varying, np.nan), self._noise)
