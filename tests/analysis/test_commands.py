import json

import numpy as np
import pytest
import rasterio
import xarray as xr

import tilespeckle as ts
from tests.analysis.scenes import compute_blob_distance, georeference_image, simulate_g0_blob
from tilespeckle.cli import run

INITIAL_POLYGON = "30,30 98,30 98,98 30,98"


@pytest.fixture(autouse=True)
def scene(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image = ts.simulate((96, 112))["VV"].compute()
    image[:20, :30] = np.nan
    ts.write(image, "VV.tif")
    return image


def test_homogeneity_writes_the_map(scene):
    assert run(["homogeneity", "VV.tif", "-o", "map.zarr", "--method", "variation", "--window", "5"]) == 0
    expected = ts.homogeneity(scene, "variation", window=5)
    np.testing.assert_array_equal(xr.open_zarr("map.zarr")["VV"], expected)


def test_classify_writes_uint8_with_nodata(scene):
    assert run(["classify", "VV.tif", "-o", "classes.tif", "--thresholds", "0.6,0.8", "--looks", "4.4"]) == 0
    with rasterio.open("classes.tif") as file:
        assert (file.dtypes, file.nodata, file.crs) == (("uint8",), 255, "EPSG:32631")
        np.testing.assert_array_equal(file.read(1), ts.classify(scene, thresholds=(0.6, 0.8), looks=4.4))


def test_contour_filters_the_image_and_outputs_geojson(tmp_path, capsys):
    np.save("blob.npy", simulate_g0_blob(0))
    command = ["contour", "blob.npy", "--polygon", INITIAL_POLYGON, "--units", "amplitude"]
    assert run(command) == 0
    printed = json.loads(capsys.readouterr().out)
    assert compute_blob_distance(np.array(printed["geometry"]["coordinates"][0])) < 0.8
    assert run([*command, "-o", "outline.geojson"]) == 0
    assert json.loads((tmp_path / "outline.geojson").read_text()) == printed


def test_contour_accepts_its_output_as_the_initial_polygon(tmp_path):
    ts.write(georeference_image(simulate_g0_blob(0) ** 2), "blob.tif")
    assert run(["contour", "blob.tif", "--polygon", INITIAL_POLYGON, "--pixels", "-o", "first.geojson"]) == 0
    assert run(["contour", "blob.tif", "--polygon", "first.geojson", "-o", "second.geojson"]) == 0
    first, second = (
        np.mean(json.loads((tmp_path / f"{name}.geojson").read_text())["geometry"]["coordinates"][0], axis=0)
        for name in ("first", "second")
    )
    np.testing.assert_allclose(first, (3.0094, 52.3445), atol=3e-4)
    np.testing.assert_allclose(second, first, atol=2e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("compare VV.tif -o VV.tif --overwrite", "ends in .html"),
        ("compare VV.tif -o old.html", "--overwrite"),
        ("compare VV.tif --filter lee,frots", "Did you mean 'frost'"),
        ("compare VV.tif --pixel 5", "two whole numbers"),
        ("compare VV.tif --pixel 500,5", "row from 0 to 95"),
        ("compare VV.tif --size 5", "from 32"),
        ("compare VV.tif --band VH", "Choose from: VV"),
        ("compare VV.tif --date 3", "from 0 to 0"),
        ("classify VV.tif -o c.tif --thresholds 1", "two numbers"),
        ("classify VV.tif -o VV.tif --overwrite", "input"),
        ("homogeneity VV.tif -o h.tif --window 8", "odd"),
        ("contour VV.tif --polygon 1,1;9,1;9,9 --filter none", "--pixels"),
        ("contour VV.tif --polygon old.geojson -o old.geojson --overwrite", "change the input"),
    ],
)
def test_usage_error_is_reported_and_modifies_no_file(arguments, message, tmp_path, capsys):
    for name in ("old.html", "old.geojson"):
        (tmp_path / name).write_text("existing")
    contents_before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert run(arguments.split()) == 2
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == contents_before
