"""Each filter's rate on one core, against a memory copy and a peer: python -m benchmarks.kernels [FILTER...]

Filters run with their default options and warm caches, on speckle in memory whose border is nodata. Global statistics
are computed beforehand. Orfeo Toolbox runs on one thread, and its start-up time is subtracted.
"""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from benchmarks.harness import create_temporary_directory, time_fastest_call
from tests.evaluation.peers import OTB_EXECUTABLE, OTB_FILTERS, apply_scipy_lee, run_otb_despeckle, write_tiff
from tests.evaluation.score_tables import format_table
from tilespeckle.filters import DEFAULT, FILTERS, make_filter
from tilespeckle.filters.subtiles import filter_window, get_input_window
from tilespeckle.speckle import Image, NoiseModel
from tilespeckle.window import Window

NOISE = NoiseModel(4.4)


class Comparison(NamedTuple):
    """The rates of a filter and of a peer, in Mpixel/s."""

    filter_name: str
    rate: float
    copy_time_ratio: float  # the filter's time over that of copying the image
    peer_name: str
    peer_rate: float
    target_speedup: int | None

    def format_cells(self) -> list[object]:
        return [
            self.filter_name,
            f"{self.rate:.0f}",
            f"{self.copy_time_ratio:.1f}",
            self.peer_name,
            f"{self.peer_rate:.1f}",
            f"{self.rate / self.peer_rate:.1f}",
            self.target_speedup or "",
        ]


def _time_filter(name: str, image: Image) -> float:
    filter = make_filter(name)
    if filter.needs_fit:
        filter = filter.fit([image[:512, :512]])
    window = Window.from_shape(image.shape)
    input_window = get_input_window(filter, window)
    block = np.full(input_window.shape, np.nan, np.float32)
    block[window.get_slices_in(input_window)] = image
    return time_fastest_call(partial(filter_window, filter, [block], window, [NOISE]), 7)


def _time_otb(name: str, image: Image) -> float:
    def time_image(directory: Path, values: Image) -> float:
        path = write_tiff(directory / "in.tif", values)
        run_filter = partial(run_otb_despeckle, path, directory / "out.tif", name, looks=NOISE.looks, thread_count=1)
        return time_fastest_call(run_filter, 2)

    with create_temporary_directory() as directory:
        total_seconds = time_image(directory, image)
        startup_seconds = time_image(directory, image[:8, :8])
    return total_seconds - startup_seconds


def compare_filters(names: Iterable[str], size: int) -> Iterator[Comparison]:
    """Yield a comparison for each of ``names`` and each peer. Orfeo Toolbox's rates are NaN if it is not installed."""
    image = np.random.default_rng(0).gamma(NOISE.looks, 1 / NOISE.looks, (size, size)).astype(np.float32)
    copy_seconds = time_fastest_call(partial(np.copyto, np.ones_like(image), image), 7)
    megapixels = image.size / 1e6
    time_otb = cache(lambda name: _time_otb(name, image) if OTB_EXECUTABLE else np.nan)
    peers: list[tuple[str, float, int | None]]
    for name in names:
        if name in OTB_FILTERS:
            peers = [(f"OTB {name}", time_otb(name), 20)]
        elif name == "median":
            peers = [("SciPy median", time_fastest_call(partial(ndimage.median_filter, image, 5), 2), 20)]
        else:
            peers = [("OTB lee", time_otb("lee"), None if name in (DEFAULT, "dct") else 5)]
        if name == "lee":
            peers.append(("SciPy lee", time_fastest_call(partial(apply_scipy_lee, image), 3), 10))
        seconds = _time_filter(name, image)
        for peer_name, peer_seconds, target in peers:
            yield Comparison(
                name, megapixels / seconds, seconds / copy_seconds, peer_name, megapixels / peer_seconds, target
            )


def build_report(names: Iterable[str] = FILTERS, size: int = 2048) -> str:
    """Return `compare_filters` as a Markdown table."""
    headers = "filter", "Mpixel/s", "time in copies", "peer", "its Mpixel/s", "ratio", "target"
    return format_table(headers, (comparison.format_cells() for comparison in compare_filters(names, size)))


if __name__ == "__main__":
    print(build_report(sys.argv[1:] or FILTERS))
