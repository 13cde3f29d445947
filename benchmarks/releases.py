"""Compare this checkout with an earlier commit, in alternating runs: `python -m benchmarks.releases COMMIT`"""

from __future__ import annotations

import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import (
    TILESPECKLE_COMMAND,
    create_temporary_directory,
    measure_command,
    print_table,
    write_scene,
    write_stack,
)

ROUND_COUNT = 4
_CHECKOUT = Path(__file__).parents[1]
_OPEN_SCRIPT = "import sys, tilespeckle; tilespeckle.open_stack(sys.argv[1])"


def _measure_rows(baseline_checkout: Path, directory: Path) -> Iterator[list[str]]:
    pair_directory = directory / "pair"
    pair_directory.mkdir()
    scenes = [write_scene(pair_directory / f"{name}.tif", seed=seed) for seed, name in enumerate(("VV", "VH"))]
    small_files = write_stack(directory / "small", 1000, (128, 128))
    output = directory / "o.zarr"
    commands: dict[str, list[object]] = {
        "The demo": [*TILESPECKLE_COMMAND, "demo", output],
        "`--help`": [*TILESPECKLE_COMMAND, "--help"],
        "Opening 1,000 files": [sys.executable, "-c", _OPEN_SCRIPT, small_files],
        "A full scene, one polarisation": [*TILESPECKLE_COMMAND, "despeckle", scenes[0], "-o", output],
        "A full scene, VV and VH": [*TILESPECKLE_COMMAND, "despeckle", pair_directory, "-o", output],
    }
    for name, command in commands.items():
        seconds: dict[Path, list[float]] = {baseline_checkout: [], _CHECKOUT: []}
        for _ in range(ROUND_COUNT):
            for checkout, durations in seconds.items():
                environment = {"PYTHONPATH": str(checkout), "PYTHONSAFEPATH": "1"}
                durations.append(measure_command(*command, env=environment).seconds)
                shutil.rmtree(output, ignore_errors=True)
        speedups = [baseline / current for baseline, current in zip(*seconds.values(), strict=True)]
        baseline, current = map(min, seconds.values())
        speedup_range = f"{min(speedups):.2f} to {max(speedups):.2f}"
        yield [name, f"{baseline:.2f}", f"{current:.2f}", f"{baseline / current:.2f}", speedup_range]


def main(commit: str) -> None:
    with create_temporary_directory() as directory:
        subprocess.run(["git", "-C", _CHECKOUT, "archive", "-o", directory / "baseline.tar", commit], check=True)
        shutil.unpack_archive(directory / "baseline.tar", directory / "baseline")
        header = "Job | Seconds then | Seconds now | Times as fast | In single rounds"
        print_table(f"Compared with {commit}", header, _measure_rows(directory / "baseline", directory))


if __name__ == "__main__":
    main(*sys.argv[1:])
