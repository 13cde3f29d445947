"""Naive implementations of the filters, one window at a time. They share no code with the kernels."""

import math
from functools import cache

import numpy as np
from scipy import optimize, stats


def get_centre(window):
    return window[window.shape[0] // 2, window.shape[1] // 2]


def crop_to_radius(window, radius):
    y, x = (side // 2 for side in window.shape)
    return window[y - radius : y + radius + 1, x - radius : x + radius + 1]


def drop_nodata(values):
    return values[~np.isnan(values)]


def compute_moments(values):
    """Return the mean and the squared coefficient of variation of the valid ``values``."""
    values = drop_nodata(values)
    variation = values.var(ddof=1) / values.mean() ** 2 if values.size > 1 else 0.0
    return values.mean(), variation


def blend_with_mean(z, values, noise_variance, gain):
    """Return the linear estimate of the pixel ``z`` from the moments of ``values``."""
    mean, variation = compute_moments(values)
    if variation <= noise_variance:
        return mean
    return mean + gain * (1 - noise_variance / variation) * (z - mean)


def compute_amplitude_mean(shape):
    """Return g(``shape``), the mean square root of a Gamma variable of unit mean."""
    return math.exp(math.lgamma(shape + 0.5) - math.lgamma(shape)) / math.sqrt(shape)


def apply_boxcar(window, looks):
    return drop_nodata(window).mean()


def apply_median(window, looks):
    return np.median(drop_nodata(window))


def apply_lee(window, looks):
    return blend_with_mean(get_centre(window), window, 1 / looks, 1)


def apply_kuan(window, looks):
    return blend_with_mean(get_centre(window), window, 1 / looks, looks / (looks + 1))


def apply_gamma_map(window, looks):
    z = get_centre(window)
    m, variation = compute_moments(window)
    if not 1 / looks < variation < 2 / looks:
        return m if variation <= 1 / looks else z
    a = (1 + 1 / looks) / (variation - 1 / looks)
    b = a - looks - 1
    return (b * m + math.sqrt(b * b * m * m + 4 * a * looks * m * z)) / (2 * a)


def apply_frost(window, looks, damping=1.0, distance="euclidean"):
    dy, dx = (abs(axis - axis.mean()) for axis in np.indices(window.shape))
    distances = np.hypot(dy, dx) if distance == "euclidean" else np.maximum(dy, dx)
    return np.average(
        drop_nodata(window), weights=np.exp(-damping * compute_moments(window)[1] * distances)[window > 0]
    )


def apply_enhanced_lee(window, looks, damping=1.0):
    z = get_centre(window)
    m, variation = compute_moments(window)
    cu, ci, cmax = np.sqrt([1 / looks, variation, 1 + 2 / looks])
    if not cu < ci < cmax:
        return m if ci <= cu else z
    weight = math.exp(-damping * (ci - cu) / (cmax - ci))
    return m * weight + z * (1 - weight)


def apply_meer(window, looks, compute_threshold):
    for radius in (3, 2, 1):
        mean, variation = compute_moments(crop_to_radius(window, radius))
        if variation < compute_threshold(2 * radius + 1):
            return mean
    return apply_kuan(crop_to_radius(window, 1), looks)


def apply_refined_lee(window, looks, speckle="local"):
    subwindows = {(y, x): window[2 * y + 2 :, 2 * x + 2 :][:3, :3] for y in (-1, 0, 1) for x in (-1, 0, 1)}
    noise_variance = 1 / looks
    if speckle == "local":
        variations = sorted(
            compute_moments(subwindow)[1] for subwindow in subwindows.values() if drop_nodata(subwindow).size > 1
        )
        noise_variance = np.mean(variations[:5]) if variations else 1.0
    values = window
    if not np.isnan(window).any():
        means = {position: subwindow.mean() for position, subwindow in subwindows.items()}
        pairs = [((0, -1), (0, 1)), ((-1, 1), (1, -1)), ((-1, 0), (1, 0)), ((-1, -1), (1, 1))]
        steepest_pair = max(pairs, key=lambda pair: abs(means[pair[0]] - means[pair[1]]))
        dy, dx = min(reversed(steepest_pair), key=lambda side: abs(means[side] - means[0, 0]))
        y, x = np.indices((7, 7)) - 3
        values = window[y * dy + x * dx >= 0]
        assert values.size == 28
    return blend_with_mean(get_centre(window), values, noise_variance, 1 / (1 + noise_variance))


def apply_lee_sigma(window, looks, sigma_range, threshold):
    z = get_centre(window)
    neighbourhood = crop_to_radius(window, 1)
    prior = apply_kuan(neighbourhood, looks)
    values = window[(window >= prior * sigma_range.low) & (window <= prior * sigma_range.high)]
    if not values.size or (z > threshold and (neighbourhood > threshold).sum() > 5):
        return z
    return blend_with_mean(z, values, sigma_range.variance, 1 / (1 + sigma_range.variance))


def apply_directional(window, looks, criterion):
    amplitude = np.sqrt(window)
    y, x = np.indices(window.shape) - len(window) // 2
    masks = [y < 0, y > 0, x < 0, x > 0, y < -x, y > -x, y < x, y > x]
    masks += [rows & columns for rows in (y <= 0, y >= 0) for columns in (x <= 0, x >= 0)]
    compute_score = {
        "mean": lambda values: abs(values.mean() - get_centre(amplitude)),
        "variance": lambda values: values.var(ddof=1),
        "range": np.ptp,
        "cv": lambda values: values.std(ddof=1) / values.mean(),
    }[criterion]
    min_count = 1 if criterion == "mean" else 2
    regions = [values for mask in masks if (values := drop_nodata(amplitude[mask])).size >= min_count]
    best_region = min(regions, key=compute_score, default=get_centre(amplitude))
    return (best_region.mean() / compute_amplitude_mean(looks)) ** 2


def apply_map_iteration(z, previous_window, looks, filter_name, speckle_mean):
    """Return one iteration of a MAP filter for the pixel ``z``, from a window of the previous intensity estimate."""
    m1 = np.sqrt(drop_nodata(previous_window)).mean()
    m2 = drop_nodata(previous_window).mean()
    ratio = m1 / math.sqrt(m2) / speckle_mean
    if ratio >= compute_amplitude_mean(1e6):
        return m2
    k = optimize.brentq(lambda k: compute_amplitude_mean(k) - ratio, 1e-6, 1e6)
    if filter_name == "map_g0":
        return 2 * (looks * z + k * m2) / (2 * (looks + k + 1) + 1)
    b = (2 * k - 1 - 2 * looks) / (4 * k / m2)
    return b + math.sqrt(b * b + looks * z * m2 / k)


@cache
def _compute_expected_median(looks, count):
    probabilities = (np.arange(20_000) + 0.5) / 20_000
    ranks = (count + 1) // 2, count // 2 + 1
    density = sum(stats.beta.pdf(probabilities, rank, count + 1 - rank) for rank in ranks) / 2
    return np.mean(density * stats.gamma.ppf(probabilities, looks)) / looks


def apply_robust_median(window, looks):
    return apply_median(window, looks) / _compute_expected_median(looks, drop_nodata(window).size)
