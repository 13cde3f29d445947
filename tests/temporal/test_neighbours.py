"""The default temporal method preserves changes, and supports irregular dates and partial footprints."""

import tracemalloc
from collections import deque

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import tilespeckle as ts
from tests.archive.conftest import Archive
from tests.evaluation.changes import METHODS, score_clearings
from tests.evaluation.scenes import NOISE_MODELS, apply_speckle, simulate_scene
from tests.evaluation.scores import to_decibels
from tests.misses import expect_a_miss
from tests.scenes import assert_same, geotiff, pixels
from tests.sweeps import sweep
from tilespeckle.pipeline.settings import Settings
from tilespeckle.plan.settling import inspect_for, plan_for
from tilespeckle.tiling.source import Part

NOISE = NOISE_MODELS["rtc"]
with_and_without_span = pytest.mark.parametrize("span", [None, 8])


def despeckle_intensity(values, **options):
    return ts.despeckle(values, noise=NOISE, units="intensity", **options)


def compute_rms_decibels(ratio):
    return float(np.sqrt(np.nanmean(to_decibels(np.asarray(ratio)) ** 2)))


def attach_times(values, days):
    return xr.DataArray(
        values, {"time": np.datetime64("2020-01-01", "ns") + np.array(days, "m8[D]")}, ("time", "y", "x")
    )


@with_and_without_span
def test_small_clearing_appears_on_the_date_when_it_occurs(span):
    is_in_stripe = np.abs(np.arange(128) % 32 - 16) <= 2
    cleared = np.outer(is_in_stripe, is_in_stripe)
    forest = apply_speckle(np.ones((20, 128, 128), np.float32), NOISE)
    series = forest.copy()
    series[10:, cleared] /= 2
    effect = to_decibels(ts.despeckle(series, span=span) / ts.despeckle(forest, span=span))[:, cleared].mean(axis=1)
    assert effect[10:14].mean() < -3 / 2
    assert effect[16:].mean() < -3 * 2 / 3
    assert np.abs(effect[:9]).max() < 0.6


def test_default_detects_more_clearings_with_less_error_than_other_methods():
    peers = "`geometric`", "`quegan` over a 5 x 5 `boxcar`"
    default = score_clearings(METHODS["The default"], "grd")
    others = [score_clearings(METHODS[name], "grd") for name in peers]
    assert default.detection_rate > 1.5 * max(other.detection_rate for other in others)
    assert default.error < 0.9 * min(other.error for other in others)


@pytest.mark.parametrize("date_count", [2, 3, 6, 40])
def test_series_of_any_length_has_less_error_than_spatial_filtering(date_count):
    truth = np.broadcast_to(simulate_scene(96)[0], (date_count, 96, 96))
    values = apply_speckle(truth, NOISE)
    assert compute_rms_decibels(ts.despeckle(values) / truth) < 0.92 * compute_rms_decibels(
        ts.despeckle(values, temporal="none") / truth
    )


def test_result_depends_only_on_the_trailing_span():
    values = apply_speckle(simulate_scene(64), NOISE)
    expected = despeckle_intensity(values, span=4)
    for last in (0, 1, 5, 9):
        assert np.array_equal(expected[last], despeckle_intensity(values[max(last - 3, 0) : last + 1], span=4)[-1])


@sweep("options", [{}, {"span": 3}, {"span": 20}, {"span": 3, "noise": ts.NoiseModel(4, rho_t=0.3)}])
def test_long_series_is_bit_identical_for_any_tiling_and_selection(options):
    values = apply_speckle(np.tile(simulate_scene(80), (4, 1, 1))[:36, :48], NOISE)
    values[3] = np.nan
    values[17, :, 30:] = np.nan
    values[20:30, :11] = np.nan
    expected = ts.despeckle(values, **options)
    lazy = ts.despeckle(da.from_array(values, (5, 30, 80)), tile=(48, 50), **options)
    assert np.array_equal(np.isnan(expected), np.isnan(values))
    assert np.array_equal(lazy[[2, 18, 33]].compute(), expected[[2, 18, 33]], equal_nan=True)


def test_result_is_equivariant_to_a_gain_per_date():
    values = apply_speckle(simulate_scene(96)[:5], NOISE)
    gains = np.float32([1, 0.05, 1, 8, 1])[:, None, None]
    assert compute_rms_decibels(despeckle_intensity(values * gains) / gains / despeckle_intensity(values)) < 0.005


def test_gap_of_a_year_increases_the_distance_and_gap_of_a_month_does_not():
    values = apply_speckle(simulate_scene(64)[:6], NOISE)
    regular = despeckle_intensity(attach_times(values, np.arange(6) * 12)).values
    monthly = despeckle_intensity(attach_times(values, np.arange(6) * 30)).values
    with_gap = despeckle_intensity(attach_times(values, [0, 12, 24, 400, 412, 424])).values
    assert np.array_equal(monthly, regular)
    assert np.array_equal(despeckle_intensity(values), regular)
    assert not np.array_equal(with_gap[2], regular[2])
    # With a span, a time gap is equivalent to nodata dates that cause the same distance, because the mean is equal too.
    padded = np.concatenate([values[:3], np.full((7, 64, 64), np.nan, np.float32), values[3:]])
    assert np.array_equal(
        despeckle_intensity(attach_times(values, [0, 12, 24, 390, 402, 414]), span=20)[3:],
        despeckle_intensity(padded, span=20)[-3:],
    )


@with_and_without_span
def test_missing_dates_barely_increase_the_error_of_other_dates(span):
    truth = simulate_scene(96)[:4]
    values = apply_speckle(truth, NOISE)
    gapped = np.insert(values, [1, 1, 3], np.nan, axis=0)
    assert compute_rms_decibels(
        despeckle_intensity(gapped, span=span)[[0, 3, 4, 6]] / truth
    ) < 1.05 * compute_rms_decibels(despeckle_intensity(values, span=span) / truth)


@with_and_without_span
@pytest.mark.parametrize(("date_count", "partial_date"), [(2, 0), (5, 0), (5, 3)])
def test_footprint_edge_of_a_brighter_date_causes_no_seam(span, date_count, partial_date):
    values = apply_speckle(np.ones((date_count, 768, 128), np.float32), NOISE)
    values[partial_date] *= 4
    values[partial_date, :, 61:] = np.nan
    profile = to_decibels(np.delete(despeckle_intensity(values, span=span), partial_date, axis=0).mean(axis=(0, 1)))
    assert np.abs(profile[40:82]).max() < 0.2


def test_region_with_one_valid_date_has_residual_noise_close_to_spatial_filtering():
    values = apply_speckle(np.ones((8, 128, 256), np.float32), NOISE)
    values[1:, :, 128:] = np.nan
    assert despeckle_intensity(values)[0, :, 140:].std() < 2 * despeckle_intensity(values[0])[:, 140:].std()


def test_declared_temporal_correlation_reduces_the_error_with_a_span(request):
    noise = ts.NoiseModel(4, rho_t=0.6)
    values = apply_speckle(np.ones((8, 96, 96), np.float32), noise)
    error_with_rho_t = compute_rms_decibels(ts.despeckle(values, noise=noise, span=4)[4:])
    error_without_rho_t = compute_rms_decibels(despeckle_intensity(values, span=4)[4:])
    assert error_with_rho_t < min(0.135, 0.9 * error_without_rho_t)
    expect_a_miss(request, True, "the error falls by only 15%: in a homogeneous scene most is removed without rho_t")
    assert error_with_rho_t < 0.75 * error_without_rho_t


@with_and_without_span
def test_peak_memory_is_independent_of_the_date_count(span):
    image = apply_speckle(np.ones((32, 32), np.float32), NOISE)
    settings = Settings.of(span=span, noise=NOISE, units="intensity")

    def measure_peak_memory(date_count):
        (plan,) = plan_for(inspect_for(np.broadcast_to(image, (date_count, 32, 32)), settings), settings)
        tracemalloc.start()
        deque(plan.source.stream(Part(plan.source.planes, plan.source.extent)), maxlen=0)
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak_bytes

    measure_peak_memory(2)  # compile the kernels first
    assert measure_peak_memory(64) < 1.1 * measure_peak_memory(31)


def test_unsupported_filter_raises_an_error_that_names_an_alternative():
    with pytest.raises(ts.TilespeckleError, match=r"'neighbours' does not support filter='lee'.*'geometric'"):
        ts.despeckle(np.ones((2, 32, 32)), "lee", temporal="neighbours")


def test_archive_is_independent_of_input_batching_when_old_inputs_are_deleted(tmp_path, command):
    truth = simulate_scene(96)
    dates = [apply_speckle(truth[day % 10], ts.NoiseModel(4 if day < 6 else 7, 0.3, 0.3), day) for day in range(11)]
    names = [f"{2020 + (day > 3)}01{day + 1:02}_VV.tif" for day in range(11)]
    stores = []
    for name, batches in (("once", [range(11)]), ("nightly", [[0], [1], [2, 3, 4], [5], [6, 7, 8, 9], [10]])):
        archive = Archive(tmp_path / name, command)
        archive.configure("", None)
        for batch in batches:
            archive.clear()
            for day in batch:
                geotiff(archive.incoming / names[day], dates[day])
            assert archive.run()["warnings"] == []
        stores.append(archive.store)
    assert_same(*stores)
    assert compute_rms_decibels(pixels(stores[1]).VV[9] / truth[9]) < 0.9 * compute_rms_decibels(
        ts.despeckle(dates[9]) / truth[9]
    )
