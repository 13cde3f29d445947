"""Examples for the network for series.

The network sees only means of dates, and a mean is linear. So those are generated directly, and not every date. The
*groups* of an example are its own date, its six rings, and all the other dates.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from tilespeckle.filters.learned.network import RING_COUNT, Condition
from tilespeckle.speckle import NoiseModel, compute_log_correlation
from tilespeckle.temporal.geometric import count_independent_dates
from training import images, patches, scenes
from training.images import Example
from training.levels import compute_level
from training.patches import PATCH, Crop, EstimationError, Noise, Source
from training.scenes import ChangePatterns, Plane, sample_log_uniform

_DATES = 2, 3, 4, 5, 8, 10, 10, 10, 10, 15, 20, 30, 40, 40, 40, 60
_SPANS = 1, 2, 3, 4, 6, 8, 8, 8, 8, 8, 12, 20
_UNGUIDED_FRACTION = 0.3  # of the examples: spans, whose mean is not filtered
_PROFILE_COUNT = 24  # the parcels, and the spots, follow one of so many temporal profiles
# the weight of a patch that changes is divided by the root of its area
_CHANGE_WEIGHT = 35
_MIN_WEIGHTED_AREA = 9
_SMALL_CHANGE_AREA = 50  # pixels

Curves = NDArray[np.float64]  # by (curve, polarisation, date)


class Calendar(NamedTuple):
    """The dates of a series, counted in usual intervals from the one that is filtered."""

    lags: NDArray[np.intp]
    members: NDArray[np.bool_]  # by (group, date)

    @classmethod
    def from_rng(cls, rng: Generator, max_date_count: int, ring_sizes: Sequence[int], *, is_trailing: bool) -> Calendar:
        date_count = min(int(rng.choice(_SPANS if is_trailing else _DATES)), max_date_count)
        is_gap = rng.random(date_count) < rng.choice([0, 0.1, 0.3], p=[0.82, 0.12, 0.06])
        positions = np.cumsum(np.where(is_gap, rng.choice([2, 2, 3, 8, 16], date_count), 1))
        lags = positions - positions[-1 if is_trailing else rng.integers(date_count)]
        ends = np.cumsum([0, *ring_sizes])
        rings = [(side * lags > start) & (side * lags <= end) for side in (-1, 1) for start, end in pairwise(ends)]
        return cls(lags, np.array([lags == 0, *rings, np.abs(lags) > ends[-1]]))

    def compute_group_means(self, curves: Curves) -> Plane:
        """Return the mean of each of ``curves`` in each group, as (polarisation, group, curve)."""
        members = self.members
        fractions = members / np.maximum(members.sum(axis=1, keepdims=True), 1)
        return (curves @ fractions.T).transpose(1, 2, 0).astype(np.float32)

    def sample_smooth_curves(self, rng: Generator, count: int, width: float) -> Curves:
        """Return ``count`` curves of about unit variance, smooth over ``width`` dates. Polarisations correlate."""
        weights = np.exp(-0.5 * np.square(np.subtract.outer(self.lags, self.lags) / width))
        white = rng.standard_normal((count, 3, len(self.lags)))
        white = white[:, :1] + rng.uniform(0.2, 0.8) * white[:, 1:]
        return white @ (weights / np.linalg.norm(weights, axis=0))

    def sample_events(self, rng: Generator, count: int) -> Curves:
        """Return ``count`` steps and pulses of height 1, some fading. Most begin near the date, the hardest case."""
        probability = 1 / (3 + np.abs(self.lags))
        age = self.lags - rng.choice(self.lags, (count, 1, 1), p=probability / probability.sum())
        length = rng.choice([1, 3, 8, *[999] * 4], (count, 1, 1))
        fading = rng.choice([0, 0, 0.1], (count, 1, 1))
        return ((age >= 0) & (age < length)) * np.exp(-np.maximum(age, 0) * fading) * np.ones((1, 2, 1))


def _generate_reflectivity(
    rng: Generator, source: Source, change_patterns: ChangePatterns, calendar: Calendar
) -> tuple[Plane, Plane, Plane]:
    """Return the mean reflectivity of each group, as (polarisation, group, row, column), and two planes of change.

    Those are the weight of patches that change, and the date's departure from the series' mean in the small ones.
    """
    crop = Crop.from_rng(rng)
    count = _PROFILE_COUNT

    def sample_contrast() -> Curves:
        return rng.uniform(0.45, 1.2, (count, 2, 1))

    is_rough = source.scene.is_rough
    is_stable = rng.random() < (0.35 if is_rough else 0.12)  # as forest, desert and towns are
    is_erratic = not is_stable and rng.random() < 0.22  # the weather changes the backscatter more than the seasons do
    width = sample_log_uniform(rng, 0.2, 0.8) if is_erratic else sample_log_uniform(rng, 0.7, 5)  # in dates
    profile = rng.uniform(0.05, 0.4 if is_erratic else 0.65) * calendar.sample_smooth_curves(rng, count, width)
    profile += 0.35 * rng.random() ** 2 * calendar.sample_smooth_curves(rng, count, 0.1)
    profile += (
        rng.uniform(0, 0.6)
        * rng.standard_normal((count, 1, 1))
        * sample_contrast()
        * calendar.sample_events(rng, count)
    )
    profile *= rng.choice([0, 0, 0.1] if is_stable else [0.15, 0.6, 1, 1, 1, 1, 1]) * (0.3 if is_rough else 1)
    reflectivity = patches.randomly_enlarge(rng, source, crop.apply(source.scene.reflectivity))[:, None]
    parcels = crop.apply(source.scene.parcels)
    if rng.random() < (0.3 if is_rough else 0.6):  # smaller parcels, which differ only in their profiles
        reflectivity = reflectivity / np.float32(2)
        parcels = source.scene.parcels[: 2 * PATCH : 2, : 2 * PATCH : 2]
    reflectivity = reflectivity * np.float32(rng.uniform(0.5, 1.2))
    if rng.random() < (0.45 if is_stable else 0.05):  # a forest, which hides much of what lies under it
        reflectivity = reflectivity * np.float32(rng.uniform(0, 0.8) ** 2) + patches.generate_canopy(rng)[:, None]
    planes = reflectivity + calendar.compute_group_means(profile).take(parcels % count, axis=2)

    change_weight = np.zeros((PATCH, PATCH), np.float32)
    small_change = np.zeros((PATCH, PATCH), np.float32)
    if rng.random() < (0.75 if is_stable else 0.25):
        heights = rng.choice([-1, -1, 1], (count, 1, 1)) * np.exp(rng.normal(-0.3, 0.38, (count, 1, 1)))
        profile = heights * sample_contrast() * calendar.sample_events(rng, count)
        profile[0] = 0
        spots = crop.apply(change_patterns.spots)
        planes += calendar.compute_group_means(profile).take(spots % count, axis=2)
        is_changed = np.ptp(profile, axis=2).max(axis=1) > 0
        areas = np.bincount(change_patterns.spots.ravel()).clip(min=_MIN_WEIGHTED_AREA)
        change_weight += is_changed[spots % count] * _CHANGE_WEIGHT / np.sqrt(areas[spots])
        departures = (profile[..., calendar.lags == 0] - profile).mean(axis=(1, 2))
        small_change += departures[spots % count] * (areas[spots] < _SMALL_CHANGE_AREA)

    amplitudes = [sample_log_uniform(rng, 0.01, 0.25 if is_erratic else 0.12) for _ in range(3)]
    amplitudes += [max(rng.uniform(-0.25, 0.15), 0), *np.maximum(rng.uniform(-0.4, 0.05, 2), 0)]
    widths = [sample_log_uniform(rng, 0.1, 1 if is_erratic else 8) for _ in amplitudes]
    variations = np.concatenate(
        [size * calendar.sample_smooth_curves(rng, 1, width) for size, width in zip(amplitudes, widths, strict=True)]
    )
    variations *= rng.uniform(0, 0.25) if is_stable else 0.5 if is_rough else 1
    planes += np.tensordot(calendar.compute_group_means(variations), crop.apply(change_patterns.patterns), 1)
    if rng.random() < 0.18:  # a flood, which hides the surface
        water = reflectivity.mean() - np.float32(rng.uniform(1, 3.5)) - reflectivity
        is_wet = crop.apply(change_patterns.is_floodable)
        profile = calendar.sample_events(rng, 1) if rng.random() < 0.6 else (calendar.lags == 0) * np.ones((1, 2, 1))
        planes += is_wet * water * calendar.compute_group_means(profile)[..., None]
        change_weight += 2 * is_wet
    planes = patches.apply_sensor_response(rng, source, planes, resampled=0.45)
    if is_rough and rng.random() < 0.15:
        planes += patches.generate_clutter(rng, source)[:, None]
    return planes, change_weight, small_change


def _generate_targets(rng: Generator, calendar: Calendar) -> tuple[Plane, Plane, Plane]:
    """Return the mean of the targets in each group, those that the mean of all dates excludes, and all of them."""
    lags = calendar.lags
    planes = np.zeros((2, RING_COUNT + 2, PATCH, PATCH), np.float32)
    excluded, all_targets = np.zeros((2, 2, PATCH, PATCH), np.float32)
    near_lags = lags[np.abs(lags) <= 8]
    profiles = [
        lags == lags,
        lags == 0,
        lags == rng.choice(near_lags),
        *(rng.random(len(lags)) < probability for probability in (0.5, 0.7)),
    ]
    for is_present in [*profiles, calendar.sample_events(rng, 1)[0, 0] > 0]:
        targets = patches.generate_targets(rng, 0.12)
        if targets.any():
            planes += targets[:, None] * calendar.compute_group_means(is_present * np.ones((1, 2, 1)))[..., None]
            excluded += targets * (targets > rng.uniform(2, 4)) * (is_present.sum() == 1) / np.float32(len(lags))
            all_targets += targets
    return planes, excluded, all_targets


def _generate_speckle(
    rng: Generator, noises: Sequence[Noise], calendar: Calendar, *, is_rough: bool
) -> tuple[Plane, float]:
    """Return the mean log speckle of each group, and its correlation between consecutive dates."""
    counts = calendar.members.sum(axis=1)
    logs = np.zeros((2, len(counts), PATCH, PATCH), np.float32)
    for band, noise in enumerate(noises):
        for group in np.flatnonzero(counts):
            logs[band, group] = noise.sample_mean_logs(rng, int(counts[group]))
    if rng.random() < 0.15:  # the looks differ from date to date
        logs[:, 1:] *= np.exp(rng.normal(0, 0.25) + rng.normal(0, 0.15, (len(counts) - 1, 1, 1)), dtype=np.float32)
    temporal_correlation = 0.0
    if rng.random() < (0.5 if is_rough else 0.14):  # speckle that lasts for a few dates, or for all
        is_permanent = rng.random() < 0.25
        fraction = rng.uniform(0, 0.7 if is_permanent else 0.45)
        duration = 100 if is_permanent else sample_log_uniform(rng, 0.7, 3)
        curves = calendar.sample_smooth_curves(rng, 4, duration)
        curves /= np.sqrt(np.square(curves).sum(axis=0, keepdims=True))
        profiles = calendar.compute_group_means(curves)
        for band, noise in enumerate(noises):
            lasting = np.tensordot(profiles[band], [noise.sample_logs(rng) for _ in range(4)], 1)
            logs[band] = (1 - fraction) ** 0.5 * logs[band] + fraction**0.5 * lasting
        temporal_correlation = fraction * np.exp(-0.25 / duration**2)
    return patches.add_cross_talk(rng, logs), temporal_correlation


def generate_examples(rng: Generator, count: int, ring_sizes: Sequence[int]) -> list[Example]:
    """Return ``count`` examples, for rings of ``ring_sizes`` dates."""
    sources = patches.generate_sources(rng, count)
    distinct_scenes = {id(source.scene): source.scene for source in sources}
    patterns_by_scene = {key: scenes.generate_change_patterns(rng, scene) for key, scene in distinct_scenes.items()}
    return [
        _generate_example(example_rng, source, patterns_by_scene[id(source.scene)], ring_sizes)
        for example_rng, source in zip(rng.spawn(count), sources, strict=True)
    ]


def _generate_example(
    rng: Generator, source: Source, change_patterns: ChangePatterns, ring_sizes: Sequence[int]
) -> Example:
    """Return one date, with the mean details and date counts of its rings and of the whole series."""
    (speckle_rng,) = rng.spawn(1)  # its use depends on ring_sizes, which must not change the scene
    is_guided = rng.random() > _UNGUIDED_FRACTION
    is_trailing = not is_guided or rng.random() < 0.1
    max_date_count = int(1.5 * images.MAX_LOOKS / source.speckle.looks)
    calendar = Calendar.from_rng(rng, max_date_count, ring_sizes, is_trailing=is_trailing)
    truth, change_weight, small_change = _generate_reflectivity(rng, source, change_patterns, calendar)
    targets, excluded_targets, all_targets = _generate_targets(rng, calendar)
    weight = (1 + patches.compute_target_weight(all_targets)) / 2
    if rng.random() < 0.05:
        gain, interference_weight = patches.generate_interference(rng, truth[:, 0])
        is_affected = (calendar.lags == 0) | (rng.random(len(calendar.lags)) < rng.choice([0, 0, 0.3]))
        truth = truth + gain[:, None] * calendar.compute_group_means(is_affected * np.ones((1, 2, 1)))[..., None]
        excluded_targets += gain * (gain > 2) * (is_affected.sum() == 1) / np.float32(len(is_affected))
        weight += interference_weight
    truth = truth + targets

    noises = [Noise.from_rng(rng, source) for _ in range(2)]
    estimation_error = EstimationError.from_rng(rng, source, is_from_one_date=False)
    polarisation_count = 2 if rng.random() < 0.6 else 1
    nodata = patches.generate_nodata(rng)
    nodata[polarisation_count:] = np.nan
    speckle, temporal_correlation = _generate_speckle(speckle_rng, noises, calendar, is_rough=source.scene.is_rough)
    observed = truth + speckle + np.array([noise.compute_true_bias(1) for noise in noises])[:, None]
    if rng.random() < 0.06:
        band = rng.integers(2)
        truth[band], observed[band] = patches.subtract_thermal_noise(rng, truth[band], observed[band])
    target = np.where(targets[:, 0] > images.MIN_TARGET_CONTRAST, observed[:, 0], truth[:, 0])
    date_logs = np.array([patches.lift_dark_pixels(plane) for plane in observed[:, 0] + nodata])
    observed[:, 0] = np.nan_to_num(date_logs)
    level, details, counts = _split_levels(rng, observed, ~np.isnan(date_logs), calendar, noises)
    total_count = np.maximum(counts.sum(axis=1), 1)

    # If the estimate finds the correlation between dates, the product removes the lasting speckle first.
    is_correlation_known = is_guided and temporal_correlation > 0.05 and rng.random() < 0.7
    rho_t = min(temporal_correlation * rng.uniform(0.7, 1.2), 0.8) if is_correlation_known else 0.0
    noise_model = NoiseModel(source.speckle.looks, rho_t=rho_t)
    lasting_fraction = float(compute_log_correlation(noise_model.looks, rho_t))
    independent_count = count_independent_dates(noise_model, total_count)
    deviation, bias = images.estimate_noise(noises, estimation_error, 1)
    remaining_bias = bias * (1 - lasting_fraction)
    level = level - remaining_bias
    return {
        "detail": date_logs + remaining_bias - bias - level,
        "truth": truth[:, 0] - level,
        "target": target - level,
        "deviation": deviation * (1 - lasting_fraction) ** 0.5,
        "ring_details": details[:, 1:-1],
        "ring_counts": counts[:, 1:-1],
        "mean_detail": (counts * details).sum(axis=1) / total_count - excluded_targets,
        "mean_deviation": np.maximum(deviation / np.sqrt(independent_count), images.MAX_LOOKS**-0.5),
        "total_count": total_count,
        "lasting_fraction": 1 - independent_count / total_count,
        "weight": weight,
        "change_weight": change_weight,
        "small_change": small_change,
        "is_trailing": np.array(is_trailing),
        "condition": np.array(Condition(*estimation_error.correlation, polarisation_count, is_guided).vector),
    }


def _split_levels(
    rng: Generator, observed: Plane, is_valid: NDArray[np.bool_], calendar: Calendar, noises: Sequence[Noise]
) -> tuple[Plane, Plane, Plane]:
    """Return the wide mean of the date, and each group's mean detail and count of valid dates."""
    valid = is_valid.astype(np.float32)[:, None]
    levels = compute_level(observed, valid, radius=2)
    details = observed - levels
    counts = calendar.members.sum(axis=1).astype(np.float32)[:, None, None] * valid
    if rng.random() < 0.12:  # some dates cover only a part of the patch
        covered = valid * (patches.generate_line_distance(rng) < 0)
        is_partial = (calendar.lags != 0) & (rng.random(len(calendar.lags)) < rng.uniform(0.1, 1.2))
        partial_counts = (calendar.members & is_partial).sum(axis=1).astype(np.float32)[:, None, None]
        reduced_counts = counts - partial_counts * (valid - covered)
        partial_fractions = partial_counts * covered / np.maximum(reduced_counts, 1)
        level_shift = (levels - compute_level(observed, covered, radius=2)) * partial_fractions
        added_variance = np.maximum(1 / np.maximum(reduced_counts, 1) - 1 / np.maximum(counts, 1), 0)
        added_speckle = np.array(
            [[noise.sample_mean_logs(rng, 2) for _ in partial_counts] for noise in noises], np.float32
        )
        details = details + level_shift + np.sqrt(2 * added_variance) * added_speckle
        counts = reduced_counts
    if rng.random() < 0.15:  # the scene beyond the patch shifts a level too
        offsets = rng.normal(0, 0.1, (2, 1, 1, 1)) + rng.normal(
            0, sample_log_uniform(rng, 0.01, 0.15), (2, RING_COUNT + 2, 1, 1)
        )
        details = details - offsets.astype(np.float32)
        levels = levels + offsets.astype(np.float32)
    return levels[:, 0], details, counts
