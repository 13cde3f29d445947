"""The pyramid coder as a numcodecs compressor, for Zarr format 2."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numcodecs.abc import Codec
from numcodecs.compat import ensure_bytes, ndarray_copy

from tilespeckle.codec import chunk
from tilespeckle.codec.rounding import parse_codec_units, parse_max_error
from tilespeckle.errors import OptionError
from tilespeckle.values import Json, consume_keys


class PyramidCodec(Codec):
    """``width`` is the length of a chunk's rows. It is needed because a compressor may receive a flat buffer."""

    codec_id = chunk.CODEC_ID

    def __init__(self, max_error: float, units: str, width: int) -> None:
        if not isinstance(width, int | np.integer) or width < 1:
            raise OptionError(f"width is {width!r}; it must be the length of a chunk's last dimension.")
        self.max_error = parse_max_error(max_error)
        self.units = parse_codec_units(units)
        self.width: int = int(width)

    @classmethod
    def from_config(cls, config: Json) -> Self:
        with consume_keys(config, "the pyramid codec's configuration") as remaining:
            return cls(remaining.pop("max_error"), remaining.pop("units"), remaining.pop("width"))

    def get_config(self) -> Json:
        return {"id": self.codec_id, "max_error": self.max_error, "units": self.units, "width": self.width}

    def encode(self, buf: Any) -> bytes:
        values = buf if isinstance(buf, np.ndarray) else np.frombuffer(buf, np.float32)
        if values.size % self.width:
            raise OptionError(f"A chunk of shape {values.shape} does not have rows of width {self.width}.")
        # Use memory order, because Zarr reads the decoded buffer in that order.
        return chunk.encode_chunk(values.reshape(-1, order="A").reshape(-1, self.width), self.max_error, self.units)

    def decode(self, buf: Any, out: Any = None) -> Any:
        return ndarray_copy(chunk.decode_chunk(ensure_bytes(buf)).ravel(), out)
