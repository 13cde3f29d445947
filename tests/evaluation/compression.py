"""Planes of the real samples, and their encoded sizes with the pyramid codec and with rounding and Blosc-zstd."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
from numcodecs import Blosc

import tilespeckle as ts
from tilespeckle.codec import chunk
from tilespeckle.codec.rounding import round_to_max_error
from tilespeckle.speckle import Image

PLANE_SIZE = 512
BLOSC = Blosc("zstd", 5, Blosc.BITSHUFFLE)
_SAMPLE_PATHS = {
    "OPERA land": "opera-land",
    "OPERA footprint": "opera-footprint",
    "GRD": "gee-series",
    "SLC": "slc",
}


def extract_planes(name: str, stack: xr.Dataset, date_count: int | None = None) -> Iterator[tuple[str, list[Image]]]:
    """Yield a label and the intensity planes of the first variable of ``stack``: raw, then after the default filter."""
    variable = next(iter(stack.data_vars.values()))
    if "time" in variable.dims:
        variable = variable.isel(time=slice(date_count))
    filtered = ts.despeckle(variable, output_units="intensity").values
    raw = np.abs(variable.values) ** 2 if variable.dtype.kind == "c" else variable.values
    if variable.attrs.get("units") == "dB":
        raw = 10 ** (raw / 10)
    for stage, values in (("raw", raw), ("filtered", filtered)):
        planes = values.astype(np.float32).reshape(-1, *values.shape[-2:])
        yield f"{name}, {stage}", [np.ascontiguousarray(plane[:PLANE_SIZE, :PLANE_SIZE]) for plane in planes]


def load_real_planes(data_directory: Path, date_count: int | None = None) -> Iterator[tuple[str, list[Image]]]:
    """Yield `extract_planes` of the first ``date_count`` dates of each sample in ``data_directory``."""
    for name, path in _SAMPLE_PATHS.items():
        yield from extract_planes(name, ts.open_stack(data_directory / path), date_count)


def encode_rounded(plane: Image, max_error: float) -> bytes:
    return BLOSC.encode(round_to_max_error(plane, max_error, "intensity"))


def encode_pyramid(plane: Image, max_error: float) -> bytes:
    return chunk.encode_chunk(plane, max_error, "intensity")


def measure_encoded_sizes(planes: list[Image], max_error: float) -> tuple[int, int]:
    """Return the total bytes of ``planes`` with `encode_rounded`, and with `encode_pyramid`."""
    rounded_size = sum(len(encode_rounded(plane, max_error)) for plane in planes)
    pyramid_size = sum(len(encode_pyramid(plane, max_error)) for plane in planes)
    return rounded_size, pyramid_size
