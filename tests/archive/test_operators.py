"""What operators and their providers do to an archive, and what a monitor is told."""

import json
import shutil
from unittest import mock

import numpy as np
import pytest
import xarray as xr

import tilespeckle as ts
from tests.archive.conftest import at_once, days, either_recipe
from tests.scenes import assert_same, geotiff, pixels, snapshot
from tests.store.faults import Cut, failing


def speckle(looks, seed=0, shape=(96, 96)):
    return 0.1 * np.random.default_rng(seed).gamma(looks, 1 / looks, shape)


@pytest.mark.parametrize("zarr_format", [2, 3])
@either_recipe
def test_a_users_variables_and_attributes_survive(archive, zarr_format):
    with (archive.home / "recipe.toml").open("a") as recipe:
        recipe.write(f"zarr_format = {zarr_format}")
    archive.add(1, 3)
    archive.run()
    clean = pixels(archive.store)
    mine = xr.Dataset({"twice": 2 * clean.VV, "mean": clean.VV.mean("time")}, attrs={"site": "delta"})
    mine.drop_encoding().drop_vars("spatial_ref").to_zarr(archive.store, mode="a")
    (archive.store / "NOTES.txt").write_text("mine")
    for day, left, flags in ((4, 0, ()), (2, 0, ()), (5, -8, ()), (6, 0, ["--reprocess"])):
        archive.add(day, left=left)
        archive.run(*flags)
        found = pixels(archive.store)
        assert_same(found[["twice", "mean"]].sel(mine[["time", "x"]].indexes), mine)
        assert found.twice.count() == mine.twice.count()
        assert (found.site, (archive.store / "NOTES.txt").read_text()) == ("delta", "mine")
        assert ts.verify(archive.store).stores[0].faults == {}


@pytest.mark.parametrize(("dtype", "nodata"), [("float32", np.nan), ("float32", -9999.0), ("int16", -1)])
def test_new_dates_of_a_users_variable_are_nodata_whatever_zarr_fills_it_with(archive, dtype, nodata):
    with (archive.home / "recipe.toml").open("a") as recipe:
        recipe.write("zarr_format = 3")
    archive.add(1, 2)
    archive.run()
    flood = xr.zeros_like(pixels(archive.store).VV).drop_attrs().drop_encoding().drop_vars("spatial_ref")
    flood[1, :9] = 1  # the first date is all fill value, so no chunk of it is stored
    encoding = {"flood": {"dtype": dtype, "_FillValue": nodata, "fill_value": 0, "chunks": (1, 64, 80)}}
    flood.to_dataset(name="flood").to_zarr(archive.store, mode="a", encoding=encoding)
    for day in (3, 4):
        archive.add(day)
        archive.run()
        found = pixels(archive.store).flood
        assert np.array_equal(found[:2], flood)
        assert found[2:].isnull().all()
        assert ts.verify(archive.store).stores[0].faults == {}


@pytest.mark.parametrize("name", ["backup.zarr", "a_00000000.zarr"])
@either_recipe
def test_a_copy_of_a_store_gets_no_updates(archive, name):
    archive.add(1, 2)
    archive.run()
    live = archive.store
    before = snapshot(copy := shutil.copytree(live, live.with_name(name)))
    archive.add(3)
    assert f"{name} is a copy" in archive.run()["warnings"][0]
    assert (pixels(live).sizes["time"], snapshot(copy)) == (3, before)


def test_a_withdrawn_date_leaves_the_store_and_the_pools(archive):
    _, bad, *_ = archive.add(1, 2, 3, 4, 5)
    archive.run()
    archive.state("withdraw = [2024-01-02]")
    summary = archive.run()
    assert (days(summary["stores"][0]), summary["left_out"][0]["path"]) == ([3, 4], str(bad))
    bad.unlink()
    assert_same(archive.store, at_once(archive.incoming))
    assert archive.report()["action"] == "unchanged"


def test_a_date_is_withdrawn_without_any_input(archive):
    archive.add(1, 2, 3, 4, 5, 6, 7)
    archive.run()
    before = pixels(archive.store)
    archive.clear()
    archive.state('withdraw = ["2024-01-02T01:59"]')
    assert "stay pooled with a withdrawn date" in archive.run()["warnings"][0]
    assert_same(archive.store, before.drop_isel(time=1))


def test_the_model_follows_later_scenes(archive):
    archive.configure("span = 3")
    for first, looks in ((1, 12), (4, 3)):
        for day in range(first, first + 3):
            geotiff(archive.add(day)[0], speckle(looks, day))
        assert days(archive.report()) == [first, first + 1, first + 2]
        assert json.loads(pixels(archive.store).VV.tilespeckle)["noise"]["looks"] == pytest.approx(looks, rel=0.1)
    before = pixels(archive.store)
    (archive.store / "VV/1.0.0").unlink()
    assert ts.verify(archive.store, repair=True).ok
    assert_same(archive.store, before)


def test_blank_scenes_decide_nothing_and_wipe_nothing(archive):
    archive.configure("")
    blank = np.full((96, 96), np.nan)
    geotiff(archive.add(1)[0], blank)
    assert archive.run()["stores"] == []
    path = geotiff(archive.add(2)[0], 10 * np.log10(speckle(4)))
    geotiff(archive.add(2, pol="VH")[0], blank)
    assert archive.report()["variables"] == ["VV"]
    before = pixels(archive.store)
    assert (before.VV.units, before.VV.count()) == ("dB", blank.size)
    geotiff(path, blank)
    assert str(path) in [entry["path"] for entry in archive.run()["left_out"]]
    assert_same(archive.store, before)


def test_another_calibration_is_refused(archive):
    for day, kind in ((1, "gamma0"), (2, "sigma0")):
        path = geotiff(archive.incoming / f"orbit5_2024010{day}T0530_VV_{kind}.tif", speckle(4, day))
        summary = archive.run(status=day - 1)
    assert [failure["path"] for failure in summary["failed"]] == [str(path)]
    with pytest.warns(ts.TilespeckleWarning, match="gamma nought and .* sigma nought"):
        ts.open_stack(archive.incoming)


@either_recipe
def test_a_stray_twin_stops_no_store(archive):
    for day in (1, 2):
        geotiff(archive.incoming / f"2024-01-0{day}/VV.tif", speckle(4, day))
    archive.run()
    stray = geotiff(archive.incoming / "2024-01-02/old_VV.tif", speckle(4))
    geotiff(archive.incoming / "2024-01-03/VV.tif", speckle(4, 3))
    summary = archive.run(status=1)
    assert ([failure["path"] for failure in summary["failed"]], days(summary["stores"][0])) == ([str(stray)], [3])


def test_grids_a_fraction_of_a_pixel_apart_are_reported(archive):
    archive.add(1)
    archive.add(2, left=0.3)
    assert "0.30 of a pixel" in archive.run()["warnings"][0]


@either_recipe
def test_options_that_change_no_pixel_are_accepted(archive):
    archive.add(1)
    archive.run()
    archive.state('units = "intensity"\ndenoise = false')
    archive.add(2)
    assert days(archive.report()) == [2]


@either_recipe
def test_an_emptied_manifest_is_restored(archive):
    archive.add(1, 2)
    archive.run()
    archive.clear()
    (archive.store / ".tilespeckle/manifest.json").write_bytes(b"")
    assert ts.verify(archive.store).stores[0].faults == {".tilespeckle/manifest.json": "damaged"}
    archive.add(3)
    assert "restored" in archive.run()["warnings"][0]
    assert pixels(archive.store).sizes["time"] == 3
    assert ts.verify(archive.store).ok


def test_every_file_of_an_archive_is_synced_before_it_gets_its_name(archive):
    archive.add(1, 2)
    with mock.patch("tilespeckle.io.storage.folder._sync_path") as sync:
        archive.run()
    drafts = [call for call in sync.call_args_list if call.args[0].endswith(".partial")]
    assert len(drafts) >= len(snapshot(archive.store))


def test_a_first_run_that_died_leaves_no_orphan(archive):
    archive.add(2, 3)
    with pytest.raises(Cut), failing(6, Cut()):
        ts.run(archive.home / "recipe.toml")
    archive.add(1, left=1)
    archive.run()
    assert pixels(archive.store).sizes["time"] == 3


def test_a_monitor_always_gets_a_summary(archive):
    archive.add(1)
    (archive.incoming / "lost+found").mkdir()
    with failing(3, KeyboardInterrupt()):
        assert archive.run(status=130)["failed"][0]["error"] == "The run was stopped."
    recipe = archive.home / "recipe.toml"
    recipe.write_text(recipe.read_text().replace('"incoming"', '"incoming/*.tiff"'))
    assert "no file matches" in archive.run()["warnings"][0]
    archive.configure("spam = 3")
    assert archive.run(status=2).items() >= {"status": "failed", "warnings": [], "stores": []}.items()


@either_recipe
def test_python_gets_typed_results_for_a_whole_archive(archive):
    archive.add(1)
    archive.add(2, orbit=64)
    archive.add(3)[0].write_bytes(b"")
    summary = ts.run(archive.home / "recipe.toml")
    assert (summary.ok, len(summary.failed), [store.action for store in summary.stores]) == (False, 1, ["created"] * 2)
    first = min((archive.home / "archive").iterdir())
    (first / "VV/0.0.0").unlink()
    assert [store.faults for store in ts.verify(first.parent).stores] == [{"VV/0.0.0": "missing"}, {}]
    assert archive.command("verify", first.parent, status=1).out == f"missing {first.name}/VV/0.0.0\n"
