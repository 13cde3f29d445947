"""Decompress the Deflate blocks of a TIFF without GDAL, so that their checksums are verified.

libtiff stops as soon as it has decoded one block's size in bytes, and never reaches the checksum of a corrupt stream
that decodes to more. GDAL then returns invalid values, many of them NaN or negative, and reports no error.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from isal import isal_zlib
from rasterio.io import DatasetReader

from tilespeckle.io.storage import files
from tilespeckle.speckle import Values
from tilespeckle.window import Shape, Window

_MAX_FETCH_BYTES = 8 * 2**20  # adjacent blocks are fetched in one request, up to this size
_MAX_GAP_BYTES = 64
_HORIZONTAL_PREDICTOR = 2
_FLOATING_POINT_PREDICTOR = 3


class Block(NamedTuple):
    start: int
    stop: int
    window: Window


def get_block_byte_range(dataset: DatasetReader, band: int, row: int, column: int) -> tuple[int, int]:
    """Return the start and stop offsets of the TIFF block at `row` and `column`, or zeros if it is not stored."""
    start = int(dataset.get_tag_item(f"BLOCK_OFFSET_{column}_{row}", "TIFF", bidx=band) or 0)
    size = int(dataset.get_tag_item(f"BLOCK_SIZE_{column}_{row}", "TIFF", bidx=band) or 0)
    return start, start + size


@dataclass(frozen=True)
class DeflateReader:
    """Reads windows from the Deflate blocks of one file."""

    path: str
    block_shape: Shape
    dtype: np.dtype  # in the file's byte order
    samples_per_pixel: int  # the number of bands in each block
    predictor: int

    @classmethod
    def from_dataset(cls, dataset: DatasetReader, path: str) -> DeflateReader | None:
        """Return a reader for `dataset`, or None unless it is a Deflate-compressed TIFF with a supported layout."""
        structure = dataset.tags(ns="IMAGE_STRUCTURE") | dataset.tags(1, ns="IMAGE_STRUCTURE")
        if dataset.driver != "GTiff" or structure.get("COMPRESSION") != "DEFLATE":
            return None
        predictor = int(structure.get("PREDICTOR", 1))
        dtype_name = dataset.dtypes[0]
        if {"NBITS", "SOURCE_COLOR_SPACE"} & set(structure) or ("complex" in dtype_name and predictor != 1):
            return None
        block_shape = dataset.block_shapes[0]
        last_block_row = (dataset.height - 1) // block_shape[0]
        if block_shape[0] == 1 and not get_block_byte_range(dataset, 1, last_block_row, 0)[1]:
            return None  # a single strip, which GDAL presents as one block for each row
        dtype = np.dtype("i2,i2" if dtype_name == "complex_int16" else dtype_name)
        byte_order: Literal["<", ">"] = "<" if files.read_range(path, 0, 2) == b"II" else ">"
        samples_per_pixel = dataset.count if structure.get("INTERLEAVE") == "PIXEL" else 1
        return cls(path, block_shape, dtype.newbyteorder(byte_order), samples_per_pixel, predictor)

    def read_window(self, dataset: DatasetReader, band: int, window: Window) -> Values:
        """Return the stored values of `band` in `window`."""
        height, width = self.block_shape
        aligned_window = replace(window, top=window.top // height * height, left=window.left // width * width)
        blocks = []
        for block_window in aligned_window.split(self.block_shape):
            start, stop = get_block_byte_range(dataset, band, block_window.top // height, block_window.left // width)
            blocks.append(Block(start, stop, block_window))
        out = np.empty(window.shape, np.complex64 if self.dtype.names else self.dtype.newbyteorder("="))
        stored_blocks = [block for block in blocks if block.stop]
        if len(stored_blocks) < len(blocks):
            out.fill(dataset.nodatavals[band - 1] or 0)  # a sparse file omits its empty blocks
        for group in _group_adjacent_blocks(stored_blocks):
            group_start = group[0].start
            group_bytes = memoryview(files.read_range(self.path, group_start, group[-1].stop))
            for block in group:
                values = self._decode_block(group_bytes[block.start - group_start : block.stop - group_start], band)
                if len(values) < block.window.shape[0]:
                    raise ValueError(f"a block decompresses to {len(values)} rows, not {block.window.shape[0]}")
                overlap = block.window & window
                out[overlap.get_slices_in(window)] = values[overlap.get_slices_in(block.window)]
        return out

    def _decode_block(self, compressed: memoryview, band: int) -> Values:
        height, width = self.block_shape
        itemsize = self.dtype.itemsize
        row_bytes = width * self.samples_per_pixel * itemsize
        sample_index = (band - 1) % self.samples_per_pixel
        decompressor = isal_zlib.decompressobj()
        decompressed = decompressor.decompress(compressed, height * row_bytes + 1)
        if not decompressor.eof or len(decompressed) % row_bytes:
            raise ValueError("a block decompresses to the wrong number of bytes")
        # Each row stores its bytes grouped by significance, and each byte as the difference from the previous one.
        if self.predictor == _FLOATING_POINT_PREDICTOR:
            interleaved = np.frombuffer(decompressed, np.uint8).reshape(-1, itemsize * width, self.samples_per_pixel)
            byte_planes = np.cumsum(interleaved[..., sample_index], axis=1, dtype=np.uint8).reshape(-1, itemsize, width)
            return np.stack(list(byte_planes.swapaxes(0, 1)), axis=-1).view(f">f{itemsize}")[..., 0]
        values = np.frombuffer(decompressed, self.dtype).reshape(-1, width, self.samples_per_pixel)[..., sample_index]
        if self.predictor == _HORIZONTAL_PREDICTOR:
            differences = values.view(np.dtype(f"u{itemsize}").newbyteorder(self.dtype.byteorder))
            return np.cumsum(differences, axis=1, dtype=f"u{itemsize}").view(self.dtype.newbyteorder("="))
        if self.dtype.names:
            return values["f0"] + np.complex64(1j) * values["f1"]
        return values


def _group_adjacent_blocks(blocks: list[Block]) -> Iterator[list[Block]]:
    """Yield runs of `blocks` that one range request can fetch."""
    group: list[Block] = []
    for block in blocks:
        if group:
            is_adjacent = 0 <= block.start - group[-1].stop <= _MAX_GAP_BYTES
            if not is_adjacent or block.stop - group[0].start > _MAX_FETCH_BYTES:
                yield group
                group = []
        group.append(block)
    if group:
        yield group
