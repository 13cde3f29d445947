"""A lazy result builds and computes only what is selected from it, with the bits of the whole."""

import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import tilespeckle as ts
from tests.sweeps import sweep
from tests.tiling.test_tiling import Counted, filtered
from tilespeckle.tiling import builder
from tilespeckle.tiling.graph import lazy
from tilespeckle.tiling.source import InMemory

VALUES = np.arange(2 * 5 * 700 * 900, dtype=np.float32).reshape(2, 5, 700, 900)
KNOWN = {"noise": ts.NoiseModel(4.4), "units": "intensity"}
s = np.s_


@pytest.mark.parametrize(
    "index",
    [
        *(s[1], s[-1, 2:], s[..., 5], s[..., -1, -1], s[:, :, 100:400, 250:262], s[0, ::-2, 3], s[..., 699:, :]),
        *(s[..., ::-1, 10:700:3], s[..., 600:5:-300, ::400], s[:, [3, 0, 3]], s[1, :, :, [880, 2, -30, 2]]),
        *(s[0, :, np.arange(700) % 310 == 1], s[:, np.array([True, False] * 2 + [True]), 7], s[None, 1], s[..., 5:5]),
        *(s[np.int64(1), ..., np.uint8(4)], s[..., da.from_array([4, 600])], s[...], ()),
    ],
    ids=str,
)
def test_an_index_takes_what_it_takes_from_any_dask_array(index):
    found, expected = lazy(InMemory(VALUES), (256, 256))[index], da.from_array(VALUES, (1, 1, 256, 256))[index]
    assert found.shape == expected.shape
    assert_array_equal(found.compute(), expected.compute())


@pytest.mark.parametrize("index", [s[2], s[..., 900], s[0, 0, 0, 0, 0], s[:, [1], [2]], s[..., ::0], s[..., ...]])
def test_a_bad_index_is_refused_as_by_any_dask_array(index):
    with pytest.raises((IndexError, NotImplementedError, ValueError, TypeError)) as expected:
        da.from_array(VALUES)[index].compute()
    with pytest.raises(expected.type):
        lazy(InMemory(VALUES))[index].compute()


def test_selections_of_selections():
    found = lazy(InMemory(VALUES), (256, 256))[:, 1:][1][:, 50:650, 100:][::-1, 300:, 700:705][2, -1]
    assert_array_equal(found.compute(), VALUES[:, 1:][1][:, 50:650, 100:][::-1, 300:, 700:705][2, -1])


POINTS = {"y": xr.DataArray([9000, 20, 20_000], dims="point"), "x": xr.DataArray([50, 15_000, 9000], dims="point")}


@pytest.mark.parametrize(
    ("select", "places"),
    [
        (lambda cube: cube.isel(y=2048, x=4095), 1),
        (lambda cube: cube.copy().isel(time=slice(1, 4)).isel(y=slice(2040, 2060)).isel(x=slice(4090, 4100)), 1),
        (lambda cube: pickle.loads(pickle.dumps(cube.isel(y=[7, 9000], x=7))), 2),
        (lambda cube: cube.isel(POINTS), 3),
    ],
)
def test_only_the_selected_pixels_and_their_halo_are_read(select, places, monkeypatch):
    reads = []
    monkeypatch.setattr(Counted, "read", lambda _, plane, at: reads.append(at) or np.ones(at.shape, np.float32))
    cube = xr.DataArray(lazy(filtered(Counted((6, 30_000, 30_000)))), dims=("time", "y", "x"))
    assert np.isfinite(select(cube).values).all()
    assert len(reads) <= 2 * 6 * places
    assert max(window.size for window in reads) < 400**2


@sweep("options", [{}, {"span": 3, "uncertainty": True}, {"filter": "lee"}])
@pytest.mark.parametrize("is_users_own", [False, True])
def test_a_selection_has_the_bits_of_the_whole(options, is_users_own):
    stack = ts.simulate((300, 340), dates=4, polarisations=["VV", "VH"])
    clean = ts.despeckle(stack.compute().chunk(x=128) if is_users_own else stack, **options)
    whole = clean.compute()
    points = {"y": xr.DataArray([299, 0], dims="point"), "x": xr.DataArray([3, 339], dims="point")}
    for index in ({"y": 131, "x": 77}, {"time": 2, "y": slice(250, None), "x": slice(31, 66)}, points):
        xr.testing.assert_identical(clean.isel(index).compute(), whole.isel(index))


def own_cube(dates, side, chunk=2048):
    def drawn(block_id=None):
        return np.random.default_rng(block_id).standard_gamma(4.4, (1, chunk, chunk), dtype="float32")

    chunks = (1,) * dates, *[(chunk,) * (side // chunk)] * 2
    return xr.DataArray(da.map_blocks(drawn, chunks=chunks, meta=np.empty((0, 0, 0), "f4")), dims=("time", "y", "x"))


@pytest.mark.parametrize("is_users_own", [False, True])
def test_tasks_are_built_only_for_a_result_even_after_arithmetic(is_users_own, monkeypatch):
    built, add = [], builder.Builder.add
    monkeypatch.setattr(builder.Builder, "add", lambda self, key, *rest: built.append(key) or add(self, key, *rest))
    first = own_cube(100, 102_400) if is_users_own else ts.simulate((102_400, 102_400), dates=100).VV
    clean, other = (ts.despeckle(first, name, span=2, tile=512, **KNOWN) for name in ("lee", "kuan"))
    ratio = (clean / other)[50, 1100:1108, 1100:1108]
    assert not built
    assert np.isfinite(ratio.values).all()
    assert len(built) < 50


def test_the_sample_of_a_users_array_does_not_follow_its_area():
    def chunks_computed(side):
        cube, seen = own_cube(3, side, 128).data, []
        ts.despeckle(cube.map_blocks(lambda chunk: seen.append(1) or chunk, meta=cube._meta), "lee")
        return len(seen)

    assert chunks_computed(12_800) == chunks_computed(2560)


def test_results_compute_beside_plain_dask_arrays():
    clean = ts.despeckle(ts.simulate((64, 64)), "lee")
    both = clean.assign(doubled=clean.VV * 2).compute()
    assert_array_equal(both.doubled, both.VV * 2)
    assert_array_equal(dask.compute(clean.VV.data, optimize_graph=False)[0], both.VV)


def test_an_array_that_is_assigned_to_selects_its_new_values():
    array = lazy(InMemory(VALUES))
    array[0, 0, 3, 3] = -1
    assert array[0, 0, 3, 3].compute() == -1
