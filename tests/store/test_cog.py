import os
import subprocess
import sys
from ast import literal_eval
from unittest import mock

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import rioxarray
from rasterio.control import GroundControlPoint

import tilespeckle as ts
from tests.scenes import geotiff, pixels, scene, snapshot


@pytest.fixture(scope="module")
def stack():
    stack = ts.simulate((1100, 600), dates=2, polarisations=["VV", "VH"]).compute()
    stack.VV[:, :512] = np.nan
    return stack


def test_one_date_is_one_file_with_true_overviews(stack, tmp_path):
    image = stack.isel(time=1)
    ts.write(image, tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as raster:
        assert raster.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert (raster.descriptions, raster.units) == (("VV", "VH"), ("intensity", "intensity"))
        assert (raster.crs, raster.transform) == (image.rio.crs, image.rio.transform())
        assert np.isnan(raster.nodata)
    with rasterio.open(tmp_path / "a.tif", overview_level=0) as overview:
        np.testing.assert_allclose(overview.read(1), image.VV.coarsen(y=2, x=2).mean(), rtol=1e-5)
    with rioxarray.open_rasterio(tmp_path / "a.tif") as found:
        assert np.array_equal(found, image.to_dataarray(), equal_nan=True)
    assert ts.open_stack(tmp_path / "a.tif").time == image.time
    assert os.listdir(tmp_path) == ["a.tif"]


@pytest.mark.parametrize("scale", [None, 2], ids=["as it was made", "changed since"])
def test_each_date_names_only_its_own_sources(tmp_path, scale):
    paths = [[str(scene(tmp_path / "in", day, pol=pol)) for pol in ("VV", "VH")] for day in (1, 2, 3)]
    clean = ts.despeckle(ts.open_stack(tmp_path / "in"), "boxcar", temporal="none")
    ts.write((clean * scale).assign_attrs(clean.attrs) if scale else clean, tmp_path / "out", format="cog")
    for path, own in zip(sorted((tmp_path / "out").iterdir()), paths, strict=True):
        with rasterio.open(path) as raster:
            assert sorted(literal_eval(raster.tags()["sources"])) == sorted(own)


def test_a_stack_is_a_folder_of_dated_files(stack, tmp_path):
    small = stack.isel(y=slice(500, 540), x=slice(30)).assign_coords(relative_orbit=("time", [5, 9]))
    for _ in range(2):
        ts.write(small, tmp_path / "out", format="cog", overwrite=True)
    assert sorted(os.listdir(tmp_path / "out")) == list(small.time.dt.strftime("%Y%m%dT%H%M%S.tif").values)
    found = ts.open_stack(tmp_path / "out")
    for name in ("VV", "VH", "time", "x", "y", "relative_orbit"):
        assert np.array_equal(found[name], small[name], equal_nan=True)

    (tmp_path / "out/notes.txt").write_text("mine")
    before = snapshot(tmp_path)
    with pytest.raises(ts.TilespeckleError, match="other files"):
        ts.write(small, tmp_path / "out", format="cog", overwrite=True)
    assert snapshot(tmp_path) == before


def test_ground_control_points_survive_both_formats(tmp_path):
    points = [GroundControlPoint(row, col, 10 + col / 99, 50 - row / 99, 7.0) for row in (0, 39) for col in (0, 49)]
    profile = {"height": 40, "width": 50, "count": 1, "dtype": "float32", "gcps": points, "crs": "EPSG:4326"}
    with rasterio.open(tmp_path / "in.tif", "w", driver="GTiff", **profile) as raster:
        raster.write(ts.simulate((40, 50)).VV.values, 1)
    clean = ts.despeckle(ts.open_stack(tmp_path / "in.tif"), "boxcar")
    ts.write(clean, tmp_path / "a.tif")
    ts.write(clean, tmp_path / "a.zarr")
    with rasterio.open(tmp_path / "a.tif") as raster:
        assert raster.gcps[1] == "EPSG:4326"
        for found in (raster.gcps[0], pixels(tmp_path / "a.zarr").rio.get_gcps()):
            assert [(p.row, p.col, p.x, p.y, p.z) for p in found] == [(p.row, p.col, p.x, p.y, p.z) for p in points]


def test_a_file_goes_to_s3_and_keeps_an_error_bound(stack, s3):
    image = stack.VH[0, :90, :70]
    ts.write(image, f"{s3}/a.tif", max_error=0.03)
    error = np.abs(ts.open_stack(f"{s3}/a.tif").VH.values / image.values - 1)
    assert 0 < error.max() <= 0.03
    with pytest.raises(ts.TilespeckleError, match="--overwrite"):
        ts.write(image, f"{s3}/a.tif")


def test_an_existing_file_needs_overwrite(stack, tmp_path):
    (tmp_path / "a.tif").write_text("old")
    with pytest.raises(ts.TilespeckleError, match="--overwrite"):
        ts.write(stack.VH[0, :9, :9], tmp_path / "a.tif")
    ts.write(stack.VH[0, :9, :9], tmp_path / "a.tif", overwrite=True)
    assert ts.open_stack(tmp_path / "a.tif").VH.shape == (9, 9)


@pytest.mark.slow
@pytest.mark.parametrize("short_by", [1, 5000, 300_000, 1_500_000])
def test_a_full_disk_keeps_the_earlier_file_and_the_tiles(tmp_path, command, short_by):
    rough = np.random.default_rng(0).lognormal(0, 3, (1024, 1024))
    source, output = geotiff(tmp_path / "in/VV.tif", rough), tmp_path / "a.tif"
    arguments = ["despeckle", source, "-o", output, "--filter", "lee", "--looks", "50", "--overwrite"]
    command(*arguments)
    before = output.read_bytes()
    limit = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({len(before) - short_by},) * 2)"
    script = f"{limit}; from tilespeckle.cli import main; main()"
    done = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True)
    assert (done.returncode, "Traceback" in done.stderr, "Wrote" in done.stderr) == (1, False, False)
    assert output.read_bytes() == before
    assert ": 0 tiles" in command(*arguments).err
    assert sorted(os.listdir(tmp_path)) == ["a.tif", "in"]


def test_pixels_that_gdal_loses_in_silence_are_noticed(stack, tmp_path, monkeypatch):
    def copy(plain, *arguments, real=rasterio.shutil.copy, **options):
        with rasterio.open(plain, "r+") as raster:
            raster.write(np.full((9, 9), np.nan), 1, window=((600, 609), (0, 9)))
        real(plain, *arguments, **options)

    monkeypatch.setattr(rasterio.shutil, "copy", copy)
    with pytest.raises(ts.TilespeckleError, match="does not read back"):
        ts.write(stack.isel(time=0), tmp_path / "a.tif")
    assert not (tmp_path / "a.tif").exists()


def test_a_stop_during_the_conversion_keeps_the_tiles(tmp_path, command):
    scene(tmp_path / "in", 1), scene(tmp_path / "in", 2)
    arguments = ["despeckle", tmp_path / "in", "-o", tmp_path / "out", "--format", "cog"]
    with mock.patch("tilespeckle.geotiff.map_parts", side_effect=KeyboardInterrupt):
        command(*arguments, status=130)
    assert ": 0 tiles" in command(*arguments).err
    assert sorted(os.listdir(tmp_path)) == ["in", "out"]
    assert np.array_equal(ts.open_stack(tmp_path / "out").VV, ts.despeckle(ts.open_stack(tmp_path / "in")).VV)


@pytest.mark.parametrize("is_local", [True, False])
def test_a_file_and_a_folder_replace_each_other(stack, tmp_path, s3, is_local):
    output, small = f"{tmp_path if is_local else s3}/a.tif", stack.VH[:, :20, :30]
    for data in (small[0], small, small[1]):
        ts.write(data, output, overwrite=True)
        assert np.array_equal(ts.open_stack(output).VH, data)


def test_a_mask_beside_nodata_is_written(tmp_path):
    data = ts.simulate((1101, 1033)).compute()
    data.VV[:, :301] = np.nan
    ts.write(data.assign(mask=data.VV.notnull().astype("uint8")), tmp_path / "a.tif")
    assert np.array_equal(ts.open_stack(tmp_path / "a.tif").VV, data.VV, equal_nan=True)


@pytest.mark.slow
def test_dates_with_no_georeferencing_are_written_without_a_warning(tmp_path):
    """In a process of its own, since pytest replaces the filters of warnings."""
    script = """
import sys, numpy as np, pandas as pd, xarray as xr, tilespeckle as ts
dates = {"time": pd.date_range("2020", periods=100)}
ts.write(xr.DataArray(np.ones((100, 8, 8)), dates, ("time", "y", "x"), "VV"), sys.argv[1], format="cog")
"""
    done = subprocess.run([sys.executable, "-c", script, tmp_path / "out"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert len(os.listdir(tmp_path / "out")) == 100
