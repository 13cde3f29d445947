"""The next run removes the temporary files of a killed run, and never those of a live run."""

import subprocess
import sys
import zipfile
from contextlib import contextmanager

import dask
import pytest
from numpy.testing import assert_array_equal

import tilespeckle as ts
from tests.products import speckle, write_raster
from tests.store.faults import Cut
from tilespeckle.errors import StorageError
from tilespeckle.scratch import ScratchDirectory
from tilespeckle.store import writer

HOLD_SCRATCH_DIRECTORY = """
import sys
from pathlib import Path
from tilespeckle.scratch import ScratchDirectory
directory = ScratchDirectory(sys.argv[1])
Path(directory.path, "cube.nc").touch()
print(flush=True)
sys.stdin.read()
"""
HOLD_DRAFTS = """
import sys
from tilespeckle.io.storage.folder import folder_at
from tilespeckle.io.storage.lock import locked
output = folder_at(sys.argv[1])
with locked(output), output.parent.atomic_write(sys.argv[2]) as draft, open(draft, "w"):
    print(flush=True)
    sys.stdin.read()
"""


@contextmanager
def run_until_killed(script, *arguments):
    command = [sys.executable, "-c", script, *arguments]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline()
            yield
        finally:
            process.kill()


@pytest.fixture
def temporary_root(tmp_path):
    with dask.config.set({"temporary-directory": str(tmp_path / "scratch")}):
        yield tmp_path / "scratch"


@pytest.fixture
def zipped_cube(tmp_path):
    ts.write(ts.simulate((16, 16), dates=2), tmp_path / "cube.nc")
    with zipfile.ZipFile(tmp_path / "cube.zip", "w") as archive:
        archive.write(tmp_path / "cube.nc", "cube.nc")
    return tmp_path / "cube.zip"


def test_scratch_directory_is_removed_only_after_its_process_is_killed(temporary_root, tmp_path):
    with run_until_killed(HOLD_SCRATCH_DIRECTORY, temporary_root):
        (temporary_root / "tilespeckle-notes.lock").touch()
        ts.write(ts.simulate((16, 16)), tmp_path / "first.zarr")
        assert len(list(temporary_root.glob("*/cube.nc"))) == 1
    ts.write(ts.simulate((16, 16)), tmp_path / "second.zarr")
    assert [path.name for path in temporary_root.iterdir()] == ["tilespeckle-notes.lock"]


def test_scratch_directories_of_one_process_do_not_remove_each_other(temporary_root):
    with ScratchDirectory(), ScratchDirectory():
        assert sum(path.is_dir() for path in temporary_root.iterdir()) == 2
    assert not list(temporary_root.iterdir())


def test_missing_temporary_directory_is_created(temporary_root, zipped_cube):
    assert_array_equal(ts.open_stack(zipped_cube).VV, ts.simulate((16, 16), dates=2).VV)


def test_unusable_temporary_directory_is_named(temporary_root, zipped_cube):
    temporary_root.touch()
    with pytest.raises(StorageError, match=r"scratch.*DASK_TEMPORARY_DIRECTORY"):
        ts.open_stack(zipped_cube)


@pytest.mark.slow
@pytest.mark.parametrize("key", ["a.zarr/VV/0.0", ".a.zarr.lock"])
def test_drafts_of_a_killed_writer_are_removed(tmp_path, key):
    ts.write(ts.simulate((16, 16)), tmp_path / "a.zarr")
    with run_until_killed(HOLD_DRAFTS, tmp_path / "b.html", "b.html"):
        with run_until_killed(HOLD_DRAFTS, tmp_path / "a.zarr", key):
            assert len(list(tmp_path.rglob("*.partial"))) == 2
        assert ts.verify(tmp_path / "a.zarr", repair=True).ok
        assert [path.parent for path in tmp_path.rglob("*.partial")] == [tmp_path]
    assert len(list(tmp_path.glob("*.partial"))) == 1


def test_staging_directory_that_is_not_resumed_is_removed(tmp_path, monkeypatch):
    def interrupt(*_, **__):
        raise Cut

    ts.write(ts.simulate((16, 16)), tmp_path / "a.zarr")
    with monkeypatch.context() as patch:
        patch.setattr(writer, "_finish", interrupt)
        with pytest.raises(Cut):
            ts.write(ts.simulate((16, 16), seed=1), tmp_path / "a.zarr", overwrite=True)
    assert (tmp_path / ".a.zarr.new").is_dir()
    (tmp_path / "a.zarr").rename(tmp_path / "b.zarr")
    ts.write(ts.simulate((16, 16)), tmp_path / "a.zarr")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.zarr", "b.zarr"]


def test_batch_removes_the_staging_directory_of_a_finished_file(tmp_path, command):
    for name, shape in (("first_VV.tif", (40, 50)), ("second_VV.tif", (30, 30))):
        write_raster(tmp_path / "in" / name, speckle(shape))
    arguments = "despeckle", tmp_path / "in", "-o", tmp_path / "out", "--format", "cog", "--filter", "boxcar"
    command(*arguments)
    outputs = sorted((tmp_path / "out").iterdir())
    (tmp_path / "out" / f".{outputs[0].name}.parts/VV").mkdir(parents=True)
    assert "up to date" in command(*arguments).err
    assert sorted((tmp_path / "out").iterdir()) == outputs
