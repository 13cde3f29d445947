"""The planes and pixels of a source that an index selects, and the chunks in which they are best computed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from tilespeckle.tiling.source import Plane
from tilespeckle.window import Shape, Window

Positions = NDArray[np.intp]
Index = tuple[Any, ...]

_WIDEST_GAP = 256  # pixels. Across a narrower gap, one task costs less than two with a halo each


@dataclass(frozen=True)
class Selection:
    leading: tuple[int | tuple[int, ...], ...]  # of each dimension before the rows: the index taken, or those kept
    row_edges: tuple[int, ...]  # where its chunks begin and end in the source
    column_edges: tuple[int, ...]
    tile: Shape

    @classmethod
    def whole(cls, shape: Sequence[int], tile: Shape, taken: Plane = ()) -> Self:
        """All of a source, after the indices ``taken`` of its first dimensions."""
        *leading, rows, columns = shape
        kept = (tuple(range(size)) for size in leading[len(taken) :])
        return cls((*taken, *kept), (*range(0, rows, tile[0]), rows), (*range(0, columns, tile[1]), columns), tile)

    def get_hash_key(self) -> tuple[str, dict[str, object]]:
        return "Selection", {
            "leading": self.leading,
            "row_edges": self.row_edges,
            "column_edges": self.column_edges,
            "tile": self.tile,
        }

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        leading = [(1,) * len(kept) for kept in self.leading if isinstance(kept, tuple)]
        sides = [tuple(end - start for start, end in pairwise(edges)) for edges in (self.row_edges, self.column_edges)]
        return *leading, *sides

    def plane_of(self, chunk: Sequence[int]) -> Plane:
        places = iter(chunk)
        return tuple(kept[next(places)] if isinstance(kept, tuple) else kept for kept in self.leading)

    def window_of(self, chunk: Sequence[int]) -> Window:
        *_, row, column = chunk
        (top, bottom), (left, right) = self.row_edges[row : row + 2], self.column_edges[column : column + 2]
        return Window(top, left, bottom, right)

    def narrowed(self, index: object, *, pointwise: bool = False) -> tuple[Self, Index] | None:
        """A selection that holds all that ``index`` takes, and the index that takes the same from it.

        None if the index is not understood. With ``pointwise`` it is meant as Dask's ``vindex`` takes it.
        """
        axes = _axes(index, [sum(sizes) for sizes in self.chunks])
        if axes is None or (not pointwise and not _is_outer(axes)):
            return None
        *before, rows, columns = axes
        down, across = rows.within(self.row_edges, self.tile[0]), columns.within(self.column_edges, self.tile[1])
        narrow = replace(self, row_edges=down.edges, column_edges=across.edges)
        if pointwise:
            return narrow, (*(axis.entry for axis in before), down.entry, across.entry)
        remaining = iter(before)
        leading = tuple(next(remaining).of(kept) if isinstance(kept, tuple) else kept for kept in self.leading)
        return replace(narrow, leading=leading), (..., down.entry, across.entry)


class _Side(NamedTuple):
    edges: tuple[int, ...]
    entry: Any  # of the index that takes the same rows or columns from between those edges


class _Axis(NamedTuple):
    """What an index takes along one dimension."""

    entry: Any  # a number, a slice or an array
    positions: Positions

    @property
    def is_array(self) -> bool:
        return not isinstance(self.entry, slice) and self.positions.ndim > 0

    def of(self, kept: tuple[int, ...]) -> int | tuple[int, ...]:
        return tuple(kept[at] for at in self.positions) if self.positions.ndim else kept[int(self.positions)]

    def within(self, edges: tuple[int, ...], tile: int) -> _Side:
        taken = np.unique(self.positions)
        if len(taken) < edges[-1] - edges[0]:
            edges = tuple(_edges_round(taken + edges[0], tile))
        if isinstance(self.entry, slice):
            return _Side(edges, slice(None, None, self.entry.step))
        return _Side(edges, self.positions - taken[0] if self.is_array else 0)


def _edges_round(taken: Positions, tile: int) -> Iterator[int]:
    """Each run of near positions is a chunk, and so is each gap. A run that is longer than a tile keeps the tiles."""
    for run in np.split(taken, np.flatnonzero(np.diff(taken) > _WIDEST_GAP) + 1):
        start, stop = int(run[0]), int(run[-1]) + 1
        yield start
        if stop - start > tile:
            yield from range((start // tile + 1) * tile, stop, tile)
        yield stop


def _axes(index: object, shape: Sequence[int]) -> list[_Axis] | None:
    """None unless the index has at most a number, a slice or an array for each dimension, and takes something."""
    entries: list[Any] = list(index) if isinstance(index, tuple) else [index]
    at = next((at for at, entry in enumerate(entries) if entry is ...), len(entries))
    del entries[at : at + 1]
    entries[at:at] = [slice(None)] * (len(shape) - len(entries))
    is_plain = all(isinstance(one, int | np.integer | slice | list | np.ndarray) for one in entries)
    if len(entries) != len(shape) or not is_plain or any(isinstance(one, bool) for one in entries):
        return None
    try:
        axes = [_Axis(entry, np.asarray(np.arange(size)[entry])) for entry, size in zip(entries, shape, strict=True)]
    except (IndexError, TypeError, ValueError):
        return None  # Dask says what is wrong with it
    return axes if all(axis.positions.size for axis in axes) else None


def _is_outer(axes: Sequence[_Axis]) -> bool:
    """Whether the index means the same when its dimensions are taken one at a time."""
    return sum(axis.positions.ndim for axis in axes if axis.is_array) <= 1
