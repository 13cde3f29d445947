"""An archive that a newer release wrote is reported and left unchanged."""

import json

import pytest

import tilespeckle as ts
from tests.scenes import scene
from tilespeckle.store.records import MANIFEST, SPARE


def read_files(directory):
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}


@pytest.mark.parametrize("reprocess", [False, True])
@pytest.mark.parametrize("sibling_key", ["stamp", "zarr_format"])
def test_run_reports_an_unknown_key_and_changes_nothing(tmp_path, sibling_key, reprocess):
    recipe = tmp_path / "recipe.toml"
    recipe.write_text('[input]\nsource = "in"\n[filter]\nname = "boxcar"\ntemporal = "none"\n[output]\npath = "out"')
    scene(tmp_path / "in", 1)
    ts.run(recipe)
    (store,) = (tmp_path / "out").glob("*.zarr")
    for key in (MANIFEST, SPARE):
        text = (store / key).read_text()
        (store / key).write_text(text.replace(f'"{sibling_key}":', f'"future":1,"{sibling_key}":', 1))
    expected_files = read_files(tmp_path / "out")
    scene(tmp_path / "in", 13)
    summary = ts.run(recipe, reprocess=reprocess)
    assert "was written by a newer release" in json.dumps(summary.to_dict()["failed"])
    assert read_files(tmp_path / "out") == expected_files
