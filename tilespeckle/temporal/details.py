"""Decompose a date into its wide mean and its detail, and average the details of many dates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tilespeckle.filters.learned.rings import CODE_OF_ZERO, CODE_STEP, Codes
from tilespeckle.kernels.jit import kernel
from tilespeckle.kernels.lattice import SPACING, compute_wide_node_means, interpolate_nodes
from tilespeckle.kernels.planes import crop_to_shape, get_centre_view
from tilespeckle.speckle import Image, NoiseModel, compute_log_variance
from tilespeckle.temporal.mean import LogMean

MARGIN = 2 * SPACING  # the halo of the wide mean

# The brightest date is excluded from a mean if its log exceeds the next by this offset plus this many deviations.
_OUTLIER_OFFSET = 1.2
_OUTLIER_DEVIATIONS = 1.5

_CODES_PER_LOG = np.float32(1 / CODE_STEP)
_MAX_CODE = np.float32(2 * CODE_OF_ZERO - 1)


@kernel
def _encode_detail(logs: Image, level: Image, out: Codes) -> None:
    for y in range(len(out)):
        log_row = logs[y + MARGIN][MARGIN:]
        level_row = level[y]
        out_row = out[y]
        for x in range(len(out_row)):
            code = (log_row[x] - level_row[x]) * _CODES_PER_LOG + np.float32(CODE_OF_ZERO + 0.5)
            out_row[x] = np.int32(min(max(code, np.float32(1)), _MAX_CODE) if code == code else np.float32(0))


@kernel
def _decode_detail(codes: Codes, out: Image) -> None:
    for y in range(len(out)):
        row = codes[y]
        out_row = out[y]
        for x in range(len(row)):
            out_row[x] = np.float32(np.int32(row[x]) - CODE_OF_ZERO) / _CODES_PER_LOG if row[x] else np.float32(np.nan)


class Detail(NamedTuple):
    """One channel of one date."""

    codes: Codes
    nodes: Image  # the wide mean of its logs, at the lattice nodes

    @classmethod
    def from_logs(cls, logs: Image) -> Detail:
        """Return the decomposition of ``logs``, whose bounds are on the lattice, without `MARGIN` on each side."""
        nodes = compute_wide_node_means(logs)
        level = interpolate_nodes(nodes)
        codes = np.empty(level.shape, np.uint16)
        _encode_detail(logs, level, codes)
        return cls(codes, nodes)

    @property
    def logs(self) -> Image:
        """The detail as floats, with NaN for nodata."""
        logs = np.empty(self.codes.shape, np.float32)
        _decode_detail(self.codes, logs)
        return logs

    def interpolate_level(self, margin: int) -> Image:
        """Return the wide mean at each pixel, without ``margin``, which must be a multiple of ``SPACING``."""
        node_margin = margin // SPACING
        row_count, column_count = self.nodes.shape
        return interpolate_nodes(
            self.nodes[node_margin : row_count - node_margin, node_margin : column_count - node_margin]
        )


@kernel
def _accumulate_codes(
    codes: Codes, total: NDArray[np.uint32], count: Codes, highest: Codes, second_highest: Codes
) -> None:
    for y in range(len(codes)):
        row = codes[y]
        total_row = total[y]
        count_row = count[y]
        highest_row = highest[y]
        second_row = second_highest[y]
        for x in range(len(row)):
            total_row[x] += row[x]
            count_row[x] += row[x] > 0
        for x in range(len(row)):
            second_row[x] = max(second_row[x], min(highest_row[x], row[x]))
            highest_row[x] = max(highest_row[x], row[x])


@kernel
def _compute_trimmed_mean(
    total: NDArray[np.uint32],
    count: Codes,
    highest: Codes,
    second_highest: Codes,
    threshold: int,
    mean: Image,
    date_count: Image,
) -> None:
    """Write ``mean`` and ``date_count``. The mean omits ``highest`` where it leads by more than ``threshold``."""
    for y in range(len(total)):
        total_row = total[y]
        count_row = count[y]
        highest_row = highest[y]
        second_row = second_highest[y]
        for x in range(len(total_row)):
            count_value = count_row[x]
            is_outlier = (np.int32(highest_row[x]) - np.int32(second_row[x]) > threshold) & (count_value > 1)
            inlier_count = np.int32(count_value) - is_outlier
            inlier_sum = np.int32(total_row[x] - is_outlier * highest_row[x] - inlier_count * CODE_OF_ZERO)
            mean[y, x] = np.float32(inlier_sum) / (np.float32(inlier_count) * _CODES_PER_LOG)
            date_count[y, x] = count_value


class MeanDetail(NamedTuple):
    detail: Image  # NaN where no date is valid
    date_count: Image  # the number of valid dates

    @classmethod
    def from_log_mean(cls, mean: LogMean) -> MeanDetail:
        """Return the detail of ``mean``, without `MARGIN` on each side."""
        level = interpolate_nodes(compute_wide_node_means(mean.logs))
        detail = get_centre_view(mean.logs, level.shape) - level
        return cls(detail, crop_to_shape(mean.date_count.astype(np.float32), level.shape))


class DetailAccumulator:
    """Averages the details of one channel over a span, one date at a time. Much faster than `LogMeanAccumulator`."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._total = np.zeros(shape, np.uint32)
        self._count, self._highest, self._second_highest = np.zeros((3, *shape), np.uint16)

    def add_date(self, detail: Detail) -> None:
        _accumulate_codes(detail.codes, self._total, self._count, self._highest, self._second_highest)

    def compute_mean(self, noise: NoiseModel) -> MeanDetail:
        """Return the mean without outliers under ``noise``, such as a ship, which would leak into the other dates."""
        threshold = (_OUTLIER_OFFSET + _OUTLIER_DEVIATIONS * compute_log_variance(noise.looks) ** 0.5) / CODE_STEP
        detail = np.empty(self._total.shape, np.float32)
        date_count = np.empty(self._total.shape, np.float32)
        _compute_trimmed_mean(
            self._total, self._count, self._highest, self._second_highest, round(threshold), detail, date_count
        )
        return MeanDetail(detail, date_count)
