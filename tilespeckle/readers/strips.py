"""Read a single-band TIFF with uncompressed strips, such as a Sentinel-1 measurement, without GDAL.

Each row of a window is one contiguous byte range. So a tile of any shape reads only its own bytes, and the file needs
no path that GDAL can open.
"""

from __future__ import annotations

from functools import cache, partial
from typing import Protocol

import numpy as np
from rasterio.io import DatasetReader

from tilespeckle.readers.deflate import get_block_byte_range
from tilespeckle.speckle import Values
from tilespeckle.window import Window


class Seekable(Protocol):
    def seek(self, offset: int, /) -> object: ...

    def read(self, size: int, /) -> bytes: ...


def has_uncompressed_strips(dataset: DatasetReader) -> bool:
    """Return whether `StripReader` supports `dataset`."""
    block_height, block_width = dataset.block_shapes[0]
    if dataset.driver != "GTiff" or dataset.count > 1 or dataset.compression or block_width != dataset.width:
        return False
    if "NBITS" in dataset.tags(1, ns="IMAGE_STRUCTURE") or "complex" in dataset.dtypes[0]:
        return False
    # GDAL may present a single strip as one block for each row, and then has no offsets for those blocks.
    return get_block_byte_range(dataset, 1, (dataset.height - 1) // block_height, 0)[1] > 0


class StripReader:
    def __init__(self, dataset: DatasetReader) -> None:
        self._get_strip_byte_range = cache(partial(get_block_byte_range, dataset, 1, column=0))
        self._rows_per_strip, self._width = dataset.block_shapes[0]
        self._dtype = np.dtype(dataset.dtypes[0])
        self._nodata = dataset.nodata or 0

    def read_window(self, file: Seekable, window: Window) -> Values:
        """Return the stored values in `window`, read from `file`."""
        file.seek(0)
        stored_dtype = self._dtype.newbyteorder("<" if file.read(2) == b"II" else ">")
        out = np.empty(window.shape, self._dtype)
        for y, row in enumerate(out, window.top):
            strip_index, row_in_strip = divmod(y, self._rows_per_strip)
            strip_start, strip_stop = self._get_strip_byte_range(strip_index)
            if not strip_stop:  # a sparse file omits its empty strips
                row.fill(self._nodata)
                continue
            offset = strip_start + (row_in_strip * self._width + window.left) * stored_dtype.itemsize
            file.seek(offset)
            if offset + row.nbytes > strip_stop or len(content := file.read(row.nbytes)) < row.nbytes:
                raise EOFError(f"strip {strip_index} is truncated")
            row[:] = np.frombuffer(content, stored_dtype)
        return out
