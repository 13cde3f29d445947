"""Names and types that an output format rejects are converted, or rejected before the first tile."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_array_equal

import tilespeckle as ts
from tilespeckle.errors import InputError
from tilespeckle.store.tiles import TileWriter


@pytest.fixture(scope="module")
def dataset():
    return ts.simulate((8, 8), dates=2).compute()


@pytest.fixture
def forbid_tiles(monkeypatch):
    monkeypatch.setattr(TileWriter, "write_all", lambda *_: pytest.fail("tiles were computed"))


def test_netcdf_attributes_get_distinct_legal_names(dataset, tmp_path):
    legal_names = {"NAME": "NAME__", "NAME_": "NAME_", "CLASS": "CLASS_", "@context": "_context", "angle ": "angle_"}
    legal_names |= {"a/b": "a_b_", "a_b": "a_b", "": "_", "x" * 300: "x" * 240, "σ0 (dB)": "σ0 (dB)"}
    attributes = {name: index for index, name in enumerate(legal_names)}
    labelled = dataset.assign(VV=dataset.VV.assign_attrs(attributes)).assign_attrs(attributes)
    ts.write(labelled.assign_coords(time=dataset.time.assign_attrs(attributes)), tmp_path / "a.nc")
    stored = xr.load_dataset(tmp_path / "a.nc")
    for owner in (stored, stored.VV, stored.time):
        assert {name: owner.attrs[legal_name] for name, legal_name in legal_names.items()} == attributes


def test_netcdf_variables_and_dimensions_get_legal_names(dataset, tmp_path):
    labelled = dataset.rename(VV="(VV)").assign_coords({"#id": ("time", [3, 4])}).expand_dims({"@run": [7]})
    with pytest.warns(ts.TilespeckleWarning, match=r"'\(VV\)' as '_VV\)'"):
        ts.write(labelled, tmp_path / "a.nc")
    stored = xr.load_dataset(tmp_path / "a.nc")["_VV)"]
    assert_array_equal(stored.sel(_run=7), dataset.VV)
    assert_array_equal(stored.coords["_id"], [3, 4])


def test_netcdf_stores_float16_as_float32(dataset, tmp_path):
    narrow = dataset.astype("float16").assign_coords(angle=("time", np.float16([30.5, 31])))
    ts.write(narrow, tmp_path / "a.nc")
    stored = xr.load_dataset(tmp_path / "a.nc")
    assert_array_equal(stored.VV.values, narrow.VV.values.astype("float32"), strict=True)
    assert_array_equal(stored.angle, [30.5, 31])


def test_stale_units_of_times_are_dropped(dataset, tmp_path):
    times = dataset.time.assign_attrs(units="seconds since 1970-01-01", calendar="standard")
    ts.write(dataset.assign_coords(time=times), tmp_path / "a.zarr")
    assert_array_equal(xr.open_zarr(tmp_path / "a.zarr").time, dataset.time)


def test_types_that_cannot_be_stored_are_rejected_before_the_first_tile(dataset, tmp_path, forbid_tiles):
    with pytest.raises(InputError, match="complex"):
        ts.write(dataset.assign_coords(gain=("time", [1j, 2j])), tmp_path / "a.nc")
    with pytest.raises(InputError, match="C12_real"):
        ts.write(dataset.assign(C12=dataset.VV.astype("complex64"), C12_real=dataset.VV), tmp_path / "a.nc")
    with pytest.raises(InputError, match="cannot store"):
        ts.write(dataset.expand_dims({3: 2}), tmp_path / "a.zarr", zarr_format=3)
    assert not list(tmp_path.iterdir())


def test_geotiff_stores_float16_as_float32(dataset, tmp_path):
    narrow = dataset.VV[0].astype("float16")
    ts.write(narrow, tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as raster:
        assert_array_equal(raster.read(1), narrow.values.astype("float32"), strict=True)


@pytest.mark.parametrize("name", ["a.zarr", "a.nc", "a.tif"])
@pytest.mark.parametrize("attributes", [{"_FillValue": np.nan}, {"nodata": -1}], ids=str)
def test_nodata_outside_an_integer_type_is_dropped(dataset, tmp_path, name, attributes):
    values = (dataset.VV[0] > 0.1).astype("uint8").assign_attrs(attributes)
    ts.write(values, tmp_path / name)
    assert_array_equal(ts.open_stack(tmp_path / name).VV.squeeze(), values)


@pytest.mark.parametrize("output_name", ["a.zarr", "a.nc", "a.tif"])
@pytest.mark.parametrize("name", ["é" * 130, "zarr.json", "\udc80"], ids=["long", "reserved", "surrogate"])
def test_illegal_directory_name_is_rejected_before_the_first_tile(dataset, tmp_path, forbid_tiles, name, output_name):
    with pytest.raises(InputError, match="cannot name a variable"):
        ts.write(dataset.rename(VV=name), tmp_path / output_name)


def test_illegal_geotiff_tag_is_rejected_before_the_first_tile(dataset, tmp_path, forbid_tiles):
    with pytest.raises(InputError, match="cannot store"):
        ts.write(dataset.VV.assign_attrs(units="\udc80"), tmp_path / "a.tif")


@pytest.mark.parametrize("name", ["a.zarr", "a.nc"])
@pytest.mark.parametrize("attributes", [{"scale_factor": "none"}, {"add_offset": [1, 2]}, {"scale_factor": 2.0}])
def test_scaling_attributes_of_times_are_dropped(dataset, tmp_path, name, attributes):
    ts.write(dataset.assign_coords(time=dataset.time.assign_attrs(attributes)), tmp_path / name)
    assert_array_equal(xr.load_dataset(tmp_path / name).time, dataset.time)


@pytest.mark.parametrize("dims", [("x",), ("y", "x")])
def test_a_scale_factor_must_be_one_number(dataset, tmp_path, dims):
    angle = xr.Variable(dims, np.full((8,) * len(dims), 60), {"scale_factor": "0.5"})
    ts.write(dataset.assign(angle=angle), tmp_path / "a.zarr")
    assert_array_equal(xr.load_dataset(tmp_path / "a.zarr").angle, 30)
    angle.attrs["scale_factor"] = [1, 2]
    with pytest.raises(InputError, match=r"scale_factor of angle is \[1, 2\]"):
        ts.write(dataset.assign(angle=angle), tmp_path / "b.zarr")
