"""The contracts of every filter and temporal method. The cases are derived from their registries."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st

import tilespeckle as ts
from tilespeckle.filters import DEFAULT, FILTERS, get_filter_class, make_filter
from tilespeckle.temporal import METHODS, get_method_class
from tilespeckle.temporal.interfaces import supports_filter

NOISE = ts.NoiseModel(4.0, 0.2, 0.3)
CASES = [
    (name, method)
    for name in FILTERS
    for method in METHODS
    if supports_filter(get_method_class(method), make_filter(name))
]


def parametrize_cases(cases):
    """Return a parametrize mark for ``cases``. A case is slow unless it has the default filter or `geometric`."""
    pairs = [
        pytest.param(name, method, marks=() if name == DEFAULT or method == "geometric" else pytest.mark.slow)
        for name, method in cases
    ]
    return pytest.mark.parametrize(("name", "method"), pairs)


all_cases = parametrize_cases(CASES)


def simulate_fields(shape, seed=0, contrast=5.0):
    """Return speckle on two fields whose reflectivities differ by the factor ``contrast``."""
    scene = np.where(np.arange(shape[-1]) < shape[-1] // 2, 0.1, 0.1 * contrast)
    return (scene * np.random.default_rng(seed).gamma(4, 0.25, shape)).astype(np.float32)


def run_filter(values, name, method, **options):
    options = {"noise": NOISE, "units": "intensity"} | options
    return np.asarray(ts.despeckle(values, name, temporal=method, **options))


def to_decibels(ratio):
    return 10 * np.log10(ratio)


def assert_close(actual, expected, tolerance=1e-3):
    """Allow rare outliers, because rounding may move a pixel across a filter's threshold."""
    assert np.array_equal(np.isnan(actual), np.isnan(expected))
    assert np.mean(np.abs(actual / expected - 1) > tolerance) < 0.002


@st.composite
def draw_tiling_case(draw):
    shape = (draw(st.integers(1, 3)), draw(st.integers(1, 70)), draw(st.integers(1, 70)))
    seed = draw(st.integers(0, 999))
    values = simulate_fields(shape, seed)
    rng = np.random.default_rng(seed)
    values[rng.random(shape) < draw(st.sampled_from([0, 0.02, 0.6]))] = np.nan
    top = draw(st.integers(0, shape[1]))
    left = draw(st.integers(0, shape[2]))
    values[: draw(st.integers(0, shape[0])), top:, left:] = draw(st.sampled_from([np.nan, 0, -1, np.inf]))
    chunks = tuple(
        draw(st.integers(min(size, min_size), size)) for size, min_size in zip(shape, (1, 4, 16), strict=True)
    )
    return values, chunks, (draw(st.integers(25, 64)), draw(st.integers(25, 64)))


@all_cases
@settings(max_examples=4)
@given(case=draw_tiling_case())
@example(case=(simulate_fields((2, 2, 3)), (1, 1, 2), (1, 2)))
@example(case=(np.full((2, 20, 20), np.nan, np.float32), (1, 7, 20), (16, 16)))
def test_tiling_does_not_change_the_result_and_nodata_is_preserved(name, method, case):
    values, chunks, tile = case
    untiled = run_filter(values, name, method)
    tiled = run_filter(da.from_array(values, chunks), name, method, tile=tile)
    assert np.array_equal(tiled, untiled, equal_nan=True)
    is_valid = ~np.isnan(untiled)
    is_nonzero = values != 0  # a zero may be valid or nodata
    assert np.array_equal(is_valid[is_nonzero], (np.isfinite(values) & (values > 0))[is_nonzero])
    assert np.isfinite(untiled[is_valid]).all()
    assert (untiled[is_valid] > 0).all()


@all_cases
def test_tiling_does_not_change_an_image_wider_than_any_halo(name, method):
    values = simulate_fields((2, 48, 700))
    values[0, 10:30, 300:420] = np.nan
    for image in (values, np.ascontiguousarray(values.swapaxes(1, 2))):
        with dask.config.set(num_workers=1):
            untiled = run_filter(image, name, method)
        assert np.array_equal(run_filter(image, name, method, tile=333), untiled, equal_nan=True)


@all_cases
def test_units_and_scale_do_not_change_the_reflectivity(name, method):
    values = simulate_fields((3, 64, 64))
    values[1, 20:30, :9] = np.nan
    expected = run_filter(values, name, method)
    for scale in (1e-8, 1e8):
        assert_close(run_filter(values * np.float32(scale), name, method) / scale, expected)
    assert_close(run_filter(np.sqrt(values), name, method, units="amplitude") ** 2, expected)
    assert_close(10 ** (run_filter(to_decibels(values), name, method, units="dB") / 10), expected)
    assert_close(run_filter(np.sqrt(values) * np.complex64(0.6 + 0.8j), name, method, units="complex"), expected)


@all_cases
def test_a_bright_target_causes_no_nodata_or_undershoot(name, method):
    values = simulate_fields((3, 64, 64), contrast=1)
    values[:2, 30, 30] = 1000
    result = run_filter(values, name, method)
    assert np.isfinite(result).all()
    assert result.min() > 0.1 / 100


def measure_bias_db(name, method, looks, dates):
    values = np.random.default_rng(1).gamma(looks, 1 / looks, (dates, 192, 192)).astype(np.float32)
    result = run_filter(values, name, method, noise=ts.NoiseModel(looks))
    assert result.std() < 0.75 * values.std()
    return to_decibels(result.mean() / values.mean())


# Quegan's published definition is biased at one look over these filters, by the dB that the manual states.
QUEGAN_SINGLE_LOOK_BIAS_DB = {"frost": -0.38, "lee": -0.18, "enhanced_lee": -0.17, "kuan": -0.12, "robust_median": 0.17}


@parametrize_cases((name, method) for name, method in CASES if get_filter_class(name).keeps_mean)
@pytest.mark.parametrize("looks", [1, 4.4])
def test_the_mean_is_preserved_or_has_the_documented_bias(name, method, looks):
    if (method, looks) == ("quegan", 1) and name in QUEGAN_SINGLE_LOOK_BIAS_DB:
        assert measure_bias_db(name, method, looks, dates=10) == pytest.approx(
            QUEGAN_SINGLE_LOOK_BIAS_DB[name], abs=0.02
        )
    else:
        assert abs(measure_bias_db(name, method, looks, dates=3)) < 0.1


@pytest.mark.parametrize("name", FILTERS)
def test_there_is_no_bias_along_nodata_or_the_image_border(name):
    values = simulate_fields((1500, 40), contrast=1)
    values[:, 30:] = np.nan
    column_means = run_filter(values, name, "none").mean(axis=0)[:30]
    assert np.abs(to_decibels(column_means / column_means[10:20].mean())).max() < 0.4


@pytest.mark.parametrize("method", [method for name, method in CASES if name == "kuan"])
def test_an_all_nodata_date_does_not_change_the_other_dates(method):
    values = simulate_fields((4, 64, 64))
    with_empty_date = np.insert(values, 2, np.nan, axis=0)
    assert_close(np.delete(run_filter(with_empty_date, "kuan", method), 2, axis=0), run_filter(values, "kuan", method))


def test_the_noise_estimate_does_not_depend_on_chunks():
    stack = ts.simulate((300, 400), dates=3, looks=3, rho_x=0.3)["VV"].compute()
    expected = ts.estimate_noise(stack)
    for chunks in ((1, 300, 400), (3, 37, 91), (2, 7, 400)):
        assert ts.estimate_noise(xr.DataArray(da.from_array(stack.values, chunks), stack.coords)) == expected
