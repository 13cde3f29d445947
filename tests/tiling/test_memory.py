"""A request that cannot fit in memory fails before it allocates, and a large lazy job is accepted."""

import resource

import dask
import numpy as np
import psutil
import pytest
import rasterio
import rioxarray
from rasterio.transform import from_origin

import tilespeckle as ts
from tests.products import speckle, write_raster
from tests.tiling.test_selection import KNOWN
from tilespeckle.errors import InputError, OptionError
from tilespeckle.tiling import memory

GIB = 1 << 30
LARGE_SHAPE = 100_000, 100_000


@pytest.fixture
def limited_memory(monkeypatch):
    monkeypatch.setattr(memory, "_get_cgroup_limit", lambda: psutil.Process().memory_info().rss + 2 * GIB)


@pytest.fixture
def sparse_raster(tmp_path):
    profile = {"height": LARGE_SHAPE[0], "width": LARGE_SHAPE[1], "count": 1, "dtype": "float32", "crs": "EPSG:32633"}
    profile |= {"transform": from_origin(5e5, 5e6, 10, 10), "tiled": True, "blockxsize": 1024, "blockysize": 1024}
    rasterio.open(tmp_path / "large_VV.tif", "w", driver="GTiff", sparse_ok=True, **profile).close()
    return tmp_path / "large_VV.tif"


@pytest.mark.parametrize(
    ("membership", "limit_files"),
    [
        ("0::/job/step", {"job/memory.max": "1000", "job/step/memory.max": "max"}),
        ("0::/", {"memory.max": "1000"}),
        ("4:memory:/a\n3:cpu:/b", {"memory/a/memory.limit_in_bytes": "1000", "memory/b/memory.limit_in_bytes": "5"}),
    ],
)
def test_cgroup_limit_includes_ancestors(tmp_path, monkeypatch, membership, limit_files):
    for name, text in (limit_files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(memory, "_CGROUP_MEMBERSHIP", tmp_path / "membership")
    assert memory._get_cgroup_limit.__wrapped__() == 1000


def test_address_space_limit_is_respected(monkeypatch):
    limit = psutil.Process().memory_info().vms + GIB // 8
    unlimited = resource.RLIM_INFINITY
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limit if kind == resource.RLIMIT_AS else unlimited,) * 2)
    assert memory.get_available_memory() == pytest.approx(GIB // 8, rel=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resolution": 1e6}, "larger than a whole scene"),
        ({"resolution": 0.5, "crs": 4326}, "in the degrees of EPSG:4326"),
        ({"resolution": (0.1, 3e5)}, "One pixel at resolution.*GiB"),
        ({"resolution": 1e-5}, "at resolution.*would be"),
        ({"resolution": 1e-300}, "resolution is 1e-300"),
    ],
)
def test_impossible_resolution_is_named(limited_memory, tmp_path, options, message):
    with pytest.raises((OptionError, InputError), match=message):
        ts.open_stack(write_raster(tmp_path / "a_VV.tif", speckle((200, 200))), **options)


def test_coarse_resolution_within_the_scene_is_accepted(limited_memory, tmp_path):
    path = write_raster(tmp_path / "a_VV.tif", np.full((200, 200), 0.25, np.float32))
    assert float(ts.open_stack(path, resolution=1000).VV.mean()) == pytest.approx(0.25)


@pytest.mark.parametrize(("tile", "message"), [(100_000, "on 1 thread needs"), (1, "10,000,000,000 tasks")])
def test_impossible_tile_is_named(limited_memory, tile, message):
    with pytest.raises(OptionError, match=rf"tile=\({tile}, {tile}\).*{message}"):
        ts.despeckle(ts.simulate(LARGE_SHAPE), "lee", tile=tile, **KNOWN)


def test_large_job_is_lazy_and_cannot_be_loaded_whole(limited_memory, sparse_raster):
    filtered = ts.despeckle(ts.open_stack(sparse_raster), "lee", **KNOWN)
    assert filtered.VV[:8, :8].values.shape == (8, 8)
    with pytest.raises(OptionError, match=r"shape \(100000, 100000\) needs about 37.25 GiB"):
        filtered.compute()


def test_large_array_can_be_optimized_but_not_persisted(monkeypatch):
    lazy_array = ts.despeckle(ts.simulate((5000, 5000)), "lee", **KNOWN).VV
    monkeypatch.setattr(memory, "_get_cgroup_limit", lambda: 0)
    (optimized,) = dask.optimize(lazy_array)
    assert optimized.shape == lazy_array.shape
    with pytest.raises(OptionError, match="Loading an array"):
        lazy_array.persist()


def test_large_array_without_dask_is_rejected(limited_memory, sparse_raster):
    with pytest.raises(OptionError, match="without chunks"):
        ts.despeckle(rioxarray.open_rasterio(sparse_raster), "lee", **KNOWN)
    with pytest.raises(OptionError, match="Pass a Dask array"):
        ts.despeckle(np.broadcast_to(np.float32(1), LARGE_SHAPE), "lee", **KNOWN)


def test_impossible_simulation_is_rejected(limited_memory, tmp_path):
    with pytest.raises(OptionError, match=r"shape=\(10000000000, 1\)"):
        ts.simulate((10**10, 1))
    with pytest.raises(OptionError, match="dates is 1000000000"):
        ts.simulate((8, 8), dates=10**9)
    with pytest.raises(OptionError, match="index of an output"):
        ts.write(ts.simulate(LARGE_SHAPE, dates=1000), tmp_path / "a.zarr")
    assert not list(tmp_path.iterdir())
