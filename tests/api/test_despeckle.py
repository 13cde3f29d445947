import json

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401
import xarray as xr

import tilespeckle as ts

KUAN = {"filter": "kuan", "noise": ts.NoiseModel(4.4), "units": "intensity"}


@pytest.fixture(scope="module")
def stack():
    return ts.simulate((96, 128), dates=4, polarisations=["VV", "VH"]).compute()


def record(array):
    return json.loads(array.attrs["tilespeckle"])


def forbid(*_, **__):
    raise AssertionError("something was computed")


def test_a_dataset_keeps_its_form_and_its_other_variables(stack):
    given = stack.assign(angle=stack.VV * 0 + 35, mask=stack.VV > 0.1).assign_attrs(title="mine")
    given = given.transpose("x", "time", "y")
    clean = ts.despeckle(given.chunk(), "kuan")
    assert list(clean.data_vars) == list(given.data_vars)
    assert clean.VV.dims == ("x", "time", "y")
    assert clean.VV.chunks is not None
    assert clean.attrs["title"] == "mine"
    assert clean.VV.rio.crs == stack.VV.rio.crs
    xr.testing.assert_identical(clean[["angle", "mask"]], given[["angle", "mask"]])
    xr.testing.assert_equal(clean.VV.transpose(*stack.VV.dims), ts.despeckle(stack.VV, "kuan"))


def test_every_kind_of_array_gives_the_same_pixels(stack):
    expected = stack.speckle.despeckle(**KUAN).VV.values
    assert np.array_equal(ts.despeckle(stack.VV.values, **KUAN), expected)
    assert np.array_equal(ts.despeckle(stack.VV.values.astype(">f8"), **KUAN), expected)
    lazy = ts.despeckle(da.from_array(stack.VV.values, (1, 1, 128)), **KUAN)
    assert isinstance(lazy, da.Array)
    assert np.array_equal(lazy.compute(), expected)
    assert np.array_equal(ts.despeckle(stack.VV.rename(y="lat", x="lon", time="when"), **KUAN), expected)


def test_the_input_is_not_changed(stack):
    values = stack.VV.values.copy()
    values[0, :5] = -1
    before = values.copy()
    values.flags.writeable = False
    ts.despeckle(values, **KUAN)
    assert np.array_equal(values, before)


def test_a_masked_array_comes_back_masked(stack):
    masked = np.ma.masked_greater(stack.VV.values[0], 0.2)
    assert np.array_equal(ts.despeckle(masked, **KUAN).mask, masked.mask)


@pytest.mark.parametrize("name", ["kuan", "lee_sigma", "kriging"])
def test_with_units_and_noise_nothing_is_computed(stack, name):
    with dask.config.set(scheduler=forbid):
        lazy = ts.despeckle(stack.VV.chunk(), **KUAN | {"filter": name})
    assert np.array_equal(lazy, ts.despeckle(stack.VV, name, noise=KUAN["noise"]))


def test_bands_are_filtered_apart_and_an_angle_band_passes_through(stack):
    cube = stack.assign(angle=stack.VV * 0 + 35).to_dataarray("band").transpose("time", "band", ...)
    clean = ts.despeckle(cube.chunk(), "kuan")
    assert np.array_equal(clean.sel(band="VH"), ts.despeckle(stack.VH, "kuan"))
    assert (clean.sel(band="angle") == 35).all()
    assert ts.estimate_noise(cube) == ts.estimate_noise(stack)


def test_orbits_are_pooled_apart_and_dates_may_come_in_any_order(stack):
    mixed = stack.VV.assign_coords(relative_orbit=("time", [7, 9, 7, 9]))
    clean = ts.despeckle(mixed, **KUAN)
    assert np.array_equal(clean[::2], ts.despeckle(stack.VV[::2], **KUAN))
    assert np.array_equal(ts.despeckle(mixed[::-1], span=2, **KUAN)[::-1], ts.despeckle(mixed, span=2, **KUAN))


def test_a_mix_of_times_of_day_is_warned_of(stack):
    times = pd.to_datetime(["2024-01-01 05:30", "2024-01-05 17:10", "2024-01-13 05:30", "2024-01-17 17:10"])
    with pytest.warns(ts.TilespeckleWarning, match="05:30, 17:10"):
        ts.despeckle(stack.VV.assign_coords(time=times), **KUAN)


@pytest.mark.parametrize("temporal", ["geometric", "quegan"])
def test_span_pools_the_dates_up_to_each(stack, temporal):
    clean = ts.despeckle(stack.VV, span=3, temporal=temporal, **KUAN)
    assert np.array_equal(clean[0], ts.despeckle(stack.VV[0], **KUAN))
    assert np.array_equal(clean[3], ts.despeckle(stack.VV[1:], temporal=temporal, **KUAN)[-1])


def test_scale_offset_and_nodata_are_applied_once(stack):
    stored = np.rint(1000 * np.log10(stack.VV[0]) + 500).astype(np.int16)
    stored[:10] = -32768
    stored.attrs = {"scale_factor": 0.01, "add_offset": -5.0, "nodata": -32768}
    clean = ts.despeckle(stored, "lee", looks=4.4)
    assert record(clean)["input_units"] == clean.attrs["units"] == "dB"
    assert "scale_factor" not in clean.attrs
    assert np.isnan(clean.attrs["nodata"])
    expected = ts.despeckle(stack.VV[0].where(stored != -32768), "lee", looks=4.4, output_units="dB")
    np.testing.assert_allclose(clean, expected, atol=0.05)


def test_unsigned_integers_are_amplitude(stack):
    numbers = np.rint(1000 * np.sqrt(stack.VV.values[0])).astype(np.uint16)
    expected = np.sqrt(ts.despeckle(numbers.astype(np.float32) ** 2, **KUAN))
    np.testing.assert_allclose(ts.despeckle(numbers, "kuan", looks=4.4), expected, rtol=1e-5)


def test_db_under_a_linear_label_is_refused(stack):
    with pytest.raises(ts.TilespeckleError, match="--units dB"):
        ts.despeckle((10 * np.log10(stack.VV)).assign_attrs(units="intensity"), "kuan")


def test_looks_fixes_the_looks_alone():
    image = ts.simulate((256, 256), looks=4, rho_x=0.5).VV
    noise = record(ts.despeckle(image, looks=3))["noise"]
    assert noise["looks"] == 3
    assert noise["rho_x"] == pytest.approx(0.5, abs=0.08)


def test_the_record_says_what_was_done_and_survives_netcdf(stack, tmp_path):
    ts.despeckle(stack, "Gamma-Map", window=5, noise=ts.estimate_noise(stack), span=2).to_netcdf(tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc") as clean:
        expected = {"version": ts.__version__, "filter": "gamma_map", "temporal": "geometric", "span": 2}
        assert record(clean.VH).items() >= expected.items()
        assert record(clean.VH)["options"] == {"window": [5, 5]}
        assert record(clean.VH)["noise"] == ts.estimate_noise(stack.VH).to_dict()
        with pytest.warns(ts.TilespeckleWarning, match="already"):
            ts.despeckle(clean, **KUAN)


def test_an_image_of_nodata_is_warned_of_and_a_tiny_one_asks_for_looks():
    with pytest.warns(ts.TilespeckleWarning, match="no valid pixel"):
        assert np.isnan(ts.despeckle(np.zeros((40, 40), np.float32))).all()
    tiny = np.array([[1, 2], [3, 4]], np.float32)
    with pytest.raises(ts.TilespeckleError, match="looks"):
        ts.despeckle(tiny)
    assert np.isfinite(ts.despeckle(tiny, looks=4)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"filter": "leee"}, "Did you mean 'lee'"),
        ({"filter": "lee", "window": 4}, "odd"),
        ({"filter": "lee", "damping": 1}, "lee takes: window"),
        ({"temporal": "quegen"}, "Did you mean 'quegan'"),
        ({"span": 0}, "span is 0"),
        ({"looks": float("nan")}, "looks is nan"),
        ({"noise": 4}, "use looks"),
        ({"noise": {"HH": ts.NoiseModel(4)}}, "no NoiseModel for VV"),
        ({"units": "watts"}, "Unknown units"),
        ({"units": "complex"}, "float32"),
        ({"output_units": "complex"}, "output_units is 'complex'"),
        ({"tile": -1}, "tile is -1"),
        ({"nodata": "none"}, "nodata is 'none'"),
    ],
)
def test_a_bad_option_is_named(stack, options, message):
    with pytest.raises(ts.TilespeckleError, match=message):
        ts.despeckle(stack, **options)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("scene.tif", "open_stack"),
        (np.ones(5), "rows and columns"),
        (np.ones((0, 5)), "empty"),
        (np.ones((5, 5), bool), "bool"),
        (xr.Dataset({"mask": (("y", "x"), np.ones((5, 5)))}), "None of the variables"),
    ],
)
def test_what_is_no_image_is_refused(data, message):
    with pytest.raises(ts.TilespeckleError, match=message):
        ts.despeckle(data)
