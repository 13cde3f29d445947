"""A GPU against all cores of the same machine, from file to file: `python -m benchmarks.gpu [DEVICE]`

DEVICE is `cuda` by default. Jobs run in this process after a warm-up, except in the table of whole commands, whose
times include importing PyTorch and initializing CUDA.
"""

from __future__ import annotations

import shutil
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, get_args
from unittest.mock import patch

import dask
import numpy as np
import torch
import xarray as xr
from dask.system import CPU_COUNT

import tilespeckle as ts
from benchmarks.harness import (
    FULL_SCENE_SHAPE,
    TILED_PROFILE,
    create_temporary_directory,
    make_scene_path,
    measure_despeckle,
    print_table,
    write_scene,
)
from tilespeckle.filters.learned import torch_backend
from tilespeckle.filters.learned.torch_precision import Precision

POLARISATIONS = ["VV", "VH"]
PRECISIONS = sorted(get_args(Precision), key=lambda precision: precision != torch_backend.PRECISION)
THREAD_COUNTS = 1, 4, 16


class Sizes(NamedTuple):
    pair_shape: tuple[int, int] = FULL_SCENE_SHAPE
    rows_per_thread: int = 2048  # limits the input of runs with few threads, to keep them short
    date_count: int = 12
    series_side: int = 4096


class Timing(NamedTuple):
    seconds: float
    megapixels_per_second: float
    busy_cores: float

    def format_cells(self) -> list[str]:
        return [f"{self.seconds:.2f}", f"{self.megapixels_per_second:.0f}", f"{self.busy_cores:.1f}"]


def write_pair(directory: Path, shape: tuple[int, int]) -> None:
    directory.mkdir(parents=True)
    for seed, polarisation in enumerate(POLARISATIONS):
        write_scene(directory / f"{polarisation}.tif", shape, seed)


def write_series(directory: Path, date_count: int, side: int) -> None:
    """Write dates of VV and VH, each of which repeats a simulated square four times."""
    stack = ts.simulate((side // 2, side // 2), dates=date_count, polarisations=POLARISATIONS, rho_x=0.3, rho_y=0.3)
    for polarisation in POLARISATIONS:
        for index, square in enumerate(stack[polarisation].values):
            image = xr.DataArray(np.tile(square, (2, 2)), dims=("y", "x"))
            image.rio.write_crs(stack.rio.crs).rio.write_transform(stack.rio.transform()).rio.to_raster(
                make_scene_path(directory, index, polarisation), **TILED_PROFILE
            )


def get_pair_path(directory: Path, sizes: Sizes, thread_count: int | None = None) -> tuple[Path, tuple[int, int]]:
    """Return the path and the shape of the pair for ``thread_count`` threads, or of the full pair."""
    row_count, column_count = sizes.pair_shape
    if thread_count:
        row_count = min(row_count, thread_count * sizes.rows_per_thread)
    return directory / f"pair-{row_count}", (row_count, column_count)


def time_job(source: Path, output: Path, thread_count: int = CPU_COUNT, **options: Any) -> Timing:
    shutil.rmtree(output, ignore_errors=True)
    with dask.config.set(scheduler="threads", num_workers=thread_count):
        start = time.perf_counter()
        cpu_start = time.process_time()
        stack = ts.open_stack(source)
        ts.write(ts.despeckle(stack, **options), output)
        seconds = time.perf_counter() - start
    pixel_count = sum(stack[name].size for name in POLARISATIONS)
    return Timing(seconds, pixel_count / seconds / 1e6, (time.process_time() - cpu_start) / seconds)


def compute_max_difference(first: xr.Dataset, second: xr.Dataset) -> float:
    """Return the largest difference in dB."""
    ratios = [first[name].data / second[name].data for name in POLARISATIONS]
    extremes = dask.compute(*(reduce(ratio) for ratio in ratios for reduce in (np.min, np.max)))
    return float(np.abs(10 * np.log10(extremes)).max())


def compare_devices(source: Path, device: str, precisions: Sequence[str] = PRECISIONS) -> None:
    def measure_rows() -> Iterator[list[Any]]:
        with create_temporary_directory() as directory:
            outputs = [directory / "cpu.zarr", directory / "device.zarr"]
            cpu_timing = time_job(source, outputs[0])
            yield ["cpu", "float32", *cpu_timing.format_cells(), "1", ""]
            for precision in precisions:
                with patch.object(torch_backend, "PRECISION", precision):
                    timing = time_job(source, outputs[1], device=device)
                results = (xr.open_zarr(output, chunks={"y": 2048, "x": 4096}) for output in outputs)
                speedup = f"{cpu_timing.seconds / timing.seconds:.2f}"
                yield [device, precision, *timing.format_cells(), speedup, f"{compute_max_difference(*results):.4f}"]

    header = "Device | Precision | Seconds | Mpixel/s | Busy cores | Times as fast | Largest difference, dB"
    print_table(f"{source.name}, {dict(ts.open_stack(source).sizes)}, on {CPU_COUNT} threads", header, measure_rows())


def compare_precisions(device: str, side: int = 512) -> None:
    """Rounding errors grow with the contrast, so the scenes have points and blocks from 20 to 80 dB."""

    def measure_row(looks: float, date_count: int | None) -> Iterator[Any]:
        scene = ts.simulate((side, side), dates=date_count, looks=looks, polarisations=POLARISATIONS).compute()
        for index, decibels in enumerate(np.linspace(20, 80, side // 16)):
            scene.VV[..., 16 * index, ::32] *= 10 ** (decibels / 10)
            scene.VH[..., 16 * index : 16 * index + 3, 16 * index : 16 * index + 5] *= 10 ** (decibels / 10)
        expected = ts.despeckle(scene, looks=looks)
        yield from (looks, date_count or 1)
        for precision in PRECISIONS:
            with patch.object(torch_backend, "PRECISION", precision):
                yield f"{compute_max_difference(ts.despeckle(scene, looks=looks, device=device), expected):.4f}"

    rows = (measure_row(looks, date_count) for date_count in (None, 4) for looks in (1, 4.4, 40))
    print_table("The largest difference at bright targets, in dB", " | ".join(["Looks", "Dates", *PRECISIONS]), rows)


def measure_memory(sources: Sequence[Path], device: str, tiles: Sequence[int] = (1024, 2048)) -> None:
    def measure_row(source: Path, tile: int) -> list[Any]:
        torch.cuda.empty_cache()
        torch.cuda.reset_peak_memory_stats(device)
        with create_temporary_directory() as directory:
            time_job(source, directory / "out.zarr", device=device, tile=tile)
        peaks = torch.cuda.max_memory_allocated(device), torch.cuda.max_memory_reserved(device)
        return [source.name, tile, *(peak >> 20 for peak in peaks)]

    torch.cuda.init()  # resetting the statistics does not do this
    rows = (measure_row(source, tile) for source in sources for tile in tiles)
    print_table(
        f"Peak memory of {torch.cuda.get_device_name(device)}", "Input | Tile | Allocated MiB | Reserved MiB", rows
    )


def measure_threads(directory: Path, sizes: Sizes, thread_counts: Sequence[int] = THREAD_COUNTS) -> None:
    def measure_row(thread_count: int) -> list[Any]:
        source, shape = get_pair_path(directory, sizes, thread_count)
        with create_temporary_directory() as output_directory:
            timing = time_job(source, output_directory / "out.zarr", thread_count)
        return [thread_count, "{1:,} x {0:,}".format(*shape), *timing.format_cells()]

    header = "Threads | Pair | Seconds | Mpixel/s | Busy cores"
    print_table("The default device by thread count", header, map(measure_row, thread_counts))


def time_commands(source: Path, devices: Sequence[str]) -> None:
    jobs = ((device, measure_despeckle(source, "--device", device, repeats=1)) for device in devices)
    rows = ([device, f"{job.seconds:.1f}", job.peak_mebibytes] for device, job in jobs)
    print_table(f"The whole command on {source.name}", "Device | Seconds | Peak host MiB", rows)


def main(device: str = "cuda") -> None:
    sizes = Sizes()
    with create_temporary_directory() as directory:
        for path, shape in {get_pair_path(directory, sizes, count) for count in (*THREAD_COUNTS, None)}:
            write_pair(path, shape)
        pair, _ = get_pair_path(directory, sizes)
        series = directory / "series"
        write_series(series, sizes.date_count, sizes.series_side)
        for source in (pair, series):
            for warmed_device in ("cpu", device):
                time_job(source, directory / "warm-up.zarr", device=warmed_device)
            compare_devices(source, device)
        compare_precisions(device)
        if device.startswith("cuda"):
            measure_memory([pair, series], device)
        measure_threads(directory, sizes)
        time_commands(pair, ["cpu", device])


if __name__ == "__main__":
    main(*sys.argv[1:])
