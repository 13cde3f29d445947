"""A new family of products is one module and one row."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest

import tilespeckle as ts
from tests.scenes import assert_same, scene
from tilespeckle.io.metadata.grid import Grid
from tilespeckle.io.read.evidence import from_path
from tilespeckle.io.read.formats import READERS, Reader
from tilespeckle.io.read.layer import Layer
from tilespeckle.io.storage import files


def test_a_reader_that_is_added_to_the_table_serves_every_command(tmp_path, monkeypatch, command):
    def layers(request):
        grid = Grid(np.loadtxt(request.path).shape)
        return [from_path(Layer(request.path, "text", files.get_version(request.path), grid, "float64"), {})]

    module = SimpleNamespace(layers=layers, read=lambda layer, window: np.loadtxt(layer.path)[window.slices])
    monkeypatch.setitem(sys.modules, "tilespeckle.readers.ascii_grid", module)
    monkeypatch.setitem(READERS, "text", Reader("text", "ascii_grid", "text", (".asc",), single_images=True))
    values = np.random.default_rng(0).gamma(4, 0.25, (2, 32, 32)).astype(np.float32)
    (tmp_path / "in").mkdir()
    for day, image in enumerate(values, 1):
        np.savetxt(tmp_path / f"in/2024010{day}_VV.asc", image)
    assert np.array_equal(ts.open_stack(tmp_path / "in").VV, values)
    command("despeckle", tmp_path / "in", "-o", tmp_path / "a.zarr", "--filter", "kuan")
    (tmp_path / "a.zarr/VV/0.0.0").unlink()
    command("verify", tmp_path / "a.zarr", "--repair")
    assert_same(tmp_path / "a.zarr", ts.despeckle(ts.open_stack(tmp_path / "in"), "kuan").compute())


@pytest.mark.parametrize("made", [ts.despeckle, ts.homogeneity, ts.classify, ts.kriging_components])
def test_rioxarray_finds_the_grid_of_every_result(tmp_path, made):
    image = ts.open_stack(scene(tmp_path, 1)).VV
    result = made(image)
    assert result.rio.crs.to_epsg() == 32611
    assert result.rio.transform()[:6] == (30, 0, 300_000, 0, -30, 4_000_000)
