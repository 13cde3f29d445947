"""Subclasses of Dask's `Layer` and `Array`, with which a selection builds and computes only the tiles that it needs.

Dask does not support either as an extension point, and has neither where ``array.query-planning`` is on. No other
module depends on their internals.
"""

from __future__ import annotations

import math
import traceback
from collections.abc import Collection, Iterator
from functools import cached_property
from typing import Any

import dask
import dask.array as da
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import DataNode, Task
from dask.typing import Key
from dask.utils import IndexCallable

from tilespeckle.tiling.builder import foreign_arrays
from tilespeckle.tiling.cluster import active_client
from tilespeckle.tiling.memory import check_memory
from tilespeckle.tiling.source import Source
from tilespeckle.tiling.tile_tasks import TaskGraph, TileTasks


class _TileLayer(Layer):
    """Builds its tasks when Dask culls the graph, which precedes every computation."""

    has_legacy_tasks = False

    def __init__(self, tiles: TileTasks, is_complete: bool) -> None:
        super().__init__()
        self.tiles = tiles
        self.source = tiles.source  # `Chunks.paths` reads this
        self.is_complete = is_complete  # whether the selection is the entire source

    def cull(self, keys: set[Any], all_hlg_keys: Collection[Key]) -> tuple[Layer, dict[Key, set[Key]]]:
        name = self.tiles.name
        chunk_indices = sorted(key[1:] for key in keys if isinstance(key, tuple) and key[0] == name)
        tasks = self.tiles.build_graph(name, chunk_indices) if chunk_indices else {}
        return MaterializedLayer(tasks, self.annotations), {key: set(task.dependencies) for key, task in tasks.items()}

    @cached_property
    def _all_tasks(self) -> TaskGraph:
        return self.tiles.build_graph(self.tiles.name, self.tiles.iterate_chunks())

    def get_output_keys(self) -> set[Key]:
        return {(self.tiles.name, *chunk_index) for chunk_index in self.tiles.iterate_chunks()}

    def is_materialized(self) -> bool:
        return False

    def __getitem__(self, key: Key) -> Task | DataNode:
        return self._all_tasks[key]

    def __iter__(self) -> Iterator[Key]:
        return iter(self._all_tasks)

    def __len__(self) -> int:
        """Return the number of chunks, which is known without building any task."""
        return math.prod(self.tiles.chunk_counts)


class _TiledArray(da.Array):
    """A Dask array that computes only the pixels that are selected from it.

    Dask itself selects entire chunks. It fuses a slice into the one task before it, but dates share their tasks.
    """

    def _narrow_selection(self, index: object, *, pointwise: bool) -> tuple[da.Array, object]:
        """Return an array with fewer pixels, and the index that selects from it what ``index`` selects from this."""
        layer = _get_tile_layer(self)
        if layer is None or (narrowed := layer.tiles.selection.narrowed(index, pointwise=pointwise)) is None:
            return self, index
        selection, remaining_index = narrowed
        if selection == layer.tiles.selection:
            return self, remaining_index
        return _create_tiled_array(TileTasks(layer.source, selection), is_complete=False), remaining_index

    def __getitem__(self, index: object) -> da.Array:
        return da.Array.__getitem__(*self._narrow_selection(index, pointwise=False))

    @property
    def vindex(self) -> IndexCallable:
        def select_points(index: object) -> da.Array:
            array, remaining_index = self._narrow_selection(index, pointwise=True)
            return da.Array.copy(array).vindex[remaining_index]

        return IndexCallable(select_points)

    def __dask_postcompute__(self) -> Any:
        """Check that the array fits in memory if Dask is about to load it. A cluster may persist more than that."""
        if _is_called_to_load() and active_client() is None:
            check_memory(
                int(self.nbytes),
                f"Loading an array of shape {self.shape}",
                "Select a part of it first, or save it tile by tile with tilespeckle.write.",
            )
        return super().__dask_postcompute__()

    def copy(self) -> da.Array:
        return _TiledArray(self.dask, self.name, self.chunks, meta=self)


def _is_called_to_load() -> bool:
    """Dask calls the same hooks of a collection in `optimize` and `visualize`, so only the call stack tells."""
    loaders = dask.compute.__code__, dask.persist.__code__
    return any(frame.f_code in loaders for frame, _ in traceback.walk_stack(None))


def _get_tile_layer(array: da.Array) -> _TileLayer | None:
    layer = array.dask.layers.get(array.name)
    return layer if isinstance(layer, _TileLayer) else None


def create_array(tiles: TileTasks) -> da.Array:
    """Return the Dask array that ``tiles`` computes."""
    return _create_tiled_array(tiles, is_complete=True)


def _create_tiled_array(tiles: TileTasks, *, is_complete: bool) -> da.Array:
    # Dask materialises a layer without dependencies, to fuse it with the next. An empty dependency prevents that.
    root_name = f"start-{tiles.name}"
    inputs = HighLevelGraph.from_collections(root_name, {}, foreign_arrays(tiles.source))
    layers = {**inputs.layers, tiles.name: _TileLayer(tiles, is_complete)}
    graph = HighLevelGraph(layers, {**inputs.dependencies, tiles.name: {root_name}})
    return _TiledArray(graph, tiles.name, tiles.selection.chunks, meta=tiles.create_meta())


def find_source(array: da.Array) -> Source | None:
    """Return the source of an unmodified result of `create_array`, and None for any other ``array``."""
    layer = _get_tile_layer(array)
    return layer.source if layer is not None and layer.is_complete else None
