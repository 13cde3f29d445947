import json

import numpy as np
import odc.stac
import pystac
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import tilespeckle as ts
from tests.products import TRANSFORM, speckle, write_raster
from tilespeckle.errors import InputError
from tilespeckle.io.read.stac import Item, assets_of

ORBITS = (37, 110, 37, 110)
STORED = np.rint(1000 * np.sqrt(speckle((4, 2, 40, 50)))).astype(np.uint16)  # time, band, y, x
STORED[:, :, :5, :7] = 65535
VALUES = np.where(STORED == 65535, np.nan, STORED)
OPTIONS = {"filter": "lee", "noise": ts.NoiseModel(4.4)}
EXTENSIONS = [f"https://stac-extensions.github.io/{name}/v1.1.0/schema.json" for name in ("projection", "raster")]


def item(folder, date):
    """Its files have names that tell nothing, and declare no nodata."""
    assets = {"thumbnail": {"href": str(folder / "absent.png"), "type": "image/png", "roles": ["thumbnail"]}}
    for band, (key, values) in enumerate(
        {"vv": STORED[date, 0], "vh": STORED[date, 1], "angle": STORED[0, 0] // 9}.items()
    ):
        assets[key] = {
            "href": str(write_raster(folder / f"{date}{band}.tif", values)),
            "type": "image/tiff; application=geotiff",
            "roles": ["data"],
            "raster:bands": [{"nodata": 65535, "data_type": "uint16"}],
        }
    ring = [[15, 36.14], [15.006, 36.14], [15.006, 36.145], [15, 36.145], [15, 36.14]]
    return {
        "type": "Feature",
        "stac_version": "1.0.0",
        "stac_extensions": EXTENSIONS,
        "id": f"scene-{date}",
        "geometry": {"type": "Polygon", "coordinates": [ring]},
        "bbox": [*ring[0], *ring[2]],
        "properties": {
            "datetime": f"2024-01-{1 + 6 * date:02}T{5 + date % 2 * 12:02}:11:22Z",
            "sat:relative_orbit": ORBITS[date],
            "sar:polarizations": ["VV", "VH"],
            "proj:epsg": 32633,
            "proj:shape": [40, 50],
            "proj:transform": list(TRANSFORM)[:6],
        },
        "links": [],
        "assets": assets,
    }


@pytest.fixture
def items(tmp_path):
    return [item(tmp_path, date) for date in range(4)]


def expected(band):
    """Each orbit filtered by itself, as bare arrays."""
    result = np.empty_like(VALUES[:, band])
    for first in range(2):
        result[first::2] = ts.despeckle(VALUES[first::2, band], units="amplitude", **OPTIONS)
    return result


@pytest.mark.parametrize("form", ["collection", "list", "lines", "folder", "dictionaries", "pystac"])
def test_items(tmp_path, items, form):
    objects = {"dictionaries": items, "pystac": pystac.ItemCollection(items), "folder": tmp_path}
    if form != "dictionaries":
        items = json.loads(json.dumps(items).replace(f"{tmp_path}/", "./"))
    texts = {"collection": json.dumps({"features": items}), "lines": "\n".join(map(json.dumps, items))}
    (tmp_path / "items.json").write_text(texts.get(form, json.dumps(items)), "utf-8-sig")
    stack = ts.open_stack(objects.get(form, tmp_path / "items.json"))
    assert list(stack) == ["VV", "VH"]
    assert_array_equal([stack.VV, stack.VH], VALUES.swapaxes(0, 1))
    assert_array_equal(stack.relative_orbit, ORBITS)
    assert stack.time[1] == np.datetime64("2024-01-07T17:11:22")


def test_an_item_gives_scale_and_units_but_the_file_its_grid(items):
    items[0]["assets"]["vv"]["raster:bands"][0] |= {"scale": 0.01, "offset": -20, "unit": "dB"}
    items[0]["properties"]["proj:transform"][2] = 0
    stack = ts.open_stack(items[0], bands="VV")
    assert_allclose(stack.VV, VALUES[0, 0] / 100 - 20, rtol=1e-6)
    assert (stack.VV.units, stack.rio.transform()) == ("dB", TRANSFORM)


def test_assets_outside_the_selection_are_not_opened(items):
    for asset in (*items[0]["assets"].values(), *(one["assets"]["vh"] for one in items)):
        asset["href"] += ".absent.tif"
    assert_array_equal(ts.open_stack(items, start="2024-01-02", bands="vv").VV, VALUES[1:, 0])


def test_a_local_path_stays_local_in_an_item_from_elsewhere(items):
    items[0]["links"] = [{"rel": "self", "href": "http://127.0.0.1/item.json"}]
    assert [asset.hrefs[0] for asset in assets_of(Item(items[0], ""))] == [
        one["href"] for one in items[0]["assets"].values()
    ]


def test_json_that_is_no_item(tmp_path):
    (tmp_path / "a.json").write_text('{"type": "FeatureCollection", "features": []}')
    with pytest.raises(InputError, match="no STAC item"):
        ts.open_stack(tmp_path / "a.json")


def test_odc_stac(items):
    loaded = odc.stac.load(
        pystac.ItemCollection(items),
        bands=["vv", "vh", "angle"],
        chunks={"x": 16, "y": 33},
        with_properties=["sat:relative_orbit"],
    )
    clean = ts.despeckle(loaded, **OPTIONS)
    assert clean.vv.chunks
    assert_array_equal([clean.vv, clean.vh], [expected(0), expected(1)])
    xr.testing.assert_identical(clean.angle, loaded.angle)
    assert clean.vv.odc.geobox == loaded.vv.odc.geobox
    assert np.isnan(clean.vv.odc.nodata)


@pytest.mark.parametrize("options", [{"dtype": "uint16", "fill_value": np.uint16(65535), "rescale": False}, {}])
def test_stackstac(items, tmp_path, options):
    stackstac = pytest.importorskip("stackstac")  # it caps pandas below 3, so .ci/run installs it with --no-deps
    loaded = stackstac.stack(items, assets=["vv", "vh", "angle"], chunksize=(1, 1, 33, 16), **options)
    clean = ts.despeckle(loaded, **OPTIONS)
    assert clean.chunks
    xr.testing.assert_identical(clean.coords.to_dataset(), loaded.coords.to_dataset())
    assert_array_equal([clean.sel(band="vv"), clean.sel(band="vh")], [expected(0), expected(1)])
    assert_array_equal(clean.sel(band="angle"), loaded.sel(band="angle"))
    ts.write(clean, tmp_path / "out.zarr")
    stack = ts.open_stack(tmp_path / "out.zarr")
    assert_array_equal(stack.VH, expected(1))
    assert (stack.rio.crs, stack.rio.transform()) == ("EPSG:32633", TRANSFORM)
