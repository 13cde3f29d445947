"""With Dask's ``array.query-planning``, results are plain Dask arrays with the same pixels and the same provenance.

Dask reads the setting when `dask.array` is imported, so a subprocess runs this module with it.
"""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import dask.array as da
import pytest
import xarray as xr

import tilespeckle as ts
from tests.scenes import assert_same, geotiff, pixels
from tilespeckle.errors import OptionError
from tilespeckle.tiling.graph import source_of


def filter_scenes(input_directory):
    return ts.despeckle(ts.open_stack(input_directory), "lee", span=2, tile=32)


def compute_results(input_directory):
    stack = ts.open_stack(input_directory)
    filtered = filter_scenes(input_directory)
    user_array = da.from_array(stack.VV.compute().values, chunks=(1, 40, 50)).rechunk((2, 30, 30))[:, 3:] * 2
    return {
        "files": filtered,
        "default options": ts.despeckle(stack),
        "selection": filtered.isel(time=1, x=slice(30, 40)),
        "arithmetic": filtered.VV / filtered.VH,
        "resampled": ts.despeckle(ts.open_stack(input_directory, resolution=45), "lee", units="amplitude"),
        "user array": ts.despeckle(xr.DataArray(user_array, dims=("time", "y", "x"), name="VV"), "lee", tile=32),
    }


def run_with_query_planning(directory):
    assert da.array_expr_enabled()
    results = compute_results(directory / "input")
    assert type(results["files"].VV.data) is da.Array
    computed = {name: result.compute() for name, result in results.items()}
    (directory / "results.pickle").write_bytes(pickle.dumps(computed))
    ts.write(results["user array"], directory / "user_array.zarr")

    store = directory / "files.zarr"
    ts.write(pickle.loads(pickle.dumps(filter_scenes(directory / "input"))).copy(deep=True), store)
    for open_store in (ts.open_stack, xr.open_zarr):
        derived = xr.DataArray(open_store(store).VV.data * 2, dims=("time", "y", "x"))
        with pytest.raises(OptionError, match="would change the input"):
            ts.write(derived, store, overwrite=True)

    first, second = (ts.open_stack(directory / "input").VV.data for _ in range(2))
    assert source_of(first) is not source_of(second)


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    directory = tmp_path_factory.mktemp("query_planning")
    stack = ts.simulate((64, 80), dates=3, polarisations=["VV", "VH"]).compute()
    for name, array in stack.items():
        for day, values in enumerate(array.values, 1):
            geotiff(directory / f"input/2024010{day}_{name}.tif", values)
    environment = os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True"}
    subprocess.run(
        [sys.executable, "-m", __name__, directory], env=environment, cwd=Path(__file__).parents[2], check=True
    )
    return directory


def test_computed_and_written_results_are_identical(directory):
    actual = pickle.loads((directory / "results.pickle").read_bytes())
    expected = compute_results(directory / "input")
    for name, result in expected.items():
        xr.testing.assert_identical(actual[name], result.compute())
    xr.testing.assert_equal(pixels(directory / "user_array.zarr").VV, expected["user array"].compute())


def test_store_records_its_provenance_and_can_be_repaired(directory, command):
    store = directory / "files.zarr"
    (store / "VH/1.0.0").write_bytes(b"corrupt")
    command("verify", store, "--repair")
    assert_same(store, filter_scenes(directory / "input").compute())


if __name__ == "__main__":
    run_with_query_planning(Path(sys.argv[1]))
