"""Kuan's filter on each level of the ratio Laplacian pyramid."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from tilespeckle.filters.base import Filter
from tilespeckle.kernels.jit import kernel
from tilespeckle.kernels.planes import crop_margin, get_vector_column, get_vector_indices
from tilespeckle.kernels.pyramid import EXPANSION_TAPS, REDUCTION_TAPS, expand_plane, reduce_plane
from tilespeckle.kernels.simd import LANES, full, load, store
from tilespeckle.kernels.windows import compute_box_mean, compute_linear_estimate, compute_moments
from tilespeckle.speckle import Image, NoiseModel, compute_correlation
from tilespeckle.window import Shape, round_up

_MAX_LAG = 256


def _compute_axis_covariances(rho: float, level_count: int) -> NDArray[np.float64]:
    """Return var G, cov(G, Ḡ) and var Ḡ for each level G, along one axis with lag-1 correlation ``rho``.

    Ḡ is the next coarser level, expanded. The last two values are averaged over even and odd pixels.
    """
    covariance = compute_correlation(rho, np.arange(-_MAX_LAG, _MAX_LAG + 1))
    rows = []
    for _ in range(level_count + 1):
        cross_covariance = np.convolve(covariance, np.convolve(REDUCTION_TAPS, REDUCTION_TAPS), "same")
        coarse_covariance = np.pad(cross_covariance[::2], _MAX_LAG // 2)
        upsampled = np.zeros_like(cross_covariance)
        upsampled[::2] = cross_covariance[::2]
        expanded_variance = np.convolve(upsampled, np.convolve(EXPANSION_TAPS, EXPANSION_TAPS), "same")[_MAX_LAG] / 2
        rows.append((covariance[_MAX_LAG], cross_covariance[_MAX_LAG], expanded_variance))
        covariance = coarse_covariance
    return np.array(rows)


@lru_cache
def compute_level_variances(noise: NoiseModel, level_count: int) -> tuple[float, ...]:
    """Return the first-order variance of ``noise`` in ``level_count`` ratio levels, then in the coarsest level."""
    x_covariances = _compute_axis_covariances(noise.rho_x, level_count)
    y_covariances = _compute_axis_covariances(noise.rho_y, level_count)
    level_variance, cross_covariance, expanded_variance = (x_covariances * y_covariances).T
    ratio_variance = level_variance - 2 * cross_covariance + expanded_variance
    variances = np.append(ratio_variance[:-1], level_variance[-1])
    return tuple(np.maximum(variances, 1e-9) / noise.looks)


def map_pyramid_levels(
    plane: Image, level_count: int, process_level: Callable[[Image, Image | None, int], Image], level: int = 0
) -> Image:
    """Decompose ``plane`` into ``level_count`` ratio levels, process each, and return the reconstruction.

    ``process_level(G, Ḡ, level)`` returns what replaces the ratio G / Ḡ, where G is a level and Ḡ the next coarser one,
    expanded. At the coarsest level Ḡ is None, and the result replaces G itself.
    """
    if level == level_count:
        return process_level(plane, None, level)
    coarse = reduce_plane(plane)
    result = process_level(plane, expand_plane(coarse), level)
    result *= expand_plane(map_pyramid_levels(coarse, level_count, process_level, level + 1))
    return result


@kernel
def _apply_kuan(ratio: Image, mean: Image, variation: Image, variance: float, out: Image) -> None:
    """Write Kuan's estimate into ``out``, which must not alias ``ratio``. The border is skipped: it is in the halo."""
    noise_variance = full(variance)
    gain = full(1 / (1 + variance))
    margin = (len(ratio) - len(mean)) // 2
    for y in range(mean.shape[0]):
        for step in get_vector_indices(mean.shape[1]):
            x = get_vector_column(step, mean.shape[1])
            centre = load(ratio, y + margin, x + margin)
            estimate = compute_linear_estimate(centre, load(mean, y, x), load(variation, y, x), noise_variance, gain)
            store(out, y + margin, x + margin, estimate)


class Pyramid(Filter):
    """`kuan` on every level of a ratio Laplacian pyramid.

    Level `k` is `G[k] / expand(G[k+1])`. Each level is filtered at its own noise variance, derived from the
    looks and the correlation, with windows from 9x9 down to 3x3; the levels are then recombined. A
    level's local mean is a ratio of sums, because the mean of ratios is biased upward. The
    15-tap half-band kernel is clamped within 45% of a linear interpolation, so that it stays positive near
    a target. With no levels it is `kuan` on 9x9.
    """

    name = "pyramid"
    source = 'Aiazzi, "Analisi di immagini SAR", 2000, section 4.'
    advice = "More smoothing of large fields than a window filter. It rings near strong targets."
    subtile_shape = (1024, 1024)

    levels: Annotated[int, Field(ge=0, le=5, description="0 to 5")] = 3

    @staticmethod
    def _get_radius(level: int) -> int:
        return max(4 - level, 1)

    @property
    def alignment(self) -> int:
        return LANES << self.levels

    @property
    def halo(self) -> Shape:
        scale = 2**self.levels
        resampling_margin = 14 * (scale - 1)
        margin = round_up(resampling_margin + self._get_radius(self.levels) * scale, scale)
        return margin, margin

    def apply(self, block: Image, noise: NoiseModel) -> Image:
        variances = compute_level_variances(noise, self.levels)

        def filter_level(plane: Image, expanded: Image | None, level: int) -> Image:
            radius = (self._get_radius(level),) * 2
            ratio = plane if expanded is None else plane / expanded
            mean, variation = compute_moments(ratio, radius)
            if expanded is not None:
                np.copyto(expanded, np.nan, where=np.isnan(plane))
                np.divide(compute_box_mean(plane, radius), compute_box_mean(expanded, radius), out=mean)
            out = np.full_like(ratio, np.nan)
            _apply_kuan(ratio, mean, variation, variances[level], out)
            return out

        return crop_margin(map_pyramid_levels(block, self.levels, filter_level), self.halo)
