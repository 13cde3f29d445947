import json
import os

import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr

import tilespeckle as ts
from tests.scenes import snapshot
from tilespeckle import netcdf
from tilespeckle.store.tiles import TileWriter


@pytest.fixture(scope="module")
def stack():
    stack = ts.simulate((600, 100), dates=3, polarisations=["VV", "VH"]).compute()
    stack.VV[:, :512] = np.nan
    return stack.assign_coords(relative_orbit=("time", [5, 5, 5]), platform=("time", ["S1A", "S1B", "S1A"]))


def test_a_filtered_stack_opens_in_xarray_in_gdal_and_here(stack, tmp_path):
    clean = ts.despeckle(stack.chunk(), uncertainty=True)
    ts.write(clean, path := tmp_path / "clean.nc")
    assert os.listdir(tmp_path) == ["clean.nc"]
    with xr.open_dataset(path, decode_coords="all") as found:
        xr.testing.assert_equal(found, clean)
        assert json.loads(found.VV.tilespeckle) == json.loads(clean.VV.tilespeckle)
    with rasterio.open(f"netcdf:{path}:VH") as raster:
        assert (raster.crs, raster.transform) == (stack.rio.crs, stack.rio.transform())
        np.testing.assert_array_equal(raster.read(), clean.VH)
    np.testing.assert_array_equal(ts.open_stack(path).VV, clean.VV)


def test_every_kind_of_variable_and_attribute_is_kept(tmp_path):
    image = np.arange(40 * 50).reshape(40, 50)
    attrs = {"nested": {"a": [1, None]}, "flag": True, "names": ["a", "é"], "none": [], "proj/epsg": 4326, "big": 2**70}
    given = xr.Dataset(
        {
            "VV": (("y", "x"), image.astype(np.uint16), {"_FillValue": 7, "scale_factor": 0.5} | attrs),
            "mask": (("y", "x"), image > 99),
            "classes": (("y", "x"), image.astype(np.uint8)),
            "C12": (("y", "x"), image * np.complex64(1 - 2j)),
        },
        {"latitude": (("y", "x"), image / 100)},
        attrs,
    )
    ts.write(given, tmp_path / "a", format="netcdf")
    with xr.open_dataset(tmp_path / "a") as found:
        np.testing.assert_array_equal(found.VV, np.where(image == 7, np.nan, image / 2))
        np.testing.assert_array_equal(found.C12_real + 1j * found.C12_imag, given.C12)
        for name in ("mask", "classes"):
            xr.testing.assert_equal(found[name], given[name])
            assert found[name].dtype == given[name].dtype
        for kept in (found.attrs, found.VV.attrs):
            assert (json.loads(kept["nested"]), kept["names"], kept["proj_epsg"]) == (attrs["nested"], ["a", "é"], 4326)


def test_max_error_holds_and_saves_room(stack, tmp_path):
    ts.write(stack, tmp_path / "exact.nc")
    ts.write(stack, tmp_path / "small.nc", max_error=0.05)
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "small.nc").VH, stack.VH, rtol=0.05)
    assert (tmp_path / "small.nc").stat().st_size < 0.6 * (tmp_path / "exact.nc").stat().st_size


def test_nothing_is_replaced_without_a_word_or_by_half_a_file(stack, tmp_path, monkeypatch):
    ts.write(stack.VH, path := tmp_path / "a.nc")
    (tmp_path / "folder.nc").mkdir()
    (tmp_path / "folder.nc/notes.txt").write_text("mine")
    before, old = snapshot(tmp_path), path.read_bytes()
    for data, output, overwrite, cause in [
        (stack, path, False, "exists"),
        (stack, tmp_path / "folder.nc", True, "other files"),
        (ts.open_stack(path), path, True, "would change the input"),
        (stack.VH * 1j, tmp_path / "b.nc", True, "complex"),
    ]:
        with pytest.raises(ts.TilespeckleError, match=cause):
            ts.write(data, output, overwrite=overwrite)
    assert snapshot(tmp_path) == before

    def fail(*_):
        raise RuntimeError("NetCDF: HDF error")

    with monkeypatch.context() as patch:
        patch.setattr(netcdf._Converter, "_write_image", fail)
        with pytest.raises(ts.TilespeckleError, match=r"HDF error.*disk may be full"):
            ts.write(stack, path, overwrite=True)
    assert path.read_bytes() == old

    monkeypatch.setattr(TileWriter, "write", fail)  # the tiles were kept
    ts.write(stack, path, overwrite=True)
    with netCDF4.Dataset(path) as file:
        assert {"VV", "VH"} <= set(file.variables)


def test_the_command_writes_it(stack, tmp_path, command):
    ts.write(stack, tmp_path / "in.zarr")
    command("despeckle", tmp_path / "in.zarr", "-o", tmp_path / "out.nc", "--filter", "lee")
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "out.nc").VH, ts.despeckle(stack, "lee").VH)
