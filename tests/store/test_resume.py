"""Interruptions at chosen moments, in this process. Real kills are in tests/cli/test_kills.py."""

import errno
import itertools
import json
import os
import shutil
import time
from pathlib import Path

import pytest
import xarray as xr
import zarr

import tilespeckle as ts
from tests.dependencies import requires_constriction
from tests.scenes import assert_same, corrupt, pixels, scene, snapshot
from tests.store.faults import Cut, failing
from tilespeckle.io.storage.folder import folder_at
from tilespeckle.io.storage.lock import EXPIRY_SECONDS, locked

OPTIONS = ["--filter", "kuan", "--looks", "4.4", "--tile", "512", "--workers", "1"]


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """Two dates in four tiles, and their right result."""
    folder = tmp_path_factory.mktemp("job")
    for day in (1, 13):
        scene(folder / "in", day, (40, 1600), tiled=True, compress="deflate")
    return folder / "in", ts.despeckle(ts.open_stack(folder / "in"), "kuan", looks=4.4).compute()


def test_a_full_disk_is_named_and_the_rerun_does_only_the_rest(job, tmp_path, command):
    arguments = ["despeckle", job[0], "-o", tmp_path / "a.zarr", *OPTIONS]
    with failing(after=8, error=OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))):
        assert "No space left on device" in command(*arguments, status=1).err
    with pytest.raises(FileNotFoundError):
        xr.open_zarr(tmp_path / "a.zarr")
    assert "unfinished" in command("info", tmp_path / "a.zarr", status=2).err
    assert "unfinished" in command("verify", tmp_path / "a.zarr", status=1).err
    for flag, value in {"window": 5, "looks": 3, "temporal": "quegan", "span": 1}.items():
        assert f"other options (filter.{flag} was" in command(*arguments, f"--{flag}", value, status=2).err
    assert "after 2 from an earlier run" in command(*arguments).err
    assert_same(tmp_path / "a.zarr", job[1])


def test_a_chunk_damaged_between_runs_is_made_again(job, tmp_path, command):
    arguments = ["despeckle", job[0], "-o", tmp_path / "a.zarr", *OPTIONS]
    with failing(after=8):
        command(*arguments, status=1)
    next((tmp_path / "a.zarr/VV").glob("0.*")).write_bytes(b"")
    command(*arguments)
    assert_same(tmp_path / "a.zarr", job[1])


@pytest.mark.slow
@pytest.mark.parametrize("overwrite", [False, True])
def test_a_cut_at_any_write_leaves_the_old_result_or_the_new_or_none(job, tmp_path, overwrite):
    store, old = tmp_path / "a.zarr", job[1].isel(time=[0], x=slice(9))
    new = job[1].isel(x=slice(520))
    for step in itertools.count(0, 2):
        shutil.rmtree(store, ignore_errors=True)
        if overwrite:
            ts.write(old, store)
        try:
            with failing(after=step, error=Cut()):
                ts.write(new, store, overwrite=overwrite)
            break
        except Cut:
            if (store / ".zmetadata").exists():
                assert pixels(store).equals(new) or (overwrite and pixels(store).equals(old))
        ts.write(new, store, overwrite=overwrite)
        assert_same(store, new)
        assert os.listdir(tmp_path) == ["a.zarr"]
    assert step > 20


def test_a_corrupt_block_fails_the_run_and_a_mended_file_finishes_it(job, tmp_path, command):
    shutil.copytree(job[0], tmp_path / "in")
    bad = sorted((tmp_path / "in").iterdir())[1]
    corrupt(bad)
    arguments = ["despeckle", tmp_path / "in", "-o", tmp_path / "a.zarr", *OPTIONS]
    assert bad.name in command(*arguments, status=1).err
    assert not (tmp_path / "a.zarr/.zgroup").exists()
    shutil.copy(job[0] / bad.name, bad)
    command(*arguments)
    assert_same(tmp_path / "a.zarr", job[1])


@pytest.mark.parametrize(
    "encoding",
    [
        [],
        pytest.param(["--zarr-format", "3", "--max-error", "0.03", "--codec", "pyramid"], marks=requires_constriction),
    ],
)
def test_verify_names_faults_and_repair_mends_only_them(job, tmp_path, command, encoding):
    store = tmp_path / "a.zarr"
    command("despeckle", job[0], "-o", store, *OPTIONS, *encoding)
    assert command("verify", store).out == ""
    expected, before = pixels(store), snapshot(store)
    missing, damaged, small = ("VV/c/0/0/0", "VV/c/1/0/0", "x/c/0") if encoding else ("VV/0.0.1", "VV/1.0.3", "x/0")
    (store / missing).unlink()
    for key in (damaged, small):
        (store / key).write_bytes((store / key).read_bytes()[:-1])
    lines = command("verify", store, status=1).out.splitlines()
    assert lines == [f"missing {missing}", f"damaged {damaged}", f"damaged {small}"]
    command("verify", store, "--repair")
    command("verify", store)
    assert_same(store, expected)
    after = snapshot(store)
    untouched = [key for key in before if key.startswith("VV/") and key.endswith((".2", "json"))]
    assert [after[key] for key in untouched] == [before[key] for key in untouched] != []


def test_repair_refuses_an_input_that_has_changed(tmp_path, command):
    source, store = scene(tmp_path, 1), tmp_path / "a.zarr"
    ts.write(ts.despeckle(ts.open_stack(source), "lee_sigma"), store)
    next((store / ".tilespeckle/checksums").iterdir()).write_text("[")
    command("verify", store, "--repair")
    (store / "VV/0.0").unlink()
    scene(tmp_path, 1, seed=99)
    assert "is gone or has changed" in command("verify", store, "--repair", status=1).out


def test_a_second_writer_is_refused_while_the_first_lives(job, tmp_path):
    with locked(folder_at(tmp_path / "a.zarr")), pytest.raises(ts.TilespeckleError, match=f"process {os.getpid()}"):
        ts.write(job[1], tmp_path / "a.zarr")


def test_the_lock_of_another_machine_lapses_and_its_holder_then_stops(job, tmp_path):
    lock = tmp_path / ".a.zarr.lock"
    with locked(folder_at(tmp_path / "a.zarr")) as held:
        card = json.loads(lock.read_text()) | {"machine": "elsewhere"}
        lock.write_text(json.dumps(card))
        with pytest.raises(ts.TilespeckleError, match="on elsewhere"):
            ts.write(job[1], tmp_path / "a.zarr")
        lock.write_text(json.dumps(card | {"renewed": time.time() - EXPIRY_SECONDS}))
        ts.write(job[1], tmp_path / "a.zarr")
        with pytest.raises(ts.TilespeckleError, match="taken over"):
            held.check()


def test_a_store_of_format_1_opens_and_verifies(command):
    store = Path(__file__).parent / "format-1.zarr"
    command("verify", store)
    found = ts.open_stack(store)
    assert found.VV.shape == (3, 24, 32)
    assert found.VV.mean("time").values[:, :8].mean() == pytest.approx(0.05, rel=0.05)
    assert found.relative_orbit.values.tolist() == [137] * 3


def test_a_later_format_is_refused_by_name(job, tmp_path, command):
    ts.write(job[1], tmp_path / "a.zarr")
    (tmp_path / "a.zarr/.tilespeckle/manifest.json").write_text('{"format": 4}')
    assert "store format 4" in command("verify", tmp_path / "a.zarr", status=2).err


def test_a_foreign_array_is_not_resumed_since_its_files_may_have_changed(job, tmp_path):
    def write():
        ts.write(xr.open_zarr(tmp_path / "in.zarr"), tmp_path / "a.zarr")

    ts.write(job[1], tmp_path / "in.zarr")
    with failing(after=7), pytest.raises(ts.TilespeckleError):
        write()
    zarr.open_array(tmp_path / "in.zarr/VV", mode="r+")[...] = 7
    write()
    assert (pixels(tmp_path / "a.zarr").VV == 7).all()
