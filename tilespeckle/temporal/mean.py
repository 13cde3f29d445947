"""The mean of the logs of a series, accumulated one date at a time, without ghosting or seams.

A date's ratio must cancel whatever this mean contains and the date does not, and a filtered ratio cancels only smooth
differences. So the mean excludes two kinds of sharp detail: that of a single date, such as a ship or the shoreline of
a flood, and the step at the edge of a footprint. An intermittent target is excluded too, and the dates that contain it
preserve it through their ratios.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tilespeckle.kernels.elementary import exp, log
from tilespeckle.kernels.jit import inline, kernel
from tilespeckle.kernels.lattice import SPACING, compute_node_means, compute_node_sums, interpolate_nodes
from tilespeckle.kernels.planes import (
    allocate_interior,
    compute_log,
    crop_to_shape,
    get_centre_view,
    get_vector_column,
    get_vector_indices,
)
from tilespeckle.kernels.simd import LANES, Vec, every, full, load, maximum, minimum, store, where
from tilespeckle.speckle import Image, NoiseModel, compute_log_mean, compute_quantile, compute_variance_of_mean
from tilespeckle.window import Shape, Window

_OUTLIER_PROBABILITY = 1e-3
_ABSENCE_PROBABILITY = 0.01
_MIN_OUTLIER_THRESHOLD = 0.6  # in logs: data with many looks has real changes larger than its speckle everywhere
_TARGET_CONTRAST = 0.9  # in logs: of a target against the background
_MIN_TARGET_GAP = 0.8  # in logs: between the dates with a target and those without it
_STRIP_HEIGHT = 24 * SPACING  # the number of rows that are processed at once
_WEIGHT_TOLERANCE = 1e-4  # a smaller difference between weights is a rounding error


class _Statistics(NamedTuple):
    """Per-pixel statistics. A date's *detail* is its log minus its wide mean; its *score* is that of its 3x3 mean."""

    detail_sum: Image
    score_sum: Image
    max_score: Image
    detail_at_max: Image  # on the date with the highest score
    min_score: Image
    detail_at_min: Image
    target_count: Image  # the number of dates whose score indicates a target
    target_detail_sum: Image  # over those dates
    target_score_sum: Image


_INITIAL_STATISTICS = (0, 0, -np.inf, 0, np.inf, 0, 0, 0, 0)


@inline
def _compute_3x3_mean(block: Image, y: int, x: int) -> Vec:
    """Return the mean of the valid pixels of ``block`` in the 3x3 window whose top left corner is (``y``, ``x``)."""
    total = full(0)
    for dy in range(3):
        for dx in range(3):
            total += load(block, y + dy, x + dx)
    if every(total > 0):
        return total / 9
    total = full(0)
    count = full(0)
    for dy in range(3):
        for dx in range(3):
            value = load(block, y + dy, x + dx)
            total = where(value > 0, total + value, total)
            count = where(value > 0, count + 1, count)
    return total / count


@inline
def _compute_ramp(value: Vec, start: Vec) -> Vec:
    """Return 0 for a ``value`` up to ``start`` and for NaN, rising linearly to 1 at 1.5 times ``start``."""
    return minimum(maximum(value * 2 / start - 2, 0), 1)


@kernel
def _accumulate_date(
    block: Image, logs: Image, level: Image, total: Image, count: Image, statistics: _Statistics, target_score: float
) -> None:
    for y in range(logs.shape[0]):
        for x in range(0, logs.shape[1], LANES):
            value = load(logs, y, x)
            store(total, y, x, load(total, y, x) + where(value == value, value, 0))
            store(count, y, x, load(count, y, x) + where(value == value, 1, 0))
    detail_sum, score_sum, max_score, detail_at_max, min_score, detail_at_min = statistics[:6]
    target_count, target_detail_sum, target_score_sum = statistics[6:]
    for y in range(level.shape[0]):
        for x in range(0, level.shape[1], LANES):
            detail = load(logs, y + SPACING, x + SPACING) - load(level, y, x)
            is_valid = detail == detail
            score = log(_compute_3x3_mean(block, y + SPACING - 1, x + SPACING - 1)) - load(level, y, x)
            store(detail_sum, y, x, load(detail_sum, y, x) + where(is_valid, detail, 0))
            store(score_sum, y, x, load(score_sum, y, x) + where(is_valid, score, 0))
            is_max = is_valid & (score > load(max_score, y, x))
            is_min = is_valid & (score < load(min_score, y, x))
            store(max_score, y, x, where(is_max, score, load(max_score, y, x)))
            store(detail_at_max, y, x, where(is_max, detail, load(detail_at_max, y, x)))
            store(min_score, y, x, where(is_min, score, load(min_score, y, x)))
            store(detail_at_min, y, x, where(is_min, detail, load(detail_at_min, y, x)))
            if not every(maximum(score, 0) <= target_score):
                is_target = is_valid & (score > target_score)
                store(target_count, y, x, load(target_count, y, x) + where(is_target, 1, 0))
                store(target_detail_sum, y, x, load(target_detail_sum, y, x) + where(is_target, detail, 0))
                store(target_score_sum, y, x, load(target_score_sum, y, x) + where(is_target, score, 0))


@kernel
def _remove_outliers(
    statistics: _Statistics, count: Image, upper_threshold: float, lower_threshold: float, mean: Image
) -> None:
    """Subtract the contributions of outliers and intermittent targets from ``mean``, in place."""
    detail_sum, score_sum, max_score, detail_at_max, min_score, detail_at_min = statistics[:6]
    target_count, target_detail_sum, target_score_sum = statistics[6:]
    for y in range(mean.shape[0]):
        for x in range(0, mean.shape[1], LANES):
            date_count = load(count, y + SPACING, x + SPACING)
            high_score = load(max_score, y, x)
            low_score = load(min_score, y, x)
            high_detail = load(detail_at_max, y, x)
            low_detail = load(detail_at_min, y, x)
            # The baseline is the mean without the two extremes. With two dates, it is the darker one.
            trimmed_score = (load(score_sum, y, x) - high_score - low_score) / (date_count - 2)
            base_score = where(date_count > 2, trimmed_score, low_score)
            trimmed_detail = (load(detail_sum, y, x) - high_detail - low_detail) / (date_count - 2)
            base_detail = where(date_count > 2, trimmed_detail, low_detail)
            inflation = 1 + 0.5 / maximum(date_count - 2, 1)  # the baseline of few dates is itself noisy
            excess = _compute_ramp(high_score - base_score, inflation * upper_threshold) * (high_detail - base_detail)
            excess += _compute_ramp(base_score - low_score, inflation * lower_threshold) * (low_detail - base_detail)
            # Where several dates contain a target and the others clearly do not, only the others are averaged.
            target_dates = load(target_count, y, x)
            if not every(target_dates < 2):
                target_scores = load(target_score_sum, y, x)
                target_details = load(target_detail_sum, y, x)
                base_score = (load(score_sum, y, x) - target_scores) / (date_count - target_dates)
                base_detail = (load(detail_sum, y, x) - target_details) / (date_count - target_dates)
                gap = target_scores / target_dates - base_score
                weight = _compute_ramp(gap, full(max(upper_threshold, _MIN_TARGET_GAP)))
                blended = (1 - weight) * excess + weight * (target_details - target_dates * base_detail)
                excess = where((target_dates >= 2) & (target_dates < date_count), blended, excess)
            store(mean, y, x, load(mean, y, x) - excess / date_count)


def _compute_thresholds(noise: NoiseModel, upper_probability: float, lower_probability: float) -> tuple[float, float]:
    """Return the upward and downward deviations of the log of a 3x3 mean of ``noise``, at these tail probabilities."""
    looks = noise.looks / compute_variance_of_mean(noise, (3, 3))
    upper, lower = np.log(compute_quantile(looks, [1 - upper_probability, lower_probability]))
    return max(float(upper), _MIN_OUTLIER_THRESHOLD), max(-float(lower), _MIN_OUTLIER_THRESHOLD)


class _StripAccumulator:
    """The running mean of a strip of rows."""

    def __init__(self, shape: Shape, noise: NoiseModel) -> None:
        self._noise = noise
        self._total = np.zeros(shape, np.float32)
        self._count = np.zeros(shape, np.float32)
        interior_shape = (shape[0] - 2 * SPACING, shape[1] - 2 * SPACING)
        self._statistics = _Statistics(*(np.full(interior_shape, value, np.float32) for value in _INITIAL_STATISTICS))
        self._footprint: NDArray[np.bool_] | None = None
        self._seams: Image | None = None  # None while all dates have the same footprint

    def add_date(self, block: Image) -> None:
        logs = compute_log(block)
        is_valid = block > 0
        if self._footprint is None:
            self._footprint = is_valid
        elif self._seams is None and not np.array_equal(is_valid, self._footprint):
            self._seams = np.zeros_like(self._statistics.detail_sum)
        if self._seams is not None:
            self._update_seams(self._seams, logs, is_valid)
        # A mean of logs is biased below the log of the background.
        target_score = _TARGET_CONTRAST - float(compute_log_mean(self._noise.looks))
        level = interpolate_nodes(compute_node_means(logs))
        _accumulate_date(block, logs, level, self._total, self._count, self._statistics, target_score)

    def _update_seams(self, seams: Image, logs: Image, is_valid: NDArray[np.bool_]) -> None:
        """Add to ``seams`` the steps that the date ``logs`` causes where its weight in the mean is not smooth.

        A date shifts the mean by its weight times its difference from the mean.
        """
        with np.errstate(invalid="ignore"):
            difference_sums, node_weights = compute_node_sums(logs - self._total / self._count)
            weights = np.divide(is_valid, self._count + is_valid, dtype=np.float32)
        interior_weights = get_centre_view(weights, seams.shape)
        step = interior_weights - interpolate_nodes(compute_node_means(weights))
        step[~(np.abs(step) > _WEIGHT_TOLERANCE)] = 0
        step *= interpolate_nodes(difference_sums / (node_weights + 1))
        seams *= np.fmin(1 - interior_weights, 1)
        seams += step

    def compute_mean(self) -> tuple[Image, Image, Image]:
        """Return the fields of `LogMean` for this strip."""
        with np.errstate(invalid="ignore"):
            raw_mean = self._total / self._count
        mean = crop_to_shape(raw_mean, self._statistics.detail_sum.shape)
        if self._seams is not None:
            mean -= self._seams
        thresholds = _compute_thresholds(self._noise, _OUTLIER_PROBABILITY, _OUTLIER_PROBABILITY)
        _remove_outliers(self._statistics, self._count, *thresholds, mean)
        return mean, interpolate_nodes(compute_node_means(raw_mean)), get_centre_view(self._count, mean.shape)


class GeometricAggregate(NamedTuple):
    mean: Image  # the filtered geometric mean
    background: Image  # the log of its local level
    noise_scale: Image  # the standard deviation of the dates' noise divided by the model's, at least 1


class LogMean(NamedTuple):
    logs: Image
    background: Image  # the wide mean of the logs
    date_count: NDArray[np.int32]  # the number of valid dates


class LogMeanAccumulator:
    """Averages the logs of blocks whose bounds are on the lattice. The mean omits ``SPACING`` on each side."""

    def __init__(self, shape: Shape, noise: NoiseModel) -> None:
        row_count = shape[0] - 2 * SPACING
        column_count = shape[1] - 2 * SPACING
        self._windows = list(Window.from_shape((row_count, column_count)).split((_STRIP_HEIGHT, column_count)))
        self._strips = [_StripAccumulator(window.pad((SPACING, SPACING)).shape, noise) for window in self._windows]

    def add_date(self, block: Image) -> None:
        for window, strip in zip(self._windows, self._strips, strict=True):
            strip.add_date(block[window.top : window.bottom + 2 * SPACING])

    def finalise_mean(self) -> LogMean:
        """Return the mean. This frees the sums, so it can be called only once."""
        strip_means = [self._strips.pop(0).compute_mean() for _ in self._windows]
        logs, background, date_count = map(np.concatenate, zip(*strip_means, strict=True))
        return LogMean(logs, background, date_count.astype(np.int32))


@kernel
def _write_ratio(
    block: Image,
    level: Image,
    aggregate: GeometricAggregate,
    thresholds: tuple[float, float],
    reference: Image,
    ratio: Image,
) -> None:
    mean, background, noise_scale = aggregate
    top = (level.shape[0] - ratio.shape[0]) // 2
    left = (level.shape[1] - ratio.shape[1]) // 2
    for y in range(ratio.shape[0]):
        for vector_index in get_vector_indices(ratio.shape[1]):
            x = get_vector_column(vector_index, ratio.shape[1])
            block_y = y + top + SPACING
            block_x = x + left + SPACING
            value = load(mean, y + 1, x + 1)
            log_background = load(background, y + 1, x + 1)
            decrease = log(_compute_3x3_mean(mean, y, x) / _compute_3x3_mean(block, block_y - 1, block_x - 1))
            decrease = (decrease + load(level, y + top, x + left) - log_background) / load(noise_scale, y + 1, x + 1)
            change = _compute_ramp(0 - decrease, thresholds[0]) + _compute_ramp(decrease, thresholds[1])
            if not every(change == 0):
                value = where(change == 0, value, value * exp(change * minimum(log_background - log(value), 0)))
            store(reference, y, x, value)
            store(ratio, y, x, load(block, block_y, block_x) / value)


def compute_ratio(block: Image, aggregate: GeometricAggregate, noise: NoiseModel) -> tuple[Image, Image]:
    """Return the ratio of ``block`` to its reference, and that reference, one pixel inside ``aggregate``.

    The reference is the mean, reduced to the background where it is bright and the date differs significantly from
    it: a target is easier to detect against the background than against a fraction of itself.
    ``block`` extends to the lattice around the result and ``SPACING`` beyond, equally on opposite sides.
    """
    thresholds = _compute_thresholds(noise, _OUTLIER_PROBABILITY, _ABSENCE_PROBABILITY)
    level = interpolate_nodes(compute_node_means(compute_log(block)) - np.float32(compute_log_mean(noise.looks)))
    reference = allocate_interior(aggregate.mean, (1, 1))
    ratio = allocate_interior(aggregate.mean, (1, 1))
    _write_ratio(block, level, aggregate, thresholds, reference, ratio)
    return ratio, reference
