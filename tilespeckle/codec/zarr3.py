"""The pyramid coder as an array-to-bytes codec (a serializer), for Zarr format 3."""

from __future__ import annotations

import asyncio
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from zarr.abc.codec import ArrayBytesCodec

from tilespeckle.codec import chunk
from tilespeckle.codec.rounding import parse_codec_units, parse_max_error
from tilespeckle.speckle import Units
from tilespeckle.values import Json, consume_keys

if TYPE_CHECKING:
    from zarr.core.array_spec import ArraySpec
    from zarr.core.buffer import Buffer, NDBuffer


@dataclass(frozen=True)
class PyramidCodec(ArrayBytesCodec):
    max_error: float
    units: Units

    is_fixed_size = False

    def __init__(self, max_error: float, units: str) -> None:
        object.__setattr__(self, "max_error", parse_max_error(max_error))
        object.__setattr__(self, "units", parse_codec_units(units))

    @classmethod
    def from_dict(cls, data: Json) -> Self:
        with consume_keys(data["configuration"], "the pyramid codec's configuration") as remaining:
            return cls(remaining.pop("max_error"), remaining.pop("units"))

    def to_dict(self) -> Json:
        return {"name": chunk.CODEC_ID, "configuration": {"max_error": self.max_error, "units": self.units}}

    def evolve_from_array_spec(self, array_spec: ArraySpec) -> Self:
        chunk.check_dtype(array_spec.dtype.to_native_dtype())
        return self

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: ArraySpec) -> int:
        raise NotImplementedError  # Zarr's convention for a variable size

    async def _encode_single(self, chunk_array: NDBuffer, chunk_spec: ArraySpec) -> Buffer:
        plane = chunk_array.as_numpy_array().reshape(-1, *chunk_spec.shape[-1:] or (1,))
        data = await asyncio.to_thread(chunk.encode_chunk, plane, self.max_error, self.units)
        return chunk_spec.prototype.buffer.from_bytes(data)

    async def _decode_single(self, chunk_bytes: Buffer, chunk_spec: ArraySpec) -> NDBuffer:
        plane = await asyncio.to_thread(chunk.decode_chunk, chunk_bytes.to_bytes())
        return chunk_spec.prototype.nd_buffer.from_numpy_array(plane.reshape(chunk_spec.shape))
