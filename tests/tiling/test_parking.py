"""The dates of a user's own Dask array wait on disk, so that memory does not follow their count."""

import gc
import pickle
import tracemalloc

import dask
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tilespeckle as ts
from tests.tiling.test_selection import KNOWN, own_cube
from tilespeckle.tiling.parking import Parked


@pytest.fixture
def parking(tmp_path):
    (folder := tmp_path / "parking").mkdir()
    with dask.config.set({"temporary-directory": str(folder)}):
        yield folder


@pytest.mark.parametrize("name", ["kuan", "learned"])
def test_a_long_series_gives_the_same_bits_computes_each_chunk_once_and_leaves_no_file(name, parking):
    stack, seen, files = own_cube(20, 128, 64), [], []

    def noted(chunk, block_id=None):
        seen.append(block_id), files.append(len(list(parking.iterdir())))
        return chunk

    found = ts.despeckle(stack.data.map_blocks(noted, meta=stack.data), name, tile=64, **KNOWN).compute()
    assert_array_equal(found, ts.despeckle(stack.values, name, **KNOWN))
    assert len(seen) == len(set(seen)) == 20 * 4
    gc.collect()
    assert max(files) > 0
    assert not list(parking.iterdir())


@pytest.mark.parametrize("use", [lambda clean, _: clean.mean("time").compute(), ts.write], ids=["mean", "write"])
@pytest.mark.slow
def test_the_dates_are_not_held(use, tmp_path):
    clean = ts.despeckle(stack := own_cube(300, 256, 256), "kuan", **KNOWN)
    use(ts.despeckle(stack[:20], "kuan", **KNOWN), tmp_path / "compiled.zarr")
    tracemalloc.start()
    try:
        with dask.config.set(num_workers=2):
            use(clean, tmp_path / "clean.zarr")
        assert tracemalloc.get_traced_memory()[1] < stack.nbytes / 2
    finally:
        tracemalloc.stop()


def test_a_copy_in_another_process_outlives_the_original(parking):
    values = np.arange(24, dtype=np.uint16).reshape(4, 6)
    sent = pickle.dumps(Parked(values[:, ::2]))
    assert not list(parking.iterdir())
    assert_array_equal(pickle.loads(sent)[1:, :2], values[1:, :4:2])


def test_a_folder_that_cannot_be_written_is_named(parking):
    parking.rmdir()
    parking.touch()
    with pytest.raises(ts.TilespeckleError, match=r"parking.*DASK_TEMPORARY_DIRECTORY"):
        ts.despeckle(own_cube(20, 64, 64), "kuan", **KNOWN).compute()
