"""Inputs may be deleted once they are in. Nothing that is stored gets worse for it."""

import shutil

import numpy as np
import pytest

import tilespeckle as ts
from tests.archive.conftest import at_once, days, either_recipe
from tests.dependencies import requires_constriction
from tests.scenes import assert_same, geotiff, pixels, scene, snapshot
from tilespeckle.temporal.geometric import Geometric


def test_each_scene_is_deleted_after_its_night_and_a_pool_serves_several_dates(archive, monkeypatch):
    archive.configure("span = 8\nlooks = 4.4\nrho_x = 0")
    pooled, real = [], Geometric.aggregate_dates
    monkeypatch.setattr(Geometric, "aggregate_dates", lambda *arguments: pooled.append(day) or real(*arguments))
    for day in range(1, 15):
        archive.add(day)
        scene(archive.home / "all", day)
        summary = archive.run()
        assert (days(summary["stores"][0]), summary["warnings"]) == ([day], [])
        archive.clear()
    assert pooled == [2, 3, 4, 6, 8, 12]
    assert len(list(archive.store.glob(".tilespeckle/recent/*"))) == 12
    assert_same(archive.store, at_once(archive.home / "all", span=8))


def test_a_late_scene_redoes_no_date_whose_pool_is_gone(archive):
    first, *_ = archive.add(1, 3, 4, 5, 6, 7, 8)
    archive.run()
    before = pixels(archive.store)
    first.unlink()
    archive.add(2)
    assert days(archive.report()) == [2]
    assert_same(pixels(archive.store).drop_isel(time=1), before)


def test_with_no_span_a_lost_pool_is_reported(archive):
    archive.configure('span = "all"\nlooks = 4.4')
    archive.add(1, 2, 3)
    archive.run()
    archive.clear()
    archive.add(4)
    summary = archive.run()
    assert days(summary["stores"][0]) == [4]
    assert "could not be pooled" in summary["warnings"][0]


@pytest.mark.parametrize("later", [(), (3, 4, 5, 6)], ids=["its copy is kept", "its copy is gone"])
@either_recipe
def test_the_rest_of_a_pass_joins_the_part_that_was_deleted(archive, later):
    archive.add(1)
    (north,) = archive.add(2, shape=(64, 40))
    archive.add(*later)
    archive.run()
    archive.clear()
    geotiff(north.with_name(north.name.replace("015906", "015931")), np.full((64, 40), 7), left=40)
    assert days(archive.report())[0] == 2
    plane = pixels(archive.store).VV[1]
    assert plane.notnull().all()
    assert [float(plane[:, :30].mean()), float(plane[:, 50:].mean())] == pytest.approx([0.05, 7], rel=0.05)
    assert archive.report()["action"] == "unchanged"


@either_recipe
def test_a_damaged_copy_is_dropped_and_the_night_goes_on(archive):
    archive.add(1, 2, 3)
    archive.run()
    archive.clear()
    for chunk in archive.store.glob(".tilespeckle/recent/*/pixels/*"):
        chunk.write_bytes(b"rot")
    archive.add(4)
    summary = archive.run()
    assert days(summary["stores"][0]) == [4]
    assert "damaged" in summary["warnings"][0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "output", ["", pytest.param('max_error = 0.03\ncodec = "pyramid"', marks=requires_constriction)]
)
@pytest.mark.parametrize("shape", [(40, 80), (40, 600)], ids=str)
@either_recipe
def test_a_footprint_that_drifts_redoes_nothing(archive, shape, output):
    with (archive.home / "recipe.toml").open("a") as recipe:
        recipe.write(output)
    archive.add(1, 2, shape=shape)
    archive.run()
    for day, left in ((3, 2), (4, -1), (5, -3)):
        before, files = pixels(archive.store), snapshot(archive.store / "VV")
        archive.clear()
        archive.add(day, shape=shape, left=left)
        assert days(archive.report()) == [day]
        after = pixels(archive.store)
        assert_same(after.sel(before[["time", "x"]].indexes), before)
        assert (after.VV.count(("y", "x")) == np.prod(shape)).all()
        chunks = {file for key, file in files.items() if key[0].isdigit()}
        assert shape[1] < 512 or chunks <= set(snapshot(archive.store / "VV").values())
    assert ts.verify(archive.store).ok


@either_recipe
def test_a_moved_project_redoes_nothing_and_can_still_be_repaired(archive):
    archive.add(1, 2, 3)
    archive.run()
    before = pixels(archive.store)
    archive.home = shutil.move(archive.home, archive.home.with_name("elsewhere"))
    assert archive.report().items() >= {"action": "unchanged", "tiles": 0, "new_scenes": []}.items()
    (archive.store / "VV/2.0.0").unlink()
    assert ts.verify(archive.home / "archive", repair=True).ok
    assert_same(archive.store, before)
