import json

import numpy as np

from tests.products import make_safe, speckle, write_raster
from tilespeckle.io.read.discover import scan
from tilespeckle.io.read.stack import stack_of
from tilespeckle.plan.description import describe, render


def described(source):
    inventory = scan(source)
    return json.loads(json.dumps(describe(inventory, stack_of(inventory)), allow_nan=False))


def test_what_was_understood_and_why(tmp_path):
    for name in ("20240119T051122_orbit37", "20240131T051122_orbit37_v1", "20240131T051122_orbit37_v2"):
        bands = [10 * np.log10(speckle()), speckle()]
        write_raster(tmp_path / f"{name}.tif", bands, names=("VV", "angle"), nodata=-np.inf)
    (tmp_path / "notes.txt").touch()
    found = described(tmp_path)
    assert found["grid"] | {"transform": 0} == {
        "rows": 40,
        "columns": 50,
        "crs": "EPSG:32633",
        "transform": 0,
        "pixel_size": [10, 10],
        "rotation": 0,
        "gcps": 0,
    }
    vv = found["variables"]["VV"]
    assert (vv["units"], vv["units_reason"], vv["nodata"]) == ("dB", "many values are negative", ["-inf"])
    assert [(date["time"], date["relative_orbit"]) for date in found["dates"]] == [
        ("2024-01-19T05:11:22", 37),
        ("2024-01-31T05:11:22", 37),
    ]
    assert [entry["path"][-6:] for entry in found["left_out"]] == ["es.txt", "v1.tif"]
    text = render(found)
    for words in ("50 x 40 pixels of 10 x 10", "angle: not backscatter", "2 dates", "the same scene as the newer"):
        assert words in text


def test_a_safe_and_a_bare_array(tmp_path):
    text = render(described(make_safe(tmp_path)))
    assert all(words in text for words in ("210 control points", "calibrated to sigma0", "orbit  22  descending"))
    np.save(tmp_path / "a.npy", speckle())
    text = render(described(tmp_path / "a.npy"))
    assert all(words in text for words in ("no georeferencing", "No date", "intensity"))
