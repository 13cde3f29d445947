"""Expected window statistics of pure speckle, and the inverse: the noise model for observed statistics."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from tilespeckle.noise.windows import RING_HOLE_SIZE, RING_SIZES, WINDOW_SIZE, WINDOW_STRIDE, Array
from tilespeckle.speckle import (
    MAX_RHO,
    SERIES_TERM_COUNT,
    NoiseModel,
    Values,
    compute_correlation,
    compute_log_correlation,
    compute_log_series,
    compute_log_variance,
    invert_log_variance,
)

Rho = float | Array  # a correlation, or an array of candidate correlations
LogCovariance = Callable[[Rho], Array]  # maps the correlation of two intensities to the covariance of their logs

_KNOTS = 1 - np.linspace(1, 0, 65) ** 2  # denser near 1, where the log covariance has the most curvature
_KNOT_POWERS = np.power.outer(_KNOTS[:-1], np.arange(1, SERIES_TERM_COUNT + 1))
_LAGS = np.arange(WINDOW_SIZE)
_PAIR_COUNTS = (WINDOW_SIZE - _LAGS) * np.where(_LAGS, 2.0, 1.0)  # ordered pixel pairs in a window row, by lag
# Indexed by (row lag, column lag), flattened.
_PAIR_FRACTIONS = np.outer(_PAIR_COUNTS, _PAIR_COUNTS).ravel() / (WINDOW_SIZE**2 * (WINDOW_SIZE**2 - 1))
_CANDIDATE_RHOS = np.linspace(0, MAX_RHO, 100)
_CANDIDATE_RHOS_BY_LAG = _CANDIDATE_RHOS ** (_LAGS[:, None] ** 2)
_MAX_ITERATIONS = 8
_CONVERGENCE_TOLERANCE = 1e-4


def _build_log_covariance(looks: float) -> LogCovariance:
    covariances = compute_log_variance(looks) * np.append(_KNOT_POWERS @ compute_log_series(looks), 1)
    return lambda rho: np.asarray(np.interp(rho, _KNOTS, covariances))


def _build_ratio_covariance(covariance: LogCovariance, rho_t: Rho) -> LogCovariance:
    """Return half the log covariance of the ratio of two dates that have ``covariance`` and correlate by ``rho_t``."""
    return lambda rho: covariance(rho) - covariance(rho * rho_t)


def _compute_semivariance(covariance: LogCovariance, rho: Rho) -> Array:
    return covariance(1.0) - covariance(rho)


def _compute_window_variance(covariance: LogCovariance, rho_x: float, rho_y: float) -> float:
    """Return the expected sample variance of a window."""
    return float(_compute_window_variances(covariance, rho_x, compute_correlation(rho_y, _LAGS))[0])


def _compute_window_variances(covariance: LogCovariance, rho: float, other_rhos_by_lag: Array) -> Array:
    """Return the expected sample variance of a window for each column of ``other_rhos_by_lag``.

    ``rho`` is the correlation of neighbours along one axis. A column has the correlations along the other, by lag.
    """
    correlations = np.multiply.outer(compute_correlation(rho, _LAGS), other_rhos_by_lag).reshape(WINDOW_SIZE**2, -1)
    return _PAIR_FRACTIONS @ _compute_semivariance(covariance, correlations)


def predict_slopes(noise: NoiseModel) -> tuple[float, float, float]:
    """Return the slope that the speckle of ``noise`` has in each of the three scatterplots of a summary."""
    covariance = _build_log_covariance(noise.looks)
    variance = _compute_window_variance(covariance, noise.rho_x, noise.rho_y)
    slope_x = float(_compute_semivariance(covariance, noise.rho_x)) / variance
    slope_y = float(_compute_semivariance(covariance, noise.rho_y)) / variance
    return variance**0.5, slope_x, slope_y


@lru_cache(maxsize=256)
def predict_semivariance(noise: NoiseModel, lag: int) -> float:
    """Return half the mean squared log difference of pixels ``lag`` apart under ``noise``, averaged over both axes."""
    rho = np.array([noise.rho_x, noise.rho_y]) ** (lag * lag)
    return compute_log_variance(noise.looks) * float(1 - compute_log_correlation(noise.looks, rho).mean())


def predict_context_variance(noise: NoiseModel) -> float:
    """Return the variance of the cell means around a window under ``noise``. Only adjacent cells count as dependent."""
    covariance = _build_log_covariance(noise.looks)
    pixel_indices = np.arange(WINDOW_STRIDE)
    lags = np.subtract.outer(pixel_indices, pixel_indices).ravel()

    def compute_cell_covariance(row_offset: int, column_offset: int) -> float:
        correlations_y = compute_correlation(noise.rho_y, lags + WINDOW_STRIDE * row_offset)
        correlations_x = compute_correlation(noise.rho_x, lags + WINDOW_STRIDE * column_offset)
        return float(covariance(np.outer(correlations_y, correlations_x)).mean())

    cell_variance = compute_cell_covariance(0, 0)
    adjacent_covariance = 2 * (compute_cell_covariance(0, 1) + compute_cell_covariance(1, 0))
    near, wide = (cell_variance - adjacent_covariance / (size**2 - RING_HOLE_SIZE**2) for size in RING_SIZES)
    return float(np.sqrt(near * wide))


def solve_noise_model(statistics: Array, ratio_fraction: float = 1.0) -> NoiseModel:
    """Return the model whose expected window variance, semivariance_x and semivariance_y are ``statistics``.

    If the statistics are those of a ratio of dates, ``ratio_fraction`` is the semivariance of the ratio divided by that
    of one date. A ratio cancels the scene that its dates have in common. So only this fraction depends on single
    images, and it uses differences of neighbours, to which the scene contributes least.
    """
    variance, semivariance_x, semivariance_y = statistics
    looks = invert_log_variance(variance)
    rho_x = 0.0
    rho_y = 0.0
    rho_t = 0.0
    for _ in range(_MAX_ITERATIONS):  # solve for one unknown at a time: they are only weakly coupled
        previous_solution = math.log(looks), rho_x, rho_y, rho_t
        covariance = _build_log_covariance(looks)
        if ratio_fraction < 1:
            candidates = _build_ratio_covariance(covariance, _CANDIDATE_RHOS)
            ratio_semivariances = _compute_semivariance(candidates, rho_x) + _compute_semivariance(candidates, rho_y)
            rho_t = _solve_rho(ratio_semivariances / ratio_semivariances[0], ratio_fraction)
            covariance = _build_ratio_covariance(covariance, rho_t)
        semivariances = _compute_semivariance(covariance, _CANDIDATE_RHOS)
        variances = _compute_window_variances(covariance, rho_y, _CANDIDATE_RHOS_BY_LAG)
        rho_x = _solve_rho(semivariances / variances, semivariance_x / variance)
        variances = _compute_window_variances(covariance, rho_x, _CANDIDATE_RHOS_BY_LAG)
        rho_y = _solve_rho(semivariances / variances, semivariance_y / variance)
        expected_variance = _compute_window_variance(covariance, rho_x, rho_y)
        looks = invert_log_variance(compute_log_variance(looks) * variance / expected_variance)
        if math.dist(previous_solution, (math.log(looks), rho_x, rho_y, rho_t)) < _CONVERGENCE_TOLERANCE:
            break
    return NoiseModel(looks, rho_x, rho_y, rho_t)


def _solve_rho(decreasing_curve: Array, observed: float) -> float:
    """Return the correlation at which ``decreasing_curve``, sampled at ``_CANDIDATE_RHOS``, equals ``observed``."""
    return float(np.interp(-observed, -np.minimum.accumulate(decreasing_curve), _CANDIDATE_RHOS))


def find_decorrelation_lag(noise: NoiseModel, max_correlation: float, max_lag: int) -> int:
    """Return the smallest lag at which ``noise`` correlates by at most ``max_correlation``, or else ``max_lag``."""
    rho = max(noise.rho_x, noise.rho_y)
    return next((lag for lag in range(1, max_lag) if rho ** (lag * lag) <= max_correlation), max_lag)


def predict_pit_depth[Deviation: (float, Values)](noise: NoiseModel, lag: int, deviation: Deviation) -> Deviation:
    """Return the mean pit depth of speckle at ``lag``, divided by the square root of its semivariance.

    ``deviation`` is the standard deviation of the logs, and ``noise`` supplies the correlations. The formula is fitted
    to simulated speckle. It is accurate to 5% while the correlation at ``lag`` is at most 0.35.
    """
    rho = (noise.rho_x ** (lag * lag) + noise.rho_y ** (lag * lag)) / 2
    return (0.137 + 0.029 * deviation) * (1 - rho * (1 - 0.44 * deviation))
