"""Series in which the scene changes, and scores of how well a method preserves the changes.

Forty dates of VV and VH show small clearings in a forest, or fields that grow and are harvested. No network was trained
on these scenes. Stacks are intensity, indexed by (polarisation, date, row, column). Methods are passed only ``units``.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

import tilespeckle as ts
from tests.evaluation.peers import denoise_total_variation
from tests.evaluation.scenes import NOISE_MODELS, apply_speckle_to_bands, to_dataset
from tests.evaluation.scores import FilterFunction, to_decibels
from tilespeckle.speckle import Image

_DATE_COUNT = 40
_SCENE_SIZE = 208
_CLEARING_AREAS = 16, 36, 100  # in pixels
_DROPS_DB = np.reshape([2, 3], (2, 1, 1))  # in VV and VH
_COMPARED_DATE_COUNT = 4  # on each side of a change
_FALSE_ALARM_RATE = 1e-3
_INTERIOR = np.s_[..., 8:-8, 8:-8]


class Clearing(NamedTuple):
    area: int
    first_date: int
    mask: np.ndarray


class ClearingScores(NamedTuple):
    preserved_fractions: tuple[float, ...]  # of the drop, for each of `_CLEARING_AREAS`
    detection_rate: float  # of cleared pixels, at `_FALSE_ALARM_RATE`
    error: float  # RMS in dB


def _filter_stack(stack: Image, **options: Any) -> Image:
    return ts.despeckle(to_dataset(stack), units="intensity", **options).to_dataarray().values


def _make_method(**options: Any) -> FilterFunction:
    return lambda stack: _filter_stack(stack, **options)


METHODS: dict[str, FilterFunction] = {
    "The default": _make_method(),
    "The default, `span=8`": _make_method(span=8),
    "`none`": _make_method(temporal="none"),
    "`geometric`": _make_method(temporal="geometric"),
    "`quegan` over a 5 x 5 `boxcar`": _make_method(filter="boxcar", window=5, temporal="quegan"),
    "Total variation": denoise_total_variation,
    "Unfiltered": np.asarray,
}


def _generate_texture(rng: np.random.Generator, sigma: float) -> Image:
    texture = ndimage.gaussian_filter(rng.standard_normal((_SCENE_SIZE, _SCENE_SIZE)), sigma)
    return texture / texture.std()


def _make_complex_coordinates() -> np.ndarray:
    """Return ``row + 1j * column`` for each pixel, so that a multiplication rotates the scene."""
    return np.tensordot([1, 1j], np.mgrid[:_SCENE_SIZE, :_SCENE_SIZE], 1)


def _simulate_acquisition(decibels: Image, noise_name: str) -> tuple[Image, Image]:
    """Return the intensity of ``decibels`` at the sensor's resolution, without and with speckle."""
    noise = NOISE_MODELS[noise_name]
    sigma = 0.77 if noise.rho_x else 0.4
    truth = ndimage.gaussian_filter(10 ** (decibels / 10), sigma, axes=(2, 3)).astype(np.float32)
    return truth, apply_speckle_to_bands(truth, noise)


def simulate_forest(noise_name: str) -> tuple[Image, Image, list[Clearing]]:
    """Return the truth, the truth with speckle of ``NOISE_MODELS[noise_name]``, and the clearings."""
    rng = np.random.default_rng(5)
    texture = 0.7 * _generate_texture(rng, 1.2) + 0.6 * _generate_texture(rng, 12)
    variation = texture + rng.normal(0, 0.3, (_DATE_COUNT, 1, 1))
    decibels = np.array([variation - 7, variation - 13])
    coordinates = _make_complex_coordinates()
    clearings = []
    for index, centre in enumerate(coordinates[20:-12:24, 20:-12:24].ravel()):
        jitter = complex(*rng.uniform(-3, 3, 2))
        rotated = (coordinates - centre - jitter) * np.exp(1j * rng.uniform(0, np.pi))
        distance = np.abs(rotated.real / rng.uniform(1, 2)) ** 3 + np.abs(rotated.imag) ** 3
        area = _CLEARING_AREAS[index % len(_CLEARING_AREAS)]
        first_date = int(rng.integers(6, _DATE_COUNT - 6))
        mask = distance < np.sort(distance, axis=None)[area]
        decibels[:, first_date:, mask] -= _DROPS_DB
        clearings.append(Clearing(area, first_date, mask))
    return *_simulate_acquisition(decibels, noise_name), clearings


def simulate_farmland(noise_name: str) -> tuple[Image, Image]:
    """Return the truth, and the truth with speckle of ``NOISE_MODELS[noise_name]``.

    Fields of about 200 pixels follow the seasons of eight crops, and the weather. Half of them are harvested.
    """
    rng = np.random.default_rng(6)
    coordinates = _make_complex_coordinates() * np.exp(0.5j)
    strip_indices = (coordinates.real // 24).astype(int)
    field_lengths = rng.uniform(5, 15, 40)[strip_indices]
    field_ids = strip_indices * 100 + (coordinates.imag // field_lengths).astype(int)
    _, field_indices = np.unique(field_ids, return_inverse=True)
    field_count = field_indices.max() + 1

    def generate_series(count: int, sigma_dates: float) -> Image:
        white_noise = rng.standard_normal((count, 1, _DATE_COUNT)) + rng.normal(0, 0.6, (count, 2, _DATE_COUNT))
        series = ndimage.gaussian_filter1d(white_noise, sigma_dates)
        return series / series.std()

    is_harvested = np.arange(_DATE_COUNT) >= rng.integers(2 * _DATE_COUNT, size=(field_count, 1, 1))
    crop_seasons = generate_series(8, 3)[rng.integers(8, size=field_count)]
    decibels = 1.9 * crop_seasons + 0.8 * generate_series(field_count, 2) + 0.35 * generate_series(field_count, 0.1)
    decibels += 0.7 * generate_series(1, 0.1) + rng.normal(0, 0.8, (field_count, 1, 1))
    decibels += rng.normal(0, 1.5, (field_count, 1, 1)) * is_harvested
    stack = np.moveaxis(decibels[field_indices], (2, 3), (0, 1))
    return _simulate_acquisition(stack + 0.4 * _generate_texture(rng, 1.2) - 12, noise_name)


def compute_drop(log_stack: Image, date: int) -> Image:
    """Return each pixel's decrease in ``log_stack`` from before ``date`` to after it, minus the scene's median."""
    before = log_stack[:, date - _COMPARED_DATE_COUNT : date].mean((0, 1))
    after = log_stack[:, date : date + _COMPARED_DATE_COUNT].mean((0, 1))
    drop = before - after
    return drop - np.median(drop)


def compute_interior_rms(values: Image) -> float:
    return float(np.sqrt(np.mean(np.square(values[_INTERIOR]))))


def score_clearings(method: FilterFunction, noise_name: str) -> ClearingScores:
    """Return the scores of ``method`` on `simulate_forest`."""
    truth, noisy, clearings = simulate_forest(noise_name)
    truth = to_decibels(truth)
    result = to_decibels(method(noisy))
    is_cleared = np.any([clearing.mask for clearing in clearings], axis=0)
    is_forest = ~ndimage.binary_dilation(is_cleared, iterations=4)
    forest_drops = [compute_drop(result, date)[_INTERIOR][is_forest[_INTERIOR]] for date in range(6, _DATE_COUNT - 6)]
    threshold = np.quantile(forest_drops, 1 - _FALSE_ALARM_RATE)
    fractions_by_area: dict[int, list[float]] = {area: [] for area in _CLEARING_AREAS}
    detection_rates = []
    for area, date, mask in clearings:
        drop = compute_drop(result, date)[mask]
        fractions_by_area[area].append(drop.mean() / compute_drop(truth, date)[mask].mean())
        detection_rates.append(np.mean(drop > threshold))
    preserved_fractions = tuple(float(np.mean(fractions)) for fractions in fractions_by_area.values())
    return ClearingScores(preserved_fractions, float(np.mean(detection_rates)), compute_interior_rms(result - truth))


def measure_calibration(noisy: Image, truth: Image, **options: Any) -> float:
    """Return the RMS ratio of the true error to the estimated standard error, for `ts.despeckle` with ``options``."""
    result, standard_error = np.split(_filter_stack(noisy, uncertainty=True, **options), [len(truth)])
    return compute_interior_rms(to_decibels(result / truth) / standard_error)
