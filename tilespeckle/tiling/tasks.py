"""Run a function over the parts of sources, on threads or on a cluster, in bounded batches."""

from __future__ import annotations

import math
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial, reduce
from itertools import batched, groupby, islice
from operator import or_
from typing import TYPE_CHECKING, Any, NamedTuple

import dask.array as da
import dask.threaded
import numpy as np
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.task_spec import DataNode
from dask.typing import Key

from tilespeckle.errors import redact_errors
from tilespeckle.progress import StepCallback
from tilespeckle.speckle import Values
from tilespeckle.tiling.builder import Builder, foreign_arrays
from tilespeckle.tiling.cluster import active_client, check_workers, is_in_task, local_threads
from tilespeckle.tiling.geometry import resolve_tile
from tilespeckle.tiling.memory import check_memory
from tilespeckle.tiling.source import InMemory, Part, Plane, Pooled, Source, roots_of
from tilespeckle.window import Shape, Window

if TYPE_CHECKING:
    from distributed import Client, Future

Sample = tuple[tuple[Plane, ...], Window]

BATCH = 512
_FEW_PIXELS = 128 * 128  # in an image. Work on so few is mostly Python's, at which threads only wait for each other


class _Batch(NamedTuple):
    graph: Mapping[Key, object]
    keys: list[tuple[str, int]]


def _batch(function: Callable[..., object], sources: Sequence[Source], items: Sequence[Any]) -> _Batch:
    # The name is new each time: these tasks may write, so a scheduler must not take them for earlier ones.
    builder = Builder(uuid.uuid4().hex)
    name = f"{getattr(getattr(function, 'func', function), '__name__', 'task').strip('_')}-{builder.token}"
    # Dask breaks ties by starting the key that sorts last as text. Counting down from a number of fixed width
    # makes the tasks run in order, which the block cache and the members of a zip need.
    keys = [(name, 10 * BATCH - number) for number in range(len(items))]
    for key, item in zip(keys, items, strict=True):
        builder.add(key, function, DataNode(None, item), *(builder.source(source, item) for source in sources))
    return _Batch(builder.graph(name, sources, keys), keys)


def _on_cluster(client: Client, batches: Iterator[_Batch], tick: StepCallback) -> Iterator[Any]:
    from distributed import as_completed

    in_flight: deque[list[Future]] = deque()
    try:
        while True:
            # The next batch is already queued while the last tasks of this one run.
            in_flight.extend(client.get(*batch, sync=False) for batch in islice(batches, 2 - len(in_flight)))
            if not in_flight:
                return
            for future in as_completed(in_flight[0]):
                if future.status != "finished":
                    future.result()
                tick()
            yield from client.gather(in_flight[0])
            in_flight.popleft()
    finally:
        if in_flight and client.status == "running":
            client.cancel([future for futures in in_flight for future in futures])


@contextmanager
def _threads() -> Iterator[ThreadPoolExecutor]:
    pool = ThreadPoolExecutor(local_threads())
    try:
        yield pool
    except Exception:
        pool.shutdown(cancel_futures=True)  # so that no task writes after the caller has tidied up
        raise
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _on_scheduler(get: Any, batches: Iterator[_Batch], tick: StepCallback) -> Iterator[Any]:
    with _threads() as pool:
        options = {"pool": pool} if get is dask.threaded.get else {}
        for graph, keys in batches:

            def done(key: tuple[str, int], *_: object, name: str = keys[0][0]) -> None:
                if key[0] == name:
                    tick()

            yield from get(graph, keys, callbacks=[(None, None, None, done, None), *Callback.active], **options)


def _without_dask[T](
    function: Callable[..., T], sources: Sequence[Source], batches: Iterator[Sequence[Any]]
) -> Iterator[T]:
    sources = [_fitted_here(source) for source in sources]
    is_small = sources and all(source.extent.size <= _FEW_PIXELS for source in sources)
    for batch in batches:
        if is_small or len(batch) == 1 or local_threads() == 1:
            yield from (function(part, *sources) for part in batch)
            continue
        with _threads() as pool:
            yield from pool.map(lambda part: function(part, *sources), batch)


def _fitted_here(source: Source) -> Source:
    if not (isinstance(source, Pooled) and source.samples):
        return source
    return source.fitted([source.base.padded(planes[0], window) for planes, window in source.samples])


def is_in_memory(source: Source) -> bool:
    return all(isinstance(root, InMemory) for root in roots_of(source))


def map_parts[T](
    function: Callable[..., T],
    sources: Sequence[Source],
    parts: Iterable[object],
    tick: StepCallback = lambda: None,
) -> Iterator[T]:
    """``function(part, *sources)`` for each part, in order. ``tick`` is called as each is done.

    A task reads only inside its part, which is a `Part` or has its two attributes.
    """
    with redact_errors():  # the tasks of a user's Dask array raise whatever its reader does
        yield from _run_parts(function, sources, parts, tick)


def _run_parts[T](
    function: Callable[..., T], sources: Sequence[Source], parts: Iterable[object], tick: StepCallback
) -> Iterator[T]:
    batches = batched(parts, BATCH)
    # An array in this process's memory is worked on here: sending it away would cost more than it saves.
    is_here = sources and all(map(is_in_memory, sources))
    if is_here or (is_in_task() and not any(map(foreign_arrays, sources))):
        for result in _without_dask(function, sources, batches):
            tick()
            yield result
        return
    graphs = (_batch(function, sources, batch) for batch in batches)
    if (client := active_client()) is not None:
        check_workers(client, [path for source in sources for path in source.paths])
        yield from _on_cluster(client, graphs, tick)
    else:
        # Asking Dask for its scheduler would import distributed, which takes longer than a small job.
        threads = dask.config.get("scheduler", None) in (None, "threads") and not is_in_task()
        yield from _on_scheduler(dask.threaded.get if threads else get_scheduler(cls=da.Array), graphs, tick)


class _Row(NamedTuple):
    """Samples that lie side by side."""

    planes: tuple[Plane, ...]
    window: Window
    windows: list[Window]


def _has_strips(source: Source) -> bool:
    return source.blocks[1] >= source.shape[-1]


def _sample[T](function: Callable[..., T], row: _Row, source: Source) -> list[T]:
    if not _has_strips(source):
        return [function(*(source.padded(plane, window) for plane in row.planes)) for window in row.windows]
    bands = [source.padded(plane, row.window) for plane in row.planes]  # strips are decoded once
    return [function(*(band[window.get_slices_in(row.window)].copy() for band in bands)) for window in row.windows]


def sample[T](source: Source, function: Callable[..., T], samples: Iterable[Sample]) -> list[T]:
    """``function(*blocks)`` for each sample, with one padded block for each of its planes."""
    # A task is handed every chunk of a foreign array that its window spans, so there each sample is a task.
    rows, is_apart = [], foreign_arrays(source) and not _has_strips(source)
    for (planes, _), group in groupby(samples, lambda sample: sample if is_apart else (sample[0], sample[1].top)):
        windows = [window for _, window in group]
        rows.append(_Row(planes, reduce(or_, windows), windows))
    return [result for results in map_parts(partial(_sample, function), [source], rows) for result in results]


def blocks(source: Source, parts: Iterable[Part]) -> list[Values]:
    """The values of parts of one plane each. They come to this process, so keep them few."""
    return sample(source, np.asarray, parts)


def tile_parts(source: Source, tile: Shape | None = None) -> Iterator[Part]:
    tile = resolve_tile(source, tile)
    return (Part(group, window) for group in source.groups for window in source.extent.split(tile))


def compute(source: Source, tile: Shape | None = None) -> Values:
    """The whole of a source over an array in memory."""
    assert is_in_memory(source)
    check_memory(
        math.prod(source.shape) * source.dtype.itemsize,
        f"The result for an in-memory input, with shape {source.shape},",
        "Pass a Dask array, such as data.chunk(), and save the lazy result with tilespeckle.write.",
    )
    out = np.empty(source.shape, source.dtype)

    def fill(part: Part, source: Source) -> None:
        for plane, values in zip(part.planes, source.stream(part), strict=True):
            out[plane][part.window.slices] = values

    deque(map_parts(fill, [source], tile_parts(source, tile)), maxlen=0)
    return out
