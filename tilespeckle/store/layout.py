"""How one array is cut into files, and what their bytes are."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, Any, Literal

import numpy as np

from tilespeckle.codec.rounding import round_to_max_error
from tilespeckle.speckle import Values
from tilespeckle.store.schema import StoredModel, map_to_key
from tilespeckle.tiling.source import Plane
from tilespeckle.window import Shape, Window, round_up

CHUNK = 512  # the side of a chunk, in pixels. It is part of the store format
_SHARD = 2 * CHUNK, 4 * CHUNK
_ONLY_SHARD = "c/0/0"


def exact_compressor(zarr_format: int, *, to_declare: bool = False) -> Any:
    """The lossless compressor: Zstd at a fast level, since exact floats hardly compress apart from nodata.

    Unlike Blosc, Zstd has a checksum: in any reader a flipped bit is an error, not a wrong pixel. A chunk itself says
    that it has one, so format 2 need not declare it. TensorStore would refuse that.
    """
    options: dict[str, Any] = {"level": -1, "checksum": not (to_declare and zarr_format == 2)}
    if zarr_format == 2:  # workers then have no need to import Zarr
        from numcodecs import Zstd

        return Zstd(**options)

    from zarr.codecs import ZstdCodec

    return ZstdCodec(**options)


class Bound(StoredModel, frozen=True):
    """Lossy compression."""

    codec: Annotated[Literal["round", "pyramid"], map_to_key("codec")]
    max_error: Annotated[float, map_to_key("max_error")]
    units: Annotated[str, map_to_key("units")]


class Layout(StoredModel, frozen=True):
    """A file holds one chunk of one plane in Zarr format 2, and one shard in format 3."""

    size: Annotated[Shape, map_to_key("size")]
    dtype: Annotated[str, map_to_key("dtype")]
    zarr_format: Annotated[Literal[2, 3], map_to_key("zarr_format")]
    bound: Annotated[Bound | None, map_to_key("bound")]

    @property
    def chunk(self) -> Shape:
        return min(CHUNK, self.size[0]), min(CHUNK, self.size[1])

    @cached_property
    def cell(self) -> Shape:
        """The pixels in one file."""
        if self.zarr_format == 2:
            return self.chunk
        rows, columns = map(min, _SHARD, map(round_up, self.size, self.chunk))
        return rows, columns

    @property
    def fill(self) -> float | None:
        """The value that a missing file stands for: NaN for floats. Other types have none, so all files are stored."""
        return np.nan if np.dtype(self.dtype).kind == "f" else None

    def tile(self, wanted: Shape) -> Shape:
        """Round a tile's shape up to whole files, since two tasks that wrote to one file would lose data."""
        return round_up(wanted[0], self.cell[0]), round_up(wanted[1], self.cell[1])

    def cells(self, window: Window | None = None) -> Iterator[tuple[str, Window]]:
        """The place of each file in a tile, such as ``"2.5"``, with its pixels."""
        for cell in (window or Window.from_shape(self.size)).split(self.cell):
            yield f"{cell.top // self.cell[0]}.{cell.left // self.cell[1]}", cell

    def key(self, name: str, plane: Plane, place: str) -> str:
        index = [*map(str, plane), *place.split(".")]
        return f"{name}/{'.'.join(index)}" if self.zarr_format == 2 else "/".join([name, "c", *index])

    def codecs(self, leading: int) -> dict[str, Any]:
        """Zarr's chunk and codec arguments, for an array with ``leading`` dimensions before its rows and columns."""
        ones = (1,) * leading
        if self.zarr_format == 2:
            compressor = self._compressor() if self.bound else exact_compressor(2, to_declare=True)
            return {"chunks": ones + self.chunk, "compressors": (compressor,), "filters": None}

        from zarr.codecs import BloscCodec

        from tilespeckle.codec.zarr3 import PyramidCodec

        cut = {"chunks": ones + self.chunk, "shards": ones + self.cell}
        if self.bound is None:
            return cut | {"compressors": (exact_compressor(3),)}
        if self.bound.codec == "round":
            return cut | {"compressors": (BloscCodec(cname="zstd", clevel=5, shuffle="bitshuffle"),)}
        return cut | {"compressors": None, "serializer": PyramidCodec(self.bound.max_error, self.bound.units)}

    def _compressor(self) -> Any:
        from numcodecs import Blosc

        if self.bound is None:
            return exact_compressor(2)
        if self.bound.codec == "round":
            return Blosc("zstd", 5, Blosc.BITSHUFFLE)

        from tilespeckle.codec.zarr2 import PyramidCodec

        return PyramidCodec(self.bound.max_error, self.bound.units, self.chunk[1])

    def encode(self, values: Values) -> bytes | None:
        """The file for the pixels of one cell, or None if they are all nodata."""
        if self.fill is not None and np.isnan(values[0, 0]) and np.isnan(values).all():
            return None
        if values.shape == self.cell:
            block = np.ascontiguousarray(values, self.dtype)
        else:
            block = np.full(self.cell, self.fill or 0, self.dtype)
            block[Window.from_shape(values.shape).slices] = values
        if self.bound and self.bound.codec == "round":
            block = round_to_max_error(block, self.bound.max_error, self.bound.units)
        if self.zarr_format == 2:
            return self._compressor().encode(block)
        files: dict[str, Any] = {}
        self._shard(files)[...] = block
        return files[_ONLY_SHARD].to_bytes()

    def decode(self, data: bytes | None) -> Values:
        if data is None:
            return np.full(self.cell, self.fill, self.dtype)
        if self.zarr_format == 2:
            return np.frombuffer(self._compressor().decode(data), self.dtype).reshape(self.cell)

        from zarr.buffer.cpu import Buffer

        return self._shard({_ONLY_SHARD: Buffer.from_bytes(data)})[...]

    def _shard(self, files: dict[str, Any]) -> Any:
        """A Zarr array of one shard, in memory."""
        import zarr

        options = self.codecs(0)
        options |= {"fill_value": self.fill or 0, "config": {"write_empty_chunks": self.fill is None}}
        return zarr.create_array(zarr.storage.MemoryStore(files), shape=self.cell, dtype=self.dtype, **options)
