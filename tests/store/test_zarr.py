import json
import os
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray as xr

import tilespeckle as ts
from tests.s3 import only_moto
from tests.scenes import assert_same, pixels, scene, snapshot
from tilespeckle.io.storage.folder import folder_at


@pytest.fixture(scope="module")
def clean():
    stack = ts.simulate((530, 600), dates=2, polarisations=["VV", "VH"]).compute()
    stack.VV[0, 512:] = np.nan
    stack.VV[1, 100:120, 50:90] = np.nan
    return ts.despeckle(stack, "kuan", looks=4.4, temporal="none")


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("consolidated", [True, False])
def test_xarray_and_rioxarray_find_everything(clean, tmp_path, zarr_format, consolidated):
    ts.write(clean, tmp_path / "a.zarr", zarr_format=zarr_format)
    found = xr.open_zarr(tmp_path / "a.zarr", consolidated=consolidated)
    xr.testing.assert_equal(found, clean)
    assert found.VV.rio.crs == clean.VV.rio.crs is not None
    assert found.VV.rio.transform() == clean.VV.rio.transform()
    assert json.loads(found.VH.attrs["tilespeckle"])["filter"] == "kuan"
    assert found.VV.encoding.get("shards") == (None if zarr_format == 2 else (1, 1024, 1024))
    assert os.listdir(tmp_path) == ["a.zarr"]


@pytest.mark.parametrize("max_error", [None, 0.03])
def test_gdal_finds_everything(clean, tmp_path, max_error):
    ts.write(clean, tmp_path / "a.zarr", max_error=max_error)
    name = f'ZARR:"{tmp_path / "a.zarr"}":/VV:0'
    with rasterio.open(name) as raster:
        assert (raster.crs, raster.transform) == (clean.rio.crs, clean.rio.transform())
        assert np.isnan(raster.nodata)
        np.testing.assert_allclose(raster.read(1), clean.VV[0], rtol=max_error or 0)
    if shutil.which("gdalinfo"):
        facts = json.loads(subprocess.check_output(["gdalinfo", "-json", name]))
        assert rasterio.CRS.from_wkt(facts["coordinateSystem"]["wkt"]) == clean.rio.crs
        assert tuple(facts["geoTransform"]) == clean.rio.transform().to_gdal()


def test_a_cut_of_a_lazy_result_is_placed_where_it_lies(clean, tmp_path):
    cut = ts.despeckle(ts.simulate((200, 200), dates=3), "kuan").isel(x=slice(50, 150, 2), time=[0, 2])
    ts.write(cut, tmp_path / "a.zarr")
    assert_same(tmp_path / "a.zarr", cut.compute())
    stated = pixels(tmp_path / "a.zarr").spatial_ref.attrs["GeoTransform"].split()
    assert tuple(map(float, stated)) == cut.rio.transform(recalc=True).to_gdal()


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_masks_labels_and_odd_attributes_are_kept(tmp_path, zarr_format):
    values = np.arange(6 * 7).reshape(6, 7)
    dataset = xr.Dataset(
        {
            "VV": (("band", "y", "x"), [values / 7, values / 3], {"spec": object, "nodata": np.nan, "n": np.int8(3)}),
            "slc": (("y", "x"), (values * 1j).astype(np.complex64)),
            "mask": (("y", "x"), (values % 3).astype(np.uint8)),
            "valid": (("x", "y"), values.T > 9),
            "gain": ("band", [1.5, 2.5]),
        },
        {"band": ["a", "bé"], "lat": (("y", "x"), values / 10), "extra": ((), {"a": 1})},
    )
    ts.write(dataset, tmp_path / "a.zarr", zarr_format=zarr_format)
    found = pixels(tmp_path / "a.zarr")
    xr.testing.assert_equal(found.drop_vars("extra"), dataset.drop_vars("extra").transpose(..., "y", "x"))
    assert (found["mask"].dtype, found.valid.dtype, found.VV.attrs["n"]) == (np.uint8, bool, 3)


def test_no_signature_is_stored(tmp_path):
    url = "https://user:hunter2@example.org/a.tif?X-Amz-Signature=hunter2"
    image = ts.simulate((8, 8), dates=2).assign_coords(href=("time", [url, url])).assign_attrs(links={"self": [url]})
    ts.write(image, tmp_path / "a.zarr")
    assert not any(b"hunter2" in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert pixels(tmp_path / "a.zarr").href.values.tolist() == ["https://example.org/a.tif"] * 2


def test_a_flipped_bit_is_an_error_in_any_reader(clean, tmp_path):
    ts.write(clean, tmp_path / "a.zarr")
    chunk = bytearray((tmp_path / "a.zarr/VH/0.0.0").read_bytes())
    chunk[5000] ^= 1
    (tmp_path / "a.zarr/VH/0.0.0").write_bytes(chunk)
    with pytest.raises(RuntimeError, match="Zstd"):
        pixels(tmp_path / "a.zarr")


def test_an_existing_store_is_replaced_only_when_asked_and_only_by_a_whole_one(clean, tmp_path):
    store = tmp_path / "a.zarr"
    ts.write(clean, store)
    before = snapshot(store)
    with pytest.raises(ts.TilespeckleError, match="--overwrite"):
        ts.write(clean.VV, store)
    failing = clean.VV.chunk().copy(data=clean.VV.chunk().data.map_blocks(lambda block: 1 / 0, meta=clean.VV.values))
    with pytest.raises(ZeroDivisionError):
        ts.write(failing, store, overwrite=True)
    assert snapshot(store) == before
    ts.write(clean.VH[0], store, overwrite=True)
    assert list(pixels(store).data_vars) == ["VH"]
    assert os.listdir(tmp_path) == ["a.zarr"]


def test_an_input_or_a_foreign_path_is_never_replaced(clean, tmp_path):
    ts.write(clean, tmp_path / "in.zarr")
    (tmp_path / "link.zarr").symlink_to(tmp_path / "in.zarr")
    (tmp_path / "file.zarr").write_text("mine")
    tif = scene(tmp_path / "folder", 1)
    before = snapshot(tmp_path)
    attempts = [
        (ts.open_stack(tmp_path / "in.zarr").VV[:, 5:], "link.zarr", "would change the input"),
        (xr.open_zarr(tmp_path / "in.zarr"), "in.zarr", "would change the input"),
        (ts.open_stack(tmp_path / "in.zarr"), "in.zarr/VV/new.zarr", "would change the input"),
        (ts.open_stack(tif), tif, "would change the input"),
        (clean, "folder", "not a Zarr store"),
        (clean, "file.zarr", "not a Zarr store"),
        (clean, "file.zarr/below.zarr", "Cannot write in"),
        (clean, "a.png", "Cannot tell a format"),
    ]
    for data, name, message in attempts:
        with pytest.raises(ts.TilespeckleError, match=message):
            ts.write(data, tmp_path / name, overwrite=True)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.slow
def test_s3_holds_the_same_and_is_replaced_whole(clean, s3, zarr_format):
    url = f"{s3}/deep/a.zarr"
    ts.write(clean, url, zarr_format=zarr_format)
    assert np.array_equal(ts.open_stack(url).VV, clean.VV, equal_nan=True)
    with pytest.raises(ts.TilespeckleError, match="--overwrite"):
        ts.write(clean, url)
    ts.write(clean.VH, url, overwrite=True)
    assert np.array_equal(ts.open_stack(url).VH, clean.VH)
    assert "VV" not in folder_at(url).list_names()
    assert folder_at(url).parent.list_names() == ["a.zarr"]


@only_moto  # SeaweedFS makes a bucket at its first write
def test_a_bucket_that_does_not_exist_is_named(clean, s3):
    with pytest.raises(ts.TilespeckleError, match="Cannot write in s3://absent"):
        ts.write(clean, "s3://absent/a.zarr")


def test_an_input_that_another_library_opened_is_never_replaced(tmp_path):
    ts.write(ts.simulate((32, 32)), tmp_path / "in.zarr")
    tif = scene(tmp_path, 1)
    for path, array in (
        (tmp_path / "in.zarr", xr.open_zarr(tmp_path / "in.zarr").VV),
        (tif, rioxarray.open_rasterio(tif)),
    ):
        with pytest.raises(ts.TilespeckleError, match="would change the input"):
            ts.write(ts.despeckle(array, "boxcar"), path, overwrite=True)


def test_times_with_a_zone_are_stored_in_utc(tmp_path):
    times = pd.date_range("2024-01-01 01:00", periods=2, tz="Europe/Paris")
    stack = ts.despeckle(ts.simulate((8, 8), dates=2).assign_coords(time=times), "boxcar", temporal="quegan", looks=4)
    for name in ("a.zarr", "a.tif"):
        ts.write(stack, tmp_path / name)
        assert np.array_equal(ts.open_stack(tmp_path / name).time, pd.date_range("2024", periods=2))


@pytest.mark.parametrize(("labels", "centres"), [([0, 10, 20], [5, 15, 25]), ([5, 15, 25],) * 2, ([10, 30, 50],) * 2])
def test_only_corners_are_moved_to_centres(tmp_path, labels, centres):
    array = xr.DataArray(np.ones((3, 3)), {"y": labels, "x": labels}, name=f"stackstac-{'0' * 32}")
    ts.write(array.assign_attrs(transform=(10, 0, 0, 0, 10, 0)), tmp_path / "a.zarr")
    assert pixels(tmp_path / "a.zarr").backscatter.x.values.tolist() == centres
