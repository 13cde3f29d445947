"""The learned filter adds no false structure, preserves real structure, and falls back outside its noise range."""

import json

import numpy as np
import pytest
import xarray as xr
from scipy import fft, ndimage

import tilespeckle as ts
from tests.archive.conftest import Archive
from tests.evaluation.scenes import NOISE_MODELS, apply_speckle, make_target_mask, simulate_scene
from tests.evaluation.scores import to_decibels
from tests.misses import expect_a_miss
from tests.scenes import assert_same, geotiff
from tests.sweeps import sweep

each_noise_model = pytest.mark.parametrize("noise", NOISE_MODELS.values(), ids=NOISE_MODELS)


def despeckle_learned(values, **options):
    return ts.despeckle(values, "learned", units="intensity", **options)


def make_pair(vv, vh):
    dims = ("time", "y", "x")[-vv.ndim :]
    return xr.Dataset({"VV": (dims, vv), "VH": (dims, vh)})


def simulate_sinc_speckle(looks, bandwidth, size=384):
    """Return speckle limited to ``bandwidth``, as in an oversampled product. Its correlation has side lobes."""
    rng = np.random.default_rng(0)
    passband = np.abs(fft.fftfreq(size)) < bandwidth / 2
    components = fft.ifft2(fft.fft2(rng.standard_normal((2 * looks, size, size))) * np.outer(passband, passband)).real
    power = np.square(components).sum(axis=0)
    return (power / power.mean()).astype(np.float32)


def simulate_flat_speckle(looks, response):
    response_type, width = response
    if response_type == "sinc":
        return simulate_sinc_speckle(looks, width)
    return apply_speckle(np.ones((384, 384), np.float32), ts.NoiseModel(looks, width, width))


def compute_autocorrelation(values, row_lag, column_lag):
    values = values - values.mean()
    return (values[row_lag:, column_lag:] * values[: -row_lag or None, : -column_lag or None]).mean() / values.var()


RESPONSES = [("gaussian", 0), ("gaussian", 0.5), ("gaussian", 0.85), ("sinc", 0.8), ("sinc", 0.4), ("sinc", 0.25)]


@pytest.mark.parametrize("looks", [1, 4, 15, 50])
@pytest.mark.parametrize("response", RESPONSES, ids=str)
@pytest.mark.filterwarnings("ignore:The input looks already filtered")
@pytest.mark.slow
def test_a_homogeneous_scene_is_smoothed_and_the_ratio_has_speckle_statistics(looks, response):
    values = simulate_flat_speckle(looks, response)
    result = despeckle_learned(values)
    ratio = values / result
    assert abs(to_decibels(result.mean() / values.mean())) < 0.05
    assert result.std() < 1.1 * ndimage.uniform_filter(values, 13).std()
    assert np.mean(np.abs(to_decibels(result)) > 1.5 * to_decibels(values).std()) < 3e-5  # false targets
    # An estimate that includes the centre pixel lowers the ratio's variance: here, about as much as a wide boxcar.
    assert 0.95 * (values / ndimage.uniform_filter(values, 13)).std() < ratio.std() < 1.05 * values.std()
    for lag in (0, 1), (1, 0), (1, 1), (0, 2), (4, 0), (0, 8):
        assert compute_autocorrelation(ratio, *lag) == pytest.approx(compute_autocorrelation(values, *lag), abs=0.06)


@each_noise_model
def test_the_ratio_correlates_less_with_the_scene_than_for_other_filters(noise):
    truth = simulate_scene(384)[0]
    values = apply_speckle(truth, noise)
    detail = np.log(truth) - ndimage.gaussian_filter(np.log(truth), 4)
    ratios = (values / ts.despeckle(values, name, units="intensity") for name in ("learned", "dct", "refined_lee"))
    learned_correlation, *other_correlations = (
        abs(np.corrcoef(detail.ravel(), np.log(ratio).ravel())[0, 1]) for ratio in ratios
    )
    assert learned_correlation < 0.95 * min(other_correlations)


@each_noise_model
@pytest.mark.parametrize("contrast", [10, 13, 20, 30, 40])
def test_target_power_is_preserved(noise, contrast):
    mask = make_target_mask(384)
    values = apply_speckle(np.where(mask, np.float32(10 ** (contrast / 10)), 1), noise)
    assert abs(to_decibels(despeckle_learned(values)[mask].mean() / values[mask].mean())) < 1.5


@each_noise_model
@pytest.mark.parametrize("contrast", [10, 20, 40])
@pytest.mark.parametrize(("target_band", "other_band"), [("VV", "VH"), ("VH", "VV")])
@pytest.mark.slow
def test_a_target_in_one_polarisation_does_not_appear_in_the_other(request, noise, contrast, target_band, other_band):
    expect_a_miss(request, (noise.looks, contrast) == (1, 10), "in a pair at one look, 10 dB targets lose about 2 dB")
    mask = make_target_mask(384)
    flat = np.ones((384, 384), np.float32)
    background = make_pair(apply_speckle(flat, noise), apply_speckle(flat, noise, seed=1))
    gain = np.where(mask, np.float32(10 ** (contrast / 10)), 1)
    noisy = background.assign({target_band: background[target_band] * gain})
    result = despeckle_learned(noisy)
    assert abs(to_decibels(result[target_band].values[mask].mean() / noisy[target_band].values[mask].mean())) < 1.5
    expected_power = despeckle_learned(background)[other_band].values[mask].mean()
    assert abs(to_decibels(result[other_band].values[mask].mean() / expected_power)) < 0.5


@pytest.mark.slow
@each_noise_model
@pytest.mark.parametrize("contrast", [10, 20, 40])
@pytest.mark.parametrize("dates", [[4], [2, 3, 4], [0, 2, 4, 6]], ids=str)
def test_a_target_does_not_leak_into_other_dates(noise, contrast, dates):
    mask = make_target_mask()
    background = apply_speckle(np.ones((8, 192, 192), np.float32), noise)
    series = background.copy()
    series[dates] *= np.where(mask, np.float32(10 ** (contrast / 10)), 1)
    background_power = despeckle_learned(background)[:, mask].mean(axis=1)
    leakage = to_decibels(despeckle_learned(series)[:, mask].mean(axis=1) / background_power)
    assert abs(np.delete(leakage, dates).mean()) < 0.5


@pytest.mark.parametrize(("target_band", "other_band"), [("VV", "VH"), ("VH", "VV")])
@pytest.mark.parametrize("contrast", [0.15, 8])
def test_stripes_in_one_polarisation_do_not_leak_into_the_other(target_band, other_band, contrast):
    is_stripe = np.broadcast_to(np.arange(256) % 23 < 4, (256, 256))
    flat = np.ones((256, 256), np.float32)
    noisy = make_pair(apply_speckle(flat, NOISE_MODELS["rtc"]), apply_speckle(flat, NOISE_MODELS["rtc"], seed=1))
    striped = noisy.assign({target_band: noisy[target_band] * np.where(is_stripe, np.float32(contrast), 1)})
    result = despeckle_learned(striped)[other_band].values
    assert abs(to_decibels(result[is_stripe].mean() / result[~is_stripe].mean())) < 0.3


@pytest.mark.parametrize("width", [2, 3, 8])
@pytest.mark.parametrize("date_count", [1, 6])
def test_a_thin_dark_line_stays_dark(width, date_count):
    is_line = np.arange(192) % 48 < width
    truth = np.broadcast_to(np.where(is_line, np.float32(0.05), 1), (date_count, 192, 192))
    result = despeckle_learned(apply_speckle(truth, NOISE_MODELS["rtc"]))
    assert abs(to_decibels(result[..., is_line].mean() / 0.05)) < 1.25


@pytest.fixture(scope="module")
def vv_truth():
    return simulate_scene(160)[:3]


@pytest.fixture(scope="module")
def noisy_pair(vv_truth):
    noise = NOISE_MODELS["rtc"]
    return make_pair(apply_speckle(vv_truth, noise), apply_speckle(vv_truth / 5, noise, seed=1))


def test_pairing_lowers_the_error_and_pair_false_disables_it(noisy_pair, vv_truth):
    noisy = noisy_pair.isel(time=0)
    truth = vv_truth[0]
    paired, unpaired = (despeckle_learned(noisy, noise=NOISE_MODELS["rtc"], pair=pair) for pair in (True, False))
    assert unpaired.VV.equals(despeckle_learned(noisy.VV, noise=NOISE_MODELS["rtc"]))
    assert to_decibels(paired.VV / truth).std() < 0.95 * to_decibels(unpaired.VV / truth).std()


@sweep("options", [{}, {"span": 2}, {"temporal": "none"}])
def test_each_polarisation_preserves_its_nodata_in_any_tiling(noisy_pair, vv_truth, options):
    noisy = noisy_pair.copy(deep=True)
    noisy.VV[1, 20:70, :50] = np.nan
    noisy.VH[:, 90:, 100:] = np.nan
    noisy.VH[2] = np.nan
    result = despeckle_learned(noisy, **options)
    assert result.isnull().equals(noisy.isnull())
    assert_same(despeckle_learned(noisy.chunk(time=1, x=70), tile=(96, 75), **options).compute(), result)
    for unpaired_region in np.s_[0, 90:, 100:], np.s_[2]:
        truth = vv_truth[unpaired_region]
        noisy_error = to_decibels(noisy.VV[unpaired_region] / truth).std()
        assert to_decibels(result.VV[unpaired_region] / truth).std() < 0.5 * noisy_error


def test_scaling_one_polarisation_only_scales_its_result(noisy_pair):
    expected = despeckle_learned(noisy_pair)
    result = despeckle_learned(noisy_pair.assign(VH=noisy_pair.VH * np.float32(1e6)))
    np.testing.assert_allclose(result.VV, expected.VV, rtol=5e-3)
    np.testing.assert_allclose(result.VH / 1e6, expected.VH, rtol=5e-3)


@pytest.mark.parametrize("noise", [ts.NoiseModel(0.5), ts.NoiseModel(70), ts.NoiseModel(4, 0.95, 0.3)], ids=str)
def test_out_of_range_noise_falls_back_to_dct_and_is_reported(noisy_pair, noise):
    image = noisy_pair.VV[0]
    with pytest.warns(ts.TilespeckleWarning, match="dct is used instead, because its noise .* is outside the range"):
        explicit = despeckle_learned(image, noise=noise)
    default = ts.despeckle(image, noise=noise, units="intensity")
    assert explicit.equals(default)
    assert default.equals(ts.despeckle(image, "dct", noise=noise, units="intensity"))
    record = json.loads(default.tilespeckle)
    assert record["filter"] == "dct"
    assert "outside the range" in record["fallback"]


@pytest.mark.parametrize(
    ("looks", "filter", "temporal"),
    [(4.4, "learned", "neighbours"), (40, "learned", "neighbours"), (99, "dct", "geometric")],
)
def test_the_default_for_a_series_is_the_same_at_any_looks_in_its_range(noisy_pair, looks, filter, temporal):
    default = ts.despeckle(noisy_pair.VV, looks=looks, units="intensity")
    assert default.equals(ts.despeckle(noisy_pair.VV, filter, temporal=temporal, looks=looks, units="intensity"))
    assert json.loads(default.tilespeckle).items() >= {"filter": filter, "temporal": temporal}.items()


def test_the_command_reports_the_fallback_to_dct(tmp_path, command, noisy_pair):
    geotiff(tmp_path / "VV.tif", noisy_pair.VV.values[0])
    stderr = command("despeckle", tmp_path / "VV.tif", "-o", tmp_path / "a.zarr", "--looks", 99).err
    assert "Filter: dct. It is used because its noise" in stderr


def test_an_incremental_archive_of_pairs_equals_a_single_call(tmp_path, command):
    archive = Archive(tmp_path, command)
    archive.configure(name=None)
    for day in (1, 2, 3, 4):
        archive.add(day)
        archive.add(day, pol="VH")
        assert len(archive.report()["dates_written"]) == 1
    expected = despeckle_learned(ts.open_stack(archive.incoming), span=3, noise=ts.NoiseModel(4.4)).compute()
    assert_same(archive.store, expected)
