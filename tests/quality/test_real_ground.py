"""Scenes with pixel-scale texture, spatially varying noise, and dates that are not co-registered."""

import json
from itertools import product

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import tilespeckle as ts
from tests.archive.conftest import Archive
from tests.evaluation.rough_terrain import measure_errors
from tests.evaluation.scenes import NOISE_MODELS, apply_speckle, make_target_mask, simulate_scene
from tests.evaluation.scores import to_decibels
from tests.misses import expect_a_miss
from tests.scenes import geotiff, pixels

FILTERS = ["learned", "dct"]
each_filter = pytest.mark.parametrize("filter", FILTERS)

# The maximum errors on the four sites, in dB: real, rtc, grd, slc. The default's are about 1% above its errors.
MAX_ERRORS = {
    ("default", False): (0.99, 1.045, 0.99, 1.145),
    ("default", True): (0.736, 0.623, 0.628, 0.812),
    ("dct", False): (1.083, 1.184, 1.1, 1.212),
    ("dct", True): (0.742, 0.65, 0.664, 0.843),
}


def despeckle(values, filter, **options):
    return ts.despeckle(values, filter, units="intensity", **options)


def compute_rms_db(ratio):
    return float(np.sqrt(np.nanmean(to_decibels(ratio) ** 2)))


@pytest.mark.slow
@pytest.mark.parametrize(("filter", "as_series"), MAX_ERRORS)
def test_errors_on_rough_sites_are_within_bounds(request, data, filter, as_series):
    errors = measure_errors(data, filter, as_series)
    real_error_ratio, *simulated_error_ratios = np.divide(list(errors.values()), MAX_ERRORS[filter, as_series])
    assert max(simulated_error_ratios) < 1
    assert real_error_ratio < 1.02
    expect_a_miss(request, (filter, as_series) == ("default", True), "under real speckle, neighbours has 0.74 dB")
    assert real_error_ratio < 1


def simulate_rough_pair(date_count, seed=0):
    """Return VV and VH of a persistent texture, whose variance is about that of four-look speckle."""
    relief = ndimage.gaussian_filter(np.random.default_rng(9).standard_normal((192, 192)), 0.9)
    truth = np.broadcast_to(np.exp(0.5 * relief / relief.std()).astype(np.float32), (date_count, 192, 192))
    return xr.Dataset(
        {
            name: (("time", "y", "x"), apply_speckle(truth, NOISE_MODELS["rtc"], seed + index))
            for index, name in enumerate(("VV", "VH"))
        }
    )


@pytest.mark.parametrize(
    ("date_count", "names", "basis", "min_looks"),
    [(4, ["VV"], "dates", 3.8), (1, ["VV", "VH"], "polarisations", 3.7), (1, ["VV"], "one image", 2.9)],
)
def test_the_estimate_uses_dates_or_polarisations_to_cancel_texture(date_count, names, basis, min_looks):
    noise = ts.estimate_noise(simulate_rough_pair(date_count)[names])["VV"]
    assert min_looks < noise.looks < 4.25
    assert basis in noise.basis


def test_hh_and_vv_are_not_paired():
    assert "one image" in ts.estimate_noise(simulate_rough_pair(1).rename(VH="HH"))["VV"].basis


def test_polarisations_with_unequal_noise_get_separate_estimates():
    pair = simulate_rough_pair(1)
    pair["VH"] = pair.VH.copy(data=apply_speckle(np.ones(pair.VH.shape, np.float32), ts.NoiseModel(10)))
    pair["VV"] = pair.VV.copy(data=apply_speckle(np.ones(pair.VV.shape, np.float32), ts.NoiseModel(3), seed=1))
    estimates = ts.estimate_noise(pair)
    assert (estimates["VV"].looks, estimates["VH"].looks) == pytest.approx((3, 10), rel=0.1)


def test_estimate_and_info_report_the_basis_of_the_estimate(tmp_path, command):
    for name, image in simulate_rough_pair(1).items():
        geotiff(tmp_path / f"20240101_{name}.tif", image.values[0])
    for name in ("estimate", "info"):
        assert "ratio of two polarisations" in command(name, tmp_path).out
        assert "one image alone" in command(name, tmp_path / "20240101_VV.tif").out


@each_filter
def test_persistent_texture_is_preserved_unless_rho_t_is_passed(filter):
    options = {"shape": (160, 160), "dates": 10, "looks": 4, "scene": "flat", "clutter": "k", "texture": 3}
    noisy, truth = (ts.simulate(**options, truth=truth).VV.values for truth in (False, True))
    assert compute_rms_db(despeckle(noisy, filter) / truth) < 0.9
    noise = ts.estimate_noise(noisy)
    assert noise.looks == pytest.approx(4, rel=0.05)
    assert noise.rho_t > 0.5
    assert despeckle(noisy, filter, noise=ts.NoiseModel(1.7, rho_t=0.6)).std() < 0.5 * truth.std()


def apply_two_and_ten_looks(truth, rho):
    """Return ``truth`` with 2-look speckle in its left half, and 10-look speckle in its right half."""
    left, right = (apply_speckle(truth, ts.NoiseModel(looks, rho, rho), looks) for looks in (2, 10))
    return np.where(np.arange(truth.shape[-1]) < truth.shape[-1] // 2, left, right)


@pytest.mark.parametrize("filter", [*FILTERS, "kuan"])
@pytest.mark.parametrize(("date_count", "rho"), [(1, 0), (1, 0.6), (3, 0.6)])
@pytest.mark.slow
def test_a_change_of_looks_does_not_raise_the_error_on_either_side(filter, date_count, rho):
    truth = simulate_scene(512)[:date_count, :192]
    values = apply_two_and_ten_looks(truth, rho)
    errors = despeckle(values, filter) / truth
    for half in np.s_[..., :256], np.s_[..., 256:]:
        assert compute_rms_db(errors[half]) < 1.08 * compute_rms_db(despeckle(values[half], filter) / truth[half])


@each_filter
def test_a_change_of_looks_leaves_no_seam(filter):
    result = despeckle(apply_two_and_ten_looks(np.ones((768, 256), np.float32), 0), filter)
    assert np.abs(to_decibels(result.mean(axis=0))[8:-8]).max() < 0.15
    assert result[:, 112:144].std(axis=0).max() < 1.3 * result[:, 16:96].std()


@pytest.mark.parametrize(
    ("filter", "temporal"), [("learned", "neighbours"), *product([*FILTERS, "lee"], ["geometric", "quegan", "none"])]
)
@pytest.mark.slow
def test_tiled_and_untiled_results_are_equal_under_varying_noise(filter, temporal):
    values = apply_two_and_ten_looks(simulate_scene(320)[:2, :200], 0.3)
    values[0, 60:130, 180:290] = apply_speckle(np.ones((70, 110), np.float32), ts.NoiseModel(1))
    values[1, :40, 100:200] = np.nan
    tiled = despeckle(da.from_array(values, (1, 90, 70)), filter, temporal=temporal, tile=(107, 123))
    assert np.array_equal(tiled.compute(), despeckle(values, filter, temporal=temporal, tile=512), equal_nan=True)


@each_filter
def test_a_noisy_date_among_clean_ones_is_smoothed(filter):
    flat = np.ones((5, 128, 128), np.float32)
    values = apply_speckle(flat, ts.NoiseModel(12))
    values[3] = apply_speckle(flat[3], ts.NoiseModel(2), seed=1)
    assert despeckle(values, filter)[3].std() < 1.5 * despeckle(values[3], filter).std()


@each_filter
@pytest.mark.parametrize("date_count", [1, 4])
def test_water_after_thermal_noise_removal_is_smoothed_without_bias(filter, date_count):
    truth = np.broadcast_to(np.where(np.arange(256) < 128, 0.03, 0.005).astype(np.float32), (date_count, 192, 256))
    values = np.maximum(apply_speckle(truth, ts.NoiseModel(4.4)) - np.float32(0.003), np.float32(1e-7))
    water = values[..., 144:]
    result = despeckle(values, filter)[..., 144:]
    assert abs(to_decibels(result.mean() / water.mean())) < 0.2
    assert result.std() < water.std() / 4


@pytest.mark.parametrize("filter", [*FILTERS, "kuan"])
def test_a_pond_smaller_than_the_median_window_gets_a_local_noise_estimate(filter):
    distance = np.abs(np.arange(256) % 64 - 31.5)
    pond, interior = (np.outer(distance < radius, distance < radius) for radius in (9, 5))
    flat = np.ones(pond.shape, np.float32)
    values = np.where(pond, apply_speckle(flat / 30, ts.NoiseModel(1), 1), apply_speckle(flat, ts.NoiseModel(8)))
    with_estimated_looks, with_fixed_looks = (
        to_decibels(despeckle(values, filter, **options))[interior] for options in ({}, {"looks": 8})
    )
    assert with_estimated_looks.std() < min(0.4 * to_decibels(values)[interior].std(), 0.8 * with_fixed_looks.std())


@each_filter
@pytest.mark.parametrize("layer", ["number_of_looks", "nesz"])
def test_a_noise_layer_corrects_a_stripe_too_narrow_to_estimate(filter, layer):
    stripe = np.broadcast_to(np.abs(np.arange(256) - 128) < 12, (256, 256))
    flat = np.ones(stripe.shape, np.float32)
    values = np.where(stripe, apply_speckle(flat, ts.NoiseModel(1.5), 1), apply_speckle(flat, ts.NoiseModel(12)))
    layer_values = np.where(stripe, 1.5, 12) if layer == "number_of_looks" else np.where(stripe, 1.8, 1e-3)
    dataset = xr.Dataset({"VV": (("y", "x"), values), layer: (("y", "x"), layer_values, {"units": "intensity"})})
    result = despeckle(dataset, filter)
    assert result[layer].equals(dataset[layer])
    assert result.VV.values[stripe].std() < 0.6 * despeckle(values, filter)[stripe].std()
    assert despeckle(dataset.chunk(x=100), filter, tile=90).VV.equals(result.VV)


@each_filter
def test_texture_causes_no_bright_outliers_and_targets_are_preserved(filter):
    rng = np.random.default_rng(0)
    mask = ndimage.binary_erosion(make_target_mask(384))
    truth = np.exp(0.4 * rng.standard_normal(mask.shape)).astype(np.float32)
    values = np.where(mask, np.float32(100), apply_speckle(truth, ts.NoiseModel(8)))
    result = despeckle(values, filter, looks=6)
    outlier_count = np.count_nonzero((result > 5 * ndimage.median_filter(result, 3)) & ~mask)
    assert outlier_count <= {"dct": 8, "learned": 12}[filter]
    assert np.abs(to_decibels(result[mask] / 100)).max() < 1


@each_filter
@pytest.mark.parametrize("noise_name", NOISE_MODELS)
def test_a_wide_bright_object_causes_no_ringing(filter, noise_name):
    truth = np.ones((160, 160), np.float32)
    truth[30:55, 30:60] = 100
    truth[100:112, 100:112] = 1000
    neighbourhood = ndimage.binary_dilation(truth > 1, iterations=14) & ~ndimage.binary_dilation(
        truth > 1, iterations=2
    )
    values = apply_speckle(truth, NOISE_MODELS[noise_name])
    assert compute_rms_db(
        despeckle(values, filter, noise=NOISE_MODELS[noise_name])[neighbourhood]
    ) < 0.3 * compute_rms_db(values[neighbourhood])


def simulate_shifted_series(date_count=6):
    values = simulate_rough_pair(date_count).VV.values.copy()
    values[2] = np.roll(values[2], (2, -1), (0, 1))
    return xr.DataArray(values, {"time": np.datetime64("2024-01-01") + np.arange(date_count) * 12}, ("time", "y", "x"))


def test_a_shifted_date_is_reported_and_does_not_blur_other_dates():
    stack = simulate_shifted_series()
    aligned_dates = [0, 1, 3, 4, 5]
    with pytest.warns(ts.TilespeckleWarning, match=r"2024-01-25 by \+2\.0 rows and -1\.0 columns\. "):
        result = despeckle(stack, "dct")
    assert result[aligned_dates].equals(despeckle(stack[aligned_dates], "dct"))


@pytest.mark.parametrize("name", ["opera-land", "opera-sea", "opera-footprint", "netcdf"])
@pytest.mark.filterwarnings("ignore:The relative orbits are unknown")
def test_aligned_products_get_no_warning(data, name):
    assert ts.despeckle(ts.open_stack(data / name), "boxcar").data_vars  # a warning would be an error here


def test_an_archive_permanently_filters_a_shifted_date_separately(tmp_path, command):
    archive = Archive(tmp_path, command)
    archive.configure("", "kuan")
    for index, image in enumerate(simulate_shifted_series().values):
        geotiff(archive.incoming / f"202401{index + 1:02}_VV.tif", image)
        before = pixels(archive.store) if index else None
        assert len(archive.report()["dates_written"]) == 1
        assert index != 2 or "2024-01-03 by +2.0 rows" in archive.printed.err
        assert before is None or pixels(archive.store).VV[:index].equals(before.VV)
    provenance = json.loads((archive.store / ".tilespeckle/manifest.json").read_text())["arrays"]["VV"]["origin"]
    assert provenance["filtering"]["runs"] == [[[0], [1], [3], [4], [5]], [[2]]]
