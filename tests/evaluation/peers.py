"""Other implementations to compare with: Orfeo Toolbox, Lee's filter in SciPy, and total variation denoising."""

from __future__ import annotations

import os
import shutil
import subprocess
import warnings
from pathlib import Path

import numpy as np
import rasterio
from scipy import ndimage

from tests.evaluation.scores import to_decibels
from tilespeckle.speckle import Image

OTB_EXECUTABLE = shutil.which("otbcli_Despeckle")
OTB_FILTERS = {"lee": "lee", "kuan": "kuan", "frost": "frost", "gamma_map": "gammamap"}


def run_otb_despeckle(
    input_path: Path,
    output_path: Path,
    filter_name: str = "lee",
    radius: int = 3,
    looks: float = 4.4,
    thread_count: int | None = None,
) -> None:
    """Filter ``input_path`` with Orfeo Toolbox, on all cores by default. Frost's damping is 1, as in tilespeckle."""
    if OTB_EXECUTABLE is None:
        raise FileNotFoundError("otbcli_Despeckle is not on PATH; on Debian, install otb-bin and libotb-apps.")
    name = OTB_FILTERS[filter_name]
    command = [OTB_EXECUTABLE, "-in", input_path, "-out", output_path, "float", "-progress", "false", "-filter", name]
    command += [f"-filter.{name}.rad", radius]
    if filter_name == "frost":
        command += ["-filter.frost.deramp", 1]
    else:
        command += [f"-filter.{name}.nblooks", looks]
    environment = os.environ.copy()
    if thread_count is not None:
        environment["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = str(thread_count)
    process = subprocess.run(list(map(str, command)), env=environment, capture_output=True, text=True)
    if process.returncode:
        raise RuntimeError(f"otbcli_Despeckle exited with code {process.returncode}:\n{process.stdout}{process.stderr}")


def write_tiff(path: Path, image: Image) -> Path:
    """Write ``image`` as an uncompressed TIFF without georeferencing, and return ``path``."""
    with (
        warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
        rasterio.open(path, "w", "GTiff", *image.shape[::-1], count=1, dtype=image.dtype) as raster,
    ):
        raster.write(image, 1)
    return path


def apply_scipy_lee(image: Image, window: int = 7, looks: float = 4.4) -> Image:
    """Return Lee's filter of ``image``, computed from two uniform filters. It does not handle nodata."""
    mean = ndimage.uniform_filter(image, window)
    variance = (ndimage.uniform_filter(image * image, window) - mean * mean) * (window**2 / (window**2 - 1))
    return mean + np.maximum(1 - mean * mean / (looks * variance), 0) * (image - mean)


def denoise_total_variation(intensity: Image, weight: float = 2.0, iteration_count: int = 60) -> Image:
    """Return ``intensity`` with each image denoised in dB by total variation, as in OPERA's disturbance product.

    The solver differs: it is from Chambolle, "An algorithm for total variation minimization and applications".
    ``weight`` is in dB.
    """
    decibels = to_decibels(intensity)
    dual_y = np.zeros(decibels.shape, np.float32)
    dual_x = np.zeros(decibels.shape, np.float32)
    for _ in range(iteration_count):
        divergence = np.diff(dual_y, axis=-2, prepend=0) + np.diff(dual_x, axis=-1, prepend=0)
        denoised = decibels - weight * divergence
        gradient_y = np.diff(denoised, axis=-2, append=denoised[..., -1:, :]) / (4 * weight)
        gradient_x = np.diff(denoised, axis=-1, append=denoised[..., -1:]) / (4 * weight)
        norm = 1 + np.hypot(gradient_y, gradient_x)
        dual_y = (dual_y - gradient_y) / norm
        dual_x = (dual_x - gradient_x) / norm
    return (10 ** (denoised / 10)).astype(np.float32)
