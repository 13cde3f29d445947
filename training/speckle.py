"""Synthetic speckle, under the impulse responses of real SAR processors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import fft, ndimage, special

from tilespeckle.speckle import compute_log_mean, compute_quantile, invert_log_variance
from training.scenes import Plane, sample_log_uniform

SIZE = 256
_MAX_COMPONENTS = 12  # beyond six looks, the joint law of two pixels hardly changes its form
_MAX_LOOKS = 60
_BLUR_PROBABILITIES = 0.3, 0.33, 0.28, 0.09  # of no blur, a little, that of a GRD, and more
_INTERPOLATION_BLUR = 0.55  # pixels: geocoding blurs the scene as well as the speckle
_KNOTS = special.ndtr(np.linspace(-4.5, 4.5, 200))


class Speckle(NamedTuple):
    logs: Plane  # with a mean of zero
    looks: float
    correlation: tuple[float, float]  # of the logs, between rows and between columns
    rhos: tuple[float, float]  # the same of the intensity


class Sensor(NamedTuple):
    """One response, and speckle of a few numbers of looks under it."""

    speckles: tuple[Speckle, ...]
    blur: float  # about the deviation of the response, in pixels


def _sample_transfer_function(rng: Generator, blur: float, is_sinc: bool) -> NDArray[np.float64]:
    """Return the frequency response along one axis: Gaussian or, if ``is_sinc``, band-limited, of about ``blur``."""
    frequency = np.abs(fft.fftfreq(SIZE))
    blur = blur * rng.uniform(0.8, 1.2)
    if not is_sinc:
        taps = np.exp(-0.5 * np.square(fft.fftfreq(SIZE, 1 / SIZE) / max(blur, 0.05)))
        return fft.fft(taps).real
    pedestal = rng.choice([0.54, 0.75, 1.0])  # of a Hamming window; 1 is none
    band = min((0.4 + 0.5 * (1 - pedestal)) / max(blur, 0.05), 1)
    return (frequency <= band / 2) * (pedestal + (1 - pedestal) * np.cos(2 * np.pi * frequency / band))


def _sample_looks(rng: Generator) -> float:
    variate = rng.random()
    return (
        1.0
        if variate < 0.2
        else sample_log_uniform(rng, 3, 8)
        if variate < 0.7
        else sample_log_uniform(rng, 0.9, _MAX_LOOKS)
    )


def compute_correlation(plane: Plane) -> tuple[float, float]:
    """Return the lag-1 correlation of ``plane`` between rows and between columns."""
    plane = plane - plane.mean()
    row_correlation, column_correlation = (
        float((plane * np.roll(plane, 1, axis)).mean() / plane.var()) for axis in (0, 1)
    )
    return row_correlation, column_correlation


def _generate_geocoding_coordinates(rng: Generator) -> NDArray[np.float64]:
    """Return the radar (row, column) of each map pixel: rotated by the heading, and stretched in range on slopes."""
    angle = rng.normal(0, 0.25)
    rows, columns = np.mgrid[:SIZE, :SIZE] * rng.uniform(0.75, 1.25)
    height = ndimage.gaussian_filter(rng.standard_normal((SIZE, SIZE)), sample_log_uniform(rng, 3, 12))
    range_shift = height / np.gradient(height, axis=1).std() * rng.uniform(0, 0.4)
    radar_rows = rows * np.cos(angle) - columns * np.sin(angle)
    radar_columns = rows * np.sin(angle) + columns * np.cos(angle) + range_shift
    return np.array([radar_rows, radar_columns])


def _geocode_speckle(logs: Plane, coordinates: NDArray[np.float64], spline_order: int) -> Speckle:
    """Return the speckle of ``logs`` interpolated as intensity, so that its looks and correlation vary with slope."""
    intensity = np.exp(logs)
    linear = ndimage.map_coordinates(intensity, coordinates, order=1, mode="grid-wrap")
    spline = ndimage.map_coordinates(intensity, coordinates, order=spline_order, mode="grid-wrap")
    resampled = np.maximum(spline, linear / 3)  # a cubic spline undershoots beside peaks
    plane = np.log(resampled) - np.log(resampled).mean()
    return Speckle(
        plane, invert_log_variance(float(plane.var())), compute_correlation(plane), compute_correlation(resampled)
    )


def generate_sensor(rng: Generator) -> Sensor:
    """Return a random impulse response, with speckle of three numbers of looks."""
    blur = float(
        rng.choice([0, rng.uniform(0.3, 0.8), rng.uniform(0.8, 1.3), rng.uniform(1.3, 1.9)], p=_BLUR_PROBABILITIES)
    )
    is_sinc = blur > 0 and rng.random() < 0.35
    row_blur = blur * rng.uniform(0.3, 1) if rng.random() < 0.1 else blur  # oversampled along one axis only
    transfer = np.outer(
        _sample_transfer_function(rng, row_blur, is_sinc),
        _sample_transfer_function(rng, blur, is_sinc)[: SIZE // 2 + 1],
    )
    coordinates = _generate_geocoding_coordinates(rng) if rng.random() < 0.14 else None
    # Terrain correction resamples the detected image, which correlates the speckle a little more.
    resampling = rng.uniform(0, 0.2, 2) * (rng.random() < 0.18)

    def generate_speckle(looks: float) -> Speckle:
        white = rng.standard_normal((min(round(2 * looks), _MAX_COMPONENTS), SIZE, SIZE), dtype=np.float32)
        power = np.square(fft.irfft2(fft.rfft2(white) * transfer.astype(np.float32))).sum(axis=0)
        for axis, fraction in enumerate(resampling if looks > 2 else ()):
            power = ndimage.convolve1d(power, [fraction, 1 - 2 * fraction, fraction], axis, mode="wrap")
        ranks = np.empty(SIZE * SIZE)
        ranks[np.argsort(power, axis=None)] = (np.arange(ranks.size) + 0.5) / ranks.size
        logs = np.interp(ranks, _KNOTS, np.log(compute_quantile(looks, _KNOTS))) - compute_log_mean(looks)
        plane = logs.reshape(SIZE, SIZE).astype(np.float32)
        if coordinates is not None and looks < _MAX_LOOKS / 2:
            return _geocode_speckle(plane, coordinates, int(rng.choice([1, 3, 3])))
        return Speckle(plane, looks, compute_correlation(plane), compute_correlation(np.exp(plane)))

    scene_blur = blur if coordinates is None else float(np.hypot(blur, _INTERPOLATION_BLUR))
    return Sensor(tuple(generate_speckle(_sample_looks(rng)) for _ in range(3)), scene_blur)
