"""The difference between filtering real 64 x 64 chips and filtering their whole image: python -m benchmarks.chips

It needs the real samples in TILESPECKLE_TEST_DATA. Each band is filtered separately, with the default options.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from itertools import product

import numpy as np

import tilespeckle as ts
from benchmarks.harness import print_table, require_data_directory
from tests.evaluation.real_images import load_real_images
from tests.evaluation.scores import to_decibels
from tilespeckle.speckle import Image

CHIP_SIZE = 64
_MAX_CHIPS_PER_AXIS = 8


def _choose_chip_slices(length: int) -> list[slice]:
    last_start = max(length - CHIP_SIZE, 0)
    chip_count = min(last_start // 32 + 1, _MAX_CHIPS_PER_AXIS)
    return [slice(start, start + CHIP_SIZE) for start in np.linspace(0, last_start, chip_count, dtype=int)]


def measure_chip_differences(image: Image) -> Iterator[float]:
    """Yield each filtered chip's RMS difference in dB from the same pixels of the filtered ``image``."""
    with warnings.catch_warnings(action="ignore", category=ts.TilespeckleWarning):
        expected = ts.despeckle(image)
        for window in product(*map(_choose_chip_slices, image.shape)):
            chip = image[window]
            if np.isfinite(chip).mean() > 0.5 or chip.shape == image.shape:
                yield float(np.sqrt(np.nanmean(to_decibels(ts.despeckle(chip) / expected[window]) ** 2)))


def main() -> None:
    rows = []
    for name, image in load_real_images(require_data_directory()).items():
        differences = list(measure_chip_differences(image))
        rows.append([name, len(differences), f"{np.median(differences):.2f}", f"{max(differences):.2f}"])
    print_table("RMS difference in dB", "image | chips | median | worst", rows)


if __name__ == "__main__":
    main()
