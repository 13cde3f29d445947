"""Examples for the network for one image."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from tilespeckle.filters.learned.network import Condition
from training import patches
from training.patches import Crop, EstimationError, Noise, Source
from training.scenes import Plane

MAX_LOOKS = 400  # of a mean of dates
MIN_TARGET_CONTRAST = 1.8  # in logs. A brighter target has no speckle to remove, so its observed value is kept
GUIDED_DIVISOR = 20  # one example in so many is a date that is guided by the filtered mean of its series
_MEAN_FRACTION = 0.2  # of the other examples are means of dates too
_DATE_COUNTS = 2, 3, 5, 8, 10, 10, 10, 20, 40

# Named arrays. Images are natural logarithms, as (polarisation, row, column), with NaN for nodata.
Example = dict[str, NDArray[Any]]


def generate_examples(rng: Generator, count: int) -> list[Example]:
    """Return ``count`` examples. The last ``count // GUIDED_DIVISOR`` are dates, whose means are the first ones."""
    guided_count = count // GUIDED_DIVISOR
    images = []
    guided_dates = []
    for index, source in enumerate(patches.generate_sources(rng, count - guided_count)):
        is_series = index < guided_count or rng.random() < _MEAN_FRACTION
        image, *dates = _generate_image(rng, source, is_series=is_series)
        images.append(image)
        guided_dates += dates
    return images + guided_dates[:guided_count]


def estimate_noise(noises: Sequence[Noise], estimation_error: EstimationError, date_count: int) -> Plane:
    """Return the standard deviation and the mean of the log speckle as estimated, each for both polarisations."""
    estimates = [
        noise.estimate_moments(date_count, error) for noise, error in zip(noises, estimation_error.errors, strict=True)
    ]
    return np.array(estimates, np.float32).swapaxes(0, 1)


def _generate_image(rng: Generator, source: Source, *, is_series: bool) -> list[Example]:
    """Return one date or, if ``is_series``, the mean of a series and then one of its dates."""
    date_count = min(int(rng.choice(_DATE_COUNTS)), int(MAX_LOOKS / source.speckle.looks))
    crop = Crop.from_rng(rng)
    reflectivity, change, drift = patches.randomly_enlarge(
        rng, source, np.array([crop.apply(plane) for plane in source.scene[:3]])
    )
    reflectivities = [reflectivity + change]
    if is_series:
        reflectivities.append(reflectivity + change / date_count + drift * (1 - 1 / date_count))
    planes = patches.apply_sensor_response(
        rng, source, np.stack(reflectivities, axis=1) * np.float32(rng.uniform(0.7, 1.2))
    )
    if is_series and rng.random() < 0.4:  # texture that only the estimated noise distinguishes from speckle
        planes = planes * np.float32(rng.choice([0, 0.3, 1])) + patches.generate_clutter(rng, source)[:, None]
    permanent_targets, date_targets, other_targets = (patches.generate_targets(rng, 0.3) for _ in range(3))
    weight = patches.compute_target_weight(permanent_targets + date_targets + other_targets * is_series)
    polarisation_count = 2 if rng.random() < 0.55 else 1
    if not is_series and rng.random() < 0.05 * polarisation_count:
        gain, interference_weight = patches.generate_interference(rng, planes[:, 0])
        planes = planes + gain[:, None]
        weight += interference_weight
    nodata = patches.generate_nodata(rng)
    nodata[polarisation_count:] = np.nan
    noises = [Noise.from_rng(rng, source) for _ in range(2)]
    estimation_error = EstimationError.from_rng(rng, source, is_from_one_date=not is_series)

    def observe(reflectivity: Plane, targets: Plane, speckle: Plane, averaged_count: int, is_guided: bool) -> Example:
        truth = reflectivity + targets
        observed = truth + speckle + np.array([noise.compute_true_bias(averaged_count) for noise in noises])
        noise_estimate = estimate_noise(noises, estimation_error, averaged_count)
        for band in range(polarisation_count):
            if not is_series and source.speckle.looks < 12 and rng.random() < 0.1:
                is_rounded = source.speckle.looks < 5 and rng.random() < 0.6
                darken = patches.quantise_to_byte if is_rounded else patches.subtract_thermal_noise
                truth[band], observed[band] = darken(rng, truth[band, None], observed[band, None])
                if is_rounded or rng.random() < 0.4:
                    noise_estimate[:, band] = patches.measure_local_noise(rng, observed[band] - truth[band])
        return {
            "observed": np.array([patches.lift_dark_pixels(plane) for plane in observed + nodata]),
            "truth": truth,
            "target": np.where(targets > MIN_TARGET_CONTRAST, observed, truth),
            "deviation": noise_estimate[0],
            "bias": noise_estimate[1],
            "weight": weight,
            "condition": np.array(Condition(*estimation_error.correlation, polarisation_count, is_guided).vector),
        }

    date_speckle = patches.add_cross_talk(rng, np.array([noise.sample_logs(rng) for noise in noises]))
    date = observe(planes[:, 0], permanent_targets + date_targets, date_speckle, 1, is_series)
    if not is_series:
        return [date]
    other_speckle = np.array([noise.sample_mean_logs(rng, date_count - 1) for noise in noises]) * (date_count - 1)
    mean_speckle = ((date_speckle + other_speckle) / date_count).astype(np.float32)
    transient_fraction = np.float32(rng.choice([0, 1 / date_count, rng.random()]))
    mean_targets = permanent_targets + (date_targets + other_targets) * transient_fraction
    return [observe(planes[:, 1], mean_targets, mean_speckle, date_count, False), date]
