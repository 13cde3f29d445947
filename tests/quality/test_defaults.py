"""The scores of the default filter and temporal method, when only `units` is passed."""

from functools import partial

import numpy as np
import pytest

import tilespeckle as ts
from tests.evaluation.scenes import NOISE_MODELS, SCORED_DATE, apply_speckle, load_reference_scene, simulate_scene
from tests.evaluation.score_tables import build_filter_table, build_method_table
from tests.evaluation.scores import (
    compute_score,
    measure_flood_error,
    measure_ship_change,
    measure_target_change,
    to_decibels,
)

despeckle = partial(ts.despeckle, units="intensity")
each_noise_model = pytest.mark.parametrize("noise_name", NOISE_MODELS)

# The maximum errors on the reference series, in dB: about those of BM3D on log intensity with the true spectrum.
# The default's error is slightly higher than BM3D's under white speckle, and much lower under correlated speckle.
SINGLE_IMAGE_MAX_ERRORS = {
    "dct": {"rtc": 0.57, "grd": 0.97, "slc": 1.21},
    None: {"rtc": 0.595, "grd": 0.91, "slc": 1.115},
}
SERIES_MAX_ERRORS = {"dct": {"rtc": 0.48, "grd": 0.76, "slc": 0.93}, None: {"rtc": 0.485, "grd": 0.705, "slc": 0.87}}


@pytest.mark.slow
@each_noise_model
@pytest.mark.parametrize("filter", SINGLE_IMAGE_MAX_ERRORS)
@pytest.mark.parametrize("is_series", [False, True])
def test_error_and_bias_on_the_reference_series(data, noise_name, filter, is_series):
    truth = load_reference_scene(data)
    series = apply_speckle(truth, NOISE_MODELS[noise_name])
    result = despeckle(series, filter)[SCORED_DATE] if is_series else despeckle(series[SCORED_DATE], filter)
    error, bias = compute_score(truth[SCORED_DATE], result)
    assert abs(bias) < 0.1
    assert error < (SERIES_MAX_ERRORS if is_series else SINGLE_IMAGE_MAX_ERRORS)[filter][noise_name]


@each_noise_model
def test_the_defaults_have_lower_error_than_kuan_on_sharp_fields(noise_name):
    truth = simulate_scene(256)
    series = apply_speckle(truth, NOISE_MODELS[noise_name])
    kuan_error = min(
        compute_score(truth[SCORED_DATE], despeckle(series[SCORED_DATE], "kuan", window=window)).error
        for window in (5, 7, 9)
    )
    single_score = compute_score(truth[SCORED_DATE], despeckle(series[SCORED_DATE]))
    series_score = compute_score(truth[SCORED_DATE], despeckle(series)[SCORED_DATE])
    assert single_score.error < 0.9 * kuan_error
    assert series_score.error < 0.7 * single_score.error
    assert max(abs(single_score.bias), abs(series_score.bias)) < 0.1


@each_noise_model
def test_target_power_is_preserved(noise_name):
    assert abs(measure_target_change(despeckle, NOISE_MODELS[noise_name])) < 0.5


@each_noise_model
def test_a_ship_does_not_leak_into_other_dates(noise_name):
    change, leakage = measure_ship_change(despeckle, NOISE_MODELS[noise_name])
    assert abs(change) < 0.5
    assert abs(leakage) < 0.3


@each_noise_model
def test_a_flood_does_not_leak_into_other_dates(noise_name):
    assert np.abs(measure_flood_error(despeckle, NOISE_MODELS[noise_name])).max() < 0.5


@pytest.mark.parametrize(
    ("sample", "variable"), [("opera-land", "VV"), ("opera-land", "VH"), ("opera-footprint", "VH")]
)
@pytest.mark.parametrize("temporal", ["neighbours", "geometric", "none"])
def test_the_mean_of_every_real_date_is_preserved(data, sample, variable, temporal):
    stack = ts.open_stack(data / sample)[variable].compute()
    result = ts.despeckle(stack, temporal=temporal)
    assert np.abs(to_decibels(result.mean(("y", "x")) / stack.mean(("y", "x")))).max() < 0.05
    assert to_decibels(stack / result).std() > 1


def test_score_tables_have_a_row_for_each_filter_and_method():
    truth = simulate_scene(128)
    filter_rows = build_filter_table(truth[SCORED_DATE], ["boxcar", "dct"]).splitlines()
    assert [row.split(" | ")[0] for row in filter_rows[2:]] == ["| `dct`", "| `boxcar`", "| unfiltered"]
    method_rows = build_method_table(truth, [("quegan", "boxcar")]).splitlines()
    assert len(method_rows) == 3
    assert len({row.count("|") for row in filter_rows}) == len({row.count("|") for row in method_rows}) == 1
