"""The speckle statistics of blocks, as integer histograms that merge by addition."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tilespeckle.noise import regressor
from tilespeckle.noise.windows import (
    Array,
    WindowStatistics,
    compute_coherence_terms,
    compute_context_variance,
    compute_log_intensity,
    compute_pit_depths,
    compute_statistics,
)

BINS_PER_OCTAVE = 8  # on every axis
_BIN_LIMIT = 2048  # the number of bins on each side of the value 1
_FIXED_POINT_UNIT = 2.0**-24  # sums are stored as integer multiples of this fraction of their cell's variance

Integers = NDArray[np.int64]


def _compute_bin_indices(values: Array) -> Integers:
    clipped = np.clip(values, 2.0 ** (-_BIN_LIMIT / BINS_PER_OCTAVE), 2.0 ** ((_BIN_LIMIT - 1) / BINS_PER_OCTAVE))
    return np.floor(BINS_PER_OCTAVE * np.log2(clipped)).astype(np.int64)


def compute_bin_edges(bin_indices: Integers) -> Array:
    """Return the lower edge of each of ``bin_indices``."""
    return np.exp2(np.divide(bin_indices, BINS_PER_OCTAVE))


@dataclass(frozen=True, eq=False)
class Histogram:
    """A sparse 2-D histogram with fixed, log-spaced bins. ``x`` and ``y`` are the bin indices of the occupied cells.

    Each cell has a column of ``totals``: its window count, followed by the sums of any additional statistics.
    """

    x: Integers
    y: Integers
    totals: Integers

    @classmethod
    def from_windows(cls, x: Array, y: Array, *statistics: Array) -> Histogram:
        """Return the histogram of windows with the values ``x`` and ``y``, with the sums of ``statistics``."""
        y_bins = _compute_bin_indices(y)
        unit = _FIXED_POINT_UNIT * compute_bin_edges(y_bins)
        totals = [np.ones_like(y_bins), *(np.rint(values / unit).astype(np.int64) for values in statistics)]
        return cls._sum_duplicate_cells(_compute_bin_indices(x), y_bins, np.array(totals))

    @classmethod
    def merge(cls, histograms: Sequence[Histogram]) -> Histogram:
        """Return the sum of ``histograms``."""
        fields = zip(*((histogram.x, histogram.y, histogram.totals) for histogram in histograms), strict=True)
        return cls._sum_duplicate_cells(*(np.concatenate(arrays, axis=-1) for arrays in fields))

    @classmethod
    def _sum_duplicate_cells(cls, x: Integers, y: Integers, totals: Integers) -> Histogram:
        keys = x * (2 * _BIN_LIMIT) + y
        order = np.argsort(keys)
        keys = keys[order]
        group_starts = np.flatnonzero(np.concatenate([keys[:1] == keys[:1], keys[1:] != keys[:-1]]))
        first_indices = order[group_starts]
        return cls(x[first_indices], y[first_indices], np.add.reduceat(totals[:, order], group_starts, axis=1))

    @property
    def counts(self) -> Integers:
        return self.totals[0]

    @property
    def window_count(self) -> int:
        return int(self.counts.sum())

    def count_windows(self, weights: Array) -> int:
        """Return the weighted window count. ``weights`` has one value per cell."""
        return round((self.counts * weights).sum())

    def compute_means(self, weights: Array) -> Array:
        """Return the weighted mean of each additional statistic. ``weights`` has one value per cell."""
        sums = (self.totals[1:] * (weights * _FIXED_POINT_UNIT * compute_bin_edges(self.y))).sum(axis=1)
        return sums / (self.counts * weights).sum()

    def to_dense(self) -> tuple[Array, Array, Integers]:
        """Return the bin edges along x and y, and the counts indexed by (y, x), as ``pcolormesh`` takes them."""
        x_bins, y_bins = (
            np.arange(bins.min(), bins.max() + 2) if bins.size else np.arange(2) for bins in (self.x, self.y)
        )
        counts = np.zeros((y_bins.size - 1, x_bins.size - 1), np.int64)
        counts[self.y - y_bins[0], self.x - x_bins[0]] = self.counts
        return compute_bin_edges(x_bins), compute_bin_edges(y_bins), counts


class Summary(NamedTuple):
    """Histograms of the windows of one or more blocks. Variances and semivariances are those of log intensity.

    The first three histograms are the scatterplots, in which homogeneous windows lie on a line through the origin.
    The next four bin windows by the variance of their context (x) and by their own variance (y). The "second-order
    statistics" that they sum are the variance, semivariance_x and semivariance_y.
    """

    deviation: Histogram  # x: the geometric mean of intensity; y: x times the standard deviation of the log
    semivariance_x: Histogram  # x: the variance; y: half the mean squared difference from the next column
    semivariance_y: Histogram  # the same for the next row
    images: Histogram  # one date: second-order statistics, then pit depths
    # Consecutive dates: their mean second-order statistics, half those of their ratio, then the coherence terms.
    date_pairs: Histogram
    date_ratios: Histogram  # the ratio of distant dates: half its second-order statistics
    polarisation_ratios: Histogram  # the same for two polarisations, then the pit depths of this one and the other
    smooth_count: int  # windows that vary, but contain no speckle
    constant_count: int  # windows with a single value
    predictions: tuple[regressor.Prediction, ...] = ()  # of the noise regressor, at most one per block

    @classmethod
    def merge(cls, summaries: Sequence[Summary]) -> Summary:
        """Return the summary of all the blocks of ``summaries``."""
        *histograms, smooth_counts, constant_counts, predictions = zip(*summaries, strict=True)
        merged_histograms = map(Histogram.merge, histograms)
        return cls._make([*merged_histograms, sum(smooth_counts), sum(constant_counts), tuple(chain(*predictions))])

    @property
    def window_count(self) -> int:
        """The number of windows with enough valid pixels."""
        return self.images.window_count + self.smooth_count + self.constant_count


_SUM_COUNTS = 0, 0, 0, 6, 8, 3, 9  # the number of additional statistics in each histogram of a summary
EMPTY_SUMMARY = Summary._make([*(Histogram.from_windows(*np.empty((2 + count, 0))) for count in _SUM_COUNTS), 0, 0, ()])


def summarise_dates(*blocks: NDArray[np.floating]) -> Summary:
    """Return the summary of ``blocks``: one window's intensity on a date, and optionally the next and a distant one."""
    if not any((block > 0).any() for block in blocks):
        return EMPTY_SUMMARY
    logs = [compute_log_intensity(block) for block in blocks]
    statistics = [compute_statistics(date_logs) for date_logs in logs[:2]]
    contexts = [compute_context_variance(date_logs) for date_logs in logs[:2]]
    best_date = int(np.argmax([np.count_nonzero(_has_speckle(date_statistics)) for date_statistics in statistics]))
    best_logs = logs[best_date]
    summary = _summarise_image(best_logs, statistics[best_date], contexts[best_date], compute_pit_depths(best_logs))
    if len(blocks) == 1:
        return summary
    return summary._replace(
        date_pairs=_build_pair_histogram(logs, statistics, contexts),
        date_ratios=_build_ratio_histogram(logs[0], logs[-1], statistics[0]),
    )


def summarise_polarisations(block: NDArray[np.floating], other_block: NDArray[np.floating]) -> Summary:
    """Return the summary of the intensity ``block``. ``other_block`` is a polarisation with independent speckle."""
    if not (block > 0).any():
        return EMPTY_SUMMARY
    logs = compute_log_intensity(block)
    other_logs = compute_log_intensity(other_block)
    statistics = compute_statistics(logs)
    pit_depths = compute_pit_depths(logs)
    ratios = _build_ratio_histogram(logs, other_logs, statistics, *pit_depths, *compute_pit_depths(other_logs))
    summary = _summarise_image(logs, statistics, compute_context_variance(logs), pit_depths)
    return summary._replace(polarisation_ratios=ratios)


def _summarise_image(logs: Array, statistics: WindowStatistics, context: Array, pit_depths: Array) -> Summary:
    """Return the summary of one image's ``logs``. The other arguments have one value per window."""
    has_speckle = _has_speckle(statistics)
    is_constant = statistics.is_valid & (statistics.semivariance_x + statistics.semivariance_y == 0)
    variance, semivariance_x, semivariance_y = _stack_second_order(statistics)[:, has_speckle]
    geometric_mean = np.exp(statistics.mean[has_speckle])
    is_mostly_speckle = 2 * np.count_nonzero(has_speckle) > np.count_nonzero(statistics.is_valid)
    prediction = regressor.predict_noise(logs) if is_mostly_speckle else None
    return EMPTY_SUMMARY._replace(
        deviation=Histogram.from_windows(geometric_mean, geometric_mean * np.sqrt(variance)),
        semivariance_x=Histogram.from_windows(variance, semivariance_x),
        semivariance_y=Histogram.from_windows(variance, semivariance_y),
        images=Histogram.from_windows(
            context[has_speckle], variance, variance, semivariance_x, semivariance_y, *pit_depths[:, has_speckle]
        ),
        smooth_count=int(np.count_nonzero(statistics.is_valid & statistics.is_smooth & ~is_constant)),
        constant_count=int(np.count_nonzero(is_constant)),
        predictions=(prediction,) if prediction else (),
    )


def _build_pair_histogram(
    logs: Sequence[Array], statistics: Sequence[WindowStatistics], contexts: Sequence[Array]
) -> Histogram:
    """Return `Summary.date_pairs` for the first two dates of ``logs``, ``statistics`` and ``contexts``."""
    ratio_statistics = compute_statistics(logs[0] - logs[1])
    is_usable = _has_speckle(statistics[0]) & _has_speckle(statistics[1]) & ratio_statistics.is_valid
    date_terms = (_stack_second_order(statistics[0]) + _stack_second_order(statistics[1]))[:, is_usable] / 2
    ratio_terms = _stack_second_order(ratio_statistics)[:, is_usable] / 2
    coherence_terms = compute_coherence_terms(logs[0], logs[1])[:, is_usable]
    context = (contexts[0] + contexts[1])[is_usable] / 2
    return Histogram.from_windows(context, date_terms[0], *date_terms, *ratio_terms, *coherence_terms)


def _build_ratio_histogram(
    logs: Array, other_logs: Array, statistics: WindowStatistics, *extra_statistics: Array
) -> Histogram:
    """Return the histogram of ``logs - other_logs``, scaled to the noise of one image.

    ``statistics`` are those of ``logs``. ``extra_statistics`` are summed after the second-order statistics.
    """
    log_ratio = (logs - other_logs) * 0.5**0.5
    ratio_statistics = compute_statistics(log_ratio)
    is_usable = _has_speckle(statistics) & _has_speckle(ratio_statistics)
    terms = np.array([*_stack_second_order(ratio_statistics), *extra_statistics])[:, is_usable]
    return Histogram.from_windows(compute_context_variance(log_ratio)[is_usable], terms[0], *terms)


def _has_speckle(statistics: WindowStatistics) -> NDArray[np.bool_]:
    return statistics.is_valid & ~statistics.is_smooth


def _stack_second_order(statistics: WindowStatistics) -> Array:
    return np.array([statistics.variance, statistics.semivariance_x, statistics.semivariance_y])
