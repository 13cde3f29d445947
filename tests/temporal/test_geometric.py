import tracemalloc

import numpy as np
import pytest
from scipy import ndimage

import tilespeckle as ts
from tests.evaluation.scenes import NOISE_MODELS, apply_speckle, make_target_mask, simulate_scene
from tests.evaluation.scores import compute_score, to_decibels
from tilespeckle.filters import make_filter
from tilespeckle.speckle import NoiseModel, compute_log_correlation, compute_log_mean, compute_log_variance
from tilespeckle.temporal.geometric import Geometric, compute_log_bias, compute_mean_noise, count_independent_dates
from tilespeckle.temporal.mean import LogMeanAccumulator
from tilespeckle.window import Window

NOISE = NOISE_MODELS["rtc"]


def despeckle_intensity(values, filter=None, noise=NOISE, temporal="geometric", **options):
    return ts.despeckle(values, filter, temporal=temporal, noise=noise, units="intensity", **options)


def simulate_homogeneous_scene(shape, noise=NOISE):
    return apply_speckle(np.ones(shape, np.float32), noise)


def test_decomposition_is_lossless_with_an_identity_filter():
    values = apply_speckle(simulate_scene(64)[:5], NOISE_MODELS["slc"])
    values[1, :20] = np.nan
    values[3, 10:40, 30:] = np.nan
    np.testing.assert_allclose(despeckle_intensity(values, "boxcar", window=1), values, rtol=1e-6)


def test_log_bias_of_single_look_dates_matches_known_values():
    bias = 10 / np.log(10) * compute_log_bias(NoiseModel(1), np.array([1, 2, 10_000]))
    np.testing.assert_allclose(bias, [0, -1.05, -2.51], atol=0.005)


@pytest.mark.parametrize("noise", [NoiseModel(1, 0.4, 0.2), NoiseModel(4, 0.6, 0, 0.4)])
def test_mean_noise_model_matches_simulation(noise):
    logs = np.log(simulate_homogeneous_scene((6, 256, 256), noise)).mean(axis=0)
    model = compute_mean_noise(noise, 6)
    assert logs.var() == pytest.approx(compute_log_variance(model.looks), rel=0.04)
    assert np.log(np.exp(logs).mean()) == pytest.approx(compute_log_bias(noise, 6), abs=0.01)
    for axis, rho in enumerate((model.rho_y, model.rho_x)):
        correlation = np.corrcoef(logs.ravel(), np.roll(logs, 1, axis).ravel())[0, 1]
        assert correlation == pytest.approx(compute_log_correlation(model.looks, rho), abs=0.02)


def test_temporal_correlation_is_constant_in_a_short_series_and_decays_in_a_long_one():
    noise = NoiseModel(4, rho_t=0.3)  # its logs correlate by 0.274
    assert count_independent_dates(noise, 10) == pytest.approx(10 / (1 + 9 * 0.274), rel=0.01)
    assert count_independent_dates(noise, 100) > 3 / 0.274


def test_log_mean_of_a_static_scene_equals_the_untrimmed_mean():
    values = simulate_homogeneous_scene((6, 448, 64))  # taller than one strip
    accumulator = LogMeanAccumulator(values.shape[1:], NOISE)
    for date in values:
        accumulator.add_date(date)
    mean = accumulator.finalise_mean()
    assert np.mean(np.abs(mean.logs - np.log(values).mean(axis=0)[16:-16, 16:-16]) > 1e-5) < 0.01
    assert np.abs(mean.background - compute_log_mean(NOISE.looks)).max() < 0.05
    assert (mean.date_count == 6).all()


@pytest.mark.parametrize("filter", ["dct", "kuan"])
@pytest.mark.parametrize(("date_count", "partial_date"), [(2, 0), (2, 1), (5, 0), (5, 3)])
def test_footprint_edge_of_a_brighter_date_causes_no_seam(filter, date_count, partial_date):
    values = simulate_homogeneous_scene((date_count, 768, 128))
    values[partial_date] *= 4
    values[partial_date, :, 61:] = np.nan
    profile = to_decibels(np.delete(despeckle_intensity(values, filter), partial_date, axis=0).mean(axis=(0, 1)))
    assert np.abs(profile[40:82]).max() < 0.2


def test_region_with_one_valid_date_uses_the_single_date_noise_model():
    values = simulate_homogeneous_scene((8, 128, 256))
    values[1:, :, 128:] = np.nan
    assert despeckle_intensity(values)[0, :, 140:].std() < 1.5 * despeckle_intensity(values[0])[:, 140:].std()


@pytest.mark.parametrize("temporal", ["geometric", "neighbours"])
@pytest.mark.parametrize("target_dates", [[0], [1, 4], [0, 1, 2, 3], [0, 1, 2, 3, 4, 6, 7]])
def test_intermittent_target_appears_only_on_its_dates(target_dates, temporal):
    mask = make_target_mask(96)
    truth = np.ones((8, 96, 96), np.float32)
    truth[target_dates] = np.where(mask, 100, 1)
    ratios = despeckle_intensity(apply_speckle(truth, NOISE), temporal=temporal) / truth
    assert np.abs(to_decibels(ratios[:, mask].mean(axis=1))).max() < 1
    assert np.abs(to_decibels(ratios[:, ndimage.binary_dilation(mask, iterations=6) & ~mask].mean(axis=1))).max() < 0.4


def test_result_is_equivariant_to_a_gain_per_date():
    values = apply_speckle(simulate_scene(96)[:4], NOISE)
    gains = np.float32([1, 0.05, 1, 8])[:, None, None]
    assert np.mean(np.abs(despeckle_intensity(values * gains) / gains / despeckle_intensity(values) - 1) > 1e-3) < 0.002


@pytest.mark.parametrize("temporal", ["geometric", "neighbours"])
def test_correlated_dates_are_not_counted_as_independent(temporal):
    noise = NoiseModel(4, rho_t=0.6)
    truth = np.ones((8, 128, 128), np.float32)
    values = apply_speckle(truth, noise)
    with_rho_t = despeckle_intensity(values, noise=noise, temporal=temporal)
    without_rho_t = despeckle_intensity(values, noise=NOISE, temporal=temporal)
    assert compute_score(truth, with_rho_t).error < 0.5 * compute_score(truth, without_rho_t).error


def test_result_is_independent_of_tiling_with_seams_targets_and_strips():
    values = apply_speckle(np.tile(simulate_scene(128)[3:7], (1, 4, 4)), NOISE)
    rows, columns = np.ogrid[:512, :512]
    values[0, rows + columns < 150] = np.nan
    values[2, rows - columns > 400] = np.nan
    values[3, 250, 260] = np.nan
    assert np.array_equal(
        despeckle_intensity(values, tile=(170, 200)), despeckle_intensity(values, tile=512), equal_nan=True
    )


def test_aggregation_memory_is_independent_of_the_date_count():
    method = Geometric(make_filter("kuan"), (NOISE,))
    window = Window(0, 0, 256, 256)
    block = simulate_homogeneous_scene(method.get_aggregate_input_window(window).shape)

    def measure_peak_memory(date_count):
        tracemalloc.start()
        method.aggregate_dates(([block.copy()] for _ in range(date_count)), window)
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak_bytes

    measure_peak_memory(2)  # compile the kernels first
    assert measure_peak_memory(40) < 1.05 * measure_peak_memory(4)
