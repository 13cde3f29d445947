"""Encode and decode one chunk, with a header and a checksum. docs/reference/codec.md specifies the layout."""

from __future__ import annotations

import struct
from itertools import accumulate, pairwise

import numpy as np
import xxhash
from numcodecs import Zstd

from tilespeckle.codec import pyramid
from tilespeckle.codec.entropy import Decoder, Encoder
from tilespeckle.codec.quantiser import ABSENT, Mask, compute_step, get_quantiser
from tilespeckle.codec.rounding import MAX_ERROR, MIN_ERROR
from tilespeckle.errors import OptionError, ReadError
from tilespeckle.speckle import Image, Units, Values

CODEC_ID = "tilespeckle.pyramid"
FORMAT_VERSION = 1

_MAGIC = b"TSPY"
_UNITS: tuple[Units, ...] = ("intensity", "amplitude", "dB")
# Magic, version, units, step; height, width; top, bottom, left, right; lengths of the first three sections.
_HEADER = struct.Struct("<4sBBd2I4I3I")
_CHECKSUM_BYTES = 8
_MAX_PIXELS = 8192**2
_ZSTD = Zstd(level=3)


def check_dtype(dtype: np.dtype) -> None:
    if dtype != np.float32:
        raise OptionError(f"The pyramid codec requires dtype float32, not {dtype}. Convert with .astype('float32').")


def encode_chunk(values: Values, max_error: float, units: Units) -> bytes:
    """Return the plane ``values``, which is in ``units``, encoded with a relative error of at most ``max_error``.

    Values that cannot be quantised (NaN, infinity, and zero or less in linear units) are stored exactly.
    """
    check_dtype(values.dtype)
    if values.size > _MAX_PIXELS:
        raise OptionError(f"A chunk has {values.size} pixels; the pyramid codec supports at most {_MAX_PIXELS}.")
    values = np.require(values, requirements=["C", "W"])
    step = compute_step(max_error)
    bins = get_quantiser(step, units).quantise_values(values)
    is_present = bins != ABSENT
    top, bottom = _find_bounding_range(is_present.any(axis=1))
    left, right = _find_bounding_range(is_present.any(axis=0))
    encoder = Encoder((bottom - top) * (right - left))
    if bottom:
        pyramid.encode_bins(bins[top:bottom, left:right], encoder)
    streams = encoder.encode_streams()
    header = _HEADER.pack(
        _MAGIC, FORMAT_VERSION, _UNITS.index(units), step, *values.shape, top, bottom, left, right, *map(len, streams)
    )
    body = b"".join((header, *streams, _pack_absent_values(values, is_present)))
    return body + xxhash.xxh3_64_digest(body)


def decode_chunk(data: bytes) -> Image:
    """Return the plane that is encoded in ``data``. Raise ReadError if it is corrupt or in another format version."""
    body = data[:-_CHECKSUM_BYTES]
    if len(body) < _HEADER.size or not body.startswith(_MAGIC):
        raise _make_corruption_error(f"its {len(data)} bytes do not start with a header")
    if xxhash.xxh3_64_digest(body) != data[-_CHECKSUM_BYTES:]:
        raise _make_corruption_error("its checksum does not match")
    _, version, units_index, step, height, width, top, bottom, left, right, *lengths = _HEADER.unpack_from(body)
    if version != FORMAT_VERSION:
        raise ReadError(
            f"A chunk is in version {version} of the pyramid format, and this tilespeckle reads version "
            f"{FORMAT_VERSION}. Upgrade tilespeckle."
        )
    if height * width > _MAX_PIXELS or not compute_step(MIN_ERROR) <= step <= compute_step(MAX_ERROR):
        raise _make_corruption_error(f"its shape ({height}, {width}) or its quantiser step {step:g} is out of range")
    offsets = accumulate(lengths, initial=_HEADER.size)
    *streams, absent_section = (body[start:stop] for start, stop in pairwise([*offsets, len(body)]))
    try:
        values, is_present = _unpack_absent_values(absent_section, (height, width))
        decoder = Decoder(*streams)
        if bottom:
            bins = pyramid.decode_bins(is_present[top:bottom, left:right], decoder)
            get_quantiser(step, _UNITS[units_index]).dequantise_bins(bins, is_present, top, left, values)
        decoder.check_exhausted()
    except (ValueError, IndexError, RuntimeError) as error:
        raise _make_corruption_error(str(error)) from error
    return values


def _find_bounding_range(mask: Mask) -> tuple[int, int]:
    """Return the start and stop of the set elements of a 1-D ``mask``, or (0, 0) if there are none."""
    indices = np.flatnonzero(mask)
    if not indices.size:
        return 0, 0
    return int(indices[0]), int(indices[-1]) + 1


def _pack_absent_values(values: Image, is_present: Mask) -> bytes:
    """Return ``is_present`` and the absent ``values``, compressed. If those are all identical, only one is stored."""
    if is_present.all():
        return b""
    absent_bits = values[~is_present].view(np.uint32).astype("<u4", copy=False)
    if (absent_bits == absent_bits[0]).all():
        absent_bits = absent_bits[:1]
    return bytes(_ZSTD.encode(np.packbits(is_present).tobytes() + absent_bits.tobytes()))


def _unpack_absent_values(packed: bytes, shape: tuple[int, int]) -> tuple[Image, Mask]:
    """Return a plane of ``shape`` in which only the absent values are initialised, and the mask of present pixels."""
    values = np.empty(shape, np.float32)
    if not packed:
        return values, np.ones(shape, bool)
    decompressed = np.frombuffer(_ZSTD.decode(packed), np.uint8)
    mask_bytes, value_bytes = np.split(decompressed, [-(-values.size // 8)])
    if not value_bytes.size:
        raise ValueError("its mask is too short")
    is_present = np.unpackbits(mask_bytes, count=values.size).view(bool).reshape(shape)
    values.view(np.uint32)[~is_present] = value_bytes.view("<u4")
    return values, is_present


def _make_corruption_error(reason: str) -> ReadError:
    return ReadError(
        f"A pyramid-coded chunk is corrupt or truncated: {reason}. "
        "`tilespeckle verify STORE` lists such chunks, and --repair recomputes them."
    )
