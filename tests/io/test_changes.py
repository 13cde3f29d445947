"""An input that changes after it was opened is noticed, and an outage is not taken for absence."""

import errno
import os
import shutil
from unittest import mock

import numpy as np
import pytest

import tilespeckle as ts
from tests.io.server import serving
from tests.s3 import upload
from tests.scenes import geotiff
from tilespeckle.errors import BadFileError, StorageError
from tilespeckle.io.read import changes
from tilespeckle.io.storage import files, remote
from tilespeckle.io.storage.folder import folder_at


def image(seed):
    return ts.simulate((40, 600), seed=seed).compute()


WRITERS = {
    "strips.tif": lambda path, data: geotiff(path, data.VV.values),
    "tiles.tif": lambda path, data: geotiff(path, data.VV.values, tiled=True),
    "deflated.tif": lambda path, data: geotiff(path, data.VV.values, compress="deflate"),
    "a.npy": lambda path, data: np.save(path, data.VV.values),
    "a.nc": lambda path, data: data.to_netcdf(path),
    "a.zarr": lambda path, data: data.to_zarr(path, mode="w", zarr_format=2),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("change", ["replaced", "removed"])
def test_a_file_that_changes_gives_no_output(tmp_path, name, change):
    WRITERS[name](path := tmp_path / name, image(1))
    stack = ts.open_stack(path)
    stack.compute()  # so that it is open, and was found unchanged a moment ago
    folder_at(path).remove()
    if change == "replaced":
        WRITERS[name](path, image(2))
    with pytest.raises(BadFileError, match=f"{name} has changed or gone"):
        ts.write(ts.despeckle(stack, "boxcar", units="intensity"), tmp_path / "out.zarr")
    assert not (tmp_path / "out.zarr/.zgroup").exists()


def test_what_was_read_during_a_rewrite_is_forgotten_when_the_old_stamp_is_back(tmp_path):
    values = ts.simulate((1100, 1100)).VV.values
    profile = {"tiled": True, "compress": "lzw"}
    path = geotiff(tmp_path / "a.tif", values, **profile)
    original = shutil.copy2(path, tmp_path / "original")
    stack = ts.despeckle(ts.open_stack(path), "boxcar", units="intensity", tile=512)
    geotiff(path, 2 * values, **profile)
    with pytest.raises(BadFileError):
        stack.compute(scheduler="synchronous")
    shutil.copy2(original, path)
    assert np.array_equal(stack.backscatter, ts.despeckle(values, "boxcar", units="intensity"))


def test_a_remote_file_is_checked_once_more_before_the_output_counts(tmp_path, s3, monkeypatch):
    monkeypatch.setattr(changes, "_PAUSE", 10**9)
    url = upload(geotiff(tmp_path / "a.tif", image(1).VV.values), f"{s3}/a.tif")
    stack = ts.open_stack(url)
    stack.compute()
    upload(geotiff(tmp_path / "a.tif", image(2).VV.values), url)
    with pytest.raises(BadFileError, match="has changed"):
        ts.write(stack, tmp_path / "out.zarr")


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(30, 50), (5, 30, 50), (30, 1), (1, 50)], ids=str)
def test_numpy_files_are_read_without_a_map(tmp_path, shape, order):
    values = np.asarray(np.random.default_rng(0).random(shape), ">f4", order=order)
    np.save(tmp_path / "a.npy", values)
    rows, columns = shape[-2:]
    found = ts.open_stack(tmp_path / "a.npy", bbox=(columns // 3, rows // 3, columns, rows)).backscatter
    assert np.array_equal(found, values[..., rows // 3 :, columns // 3 :])


def test_a_web_server_gives_three_answers(tmp_path, monkeypatch):
    monkeypatch.setattr(remote, "RETRY_DELAY_SECONDS", 0)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (tmp_path / "a.txt").write_text("here")
    with serving(tmp_path / "log", folder=tmp_path) as url:
        assert (files.exists(f"{url}/a.txt"), files.exists(f"{url}/b.txt")) == (True, False)
    for ask in (files.exists, files.is_known_to_exist, files.read_if_present):  # the server has gone
        with pytest.raises(OSError, match=r"request failed|Cannot connect") as caught:
            ask(f"{url}/a.txt")
        assert not isinstance(caught.value, FileNotFoundError)
    with pytest.raises(StorageError, match=r"request for .* failed"):
        ts.open_stack(f"{url}/a.tif")


def test_entry_whose_type_cannot_be_read_is_not_listed_as_a_file(tmp_path):
    entry = mock.Mock(path=str(tmp_path / "VV"), **{"is_dir.side_effect": OSError(errno.ESTALE, "Stale file handle")})
    with mock.patch("os.scandir", return_value=[entry]), pytest.raises(OSError, match="Stale file handle"):
        list(files.walk_directory(str(tmp_path)))


@pytest.mark.parametrize("source", ["", "*/*.tif", "**/*.tif"])
def test_a_folder_that_cannot_be_listed_is_not_taken_for_empty(tmp_path, source):
    for day in (1, 2):
        geotiff(tmp_path / f"2024-01-0{day}/VV.tif", image(day).VV.values)

    def scandir(path, real=os.scandir):
        if str(path).endswith("02"):
            raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))
        return real(path)

    with mock.patch("os.scandir", scandir), pytest.raises(StorageError, match=r"request for .*2024-01-02 failed"):
        ts.open_stack(tmp_path / source)


def test_patterns_match_as_in_a_shell(tmp_path):
    for name in ("20240101_VV.tif", "a/20240102_VV.tif", "a/b/20240103_VV.tif", ".c/20240104_VV.tif"):
        geotiff(tmp_path / name, image(1).VV.values)
    (tmp_path / "a/b/circle").symlink_to(tmp_path / "a")
    (tmp_path / "loop").symlink_to(tmp_path / "loop")
    for pattern, expected in {
        "**/*.tif": [1, 2, 3],
        "*/*.tif": [2],
        "a/**": [2, 3],
        ".*/*": [4],
        "*/b/2*": [3],
    }.items():
        assert np.ravel(ts.open_stack(tmp_path / pattern).time.dt.day).tolist() == expected


def test_a_replaced_object_is_opened_anew_while_the_old_one_is_still_open(tmp_path, s3):
    for shape in ((20, 30), (30, 20)):
        values = ts.simulate(shape).VV.values
        url = upload(geotiff(tmp_path / "a.tif", values), f"{s3}/a.tif")
        assert np.array_equal(ts.open_stack(url).backscatter, values)


def test_a_refused_name_is_not_absent_where_its_folder_lists_it(tmp_path, s3):
    upload(geotiff(tmp_path / "a.tif", image(1).VV.values), f"{s3}/in/day/a.tif")
    with mock.patch.object(files, "get_file_type", side_effect=PermissionError("Access Denied")):
        assert files.is_directory(f"{s3}/in/day")
        assert files.is_known_to_exist(f"{s3}/in/day/a.tif")
        assert not files.is_known_to_exist(f"{s3}/in/day/b.tif")
