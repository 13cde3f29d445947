from dataclasses import dataclass, field

import dask
import numpy as np
import pytest

import tilespeckle as ts
from tilespeckle.filters import make_filter
from tilespeckle.pipeline.filtered import Filtered, Series
from tilespeckle.pipeline.radiometry import Intensity
from tilespeckle.pipeline.record import Channel, Record, Revisions
from tilespeckle.temporal import get_method_class
from tilespeckle.tiling import geometry, tasks
from tilespeckle.tiling.channels import Channels, Member
from tilespeckle.tiling.cluster import Capacity
from tilespeckle.tiling.graph import lazy, source_of
from tilespeckle.tiling.source import Source

NOISE = ts.NoiseModel(4)


@dataclass(frozen=True, eq=False)
class Counted(Source):
    size: tuple
    block: tuple = (1, 1)
    reads: list = field(default_factory=list)

    shape = property(lambda self: self.size)
    blocks = property(lambda self: self.block)

    def read(self, plane, window):
        self.reads.append(window)
        return np.ones(window.shape, np.float32)

    def fingerprint(self, plane):
        return str(plane)


def filtered(source, name="kuan", temporal="geometric"):
    record = Record(
        make_filter(name), get_method_class(temporal), None, (Channel("VV", NOISE, "intensity"),), Revisions()
    )
    stacked = Channels((Intensity(source, "intensity"),))
    return Member(Filtered(stacked, (Series((tuple((plane,) for plane in stacked.planes),), record),)), 0)


def test_a_tile_of_a_source_is_one_task():
    array = lazy(filtered(Counted((5000, 5000))), (1000, 1000))
    assert len(dict(array.dask)) == 25 + 1
    assert source_of(array).shape == (5000, 5000)


def test_a_stack_is_read_twice_however_long_it_is():
    source = Counted((30, 64, 64))
    lazy(filtered(source)).compute()
    assert len(source.reads) == 2 * 30


@pytest.mark.parametrize("name", ["lee", "dct"])
@pytest.mark.parametrize("rows", [1, 16])
def test_strips_are_decoded_less_than_one_and_a_half_times(name, rows, monkeypatch):
    monkeypatch.setattr(geometry, "capacity", lambda: Capacity(2, 4 << 30))
    source = filtered(Counted((16_700, 25_000), (rows, 25_000)), name)
    windows = (geometry.reach(source, part.window) & source.extent for part in tasks.tile_parts(source))
    assert sum(window.shape[0] for window in windows) <= 1.5 * 16_700


@pytest.mark.parametrize(
    ("shape", "threads", "tile"),
    [((16_700, 25_000), 2, (1024, 4096)), ((4096, 4096), 2, (1024, 2048)), ((4096, 4096), 8, (1024, 1024))],
)
def test_light_work_takes_wide_tiles_while_every_thread_has_several(shape, threads, tile, monkeypatch):
    monkeypatch.setattr(geometry, "capacity", lambda: Capacity(threads, 4 << 30))
    assert geometry.choose_tile(filtered(Counted(shape, (512, 512)), "lee")) == tile


def test_tiles_shrink_with_the_memory(monkeypatch):
    source, sizes = filtered(Counted((20, 16_700, 25_000), (512, 512)), "dct"), []
    for memory in (8 << 30, 256 << 20):
        monkeypatch.setattr(geometry, "capacity", lambda memory=memory: Capacity(2, memory))
        sizes.append(geometry.task_bytes(source, geometry.choose_tile(source)))
        assert sizes[-1] <= memory // 2
    assert sizes[0] > sizes[1]


def test_tasks_are_submitted_in_bounded_batches():
    sizes = []

    def get(graph, keys, **options):
        sizes.append(len(keys))
        return dask.get(graph, keys, **options)

    with dask.config.set(scheduler=get):
        assert list(tasks.map_parts(abs, [], range(1200))) == list(range(1200))
    assert sizes == [tasks.BATCH, tasks.BATCH, 1200 - 2 * tasks.BATCH]


def test_two_results_in_one_graph_stay_apart():
    image = ts.simulate((64, 64)).VV
    small, large = (ts.despeckle(image, "boxcar", window=window) for window in (3, 9))
    together = dask.compute(small, large)
    assert np.array_equal(together[0], small.values)
    assert together[1].std() < together[0].std()
