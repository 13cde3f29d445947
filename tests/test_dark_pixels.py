"""Zeros and negatives among valid pixels are measurements. Solid areas of them are fill."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import tilespeckle as ts
from tests.archive.conftest import Archive
from tests.evaluation.scenes import apply_speckle
from tests.evaluation.scores import to_decibels
from tests.scenes import geotiff, pixels
from tests.sweeps import sweep
from tilespeckle.filters import FILTERS, get_filter_class

SHAPE = 160, 192


def simulate_homogeneous(mean, looks, shape=SHAPE, rho=0.0, seed=0):
    return apply_speckle(np.full(shape, mean, np.float32), ts.NoiseModel(looks, rho, rho), seed)


def simulate_uint8_amplitude(shape=SHAPE, mean=1.0):
    """Return single-look amplitude rounded to uint8, so that a fifth of the pixels are zero."""
    return np.sqrt(simulate_homogeneous(mean, 1, shape)).round().astype(np.uint8)


def simulate_denoised_sea(shape=SHAPE):
    """Return intensity after thermal noise subtraction, so that a fifth of the pixels are negative."""
    return simulate_homogeneous(0.004, 10, shape) - np.float32(0.003)


def measure_bias_db(result, noisy):
    """Return the absolute difference between the means of ``result`` and ``noisy``, in dB."""
    return abs(to_decibels(np.mean(result, dtype=np.float64) / np.mean(noisy, dtype=np.float64)))


def test_defaults_give_a_valid_smooth_and_unbiased_result_on_dark_scenes():
    for noisy, exponent in ((simulate_uint8_amplitude(), 2), (simulate_denoised_sea(), 1)):
        assert np.mean(noisy <= 0) > 0.18
        result = ts.despeckle(noisy) ** exponent
        assert (result > 0).all()
        assert measure_bias_db(result, noisy.astype(float) ** exponent) < 0.1
        assert result.std() < 0.15 * result.mean()


@pytest.mark.parametrize("name", FILTERS)
def test_thermal_noise_subtraction_adds_little_bias_to_any_filter(name):
    options = {"noise": ts.NoiseModel(10), "units": "intensity"}
    noisy = simulate_denoised_sea()
    result = ts.despeckle(noisy, name, **options)
    assert (result > 0).all()
    # A filter's intrinsic bias is a fraction of reflectivity plus thermal noise, which is four times the reflectivity.
    unsubtracted_result = ts.despeckle(noisy + np.float32(0.003), name, **options)
    intrinsic_bias = measure_bias_db(unsubtracted_result, noisy + 0.003)
    assert measure_bias_db(result, noisy) < 0.1 + 6 * intrinsic_bias
    assert intrinsic_bias < 0.1 or not get_filter_class(name).keeps_mean


@pytest.mark.parametrize("options", [{}, {"span": 2}, {"filter": "lee"}, {"filter": "dct"}])
def test_a_series_preserves_the_mean_of_each_date(options):
    noisy = simulate_denoised_sea((4, *SHAPE)) + np.float32([0, 0.001, -0.0004, 0.01])[:, None, None]
    result = ts.despeckle(noisy, **options)
    assert (result > 0).all()
    assert max(map(measure_bias_db, result, noisy)) < 0.15


def test_an_archive_preserves_dark_pixels_and_repair_is_bit_identical(tmp_path, command):
    archive = Archive(tmp_path, command)
    noisy = simulate_denoised_sea((3, 96, 96))
    archive.configure("", None)
    for day, image in enumerate(noisy, 1):
        geotiff(archive.incoming / f"2024010{day}_VV.tif", image)
        archive.run()
    stored = pixels(archive.store).VV
    assert (stored > 0).all()
    assert max(map(measure_bias_db, stored.values, noisy)) < 0.15
    (archive.store / "VV" / "2.0.0").unlink()
    ts.verify(archive.store, repair=True)
    assert pixels(archive.store).VV.equals(stored)


@pytest.mark.parametrize("filter", [None, "refined_lee", "boxcar"])
def test_a_zero_term_causes_no_nodata_in_a_matrix(filter):
    co, cross = (np.random.default_rng(seed).standard_normal((*SHAPE, 2)) @ [1, 1j] for seed in (0, 1))
    cross = np.round(cross)
    terms = {"C11": abs(co) ** 2, "C22": abs(cross) ** 2, "C12": co * cross.conj()}
    noisy = xr.Dataset({name: (("y", "x"), values) for name, values in terms.items()})
    result = ts.despeckle(noisy, filter)
    assert (noisy.C22 == 0).mean() > 0.1
    assert all(term.notnull().all() for term in result.values())
    assert (abs(result.C12) ** 2 <= 1.001 * result.C11 * result.C22).all()
    assert measure_bias_db(result.C22.values, noisy.C22.values) < 0.15


ROWS, COLUMNS = np.ogrid[: SHAPE[0], : SHAPE[1]]
FILL_MASKS = {
    "a border": (COLUMNS < 24) | (ROWS < 0),
    "a slanted border": COLUMNS + ROWS / 3 > 170,
    "a rotated square": abs(ROWS - 80) + abs(COLUMNS - 90) < 25,
    "a line along the edge": (ROWS < 1) | (COLUMNS < 0),
    "a seam": (abs(ROWS - 70) < 2) | (COLUMNS < 0),
    "a small mask": (abs(ROWS - 50) < 4) & (abs(COLUMNS - 60) < 4),
}


@pytest.mark.parametrize("fill", FILL_MASKS)
@pytest.mark.parametrize("value", [0, -9999, -0.5])
def test_only_the_solid_fill_in_a_bright_scene_becomes_nodata(fill, value):
    scene = simulate_homogeneous(0.1, 4)
    result = ts.despeckle(np.where(FILL_MASKS[fill], np.float32(value), scene), "lee", looks=4, units="intensity")
    expected = ts.despeckle(np.where(FILL_MASKS[fill], np.nan, scene), "lee", looks=4, units="intensity")
    assert np.array_equal(result, expected, equal_nan=True)


@pytest.mark.parametrize("fill", list(FILL_MASKS)[:3])
def test_nodata_in_a_dark_scene_matches_the_fill_within_a_margin(fill):
    from scipy import ndimage

    is_nodata = np.isnan(ts.despeckle(np.where(FILL_MASKS[fill], np.uint8(0), simulate_uint8_amplitude()), "lee"))
    assert is_nodata[ndimage.binary_erosion(FILL_MASKS[fill], iterations=3)].all()
    assert not is_nodata[~ndimage.binary_dilation(FILL_MASKS[fill], np.ones((9, 9)))].any()


@pytest.mark.parametrize("clipped_fraction", [0.02, 0.2, 0.5])
def test_clusters_of_clipped_speckle_are_not_classified_as_fill(clipped_fraction):
    scene = simulate_homogeneous(1, 4.4, (512, 512), rho=0.66)
    clipped = np.maximum(scene - np.quantile(scene, clipped_fraction), 0)
    assert not np.isnan(ts.despeckle(clipped, "boxcar", units="intensity")).any()


@pytest.mark.parametrize("sentinel", [-1, -99, -9999, -3.4e38])
def test_scattered_sentinel_values_are_nodata(sentinel):
    is_sentinel = np.random.default_rng(0).random(SHAPE) < 0.03
    result = ts.despeckle(
        np.where(is_sentinel, np.float32(sentinel), simulate_homogeneous(0.1, 4)), "lee", units="intensity"
    )
    assert np.array_equal(np.isnan(result), is_sentinel)


@sweep("options", [{}, {"filter": "lee"}, {"filter": "dct", "span": 2}])
def test_tiling_does_not_change_the_result(options):
    noisy = np.concatenate(
        [simulate_homogeneous(0.03, 10, (2, 300, 150)), simulate_denoised_sea((2, 300, 250))], axis=2
    )
    noisy[0, 200:, 120:260] = 0
    noisy[1, 40:43] = 0
    noisy[:, 100:104, 50:54] = 0
    noisy[1, 250, 20] = -0.01
    tiled = ts.despeckle(da.from_array(noisy, (1, 70, 110)), tile=(53, 97), **options)
    assert np.array_equal(tiled.compute(), ts.despeckle(noisy, tile=512, **options), equal_nan=True)


def test_units_and_scale_do_not_change_the_result():
    amplitude = simulate_uint8_amplitude().astype(np.float32)
    options = {"filter": "lee", "looks": 1, "output_units": "intensity"}
    expected = ts.despeckle(amplitude, units="amplitude", **options)
    with np.errstate(divide="ignore"):
        inputs = {"complex": amplitude * np.complex64(1j), "dB": 20 * np.log10(amplitude), "intensity": amplitude**2}
    for units, noisy in inputs.items():
        np.testing.assert_allclose(ts.despeckle(noisy, units=units, **options), expected, rtol=1e-3)
    expected = ts.despeckle(simulate_denoised_sea(), units="intensity", **options)
    for scale in (1e-8, 1e8):
        result = ts.despeckle(simulate_denoised_sea() * np.float32(scale), units="intensity", **options)
        np.testing.assert_allclose(result / scale, expected, rtol=1e-3)


def test_nodata_0_makes_all_zeros_and_negatives_nodata_but_a_declared_0_only_the_zeros(tmp_path, command):
    noisy = np.where(np.random.default_rng(0).random(SHAPE) < 0.05, np.float32(0), simulate_denoised_sea())
    expected = ts.despeckle(np.where(noisy > 0, noisy, np.nan), "lee")
    assert np.array_equal(ts.despeckle(noisy, "lee", nodata=0), expected, equal_nan=True)
    geotiff(tmp_path / "VV.tif", noisy, nodata=0)
    assert np.array_equal(ts.despeckle(ts.open_stack(tmp_path / "VV.tif"), "lee").VV.isnull(), noisy == 0)
    command("despeckle", tmp_path / "VV.tif", "-o", tmp_path / "a.zarr", "--filter", "lee", "--nodata", 0)
    assert np.array_equal(pixels(tmp_path / "a.zarr").VV, expected, equal_nan=True)


def test_an_undershoot_near_a_bright_target_does_not_change_the_background():
    scene = simulate_homogeneous(0.1, 4)
    scene[80, 90] = 10
    ringing = scene.copy()
    ringing[80, 92] = -0.9
    results = [ts.despeckle(image, looks=4, units="intensity") for image in (scene, ringing)]
    assert np.sqrt(np.mean(to_decibels(results[1] / results[0]) ** 2)) < 0.1


@pytest.mark.filterwarnings("ignore:The noise estimate is unsure")
def test_a_scene_with_a_third_clipped_to_zero_is_smoothed():
    speckle = simulate_homogeneous(1, 1, rho=0.5)
    noisy = np.square(np.maximum(np.sqrt(speckle) - np.sqrt(np.quantile(speckle, 1 / 3)), 0))
    result = ts.despeckle(noisy, units="intensity")
    assert measure_bias_db(result, noisy) < 0.15
    assert result.std() < noisy.std() / 3


def test_an_assessment_includes_negative_pixels():
    noisy = simulate_denoised_sea()
    assessment = ts.assess(noisy, ts.despeckle(noisy))
    assert assessment.pixels == noisy.size
    assert abs(assessment.bias_db) < 0.1


@pytest.mark.parametrize("name", ["umbra", "slc", "polsar/C3", "opera-sea"])
def test_real_images_have_no_nodata_after_filtering(data, name):
    assert all(band.notnull().all() for band in ts.despeckle(ts.open_stack(data / name)).values())
