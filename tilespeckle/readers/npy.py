"""NumPy files: one image, or a time series along the first of three dimensions."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import cast

import numpy as np

from tilespeckle.errors import InputError
from tilespeckle.io.metadata.grid import Grid
from tilespeckle.io.metadata.units import are_parts
from tilespeckle.io.read.evidence import from_path
from tilespeckle.io.read.formats import Request
from tilespeckle.io.read.layer import Layer, NoImageError
from tilespeckle.io.storage import files, remote
from tilespeckle.readers.raster import MAX_BANDS
from tilespeckle.speckle import Values
from tilespeckle.window import Window

_MAX_SAMPLE_ROWS = 256


def _open_memmap(path: str) -> np.memmap:
    """Return a memory map of `path`, for its header only. Reading a map of a truncated file kills the process."""
    array = np.lib.format.open_memmap(path, mode="r")
    if (
        array.ndim == 3
        and array.shape[2] == 2 < len(array)
        and array.dtype in ("f4", "f8")
        and array.flags.c_contiguous
    ):
        # `layers` verifies that the last axis contains real and imaginary parts.
        return cast(np.memmap, array.view(f"c{2 * array.itemsize}")[..., 0])
    return array


def layers(request: Request) -> list[Layer]:
    path = request.path
    if remote.is_url(path):
        raise InputError(f"{path} is a NumPy file, which can only be read from a local path. Download it first.")
    array = _open_memmap(path)
    stored_array = np.lib.format.open_memmap(path, mode="r")
    if stored_array.ndim > array.ndim:
        sample_step = math.ceil(len(stored_array) / _MAX_SAMPLE_ROWS)
        if not are_parts(stored_array[::sample_step]):
            array = stored_array
    if array.ndim not in (2, 3) or array.dtype.kind not in "uifc":
        raise NoImageError(f"{path} contains {array.dtype} of shape {array.shape}, not a numeric ([time,] y, x) array.")
    if array.ndim == 3 and (len(array) > MAX_BANDS or array.shape[2] <= 4 < array.shape[0]):
        raise InputError(
            f"{path} has shape {array.shape}; it must be (time, y, x), with at most {MAX_BANDS:,} dates. If "
            "the last axis is bands, save each band as a separate file."
        )
    grid = Grid(array.shape[-2:])
    grid.check_size(path)
    layer = from_path(Layer(path, "npy", files.get_version(path), grid, array.dtype.name), {})
    if array.ndim == 2:
        return [layer]
    return [replace(layer, time=None, step=step, address=(step,)) for step in range(len(array))]


def read(layer: Layer, window: Window) -> Values:
    array = _open_memmap(layer.path)
    window_view = array[(*layer.address, *window.slices)]
    is_column_major = array.strides[-1] > array.strides[-2]
    lines = window_view.T if is_column_major else window_view
    start_index = *layer.address, window.top, window.left
    start_offset = array.offset + sum(index * stride for index, stride in zip(start_index, array.strides, strict=True))
    item_step = max(lines.strides[1] // array.itemsize, 1)
    out = np.empty(lines.shape, layer.dtype)
    line_buffer = np.empty((lines.shape[1] - 1) * item_step + 1, array.dtype)
    with open(layer.path, "rb") as file:
        for line_index in range(len(lines)):
            file.seek(start_offset + line_index * lines.strides[0])
            if file.readinto(line_buffer.view(np.uint8).data) < line_buffer.nbytes:
                raise EOFError("it has been truncated since it was opened")
            out[line_index] = line_buffer[::item_step]
    return np.ascontiguousarray(out.T if is_column_major else out)
