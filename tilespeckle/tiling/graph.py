"""Conversion between sources and Dask arrays."""

from __future__ import annotations

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike

from tilespeckle.tiling.channels import unwrapped
from tilespeckle.tiling.chunks import Chunks
from tilespeckle.tiling.geometry import resolve_tile
from tilespeckle.tiling.selection import Selection
from tilespeckle.tiling.source import InMemory, Source
from tilespeckle.tiling.tile_tasks import TileTasks
from tilespeckle.window import Shape

if da.array_expr_enabled():  # constant once dask.array is imported
    from tilespeckle.tiling.plain_array import create_array, find_source
else:
    from tilespeckle.tiling.dask_subclasses import create_array, find_source


def lazy(source: Source, tile: Shape | None = None) -> da.Array:
    """Return ``source`` as a Dask array with chunks of shape ``tile``. No task is built until it is computed."""
    base_source, leading_index = unwrapped(source)
    selection = Selection.whole(base_source.shape, resolve_tile(base_source, tile), leading_index)
    return create_array(TileTasks(source, selection))


def source_of(array: ArrayLike) -> Source:
    """Return the source that `lazy` converted to ``array``, or a source that wraps any other array."""
    if not isinstance(array, da.Array):
        return InMemory(np.asarray(array))
    return find_source(array) or Chunks(array)
