"""An archive of many dates keeps the old part of its manifest in a backlog, which most nights leave alone."""

import json
from dataclasses import replace

import numpy as np
import pytest

import tilespeckle as ts
from tests.archive.conftest import at_once
from tests.scenes import assert_same, geotiff, pixels, snapshot
from tests.sweeps import sweep
from tilespeckle.archive import planning
from tilespeckle.io.metadata.grid import Grid, wkt
from tilespeckle.io.metadata.nearness import GridIndex
from tilespeckle.store import backlog
from tilespeckle.window import Window


def add(folder, *numbers):
    for number in numbers:
        values = np.random.default_rng(number).gamma(4.4, 1 / 4.4, (16, 16))
        geotiff(folder / f"{np.datetime64('2020-01-13') + np.timedelta64(12 * number, 'D')}_VV.tif", values)


def stored_format(archive):
    return json.loads((archive.store / ".tilespeckle/manifest.json").read_text())["format"]


@pytest.fixture
def long(archive):
    add(archive.incoming, *range(1, 36))
    archive.run()
    return archive


def test_a_store_gains_a_backlog_as_it_grows_without_its_inputs(archive):
    add(archive.home / "all", *range(36))
    for numbers, format in [(range(31), 2), ([31], 3), (range(32, 35), 3), ([35], 3)]:
        before = snapshot(archive.home / "archive")
        add(archive.incoming, *numbers)
        archive.run()
        archive.clear()
        assert stored_format(archive) == format
    after = snapshot(archive.home / "archive")
    backlogs = [key for key in after if "backlogs" in key]
    assert len(backlogs) == 2
    assert [after[key] for key in backlogs] == [before[key] for key in backlogs]
    assert (archive.store / ".tilespeckle/manifest.json").read_text().count("_VV.tif") == 4
    assert ts.verify(archive.store).ok
    assert_same(archive.store, at_once(archive.home / "all"))
    np.testing.assert_array_equal(ts.open_stack(archive.store).VV, pixels(archive.store).VV)


def test_a_late_scene_joins_the_backlog(long):
    add(long.incoming, 0)
    assert long.report()["action"] == "revised"
    assert len(list(long.store.glob(".tilespeckle/backlogs/*"))) == 2
    assert_same(long.store, at_once(long.incoming))


@sweep("which", ["main", "spare"])
def test_a_damaged_backlog_is_found_and_restored_from_the_other(long, which):
    (path,) = long.store.glob(f".tilespeckle/backlogs/{which}-*")
    sound = path.read_bytes()
    path.write_bytes(sound[:-1])
    assert not ts.verify(long.store).ok
    assert ts.verify(long.store, repair=True).ok
    assert path.read_bytes() == sound


def test_a_store_that_has_lost_both_backlogs_is_left_alone(long):
    for path in long.store.glob(".tilespeckle/backlogs/*"):
        path.unlink()
    before = snapshot(long.store)
    add(long.incoming, 36)
    assert "has no intact spare" in str(long.run(status=1)["failed"])
    assert snapshot(long.store) == before


def test_the_attributes_name_the_latest_sources_and_count_the_rest(archive, monkeypatch):
    monkeypatch.setattr(planning, "_NAMED_SOURCES", 2)
    add(archive.incoming, *range(5))
    assert len(archive.report()["new_scenes"]) == 5
    attrs = pixels(archive.store).attrs
    assert (attrs["sources"], attrs["earlier_sources"]) == (sorted(map(str, archive.incoming.iterdir()))[3:], 3)


def test_a_backlog_is_put_back_as_it_was_taken_out():
    whole = {"a": [{"b": list(range(70))}, [list(range(40))] * 33], "c": list(range(31))}
    rest = json.loads(json.dumps(whole))
    older = backlog.take_out(rest)
    assert rest == {"a": [{"b": list(range(64, 70))}, [list(range(40))]], "c": list(range(31))}
    backlog.put_back(older, rest)
    assert rest == whole


def test_the_index_misses_no_grid_that_overlaps():
    north = Grid((50, 50), wkt("EPSG:32633"), (10, 0, 5e5, 0, -10, 1000))
    grids = [north.cut(Window.from_shape((50, 50), 30 * row, 40 * column)) for row in range(6) for column in range(6)]
    south = replace(north, crs=wkt("EPSG:32733"), transform=(10, 0, 5e5, 0, -10, 1e7))
    index = GridIndex(grids)
    for grid in (*grids, south):
        shared = [at for at, other in enumerate(grids) if (grid.window_of(other) & Window.from_shape(grid.shape)).size]
        assert shared
        assert set(shared) <= set(index.near(grid))
        assert len(index.near(grid)) <= 9
