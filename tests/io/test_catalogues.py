"""Searches, pages, static catalogues, bands, and signatures that expire."""

import json
from unittest import mock

import numpy as np
import pystac
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tilespeckle as ts
from tests.io.stac_api import COLLECTION, publish, stac_api
from tests.products import speckle, write_raster

VALUES = speckle((5, 40, 50))


@pytest.fixture
def scenes(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    paths = [write_raster(tmp_path / f"{number}.tif", values) for number, values in enumerate(VALUES)]
    return {f"2024-01-0{number + 1}T05:00:00": {"vv": path} for number, path in enumerate(paths)}


def test_every_page_is_read_however_the_search_is_given(tmp_path, scenes):
    from pystac_client import Client

    with stac_api(tmp_path, scenes) as url:
        assert_array_equal(ts.open_stack(url, collection=COLLECTION, start="2024-01-02").VV, VALUES[1:])
        assert_array_equal(ts.open_stack(f"{url}/search").VV, VALUES)
        assert_array_equal(ts.open_stack(Client.open(url).search(method="GET", collections=[COLLECTION])).VV, VALUES)
        assert_array_equal(ts.open_stack(f"{url}/collections/{COLLECTION}/items/scene.3").VV, VALUES[3])
        for options, cause in (({}, "--collection"), ({"collection": "sentinel-1-rtx"}, "Did you mean")):
            with pytest.raises(ts.TilespeckleError, match=cause):
                ts.open_stack(url, **options)


@pytest.mark.parametrize("presigned", [True, False])
def test_a_signature_that_expires_is_renewed(tmp_path, scenes, presigned):
    with stac_api(tmp_path, scenes, presigned) as url:
        stack = ts.open_stack(url, collection=COLLECTION, sign=None if presigned else f"{url}/sign")
        (tmp_path / "epoch").write_text("second")
        assert_array_equal(stack.VV, VALUES)


def test_a_refusal_does_not_call_the_file_damaged(tmp_path, scenes):
    with stac_api(tmp_path, scenes, presigned=False) as url, pytest.raises(ts.TilespeckleError) as refusal:
        ts.open_stack(url, collection=COLLECTION)
    assert "No permission to read" in str(refusal.value)
    assert "corrupt" not in str(refusal.value)
    assert "damaged" not in str(refusal.value)


def test_an_archive_follows_a_catalogue(tmp_path, scenes):
    with stac_api(tmp_path, dict(list(scenes.items())[:3])) as url:
        recipe = tmp_path / "recipe.toml"
        recipe.write_text(
            f'[input]\nsource = "{url}"\ncollection = "{COLLECTION}"\n[filter]\nname = "kuan"\n[output]\npath = "out"'
        )
        assert ts.run(recipe).stores[0].dates == 3
        publish(tmp_path, scenes)
        (tmp_path / "epoch").write_text("second")
        assert ts.run(recipe).stores[0].dates_written == list(scenes)[3:]


def test_a_static_catalogue_gives_the_items_of_its_children(tmp_path, scenes):
    root, child = pystac.Catalog("root", ""), pystac.Catalog("child", "")
    root.add_child(child)
    for time, paths in scenes.items():
        item = pystac.Item(time[:10], None, None, np.datetime64(time).item(), {})
        item.add_asset("vv", pystac.Asset(f"../../../{paths['vv'].name}"))
        child.add_item(item)
    root.normalize_and_save(str(tmp_path / "stac"), pystac.CatalogType.SELF_CONTAINED)
    for item in (tmp_path / "stac").glob("*/*/*.json"):
        fields = json.loads(item.read_text())
        fields["assets"]["vv"]["href"] = f"../../../{fields['assets']['vv']['href'].rpartition('/')[2]}"
        item.write_text(json.dumps(fields))
    # pystac's default reader has no retries, credentials or cloud storage, so it must not read the children.
    with mock.patch.object(pystac.StacIO, "default", side_effect=AssertionError):
        assert_array_equal(ts.open_stack(tmp_path / "stac/catalog.json").VV, VALUES)


def test_bands_are_taken_by_index_and_inherit_from_asset_and_item(tmp_path):
    stored = np.rint(VALUES[:2] * 1000 + 1).astype("int16")
    stored[:, 0, 0] = -1, -2
    bands = [{"name": "vh", "raster:scale": 0.5}, {"name": "vv", "nodata": -2}]
    asset = {"href": str(write_raster(tmp_path / "a.tif", stored)), "bands": bands, "raster:scale": 2}
    properties = {"datetime": "2024-01-01T00:00:00Z", "nodata": -1}
    found = ts.open_stack({"properties": properties, "assets": {"data": asset}})
    assert_allclose([found.VH, found.VV], np.where(stored < 0, np.nan, stored) * [[[0.5]], [[2]]])
