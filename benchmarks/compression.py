"""Size and speed of the pyramid codec against rounding with Blosc-zstd, on one core.

python -m benchmarks.compression [DIRECTORY OF REAL SAMPLES] [--max-error 0.03]
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numcodecs import blosc

import tilespeckle as ts
from benchmarks.harness import find_data_directory
from tests.evaluation.compression import (
    BLOSC,
    PLANE_SIZE,
    encode_pyramid,
    encode_rounded,
    extract_planes,
    load_real_planes,
    measure_encoded_sizes,
)
from tests.evaluation.score_tables import format_table
from tilespeckle.codec import chunk
from tilespeckle.speckle import Image

_HEADERS = "data", "planes", "bits, round", "bits, pyramid", "smaller by", "speed, round", "speed, pyramid"


def _measure_throughput(planes: list[Image], max_error: float, encode: Callable, decode: Callable) -> str:
    """Return the Mpixel/s of ``encode`` and of ``decode`` as a table cell, each from the fastest of seven rounds."""
    durations = []
    for _ in range(7):
        encode_start = time.thread_time()
        buffers = [encode(plane, max_error) for plane in planes]
        decode_start = time.thread_time()
        for buffer in buffers:
            decode(buffer)
        durations.append((decode_start - encode_start, time.thread_time() - decode_start))
    pixel_count = sum(plane.size for plane in planes)
    return " / ".join(f"{pixel_count / seconds / 1e6:.0f}" for seconds in np.min(durations, axis=0))


def _measure_row(name: str, planes: list[Image], max_error: float) -> list[str]:
    valid_count = sum(np.isfinite(plane).sum() for plane in planes)
    rounded_size, pyramid_size = measure_encoded_sizes(planes, max_error)
    return [
        name,
        "{} x {} x {}".format(len(planes), *planes[0].shape),
        f"{8 * rounded_size / valid_count:.2f}",
        f"{8 * pyramid_size / valid_count:.2f}",
        f"{1 - pyramid_size / rounded_size:.0%}",
        _measure_throughput(planes, max_error, encode_rounded, BLOSC.decode),
        _measure_throughput(planes, max_error, encode_pyramid, chunk.decode_chunk),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_directory", nargs="?", type=Path, default=find_data_directory())
    parser.add_argument("--max-error", type=float, default=0.03)
    arguments = parser.parse_args()
    blosc.use_threads = False
    cases = list(load_real_planes(arguments.data_directory)) if arguments.data_directory else []
    cases += extract_planes("simulated", ts.simulate((PLANE_SIZE, PLANE_SIZE), dates=4, rho_x=0.5, rho_y=0.5))
    print(f"Bits per valid pixel, and Mpixel/s to encode / decode, at max_error={arguments.max_error:g}.\n")
    print(format_table(_HEADERS, (_measure_row(name, planes, arguments.max_error) for name, planes in cases)))


if __name__ == "__main__":
    main()
