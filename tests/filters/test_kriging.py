import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import tilespeckle as ts
from tests.filters import naive
from tests.filters.scenes import apply_filter, apply_per_window, make_scene_with_nodata
from tilespeckle.errors import OptionError, TooLittleDataError
from tilespeckle.filters import make_filter
from tilespeckle.filters.variogram import VariogramModel

MODEL = {
    "nugget": 1.0,
    "spherical": {"sill": 0.7, "range": 3.0},
    "exponential": {"sill": 2.0, "range": 30.0, "ratio": 0.5, "angle": 90.0},
}
IMAGE = make_scene_with_nodata()
NOISE = ts.NoiseModel(3)


def compute_covariances(dy, dx):
    spherical_lag = np.minimum(np.hypot(dy, dx) / 3, 1)
    return {
        "nugget": 1.0 * (spherical_lag == 0),
        "spherical": 0.7 * (1 - 1.5 * spherical_lag + 0.5 * spherical_lag**3),
        "exponential": 2 * np.exp(-3 * np.hypot(dy / 30, dx / 15)),
    }


def solve_weights(window, components, weight_sum):
    """Return the weights of the valid pixels of ``window`` that estimate ``components``, and the error variance."""
    y, x = (np.argwhere(window > 0) - np.array(window.shape) // 2).T
    covariance = sum(compute_covariances(y[:, None] - y, x[:, None] - x).values())
    target = sum((compute_covariances(y, x)[component] for component in components), np.zeros(y.size))
    system = np.block([[covariance, np.ones((y.size, 1))], [np.ones(y.size), 0]])
    weights = np.linalg.solve(system, [*target, weight_sum])[:-1]
    return weights, target.max() - 2 * weights @ target + weights @ covariance @ weights


@pytest.mark.parametrize(
    ("shape", "drop", "retained"),
    [((5, 5), None, ["spherical", "exponential"]), ((3, 7), "nugget,spherical", ["exponential"])],
)
def test_the_filter_equals_kriging_solved_per_window(shape, drop, retained):
    def filter_window(window):
        weights = solve_weights(window, retained, 1)[0]
        amplitudes = np.sqrt(naive.drop_nodata(window))
        squared_mean = naive.compute_amplitude_mean(3) ** 2
        gain = squared_mean + (1 - squared_mean) * weights @ weights
        return max(weights @ amplitudes, amplitudes.min()) ** 2 / gain

    result = apply_filter(make_filter("kriging", model=MODEL, window=shape, drop=drop), IMAGE, NOISE)
    assert_allclose(result, apply_per_window(filter_window, IMAGE, shape), rtol=1e-4)


def test_components_add_up_to_the_amplitude():
    components = ts.kriging_components(IMAGE, model=MODEL, noise=NOISE, units="intensity")
    variance = components.pop("variance")
    assert_allclose(sum(components.values()), np.sqrt(IMAGE), rtol=1e-4)
    spherical = apply_per_window(
        lambda window: solve_weights(window, ["spherical"], 0)[0] @ np.sqrt(naive.drop_nodata(window)), IMAGE, (5, 5)
    )
    assert_allclose(components["spherical"], spherical, atol=1e-4)
    expected = apply_per_window(lambda window: solve_weights(window, ["spherical", "exponential"], 1)[1], IMAGE, (5, 5))
    assert_allclose(variance, expected, rtol=1e-5)


def test_components_of_a_lazy_array_are_lazy_labelled_and_equal_to_eager_ones():
    image = ts.simulate((70, 90))["VV"]
    components = ts.kriging_components(image.chunk(33))
    assert components["mean"].chunks
    assert components.coords.equals(image.coords)
    xr.testing.assert_equal(components.compute(), ts.kriging_components(image.compute()))


@pytest.mark.parametrize(("rho", "expected"), [(0.05, ("nugget",)), (0.6, ("nugget", "spherical"))])
def test_short_range_structures_are_dropped_only_for_correlated_speckle(rho, expected):
    assert make_filter("kriging", model=MODEL).resolve_drop(ts.NoiseModel(4, rho, rho)).drop == expected


@pytest.mark.parametrize("noise", [ts.NoiseModel(1), ts.NoiseModel(1, 0.6, 0.3), ts.NoiseModel(300, 0.99)])
def test_kriging_preserves_the_mean_even_with_weak_smoothing(noise):
    image = ts.simulate((256, 256), scene="flat", **noise.to_dict())["VV"].values
    result = apply_filter(make_filter("kriging", model=MODEL, drop="nugget"), image, noise)
    assert abs(10 * np.log10(result.mean() / image.mean())) < 0.1


@pytest.mark.parametrize("every_pixel", [False, True])
def test_the_variogram_is_half_the_mean_square_difference(every_pixel):
    variogram = ts.variogram(IMAGE, lags=9, every_pixel=every_pixel, units="intensity")
    amplitude = np.sqrt(IMAGE.astype(float))
    for lag in range(1, 10):
        differences = (
            amplitude[:, lag:] - amplitude[:, :-lag],
            amplitude[:-lag, lag:] - amplitude[lag:, :-lag],
            amplitude[lag:] - amplitude[:-lag],
            amplitude[:-lag, :-lag] - amplitude[lag:, lag:],
        )
        assert_allclose(
            variogram.semivariance[:, lag - 1], [np.nanmean(delta**2) / 2 for delta in differences], rtol=1e-5
        )
        assert_array_equal(variogram.pairs[:, lag - 1], [naive.drop_nodata(delta).size for delta in differences])
        assert_allclose(variogram.distance[:, lag - 1], lag * np.sqrt([1, 2, 1, 2]))


def test_every_pair_counts_once_however_the_image_is_chunked():
    image = ts.simulate((530, 540))["VV"]
    eager = ts.variogram(image.compute(), lags=4, every_pixel=True)
    chunked = ts.variogram(image.chunk(200), lags=4, every_pixel=True)
    assert_array_equal(eager.squares, chunked.squares)
    assert eager.pairs[:, 3].tolist() == [530 * 536, 526 * 536, 526 * 540, 526 * 536]


def test_the_filter_fits_the_model_that_variogram_returns():
    image = ts.simulate((150, 150))["VV"].compute()
    expected = ts.despeckle(image, "kriging", model=ts.variogram(image), noise=NOISE)
    xr.testing.assert_equal(ts.despeckle(image, "kriging", noise=NOISE), expected)


def test_a_constant_image_stays_nearly_constant():
    result = ts.despeckle(np.full((20, 20), 2.0), "kriging", noise=ts.NoiseModel(1e4), units="intensity")
    assert_allclose(result, 2, rtol=1e-4)


def test_model_accepts_a_dict_json_text_or_a_path(tmp_path):
    path = tmp_path / "model.json"
    path.write_text(json.dumps(MODEL))
    for model in (MODEL, json.dumps(MODEL), path, str(path)):
        assert make_filter("kriging", model=model).model == VariogramModel(**MODEL)


def test_variogram_rejects_nodata_zero_lags_and_multiple_bands():
    with pytest.raises(TooLittleDataError, match="No pair of valid pixels"):
        ts.variogram(np.full((9, 9), np.nan), units="intensity")
    with pytest.raises(OptionError, match="from 1 to 120"):
        ts.variogram(IMAGE, lags=0)
    with pytest.raises(OptionError, match=r"several bands \(VV, VH\)"):
        ts.variogram(ts.simulate((32, 32), polarisations=("VV", "VH")).to_dataarray("band"))
