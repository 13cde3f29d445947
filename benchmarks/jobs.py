"""Compare whole jobs with their peers: `python -m benchmarks.jobs [zip] [scene] [stack] [start]`"""

from __future__ import annotations

import os
import shutil
import sys
import time
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from benchmarks.harness import (
    FULL_SCENE_SHAPE,
    LEE_OPTIONS,
    TILESPECKLE_COMMAND,
    create_temporary_directory,
    measure_command,
    measure_despeckle,
    measure_fastest_run,
    print_table,
    write_scene,
    write_stack,
)
from tests.evaluation.peers import run_otb_despeckle
from tests.products import make_safe, zipped

STACK_DATE_COUNT = 24
STACK_SHAPE = 2048, 2048
SECTIONS = "zip", "scene", "stack", "start"
_COPY_SCRIPT = "import sys, tilespeckle as ts; ts.write(ts.open_stack(sys.argv[1]), sys.argv[2])"


def _time_otb(scene: Path) -> float:
    with create_temporary_directory() as directory:
        start = time.perf_counter()
        run_otb_despeckle(scene, directory / "otb.tif")
        return time.perf_counter() - start


def _measure_zipped_safe() -> Iterator[list[Any]]:
    """Yield the rows for a zipped SAFE. OTB reads the two images unzipped, and does not calibrate them."""
    with create_temporary_directory() as directory:
        safe = make_safe(directory / "full", FULL_SCENE_SHAPE, polarisations=("VV", "VH"))
        otb_seconds = sum(map(_time_otb, safe.glob("measurement/*")))
        yield ["Orfeo Toolbox, Lee 7x7", f"{otb_seconds:.1f}", "1", "", ""]
        # A tiny scene measures the bytes that a process reads for its modules and kernels.
        tiny_safe = make_safe(directory / "tiny", (256, 256), polarisations=("VV", "VH"))
        overhead_bytes = measure_despeckle(zipped(tiny_safe)).bytes_read
        for name, compression in {"deflated": zipfile.ZIP_DEFLATED, "not compressed": zipfile.ZIP_STORED}.items():
            path = zipped(shutil.copytree(safe, directory / safe.name, copy_function=os.link), compression)
            job = measure_despeckle(path, repeats=1)
            read_ratio = f"{(job.bytes_read - overhead_bytes) / path.stat().st_size:.2f}"
            yield [
                f"The defaults, {name}",
                f"{job.seconds:.1f}",
                f"{otb_seconds / job.seconds:.1f}",
                read_ratio,
                job.peak_mebibytes,
            ]


def _measure_full_scene() -> Iterator[list[Any]]:
    with create_temporary_directory() as directory:
        (directory / "scene").mkdir()
        scene = write_scene(directory / "scene/VV.tif")
        copy_path = directory / "copy.zarr"
        jobs = {
            "The floor: read and write, no filter": measure_fastest_run(
                sys.executable, "-c", _COPY_SCRIPT, scene, copy_path, output=copy_path
            ),
            "Lee 7x7, looks given": measure_despeckle(scene, *LEE_OPTIONS, "--looks", "4.4"),
            "Lee 7x7, looks estimated": measure_despeckle(scene, *LEE_OPTIONS),
            "`dct`": measure_despeckle(scene, "--filter", "dct", repeats=2),
            "The defaults": measure_despeckle(scene, repeats=2),
        }
        otb_seconds = _time_otb(scene)
        otb_pair_seconds = otb_seconds + _time_otb(write_scene(scene.with_name("VH.tif"), seed=1))
        pair_job = measure_despeckle(scene.parent, repeats=1)
    copy_seconds = next(iter(jobs.values())).seconds
    yield ["Orfeo Toolbox, Lee 7x7", f"{otb_seconds:.1f}", "1", f"{otb_seconds / copy_seconds:.1f}", "", ""]
    for name, job in jobs.items():
        ratios = f"{otb_seconds / job.seconds:.1f}", f"{job.seconds / copy_seconds:.2f}"
        yield [name, f"{job.seconds:.1f}", *ratios, job.peak_mebibytes, job.tile_count]
    yield ["Orfeo Toolbox, Lee 7x7, on VV and VH", f"{otb_pair_seconds:.1f}", "1", "", "", ""]
    speedup = f"{otb_pair_seconds / pair_job.seconds:.1f}"
    yield [
        "The defaults on VV and VH",
        f"{pair_job.seconds:.1f}",
        speedup,
        "",
        pair_job.peak_mebibytes,
        pair_job.tile_count,
    ]


def _measure_stack() -> Iterator[list[Any]]:
    with create_temporary_directory() as directory:
        stack = write_stack(directory / "stack", STACK_DATE_COUNT, STACK_SHAPE)
        output = directory / "baseline.zarr"
        baseline = measure_fastest_run(
            sys.executable, "-m", "benchmarks.xarray_baseline", stack, output, output=output, repeats=2
        )
        jobs = {
            "xarray, map_overlap and SciPy: Quegan over a 7x7 boxcar": baseline,
            "The same filter here": measure_despeckle(stack, "--filter", "boxcar", "--temporal", "quegan", repeats=2),
            "The default filter, each date alone": measure_despeckle(stack, "--temporal", "none", repeats=1),
            "The defaults": measure_despeckle(stack, repeats=2),
            "The defaults with `--span 8`, as in an archive": measure_despeckle(stack, "--span", 8, repeats=1),
            "The defaults with `--uncertainty`": measure_despeckle(stack, "--uncertainty", repeats=1),
        }
    for name, job in jobs.items():
        yield [name, f"{job.seconds:.1f}", f"{baseline.seconds / job.seconds:.2f}", job.peak_mebibytes, job.tile_count]


def _measure_startup() -> Iterator[list[Any]]:
    yield ["`python -c pass`", f"{measure_fastest_run(sys.executable, '-c', 'pass').seconds:.2f}"]
    yield ["`tilespeckle --help`", f"{measure_fastest_run(*TILESPECKLE_COMMAND, '--help').seconds:.2f}"]
    with create_temporary_directory() as directory:
        for run_label in ("first run", "second run"):
            environment = {"NUMBA_CACHE_DIR": str(directory / "kernels")}
            job = measure_command(*TILESPECKLE_COMMAND, "demo", directory / "demo", "--overwrite", env=environment)
            yield [f"`tilespeckle demo`, {run_label}", f"{job.seconds:.1f}"]


def main(sections: Sequence[str] = SECTIONS) -> None:
    if "zip" in sections:
        header = "Job | Seconds | Times as fast as OTB | Times that the zip is read | Peak MiB"
        print_table(
            "A zipped SAFE of VV and VH, {1:,} x {0:,}".format(*FULL_SCENE_SHAPE), header, _measure_zipped_safe()
        )
    if "scene" in sections:
        header = "Job | Seconds | Times as fast as OTB | Time over the floor's | Peak MiB | Tasks"
        print_table("A scene of {1:,} x {0:,}".format(*FULL_SCENE_SHAPE), header, _measure_full_scene())
    if "stack" in sections:
        header = "Job | Seconds | Times as fast as the script | Peak MiB | Tasks"
        print_table("{} dates of {:,} x {:,}".format(STACK_DATE_COUNT, *STACK_SHAPE), header, _measure_stack())
    if "start" in sections:
        print_table("Start-up", "Command | Seconds", _measure_startup())


if __name__ == "__main__":
    main(sys.argv[1:] or SECTIONS)
