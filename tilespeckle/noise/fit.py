"""Fit a noise model to a summary: select the homogeneous windows, and solve for the speckle that explains them."""

from __future__ import annotations

import math
from dataclasses import replace
from enum import StrEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tilespeckle.errors import TooLittleDataError, format_count, warn
from tilespeckle.noise import regressor
from tilespeckle.noise.expected import (
    find_decorrelation_lag,
    predict_context_variance,
    predict_pit_depth,
    predict_semivariance,
    solve_noise_model,
)
from tilespeckle.noise.summary import BINS_PER_OCTAVE, Histogram, Integers, Summary
from tilespeckle.noise.windows import PIT_LAGS, WINDOW_SIZE, Array
from tilespeckle.speckle import (
    MAX_LOOKS,
    MAX_RHO,
    NoiseModel,
    compute_log_variance,
    compute_variance_of_mean,
    invert_log_variance,
    scale_log_variance,
)


class NoiseBasis(StrEnum):
    """The values of `NoiseModel.basis`. They are public, and appear in JSON output."""

    DATE_RATIOS = "ratios of dates"
    POLARISATION_RATIO = "the ratio of two polarisations"
    SINGLE_IMAGE = "one image alone, in which fine texture may pass for speckle"
    UNCERTAIN = "one image alone, with little calm ground, so it is unsure and leans toward more looks"
    SHARED_SPECKLE = "one image alone, because the others share its speckle"


# Window selection.
MIN_WINDOW_COUNT = 16  # the number of windows in an image of 16 x 16 pixels
_INITIAL_FRACTION = 0.3  # of the windows, for the initial estimate
_MIN_RATIO_FRACTION = 0.5  # of the windows, for the ratio of two planes
_MIN_SELECTED_FRACTION = 0.1  # this fraction and this count are selected even if the windows are not homogeneous
_MIN_SELECTED_COUNT = 300
_OUTLIER_FENCES = -4.0, 3.0  # in standard deviations of the log of the window variance

# Texture correction by pit depths.
_TARGET_PIT_CORRELATION = 0.08  # between a pixel and its neighbours at the chosen lag
_MAX_PIT_CORRELATION = 0.15  # above this, pit depths are not used
_PIT_MODEL_ERROR = 0.03  # twice the relative error of the expected pit depth
_PIT_SAMPLING_ERROR = 1.5  # twice the relative error of the pit depth of one window
_MAX_TEXTURE_FRACTION = 0.6  # of the variance
_MAX_CORRECTED_LOOKS = 30  # the correction never raises an estimate above this

# Detection of filtered input.
_MAX_RAW_WHITE_LOOKS = 80  # neighbours in raw products differ more than those in white speckle with these looks
_MAX_UPSAMPLED_LOOKS = 24  # interpolation also correlates neighbours, but multiplies the looks by at most 2.25

# Cross-check by the regressor. The cost of overestimating the noise is approximately the excess log variance times the
# standard deviation of the speckle.
_OVERRIDE_COST = 0.45  # from this cost, the regressor overrides the scatterplots
_WARNING_COST = 0.9  # above this cost, there is also a warning
_RETAINED_EXCESS = 0.25  # an override retains this much excess, plus half the standard error of the regressor

# Speckle that two planes have in common. A ratio is rejected if it has less than a minimum fraction of the speckle of
# one image. The minimum for dates is low, because real speckle is correlated over a few acquisitions.
_MIN_POLARISATION_SPECKLE_FRACTION = 0.8
_MIN_DATE_SPECKLE_FRACTION = 0.15
_REJECTION_COST = 0.2  # at many looks, fine texture and speckle are indistinguishable
_DUPLICATE_FRACTION = 0.02  # two images are duplicates if their ratio has less than this fraction of their semivariance
_MIN_COHERENT_FRACTION = 0.4  # of rho_t that must behave like speckle, for the persistent part to count as speckle


class NoiseEstimate(NamedTuple):
    """``speckle`` is the noise of one date, with the paper's rho_t. ``varying`` is the part that differs between dates.

    What persists through the dates counts as reflectivity, whether it is texture or speckle. So a series is filtered
    with ``varying``, and a single date with ``speckle``.
    """

    speckle: NoiseModel
    varying: NoiseModel

    def select_model(self, *, is_temporal: bool) -> NoiseModel:
        """Return the model for a temporal filter if ``is_temporal``, and otherwise for a spatial filter."""
        return self.varying if is_temporal else self.speckle


def fit_noise(summary: Summary) -> NoiseEstimate:
    """Return the noise estimate for ``summary``. Warn if it is uncertain, or if the input appears to be filtered."""
    if summary.window_count < MIN_WINDOW_COUNT:
        raise TooLittleDataError(
            f"There are too few valid pixels to estimate the noise: {format_count(summary.window_count, 'window')} of "
            f"{WINDOW_SIZE} x {WINDOW_SIZE}, but {MIN_WINDOW_COUNT} are required (an image of 16 x 16). Check the "
            "nodata value and the units, or pass the number of looks (looks=, --looks)."
        )
    min_ratio_count = max(summary.images.window_count / 4, MIN_WINDOW_COUNT)
    if summary.images.window_count < max(summary.smooth_count, MIN_WINDOW_COUNT):
        noise = NoiseModel(
            MAX_LOOKS, windows=summary.smooth_count + summary.constant_count, basis=NoiseBasis.SINGLE_IMAGE
        )
        varying = noise
    elif summary.date_pairs.window_count >= min_ratio_count:
        noise, varying = _fit_dates(summary, has_distant_ratios=summary.date_ratios.window_count >= min_ratio_count)
        if _is_speckle_cancelled(varying, summary, _MIN_DATE_SPECKLE_FRACTION):
            noise = replace(_fit_single_image(summary), rho_t=noise.rho_t, basis=NoiseBasis.SHARED_SPECKLE)
            varying = noise
            warn(
                "The dates share most of their speckle, as duplicated or interpolated dates do, so temporal filtering "
                "has little effect. Filter the original dates, and resample in time afterwards."
            )
    elif summary.polarisation_ratios.window_count >= min_ratio_count:
        noise = _fit_polarisations(summary)
        varying = noise
    else:
        noise = _fit_single_image(summary)
        varying = noise
    # A ratio cancels whatever persists, so the images themselves must also be too smooth.
    is_from_ratio = noise.basis in (NoiseBasis.DATE_RATIOS, NoiseBasis.POLARISATION_RATIO)
    if _is_too_smooth(noise) and (not is_from_ratio or _is_too_smooth(_fit_image_histogram(summary.images))):
        warn(
            f"The input looks already filtered or heavily averaged: its noise is estimated as {noise}. Filtering "
            "it again removes little noise and blurs detail. Use the unfiltered product if it is available."
        )
    return NoiseEstimate(noise, varying)


def _is_too_smooth(noise: NoiseModel) -> bool:
    return noise.looks > max(_MAX_RAW_WHITE_LOOKS * (1 - min(noise.rho_x, noise.rho_y)), _MAX_UPSAMPLED_LOOKS)


def _compute_noise_strength(noise: NoiseModel) -> float:
    """Return the log of the variance of a window mean under ``noise``. It determines how much a filter smooths."""
    return math.log(compute_log_variance(noise.looks) * compute_variance_of_mean(noise, (WINDOW_SIZE, WINDOW_SIZE)))


def _select_weaker_noise(first: NoiseModel, second: NoiseModel) -> NoiseModel:
    return max(first, second, key=lambda model: model.looks)


def _fit_single_image(summary: Summary) -> NoiseModel:
    """Return the noise of one image. The regressor overrides scatterplots that count edges and texture as speckle.

    Too few looks destroy detail, while too many only leave residual speckle. So the regressor only lowers the noise.
    """
    fitted = _fit_image_histogram(summary.images)
    prediction = regressor.combine_predictions(summary.predictions)
    if prediction is None:
        return fitted
    excess = _compute_noise_strength(fitted) - _compute_noise_strength(prediction.noise)
    cost = (excess - prediction.standard_error) * compute_log_variance(fitted.looks) ** 0.5
    if cost < _OVERRIDE_COST:
        return fitted
    parameters = [
        (math.log(compute_log_variance(model.looks)), model.rho_x, model.rho_y) for model in (prediction.noise, fitted)
    ]
    fitted_weight = min((_RETAINED_EXCESS + prediction.standard_error / 2) / excess, 1)
    blended_log_variance, rho_x, rho_y = np.average(parameters, axis=0, weights=(1 - fitted_weight, fitted_weight))
    looks = invert_log_variance(math.exp(blended_log_variance))
    noise = NoiseModel(looks, rho_x, rho_y, windows=fitted.windows, basis=NoiseBasis.UNCERTAIN)
    if cost > _WARNING_COST:
        warn(
            "The noise estimate is unsure, because the image has few homogeneous windows. It is biased toward "
            "preserving detail, so some speckle may remain. Pass `noise` or `looks` (--looks), as estimated from a "
            "larger image."
        )
    return noise


def _is_speckle_cancelled(ratio_noise: NoiseModel, summary: Summary, min_fraction: float) -> bool:
    """Return whether ``ratio_noise`` is significantly less than ``min_fraction`` of one image's noise in ``summary``.

    If so, the two planes of the ratio share their speckle.
    """
    prediction = regressor.combine_predictions(summary.predictions)
    if prediction is None:
        return False
    variance_lower_bound = min(
        math.exp(prediction.log_variance - 2 * prediction.standard_error),
        compute_log_variance(_fit_image_histogram(summary.images).looks),
    )
    fraction = compute_log_variance(ratio_noise.looks) / variance_lower_bound
    return fraction < min_fraction and -math.log(fraction) * variance_lower_bound**0.5 > _REJECTION_COST


@lru_cache(maxsize=2)  # one fit calls it several times
def _fit_image_histogram(histogram: Histogram) -> NoiseModel:
    """Return the noise of the most homogeneous windows of ``histogram``, corrected for texture by their pit depths."""
    homogeneous_fraction = _estimate_homogeneous_fraction(histogram)
    weights = _select_homogeneous_windows(histogram, homogeneous_fraction)
    means = histogram.compute_means(weights)
    pit_depths = means[3:]
    noise = replace(
        solve_noise_model(means[:3]), windows=histogram.count_windows(weights), basis=NoiseBasis.SINGLE_IMAGE
    )

    lag = find_decorrelation_lag(noise, _TARGET_PIT_CORRELATION, max(PIT_LAGS))
    deviation = compute_log_variance(noise.looks) ** 0.5
    expected_depth = predict_pit_depth(noise, lag, deviation) * predict_semivariance(noise, lag) ** 0.5
    effective_window_count = noise.windows * (1 - min(noise.rho_x, noise.rho_y))
    tolerance = _PIT_MODEL_ERROR + _PIT_SAMPLING_ERROR / effective_window_count**0.5
    texture_fraction = min(
        1 - (pit_depths[PIT_LAGS.index(lag)] / expected_depth * (1 + tolerance)) ** 2,
        _MAX_TEXTURE_FRACTION * (1 - homogeneous_fraction),
        1 - compute_log_variance(_MAX_CORRECTED_LOOKS) / compute_log_variance(noise.looks),
    )
    is_upsampled = pit_depths[0] < 0.02 * pit_depths[-1]  # repeated pixels have no pits at lag 1
    is_too_correlated = max(noise.rho_x, noise.rho_y) ** (lag * lag) > _MAX_PIT_CORRELATION
    if texture_fraction <= 0 or is_upsampled or is_too_correlated:
        return noise
    # The correlation of the texture is assumed to be midway between the measured correlation and 1.
    rho_x, rho_y = (
        max((rho - texture_fraction * (1 + rho) / 2) / (1 - texture_fraction), 0) for rho in (noise.rho_x, noise.rho_y)
    )
    return replace(scale_log_variance(noise, 1 - texture_fraction), rho_x=rho_x, rho_y=rho_y)


def _fit_ratio_histogram(histogram: Histogram, basis: NoiseBasis) -> tuple[NoiseModel, Array]:
    """Return the noise of the ratio in ``histogram``, labelled with ``basis``, and its mean statistics.

    Real speckle varies with terrain and date, and the most homogeneous windows may have the least of it. A ratio
    cancels most of the scene, so a large fraction of its windows can be used.
    """
    fraction = max(_estimate_homogeneous_fraction(histogram), _MIN_RATIO_FRACTION)
    weights = _select_homogeneous_windows(histogram, fraction)
    means = histogram.compute_means(weights)
    return replace(solve_noise_model(means[:3]), windows=histogram.count_windows(weights), basis=basis), means


def _fit_polarisations(summary: Summary) -> NoiseModel:
    """Return the noise of one of two polarisations. Their ratio has their mean noise, which pit depths apportion."""
    image_noise = _fit_image_histogram(summary.images)
    ratio_noise, means = _fit_ratio_histogram(summary.polarisation_ratios, NoiseBasis.POLARISATION_RATIO)
    lag = find_decorrelation_lag(ratio_noise, _TARGET_PIT_CORRELATION, max(PIT_LAGS))
    squared_depth, other_squared_depth = means[3:].reshape(2, -1)[:, PIT_LAGS.index(lag)] ** 2
    noise = ratio_noise
    if squared_depth > 0 and other_squared_depth > 0:
        noise = scale_log_variance(ratio_noise, 2 * squared_depth / (squared_depth + other_squared_depth))
    is_duplicate = compute_log_variance(ratio_noise.looks) < _DUPLICATE_FRACTION * compute_log_variance(
        image_noise.looks
    )
    if is_duplicate or _is_speckle_cancelled(noise, summary, _MIN_POLARISATION_SPECKLE_FRACTION):
        return replace(_fit_single_image(summary), basis=NoiseBasis.SHARED_SPECKLE)
    # Residual scene content can only increase either estimate, so the lower one is the more accurate.
    return replace(_select_weaker_noise(noise, image_noise), basis=NoiseBasis.POLARISATION_RATIO)


def _fit_dates(summary: Summary, *, has_distant_ratios: bool) -> NoiseEstimate:
    """Return the estimate from the date pairs of ``summary``, and from its date ratios if ``has_distant_ratios``."""
    histogram = summary.date_pairs
    homogeneous_fraction = _estimate_homogeneous_fraction(histogram)
    # Residual scene content in these windows would inflate rho_t, so the selected fraction is squared.
    strict_weights = _select_homogeneous_windows(histogram, homogeneous_fraction**2)
    date_means, ratio_means = np.split(histogram.compute_means(strict_weights)[:6], 2)
    date_semivariance = date_means[1:].sum()
    ratio_semivariance = ratio_means[1:].sum()
    weights = _select_homogeneous_windows(histogram, max(homogeneous_fraction, _MIN_RATIO_FRACTION))
    *_, semivariance_x, semivariance_y, coherence_numerator, coherence_denominator = histogram.compute_means(weights)
    if ratio_semivariance < _DUPLICATE_FRACTION * date_semivariance:
        duplicate_noise = replace(_fit_image_histogram(summary.images), rho_t=MAX_RHO)
        return NoiseEstimate(duplicate_noise, duplicate_noise)

    # The most homogeneous windows may have the least speckle. The ratio in the larger selection measures that bias.
    bias = semivariance_x + semivariance_y - ratio_semivariance
    ratio_fraction = ratio_semivariance / date_semivariance
    ratio_noise = solve_noise_model(ratio_means * (1 + bias / ratio_semivariance), ratio_fraction)  # as in the paper
    # Change inflates a ratio as texture inflates a date, and can be the larger error for highly correlated dates.
    date_noise = solve_noise_model(date_means * (1 + bias / date_semivariance))
    total = _select_weaker_noise(ratio_noise, date_noise)
    total = replace(total, windows=histogram.count_windows(weights), basis=NoiseBasis.DATE_RATIOS)

    varying = total
    if has_distant_ratios:
        distant_noise, _ = _fit_ratio_histogram(summary.date_ratios, NoiseBasis.DATE_RATIOS)
        varying = _select_weaker_noise(distant_noise, total)
    varying = replace(varying, rho_t=0)
    is_speckle_persistent = coherence_numerator > _MIN_COHERENT_FRACTION * ratio_noise.rho_t * coherence_denominator
    speckle = total if is_speckle_persistent else varying
    return NoiseEstimate(replace(speckle, rho_t=ratio_noise.rho_t), varying)


def _estimate_homogeneous_fraction(histogram: Histogram) -> float:
    """Return the fraction of the windows of ``histogram`` that are homogeneous.

    Half of the homogeneous windows have a context variance below that of pure speckle. Other windows rarely do.
    """
    initial_weights = _select_homogeneous_windows(histogram, _INITIAL_FRACTION)
    initial_noise = solve_noise_model(histogram.compute_means(initial_weights)[:3])
    threshold_bin = BINS_PER_OCTAVE * np.log2(predict_context_variance(initial_noise))
    return 2 * histogram.count_windows(np.clip(threshold_bin - histogram.x, 0, 1)) / histogram.window_count


def _select_homogeneous_windows(histogram: Histogram, fraction: float) -> Array:
    """Return cell weights that select the ``fraction`` of windows with the lowest context variance, minus outliers."""
    fraction = min(max(fraction, _MIN_SELECTED_FRACTION, _MIN_SELECTED_COUNT / histogram.window_count), 1)
    weights = np.clip(_compute_bin_quantile(histogram.x, histogram.counts, fraction) - histogram.x, 0, 1)
    # A homogeneous context may still surround a point target, so the spread is measured below the median.
    selected_counts = histogram.counts * weights
    lower_quantile = _compute_bin_quantile(histogram.y, selected_counts, 0.16)
    median = _compute_bin_quantile(histogram.y, selected_counts, 0.5)
    lower_fence, upper_fence = median + (median - lower_quantile) * np.array(_OUTLIER_FENCES)
    return weights * np.clip(upper_fence - histogram.y, 0, 1) * np.clip(histogram.y + 1 - lower_fence, 0, 1)


def _compute_bin_quantile(bin_indices: Integers, counts: Array | Integers, fraction: float) -> float:
    """Return the fractional bin index below which ``fraction`` of ``counts`` lies."""
    cumulative = np.concatenate([[0], np.cumsum(np.bincount(bin_indices - bin_indices.min(), counts))])
    return bin_indices.min() + float(np.interp(fraction * cumulative[-1], cumulative, np.arange(cumulative.size)))
