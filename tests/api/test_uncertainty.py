"""The standard error of each pixel: it is true, and it is stored like any other variable."""

import json

import dask
import dask.array as da
import numpy as np
import pytest
import rasterio
import xarray as xr

import tilespeckle as ts
from tests.archive.conftest import Archive
from tests.evaluation.changes import measure_calibration, simulate_farmland
from tests.evaluation.scenes import NOISE_MODELS, apply_speckle, simulate_scene
from tests.evaluation.scores import to_decibels
from tests.misses import expect_a_miss
from tests.scenes import assert_same, pixels, scene
from tests.store.faults import Cut, failing

each_way = pytest.mark.parametrize("options", [{}, {"span": 3}, {"temporal": "none"}], ids=str)


@pytest.fixture(scope="module")
def stack():
    given = ts.simulate((96, 112), dates=4, polarisations=["VV", "VH"]).compute()
    given.VV[1, 20:50, :40] = given.VH[2] = np.nan
    return given


@pytest.mark.slow
@pytest.mark.parametrize("case", NOISE_MODELS)
@pytest.mark.parametrize(("dates", "span"), [(1, None), (12, None), (12, 8)])
def test_the_told_error_is_the_true_one(request, case, dates, span):
    truth, noisy = (one[:, :dates] for one in simulate_farmland(case))
    assert 0.6 < (ratio := measure_calibration(noisy, truth, span=span)) < 1.15
    expect_a_miss(request, (case, dates) == ("rtc", 1), "on such plain fields it is told too large")
    assert ratio > 0.85


def test_the_error_is_larger_where_the_result_is_further_off():
    truth = simulate_scene(256)[0]
    result = ts.despeckle(apply_speckle(truth, NOISE_MODELS["grd"]), uncertainty=True)
    true, told = np.abs(to_decibels(result.backscatter.values / truth)), result.backscatter_error.values
    assert true[told > np.quantile(told, 0.8)].mean() > 3 * true[told < np.quantile(told, 0.2)].mean()


@each_way
def test_errors_change_no_pixel_and_have_its_nodata_in_any_tiling(stack, options):
    result = ts.despeckle(stack, uncertainty=True, **options)
    assert list(result) == ["VV", "VH", "VV_error", "VH_error"]
    assert_same(result[["VV", "VH"]], ts.despeckle(stack, **options))
    for name in stack:
        assert (result[f"{name}_error"] > 0).equals(stack[name].notnull())
    assert (result.VV_error.units, result.VV_error.rio.crs) == ("dB", stack.rio.crs)
    assert_same(ts.despeckle(stack.chunk(time=1, x=70), uncertainty=True, tile=(96, 75), **options).compute(), result)


def test_errors_are_in_db_whatever_the_units(stack):
    expected = ts.despeckle(stack, uncertainty=True, units="intensity").VV_error
    found = ts.despeckle(np.sqrt(stack).drop_attrs(), uncertainty=True, units="amplitude").VV_error
    np.testing.assert_allclose(found, expected, rtol=0.02)


def test_an_array_gives_a_dataset(stack):
    expected = ts.despeckle(stack[["VV"]], uncertainty=True)
    assert_same(ts.despeckle(stack.VV, uncertainty=True), expected)
    for bare in (stack.VV.values, da.from_array(stack.VV.values)):
        np.testing.assert_array_equal(ts.despeckle(bare, uncertainty=True).backscatter_error, expected.VV_error)


def test_a_band_that_is_not_backscatter_has_no_error(stack):
    bands = stack.assign(angle=stack.VV * 0 + 30).to_dataarray("band", name="sigma0")
    errors = ts.despeckle(bands, uncertainty=True).sigma0_error
    assert errors.sel(band="angle").isnull().all()
    np.testing.assert_array_equal(errors.sel(band="VH"), ts.despeckle(stack, uncertainty=True).VH_error)


def test_water_near_the_noise_floor_is_told_a_larger_error():
    sea = apply_speckle(np.full((128, 128), 0.004, np.float32), ts.NoiseModel(10))
    plain, subtracted = (
        ts.despeckle(one, uncertainty=True).backscatter_error for one in (sea, sea - np.float32(0.003))
    )
    assert subtracted.median() > 2 * plain.median()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"filter": "lee"}, "filter='lee' does not support uncertainty=True"),
        ({"temporal": "quegan"}, "temporal='quegan' does not support uncertainty=True"),
        ({"looks": 500}, "No errors can be told for VV and VH, because its noise .* is outside the range"),
        ({"uncertainty": "yes"}, "must be True or False"),
    ],
)
def test_what_has_no_error_refuses(stack, options, message):
    with pytest.raises(ts.TilespeckleError, match=message):
        ts.despeckle(stack, **{"uncertainty": True, **options})


def test_a_matrix_and_a_name_that_is_taken_are_refused(stack):
    matrix = stack.isel(time=0).rename(VV="C11", VH="C22").pipe(lambda one: one.assign(C12=one.C11 * 0j))
    with pytest.raises(ts.TilespeckleError, match="they are a polarimetric matrix"):
        ts.despeckle(matrix, uncertainty=True)
    with pytest.raises(ts.TilespeckleError, match="has a variable VV_error already"):
        ts.despeckle(stack.assign(VV_error=stack.VV), uncertainty=True)


@pytest.fixture
def scenes(tmp_path):
    for day in (1, 2, 3):
        for polarisation in ("VV", "VH"):
            scene(tmp_path / "in", day, (64, 600), pol=polarisation)
    return tmp_path / "in"


def test_errors_are_written_resumed_verified_and_repaired(tmp_path, scenes, command):
    store, flags = tmp_path / "out.zarr", ("--uncertainty", "--tile", 512, "--workers", 1)
    with pytest.raises(Cut), failing(20, Cut()), dask.config.set(num_workers=1):  # so that one tile is finished
        ts.write(ts.despeckle(ts.open_stack(scenes), uncertainty=True, tile=512), store)
    assert "other options" in command("despeckle", scenes, "-o", store, status=2).err
    command("despeckle", scenes, "-o", store, *flags)
    expected = ts.despeckle(ts.open_stack(scenes), uncertainty=True).compute()
    assert_same(store, expected)

    (store / "VH_error/1.0.1").unlink()
    assert not ts.verify(store).ok
    assert ts.verify(store, repair=True).ok
    assert_same(store, expected)
    assert ts.open_stack(store).VV_error.equals(ts.open_stack(store).VV.copy(data=expected.VV_error.values))
    assert set(ts.estimate_noise(ts.open_stack(scenes).assign(VV_error=expected.VV_error))) == {"VV", "VH"}


def test_errors_are_bands_of_a_geotiff(tmp_path, scenes, command):
    command("despeckle", scenes, "-o", tmp_path / "out.tif", "--uncertainty", "--end", "2024-01-01")
    with rasterio.open(tmp_path / "out.tif") as raster:
        assert raster.descriptions == ("VV", "VH", "VV_error", "VH_error")
        assert 0.05 < np.median(raster.read(3)) < 1


def test_an_archive_grows_revises_and_repairs_its_errors(tmp_path, command):
    archive = Archive(tmp_path, command)
    archive.configure("uncertainty = true\nspan = 3\nlooks = 4.4\nrho_x = 0", None)
    for day in (1, 2, 5, 3):
        archive.add(day)
        archive.add(day, pol="VH")
        archive.run()
    options = {"noise": ts.NoiseModel(4.4), "span": 3, "uncertainty": True}
    assert_same(archive.store, expected := ts.despeckle(ts.open_stack(archive.incoming), **options).compute())
    (archive.store / "VV_error/2.0.0").unlink()
    assert ts.verify(archive.store, repair=True).ok
    assert_same(archive.store, expected)

    archive.clear()
    assert archive.report()["action"] == "unchanged"
    archive.add(6)
    archive.add(6, pol="VH")
    assert archive.report()["action"] == "appended"
    assert_same(pixels(archive.store).isel(time=slice(4)), expected)
    assert (pixels(archive.store).VH_error[4] > 0).all()


def test_adding_errors_to_an_archive_needs_reprocessing(tmp_path, command):
    archive = Archive(tmp_path, command)
    archive.configure("", None)
    archive.add(1, 2)
    archive.run()
    archive.configure("uncertainty = true", None)
    assert "filter.uncertainty was unset" in archive.run(status=2)["failed"][0]["error"]
    assert archive.report("--reprocess")["variables"] == ["VV", "VV_error"]


@pytest.mark.parametrize(
    ("options", "kind", "window", "parameters"),
    [
        ({"filter": "lee", "window": (5, 9), "temporal": "none"}, "lee", (5, 9), {"window": [5, 9]}),
        ({"span": 3}, "learned, across dates by neighbours", (263, 263), {"pair": True, "span": 3}),
    ],
)
def test_a_result_says_what_ceos_ard_asks(tmp_path, stack, options, kind, window, parameters):
    ts.write(ts.despeckle(stack, **options), tmp_path / "out.zarr")
    said = xr.open_zarr(tmp_path / "out.zarr").VV.attrs
    assert (said["speckle_filter_applied"], said["speckle_filter_type"]) == ("true", kind)
    assert (said["speckle_filter_window_size_line"], said["speckle_filter_window_size_col"]) == window
    assert json.loads(said["speckle_filter_parameters"]) == parameters
    assert said["speckle_filter_reach"] >= max(window) // 2
