"""Outputs that are written, continued and repaired on different devices, and on a cluster."""

import json
import sys

import pytest

import tilespeckle as ts
from tests.archive.conftest import Archive
from tests.cluster import Cluster
from tests.devices.agreement import assert_agree, read_record
from tests.scenes import pixels, scene, snapshot
from tilespeckle.filters.devices import get_backend_name
from tilespeckle.tiling.cluster import connect


@pytest.fixture
def archive(tmp_path, command):
    return Archive(tmp_path, command)


def set_recipe_device(archive, device):
    archive.configure(f'span = 3\n[compute]\ndevice = "{device}"', name=None)


def test_command_writes_on_a_device(device, command, tmp_path):
    source = scene(tmp_path, 1)
    command("despeckle", source, "-o", tmp_path / "clean.zarr", "--device", device)
    result = pixels(tmp_path / "clean.zarr")
    assert_agree(result, ts.despeckle(ts.open_stack(source)))
    assert read_record(result.VV)["backend"] == get_backend_name(device)


def test_archive_continues_on_another_device_without_reprocessing(device, archive):
    set_recipe_device(archive, "cpu")
    archive.add(1, 2)
    archive.run()
    files = snapshot(archive.store)
    set_recipe_device(archive, device)
    assert archive.report()["action"] == "unchanged"
    assert snapshot(archive.store) == files

    archive.add(3)
    report = archive.report()
    assert (report["action"], len(report["dates_written"])) == ("appended", 1)
    record = read_record(pixels(archive.store).VV)
    assert (record["backend"], record["other_backends"]) == (get_backend_name(device), {"numba": [0, 1]})

    archive.add(4)
    assert len(archive.report("--device", "cpu")["dates_written"]) == 1
    record = read_record(pixels(archive.store).VV)
    assert "backend" not in record
    assert record["other_backends"] == {get_backend_name(device): [2]}


def test_recipe_with_a_missing_gpu_fails_before_any_work(archive):
    set_recipe_device(archive, "cuda:99")
    archive.add(1)
    (failure,) = archive.run(status=2)["failed"]
    assert "device is 'cuda:99'" in failure["error"]
    assert not (archive.home / "archive").exists()
    assert archive.report("--dry-run")["action"] == "created"


def test_interrupted_output_continues_on_another_device(device, command, tmp_path, monkeypatch):
    from tilespeckle.filters.learned import torch_backend

    source = scene(tmp_path, 1, shape=(64, 1000))
    arguments = ["despeckle", source, "-o", tmp_path / "clean.zarr", "--tile", 512, "--workers", 1]
    estimators = [torch_backend.estimate_image]

    def fail_after_one_tile(*args):
        if not estimators:
            raise ts.TilespeckleError("The device failed.")
        return estimators.pop()(*args)

    monkeypatch.setattr(torch_backend, "estimate_image", fail_after_one_tile)
    command(*arguments, "--device", device, status=1)
    assert "after 1 from an earlier run" in command(*arguments).err
    assert_agree(pixels(tmp_path / "clean.zarr"), ts.despeckle(ts.open_stack(source)))


def test_repair_uses_the_default_device_and_records_it(device, tmp_path, monkeypatch):
    from tilespeckle.filters.learned import torch_backend

    store = tmp_path / "clean.zarr"
    ts.write(ts.despeckle(ts.open_stack(scene(tmp_path, 1)), device=device), store)
    expected = pixels(store)
    next((store / "VV").glob("0*")).unlink()
    monkeypatch.delattr(torch_backend, "estimate_image")
    with pytest.warns(ts.TilespeckleWarning, match="all of it is made anew"):
        assert ts.verify(store, repair=True).ok
    assert ts.verify(store).ok
    assert_agree(pixels(store), expected)
    manifest = json.loads((store / ".tilespeckle/manifest.json").read_text())
    (repaired,) = manifest["arrays"]["VV"]["origin"]["filtering"]["earlier"]
    assert "backend" not in repaired


@pytest.mark.slow
def test_only_the_workers_need_the_device(device, tmp_path, monkeypatch):
    for day in (1, 2):
        scene(tmp_path / "scenes", day)
    stack = ts.open_stack(tmp_path / "scenes")
    expected = ts.despeckle(stack).compute()
    monkeypatch.setitem(sys.modules, "torch", None)
    with Cluster(workers=1) as cluster, connect(cluster.address, 1):
        ts.write(ts.despeckle(stack, device=device), tmp_path / "clean.zarr")
        assert_agree(pixels(tmp_path / "clean.zarr"), expected)
        assert_agree(ts.despeckle(stack * 1, device=device).compute(), expected)
        with pytest.raises(ts.TilespeckleError, match=r"device is 'cuda:99', but on the worker at tcp://127"):
            ts.despeckle(stack, device="cuda:99")
        with pytest.raises(ts.TilespeckleError, match="but PyTorch cannot be imported"):
            ts.despeckle(stack.compute(), device=device)
