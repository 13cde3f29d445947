"""Zipped products and stripped images are read correctly, with about one pass over the file."""

import shutil
import zipfile

import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_array_equal

import tilespeckle as ts
from tests.io.server import serving
from tests.io.test_dimap import VALUES, dimap
from tests.io.test_missions import gcov
from tests.products import make_safe, speckle, write_raster, zipped
from tilespeckle.errors import InputError, RunError
from tilespeckle.io.storage import files, zips
from tilespeckle.readers import gdal
from tilespeckle.tiling.graph import source_of
from tilespeckle.window import Window


def fail_on_read(*_):
    raise AssertionError("the zip is read again")


@pytest.mark.parametrize("compression", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
def test_verified_member_is_not_read_from_the_zip_again(tmp_path, monkeypatch, compression):
    safe = make_safe(tmp_path, (600, 700))
    expected = ts.open_stack(safe).VV.values
    image = ts.open_stack(zipped(safe, compression)).VV
    monkeypatch.setattr(gdal._Handle, "_fetch_window", fail_on_read)
    assert_array_equal(image[:9, :9], expected[:9, :9])
    monkeypatch.setattr(files, "open_binary", fail_on_read)
    assert_array_equal(image, expected)


@pytest.mark.parametrize("capacity", [0, 1_000_000], ids=["none", "one image"])
def test_zip_is_read_directly_when_the_cache_is_full(tmp_path, monkeypatch, capacity):
    monkeypatch.setattr(zips, "MAX_CACHE_BYTES", capacity)
    monkeypatch.setattr(zips, "_copies", copies := {})
    safe = make_safe(tmp_path, (600, 700))
    expected = ts.open_stack(safe).to_dataarray().values
    stack = ts.open_stack(zipped(safe))
    for _ in range(2):
        assert_array_equal([band.values for band in stack.values()], expected)
    assert len(copies) == bool(capacity)


@pytest.mark.parametrize("layout", [{"blockysize": 1}, {"blockysize": 7, "endianness": "big"}, {"sparse_ok": True}])
@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_any_window_of_uncompressed_strips_is_read_correctly(tmp_path, layout, dtype):
    values = (1 + 300 * speckle((90, 700))).astype(dtype)
    values[20:60] = 0
    with rasterio.open(path := tmp_path / "VV.tif", "w", "GTiff", 700, 90, 1, dtype=dtype, **layout) as raster:
        raster.write(values, 1)
    source = source_of(ts.open_stack(path).VV.data)
    assert source.blocks == (1, 1)
    for window in (Window(0, 0, 90, 699), Window(13, 650, 90, 700), Window(5, 5, 6, 6)):
        assert_array_equal(source.read((), window), values[window.slices])


def test_compressed_strips_are_decoded_once_for_all_the_tiles_that_share_them(tmp_path, monkeypatch):
    path = write_raster(tmp_path / "VV.tif", values := speckle((1500, 1100)), compress="deflate", blockysize=8)
    source = source_of(ts.open_stack(path).VV.data)
    fetch = gdal._Handle._fetch_window
    row_counts = []
    monkeypatch.setattr(
        gdal._Handle, "_fetch_window", lambda *arguments: row_counts.append(arguments[-1].shape[0]) or fetch(*arguments)
    )
    for tile in source.extent.split((512, 512)):
        window = tile.pad((168, 168)) & source.extent
        assert_array_equal(source.read((), window), values[window.slices])
    assert sum(row_counts) == 1500


def write_netcdf_files(directory):
    for day in (5, 17):
        image = xr.Dataset({"VV": (("y", "x"), speckle(seed=day))}, {"time": np.datetime64(f"2024-01-{day:02}", "ns")})
        image.to_netcdf(directory / f"{day}.nc")


PRODUCTS = {
    "BEAM-DIMAP": lambda directory: dimap(directory, {"i_VV": ("real", VALUES[0]), "q_VV": ("imaginary", VALUES[1])}),
    "NetCDF": write_netcdf_files,
    "NISAR": lambda directory: gcov(directory / "a.h5", {"HHHH": speckle((60, 70))}),
    "NumPy": lambda directory: [np.save(directory / f"2024-01-{day}_VV.npy", speckle(seed=day)) for day in (15, 27)],
}


@pytest.mark.parametrize("product", PRODUCTS)
def test_zip_opens_like_its_extracted_directory(tmp_path, monkeypatch, product):
    directory = tmp_path / "in"
    directory.mkdir()
    PRODUCTS[product](directory)
    expected = ts.open_stack(directory).compute()
    xr.testing.assert_equal(ts.open_stack(zipped(directory)), expected)
    xr.testing.assert_equal(ts.open_stack(tmp_path), expected)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with serving(tmp_path / "log", folder=tmp_path) as url:
        xr.testing.assert_equal(ts.open_stack(f"{url}/in.zip"), expected)


def test_a_store_is_repaired_from_a_zip_of_netcdf(tmp_path, command):
    directory = tmp_path / "in"
    directory.mkdir()
    write_netcdf_files(directory)
    command("despeckle", zipped(directory), "-o", store := tmp_path / "a.zarr", "--filter", "kuan", "--looks", 4)
    expected = xr.open_zarr(store).compute()
    (store / "VV/0.0.0").unlink()
    command("verify", store, "--repair")
    xr.testing.assert_equal(xr.open_zarr(store), expected)


def test_error_names_the_zip_and_not_its_extracted_copy(tmp_path):
    directory = tmp_path / "in"
    directory.mkdir()
    np.save(directory / "a.npy", np.arange(5))
    with pytest.raises(InputError, match=f"^{tmp_path}/in.zip/in/a.npy contains int64"):
        ts.open_stack(zipped(directory))


def test_full_disk_during_extraction_is_not_reported_as_corruption(tmp_path, monkeypatch):
    directory = tmp_path / "in"
    directory.mkdir()
    write_netcdf_files(directory)
    full_disk_usage = shutil.disk_usage(tmp_path)._replace(free=9)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: full_disk_usage)
    with pytest.raises(RunError, match="has no space"):
        ts.open_stack(zipped(directory))


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_zipped_zarr_store_is_read_in_place(tmp_path, zarr_format):
    expected = ts.simulate((64, 80), dates=2).compute()
    expected.chunk(x=16).to_zarr(tmp_path / "stack.zarr", zarr_format=zarr_format, consolidated=False)
    zip_path = shutil.make_archive(tmp_path / "stack.zarr", "zip", tmp_path, "stack.zarr")
    assert_array_equal(ts.open_stack(zip_path).VV, expected.VV)
