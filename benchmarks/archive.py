"""The cost of appending one date as an archive grows, in dates and in stores: `python -m benchmarks.archive`"""

from __future__ import annotations

import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import median_low
from typing import NamedTuple

from benchmarks.harness import (
    TILESPECKLE_COMMAND,
    Measurement,
    create_temporary_directory,
    make_scene_path,
    measure_command,
    print_table,
)
from tests.products import speckle
from tests.scenes import geotiff

APPEND_COUNT = 5
SHAPE = 64, 64  # so small that the metadata is most of the cost
_RECIPE = '[input]\nsource = "in"\n[filter]\nlooks = 4.4\n[output]\npath = "out"\n'


class ArchiveSize(NamedTuple):
    date_count: int = 1
    store_count: int = 1


SIZE_PAIRS = {
    "100 to 1,000 dates": (ArchiveSize(date_count=100), ArchiveSize(date_count=1000)),
    "30 to 300 stores": (ArchiveSize(store_count=30), ArchiveSize(store_count=300)),
}


def _append_dates(directory: Path, dates: range, store_count: int) -> Measurement:
    """Write VV and VH of ``dates`` for each store, measure a run of the recipe, and delete the inputs."""
    for date in dates:
        for store_index in range(store_count):
            for seed, polarisation in enumerate(("VV", "VH"), 2 * date):
                path = make_scene_path(directory / "in", date, polarisation)
                geotiff(path.with_name(f"p{store_index:03}_{path.name}"), speckle(SHAPE, seed), left=99 * store_index)
    measurement = measure_command(*TILESPECKLE_COMMAND, "run", directory / "recipe.toml")
    shutil.rmtree(directory / "in")
    return measurement


def _measure_appends(sizes: Sequence[ArchiveSize]) -> list[Measurement]:
    """Return the median append for each of ``sizes``. Runs alternate, so that load on the machine affects all sizes."""
    with create_temporary_directory() as base_directory:
        directories = {size: base_directory / str(index) for index, size in enumerate(sizes)}
        for size, directory in directories.items():
            directory.mkdir()
            (directory / "recipe.toml").write_text(_RECIPE)
            _append_dates(directory, range(size.date_count), size.store_count)
        measurements: dict[ArchiveSize, list[Measurement]] = {size: [] for size in sizes}
        for append_index in range(APPEND_COUNT):
            for size, directory in directories.items():
                date = size.date_count + append_index
                measurements[size].append(_append_dates(directory, range(date, date + 1), size.store_count))
        return list(map(median_low, measurements.values()))


def _measure_rows() -> Iterator[list[str]]:
    for label, sizes in SIZE_PAIRS.items():
        small, large = _measure_appends(sizes)
        yield [
            label,
            f"{small.seconds:.1f} to {large.seconds:.1f}",
            f"{large.seconds / small.seconds:.2f}",
            f"{small.bytes_written >> 10} to {large.bytes_written >> 10}",
            f"{large.bytes_written / small.bytes_written:.2f}",
        ]


if __name__ == "__main__":
    header = "The archive grows from | Seconds | Times | KiB written | Times"
    print_table("One more date in each store", header, _measure_rows())
