"""The degradations of a patch, for images and series alike: sensor blur, point targets, nodata and noise."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import ndimage

from tilespeckle.filters.learned.filter import MIN_LOOKS, clamp_input
from tilespeckle.kernels import dark, zeros
from tilespeckle.speckle import compute_log_mean, compute_log_variance, invert_log_variance
from training import scenes, speckle
from training.scenes import Plane, Scene, sample_log_uniform
from training.speckle import Sensor, Speckle

PATCH = 80
_ROWS, _COLUMNS = np.mgrid[:PATCH, :PATCH] - PATCH / 2
_LAGS = np.subtract.outer(np.arange(PATCH), np.arange(PATCH))
_ZOOM_MATRICES = [ndimage.zoom(np.eye(PATCH, dtype=np.float32), (zoom, 1))[:PATCH] for zoom in (1.4, 1.8, 2.3)]
_EXAMPLES_PER_SCENE = 20  # a scene or a sensor takes as long to generate as many examples
_EXAMPLES_PER_SENSOR = 50


class Source(NamedTuple):
    """The scene and the sensor of one example."""

    scene: Scene
    sensor: Sensor
    speckle: Speckle


def generate_sources(rng: Generator, count: int) -> list[Source]:
    """Return ``count`` stages, which share a few new scenes and sensors."""
    scene_pool = [scenes.generate_scene(rng) for _ in range(math.ceil(count / _EXAMPLES_PER_SCENE))]
    sensor_pool = [speckle.generate_sensor(rng) for _ in range(math.ceil(count / _EXAMPLES_PER_SENSOR))]
    sources = []
    for index in range(count):
        sensor = sensor_pool[rng.integers(len(sensor_pool))]
        sensor_speckle = sensor.speckles[rng.integers(len(sensor.speckles))]
        sources.append(Source(scene_pool[index % len(scene_pool)], sensor, sensor_speckle))
    return sources


class Crop(NamedTuple):
    """The position of a patch in a scene, and its rotation by multiples of 90 degrees."""

    top: int
    left: int
    rotation_count: int

    @classmethod
    def from_rng(cls, rng: Generator) -> Crop:
        return cls(*rng.integers(0, (scenes.SIZE - PATCH, scenes.SIZE - PATCH, 4)).tolist())

    def apply(self, planes: NDArray[Any]) -> NDArray[Any]:
        return np.rot90(
            planes[..., self.top : self.top + PATCH, self.left : self.left + PATCH], self.rotation_count, (-2, -1)
        )


def crop_randomly(rng: Generator, plane: Plane) -> Plane:
    top, left = rng.integers(0, plane.shape[-1] - PATCH, 2)
    return plane[top : top + PATCH, left : left + PATCH]


def generate_line_distance(rng: Generator) -> Plane:
    """Return the signed distance of each pixel from a random line."""
    angle = rng.uniform(0, 2 * np.pi)
    return (_ROWS * np.cos(angle) + _COLUMNS * np.sin(angle) - rng.uniform(-10, 35)).astype(np.float32)


def _get_blur_matrix(width: float) -> Plane:
    """Return the matrix of a Gaussian blur along one axis, of standard deviation ``width``."""
    weights = np.exp(-0.5 * np.square(_LAGS / width)) * (np.abs(_LAGS) < 3.5 * width + 0.5)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


def randomly_enlarge(rng: Generator, source: Source, planes: Plane) -> Plane:
    """Return ``planes``, or their corner enlarged to the same size, which is likelier if the sensor oversamples.

    Unlike a blur, this keeps the contrast of fine texture, as fine pixels do on rough terrain.
    """
    if not source.scene.is_rough or rng.random() > (0.35 if source.sensor.blur > 0.6 else 0.05):
        return planes
    matrix = _ZOOM_MATRICES[rng.integers(len(_ZOOM_MATRICES))]
    return np.asarray(matrix @ planes @ matrix.T, np.float32)


def apply_sensor_response(rng: Generator, source: Source, planes: Plane, resampled: float = 0.75) -> Plane:
    """Return ``planes`` of (polarisation, date, row, column) at the sensor's resolution, in either polarisation order.

    ``resampled`` is the fraction of smooth scenes that are blurred further.
    """
    if rng.random() < 0.04:  # polarisations that have nothing in common
        planes[1] = planes[1, :, ::-1]
    elif rng.random() < 0.07:  # or of which one is at the noise floor
        planes[1] = planes[1].mean()
    elif rng.random() < 0.03:  # or that are misaligned
        planes[1] = np.roll(planes[1], rng.integers(-2, 3, 2), (1, 2))
    blur_width = max(source.sensor.blur * 0.7, 0.3) * rng.uniform(0.75, 1.5) if rng.random() < 0.94 else 0.2
    if rng.random() < (0.1 if source.scene.is_rough else resampled):  # an oversampled or resampled product
        blur_width = np.hypot(blur_width, rng.uniform(0.7, 2.4))
    anisotropy = 1.6 if rng.random() < 0.15 else 1.25
    along_rows, along_columns = (
        _get_blur_matrix(blur_width * sample_log_uniform(rng, 1 / anisotropy, anisotropy)) for _ in range(2)
    )
    power = np.float32(rng.choice([0.1, 0.5, 1]))  # products are resampled as dB, as amplitude or as intensity
    blurred = np.log(along_rows @ np.exp(power * planes) @ along_columns.T, dtype=np.float32) / power
    return np.asarray(blurred[:: rng.choice([1, -1])], np.float32)


def generate_canopy(rng: Generator) -> Plane:
    """Return forest texture at the scales of crowns and stands, nearly equal in both polarisations."""
    canopy = np.zeros((2, PATCH, PATCH), np.float32)
    for width in (sample_log_uniform(rng, 0.7, 2.5), sample_log_uniform(rng, 3, 16)):
        white = rng.standard_normal((3, PATCH, PATCH), dtype=np.float32)
        bumps = ndimage.gaussian_filter(white[0] + 0.6 * rng.random() ** 2 * white[1:], (0, width, width), mode="wrap")
        canopy += sample_log_uniform(rng, 0.06, 0.3) * (bumps - bumps.mean()) / bumps.std()
    return canopy * rng.uniform(0.85, 1.15, (2, 1, 1)).astype(np.float32)


def generate_clutter(rng: Generator, source: Source) -> Plane:
    """Return permanent texture with the correlation of the speckle, equal or independent in the polarisations."""
    clutter_speckle = source.sensor.speckles[rng.integers(len(source.sensor.speckles))]
    scale = np.float32(rng.uniform(0.2, 0.75) / compute_log_variance(clutter_speckle.looks) ** 0.5)
    first, second = (scale * crop_randomly(rng, clutter_speckle.logs) for _ in range(2))
    return np.array([first, first if rng.random() < 0.5 else second])


def generate_targets(rng: Generator, probability: float) -> Plane:
    """Return, with ``probability``, a few points and ships of 8 to 43 dB in one polarisation or both."""
    planes = np.zeros((2, PATCH, PATCH), np.float32)
    for _ in range(rng.integers(1, 5) * (rng.random() < probability)):
        (top, left) = rng.integers(0, PATCH, 2)
        (rows, columns) = rng.choice([1, 1, 1, 2, 3, 3, 3, 3, 5, 12], 2)
        contrast = rng.uniform(2.1, 2.8) if rng.random() < 0.25 else sample_log_uniform(rng, 1.9, 10)
        contrasts = rng.permutation(np.array([1, rng.choice([0, rng.uniform(0.5, 1)])])) * contrast
        planes[:, top : top + min(rows, 36 // columns), left : left + columns] = contrasts[:, None, None]
    return planes


def compute_target_weight(targets: Plane) -> Plane:
    """Return the loss weight for ``targets`` that are distinguishable from speckle, and for their surroundings.

    It applies to both polarisations and every date, so that a ghost costs as much as a lost target.
    """
    contrast = targets.max(axis=0)
    if not contrast.any():
        return np.ones_like(contrast)
    is_detectable = ndimage.binary_opening(contrast > 2.1, np.ones((2, 2))) | (contrast > 3.5)
    is_faint = is_detectable & (contrast < 3)  # these compete with peaks of speckle, so they need the most weight
    return (1 + 10 * is_detectable + 8 * is_faint + 1.5 * ndimage.maximum_filter(is_detectable, 11)).astype(np.float32)


def generate_interference(rng: Generator, logs: Plane) -> tuple[Plane, Plane]:
    """Return the log gain of radio interference on ``logs`` of (polarisation, row, column), and a weight for the loss.

    Interference adds power in stripes, within a band, to one polarisation. The weight marks that band, in which the
    other polarisation must not follow the stripes.
    """
    angle = rng.choice([0, np.pi / 2, rng.uniform(0, np.pi)])
    distance = _ROWS * np.cos(angle) + _COLUMNS * np.sin(angle) + PATCH
    is_in_band = np.abs(distance - rng.uniform(0.6, 1.4) * PATCH) < sample_log_uniform(rng, 6, 60)
    stripe_width = int(rng.choice([1, 1, 2, 2, 2, 3, 4, 6]))
    stripe_index = (distance + 0.5).astype(np.intp) // stripe_width
    if rng.random() < 0.5:
        is_stripe = stripe_index % rng.integers(2, 8) == 0
    else:
        is_stripe = (rng.random(2 * PATCH) < rng.uniform(0.08, 0.5))[stripe_index]
    polarisation = rng.integers(2)
    power = np.exp(logs[polarisation]).mean() * sample_log_uniform(rng, 1, 40)
    gain = np.zeros_like(logs)
    gain[polarisation] = np.log1p(is_in_band * is_stripe * power / np.exp(logs[polarisation]))
    return gain, np.float32(1.5) * is_in_band


def generate_nodata(rng: Generator) -> Plane:
    """Return zero, with NaN beyond an edge, in holes or scattered, in one polarisation or both."""

    def generate_mask() -> NDArray[np.bool_]:
        variant = rng.random()
        if variant < 0.45:
            return generate_line_distance(rng) + rng.choice([0, 0, 0, 60]) > 0
        uniform = rng.random((PATCH, PATCH))
        if variant < 0.6:  # layover and shadow, which terrain flattening masks
            relief = ndimage.gaussian_filter(uniform, rng.permutation([rng.uniform(1, 3), rng.uniform(2, 8)]))
            return relief > np.quantile(relief, rng.uniform(0.7, 0.98))
        if variant < 0.8:
            return uniform < sample_log_uniform(rng, 0.005, 0.6)
        return ndimage.maximum_filter(uniform < 0.002, rng.integers(2, 14))

    missing = np.zeros((2, PATCH, PATCH), np.float32)
    if rng.random() < 0.2:
        missing[[[0, 1], [0, 1], [0], [1]][rng.integers(4)]] = np.where(generate_mask(), np.nan, 0)
    return missing


class Noise(NamedTuple):
    """Speckle whose looks may change across a line. ``speckles`` has that of each side."""

    speckles: tuple[Speckle, Speckle]
    line_distance: Plane  # the signed distance from the line
    deviation_gain: Plane  # a factor on the deviation, unknown to the network. It makes the tails heavy

    @classmethod
    def from_rng(cls, rng: Generator, source: Source) -> Noise:
        speckles = source.sensor.speckles
        primary = source.speckle
        secondary = speckles[rng.integers(len(speckles))] if rng.random() < 0.15 else primary
        deviation_gain = np.ones((PATCH, PATCH), np.float32)
        if primary.looks > 2 and rng.random() < 0.3:
            pattern = crop_randomly(rng, speckles[0].logs) / np.float32(compute_log_variance(speckles[0].looks) ** 0.5)
            deviation_gain = np.exp(-pattern.clip(-2.5, 2.5) * np.float32(rng.uniform(0, 0.3)))
            deviation_gain /= np.sqrt(np.square(deviation_gain).mean())
        return cls((primary, secondary), generate_line_distance(rng), deviation_gain)

    def sample_logs(self, rng: Generator) -> Plane:
        primary, secondary = self.speckles
        logs = crop_randomly(rng, primary.logs)
        return (
            logs if secondary is primary else np.where(self.line_distance > 0, crop_randomly(rng, secondary.logs), logs)
        ) * self.deviation_gain

    def sample_mean_logs(self, rng: Generator, date_count: int) -> Plane:
        """Return the mean log speckle of ``date_count`` independent dates."""
        sample_count = min(date_count, 3)  # a sum of three is close to normal
        return np.sum([self.sample_logs(rng) for _ in range(sample_count)], axis=0) / np.float32(
            (sample_count * date_count) ** 0.5
        )

    def compute_true_bias(self, date_count: int) -> Plane:
        return self._compute_moments(date_count, 1, (self.line_distance > 0).astype(np.float32))[1]

    def estimate_moments(self, date_count: int, error: float) -> tuple[Plane, Plane]:
        """Return the estimated deviation and bias: the variance times ``error``, and blurred across the line."""
        return self._compute_moments(date_count, error, (self.line_distance / 16 + 0.5).clip(0, 1))

    def _compute_moments(self, date_count: int, error: float, fraction: Plane) -> tuple[Plane, Plane]:
        variances = [compute_log_variance(variant.looks) * error / date_count for variant in self.speckles]
        deviations = np.sqrt(variances)
        biases = [_get_log_bias(round(float(np.log(variance)), 2)) for variance in variances]
        deviation, bias = (
            float(bounds[0]) + fraction * float(bounds[1] - bounds[0]) for bounds in (deviations, biases)
        )
        return deviation, bias


@lru_cache(maxsize=2048)
def _get_log_bias(log_of_variance: float) -> float:
    return compute_log_mean(invert_log_variance(np.exp(log_of_variance)))


class EstimationError(NamedTuple):
    """The inaccuracies of a noise estimate."""

    correlation: tuple[float, float]  # of the log speckle, between rows and between columns
    errors: NDArray[np.float64]  # for each polarisation, the estimated variance over the true one

    @classmethod
    def from_rng(cls, rng: Generator, source: Source, *, is_from_one_date: bool) -> EstimationError:
        is_inaccurate = rng.random() < 0.12  # as from a small chip
        correlation = np.add(source.speckle.correlation, rng.normal(0, 0.09 if is_inaccurate else 0.025, 2))
        along_rows, along_columns = correlation.clip(0, 0.9).tolist()
        errors = np.exp(rng.normal(0, 0.3 if is_inaccurate else 0.05) + rng.normal(0, 0.03, 2))
        if source.scene.is_rough and is_from_one_date:  # some of the texture is measured as speckle
            errors *= np.exp(max(rng.uniform(-0.1, 0.25), 0))
        return cls((along_rows, along_columns), errors)


def add_cross_talk(rng: Generator, logs: Plane) -> Plane:
    """Return ``logs``, in which the second polarisation occasionally has part of the speckle of the first."""
    fraction = np.float32(rng.uniform(0, 0.6) * (rng.random() < 0.04))
    logs[1] = fraction * logs[0] + np.sqrt(1 - fraction**2) * logs[1]
    return logs


def subtract_thermal_noise(rng: Generator, truth: Plane, observed: Plane) -> tuple[Plane, Plane]:
    """Return ``truth`` and ``observed`` of (date, row, column) after thermal noise is subtracted.

    Dark surfaces become far noisier. Negative values are clipped by the producer, or else raised by a pedestal.
    """
    floor = np.exp(np.quantile(truth[0], rng.uniform(0, 0.3)) + rng.uniform(-1.5, 1), dtype=np.float32)
    reflectivity = np.maximum(np.exp(truth), floor / 8)
    signed = (reflectivity + floor) * np.exp(observed - truth) - floor
    if len(truth) > 1 or rng.random() < 0.7:
        clipped = np.maximum(
            signed, reflectivity * np.float32(0.03 if len(truth) > 1 else sample_log_uniform(rng, 1e-3, 0.1))
        )
        return np.log(reflectivity), np.log(clipped)
    return _add_pedestal(reflectivity[0], signed[0])


def _add_pedestal(reflectivity: Plane, signed: Plane) -> tuple[Plane, Plane]:
    intensity, pedestal = zeros.add_pedestal(np.pad(signed, zeros.MARGIN, constant_values=np.nan))
    return np.log(reflectivity if pedestal is None else reflectivity + pedestal)[None], np.log(intensity)[None]


def quantise_to_byte(rng: Generator, truth: Plane, observed: Plane) -> tuple[Plane, Plane]:
    """Return ``truth`` and ``observed`` of one date stored as bytes. Up to half of the darkest part is zero."""
    threshold = np.quantile(truth, 0.15) + rng.uniform(-2.5, -0.1)
    variant = rng.integers(3)

    def quantise(logs: Plane) -> Plane:
        amplitude = np.exp((logs - threshold) / 2)
        forms = np.rint(amplitude / 2), amplitude - 1, logs - threshold  # rounded, cut off, or cut off in dB
        return np.square(np.maximum(forms[variant], 0), dtype=np.float32)

    # The truth is the mean of what would be stored.
    levels = np.linspace(truth.min(), truth.max() + 0.01, 48)
    speckles = np.quantile(observed - truth, np.linspace(0.002, 0.998, 200))
    means = quantise(np.add.outer(levels, speckles)).mean(axis=1)
    reflectivity = np.exp(np.interp(truth[0], levels, np.log(np.maximum(means, 0.05)))).astype(np.float32)
    return _add_pedestal(reflectivity, quantise(observed[0]))


def measure_local_noise(rng: Generator, speckle: Plane) -> tuple[Plane, Plane]:
    """Return the approximate deviation and bias that a tile measures from ``speckle`` that is far from its model."""
    blur = _get_blur_matrix(rng.uniform(12, 30))
    variance = blur @ np.nan_to_num(np.square(speckle - np.nanmean(speckle))) @ blur.T * np.exp(rng.normal(-0.15, 0.35))
    variance = variance.clip(0.02, compute_log_variance(MIN_LOOKS))
    knots = np.arange(-4, 1.5, 0.25)
    return np.sqrt(variance), np.interp(np.log(variance), knots, list(map(_get_log_bias, knots))).astype(np.float32)


def lift_dark_pixels(logs: Plane) -> Plane:
    """Return ``logs`` as the filter passes them to the network, with the darkest pixels raised."""
    return clamp_input(np.pad(np.exp(logs), dark.MARGIN, constant_values=np.nan), as_logs=True)
