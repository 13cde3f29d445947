"""Each test fails if a dependency changes a private API or an undocumented behaviour that tilespeckle relies on.

Tested elsewhere: the subclasses of Dask's classes (tiling/test_selection.py), `sys._getframe` (api/test_agreement.py)
and numba's internals (kernels/).
"""

import subprocess
import sys
from functools import partial

import dask
import numpy as np
import pytest
import rasterio.shutil
import xarray as xr

import tilespeckle as ts
from tests.scenes import geotiff
from tilespeckle.errors import OptionError, TilespeckleError
from tilespeckle.tiling import memory, tasks
from tilespeckle.tiling.graph import source_of


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_store_path_is_found_through_xarray_wrappers(tmp_path, zarr_format):
    store = tmp_path / "input.zarr"
    xr.Dataset({"VV": (("y", "x"), np.ones((8, 8)))}).to_zarr(store, zarr_format=zarr_format, consolidated=False)
    derived = xr.open_zarr(store, consolidated=False).VV.data * 2
    assert source_of(derived).paths == (str(store),)


def test_xarray_reports_whether_a_variable_is_loaded(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "check_memory", partial(memory.check_memory, get_limit=lambda: 0))
    monkeypatch.setattr(memory, "_UNCHECKED_BYTES", 0)
    with xr.open_dataarray(geotiff(tmp_path / "VV.tif", np.ones((8, 8))), engine="rasterio") as array:
        with pytest.raises(OptionError, match="without chunks"):
            memory.check_loadable(array)
        memory.check_loadable(array.load())


def test_dask_starts_independent_tasks_in_submission_order():
    started = []
    part_count = tasks.BATCH + 20
    with dask.config.set(num_workers=1):
        list(tasks.map_parts(started.append, [], range(part_count)))
    assert started == list(range(part_count))


def test_raw_gdal_error_is_reported_as_a_write_failure(tmp_path, monkeypatch):
    """`rasterio.shutil.copy` raises subclasses of `rasterio._err.CPLE_BaseError`, which is not a `RasterioError`."""
    copy = rasterio.shutil.copy
    unwritable_path = tmp_path / "missing/output.tif"
    monkeypatch.setattr(rasterio.shutil, "copy", lambda source, _, **options: copy(source, unwritable_path, **options))
    with pytest.raises(TilespeckleError, match=r"Cannot write.*No such file"):
        ts.write(xr.DataArray(np.ones((8, 8), "float32"), dims=("y", "x")), tmp_path / "output.tif")


def test_exit_handlers_run_when_a_signal_ends_the_process():
    """The signal handler calls `os._exit`, so it runs them with `atexit._run_exitfuncs`."""
    script = """
import atexit, signal
from tilespeckle.cli import stopping
atexit.register(print, "handler ran", flush=True)
stopping.heed_stops([])
signal.raise_signal(signal.SIGTERM)
"""
    process = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (process.returncode, process.stdout) == (130, "handler ran\n")
