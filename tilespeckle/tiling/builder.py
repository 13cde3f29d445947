"""The Dask tasks that read sources."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import dask.array as da
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from dask.task_spec import DataNode, List, Task, TaskRef
from dask.typing import Key

from tilespeckle.speckle import Image, Values
from tilespeckle.tiling.chunks import HELD_DATES, Chunks, TaskPieces, cut
from tilespeckle.tiling.source import Date, Part, Plane, Pooled, Source, roots_of
from tilespeckle.values import digest
from tilespeckle.window import Window


def _with_inputs(source: Source, *inputs: Source) -> Source:
    return source.with_inputs(*inputs)


def _fitted(source: Pooled, blocks: list[Values]) -> Pooled:
    return source.fitted(blocks)


def _padded(source: Source, plane: Plane, window: Window) -> Values:
    return source.padded(plane, window)


def _pool(source: Pooled, date: Date, window: Window) -> list[Image]:
    return source.pool(date, window)


def _prepared(source: Pooled, date: Date, neighbour: Part, *_awaited: object) -> Sequence[Any]:
    return source.prepared(date, neighbour)


def _restore(
    source: Pooled, date: Date, window: Window, pool: Sequence[Image], distances: Sequence[int], *neighbours: object
) -> Sequence[Values]:
    return source.restore(date, window, pool, dict(zip(distances, neighbours, strict=True)))


def find_foreign_sources(source: Source) -> list[Chunks]:
    """Return the roots of ``source`` that wrap a Dask array of the user."""
    return [root for root in roots_of(source) if isinstance(root, Chunks)]


def foreign_arrays(source: Source) -> list[Any]:
    """The Dask arrays, made elsewhere, from which some of its values come."""
    return [root.array for root in find_foreign_sources(source)]


class _Pool(NamedTuple):
    task: TaskRef
    read: Window  # of each of its dates


class Builder:
    """Collects tasks, each after those that it needs. A source is one node among them, which the tasks refer to."""

    def __init__(self, token: str) -> None:
        self.token = token
        self.tasks: dict[Key, Task | DataNode] = {}
        self._shared: dict[int, TaskRef] = {}
        self._pools: dict[tuple[Date, Window], _Pool] = {}

    def add(self, key: Key, function: Callable[..., object], *arguments: object) -> TaskRef:
        self.tasks[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def source(self, source: Source, part: Part, needs: Part | None = None, *, parks: bool = False) -> Task | TaskRef:
        """An argument that becomes a source from which ``part`` can be read. ``needs`` narrows what it takes.

        With ``parks``, the pieces of foreign arrays wait for their task on disk.
        """
        if isinstance(source, Chunks):
            return self._pieces(source, part, parks)
        if not foreign_arrays(source):
            return self._share(source)
        parks |= isinstance(source, Pooled) and source.most_pooled > HELD_DATES
        parts = source.input_parts(part) if needs is None else (needs,)
        inputs = [self.source(one, own, parks=parks) for one, own in zip(source.inputs, parts, strict=True)]
        return Task(None, _with_inputs, self._share(source), *inputs)

    def restoring(self, source: Pooled, date: Date, sharing: Sequence[Date], window: Window) -> TaskRef:
        """The task that restores a date. It has one pool with all the dates of ``sharing``."""
        if (pool := self._pools.get((sharing[0], window))) is None:
            needs = source.pool_needs(sharing[0], window)
            pooling = self._step(_pool, source, Part(sharing[0], window), needs, sharing[0], window)
            pool = self._pools[sharing[0], window] = _Pool(pooling, needs.window)

        def widened(part: Part) -> Part:
            """So that a piece of a foreign array is cut once, for both passes."""
            return Part(part.planes, part.window | pool.read)

        own, near = source.needs_of(date, window)
        awaited = [pool.task] if len(sharing) > 1 else []  # or idle threads would prepare every date meanwhile
        neighbours = [self._step(_prepared, source, one, widened(one), date, one, *awaited) for one in near.values()]
        arguments = date, window, pool.task, tuple(near), *neighbours
        return self._step(_restore, source, Part(date, window), widened(own), *arguments)

    def _step(self, step: Callable[..., object], source: Pooled, made: Part, needs: Part, *given: object) -> TaskRef:
        """The one task for a step, which is named after what it makes."""
        name, at = f"{step.__name__.strip('_')}-{self.token}", made.window
        key: Key = name, *made.planes[0], at.top, at.left, *at.shape
        if key in self.tasks:
            return TaskRef(key)
        arguments = (one if isinstance(one, TaskRef) else DataNode(None, one) for one in given)
        return self.add(key, step, self.source(source, needs, needs), *arguments)

    def _share(self, source: Source) -> TaskRef:
        if id(source) not in self._shared:
            key = f"source-{digest(self.token, len(self._shared))}"
            self.tasks[key] = DataNode(key, _detached(source))
            self._shared[id(source)] = TaskRef(key)
            if isinstance(source, Pooled) and (samples := source.samples):
                blocks = []
                for number, part in enumerate(samples):
                    base = self.source(source.base, part)
                    blocks.append(self.add((f"sample-{key}", number), _padded, base, *part.planes, part.window))
                self._shared[id(source)] = self.add(f"fit-{key}", _fitted, TaskRef(key), List(*blocks))
        return self._shared[id(source)]

    def _pieces(self, source: Chunks, part: Part, parks: bool) -> Task:
        name, places, values = f"overlap-{digest(self.token, source.array.name, parks)}", [], []
        for plane, window, chunk, within in source.pieces(part):
            key: Key = name, *plane, window.top, window.left, *window.shape
            values.append(self.add(key, cut, TaskRef(chunk), within, parks))
            places.append((plane, window))
        return Task(None, TaskPieces, source.shape, source.dtype, DataNode(None, places), List(*values))

    def graph(self, name: str, sources: Sequence[Source], keys: Sequence[Key]) -> Mapping[Key, object]:
        """The tasks, with those of the sources' foreign arrays that ``keys`` need."""
        roots = [root for source in sources for root in find_foreign_sources(source)]
        if not roots:
            return self.tasks
        if da.array_expr_enabled():
            graph, _ = cull(ChainMap(self.tasks, *(root.materialised_graph for root in roots)), list(keys))
            return graph
        return da.optimize(HighLevelGraph.from_collections(name, self.tasks, [root.array for root in roots]), keys)


def _detached(source: Source) -> Source:
    """The source with its Dask arrays left out, which tasks replace by their own pieces."""
    if isinstance(source, Chunks):
        return TaskPieces(source.shape, source.dtype, (), ())
    return source.with_inputs(*map(_detached, source.inputs)) if foreign_arrays(source) else source
