"""A checksum mismatch is an error, and both remedies in its message work."""

import json
import re
import shlex
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client
from numpy.testing import assert_array_equal

import tilespeckle as ts
from tests.dependencies import requires_constriction
from tests.io.server import SIGNATURE, serving
from tests.scenes import scene
from tilespeckle.errors import BadFileError

MISMATCH = r"does not match its checksum.*--repair.*verify_checksums=False.*--no-verify-checksums.*\[input\]"
ENCODINGS = [
    {},
    {"zarr_format": 3},
    {"max_error": 0.03},
    pytest.param({"max_error": 0.03, "codec": "pyramid"}, marks=requires_constriction),
    pytest.param({"max_error": 0.03, "codec": "pyramid", "zarr_format": 3}, marks=requires_constriction),
]


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    directory = tmp_path_factory.mktemp("inputs")
    for day in (1, 13):
        scene(directory, day)
    return ts.open_stack(directory)


@pytest.fixture
def store(stack, tmp_path):
    ts.write(stack, tmp_path / "my store.zarr")
    return tmp_path / "my store.zarr"


def swap_chunk(store, name="VV"):
    first, second = sorted(path for path in (store / name).rglob("*") if path.is_file() and path.name[0].isdigit())
    shutil.copyfile(first, second)


def run_suggested_repair(error, command):
    command(*shlex.split(re.search("`tilespeckle (.*?)`", str(error))[1]))


@pytest.mark.parametrize("encoding", ENCODINGS, ids=str)
def test_swapped_chunk_can_be_read_on_request_or_repaired(stack, tmp_path, command, encoding):
    store = tmp_path / "my store.zarr"
    ts.write(stack, store, **encoding)
    expected = ts.open_stack(store).VV.values
    swap_chunk(store)
    with pytest.raises(BadFileError, match=MISMATCH) as caught:
        ts.open_stack(store).compute()
    assert_array_equal(ts.open_stack(store, verify_checksums=False).VV, expected[[0, 0]])
    run_suggested_repair(caught.value, command)
    assert_array_equal(ts.open_stack(store).VV, expected)


@pytest.mark.slow
def test_standard_errors_are_checked_and_repaired(stack, tmp_path):
    ts.write(ts.despeckle(stack, looks=4.4, uncertainty=True), store := tmp_path / "a.zarr")
    expected = ts.open_stack(store).VV_error.values
    swap_chunk(store, "VV_error")
    with pytest.raises(BadFileError, match=f"VV_error.*{MISMATCH}"):
        ts.open_stack(store).compute()
    assert ts.verify(store, repair=True).ok
    assert_array_equal(ts.open_stack(store).VV_error, expected)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("name", ["x", "time"])
def test_edited_coordinate_is_an_error(stack, tmp_path, command, zarr_format, name):
    ts.write(stack, store := tmp_path / "a.zarr", zarr_format=zarr_format)
    zarr.open_array(store / name)[:] += 1000
    with pytest.raises(BadFileError, match=f"/{name}/.*{MISMATCH}") as caught:
        ts.open_stack(store)
    assert (ts.open_stack(store, verify_checksums=False)[name].values > stack[name].values).all()
    run_suggested_repair(caught.value, command)
    assert_array_equal(ts.open_stack(store)[name], stack[name])


def test_edited_metadata_is_an_error(store):
    zarr.open_array(store / "VV").attrs["grid_mapping"] = "x"
    with pytest.raises(BadFileError, match=r"VV/\.zattrs does not match"):
        ts.open_stack(store)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
def test_added_variables_and_attributes_are_no_mismatch(stack, tmp_path, zarr_format):
    ts.write(stack, store := tmp_path / "a.zarr", zarr_format=zarr_format)
    dataset = xr.open_zarr(store).load()
    dataset.assign(mask=dataset.VV > 0).assign_attrs(title="mine").to_zarr(store, mode="a")
    assert_array_equal(ts.open_stack(store).VV, stack.VV)


def test_corrupt_records_do_not_disable_the_checks(store):
    swap_chunk(store)
    (store / ".tilespeckle/manifest.json").unlink()
    with pytest.raises(BadFileError, match=MISMATCH):
        ts.open_stack(store).compute()
    for record in (store / ".tilespeckle/checksums").iterdir():
        record.write_text("[]")
    with pytest.raises(BadFileError, match=r"checksums/\w+.json is missing or corrupt"):
        ts.open_stack(store).compute()
    (store / ".tilespeckle/manifest.spare.json").write_text("{")
    with pytest.raises(BadFileError, match="no intact spare"):
        ts.open_stack(store)


def test_zipped_and_remote_stores_are_checked(stack, store, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    swap_chunk(store)
    zip_path = shutil.make_archive(tmp_path / "a", "zip", tmp_path, store.name)
    with serving(tmp_path / "log", folder=tmp_path, signed=True) as url:
        for source in (zip_path, f"{url}/{store.name}?{SIGNATURE}"):
            assert_array_equal(ts.open_stack(source).VV[0], stack.VV[0])
            with pytest.raises(BadFileError, match=MISMATCH) as caught:
                ts.open_stack(source).compute()
            assert SIGNATURE not in str(caught.value)
            assert_array_equal(ts.open_stack(source, verify_checksums=False).VV[1], stack.VV[0])


@pytest.mark.slow
def test_mismatch_on_a_worker_reaches_the_client(store, tmp_path):
    swap_chunk(store)
    with Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        with pytest.raises(BadFileError, match=MISMATCH):
            ts.write(ts.open_stack(store), tmp_path / "copy.zarr")
        assert np.ptp(ts.open_stack(store, verify_checksums=False).VV.values, axis=0).max() == 0


def test_command_and_recipe_read_an_edited_store_on_request(store, tmp_path, command):
    zarr.open_array(store / "VV")[1] *= 2
    expected = ts.despeckle(xr.open_zarr(store).VV, "boxcar", temporal="none", looks=4)
    arguments = "despeckle", store, "-o", tmp_path / "b.zarr", "--filter", "boxcar", "--temporal", "none", "--looks", 4
    assert re.search(MISMATCH, command(*arguments, status=1).err)
    command(*arguments, "--no-verify-checksums", "--overwrite")
    assert_array_equal(ts.open_stack(tmp_path / "b.zarr").VV, expected)

    recipe = tmp_path / "recipe.toml"
    text = 'filter = {name = "boxcar", temporal = "none", looks = 4}\noutput.path = "archive"\n'
    text += f'[input]\nsource = "{store.name}"\n'
    recipe.write_text(text)
    assert re.search(MISMATCH, json.loads(command("run", recipe, status=1).out)["failed"][0]["error"])
    recipe.write_text(text + "verify_checksums = false\n")
    (report,) = json.loads(command("run", recipe).out)["stores"]
    assert_array_equal(ts.open_stack(report["path"]).VV, expected)


def test_option_applies_to_the_store_given_as_like(stack, store):
    zarr.open_array(store / "VV").attrs["grid_mapping"] = "x"
    with pytest.raises(BadFileError, match=MISMATCH):
        ts.open_stack(stack.attrs["sources"], like=store)
    assert_array_equal(ts.open_stack(stack.attrs["sources"], like=store, verify_checksums=False).x, stack.x)
