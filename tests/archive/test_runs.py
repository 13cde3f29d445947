import itertools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import tilespeckle as ts
from tests.archive.conftest import at_once, days, either_recipe
from tests.scenes import assert_same, corrupt, geotiff, pixels, scene, snapshot
from tests.store.faults import Cut, failing
from tests.sweeps import sweep
from tilespeckle.io.read.mosaic import Mosaic


@pytest.fixture
def reads(monkeypatch):
    """The day of each plane that is read."""
    found, real = [], Mosaic.read

    def read(self, plane, window):
        found.extend(layer.time.day for layer, _ in self.dates[plane[0] if plane else 0])
        return real(self, plane, window)

    monkeypatch.setattr(Mosaic, "read", read)
    return found


@sweep("name", ["kuan", "dct"])
def test_appending_one_at_a_time_equals_one_run(archive, reads, name):
    archive.configure(name=name)
    for day in range(1, 7):
        archive.add(day)
        before = snapshot(archive.store) if day > 1 else {}
        reads.clear()
        report = archive.report()
        assert (report["action"], days(report)) == ("appended" if before else "created", [day])
        assert set(reads) == set(range(max(day - 2, 1), day + 1))
        after = snapshot(archive.store)
        assert all(after[key] == before[key] for key in before if key[:3] == "VV/" and key[3].isdigit())
    assert_same(archive.store, at_once(archive.incoming, name))
    archive.command("verify", archive.store)


@sweep("name", ["kuan", "lee_sigma", "kriging", "stack", "boxcar"])
def test_stored_dates_stand_and_nothing_new_means_no_work(archive, reads, name):
    archive.configure("", name)
    archive.add(1, 2)
    archive.run()
    first = pixels(archive.store)
    geotiff(archive.add(3)[0], np.random.default_rng(0).gamma(1, 5, (64, 80)))
    assert days(archive.report()) == [3]
    assert json.loads(pixels(archive.store).VV.tilespeckle)["options"] == json.loads(first.VV.tilespeckle)["options"]
    assert_same(pixels(archive.store).isel(time=slice(2)), first)

    before = snapshot(archive.home)
    reads.clear()
    assert archive.report().items() >= {"action": "unchanged", "tiles": 0, "new_scenes": []}.items()
    assert (reads, snapshot(archive.home)) == ([], before)


def test_a_late_or_replaced_scene_redoes_only_its_dates(archive):
    archive.add(1, 2, 4, 5, 6, 7)
    archive.run()
    archive.add(3)
    report = archive.report()
    assert (report["action"], days(report), report["tiles"]) == ("revised", [3, 4, 5], 3)
    archive.add(2, seed=77)
    assert days(archive.report()) == [2, 3, 4]
    assert_same(archive.store, at_once(archive.incoming))
    archive.command("verify", archive.store)
    assert [path.name for path in archive.store.parent.iterdir()] == [archive.store.name]


@either_recipe
def test_scenes_are_sorted_by_grid_and_orbit(archive):
    archive.add(1, 13)
    archive.add(2, 14, orbit=64)
    archive.add(3, crs="EPSG:32612")
    archive.add(4, left=5000)
    stores = archive.run()["stores"]
    assert sorted((store["relative_orbit"], days(store)) for store in stores) == [
        (64, [2, 14]),
        (137, [1, 13]),
        (137, [3]),
        (137, [4]),
    ]
    archive.add(26, orbit=64)
    assert [store["action"] for store in archive.run()["stores"]] == ["appended", *["unchanged"] * 3]


def test_a_wider_scene_and_a_new_polarisation_grow_the_store(archive):
    archive.add(1, 2)
    archive.run()
    archive.add(3, left=-16)
    archive.add(3, left=-16, pol="VH")
    archive.run()
    assert_same(archive.store, at_once(archive.incoming))


def test_bad_scenes_are_set_aside_and_tried_again(archive):
    good, broken, empty, decibels = archive.add(1, 2, 3, 4, compress="deflate")
    corrupt(broken)
    empty.write_bytes(b"")
    geotiff(decibels, np.random.default_rng(0).normal(-12, 2, (64, 80)))
    undated = archive.add(9)[0].rename(archive.incoming / "orbit137_VV.tif")
    archive.add(5)
    summary = archive.run(status=1)
    assert {failure["path"] for failure in summary["failed"]} == set(map(str, (broken, empty, decibels, undated)))
    assert pixels(archive.store).time.dt.day.values.tolist() == [1, 5]
    undated.unlink()
    archive.add(2, 3, 4)
    assert archive.run()["failed"] == []
    assert_same(archive.store, at_once(archive.incoming))

    before = pixels(archive.store)
    good.write_bytes(b"a failed download")
    assert archive.report(status=1)["action"] == "unchanged"
    assert_same(archive.store, before)


def test_dates_outlive_their_scenes(archive):
    first, *_ = archive.add(1, 3, 4, 5)
    archive.run()
    expected = at_once([*archive.incoming.iterdir(), scene(archive.home / "later", 6)])
    first.unlink()
    assert archive.report()["action"] == "unchanged"
    archive.add(6)
    assert days(archive.report()) == [6]
    assert_same(archive.store, expected)

    shutil.rmtree(archive.incoming)
    archive.add(7, left=16)
    archive.run()
    assert_same(pixels(archive.store).isel(time=slice(5), x=slice(80)), expected)
    assert archive.report()["action"] == "unchanged"
    archive.command("verify", archive.store)
    assert "gone" in archive.run("--reprocess", status=1)["failed"][0]["error"]


def test_changed_options_need_reprocess_which_keeps_the_old_store_until_the_end(archive):
    archive.add(1, 2, 3)
    archive.run()
    old, before = pixels(archive.store), snapshot(archive.store)
    archive.configure(name="lee")
    assert archive.run(status=2)["status"] == "failed"
    assert "filter.name was 'kuan' and is 'lee'" in archive.printed.err
    with failing(after=6):
        archive.run("--reprocess", "--workers", "1", status=1)
    assert snapshot(archive.store) == before
    assert_same(archive.store, old)
    assert archive.report("--reprocess").items() >= {"action": "reprocessed", "tiles": 1, "tiles_resumed": 2}.items()
    assert_same(archive.store, at_once(archive.incoming, "lee"))


@pytest.mark.slow
def test_readers_never_see_a_date_before_it_is_whole(archive):
    archive.add(1, 2)
    archive.run()
    old, kept = pixels(archive.store), shutil.copytree(archive.store, archive.home / "kept")
    archive.add(3)
    store, new = archive.store, at_once(archive.incoming)
    for step in itertools.count(0, 3):
        shutil.rmtree(store)
        shutil.copytree(kept, store)
        try:
            with failing(after=step, error=Cut()):
                ts.run(archive.home / "recipe.toml")
            break
        except Cut:
            assert pixels(store).equals(old) or pixels(store).equals(new)
        archive.run()
        assert_same(store, new)
        archive.command("verify", store)
    assert step > 20


def test_a_dry_run_plans_and_touches_nothing(archive, reads):
    archive.configure("")
    scenes = archive.add(1, 2, shape=(600, 100))
    plan = archive.report("--dry-run")
    assert plan.items() >= {"action": "created", "new_scenes": list(map(str, scenes)), "bytes": 2 * 60_000 * 4}.items()
    assert plan["memory_per_thread"] > 0
    assert reads == []
    assert not (archive.home / "archive").exists()
    assert archive.report()["tiles"] == plan["tiles"]
    assert archive.report("--dry-run")["tiles"] == 0


def test_an_empty_folder_is_no_fault_and_a_missing_one_is(archive):
    assert archive.run()["stores"] == []
    archive.incoming.rmdir()
    assert "incoming" in archive.run(status=2)["failed"][0]["error"]


def test_a_damaged_date_is_repaired_from_the_stores_own_record(archive):
    archive.add(1, 2, 3)
    archive.run()
    (archive.store / "VV/2.0.0").write_bytes(b"rot")
    archive.command("verify", archive.store, "--repair")
    assert_same(archive.store, at_once(archive.incoming))


@pytest.mark.slow
def test_an_archive_on_s3(archive, s3):
    archive.configure(path=f"{s3}/archive")
    for day, action in ((1, "created"), (3, "appended"), (2, "revised")):
        archive.add(day)
        report = archive.report()
        assert report["action"] == action
    assert np.array_equal(ts.open_stack(report["path"]).VV, at_once(archive.incoming).VV)
    archive.command("verify", report["path"])
    assert json.loads(ts.open_stack(report["path"]).VV.attrs["tilespeckle"])["span"] == 3


def test_an_archive_of_format_1_is_continued(archive):
    fixture = Path(__file__).parents[1] / "store/format-1.zarr"
    shutil.copytree(fixture, archive.home / "archive/old.zarr")
    archive.add(4, shape=(24, 32))
    assert archive.report().items() >= {"action": "appended", "dates": 4}.items()
    assert_same(pixels(archive.store).isel(time=slice(3)), pixels(fixture))
    archive.command("verify", archive.store)


@either_recipe
def test_a_store_that_has_lost_both_manifests_is_left_alone(archive):
    archive.add(1, 2)
    archive.run()
    for manifest in archive.store.glob(".tilespeckle/manifest*"):
        manifest.unlink()
    before = snapshot(archive.store)
    assert "left alone" in archive.run(status=1)["failed"][0]["error"]
    assert snapshot(archive.store) == before


@pytest.mark.parametrize("first_night", [True, False])
def test_a_scene_in_other_units_is_bad_and_blocks_no_other(archive, first_night):
    archive.add(2, 3)
    if not first_night:
        archive.run()
    (odd,) = archive.add(1)
    odd = geotiff(odd.rename(odd.with_stem(f"{odd.stem}_dB")), np.random.default_rng(0).normal(-12, 2, (64, 80)))
    archive.add(4)
    assert [failure["path"] for failure in archive.run(status=1)["failed"]] == [str(odd)]
    odd.unlink()
    assert_same(archive.store, at_once(archive.incoming))


def test_lost_scenes_and_chunks_do_not_stop_an_archive(archive):
    archive.add(1, 3, 4)
    archive.run()
    min(archive.incoming.iterdir()).unlink()
    (archive.store / "VV/1.0.0").unlink()
    assert "made anew" in archive.command("verify", archive.store, "--repair").err
    (archive.store / "VV/0.0.0").unlink()
    archive.add(2, 5)
    assert archive.report()["action"] == "revised"
    assert archive.command("verify", archive.store, status=1).out == "missing VV/0.0.0\n"

    recipe = archive.home / "recipe.toml"
    recipe.write_text(recipe.read_text().replace('"incoming"', '"incoming/*.tif"\nstart = 2024-01-02'))
    archive.run("--reprocess")
    assert_same(archive.store, at_once(archive.incoming))
    for path in archive.incoming.iterdir():
        path.unlink()
    assert archive.report()["action"] == "unchanged"


@either_recipe
def test_an_undated_scene_keeps_a_store_to_itself(archive):
    archive.add(9)[0].rename(archive.incoming / "orbit137_VV.tif")
    archive.run()
    archive.add(1, 2)
    assert sorted(store["dates"] for store in archive.run()["stores"]) == [1, 2]
