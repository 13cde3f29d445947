"""The real samples."""

import json

import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
from numpy.testing import assert_allclose, assert_array_equal

import tilespeckle as ts
from tests.products import speckle, write_raster
from tilespeckle.errors import InputError, TilespeckleWarning
from tilespeckle.io.read.assemble import group
from tilespeckle.io.read.discover import scan


@pytest.mark.parametrize(
    ("source", "variables", "shape", "units"),
    [
        ("opera-land", ["VV", "VH"], (21, 100, 100), "intensity"),
        ("opera-sea", ["VV", "VH"], (6, 100, 100), "intensity"),
        ("opera-footprint", ["VH"], (10, 250, 350), "intensity"),
        ("gee-series", ["VV", "VH"], (32, 120, 120), "dB"),
        ("netcdf", ["VV", "VH"], (60, 32, 32), "dB"),
        ("slc", ["VV"], (601, 1401), "intensity"),
        ("grd-gcps", ["VV", "VH"], (837, 1280), "amplitude"),
        ("db/S1A*", ["VV"], (217, 268), "dB"),
        ("db/38D*", ["band_1", "band_2"], (224, 224), "dB"),
    ],
)
def test_what_each_holds(data, source, variables, shape, units):
    clean = ts.despeckle(ts.open_stack(data / source), "boxcar", temporal="none")
    assert {name: (array.shape, array.units) for name, array in clean.items()} == dict.fromkeys(
        variables, (shape, units)
    )


@pytest.mark.parametrize("source", ["gee-series", "netcdf", "db/S1A*", "db/38D*"])
def test_decibels_give_the_reflectivity_of_their_linear_form(data, source):
    image = next(iter(ts.open_stack(data / source).values()))
    image = image.isel(time=slice(4)) if "time" in image.dims else image
    linear = ts.despeckle(10 ** (image.values / 10), "lee", looks=4.4, temporal="none")
    assert_allclose(10 ** (ts.despeckle(image, "lee", looks=4.4, temporal="none") / 10), linear, rtol=1e-3)


def test_slices_fill_each_other(data):
    files = sorted(data.glob("gee-series/*.tif"))
    stack = ts.open_stack(files)
    for time, merged in zip(stack.time.dt.strftime("%Y%m%d").values, stack.VV.values, strict=True):
        valid = np.zeros(merged.shape, bool)
        for file in (file for file in files if time in file.name):
            with rasterio.open(file) as raster:
                valid |= raster.read_masks(1) > 0
        assert_array_equal(np.isfinite(merged), valid)


def test_places_on_one_track_are_separate_stacks(data):
    assert sorted(map(len, group(scan([data / "opera-land", data / "opera-sea"]).layers))) == [12, 42]
    with pytest.raises(InputError, match="EPSG:32631 against EPSG:32736"):
        ts.open_stack(data / "db")


def test_dimap(data):
    with pytest.warns(TilespeckleWarning, match="Polarimetric-Speckle-Filter"):
        stack = ts.open_stack(data / "dimap")
    stored = np.fromfile(data / "dimap/slc.data/C12_imag.img", ">f4").reshape(206, 500)
    assert_array_equal(stack.C12_imag, np.where(stored == 0, np.nan, stored))
    assert stack.rio.crs.to_epsg() == 4326
    assert_allclose(stack.rio.resolution(), (0.009782562354891779, -0.009816315410919376), rtol=1e-12)


@pytest.mark.parametrize(("name", "orbit"), [("S1A_20200103_17RMJ_ASC", 121), ("sentinel-1-rtc-pc", 51)])
def test_stac(data, tmp_path, name, orbit):
    document = json.loads((data / f"stac/{name}.json").read_text())
    item = document[0] if isinstance(document, list) else document.get("features", [document])[0]
    for number, (key, asset) in enumerate(item["assets"].items()):
        asset["href"] = str(write_raster(tmp_path / f"{number}.tif", speckle() * (1 + ("vv" in key))))
    stack = ts.open_stack(item | {"links": []})
    assert (list(stack), stack.relative_orbit) == (["VV", "VH"], orbit)
    assert_array_equal(stack.VV, 2 * stack.VH)
