"""URLs that differ in a query parameter are distinct inputs, unless that parameter is part of a signature."""

import json
import os
from contextlib import contextmanager

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tilespeckle as ts
from tests.io.server import serving
from tests.products import speckle, write_raster
from tilespeckle.io.storage.url_identity import get_input_key

URL = "https://example.invalid/a.tif"
MEANS = [0.1, 0.2, 0.4]
IMAGES = [speckle(seed=seed, mean=mean) for seed, mean in enumerate(MEANS)]


@contextmanager
def serve_images(tmp_path, endpoint, parameter="id"):
    """Yield a URL for each of IMAGES. The files have equal sizes, and equal ETags unless `parameter` is a token."""
    directory = tmp_path / "served"
    for index, values in enumerate(IMAGES):
        path = write_raster(directory / f"{index}.tif", values, tags={"ACQUISITION_DATE": f"2024-01-0{index + 1}"})
        os.utime(path, (0, index if parameter == "token" else 0))
    with serving(tmp_path / "log", folder=directory, endpoint=endpoint, file_parameter=parameter) as base_url:
        yield [f"{base_url}{endpoint}?{parameter}={index}.tif&sig=dummy-secret" for index in range(len(IMAGES))]


@pytest.mark.parametrize(
    "signature",
    [
        "X-Amz-Algorithm=a&X-Amz-Date=1&X-Amz-Signature=b&A-userid=me&response-content-type=c",
        "st=1&se=2&sp=rl&sv=3&sr=c&skoid=a&sktid=b&skt=4&ske=5&sks=b&skv=6&sig=c",
        "Expires=1&Policy=a&Signature=b&Key-Pair-Id=c&AWSAccessKeyId=d&GoogleAccessId=e",
        "access_token=a&api_key=b",
    ],
)
def test_a_signature_is_not_part_of_the_key(signature):
    assert get_input_key(f"{URL}?{signature}") == URL
    key = get_input_key(f"{URL}?id=1")
    assert get_input_key(f"{URL}?{signature}&id=1") == get_input_key(key) == key != get_input_key(f"{URL}?id=2")


@pytest.mark.parametrize(("endpoint", "parameter"), [("/download", "id"), ("/a.tif", "id"), ("/a.tif", "token")])
def test_a_query_selects_a_file(tmp_path, endpoint, parameter):
    with serve_images(tmp_path, endpoint, parameter) as urls:
        ts.write(ts.open_stack([*urls, f"{urls[0]}-renewed"]), tmp_path / "a.zarr")
    assert_array_equal(ts.open_stack(tmp_path / "a.zarr").backscatter, IMAGES)


def test_stac_assets_may_differ_only_in_their_query(tmp_path):
    with serve_images(tmp_path, "/a.tif") as urls:
        items = [
            {"type": "Feature", "id": str(day), "properties": {"datetime": f"2024-01-0{day}T05:00:00Z"}}
            | {"assets": {"vv": {"href": url, "type": "image/tiff"}}}
            for day, url in enumerate(urls, 1)
        ]
        assert_array_equal(ts.open_stack(items).VV, IMAGES)


def test_an_archive_distinguishes_queries_and_stores_no_signature(tmp_path):
    def run_archive(sources):
        recipe = f'[input]\nsource = {json.dumps(sources)}\n[filter]\nname = "lee"\nlooks = 4.4\n[output]\npath = "out"'
        (tmp_path / "recipe.toml").write_text(recipe)
        (store,) = ts.run(tmp_path / "recipe.toml").stores
        return store

    with serve_images(tmp_path, "/a.tif") as urls:
        run_archive(urls[:2])
        assert run_archive([f"{url}-renewed" for url in urls[:2]]).action == "unchanged"
        store = run_archive(urls[2:])
    assert_allclose(np.mean(ts.open_stack(store.path).backscatter.values, axis=(1, 2)), MEANS, rtol=0.1)
    assert not any(b"dummy-secret" in path.read_bytes() for path in (tmp_path / "out").rglob("*") if path.is_file())
