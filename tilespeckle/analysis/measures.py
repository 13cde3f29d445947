"""Assessment metrics: looks, ratio statistics and edge scores. Each block yields an additive `Accumulator`.

Edges are detected by Bovik and Munson's detector, and scored according to Sant'Anna and Mascarenhas.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from tilespeckle.speckle import Image, NoiseModel, Values, compute_variance_of_mean

EDGE_THRESHOLD_DB = 3.0
PATCH_SIZE = 16  # looks are measured in square patches of this side
HALO = 4  # a patch must also be homogeneous within this margin, so that no edge is blurred into it
_GRADIENT_RADIUS = 2
_CELL_SIZE = 4
# A patch is homogeneous if the variance of its cell means is at most this multiple of that of pure speckle. Pure
# speckle nearly always meets the first tolerance. The others are for scenes with texture everywhere.
_TOLERANCES = (1.7, 2.5, 4.0, 8.0, 16.0)
_MIN_PATCH_COUNT = 8
_LOG_VARIANCE_BIN_WIDTH = 0.002
_MIN_VARIANCE = 1e-12

# Patch counts by (index of the strictest tolerance met, 0 for original or 1 for filtered, bin of ln variance).
PatchCounts = Counter[tuple[int, int, int]]


def to_decibels(intensity: Values) -> NDArray[np.float64]:
    """Return ``intensity`` in dB, with NaN for nodata."""
    is_valid = (intensity > 0) & np.isfinite(intensity)
    return 10 * np.log10(np.where(is_valid, intensity, np.nan), dtype=np.float64)


def _compute_vertical_gradient(image: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the mean of the rows below the centre of each window of ``image``, minus the mean of the rows above."""
    window_size = 2 * _GRADIENT_RADIUS + 1
    row_count, column_count = (max(size - 2 * _GRADIENT_RADIUS, 0) for size in image.shape)
    row_sums = np.asarray(sum(image[:, dx : dx + column_count] for dx in range(window_size)))
    # The centre row has weight 0 but stays in the sum, so that its nodata propagates.
    difference = sum(np.sign(dy - _GRADIENT_RADIUS) * row_sums[dy : dy + row_count] for dy in range(window_size))
    return np.asarray(difference) / (_GRADIENT_RADIUS * window_size)


def compute_gradient(intensity: Values) -> NDArray[np.float64]:
    """Return the gradient magnitude of ``intensity``, from the difference in dB of the means on each side of a pixel.

    The result is smaller by ``_GRADIENT_RADIUS`` pixels on each side, and is NaN where a window contains nodata. In dB,
    one threshold applies to both dark and bright areas.
    """
    image = to_decibels(intensity)
    return np.hypot(_compute_vertical_gradient(image), _compute_vertical_gradient(image.T).T)


@dataclass(frozen=True)
class EdgeScores:
    """Counts of pixels that are an edge in both images, in the truth only, and in the result only."""

    correct: int = 0
    missed: int = 0
    false: int = 0

    def __add__(self, other: EdgeScores) -> EdgeScores:
        return EdgeScores(self.correct + other.correct, self.missed + other.missed, self.false + other.false)

    def _compute_percentage(self, count: int) -> float:
        total = self.correct + self.missed + self.false
        return 100 * count / total if total else 0.0

    @property
    def pn(self) -> float:
        """The percentage of edge pixels that were missed."""
        return self._compute_percentage(self.missed)

    @property
    def pe(self) -> float:
        """The percentage of edge pixels that are false."""
        return self._compute_percentage(self.false)

    @property
    def pc(self) -> float:
        """The percentage of edge pixels that are correct. It is 100 if neither image has an edge."""
        return 100 - self.pn - self.pe

    @property
    def distance(self) -> float:
        """The distance of (PC, PN, PE), as fractions, from the ideal (1, 0, 0)."""
        return math.hypot(100 - self.pc, self.pn, self.pe) / 100

    def distance_with(self, looks: float) -> float:
        """Return the distance of (PC, PN, PE, 1 / ``looks``) from (1, 0, 0, 0), which also rewards smoothing."""
        return math.hypot(self.distance, 1 / looks)


def compute_edge_scores(filtered: Values, truth: Values, threshold: float = EDGE_THRESHOLD_DB) -> EdgeScores:
    """Return the agreement of the edges of two intensity images, ``filtered`` and ``truth``.

    A pixel is an edge if its `compute_gradient` is at least ``threshold`` dB.
    """
    actual = compute_gradient(filtered)
    expected = compute_gradient(truth)
    # NaN fails both comparisons, so a pixel near nodata in either image is not counted.
    return EdgeScores(
        correct=int(np.count_nonzero((expected >= threshold) & (actual >= threshold))),
        missed=int(np.count_nonzero((expected >= threshold) & (actual < threshold))),
        false=int(np.count_nonzero((expected < threshold) & (actual >= threshold))),
    )


class LooksEstimate(NamedTuple):
    before: float
    after: float
    patch_count: int


@dataclass
class Accumulator:
    """Sums over blocks. They are exact fractions, so the result does not depend on the order of addition."""

    sums: dict[str, Fraction] = field(default_factory=dict)
    patch_counts: PatchCounts = field(default_factory=Counter)
    edges: EdgeScores = field(default_factory=EdgeScores)

    def __iadd__(self, other: Accumulator) -> Accumulator:
        self.sums |= {key: self.sums.get(key, 0) + value for key, value in other.sums.items()}
        self.patch_counts.update(other.patch_counts)
        self.edges += other.edges
        return self

    def set_sums(self, name: str, values: NDArray[np.float64]) -> None:
        """Store under ``name`` the count, sum and sum of squares of the ``values`` that are not NaN."""
        values = values[~np.isnan(values)]
        for key, total in (("count", values.size), ("sum", values.sum()), ("squares", np.square(values).sum())):
            self.sums[f"{name} {key}"] = Fraction(float(total))

    def get_count(self, name: str) -> int:
        return int(self.sums.get(f"{name} count", 0))

    def compute_mean(self, name: str) -> float:
        count = self.get_count(name)
        return float(self.sums[f"{name} sum"]) / count if count else math.nan

    def compute_mean_square(self, name: str) -> float:
        count = self.get_count(name)
        return float(self.sums[f"{name} squares"]) / count if count else math.nan

    def compute_variance(self, name: str) -> float:
        return max(self.compute_mean_square(name) - self.compute_mean(name) ** 2, 0.0)

    def compute_ratio_correlation(self) -> float:
        """Return the correlation of the log ratio between neighbours, averaged over both axes."""
        variance = self.compute_variance("log ratio")
        squared_difference = (self.compute_mean_square("difference x") + self.compute_mean_square("difference y")) / 2
        return 1 - squared_difference / (2 * variance) if variance > 1e-8 else math.nan

    def estimate_looks(self) -> LooksEstimate:
        """Return the equivalent number of looks (mean² / variance) in homogeneous patches, before and after filtering.

        This uses the strictest tolerance that at least ``_MIN_PATCH_COUNT`` patches meet.
        """
        histograms: tuple[list[Values], ...] = ([], [])  # rows of (variance, count), before and after filtering
        for tolerance_index in range(len(_TOLERANCES)):
            for (met_index, image_index, variance_bin), count in sorted(self.patch_counts.items()):
                if met_index == tolerance_index:
                    variance = math.exp(variance_bin * _LOG_VARIANCE_BIN_WIDTH)
                    histograms[image_index].append(np.array([variance, count]))
            patch_count = int(sum(count for _, count in histograms[0]))
            if patch_count >= _MIN_PATCH_COUNT:
                break
        if not patch_count:
            return LooksEstimate(math.nan, math.nan, 0)
        before, after = (_compute_pooled_looks(*np.transpose(histogram)) for histogram in histograms)
        return LooksEstimate(before, after, patch_count)


def _compute_pooled_looks(variances: Values, counts: Values) -> float:
    """Return the reciprocal of the mean of ``variances``, weighted by ``counts``, without outliers."""
    # A faint edge that speckle masks becomes significant after filtering. Such patches are excluded.
    is_inlier = variances <= 4 * np.quantile(variances, 0.5, weights=counts, method="inverted_cdf")
    variance = float(np.average(variances[is_inlier], weights=counts[is_inlier]))
    return 1 / variance if variance > 2 * _MIN_VARIANCE else math.inf


def _compute_relative_variance(image: Values, size: int, stride: int) -> NDArray[np.float64]:
    """Return the squared coefficient of variation of ``image`` in squares of side ``size``, every ``stride`` pixels."""
    windows = sliding_window_view(image, (size, size))[::stride, ::stride]
    return windows.var(axis=(2, 3), ddof=1) / windows.mean(axis=(2, 3)) ** 2


def _count_homogeneous_patches(original: Values, filtered: Values, noise: NoiseModel) -> PatchCounts:
    # Patches are selected from the original only, so that every filter is assessed on the same pixels. The test uses
    # cell means: selecting patches by the variance of their pixels would bias the measured looks upward.
    row_count, column_count = (size // _CELL_SIZE for size in original.shape)
    cell_means = original.reshape(row_count, _CELL_SIZE, column_count, _CELL_SIZE).mean(axis=(1, 3))
    speckle_variance = compute_variance_of_mean(noise, (_CELL_SIZE, _CELL_SIZE)) / noise.looks
    variance = _compute_relative_variance(cell_means, (PATCH_SIZE + 2 * HALO) // _CELL_SIZE, PATCH_SIZE // _CELL_SIZE)
    tolerance_indices = np.searchsorted(_TOLERANCES, variance / speckle_variance)  # NaN sorts last
    is_homogeneous = tolerance_indices < len(_TOLERANCES)
    met_indices = tolerance_indices[is_homogeneous].tolist()
    counts: PatchCounts = Counter()
    for image_index, image in enumerate((original, filtered)):
        variances = _compute_relative_variance(image[HALO:-HALO, HALO:-HALO], PATCH_SIZE, PATCH_SIZE)[is_homogeneous]
        variance_bins = np.rint(np.log(np.maximum(variances, _MIN_VARIANCE)) / _LOG_VARIANCE_BIN_WIDTH).astype(int)
        counts.update(
            (met_index, image_index, variance_bin)
            for met_index, variance_bin in zip(met_indices, variance_bins.tolist(), strict=True)
        )
    return counts


def accumulate_block(
    original: Image, filtered: Image, truth: Image | None, noise: NoiseModel, edge_threshold_db: float
) -> Accumulator:
    """Return the sums over one block of the intensities ``original``, ``filtered`` and optionally ``truth``.

    The block is an integer number of patches plus a margin of ``HALO`` pixels. Zero and negative values of ``original``
    are included wherever ``filtered`` is valid.
    """
    is_nodata = np.isnan(original) | ~(filtered > 0)
    before, after = (np.where(is_nodata, np.nan, image).astype(np.float64) for image in (original, filtered))
    interior = slice(HALO, -HALO)
    shifted = slice(HALO + 1, 1 - HALO)
    accumulator = Accumulator(patch_counts=_count_homogeneous_patches(before, after, noise))
    ratio = before / after
    log_ratio = np.log(np.where(ratio > 0, ratio, np.nan))
    for name, values in {"before": before, "after": after, "ratio": ratio, "log ratio": log_ratio}.items():
        accumulator.set_sums(name, values[interior, interior])
    accumulator.set_sums("difference x", log_ratio[interior, shifted] - log_ratio[interior, interior])
    accumulator.set_sums("difference y", log_ratio[shifted, interior] - log_ratio[interior, interior])
    if truth is not None:
        accumulator.set_sums("error", to_decibels(after[interior, interior]) - to_decibels(truth[interior, interior]))
        padded = slice(HALO - _GRADIENT_RADIUS, _GRADIENT_RADIUS - HALO)
        accumulator.edges = compute_edge_scores(after[padded, padded], truth[padded, padded], edge_threshold_db)
    return accumulator
