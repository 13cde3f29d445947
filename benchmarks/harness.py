"""Measure the time, memory and I/O of whole processes (on Linux), write their input files, and print tables."""

from __future__ import annotations

import math
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
import rioxarray  # noqa: F401
from affine import Affine

import tilespeckle as ts
from tests.evaluation.score_tables import format_row

FULL_SCENE_SHAPE = 16_700, 25_000
TILED_PROFILE: dict[str, Any] = {"tiled": True, "blockxsize": 512, "blockysize": 512}
TILESPECKLE_COMMAND = [sys.executable, "-m", "tilespeckle"]
LEE_OPTIONS = ["--filter", "lee", "--window", "7"]


class Measurement(NamedTuple):
    """The resources that a process used, and its stdout and stderr."""

    seconds: float
    peak_mebibytes: int  # of resident memory
    bytes_read: int  # including the program's own modules
    bytes_written: int
    log: str

    @property
    def tile_count(self) -> str:
        """The number of tiles that the log reports, or an empty string."""
        match = re.search(r"(\d+) tiles? in", self.log)
        return match[1] if match else ""


def _read_process_counter(pid: int, file_name: str, key: str) -> int:
    """Return the value of ``key`` in /proc/``pid``/``file_name``, or 0 if that has no such key."""
    match = re.search(rf"{key}:\s*(\d+)", Path(f"/proc/{pid}/{file_name}").read_text())
    return int(match[1]) if match else 0


def read_peak_mebibytes(pid: int) -> int:
    """Return the peak resident memory of the process ``pid``, or 0 once it has exited."""
    return _read_process_counter(pid, "status", "VmHWM") >> 10


def measure_command(*command: Any, env: dict[str, str] | None = None) -> Measurement:
    """Run ``command`` once, with ``env`` added to the environment, and return its resource usage."""
    os.sync()  # so that the previous run's writes are not timed
    with tempfile.TemporaryFile("w+") as log:
        peak_mebibytes = 0
        start = time.perf_counter()
        process = subprocess.Popen(list(map(str, command)), stdout=log, stderr=log, env=os.environ | (env or {}))
        # Poll the child's high-water mark, because the one that `wait` returns includes this process's memory.
        while not os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT | os.WNOHANG):
            peak_mebibytes = max(peak_mebibytes, read_peak_mebibytes(process.pid))
            time.sleep(0.01)
        seconds = time.perf_counter() - start
        bytes_read = _read_process_counter(process.pid, "io", "rchar")
        bytes_written = _read_process_counter(process.pid, "io", "wchar")
        log.seek(0)
        if process.wait():
            raise RuntimeError(f"{command} exited with code {process.returncode}:\n{log.read()}")
        return Measurement(seconds, peak_mebibytes, bytes_read, bytes_written, log.read())


def measure_fastest_run(*command: Any, output: Path | None = None, repeats: int = 3) -> Measurement:
    """Return the fastest of ``repeats`` runs of ``command``, which has warm caches. Remove ``output`` after each."""
    measurements = []
    for _ in range(repeats):
        measurements.append(measure_command(*command))
        if output is None:
            continue
        if output.is_dir():
            shutil.rmtree(output)
        else:
            output.unlink()
    return min(measurements)


def measure_despeckle(source: Path, *options: Any, repeats: int = 3) -> Measurement:
    """Return the fastest of ``repeats`` runs of `tilespeckle despeckle` on ``source``, with ``options``."""
    output = source.with_name("out.zarr")
    command = [*TILESPECKLE_COMMAND, "despeckle", source, "-o", output, *options]
    return measure_fastest_run(*command, output=output, repeats=repeats)


def time_fastest_call(function: Callable[[], object], repeats: int) -> float:
    """Return the wall-clock seconds of the fastest of ``repeats`` calls of ``function``."""
    return min(timeit.repeat(function, repeat=repeats, number=1))


def measure_cpu_seconds(function: Callable[[], object], call_count: int = 1) -> float:
    """Return the CPU seconds per call of ``function``, in the fastest of three rounds of ``call_count`` calls."""
    durations = []
    for _ in range(3):
        start = time.process_time()
        for _ in range(call_count):
            function()
        durations.append((time.process_time() - start) / call_count)
    return min(durations)


@contextmanager
def create_temporary_directory() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as directory:
        yield Path(directory)


def find_data_directory() -> Path | None:
    """Return the directory of real samples, or None if TILESPECKLE_TEST_DATA is unset or empty."""
    directory = os.environ.get("TILESPECKLE_TEST_DATA")
    return Path(directory) if directory else None


def require_data_directory() -> Path:
    """Return the directory of real samples, or exit if TILESPECKLE_TEST_DATA is unset or empty."""
    return find_data_directory() or sys.exit("Set TILESPECKLE_TEST_DATA to the directory of real samples.")


def write_repeated_square(raster: rasterio.io.DatasetWriter, square: np.ndarray) -> None:
    """Fill the first band of ``raster`` with copies of ``square``."""
    size = len(square)
    strip = np.tile(square, (1, math.ceil(raster.width / size)))[:, : raster.width]
    for top in range(0, raster.height, size):
        row_count = min(size, raster.height - top)
        raster.write(strip[:row_count], 1, window=((top, top + row_count), (0, raster.width)))


def write_scene(path: Path, shape: tuple[int, int] = FULL_SCENE_SHAPE, seed: int = 0, **layout: Any) -> Path:
    """Write a float32 GeoTIFF that repeats a simulated square of 2048 pixels, and return ``path``."""
    square = ts.simulate((2048, 2048), rho_x=0.3, rho_y=0.3, seed=seed)["VV"].values
    profile = {"count": 1, "dtype": "float32", "crs": "EPSG:32633", "transform": Affine(10, 0, 4e5, 0, -10, 5e6)}
    with rasterio.open(path, "w", "GTiff", *shape[::-1], **profile, **layout or TILED_PROFILE) as raster:
        write_repeated_square(raster, square)
    return path


def make_scene_path(directory: Path, date_index: int, polarisation: str = "VV") -> Path:
    """Create ``directory``, and return the path in it of a scene of a 12-day series."""
    directory.mkdir(exist_ok=True)
    return directory / f"{np.datetime64('2020-01-01') + 12 * date_index}_{polarisation}.tif"


def write_stack(directory: Path, date_count: int, shape: tuple[int, int]) -> Path:
    """Write ``date_count`` simulated scenes of VV, and return ``directory``."""
    stack = ts.simulate(shape, dates=date_count, rho_x=0.3, rho_y=0.3)["VV"]
    for index in range(date_count):
        stack[index].rio.to_raster(make_scene_path(directory, index), **TILED_PROFILE)
    return directory


def write_sparse_stack(
    directory: Path,
    date_count: int,
    shape: tuple[int, int] = FULL_SCENE_SHAPE,
    polarisations: tuple[str, ...] = ("VV", "VH"),
    **creation_options: Any,
) -> Path:
    """Write scenes of ``shape`` that store no pixels, and return their subdirectory of ``directory``."""
    with rasterio.open(write_scene(directory / "tiny.tif", (512, 512))) as template:
        profile = template.profile | TILED_PROFILE | {"height": shape[0], "width": shape[1], "sparse_ok": True}
    rasterio.open(directory / "empty.tif", "w", **profile, **creation_options).close()
    for index in range(date_count):
        for polarisation in polarisations:
            os.link(directory / "empty.tif", make_scene_path(directory / "scenes", index, polarisation))
    return directory / "scenes"


def print_table(title: str, header: str, rows: Iterable[Iterable[Any]]) -> None:
    """Print a Markdown table, each row as soon as ``rows`` yields it. ``header`` separates its columns by ``|``."""
    print(f"\n## {title}\n\n| {header} |\n|{'---|' * (header.count('|') + 1)}", flush=True)
    for row in rows:
        print(format_row(row), flush=True)
