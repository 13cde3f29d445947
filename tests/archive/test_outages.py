"""An error is never taken for absence or for damage. These are chosen moments; test_every_operation.py has a sweep."""

import builtins
import errno
import json
import os
import shutil
from contextlib import contextmanager
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import rasterio
from rasterio.errors import RasterioIOError

import tilespeckle as ts
from tests.archive.conftest import at_once, days, either_recipe
from tests.s3 import only_moto
from tests.scenes import assert_same, geotiff, pixels, scene, snapshot
from tests.store.faults import Cut
from tests.sweeps import sweep
from tilespeckle.archive import planning, updating
from tilespeckle.errors import StorageError
from tilespeckle.io.storage import files
from tilespeckle.io.storage.folder import BucketDirectory, Directory, folder_at
from tilespeckle.io.storage.lock import locked
from tilespeckle.readers import gdal
from tilespeckle.store import commit


@contextmanager
def no_answer(text, times=10**9):
    """Every local path that holds ``text`` gives an input/output error."""
    left = iter(range(times))

    def failing(real):
        def call(path=".", *arguments, **options):
            if text in str(path) and next(left, None) is not None:
                raise OSError(errno.EIO, os.strerror(errno.EIO))
            return real(path, *arguments, **options)

        return call

    with (
        mock.patch("builtins.open", failing(builtins.open)),
        mock.patch.multiple(os, **{name: failing(getattr(os, name)) for name in ("stat", "scandir", "listdir")}),
    ):
        yield


def stores(archive):
    return sorted((archive.home / "archive").glob("[!.]*.zarr"))


@either_recipe
@pytest.mark.parametrize("left", [0, 2], ids=["under its name", "under another name"])
@pytest.mark.parametrize("times", [1, 10**9], ids=["passing", "lasting"])
def test_a_store_that_cannot_be_read_keeps_its_name_and_its_scenes(archive, left, times):
    archive.add(1, 2, 3)
    archive.run()
    store, before = archive.store, snapshot(archive.store)
    archive.clear()
    (waiting,) = archive.add(4, left=left)
    archive.add(5, orbit=64)
    with no_answer(f"{store.name}/.tilespeckle/manifest.json", times):
        summary = archive.run(status=1)
    assert [report["action"] for report in summary["stores"]] == ["failed", "created"]
    assert "Input/output error" in summary["failed"][0]["error"]
    assert [entry["path"] for entry in summary["left_out"]] == [str(waiting)]
    assert (len(stores(archive)), snapshot(store)) == (2, before)
    archive.run()
    assert (len(stores(archive)), pixels(store).sizes["time"]) == (2, 4)


def test_a_store_whose_lock_is_held_keeps_its_scenes_and_its_neighbour_goes_on(archive):
    archive.add(1)
    archive.run()
    held = archive.store
    archive.add(1, left=5000, seed=9)[0].rename(archive.incoming / "orbit137_20240101T015906_VV.tif")
    archive.run()
    archive.clear()
    archive.add(2, left=1)
    archive.add(3, left=5001)
    Directory(str(held)).put(".tilespeckle/journal/purpose", b"[]")
    with locked(folder_at(held)):
        summary = archive.run(status=1)
    assert [report["action"] for report in summary["stores"]] == ["failed", "revised"]
    archive.run()
    assert [pixels(store).sizes["time"] for store in stores(archive)] == [2, 2]


def test_a_backup_does_not_stand_in_for_a_store_that_cannot_be_read(archive):
    archive.add(1)
    archive.run()
    live = archive.store
    before = snapshot(backup := shutil.copytree(live, live.with_name("backup.zarr")))
    archive.add(2)
    with no_answer(f"{live.name}/.tilespeckle/manifest.json"):
        archive.run(status=1)
    assert snapshot(backup) == before


@pytest.mark.parametrize("interrupted", [False, True])
def test_a_store_without_manifests_is_never_taken_for_a_new_one(archive, interrupted):
    archive.add(1, 2)
    archive.run()
    archive.clear()
    for manifest in archive.store.glob(".tilespeckle/manifest*"):
        manifest.unlink()
    if interrupted:
        Directory(str(archive.store)).put(".tilespeckle/journal/purpose", b"[]")
    before = snapshot(archive.store)
    archive.add(3)
    assert "left alone" in archive.run(status=1)["failed"][0]["error"]
    assert snapshot(archive.store) == before


@sweep("source", ["incoming", "incoming/*/*.tif", "incoming/**"])
@pytest.mark.parametrize("what", ["old", "20240102"], ids=["a folder", "a file"])
def test_a_stored_scene_that_gives_no_answer_is_not_taken_for_deleted(archive, source, what):
    archive.configure('span = "all"\nlooks = 4.4\nrho_x = 0')
    recipe = archive.home / "recipe.toml"
    recipe.write_text(recipe.read_text().replace('"incoming"', f'"{source}"'))
    scene(archive.incoming / "old", 1), scene(archive.incoming / "old", 2)
    archive.run()
    before = snapshot(archive.store)
    scene(archive.incoming / "new", 3)
    with no_answer(f"incoming/{what}" if what == "old" else what):
        assert archive.report(status=1)["action"] == "failed"
        assert archive.report("--reprocess", status=1)["action"] == "failed"
    assert before.items() <= snapshot(archive.store).items()
    archive.run()
    assert_same(archive.store, at_once(archive.incoming, span=None))


def test_a_stored_scene_that_is_not_needed_stops_nothing(archive):
    first, *_ = archive.add(1, 2, 3, 4, 5, 6)
    archive.run()
    archive.add(7)
    with no_answer(first.name):
        assert days(archive.report(status=1)) == [7]
    assert_same(archive.store, at_once(archive.incoming))


def test_a_read_that_fails_once_sets_no_scene_aside(archive):
    archive.add(1, 2, 3)
    faults, real = [RasterioIOError("TIFFReadEncodedStrip() failed")], gdal._Handle.read

    def read(*arguments):
        if faults:
            raise faults.pop()
        return real(*arguments)

    with mock.patch.object(gdal._Handle, "read", read):
        assert days(archive.report()) == [1, 2, 3]
    assert faults == []


@either_recipe
def test_copies_that_cannot_be_read_stay(archive):
    archive.add(1, 2, 3)
    archive.run()
    archive.clear()
    archive.add(4)
    calm = shutil.copytree(archive.home, archive.home.with_name("calm"))
    before = snapshot(archive.store)
    with no_answer("/pixels/0.0.0"):
        assert archive.run(status=1)["warnings"] == []
    assert before.items() <= snapshot(archive.store).items()
    archive.run()
    assert_same(archive.store, ts.run(calm / "recipe.toml").stores[0].path)


def test_a_scene_that_is_rewritten_during_a_run_leaves_no_pixel_and_no_copy(archive, monkeypatch):
    archive.add(1, 2, 3)
    real = updating.work_for

    def plan_and_rewrite(*arguments, **options):
        monkeypatch.undo()
        work = real(*arguments, **options)
        archive.add(3, seed=77)
        return work

    monkeypatch.setattr(updating, "work_for", plan_and_rewrite)
    summary = archive.run(status=1)
    assert "has changed" in summary["failed"][0]["error"]
    assert days(summary["stores"][0]) == [1, 2]
    archive.run()
    assert_same(archive.store, at_once(archive.incoming))


def test_a_plan_that_would_lose_a_date_is_refused(archive, monkeypatch):
    archive.add(1, 3, 4, 5, 6, 7)
    archive.run()
    archive.clear()
    before = pixels(archive.store)
    archive.add(2)
    real = planning._moves
    monkeypatch.setattr(planning, "_moves", lambda *times: {old: new for old, new in real(*times).items() if old})
    assert "would be lost" in archive.run(status=1)["failed"][0]["error"]
    assert_same(archive.store, before)


def test_a_plan_for_a_new_store_replaces_none(archive, monkeypatch):
    archive.add(1, 2)
    archive.run()
    archive.clear()
    before = pixels(archive.store)
    archive.add(3)
    real = updating.Updater.update
    monkeypatch.setattr(
        updating.Updater, "update", lambda *given, anew: real(given[0], replace(given[1], stored=None), anew=anew)
    )
    assert "not as this run found it" in archive.run(status=1)["failed"][0]["error"]
    assert_same(archive.store, before)


def test_what_a_user_adds_after_a_run_died_is_not_lost_when_its_work_is_finished(archive):
    archive.add(1, 3)
    archive.run()
    archive.add(2)
    with mock.patch.object(Directory, "replace_with", side_effect=Cut), pytest.raises(Cut):
        ts.run(archive.home / "recipe.toml")
    (archive.store / "NOTES.txt").write_text("mine")
    archive.run()
    assert (archive.store / "NOTES.txt").read_text() == "mine"
    assert_same(archive.store, at_once(archive.incoming))


def test_an_unfinished_store_stays_while_its_scenes_are_out_of_reach(archive):
    archive.add(1, 2)
    with mock.patch("tilespeckle.store.writer.commit", side_effect=Cut), pytest.raises(Cut):
        ts.run(archive.home / "recipe.toml")
    with no_answer("OPERA"):
        archive.run(status=1)
    assert archive.report().items() >= {"tiles": 0, "tiles_resumed": 2}.items()


def test_a_lock_that_an_outage_left_behind_blocks_no_later_run(archive):
    archive.add(1)
    with mock.patch.object(Directory, "delete"):
        archive.run()
    assert json.loads((archive.home / "archive/.run.lock").read_text())["pid"] == os.getpid()
    archive.add(2)
    assert days(archive.report()) == [2]


def test_a_repair_makes_nothing_from_less_during_an_outage(archive):
    first, *_ = archive.add(1, 2, 3)
    archive.run()
    (archive.store / "VV/2.0.0").unlink()
    with no_answer(first.name):
        assert "when the storage is available" in archive.command("verify", archive.store, "--repair", status=1).err
    archive.command("verify", archive.store, "--repair")
    assert_same(archive.store, at_once(archive.incoming))


def test_a_lost_record_never_costs_sound_chunks(archive):
    first, *_ = archive.add(1, 2, 3)
    archive.run()
    before = pixels(archive.store)
    first.unlink()
    shutil.rmtree(archive.store / ".tilespeckle/checksums")
    assert "from fewer dates" in archive.command("verify", archive.store, "--repair", status=1).out
    assert_same(archive.store, before)


@either_recipe
def test_a_repair_finds_inputs_that_were_moved_with_the_store(archive):
    archive.add(1, 2, 3)
    archive.run()
    before = pixels(archive.store)
    archive.home = shutil.move(archive.home, archive.home.parent / "another/disk/project")
    (archive.store / "VV/2.0.0").unlink()
    assert archive.command("verify", archive.store, "--repair").out == "missing VV/2.0.0: repaired\n"
    assert_same(archive.store, before)


@either_recipe
@pytest.mark.parametrize("is_deleted", [True, False])
def test_a_scene_that_is_cut_anew_replaces_its_older_self(archive, is_deleted):
    _, old, _ = archive.add(1, 2, 3)
    archive.run()
    times = pixels(archive.store).time
    newer = old.with_name(old.name.replace("015906", "015910").replace("20240301", "20240401"))
    geotiff(newer, 3 * ts.open_stack(old).VV.values)
    if is_deleted:
        old.unlink()
    for flags in ((), ("--reprocess",)):
        archive.run(*flags)
        found = pixels(archive.store)
        assert found.VV[:, :, :30].mean(("y", "x")).values == pytest.approx([0.05, 0.15, 0.05], rel=0.05)
        assert abs(found.time - times.values).max() <= np.timedelta64(4, "s")


@pytest.mark.parametrize(
    ("first", "second", "is_accepted"),
    [(None, 0, True), (None, 300, True), (300, 600, True), (300, None, True), (None, -60, False), (-60, 0, False)],
)
def test_a_box_may_change_if_it_cuts_no_stored_scene_otherwise(archive, first, second, is_accepted):
    def state_box(margin):
        archive.configure()
        if margin is not None:
            archive.state(f"bbox = {[300_000 - margin, 3_998_080 - margin, 302_400 + margin, 4_000_000 + margin]}")

    state_box(first)
    archive.add(1, 2)
    archive.run()
    before = pixels(archive.store)
    archive.clear()
    state_box(second)
    archive.add(3)
    archive.run(status=0 if is_accepted else 2)
    assert pixels(archive.store).sizes["time"] == 2 + is_accepted
    assert_same(pixels(archive.store).isel(time=slice(2)), before)


def test_a_new_scene_that_gives_no_answer_joins_later_as_if_it_had(archive):
    archive.add(1, 2, 3, 4)
    archive.run()
    shutil.move(archive.incoming, archive.home / "all")
    late, *_ = archive.add(5, 6, 7, 8)
    with no_answer(late.name):
        assert days(archive.report(status=1)) == [6, 7, 8]
    archive.run()
    assert_same(archive.store, at_once([archive.home / "all", archive.incoming]))


def test_reprocessing_drops_a_scene_only_if_no_source_names_it(archive, monkeypatch):
    first = scene(archive.incoming / "a", 1)
    scene(archive.incoming / "b", 2)
    archive.run()
    with monkeypatch.context() as patches:  # the search misses it, and does not know
        patches.setattr(files, "SYSTEM_DIRECTORY_NAMES", ("a",))
        assert str(first) in archive.run("--reprocess", status=1)["failed"][0]["error"]
    recipe = archive.home / "recipe.toml"
    recipe.write_text(recipe.read_text().replace('"incoming"', '"incoming/b"'))
    assert archive.report("--reprocess")["dates"] == 1


def test_a_sidecar_that_cannot_be_read_changes_no_date(archive):
    (path,) = archive.add(1)
    sidecar = '<PAMDataset><PAMRasterBand band="1"><Scale>2</Scale></PAMRasterBand></PAMDataset>'
    path.with_suffix(".tif.aux.xml").write_text(sidecar)
    archive.run()
    before = snapshot(archive.store)
    with no_answer(".aux.xml"), rasterio.Env(GDAL_PAM_ENABLED=False):
        assert "when the storage is available" in archive.run(status=1)["failed"][0]["error"]
    assert snapshot(archive.store) == before


@pytest.mark.parametrize("target", ["../../incoming", "nowhere"])
def test_a_link_in_a_store_stays_a_link(archive, target):
    archive.add(1, 3)
    archive.run()
    (archive.store / "notes").symlink_to(target)
    archive.add(2)
    assert archive.report()["action"] == "revised"
    assert os.readlink(archive.store / "notes") == target


def test_a_broken_stray_store_holds_up_no_scene(archive):
    Directory(str(archive.home / "archive/backup.zarr")).put(".tilespeckle/manifest.json", b"rot")
    archive.add(1)
    assert [report["action"] for report in archive.run(status=1)["stores"]] == ["failed", "created"]


@only_moto
@pytest.mark.slow
def test_a_move_that_drops_a_variable_is_finished_after_an_outage(archive, s3, monkeypatch):
    archive.configure(path=f"{s3}/archive")
    archive.add(1), archive.add(1, pol="VH")
    archive.run()
    archive.state('bands = "VV"')

    def delete(folder, key, real=BucketDirectory.delete):
        if key == "VH/.zarray":
            raise StorageError("No answer.")
        real(folder, key)

    monkeypatch.setattr(commit, "MOVE_PAUSES", ())
    with mock.patch.object(BucketDirectory, "delete", delete):
        archive.run("--reprocess", status=1)
    assert list(ts.open_stack(archive.report()["path"])) == ["VV"]
