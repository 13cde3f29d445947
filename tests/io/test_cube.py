import json

import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal

import tilespeckle as ts
from tests.products import TRANSFORM, speckle
from tilespeckle.errors import InputError, ReadError, TilespeckleWarning
from tilespeckle.tiling.graph import source_of

VALUES = speckle((3, 40, 50))
TIMES = pd.date_range("2024-01-07T05:11", periods=3, freq="12D")

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.fixture
def cube():
    coords = {"time": TIMES, "y": 3_999_995 - 10.0 * np.arange(40), "x": 500_005 + 10.0 * np.arange(50)}
    cube = xr.Dataset({"vv": (("time", "y", "x"), VALUES), "mask": (("y", "x"), VALUES[0] > 0.1)}, coords)
    return cube.rio.write_crs("EPSG:32633").rio.write_transform()


def saved(cube, path, **options):
    (cube.to_netcdf if path.suffix == ".nc" else cube.to_zarr)(path, **options)
    return path


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.nc", {}),
        ("a.nc", {"format": "NETCDF3_CLASSIC"}),
        ("a.zarr", {"zarr_format": 2, "encoding": {"vv": {"chunks": (2, 16, 16)}}}),
        ("store", {"zarr_format": 3, "encoding": {"vv": {"chunks": (1, 8, 8), "shards": (1, 16, 16)}}}),
    ],
)
def test_cubes(tmp_path, cube, name, options):
    stack = ts.open_stack(saved(cube, tmp_path / name, **options))
    assert_array_equal(stack.VV, VALUES)
    assert_array_equal(stack.time, TIMES)
    assert_array_equal(stack.mask, cube.mask)
    assert (stack.rio.crs, stack.rio.transform()) == ("EPSG:32633", TRANSFORM)


def test_other_dimensions_in_another_order(tmp_path):
    coords = {"lon": 10 + np.arange(50) / 100, "lat": 40 + np.arange(40) / 100, "pol": ["vh", "vv"], "t": TIMES[::-1]}
    array = xr.DataArray([VALUES / 4, VALUES], coords, ("pol", "t", "lat", "lon"), name="gamma0")
    stack = ts.open_stack(saved(array.transpose("lon", "t", "lat", "pol"), tmp_path / "a.nc"))
    assert_array_equal([stack.VV, stack.VH * 4], [VALUES[::-1]] * 2)
    assert stack.rio.crs == "EPSG:4326"
    assert stack.rio.transform().almost_equals(Affine(0.01, 0, 9.995, 0, 0.01, 39.995))


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_packed_decibels(tmp_path, cube, name):
    cube["vv"] = (10 * np.log10(cube.vv.where(cube.mask))).assign_attrs(units="dB")
    packing = {"dtype": "uint16", "scale_factor": 0.001, "add_offset": -50, "_FillValue": 65535}
    stack = ts.open_stack(saved(cube, tmp_path / name, encoding={"vv": packing}))
    assert_allclose(stack.VV, cube.vv, atol=0.00051)
    assert stack.VV.attrs.keys() == {"units", "units_reason"}


def test_a_cut_cube_is_placed_by_its_coordinates(tmp_path, cube):
    stack = ts.open_stack(saved(cube.isel(x=slice(10, None)), tmp_path / "a.nc"))
    assert stack.rio.transform() == TRANSFORM * Affine.translation(10, 0)
    with pytest.warns(TilespeckleWarning, match="not evenly spaced"):
        assert "x" not in ts.open_stack(saved(cube.isel(x=[0, 1, 9]), tmp_path / "b.nc")).coords


def test_a_file_a_date_read_in_threads(tmp_path, cube):
    for date in range(3):
        saved(cube[["vv"]].isel(time=date if date else [0]), tmp_path / f"part{date}.nc")
    assert_array_equal(ts.open_stack(tmp_path).VV.compute(num_workers=3), VALUES)


def test_orbits_and_selection(tmp_path, cube):
    path = saved(cube.assign_coords({"sat:relative_orbit": ("time", [37, 110, 37])}), tmp_path / "a.zarr")
    stack = ts.open_stack(path, start=TIMES[1], bands="VV", bbox=(500_100, 3_999_800, 500_300, 3_999_950))
    assert_array_equal(stack.VV, VALUES[1:, 5:20, 10:30])
    assert_array_equal(stack.relative_orbit, [110, 37])


def test_appending_a_date_keeps_the_other_fingerprints(tmp_path, cube):
    path = saved(cube[["vv"]].isel(time=[0, 1]).chunk(time=1), tmp_path / "a.zarr")
    before = ts.open_stack(path).VV
    assert_array_equal(before, VALUES[:2])
    after = ts.open_stack(saved(cube[["vv"]].isel(time=[2]), path, append_dim="time")).VV
    assert_array_equal(after, VALUES)
    assert source_of(before.data).fingerprint((1,)) == source_of(after.data).fingerprint((1,))


def test_our_own_store(tmp_path, cube):
    ts.write(cube, tmp_path / "a.zarr")
    stack = ts.open_stack(tmp_path / "a.zarr")
    assert_array_equal(stack.VV, VALUES)
    assert (list(stack), stack.rio.crs, "_CRS" in stack.VV.attrs) == (["VV", "mask"], "EPSG:32633", False)
    for mark in (".zgroup", ".zattrs", ".zmetadata"):
        (tmp_path / "a.zarr" / mark).unlink()
    with pytest.raises(InputError, match="unfinished"):
        ts.open_stack(tmp_path / "a.zarr")


def test_a_corrupt_chunk_fails_the_run(tmp_path, cube):
    path = saved(cube.chunk(time=1), tmp_path / "a.zarr", zarr_format=2)
    (path / "vv/1.0.0").write_bytes(bytes(100))
    with pytest.raises(ReadError, match=r"a\.zarr"):
        ts.open_stack(path).compute()


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("lost", [200, 10_000])
def test_truncated_netcdf(tmp_path, cube, format, lost):
    path = saved(cube[["vv"]], tmp_path / "a.nc", format=format)
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(InputError, match=r"a\.nc"):
        ts.open_stack(path)


@pytest.mark.parametrize("shape", [[3, 10**9, 10**9], [10**9, 40, 50]])
def test_an_absurd_size_is_refused(tmp_path, shape):
    path = saved(
        xr.Dataset({"vv": (("time", "y", "x"), VALUES)}), tmp_path / "a.zarr", zarr_format=2, consolidated=False
    )
    header = path / "vv/.zarray"
    header.write_text(json.dumps(json.loads(header.read_text()) | {"shape": shape}))
    with pytest.raises(InputError, match="limits"):
        ts.open_stack(path)


def test_npy(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(VALUES.astype(">f8")))
    stack = ts.open_stack(tmp_path / "a.npy", dates=TIMES[::-1])
    assert_array_equal(stack.backscatter, VALUES[::-1])
    assert_array_equal(stack.time, TIMES)


@pytest.mark.parametrize("array", [np.zeros(5), np.zeros((40, 50, 2)), np.array([[{}]], object)])
def test_npy_that_is_no_image(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=r"a\.npy"):
        ts.open_stack(tmp_path / "a.npy")
