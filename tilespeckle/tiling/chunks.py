"""Any Dask array as a source. Each task is handed the pieces of the chunks that its tile overlaps."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.core import flatten
from dask.task_spec import DataNode
from dask.typing import Key

from tilespeckle.errors import InputError
from tilespeckle.speckle import Values
from tilespeckle.tiling.parking import Parked
from tilespeckle.tiling.source import Part, Plane, Source
from tilespeckle.values import digest
from tilespeckle.window import Shape, Window

HELD_DATES = 16  # the pieces of a longer pool wait on disk, so that memory does not follow its length


class Piece(NamedTuple):
    """The region of one Dask chunk that a task needs for one plane."""

    plane: Plane
    window: Window
    chunk: tuple[str | int, ...]  # the chunk's key
    within: tuple[int | slice, ...]  # an index into the chunk


@dataclass(frozen=True, eq=False)
class Chunks(Source):
    array: da.Array

    def __post_init__(self) -> None:
        if np.isnan(self.array.shape).any():
            raise InputError("The Dask array has chunks of unknown size. Call compute_chunk_sizes() first.")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    @property
    def blocks(self) -> Shape:
        """The chunk shape if the chunks are thin strips, and otherwise (1, 1), which leaves the tile shape free.

        Tiles need not line up with chunks, since Dask computes each chunk once anyway.
        """
        rows, columns = get_tile_shape(self.array)
        return (rows, columns) if rows < 64 else (1, 1)

    @cached_property
    def paths(self) -> tuple[str, ...]:
        """The paths of the tilespeckle sources and Zarr stores that the array was computed from."""
        if da.array_expr_enabled():
            nodes = [node for key, node in self.materialised_graph.items() if isinstance(key, str)]
        else:
            nodes = _list_input_nodes(self.array)
        return tuple(path for node in nodes for path in _get_input_paths(node))

    @cached_property
    def materialised_graph(self) -> dict[Key, Any]:
        """All tasks of the array. Where ``array.query-planning`` is on, Dask offers no way to build only some."""
        return dict(self.array.__dask_graph__())

    @cached_property
    def _key_name(self) -> str:
        return get_key_name(self.array)

    def footprint(self, planes: int = 1) -> int:
        return (min(planes, HELD_DATES) + 1) * self.dtype.itemsize

    def read(self, plane: Plane, window: Window) -> Values:
        return self.array[(*plane, *window.slices)].compute()

    def fingerprint(self, plane: Plane) -> str:
        return digest(self.array.name, plane)

    @cached_property
    def _edges(self) -> list[list[int]]:
        return [[0, *accumulate(sizes)] for sizes in self.array.chunks]

    def pieces(self, part: Part) -> Iterator[Piece]:
        *leading, rows, columns = self._edges
        window = part.window & self.extent
        for plane in part.planes:
            first = [bisect_right(edges, at) - 1 for edges, at in zip(leading, plane, strict=True)]
            offsets = [at - edges[k] for edges, at, k in zip(leading, plane, first, strict=True)]
            for i in range(bisect_right(rows, window.top) - 1, bisect_left(rows, window.bottom)):
                for j in range(bisect_right(columns, window.left) - 1, bisect_left(columns, window.right)):
                    chunk = Window(rows[i], columns[j], rows[i + 1], columns[j + 1])
                    if (shared := chunk & window).size:
                        key: tuple[str | int, ...] = (self._key_name, *first, i, j)
                        yield Piece(plane, shared, key, (*offsets, *shared.get_slices_in(chunk)))


def get_tile_shape(array: da.Array) -> Shape:
    """Return the rows and columns of the largest chunk of ``array``."""
    row_sizes, column_sizes = array.chunks[-2:]
    return int(max(row_sizes)), int(max(column_sizes))


def get_key_name(array: da.Array) -> str:
    """Return the first element of the chunk keys of ``array``. Query planning can make it differ from its name."""
    return next(flatten(array.__dask_keys__()))[0] if da.array_expr_enabled() else array.name


def _list_input_nodes(array: da.Array) -> list[Any]:
    """Return the sources and xarray's file wrappers in the graph of ``array``, without materialising any layer."""
    nodes = []
    for name, layer in getattr(array.dask, "layers", {}).items():
        if hasattr(layer, "source"):
            nodes.append(layer.source)
        elif name.startswith("original-open_dataset"):
            nodes.extend(layer.values())
    return nodes


def _get_input_paths(node: Any) -> tuple[str, ...]:
    """Return the paths that ``node`` of a graph reads, if it is a source or xarray's wrapper of a Zarr array.

    xarray records a store's path only on the Dataset, so this follows the private attributes of its wrappers.
    """
    value = node.value if isinstance(node, DataNode) else node
    if isinstance(value, Source):
        return value.paths
    while hasattr(value, "array"):
        value = value.array
    try:
        return (str(value._array.store.root),)
    except AttributeError:
        return ()


def cut(chunk: Values, index: tuple[int | slice, ...], parks: bool) -> Values | Parked:
    """A piece of a chunk. A small one is copied, so that it does not keep the chunk in memory."""
    piece = chunk[index]
    if np.ma.isMaskedArray(piece):
        piece = np.where(np.ma.getmaskarray(piece), np.nan, piece.data)
    if parks:
        return Parked(np.asarray(piece))
    return np.array(piece) if 2 * piece.size < chunk.size else np.asarray(piece)


@dataclass(frozen=True, eq=False)
class TaskPieces(Source):
    """Stands in for `Chunks` inside a task, and holds only the pieces that the task was handed."""

    whole: tuple[int, ...]
    kind: np.dtype
    places: Sequence[tuple[Plane, Window]]
    values: Sequence[Values | Parked]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.whole

    @property
    def dtype(self) -> np.dtype:
        return self.kind

    def read(self, plane: Plane, window: Window) -> Values:
        pairs = zip(self.places, self.values, strict=True)
        found = [(at, values) for (owner, at), values in pairs if owner == plane and (at & window).size]
        if sum((at & window).size for at, _ in found) != window.size:
            raise IndexError(f"{window} of plane {plane} lies outside the task's part")
        out = np.empty(window.shape, np.result_type(*{values.dtype for _, values in found}))
        for at, values in found:
            out[(at & window).get_slices_in(window)] = values[(at & window).get_slices_in(at)]
        return out

    def fingerprint(self, plane: Plane) -> str:
        raise NotImplementedError("These pieces live only inside a task")
