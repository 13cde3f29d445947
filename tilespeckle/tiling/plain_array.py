"""Sources as plain Dask arrays, for ``array.query-planning``. This uses only Dask's public collection protocol.

The tasks are those of `dask_subclasses`, so the pixels are identical. A selection costs entire tiles.
"""

from __future__ import annotations

import uuid
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import dask.array as da
from dask.typing import Key

from tilespeckle.tiling.builder import find_foreign_sources
from tilespeckle.tiling.chunks import get_key_name
from tilespeckle.tiling.source import Source
from tilespeckle.tiling.tile_tasks import TileTasks

# A plain array has no public access to its graph that does not materialise it. Each array keeps its entry alive.
_graphs_by_array_name: WeakValueDictionary[str, _DeferredGraph] = WeakValueDictionary()


class _DeferredGraph(Mapping[Key, object]):
    """The tasks of ``tiles`` and of their inputs, which are built on first access. `write` never accesses them."""

    array_name: str

    def __init__(self, tiles: TileTasks, key_name: str) -> None:
        self.tiles = tiles
        self._key_name = key_name

    @cached_property
    def _tasks(self) -> dict[Key, object]:
        tasks: dict[Key, object] = {}
        for source in find_foreign_sources(self.tiles.source):
            tasks.update(source.materialised_graph)
        tasks.update(self.tiles.build_graph(self._key_name, self.tiles.iterate_chunks()))
        return tasks

    def __getitem__(self, key: Key) -> object:
        return self._tasks[key]

    def __iter__(self) -> Iterator[Key]:
        return iter(self._tasks)

    def __len__(self) -> int:
        return len(self._tasks)

    def __dask_tokenize__(self) -> str:
        return self._key_name

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        _graphs_by_array_name.setdefault(self.array_name, self)


def create_array(tiles: TileTasks) -> da.Array:
    """Return the Dask array that ``tiles`` computes."""
    # Dask reuses an expression that has the same arguments, but sources with the same pixels can differ in their paths.
    unique_token = uuid.uuid4().hex
    # The template supplies the chunks, the dtype and the keys. Its graph is replaced, so its function never runs.
    name = tiles.name.partition("-")[0]
    template = da.map_blocks(str, unique_token, name=name, chunks=tiles.selection.chunks, meta=tiles.create_meta())
    graph = _DeferredGraph(tiles, get_key_name(template))
    rebuild, arguments = template.__dask_postpersist__()
    array = rebuild(graph, *arguments)
    graph.array_name = array.name
    _graphs_by_array_name[array.name] = graph
    return array


def find_source(array: da.Array) -> Source | None:
    """Return the source of an unmodified result of `create_array`, and None for any other ``array``."""
    graph = _graphs_by_array_name.get(array.name)
    return None if graph is None else graph.tiles.source
