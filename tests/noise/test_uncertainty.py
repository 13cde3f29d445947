"""The estimator detects an uncertain estimate, and a ratio that cancels the speckle itself."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import tilespeckle as ts
from tests.evaluation.scenes import apply_speckle, simulate_scene
from tests.evaluation.scores import to_decibels
from tilespeckle.noise import regressor


def compute_rmse_db(result, truth):
    return np.sqrt(np.mean(to_decibels(np.asarray(result) / truth) ** 2))


@pytest.mark.parametrize(
    "noise", [ts.NoiseModel(1), ts.NoiseModel(4.4, 0.66, 0.66), ts.NoiseModel(10, 0.3, 0)], ids=str
)
def test_regressor_predicts_speckle_on_fields(noise):
    estimate = regressor.predict_noise(np.log(apply_speckle(simulate_scene(128)[0], noise))).noise
    assert estimate.looks == pytest.approx(noise.looks, rel=0.2)
    assert (estimate.rho_x, estimate.rho_y) == pytest.approx((noise.rho_x, noise.rho_y), abs=0.08)


def test_regressor_requires_a_fully_valid_square():
    logs = np.log(apply_speckle(np.ones((40, 40), np.float32), ts.NoiseModel(4)))
    logs[::15] = np.nan
    assert regressor.predict_noise(logs) is None
    assert regressor.predict_noise(logs[:12]) is None


@pytest.mark.parametrize("field_size", [5, 7])
@pytest.mark.parametrize("noise", [ts.NoiseModel(6, 0.7, 0.7), ts.NoiseModel(4)], ids=str)
def test_chip_of_small_fields_is_improved_with_a_warning(field_size, noise):
    fields = (
        np.random.default_rng(field_size)
        .uniform(-22, -2, (13, 13))
        .repeat(field_size, 0)
        .repeat(field_size, 1)[:64, :64]
    )
    truth = ndimage.gaussian_filter(10 ** (fields / 10), 0.7).astype(np.float32)
    chip = apply_speckle(truth, noise)
    with pytest.warns(ts.TilespeckleWarning, match="estimate is unsure"):
        result = ts.despeckle(chip)
    with pytest.warns(ts.TilespeckleWarning, match="estimate is unsure"):
        estimate = ts.estimate_noise(chip)
    known_noise_rmse = compute_rmse_db(ts.despeckle(chip, noise=noise), truth)
    assert compute_rmse_db(result, truth) < min(1.25 * known_noise_rmse, compute_rmse_db(chip, truth))
    assert "unsure" in estimate.basis


def test_polarisations_with_shared_speckle_are_estimated_and_filtered_separately():
    co, independent = (np.random.default_rng(seed).standard_normal((160, 160, 2)) @ [1, 1j] for seed in (0, 1))
    pair = xr.Dataset({"HH": (("y", "x"), co), "HV": (("y", "x"), 0.3 * co + 0.1 * independent)})
    noise = ts.estimate_noise(pair)["HH"]
    assert noise.looks == pytest.approx(1, rel=0.1)
    assert "share" in noise.basis
    assert ts.despeckle(pair).HH.equals(ts.despeckle(pair.HH))


@pytest.mark.parametrize("copy_count", [2, 3])
def test_duplicated_dates_are_filtered_like_their_originals(copy_count):
    series = ts.simulate((128, 128), dates=3).VV.compute()
    days = series.time.values[:, None] + np.arange(copy_count) * np.timedelta64(4, "D")
    result = ts.despeckle(series.reindex(time=days.ravel(), method="ffill"))
    expected = ts.despeckle(series).values
    for copy_index in range(copy_count):
        assert compute_rmse_db(result[copy_index::copy_count], expected) < 0.05


def test_interpolated_dates_are_filtered_with_a_warning():
    options = {"shape": (128, 128), "dates": 2, "scene": "flat"}
    series, truth = (ts.simulate(**options, truth=truth).VV.values for truth in (False, True))
    weights = np.float32([0, 0.12, 0.24])[:, None, None]
    with pytest.warns(ts.TilespeckleWarning, match="share most of their speckle"):
        result = ts.despeckle((1 - weights) * series[0] + weights * series[1])
    assert compute_rmse_db(result[0], truth[0]) < 0.8 * compute_rmse_db(series[0], truth[0])


@pytest.mark.parametrize("zoom", [2, 3, 4])
@pytest.mark.parametrize(
    "noise", [ts.NoiseModel(4.4), ts.NoiseModel(4.4, 0.66, 0.66), ts.NoiseModel(8, 0.2, 0.2)], ids=str
)
def test_upsampled_image_is_not_reported_as_filtered(zoom, noise):
    image = ndimage.zoom(apply_speckle(np.ones((96, 96), np.float32), noise), zoom, order=1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        ts.estimate_noise(image, units="intensity")
    assert not any("filtered" in str(warning.message) for warning in caught)
