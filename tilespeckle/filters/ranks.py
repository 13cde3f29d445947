"""Filters that are weighted sums of a window's sorted values."""

from __future__ import annotations

from functools import lru_cache
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator
from scipy import special

from tilespeckle.filters.base import WindowFilter, build_window_annotations
from tilespeckle.kernels.order import compute_weighted_rank_sum
from tilespeckle.speckle import Image, NoiseModel, compute_quantile, compute_variance_of_mean
from tilespeckle.window import Shape

SOURCE = 'Sant\'Anna and Mascarenhas, "Comparação do desempenho de filtros redutores de speckle".'

Array = NDArray[np.float64]


@lru_cache
def _get_quadrature_rule() -> tuple[Array, Array]:
    """Return quadrature nodes and weights on (0, 1). The nodes are densest at the ends, where quantiles are steep."""
    nodes, weights = np.polynomial.legendre.leggauss(160)
    return np.sin(np.pi / 4 * (nodes + 1)) ** 2, weights * np.pi / 4 * np.cos(np.pi / 2 * nodes)


def _compute_beta_weights(a: NDArray[np.intp], b: NDArray[np.intp]) -> Array:
    """Return quadrature weights for expectations under Beta(a, b), with a row for each pair of ``a`` and ``b``."""
    nodes, weights = _get_quadrature_rule()
    log_density = np.outer(a - 1, np.log(nodes)) + np.outer(b - 1, np.log1p(-nodes))
    return weights * np.exp(log_density - special.betaln(a, b)[:, None])


@lru_cache
def _compute_amplitude_quantiles(looks: float) -> tuple[Array, Array]:
    """Return the quantiles of amplitude speckle of ``looks`` at the quadrature nodes and at their pairwise products."""
    nodes, _ = _get_quadrature_rule()
    return np.sqrt(compute_quantile(looks, nodes)), np.sqrt(compute_quantile(looks, np.outer(nodes, nodes)))


def compute_order_moments(looks: float, count: int) -> tuple[Array, Array]:
    """Return the means and covariance of the order statistics of ``count`` independent amplitudes of ``looks``.

    The cross moments use this fact: among sorted uniform values, the i-th is distributed as the j-th (j > i) times an
    independent Beta(i, j - i) variable.
    """
    quantiles, product_quantiles = _compute_amplitude_quantiles(looks)
    ranks = np.arange(1, count + 1)
    density = _compute_beta_weights(ranks, count + 1 - ranks)
    means = density @ quantiles
    second_moments = np.diag(density @ quantiles**2)
    for j, row in enumerate((density * quantiles) @ product_quantiles):
        cross_moments = _compute_beta_weights(ranks[:j], j + 1 - ranks[:j]) @ row
        second_moments[j, :j] = cross_moments
        second_moments[:j, j] = cross_moments
    return means, second_moments - np.outer(means, means)


def _compute_variance_inflation(noise: NoiseModel, window: Shape, valid_count: int) -> float:
    """Return the factor by which correlated ``noise`` raises the variance of an estimate from ``window``.

    The estimate uses ``valid_count`` of the window's pixels.
    """
    pixel_count = window[0] * window[1]
    return 1 + (pixel_count * compute_variance_of_mean(noise, window) - 1) * (valid_count - 1) / max(pixel_count - 1, 1)


@lru_cache
def _build_median_table(pixel_count: int) -> Image:
    """Return the weights of the median, indexed by (rank, valid count), for windows of ``pixel_count`` pixels."""
    table = np.zeros((pixel_count, pixel_count + 1), np.float32)
    for valid_count in range(1, pixel_count + 1):
        table[(valid_count - 1) // 2, valid_count] += 0.5
        table[valid_count // 2, valid_count] += 0.5
    return table


class Median(WindowFilter):
    """The median of the window.

    The median of Gamma speckle is below its mean, so the result is biased low; see `robust_median`.
    """

    name = "median"
    source = "The classic rank filter."
    advice = "To remove isolated bright or dark pixels, where radiometry does not matter."
    uses_noise = False
    keeps_mean = False

    window: Annotated[Shape, *build_window_annotations(15)] = (5, 5)

    def apply(self, block: Image, noise: NoiseModel) -> Image:
        return compute_weighted_rank_sum(block, self.radius, _build_median_table(self.window[0] * self.window[1]))


@lru_cache
def _build_unbiased_median_table(window: Shape, noise: NoiseModel) -> Image:
    """Return the median's weights for ``window``, divided by the expected median of ``noise`` at each valid count."""
    table = _build_median_table(window[0] * window[1]).copy()
    intensities = _compute_amplitude_quantiles(noise.looks)[0] ** 2
    population_median = compute_quantile(noise.looks, 0.5)
    for valid_count in range(1, len(table) + 1):
        middle_ranks = np.array([(valid_count + 1) // 2, valid_count // 2 + 1])
        uncorrelated_median = (_compute_beta_weights(middle_ranks, valid_count + 1 - middle_ranks) @ intensities).mean()
        inflation = _compute_variance_inflation(noise, window, valid_count)
        table[:, valid_count] /= min(population_median + (uncorrelated_median - population_median) * inflation, 1)
    return table


class RobustMedian(WindowFilter):
    """The median, rescaled to estimate the mean.

    The median is divided by its expectation for the window's count of valid pixels. For large windows at
    one look, that is the paper's `θ = median / √(2 ln 2)`.
    """

    name = "robust_median"
    source = SOURCE
    advice = "Backgrounds with bright outliers, such as sea with ships, which it removes."
    uses_correlation = True

    window: Annotated[Shape, *build_window_annotations(15)] = (5, 5)

    def apply(self, block: Image, noise: NoiseModel) -> Image:
        return compute_weighted_rank_sum(block, self.radius, _build_unbiased_median_table(self.window, noise))


def compute_blue_weights(looks: float, count: int, trim: int) -> tuple[Array, float]:
    """Return the weights of the best linear unbiased estimator (BLUE) of √intensity, and its variance.

    The weights apply to ``count`` sorted amplitudes of ``looks``, and are zero for ``trim`` values at each end.
    """
    means, covariance = compute_order_moments(looks, count)
    retained = slice(trim, count - trim)
    weights = np.zeros(count)
    weights[retained] = np.linalg.solve(covariance[retained, retained], means[retained])
    precision = float(weights @ means)
    return weights / precision, 1 / precision


@lru_cache
def _build_blue_table(window: Shape, trim: int, noise: NoiseModel) -> Image:
    """Return the BLUE weights for ``window``, indexed by (rank, valid count). ``trim`` scales with the valid count."""
    pixel_count = window[0] * window[1]
    table = np.zeros((pixel_count, pixel_count + 1), np.float32)
    for valid_count in range(1, pixel_count + 1):
        weights, variance = compute_blue_weights(noise.looks, valid_count, trim * valid_count // pixel_count)
        inflation = _compute_variance_inflation(noise, window, valid_count)
        # Squaring an estimate adds its variance to its mean.
        table[:valid_count, valid_count] = weights / np.sqrt(1 + variance * inflation)
    return table


class RobustBlue(WindowFilter):
    """The best linear unbiased estimate of scale from the trimmed, sorted window.

    Works on amplitude. The `trim` lowest and highest values are excluded, proportionally where the window has
    nodata. The weights come from the means and covariance of the order statistics of speckle with the
    model's looks.
    """

    name = "robust_blue"
    source = SOURCE
    advice = "As `robust_median`, with more smoothing and softer edges."
    uses_correlation = True

    window: Annotated[Shape, *build_window_annotations(11)] = (5, 5)
    trim: Annotated[
        int | None, Field(ge=0, description="values excluded at each end; a fifth of the window by default")
    ] = None

    @model_validator(mode="after")
    def _check_trim(self) -> Self:
        pixel_count = self.window[0] * self.window[1]
        if self.trim is not None and 2 * self.trim >= pixel_count:
            raise ValueError(
                f"trim={self.trim} excludes all {pixel_count} values of the window; the maximum is {pixel_count // 2}"
            )
        return self

    def apply(self, block: Image, noise: NoiseModel) -> Image:
        trim = self.window[0] * self.window[1] // 5 if self.trim is None else self.trim
        return np.square(
            compute_weighted_rank_sum(np.sqrt(block), self.radius, _build_blue_table(self.window, trim, noise))
        )
