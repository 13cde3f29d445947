from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.filters import naive
from tests.filters.scenes import apply_filter, apply_per_window, make_scene_with_nodata
from tilespeckle.filters import make_filter
from tilespeckle.filters.lee_sigma import compute_sigma_range
from tilespeckle.filters.ranks import compute_blue_weights, compute_order_moments
from tilespeckle.speckle import NoiseModel

LOOKS = 3.0
NOISE = NoiseModel(LOOKS)
IMAGE = make_scene_with_nodata(LOOKS)

CASES = [
    *(("boxcar", {"window": window}) for window in (1, 7, (3, 9), 41)),
    *((name, {"window": window}) for name in ("lee", "kuan") for window in (7, (1, 5))),
    *((name, {"window": window}) for name in ("median", "robust_median") for window in (3, 5)),
    ("median", {"window": (1, 7)}),
    ("gamma_map", {"window": (5, 9)}),
    ("frost", {}),
    ("frost", {"window": (9, 3), "damping": 2, "distance": "chebyshev"}),
    ("enhanced_lee", {}),
    ("enhanced_lee", {"window": 5, "damping": 3}),
    *(("refined_lee", {"speckle": speckle}) for speckle in ("local", "model")),
    *(("directional", {"criterion": criterion}) for criterion in ("mean", "variance", "range", "cv")),
    ("directional", {"window": 7, "criterion": "cv"}),
]


@pytest.mark.parametrize(("name", "options"), CASES, ids=str)
def test_a_filter_equals_its_definition(name, options):
    filter = make_filter(name, **options)
    other_options = {key: value for key, value in options.items() if key != "window"}
    definition = partial(getattr(naive, f"apply_{name}"), looks=LOOKS, **other_options)
    expected = apply_per_window(definition, IMAGE, filter.window)
    assert_allclose(apply_filter(filter, IMAGE, NOISE), expected, rtol=1e-4)


def test_meer_equals_its_definition():
    meer = make_filter("meer")
    definition = partial(naive.apply_meer, looks=LOOKS, compute_threshold=partial(meer.compute_threshold, NOISE))
    assert_allclose(apply_filter(meer, IMAGE, NOISE), apply_per_window(definition, IMAGE, (7, 7)), rtol=1e-4)


@pytest.mark.parametrize("window", [(7, 7), (3, 5)])
def test_lee_sigma_equals_its_definition(window):
    result = apply_filter(make_filter("lee_sigma", window=window, threshold=50), IMAGE, NOISE)
    definition = partial(naive.apply_lee_sigma, looks=LOOKS, sigma_range=compute_sigma_range(LOOKS, 0.9), threshold=50)
    assert_allclose(result, apply_per_window(definition, IMAGE, window), rtol=1e-4)
    assert np.array_equal(result[6:8, 6:8], IMAGE[6:8, 6:8])


@pytest.mark.parametrize(("looks", "expected"), [(1, (0.084, 3.941, 0.819)), (4.4, (0.398, 2.024, 0.380))])
def test_the_sigma_range_matches_known_values(looks, expected):
    low, high, variance = compute_sigma_range(looks, 0.9)
    assert (low, high, variance**0.5) == pytest.approx(expected, rel=0.005)


def test_lee_sigma_fits_its_threshold_to_all_samples():
    values = np.arange(1, 1002, dtype=np.float32).reshape(7, 143)
    filter = make_filter("lee_sigma").fit([values[:3], values[3:], np.full((2, 2), np.nan)])
    assert filter.threshold == 981


@pytest.mark.parametrize("name", ["map_g0", "map_k"])
@pytest.mark.parametrize("iterations", [0, 2])
def test_map_filters_equal_their_definition(name, iterations):
    expected = IMAGE
    for iteration in range(iterations + 1):
        observed = iter(naive.drop_nodata(IMAGE).tolist())
        speckle_mean = 1 if iteration else naive.compute_amplitude_mean(LOOKS)
        definition = partial(naive.apply_map_iteration, looks=LOOKS, filter_name=name, speckle_mean=speckle_mean)
        expected = apply_per_window(lambda window, f=definition, z=observed: f(next(z), window), expected, (3, 5))
    result = apply_filter(make_filter(name, window=(3, 5), iterations=iterations), IMAGE, NOISE)
    assert_allclose(result, expected, rtol=1e-3)


@pytest.mark.parametrize(("looks", "count"), [(1, 25), (4.4, 9), (0.5, 4)])
def test_the_moments_of_order_statistics_match_simulation(looks, count):
    samples = np.sort(np.sqrt(np.random.default_rng(0).gamma(looks, 1 / looks, (100_000, count))))
    means, covariance = compute_order_moments(looks, count)
    assert_allclose(means, samples.mean(axis=0), rtol=0.01)
    assert_allclose(covariance, np.cov(samples.T), atol=0.02 * covariance.max())


def test_blue_weights_for_25_rayleigh_values():
    weights = compute_blue_weights(1, 25, 5)[0] / 2**0.5  # for θ
    assert weights[[5, 6, 18, 19]] == pytest.approx([0.060, 0.019, 0.042, 0.270], abs=0.003)
    assert not weights[:5].any()
    assert not weights[20:].any()


def test_robust_blue_weights_the_sorted_valid_amplitudes():
    tables = {count: compute_blue_weights(LOOKS, count, count // 5) for count in range(1, 26)}

    def filter_window(window):
        amplitudes = np.sort(np.sqrt(naive.drop_nodata(window)))
        weights, variance = tables[amplitudes.size]
        return (weights @ amplitudes) ** 2 / (1 + variance)

    result = apply_filter(make_filter("robust_blue"), IMAGE, NOISE)
    assert_allclose(result, apply_per_window(filter_window, IMAGE, (5, 5)), rtol=1e-4)
