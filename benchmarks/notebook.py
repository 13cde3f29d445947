"""The CPU time and memory of typical calls in notebooks and data loaders: python -m benchmarks.notebook

Each row compares a job with a peer in the same run. Every job uses the default filter.
"""

from __future__ import annotations

import math
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

import tilespeckle as ts
from benchmarks.harness import (
    create_temporary_directory,
    measure_cpu_seconds,
    print_table,
    write_sparse_stack,
    write_stack,
)

EXPLICIT_OPTIONS: dict[str, Any] = {"noise": ts.NoiseModel(4.4), "units": "intensity"}  # so that no sample is read
POLARISATIONS = ["VV", "VH"]
_CHIP_SIZE = 64


def measure_peak_mebibytes(function: Callable[[], object]) -> float:
    """Return the peak of the memory that a call of ``function`` allocates."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()


def make_dask_cube(date_count: int, size: int, chunk_size: int = 2048) -> xr.DataArray:
    """Return a Dask array of speckle with one task for each chunk, like those of odc-stac."""

    def generate_chunk(block_id: tuple[int, ...] | None = None) -> np.ndarray:
        return np.random.default_rng(block_id).standard_gamma(4.4, (1, chunk_size, chunk_size), dtype="float32")

    spatial_chunks = (chunk_size,) * math.ceil(size / chunk_size)
    chunks = (1,) * date_count, spatial_chunks, spatial_chunks
    array = da.map_blocks(generate_chunk, chunks=chunks, meta=np.empty((0, 0, 0), "f4"))
    return xr.DataArray(array, dims=("time", "y", "x"))


def _format_comparison(name: str, value: float, peer_value: float, unit: str) -> list[str]:
    return [name, f"{value:.3g} {unit}", f"{peer_value:.3g} {unit}", f"{value / peer_value:.2g}"]


def _measure_lazy_calls() -> Iterator[list[str]]:
    def despeckle_files(directory: Path) -> xr.Dataset:
        return ts.despeckle(ts.open_stack(directory), **EXPLICIT_OPTIONS)

    with create_temporary_directory() as large_directory, create_temporary_directory() as small_directory:
        sizes = {large_directory: 100_000, small_directory: 2000}
        sources = [
            write_sparse_stack(directory, 100, (size, size), ("VV",), bigtiff="YES")
            for directory, size in sizes.items()
        ]
        cubes = [make_dask_cube(100, size) for size in sizes.values()]
        calls = {
            "files, opening included": [partial(despeckle_files, source) for source in sources],
            "a Dask array": [partial(ts.despeckle, cube, **EXPLICIT_OPTIONS) for cube in cubes],
        }
        for input_type, (large_call, small_call) in calls.items():
            name = f"The call on 100 dates of 100,000 a side, and of 2,000: {input_type}"
            for measure, unit in ((measure_cpu_seconds, "s"), (measure_peak_mebibytes, "MiB")):
                yield _format_comparison(name, measure(large_call), measure(small_call), unit)


def _measure_point_series() -> Iterator[list[str]]:
    with create_temporary_directory() as directory:
        stack = ts.open_stack(write_stack(directory / "scenes", 24, (4096, 4096))).VV
        point = ts.despeckle(stack)[:, 1400, 1400]
        tile = ts.despeckle(stack, tile=256).data.blocks[:, 5, 5]
        name = "A point's series from 24 dates of 4,096 a side, and its tile of 256"
        yield _format_comparison(name, measure_cpu_seconds(point.compute), measure_cpu_seconds(tile.compute), "s")


def _measure_long_series() -> Iterator[list[str]]:
    def write_cube(date_count: int) -> None:
        with create_temporary_directory() as directory:
            ts.write(ts.despeckle(make_dask_cube(date_count, 512, 512), **EXPLICIT_OPTIONS), directory / "clean.zarr")

    write_cube(20)  # warm-up
    long_peak = measure_peak_mebibytes(partial(write_cube, 320))
    short_peak = measure_peak_mebibytes(partial(write_cube, 32))
    yield _format_comparison("Writing a Dask array of 320 dates of 512 a side, and of 32", long_peak, short_peak, "MiB")


def _measure_chips() -> Iterator[list[str]]:
    large_image = ts.simulate((4096, 4096), polarisations=POLARISATIONS, rho_x=0.6, rho_y=0.6).compute()
    image = large_image.isel(y=slice(1024), x=slice(1024))
    chip = large_image.isel(y=slice(_CHIP_SIZE), x=slice(_CHIP_SIZE))
    batch = image.to_dataarray().values.reshape(2, 16, _CHIP_SIZE, 16, _CHIP_SIZE).transpose(1, 3, 0, 2, 4)
    batch = batch.reshape(-1, 2, _CHIP_SIZE, _CHIP_SIZE)
    despeckle_batch = partial(ts.despeckle, batch, polarisations=POLARISATIONS, temporal="none")
    seconds_per_megapixel = {
        "a chip of 64 a side": measure_cpu_seconds(partial(ts.despeckle, chip), 10) * len(batch),
        "a batch of 256 such chips": measure_cpu_seconds(despeckle_batch),
    }
    peer_seconds_per_megapixel = {
        "1,024": measure_cpu_seconds(partial(ts.despeckle, image)),
        "4,096": measure_cpu_seconds(partial(ts.despeckle, large_image)) / 16,
    }
    for input_type, seconds in seconds_per_megapixel.items():
        for size, peer_seconds in peer_seconds_per_megapixel.items():
            name = f"A megapixel of VV and VH in {input_type}, and in an image of {size}"
            yield _format_comparison(name, seconds, peer_seconds, "s")


def main() -> None:
    rows = chain(_measure_lazy_calls(), _measure_point_series(), _measure_long_series(), _measure_chips())
    print_table("Notebooks and data loaders", "Job, and its peer | Job | Peer | Ratio", rows)


if __name__ == "__main__":
    main()
