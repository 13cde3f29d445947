"""The error that resampling adds to a series whose dates have sub-pixel offsets."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from affine import Affine
from scipy import fft

import tilespeckle as ts
from tests.evaluation.scenes import apply_speckle
from tests.evaluation.scores import compute_score
from tilespeckle.speckle import Image

UTM_CRS = "EPSG:32633"


def write_raster(path: Path, values: np.ndarray, crs: str, transform: Affine, **profile: Any) -> Path:
    path.parent.mkdir(exist_ok=True)
    with rasterio.open(path, "w", "GTiff", *values.shape[::-1], 1, crs, transform, values.dtype, **profile) as raster:
        raster.write(values, 1)
    return path


def _shift_image(truth: Image, row_offset: float, column_offset: float) -> Image:
    """Return ``truth`` sampled on a grid with these offsets in pixels, by Fourier interpolation of its logarithm."""
    mirrored = np.pad(np.log(truth), [(0, size) for size in truth.shape], "symmetric")
    row_frequencies, column_frequencies = np.meshgrid(*map(fft.fftfreq, mirrored.shape), indexing="ij")
    phase_ramp = np.exp(2j * np.pi * (row_frequencies * row_offset + column_frequencies * column_offset))
    shifted = fft.ifft2(fft.fft2(mirrored) * phase_ramp).real
    return np.exp(shifted[: truth.shape[0], : truth.shape[1]], dtype=np.float32)


def measure_error_ratio(truth: Image, noise: ts.NoiseModel, directory: Path) -> float:
    """Return the default filter's error on shifted grids, divided by its error on a single grid.

    Each date of ``truth`` but the first is shifted by up to half a pixel, and written to ``directory``.
    """
    offsets = np.random.default_rng(0).uniform(-0.5, 0.5, (len(truth), 2))
    offsets[0] = 0
    shifted_truth = np.array([_shift_image(image, *offset) for image, offset in zip(truth, offsets, strict=True)])
    noisy = apply_speckle(shifted_truth, noise)
    for day, (image, (row_offset, column_offset)) in enumerate(zip(noisy, offsets, strict=True), 1):
        transform = Affine(10, 0, 500_000 + 10 * column_offset, 0, -10, 4_000_000 - 10 * row_offset)
        write_raster(directory / f"2024-01-{day:02}_VV.tif", image, UTM_CRS, transform)

    def measure_error(stack: Any) -> float:
        return compute_score(truth, np.asarray(ts.despeckle(stack, units="intensity"))).error

    resampled = ts.open_stack(directory, like=directory / "2024-01-01_VV.tif").VV
    return measure_error(resampled) / measure_error(apply_speckle(truth, noise))
