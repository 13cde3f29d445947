"""What release 0.3.0 stored opens, verifies, repairs, resumes and grows, with and without its inputs."""

import json
import re
import shutil

import numpy as np
import pytest
import xarray as xr

import tilespeckle as ts
from tests.released.scenarios import ARCHIVES, INTERRUPTED_ARCHIVES, INTERRUPTED_OUTPUTS, OUTPUTS, find_stores
from tests.scenes import assert_same, pixels, snapshot

pytestmark = pytest.mark.usefixtures("released_revisions")
with_and_without_inputs = pytest.mark.parametrize("has_inputs", [True, False], ids=["inputs", "no-inputs"])


def run_archive(home):
    summary = ts.run(home / "recipe.toml")
    assert (summary.failed, summary.warnings) == ([], [])
    assert [entry for entry in summary.left_out if entry.path != str(home / "in")] == []  # the directory may be empty
    (report,) = summary.stores
    return report


def delete_inputs(home, batch_count=None):
    for batch in sorted((home / "batches").iterdir())[:batch_count]:
        for path in batch.iterdir():
            (home / "in" / path.name).unlink()


def assert_pixels_are_as_released(home):
    """Compare the dates that the release stored with the values that it decoded."""
    (store,) = find_stores(home)
    dataset = pixels(store)
    with np.load(home / "expected.npz") as expected:
        assert set(dataset.data_vars) == set(expected)
        for variable, values in expected.items():
            stored_region = tuple(map(slice, values.shape))
            np.testing.assert_allclose(dataset[variable].values[stored_region], values, rtol=1e-6)


def assert_last_date_matches_new_archive(home, scenario, extra_days=()):
    """Compare with an archive that today's code creates from every input in one run."""
    reference = home / "reference"
    for batch in (home / "batches").iterdir():
        shutil.copytree(batch, reference / "in", dirs_exist_ok=True)
    for day in extra_days:
        scenario.write_date(reference / "in", day)
    for path in (home / "recipe.toml", *home.glob("dem.tif")):
        shutil.copy(path, reference)
    expected = pixels(run_archive(reference).path).isel(time=-1)
    (store,) = find_stores(home / "archive")
    actual = pixels(store).isel(time=-1)
    # A stored pool has the rounding of the processor that wrote it, which can move a value by one quantisation step.
    xr.testing.assert_allclose(actual, expected, rtol=0.07 if scenario.uses_pyramid_codec else 1e-4)


@with_and_without_inputs
@pytest.mark.parametrize("name", OUTPUTS | ARCHIVES)
def test_store_opens_and_verifies(name, home, scenario, has_inputs, command):
    if not has_inputs:
        shutil.rmtree(home / "in")
        (home / "dem.tif").unlink(missing_ok=True)
    (store,) = find_stores(home)
    files_before = snapshot(store)
    assert_pixels_are_as_released(home)
    opened = ts.open_stack(store)
    for variable, expected in pixels(store).data_vars.items():
        if variable != "spatial_ref":
            np.testing.assert_array_equal(opened[variable], expected)
    command("verify", store)
    assert snapshot(store) == files_before


@pytest.mark.parametrize("name", OUTPUTS | ARCHIVES)
def test_store_is_repaired_from_its_inputs(name, home, scenario, command):
    (store,) = find_stores(home)
    before = pixels(store)
    variable = next(name for name in ("VV_error", "VV", "C11") if name in before)
    max(path for path in (store / variable).rglob("[0-9]*") if path.is_file()).write_bytes(b"damaged")
    assert "damaged" in command("verify", store, status=1).out
    command("verify", store, "--repair")
    command("verify", store)
    after = pixels(store)
    if not scenario.uses_default_filter:
        xr.testing.assert_allclose(after, before, rtol=0.07 if scenario.uses_pyramid_codec else 1e-4)
    else:  # today's weights make the chunk
        assert_same(after.drop_vars(variable), before.drop_vars(variable))
        assert after[variable].notnull().all()
        assert 0.5 < float(after[variable].mean() / before[variable].mean()) < 2
        if variable != "VV_error":
            assert np.abs(10 * np.log10(after[variable] / before[variable])).mean() < 0.3


@with_and_without_inputs
@pytest.mark.parametrize("name", ARCHIVES)
def test_archive_is_unchanged_and_then_grows(name, home, scenario, has_inputs, command):
    (store,) = find_stores(home)
    if not has_inputs:
        delete_inputs(home)
    files_before = snapshot(store)
    assert run_archive(home).action == "unchanged"
    assert snapshot(store) == files_before

    next_day = scenario.days[-1] + 1
    scenario.write_date(home / "in", next_day)
    report = run_archive(home)
    expected_action = "revised" if "resampled" in name else "appended"  # the shifted date adds a column to the grid
    assert (report.action, report.dates, len(report.dates_written)) == (expected_action, next_day, 1)
    if scenario.uses_default_filter:
        assert f"Stored dates stay as they were made: {next_day - 1} by learned revision" in report.revision
    else:
        assert report.revision is None
    assert_pixels_are_as_released(home)
    assert run_archive(home).action == "unchanged"
    command("verify", store)
    assert_last_date_matches_new_archive(home, scenario, [next_day])


@pytest.mark.parametrize("name", ["0.3-archive-default", "0.3-archive-errors"])
def test_reprocessing_gives_every_date_the_current_revision(name, home):
    (report,) = ts.run(home / "recipe.toml", reprocess=True).stores
    assert (report.action, len(report.dates_written), report.revision) == ("reprocessed", 3, None)
    assert json.loads(pixels(report.path).VV.tilespeckle)["revisions"]["filter"] == "newer"


@with_and_without_inputs
@pytest.mark.parametrize("name", INTERRUPTED_ARCHIVES)
def test_interrupted_archive_resumes(name, home, scenario, has_inputs, command):
    if not has_inputs:
        delete_inputs(home, batch_count=1)  # the interrupted run has not reported its scenes as stored
    report = run_archive(home)
    assert report.dates == len(scenario.days)
    if scenario.uses_default_filter:  # tiles of an older revision are computed again
        assert (report.tiles > 0, report.tiles_resumed) == (True, 0)
    elif has_inputs:  # a pool that is read from the store's copies has other fingerprints
        assert (report.tiles, report.tiles_resumed > 0) == (0, True)
    assert_pixels_are_as_released(home)
    command("verify", report.path)
    assert_last_date_matches_new_archive(home, scenario)


@pytest.mark.parametrize("name", INTERRUPTED_OUTPUTS)
def test_interrupted_output_resumes(name, home, scenario, command):
    arguments = scenario.get_arguments(home)
    resumed = re.search(r"after (\d+) from an earlier run", command(*arguments).err)
    assert bool(resumed) != scenario.uses_default_filter  # tiles of an older revision are computed again
    command("verify", home / "out.zarr")
    command(*arguments, "-o", home / "reference.zarr")
    tolerance = 0.07 if scenario.uses_pyramid_codec else 1e-4
    xr.testing.assert_allclose(pixels(home / "out.zarr"), pixels(home / "reference.zarr"), rtol=tolerance)


@pytest.mark.parametrize("name", ["0.3-tiles-interrupted", "0.3-default-interrupted"])
def test_interrupted_output_is_kept_without_inputs_or_with_other_options(name, home, scenario, command):
    files_before = snapshot(home / "out.zarr")
    assert "other options" in command(*scenario.get_arguments(home), "--filter", "lee", status=2).err
    delete_inputs(home)
    command(*scenario.get_arguments(home), status=2)
    assert snapshot(home / "out.zarr") == files_before


@with_and_without_inputs
@pytest.mark.parametrize("name", ["0.3-move-interrupted"])
def test_interrupted_replacement_is_moved_into_place(name, home, has_inputs, command):
    (replacement,) = (home / "archive").glob(".*.new")
    expected = pixels(replacement)
    if not has_inputs:
        delete_inputs(home)
    report = run_archive(home)
    assert (expected.sizes["time"], report.dates_written) == (3, [])
    assert_same(pixels(report.path), expected)
    assert not replacement.exists()
    command("verify", report.path)


@pytest.mark.parametrize("name", ["0.3-export-interrupted"])
def test_interrupted_export_finishes_without_overwrite(name, home, scenario, command):
    expected = ts.open_stack(home / "out.tif").compute()
    assert "from an earlier run" in command(*scenario.get_arguments(home)).err
    assert_same(ts.open_stack(home / "out.tif").compute(), expected)
    assert not (home / ".out.tif.parts").exists()


@pytest.mark.parametrize("name", ["0.3-unrelated"])
def test_batch_keeps_its_finished_files_and_grows(name, home, scenario, command):
    files_before = snapshot(home / "out")
    scenario.write_date(home / "in", 3)
    assert command(*scenario.get_arguments(home)).err.count("is up to date") == 2
    assert snapshot(home / "out").items() > files_before.items()
