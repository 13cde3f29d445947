"""The number of requests and bytes that the client uses, and which asset links of a STAC item it selects."""

import json
import socket
from urllib.request import urlopen

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tilespeckle as ts
from tests.io.server import SIGNATURE, serving
from tests.io.test_missions import gcov, open_hdf5
from tests.products import make_safe, speckle, write_raster
from tilespeckle.io.storage import remote


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


def make_item(day, assets, links=(), **properties):
    assets = {key: {"href": asset} if isinstance(asset, str) else asset for key, asset in assets.items()}
    properties["datetime"] = f"2024-01-{day:02}T05:11:22Z"
    return {"type": "Feature", "id": str(day), "properties": properties, "assets": assets, "links": list(links)}


@pytest.mark.parametrize(("expiry", "is_shared"), [("2999-01-01", True), ("2020-01-01", False)])
def test_token_is_fetched_once_per_container_until_it_expires(tmp_path, expiry, is_shared):
    names = [f"container/{day}/vv.tif" for day in range(1, 13)]
    for name in names:
        write_raster(tmp_path / name, speckle())
    with serving(tmp_path / "log", folder=tmp_path, signed=True, expiry=expiry) as url:
        items = [make_item(day, {"vv": f"{url}/{name}"}) for day, name in enumerate(names, 1)]
        assert ts.open_stack(items, sign=f"{url}/sign").VV.count() == 12 * 40 * 50
    assert ((tmp_path / "log").read_text().count("201") == 1) == is_shared


@pytest.mark.slow
def test_retry_after_header_is_respected(tmp_path, monkeypatch):
    monkeypatch.setattr(remote, "RETRY_DELAY_SECONDS", 0.001)
    write_raster(tmp_path / "a_VV.tif", values := speckle())
    with serving(tmp_path / "log", folder=tmp_path) as url:
        urlopen(f"{url}/busy?2").close()
        stack = ts.open_stack(f"{url}/a_VV.tif")
        assert (tmp_path / "log").read_text().count("429") <= 2
        urlopen(f"{url}/busy?2").close()
        assert_array_equal(stack.VV, values)


@pytest.mark.parametrize("options", [{}, {"collection": "rtc"}])
def test_unresponsive_server_times_out(monkeypatch, options):
    monkeypatch.setattr(remote, "READ_TIMEOUT_SECONDS", 0.2)
    monkeypatch.setattr(remote, "MAX_RETRIES", 0)
    with socket.create_server(("127.0.0.1", 0)) as silent_server, pytest.raises(ts.TilespeckleError, match=r"(?i)time"):
        ts.open_stack(f"http://127.0.0.1:{silent_server.getsockname()[1]}/items.json", **options)


@pytest.mark.slow
def test_a_remote_hdf5_is_fetched_about_once(tmp_path):
    path = gcov(tmp_path / "a.h5", {})
    with open_hdf5(path, "r+") as file:
        group = file["science/LSAR/GCOV/grids/frequencyA"]
        for name, step in (("xCoordinates", 10), ("yCoordinates", -10)):
            del group[name]
            group[name] = step * (np.arange(1024) + 0.5)
        for seed, name in enumerate(("HHHH", "HVHV")):
            group.create_dataset(name, data=speckle((1024, 1024), seed), chunks=(512, 512), compression="gzip")
    with serving(tmp_path / "log", folder=tmp_path, count=tmp_path / "sizes") as url:
        ts.write(ts.despeckle(ts.open_stack(f"{url}/a.h5"), "lee", tile=512), tmp_path / "out.zarr")
    assert np.loadtxt(tmp_path / "sizes").sum() < 1.5 * path.stat().st_size


@pytest.mark.parametrize("name", ["a.zarr", "a.nc", "a.tif"])
def test_a_token_in_a_url_works(tmp_path, name):
    ts.write(image := ts.simulate((40, 50)), tmp_path / name)
    with serving(tmp_path / "log", folder=tmp_path, signed=True) as url:
        assert_array_equal(ts.open_stack(f"{url}/{name}?{SIGNATURE}&se=a%3Ab%2B").VV, image.VV)


def test_first_readable_href_of_an_asset_is_used(tmp_path):
    path = write_raster(tmp_path / "a_VV.tif", values := speckle())
    with serving(tmp_path / "log", folder=tmp_path) as url:
        duplicate_assets = {"s3_0_VV": "s3://closed/a_VV.tif", "0_VV": f"{url}/a_VV.tif"}
        alternate = {"vv": {"href": f"{url}/gone/a_VV.tif", "alternate": {"local": {"href": str(path)}}}}
        for assets in (duplicate_assets, alternate):
            assert_array_equal(ts.open_stack(make_item(5, assets)).VV, values)


def test_relative_href_resolves_against_self_link_unless_the_file_is_local(tmp_path):
    write_raster(tmp_path / "site/vv.tif", remote_values := speckle())
    with serving(tmp_path / "log", folder=tmp_path) as url:
        item_path = tmp_path / "item.json"
        item_path.write_text(
            json.dumps(make_item(5, {"vv": "./vv.tif"}, [{"rel": "self", "href": f"{url}/site/item.json"}]))
        )
        assert_array_equal(ts.open_stack(item_path).VV, remote_values)
        write_raster(tmp_path / "vv.tif", local_values := speckle(seed=1))
        assert_array_equal(ts.open_stack(item_path).VV, local_values)


def test_the_item_of_a_grd_is_calibrated_through_its_manifest(tmp_path):
    safe = make_safe(tmp_path)
    with serving(tmp_path / "log", folder=tmp_path) as url:
        assets = {"vv": f"{url}/{next(safe.glob('measurement/*')).relative_to(tmp_path)}"}
        manifest = {"safe-manifest": {"href": f"{url}/{safe.name}/manifest.safe", "roles": ["metadata"]}}
        properties = {"sar:product_type": "GRD"}
        assert_array_equal(ts.open_stack(make_item(31, assets | manifest, **properties)).VV, ts.open_stack(safe).VV)
        with pytest.warns(ts.TilespeckleWarning, match="digital numbers"):
            ts.open_stack(make_item(31, assets, **properties))
