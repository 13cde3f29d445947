"""What releases 0.1.0 and 0.2.0 stored still opens, verifies, repairs, resumes and grows."""

import itertools
import json
import shutil
import tarfile
from contextlib import suppress

import numpy as np
import pytest

import tilespeckle as ts
from tests.released.make import HERE, RELEASES, SHAPE, add_scenes
from tests.scenes import assert_same, pixels, scene, snapshot
from tests.store.faults import Cut, failing

STORES = [name for release in RELEASES.values() for name in release.stores]
INTERRUPTED = {name: options for release in RELEASES.values() for name, options in release.interrupted.items()}


def assert_verifies_and_repairs(store, command, *, to_the_bit):
    before = pixels(store)
    command("verify", store)
    chunk = min(path for path in (store / "VV").rglob("[0-9]*") if path.is_file())
    chunk.write_bytes(b"rot")
    assert "damaged" in command("verify", store, status=1).out
    command("verify", store, "--repair")
    command("verify", store)
    after = pixels(store)
    if to_the_bit:
        assert_same(after, before)
    assert_same(after.isel(time=slice(1, None)), before.isel(time=slice(1, None)))
    assert np.abs(10 * np.log10(after.VV / before.VV)).mean() < 0.3


@pytest.mark.parametrize("name", STORES)
def test_a_store_opens_verifies_and_repairs(name, home, command):
    if "pyramid" in name:
        pytest.importorskip("constriction")
    found, given = ts.open_stack(home / "out.zarr").VV, ts.open_stack(home / "in").VV
    assert found.shape == (2, *SHAPE)
    assert float(found[..., :32].mean()) == pytest.approx(0.05, rel=0.05)
    assert found[..., :32].std() < given[..., :32].std() / 2
    assert_verifies_and_repairs(home / "out.zarr", command, to_the_bit="default" not in name)


@pytest.mark.parametrize("name", INTERRUPTED)
def test_an_interrupted_output_finishes(name, home, command):
    def despeckle(output, *more, status=0):
        return command("despeckle", home / "in", "-o", home / output, *INTERRUPTED[name], *more, status=status).err

    assert "other options" in despeckle("out.zarr", "--filter", "lee", status=2)
    assert "from an earlier run" not in despeckle("out.zarr")  # those releases took all zeros for nodata
    despeckle("fresh.zarr")
    assert_same(home / "out.zarr", home / "fresh.zarr")
    command("verify", home / "out.zarr")


@pytest.mark.parametrize("name", RELEASES["c8ea42b"].archives)
def test_an_archive_rests_and_grows(name, home, command):
    def run():
        (report,) = json.loads(command("run", home / "recipe.toml").out)["stores"]
        return report

    (store,) = (home / "archive").glob("*.zarr")
    old, files = pixels(store), snapshot(store)
    assert run()["action"] == "unchanged"
    assert snapshot(store) == files

    for polarisation in old.data_vars:
        scene(home / "in", 4, SHAPE, pol=polarisation)
    report = run()
    assert (report["action"], len(report["dates_written"])) == ("appended", 1)
    assert_same(pixels(store).isel(time=slice(3)), old)
    assert "radiometry revision 2" in report["revision"]
    assert json.loads(pixels(store).VV.tilespeckle)["filter"] == json.loads(old.VV.tilespeckle)["filter"]
    assert run()["action"] == "unchanged"
    assert_verifies_and_repairs(store, command, to_the_bit=name == "archive")


@pytest.mark.parametrize(
    ("name", "filter"), [("0.2-archive-default", "learned"), ("0.2-archive-default-multilooked", "dct")]
)
def test_an_archive_whose_inputs_are_deleted_rests_and_grows(name, filter, home, command):
    def run():
        summary = json.loads(command("run", home / "recipe.toml").out)
        assert summary["warnings"] == []
        return summary["stores"][0]

    (store,) = (home / "archive").glob("*.zarr")
    old, files = pixels(store), snapshot(store)
    assert json.loads(old.VV.tilespeckle)["filter"] == filter
    command("verify", store)
    assert (run()["action"], snapshot(store)) == ("unchanged", files)

    for day in (5, 6):  # they are pooled with the copies that the release kept of its inputs
        add_scenes(home, [day])
        assert (report := run()).items() >= {"action": "appended", "dates": day}.items()
        assert "--reprocess gives neighbours" in report["revision"]
    new = pixels(store)
    assert_same(new.isel(time=slice(4)), old)
    assert json.loads(new.VV.tilespeckle).items() >= {"filter": filter, "temporal": "geometric"}.items()
    truth = np.where(np.arange(SHAPE[1]) < 40, 0.05, 0.2)
    errors = np.sqrt((np.log(new.VV / truth) ** 2).mean(("y", "x")))
    assert errors[4:].max() < errors[0]  # which had no pool
    command("verify", store)


@pytest.mark.parametrize("name", ["0.2-archive-default", "0.2-archive-default-multilooked"])
def test_a_reprocessed_archive_takes_the_default_method_for_good(name, home, command):
    add_scenes(home, [1, 2, 3, 4])
    command("run", home / "recipe.toml", "--reprocess")
    add_scenes(home, [5])
    (report,) = json.loads(command("run", home / "recipe.toml").out)["stores"]
    assert (report["action"], "revision" in report) == ("appended", False)
    record = json.loads(pixels(report["path"]).VV.tilespeckle)
    assert (record["filter"], record["temporal"]) == ("learned", "neighbours")


@pytest.mark.parametrize("name", RELEASES["bd2c6eb"].matrices)
def test_a_matrix_opens_verifies_and_repairs(name, home, command):
    store = home / "out.zarr"
    before = ts.open_stack(store).compute()
    coherence = np.hypot(before.C12_real, before.C12_imag) / np.sqrt(before.C11 * before.C22)
    assert float(coherence.mean()) == pytest.approx(0.6, abs=0.03)
    command("verify", store)
    (store / "C12_real/0.0").unlink()
    command("verify", store, "--repair")
    np.testing.assert_allclose(pixels(store).C12_real, before.C12_real, rtol=0.05)  # the weights are newer


def test_an_archive_becomes_format_2_without_its_inputs_wherever_a_run_dies(tmp_path):
    with tarfile.open(HERE / "c8ea42b.tar.xz") as bundle:
        bundle.extractall(tmp_path, filter="data")
    shutil.rmtree(tmp_path / "archive/in")
    scene(tmp_path / "archive/in", 4, SHAPE)
    for step in itertools.count(0, 4):
        home = shutil.copytree(tmp_path / "archive", tmp_path / f"cut-{step}")
        (store,) = (home / "archive").glob("*.zarr")
        old = pixels(store)
        with suppress(Cut), failing(step, Cut()):
            ts.run(home / "recipe.toml")
            break
        assert_same(pixels(store).isel(time=slice(3)), old)
        assert ts.verify(store).ok
        assert ts.run(home / "recipe.toml").ok
        assert pixels(store).sizes["time"] == 4
        assert json.loads((store / ".tilespeckle/manifest.json").read_text())["format"] == 2
    assert step > 20
