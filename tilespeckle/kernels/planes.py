"""Whole-array operations on float32 planes in which NaN marks nodata.

Kernels process a row in vectors of ``LANES`` pixels, and shift the last vector left so that it ends with the row.
So any width of at least ``LANES`` works, provided that a kernel never reads its own output.
"""

from __future__ import annotations

import numpy as np

from tilespeckle.kernels.elementary import exp, log
from tilespeckle.kernels.jit import inline, kernel
from tilespeckle.kernels.simd import LANES, load, store
from tilespeckle.speckle import Image
from tilespeckle.window import Shape


@inline
def get_vector_indices(width: int) -> range:
    """Return the indices of the vectors that cover a row of ``width`` pixels."""
    return range((width + LANES - 1) // LANES)


@inline
def get_vector_column(vector_index: int, width: int) -> int:
    """Return the first column of vector ``vector_index`` in a row of ``width`` pixels."""
    return min(vector_index * LANES, width - LANES)


def is_nodata(plane: Image) -> bool:
    """Return whether every pixel of ``plane`` is NaN. Testing the first pixel is usually sufficient."""
    return bool(np.isnan(plane[0, 0]) and np.isnan(plane).all())


def crop_margin(plane: Image, margin: Shape) -> Image:
    """Return ``plane`` without ``margin`` rows and columns on each side, as a contiguous array."""
    height, width = plane.shape
    return np.ascontiguousarray(plane[margin[0] : height - margin[0], margin[1] : width - margin[1]])


def get_centre_view(plane: Image, shape: tuple[int, ...]) -> Image:
    """Return a view of the central ``shape`` pixels of ``plane``."""
    top = (plane.shape[0] - shape[0]) // 2
    left = (plane.shape[1] - shape[1]) // 2
    return plane[top : top + shape[0], left : left + shape[1]]


def crop_to_shape(plane: Image, shape: tuple[int, ...]) -> Image:
    """Return the central ``shape`` pixels of ``plane``, as a contiguous array."""
    return np.ascontiguousarray(get_centre_view(plane, shape))


def allocate_aligned(shape: tuple[int, ...]) -> Image:
    """Return an uninitialised plane of ``shape`` that is aligned to a cache line, so that no vector spans two."""
    size = shape[0] * shape[1]
    buffer = np.empty(size + LANES, np.float32)
    start = -buffer.ctypes.data // buffer.itemsize % LANES
    return buffer[start : start + size].reshape(shape)


def allocate_interior(block: Image, halo: Shape) -> Image:
    """Return an uninitialised plane with the shape of ``block`` without ``halo``."""
    return np.empty((block.shape[0] - 2 * halo[0], block.shape[1] - 2 * halo[1]), np.float32)


@kernel
def _apply_log_or_exp(plane: Image, is_exp: bool, out: Image) -> None:
    for y in range(out.shape[0]):
        for vector_index in get_vector_indices(out.shape[1]):
            x = get_vector_column(vector_index, out.shape[1])
            store(out, y, x, exp(load(plane, y, x)) if is_exp else log(load(plane, y, x)))


def compute_log(plane: Image) -> Image:
    out = np.empty_like(plane)
    _apply_log_or_exp(plane, False, out)
    return out


def compute_exp(plane: Image) -> Image:
    out = np.empty_like(plane)
    _apply_log_or_exp(plane, True, out)
    return out
