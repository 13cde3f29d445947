"""How time, memory and reading grow with the input. `python -m benchmarks.scaling`"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import rasterio

from benchmarks.harness import (
    FULL_SCENE_SHAPE,
    LEE_OPTIONS,
    TILESPECKLE_COMMAND,
    create_temporary_directory,
    measure_despeckle,
    measure_fastest_run,
    print_table,
    write_scene,
    write_sparse_stack,
    write_stack,
)
from tests.products import make_safe

_JOB_OPTIONS = {"Lee": LEE_OPTIONS, "defaults": []}
_RECIPE = '[input]\nsource = "scenes"\n[output]\npath = "archive"\n'


def _measure_tenfold_growth() -> Iterator[list[Any]]:
    with create_temporary_directory() as directory:
        source_pairs = {
            "pixels, to a full scene": (
                write_scene(directory / "a.tif", (5281, 7906)),
                write_scene(directory / "b.tif"),
            ),
            "dates, 4 to 40 of 4,096 x 2,048": [
                write_stack(directory / f"{count}", count, (2048, 4096)) for count in (4, 40)
            ],
            "files, 100 to 1,000 of 128 x 128": [
                write_stack(directory / f"{count}", count, (128, 128)) for count in (100, 1000)
            ],
        }
        for label, (small_source, large_source) in source_pairs.items():
            for name, options in _JOB_OPTIONS.items():
                small = measure_despeckle(small_source, *options, repeats=2)
                large = measure_despeckle(large_source, *options, repeats=1)
                yield [
                    label,
                    name,
                    f"{large.seconds / small.seconds:.1f}",
                    f"{large.peak_mebibytes / small.peak_mebibytes:.2f}",
                ]


def _measure_strip_layouts() -> Iterator[list[Any]]:
    with create_temporary_directory() as directory:
        sources = {
            "SAFE, one-row strips": make_safe(directory, FULL_SCENE_SHAPE),
            "TIFF, deflated strips": write_scene(directory / "VV.tif", compress="deflate", zlevel=1, blockysize=16),
        }
        # A tiny scene measures the bytes that a process reads for its modules and kernels.
        tiny_scene = write_scene(directory / "tiny.tif", (256, 256))
        for label, source in sources.items():
            source_bytes = sum(path.stat().st_size for path in (source, *source.rglob("*")) if path.is_file())
            for name, options in _JOB_OPTIONS.items():
                job = measure_despeckle(source, *options, repeats=1)
                overhead_bytes = measure_despeckle(tiny_scene, *options).bytes_read
                read_ratio = (job.bytes_read - overhead_bytes) / source_bytes
                yield [label, name, f"{job.seconds:.1f}", f"{read_ratio:.2f}", job.peak_mebibytes]


def _measure_planning() -> Iterator[list[Any]]:
    with create_temporary_directory() as directory:
        write_sparse_stack(directory, 100)
        for name, filter_section in {"defaults": "", "Kuan": '[filter]\nname = "kuan"'}.items():
            (directory / "recipe.toml").write_text(_RECIPE + filter_section)
            job = measure_fastest_run(*TILESPECKLE_COMMAND, "run", directory / "recipe.toml", "--dry-run", repeats=2)
            yield [name, f"{job.seconds:.1f}", job.peak_mebibytes]


def main() -> None:
    warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
    print_table(
        "Ten times the input", "Ten times the | Job | Time, times | Peak memory, times", _measure_tenfold_growth()
    )
    print_table(
        "Full scenes in strips",
        "Input | Job | Seconds | Times read, samples included | Peak MiB",
        _measure_strip_layouts(),
    )
    print_table("Planning 100 dates of two full scenes", "Filter | Seconds | Peak MiB", _measure_planning())


if __name__ == "__main__":
    main()
