"""The experiments of the papers behind the filters, simulated from fixed seeds, and their published figures."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

import tilespeckle as ts
from tilespeckle.analysis.measures import EdgeScores, compute_edge_scores
from tilespeckle.filters.variogram import Structure, VariogramModel
from tilespeckle.speckle import Image

ONE_LOOK = ts.NoiseModel(1)


class PublishedResult(NamedTuple):
    """A filter in Sant'Anna and Mascarenhas's comparison, with their figures."""

    options: dict[str, Any] | None
    nel: float
    deviation: float
    edge_percentages: tuple[float, float, float]  # PC, PN and PE


PUBLISHED_RESULTS = {
    "unfiltered": PublishedResult(None, 1.01, 0.08, (37.00, 5.29, 57.71)),
    "boxcar": PublishedResult({"filter": "boxcar"}, 27.18, 6.54, (46.39, 40.25, 13.36)),
    "robust_median": PublishedResult({"filter": "robust_median"}, 16.49, 3.69, (43.19, 23.47, 33.33)),
    "robust_blue": PublishedResult({"filter": "robust_blue"}, 19.89, 4.60, (32.40, 63.60, 4.00)),
    **{
        f"directional, {criterion}": PublishedResult({"filter": "directional", "criterion": criterion}, *figures)
        for criterion, figures in {
            "mean": (5.34, 0.67, (57.33, 11.64, 31.03)),
            "variance": (7.04, 1.30, (39.14, 25.64, 35.22)),
            "range": (8.27, 1.31, (47.66, 18.27, 34.07)),
            "cv": (8.17, 1.32, (56.80, 6.61, 36.59)),
        }.items()
    },
    "frost": PublishedResult({"filter": "frost"}, 15.60, 3.30, (61.98, 12.21, 25.81)),
}

# Abarca-Hernández and Chica-Olmo's model, with its ranges in their pixels
KRIGING_PIXEL_METRES = 6.5
KRIGING_MODEL = VariogramModel(
    nugget=17,
    spherical=Structure(sill=19.8, range=18.8 / KRIGING_PIXEL_METRES),
    exponential=Structure(sill=33.2, range=351.5 / KRIGING_PIXEL_METRES),
)


def _filter_image(image: Image, noise: ts.NoiseModel, **options: Any) -> Image:
    return ts.despeckle(image, noise=noise, units="intensity", **options)


def run_square_experiment(options: dict[str, Any] | None) -> tuple[float, EdgeScores]:
    """Return the mean NEL of 16 patches in each of four images of a bright square, and the images' edge scores.

    ``options`` are passed to `ts.despeckle`. None skips the filtering.
    """
    truth = np.full((128, 128), 2 * 20**2, np.float32)
    truth[34:94, 34:94] = 2 * 70**2
    patch_nels = []
    scores = EdgeScores()
    for speckle in np.random.default_rng(0).exponential(size=(4, 128, 128)).astype(np.float32):
        image = truth * speckle
        if options:
            image = _filter_image(image, ONE_LOOK, window=5, **options)
        for top, left in itertools.product((7, 41, 67, 101), (5, 38, 66, 99)):
            patch = np.sqrt(image[top : top + 20, left : left + 24])
            patch_nels.append((4 - math.pi) / math.pi * patch.mean() ** 2 / patch.var(ddof=1))
        scores += compute_edge_scores(image, truth)
    return float(np.mean(patch_nels)), scores


def measure_map_ratio(filter_name: str, window: int, iterations: int) -> float:
    """Return the mean ratio of observed to filtered amplitude, on white single-look G0 clutter."""
    rng = np.random.default_rng(0)
    image = (rng.exponential(size=(384, 384)) / rng.gamma(4, 1 / 3, (384, 384))).astype(np.float32)
    filtered = _filter_image(image, ONE_LOOK, filter=filter_name, window=window, iterations=iterations)
    return float(np.sqrt(image / filtered).mean())


def _simulate_gaussian_field(model: VariogramModel, seed: int, size: int = 1024) -> Image:
    """Return periodic amplitude with the covariance of ``model``, and a mean high enough to keep it positive."""
    lags = np.fft.fftfreq(size, 1 / size)
    spectrum = np.maximum(np.fft.rfft2(model.covariance(lags[:, None], lags)).real, 0)
    white_noise = np.fft.rfft2(np.random.default_rng(seed).standard_normal((size, size)))
    return (np.fft.irfft2(white_noise * np.sqrt(spectrum)) + 10 * math.sqrt(model.sill)).astype(np.float32)


def refit_variogram(model: VariogramModel, seed: int = 0) -> VariogramModel:
    """Return the model that `ts.variogram` fits to a field simulated from ``model``."""
    return ts.variogram(_simulate_gaussian_field(model, seed), units="amplitude").model


def measure_stack_filter_errors(looks: float) -> dict[str, float]:
    """Return each filter's mean absolute error on one scene, as a fraction of its mean, after training on another."""

    def simulate_image(seed: int, truth: bool) -> Image:
        return ts.simulate((256, 256), looks=looks, seed=seed, truth=truth)["VV"].values

    trained_filter = ts.train_stack_filter(simulate_image(0, truth=True), simulate_image(0, truth=False))
    truth = simulate_image(1, truth=True)
    noisy = simulate_image(1, truth=False)
    noise = ts.NoiseModel(looks)
    results = {
        "unfiltered": noisy,
        "median 3x3": _filter_image(noisy, noise, filter="median", window=3),
        "stack, default": _filter_image(noisy, noise, filter="stack"),
        "stack, trained": _filter_image(noisy, noise, filter=trained_filter),
    }
    return {name: float(np.abs(result - truth).mean() / truth.mean()) for name, result in results.items()}


def measure_bias_and_looks(filter_name: str, noise: ts.NoiseModel) -> tuple[float, float]:
    """Return the bias in dB of ``filter_name`` on a homogeneous scene, and the looks of its result."""
    image = ts.simulate((512, 512), scene="flat", **noise.to_dict())["VV"].values
    result = _filter_image(image, noise, filter=filter_name).astype(np.float64)
    return 10 * math.log10(result.mean() / image.mean()), result.mean() ** 2 / result.var()
