"""The time of `tilespeckle compare` on a full scene, against one read of that scene. `python -m benchmarks.compare`"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import Any

from benchmarks.harness import (
    TILED_PROFILE,
    TILESPECKLE_COMMAND,
    create_temporary_directory,
    measure_fastest_run,
    print_table,
    write_scene,
)

LAYOUTS: dict[str, dict[str, Any]] = {
    "one-row strips": {"blockysize": 1},
    "deflated tiles": TILED_PROFILE | {"compress": "deflate", "zlevel": 1},
}
_READ_SCRIPT = "import rasterio, sys; rasterio.open(sys.argv[1]).read()"


def _measure_rows() -> Iterator[list[str]]:
    for name, layout in LAYOUTS.items():
        with create_temporary_directory() as directory:
            scene = write_scene(directory / "VV.tif", **layout)
            report = directory / "report.html"
            command = [*TILESPECKLE_COMMAND, "compare", scene, "-o", report]
            seconds = measure_fastest_run(*command, output=report, repeats=2).seconds
            read_seconds = measure_fastest_run(sys.executable, "-c", _READ_SCRIPT, scene, repeats=2).seconds
        yield [name, f"{seconds:.1f}", f"{read_seconds:.1f}", f"{seconds / read_seconds:.1f}"]


if __name__ == "__main__":
    print_table("The report on a full scene", "Layout | Seconds | Seconds to read the scene | Ratio", _measure_rows())
