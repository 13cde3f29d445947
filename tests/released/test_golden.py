"""Today's code computes the fingerprints, file names and stored fields that release 0.3.0 did.

A failure here usually means that a hashed class, a hashed literal or a stored field has been renamed or reordered.
Restore the stored spelling. Never write the fixtures again. New keys in a JSON object are allowed.
"""

import json
import shutil
import time

import numpy as np
import pytest

import tilespeckle as ts
from tests.released.scenarios import (
    ARCHIVES,
    OUTPUTS,
    SCENARIOS,
    SIMULATIONS,
    find_stores,
    write_simulations,
)
from tests.scenes import pixels
from tilespeckle.io.metadata.units import UNSIGNED
from tilespeckle.io.read.formats import READERS
from tilespeckle.io.storage.folder import folder_at
from tilespeckle.io.storage.lock import locked
from tilespeckle.store.origin import Origin
from tilespeckle.store.records import Manifest

CLASSICAL = [name for name, scenario in SCENARIOS.items() if not scenario.uses_default_filter]
# Explanations for users, the release number, and checksums of files that contain either.
UNPINNED_KEYS = {"why", "input_units_reason", "basis", "version", "files", "backlog"}


def flatten_json(value, path=""):
    """The scalars and the list lengths of a JSON value, by their path."""
    if isinstance(value, dict):
        children = value.items()
        leaves = {}
    elif isinstance(value, list):
        children = enumerate(value)
        leaves = {f"{path}/length": len(value)}
    else:
        return {path: value}
    for key, child in children:
        leaves |= {f"{path}/{key}": "present"} if key in UNPINNED_KEYS else flatten_json(child, f"{path}/{key}")
    return leaves


def assert_contains_json(actual, expected):
    actual_leaves = flatten_json(json.loads(json.dumps(actual)))
    expected_leaves = flatten_json(expected)
    assert {path: actual_leaves.get(path, "missing") for path in expected_leaves} == expected_leaves


def read_manifest(store):
    return Manifest.read(folder_at(store))


def list_output_files(home):
    """The names of an output's files, with fingerprints in them. Names that are checksums of content are left out."""
    paths = (path.relative_to(home) for path in home.rglob("*") if path.is_file())
    return sorted(
        str(path)
        for path in paths
        if path.parts[0] not in ("in", "batches", "expected.npz")
        and path.parent.name not in ("copies", "backlogs")
        and (path.parent.name, path.suffix) != ("journal", ".json")
    )


def read_records(home):
    """Every manifest, resume guard and note of a move as plain JSON, and every variable's record, by file name."""
    paths = (path for name in ("manifest*.json", "purpose", "move.json") for path in home.rglob(name))
    records = {}
    for path in paths:
        text = path.read_text()
        records[str(path.relative_to(home))] = json.loads(text) if text.startswith(("{", "[")) else text
    for store in find_stores(home):
        for variable, array in pixels(store).data_vars.items():
            if "tilespeckle" in array.attrs:
                records[f"{store.name}/{variable}"] = json.loads(array.tilespeckle)
    return records


@pytest.mark.usefixtures("released_revisions")
@pytest.mark.parametrize("name", CLASSICAL)
def test_repeated_scenario_writes_the_same_names_and_records(name, home, scenario):
    expected_files = list_output_files(home)
    expected_records = read_records(home)
    for path in (home / "in", home / "archive", *home.glob("out*"), *home.glob(".out*")):
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
    scenario.run(home)
    assert list_output_files(home) == expected_files
    assert_contains_json(read_records(home), expected_records)


@pytest.mark.parametrize("name", OUTPUTS | ARCHIVES)
def test_stored_origin_is_parsed_and_serialised_unchanged(name, extracted_cases):
    (store,) = find_stores(extracted_cases / name)
    for array in read_manifest(store).arrays.values():
        assert_contains_json(Origin.from_json(array.origin).to_json(), array.origin)


@pytest.mark.parametrize("name", [*(name for name in OUTPUTS if name in CLASSICAL), "0.3-errors-unpooled"])
def test_stored_origin_gives_the_stored_fingerprints(name, extracted_cases):
    """An origin holds the revisions that made the store, so this holds for any weights."""
    for array in read_manifest(extracted_cases / name / "out.zarr").arrays.values():
        source = Origin.from_json(array.origin).source
        assert tuple(map(source.fingerprint, source.planes)) == array.fingerprints


@pytest.mark.parametrize("simulation", SIMULATIONS)
def test_simulation_has_the_same_fingerprints_and_pixels(simulation, extracted_cases, tmp_path):
    write_simulations(tmp_path)
    actual = tmp_path / f"{simulation}.zarr"
    expected = extracted_cases / f"0.3-simulated/{simulation}.zarr"
    assert list(read_manifest(actual).slots) == list(read_manifest(expected).slots)
    np.testing.assert_allclose(pixels(actual).VV, pixels(expected).VV, rtol=1e-4)


def test_reason_for_unsigned_amplitude_is_unchanged(extracted_cases):
    """The sentence is stored with each layer and compared, unlike the other reasons."""
    origin = Origin.from_json(read_manifest(extracted_cases / "0.3-unsigned/out.zarr").arrays["VV"].origin)
    (layer,) = origin.own.files.layers_of([(0,)])
    assert layer.why["units"] == UNSIGNED


def test_reader_names_remain():
    stored_names = {"raster", "safe", "dimap", "cube", "eopf", "gcov", "polsarpro", "npy", "zipped", "covariance"}
    assert READERS.keys() >= stored_names


def test_lock_file_has_the_same_name_and_keys(tmp_path):
    lock_path = tmp_path / ".out.zarr.lock"
    with locked(folder_at(tmp_path / "out.zarr")):
        assert json.loads(lock_path.read_text()).keys() >= {"token", "machine", "pid", "started", "renewed"}
    holder = {"token": "0", "machine": "other-host", "pid": 4321, "started": 0, "renewed": time.time()}
    lock_path.write_text(json.dumps(holder))
    with pytest.raises(ts.TilespeckleError, match=r"4321.*other-host"):
        ts.write(ts.simulate((8, 8)), tmp_path / "out.zarr")
