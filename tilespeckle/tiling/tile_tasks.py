"""The Dask tasks that compute the chunks of a lazy array."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from dask.task_spec import DataNode, Task
from dask.typing import Key

from tilespeckle.speckle import Values
from tilespeckle.tiling.builder import Builder
from tilespeckle.tiling.channels import unwrapped
from tilespeckle.tiling.selection import Selection
from tilespeckle.tiling.source import Date, Part, Plane, Pooled, Source
from tilespeckle.values import digest
from tilespeckle.window import Window

TaskGraph = dict[Key, Task | DataNode]


def _read_chunk(source: Source, plane: Plane, window: Window, leading_ndim: int) -> Values:
    return source.read(plane, window)[(None,) * leading_ndim]


def _select_output(outputs: Sequence[Values], index: int, leading_ndim: int) -> Values:
    return outputs[index][(None,) * leading_ndim]


class _DateOutput(NamedTuple):
    """Identifies a plane of a `Pooled` source among the outputs of the task that filters its date."""

    date: Date
    output_index: int
    temporal_window: Sequence[Date]  # the dates that share one aggregate


def _index_date_outputs(source: Source) -> dict[Plane, _DateOutput]:
    if not isinstance(source, Pooled):
        return {}
    return {
        plane: _DateOutput(date, output_index, temporal_window)
        for group in source.groups
        if len(group) > 1
        for temporal_window in source.dates_of(group)
        for date in temporal_window
        for output_index, plane in enumerate(source.outputs_of(date))
    }


class TileTasks:
    """Builds the tasks for ``selection`` of ``source``, with one plane and one tile in each chunk.

    The members of one source use the same keys for their common tasks, so a graph with several runs those once.
    """

    def __init__(self, source: Source, selection: Selection) -> None:
        self.source = source
        self.selection = selection
        self.chunk_counts = [len(sizes) for sizes in selection.chunks]
        self._base_source, _ = unwrapped(source)
        self.name = f"{type(self._base_source).__name__.lower()}-{digest(self._base_source.token, selection)}"

    def create_meta(self) -> Values:
        """Return the empty array from which Dask takes the dtype and the number of dimensions."""
        return np.empty((0,) * len(self.chunk_counts), self.source.dtype)

    def iterate_chunks(self) -> Iterable[tuple[int, ...]]:
        return np.ndindex(*self.chunk_counts)

    def build_graph(self, array_name: str, chunk_indices: Iterable[Sequence[int]]) -> TaskGraph:
        """Return a task with the key ``(array_name, *index)`` for each of ``chunk_indices``, and its dependencies."""
        source = self._base_source
        date_outputs = _index_date_outputs(source)
        leading_ndim = len(self.chunk_counts) - 2
        builder = Builder(source.token)
        for chunk_index in chunk_indices:
            key: Key = array_name, *chunk_index
            plane = self.selection.plane_of(chunk_index)
            window = self.selection.window_of(chunk_index)
            if isinstance(source, Pooled) and plane in date_outputs:
                date, output_index, temporal_window = date_outputs[plane]
                outputs = builder.restoring(source, date, temporal_window, window)
                builder.add(key, _select_output, outputs, output_index, leading_ndim)
            else:
                task_source = builder.source(source, Part((plane,), window))
                builder.add(key, _read_chunk, task_source, plane, window, leading_ndim)
        return builder.tasks
