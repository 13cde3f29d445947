"""Statistics of log intensity in small overlapping windows.

In the log domain speckle is additive, so the expected value of every statistic here is exactly linear in the
covariance of the speckle. A fit can therefore correct the bias of a small window.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tilespeckle.speckle import Values

WINDOW_SIZE = 7
WINDOW_STRIDE = 3  # also the side of the cell at the centre of each window
RING_SIZES = 5, 9  # the outer sides, in cells, of the near ring and the wide ring around a window
RING_HOLE_SIZE = 3  # the side, in cells, of the excluded centre of a ring. It covers the window and a margin
PIT_LAGS = 1, 2, 3

_MIN_PIXEL_COUNT = 25
_MIN_PAIR_COUNT = 8
_MIN_CELL_COUNT = 5
_FLOOR_COUNT_RATIO = 3  # the minimum of a block is a floor if it is this many times as frequent as the next value
_MAX_FLOOR_FRACTION = 0.4  # of a block. A more frequent minimum is a background or a fill value
_TIE_TOLERANCE = 1e-4  # neighbours with a smaller difference are equal up to rounding
_MAX_TIE_FRACTION = 0.8  # of neighbour pairs. Speckle has few ties, even when coarsely quantised or upsampled

Array = NDArray[np.float64]


class WindowStatistics(NamedTuple):
    """One value per window. A semivariance is half the mean squared difference between neighbours along an axis."""

    mean: Array
    variance: Array
    semivariance_x: Array
    semivariance_y: Array
    is_valid: NDArray[np.bool_]  # the window has enough valid pixels
    is_smooth: NDArray[np.bool_]  # most neighbours are equal, so the window contains no speckle


def compute_log_intensity(block: NDArray[np.floating]) -> Array:
    """Return the log of the intensity in ``block``, padded to at least one window, with NaN for invalid pixels.

    A minimum that is far more frequent than the next value is a floor to which a processor clipped the data. Those
    pixels are invalid too.
    """
    values = np.where((block > 0) & (block < np.inf), block, np.nan)
    is_minimum = _mask_minimum(values)
    minimum_count = np.count_nonzero(is_minimum)
    if _FLOOR_COUNT_RATIO < minimum_count < _MAX_FLOOR_FRACTION * np.count_nonzero(values > 0):
        above_minimum = np.where(is_minimum, np.nan, values)
        if _FLOOR_COUNT_RATIO * np.count_nonzero(_mask_minimum(above_minimum)) < minimum_count:
            values = above_minimum
    logs = np.full(np.maximum(block.shape, WINDOW_SIZE), np.nan)
    np.log(values, out=logs[: block.shape[0], : block.shape[1]], dtype=np.float64)
    return logs


def _mask_minimum(values: NDArray[np.floating]) -> NDArray[np.bool_]:
    return values == np.fmin.reduce(values, axis=None)


def compute_statistics(logs: Array) -> WindowStatistics:
    """Return the statistics of each window of the log intensity ``logs``."""
    values, valid_mask = _fill_nan(logs)
    pixel_count = _sum_windows(valid_mask)
    mean, variance = _compute_moments(pixel_count, _sum_windows(values), _sum_windows(values**2))
    differences_x = logs[:, 1:] - logs[:, :-1]
    differences_y = logs[1:] - logs[:-1]
    semivariance_x, pair_count_x, tie_count_x = _compute_semivariance(differences_x, WINDOW_SIZE, WINDOW_SIZE - 1)
    semivariance_y, pair_count_y, tie_count_y = _compute_semivariance(differences_y, WINDOW_SIZE - 1, WINDOW_SIZE)
    is_valid = (pixel_count >= _MIN_PIXEL_COUNT) & (np.minimum(pair_count_x, pair_count_y) >= _MIN_PAIR_COUNT)
    is_smooth = tie_count_x + tie_count_y > _MAX_TIE_FRACTION * (pair_count_x + pair_count_y)
    return WindowStatistics(mean, variance, semivariance_x, semivariance_y, is_valid, is_smooth)


def compute_context_variance(logs: Array) -> Array:
    """Return the variance of the cell means around each window of ``logs``, or infinity where too few are valid.

    The context shares no pixel with the window, so selecting windows by it does not bias their speckle. The result is
    the geometric mean over two rings: the wide ring detects faint texture, and the near ring fits in a small field.
    """
    values, valid_mask = _fill_nan(logs)
    margin = (WINDOW_SIZE - WINDOW_STRIDE) // 2
    interior = np.s_[margin:-margin, margin:-margin]
    pixel_count = _sum_windows(valid_mask[interior], WINDOW_STRIDE, WINDOW_STRIDE)
    is_valid = 2 * pixel_count > WINDOW_STRIDE**2
    cell_means = is_valid * _sum_windows(values[interior], WINDOW_STRIDE, WINDOW_STRIDE) / np.maximum(pixel_count, 1)

    terms = np.array([is_valid, cell_means, cell_means**2])
    hole_sums = _sum_centred_squares(terms, RING_HOLE_SIZE)
    product = np.ones(cell_means.shape)
    for ring_size in RING_SIZES:
        cell_count, total, square_sum = _sum_centred_squares(terms, ring_size) - hole_sums
        _, variance = _compute_moments(cell_count, total, square_sum)
        product = np.where(cell_count >= _MIN_CELL_COUNT, product * variance, np.nan)
    return np.where(np.isnan(product), np.inf, np.sqrt(product))


def compute_pit_depths(logs: Array) -> Array:
    """Return the mean pit depth in each window of ``logs``, for each of ``PIT_LAGS``.

    The pit depth of a pixel is how far it is below the lowest of its four neighbours at that lag, or else 0.
    """
    halo = max(PIT_LAGS)
    row_count, column_count = logs.shape
    padded = np.pad(logs.astype(np.float32), halo, constant_values=np.nan)

    def get_shifted(row_offset: int, column_offset: int) -> Values:
        top = halo + row_offset
        left = halo + column_offset
        return padded[top : top + row_count, left : left + column_count]

    def compute_neighbour_minimum(lag: int) -> Values:
        vertical = np.minimum(get_shifted(lag, 0), get_shifted(-lag, 0))
        horizontal = np.minimum(get_shifted(0, lag), get_shifted(0, -lag))
        return np.minimum(vertical, horizontal)

    neighbour_minima = np.array([compute_neighbour_minimum(lag) for lag in PIT_LAGS])
    depths, valid_mask = _fill_nan(np.maximum(neighbour_minima - get_shifted(0, 0), 0))
    mean_depths = _sum_windows(depths) / np.maximum(_sum_windows(valid_mask), 1)
    return mean_depths.astype(np.float64)


def compute_coherence_terms(first_logs: Array, second_logs: Array) -> Array:
    """Return two terms for each window of two dates, whose means have a quotient near the ``rho_t`` of the speckle.

    The numerator is the negated covariance of the squared log ratio of the dates with the log of their sum. The
    denominator is the product of the variances of the log ratio and the log sum. With independent speckle the ratio is
    independent of the sum, for any texture that multiplies both dates. With temporally correlated speckle, bright
    pixels have ratios closer to 1.
    """
    log_ratio, valid_mask = _fill_nan(first_logs - second_logs)
    with np.errstate(invalid="ignore"):
        log_sum, _ = _fill_nan(np.logaddexp(first_logs, second_logs))
    pixel_count = np.maximum(_sum_windows(valid_mask), 1)

    def average_windows(values: Array) -> Array:
        return _sum_windows(values) / pixel_count

    ratio_mean = average_windows(log_ratio)
    sum_mean = average_windows(log_sum)
    ratio_mean_square = average_windows(log_ratio**2)
    ratio_variance = ratio_mean_square - ratio_mean * ratio_mean
    sum_variance = average_windows(log_sum**2) - sum_mean * sum_mean
    covariance = average_windows(log_ratio * log_sum) - ratio_mean * sum_mean
    numerator = ratio_mean_square * sum_mean + 2 * ratio_mean * covariance - average_windows(log_ratio**2 * log_sum)
    return np.array([numerator, ratio_variance * sum_variance])


def _sum_centred_squares(planes: Array, size: int) -> Array:
    """Return the sum of the square of side ``size`` that is centred on each cell of each of ``planes``."""
    radius = size // 2
    padded = np.zeros((planes.shape[0], planes.shape[1] + 2 * radius, planes.shape[2] + 2 * radius))
    padded[:, radius:-radius, radius:-radius] = planes
    return _sum_windows(padded, size, size, stride=1)


def _fill_nan(values: Array) -> tuple[Array, NDArray[np.uint8]]:
    """Return ``values`` with 0 in place of NaN, and a mask that is 1 where the value was not NaN."""
    is_valid = values == values
    if not is_valid.all():
        values = np.where(is_valid, values, 0)
    return values, is_valid.view(np.uint8)


def _sum_windows(
    values: Values, height: int = WINDOW_SIZE, width: int = WINDOW_SIZE, stride: int = WINDOW_STRIDE
) -> Values:
    """Return the sum of each complete ``height`` x ``width`` window of the last two axes, every ``stride`` pixels."""
    for size in height, width:
        position_count = values.shape[-2] - size + 1
        total = values[..., :position_count:stride, :].copy()
        for shift in range(1, size):
            total += values[..., shift : shift + position_count : stride, :]
        values = total.swapaxes(-2, -1)
    return values


def _compute_moments(count: NDArray[np.number], total: Array, square_sum: Array) -> tuple[Array, Array]:
    """Return the mean and the sample variance of ``count`` values with the sums ``total`` and ``square_sum``."""
    count = np.maximum(count, 2)
    mean = total / count
    return mean, np.maximum(square_sum - total * mean, 0) / (count - 1)


def _compute_semivariance(
    differences: Array, height: int, width: int
) -> tuple[Array, NDArray[np.uint8], NDArray[np.uint8]]:
    """Return half the mean square of ``differences`` in each window, their count, and the count of ties."""
    values, valid_mask = _fill_nan(differences)
    pair_count = _sum_windows(valid_mask, height, width)
    tie_count = _sum_windows((abs(differences) < _TIE_TOLERANCE).view(np.uint8), height, width)
    semivariance = _sum_windows(values**2, height, width) / (2 * np.maximum(pair_count, 1))
    return semivariance, pair_count, tie_count
