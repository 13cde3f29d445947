"""The accuracy and the cost of the noise estimate: python -m benchmarks.noise

The speckle is generated with NumPy, independently of `ts.simulate`. The tables of real data need TILESPECKLE_TEST_DATA.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

import tilespeckle as ts
from benchmarks.harness import find_data_directory, measure_cpu_seconds, print_table
from tests.evaluation.peers import apply_scipy_lee
from tests.noise.helpers import generate_reference_speckle
from tilespeckle.speckle import Image

LOOKS = 1, 2, 4, 10
SPATIAL_CORRELATIONS = 0, 0.35, 0.7
TEMPORAL_CORRELATIONS = 0, 0.3, 0.7
PRODUCTS = "slc", "opera-land", "opera-sea", "opera-footprint", "gee-series", "netcdf", "grd-gcps", "dimap"


def _measure_max_errors(truth: Image) -> list[str]:
    """Return the largest errors of looks, of rho_x or rho_y, and of rho_t, as table cells."""
    is_series = truth.ndim == 3
    temporal_correlations = TEMPORAL_CORRELATIONS if is_series else (0,)
    errors = []
    for seed, (looks, rho, rho_t) in enumerate(product(LOOKS, SPATIAL_CORRELATIONS, temporal_correlations)):
        noisy = truth * generate_reference_speckle(truth.shape, looks, rho, rho, rho_t, seed)
        estimate = ts.estimate_noise(noisy, units="intensity")
        errors.append([estimate.looks / looks - 1, estimate.rho_x - rho, estimate.rho_y - rho, estimate.rho_t - rho_t])
    looks_error, rho_x_error, rho_y_error, rho_t_error = np.abs(errors).max(axis=0)
    return [f"{looks_error:.1%}", f"{max(rho_x_error, rho_y_error):.3f}", f"{rho_t_error:.3f}" if is_series else ""]


def _measure_accuracy(data_directory: Path | None) -> Iterator[list[str]]:
    scenes = {
        "flat": np.ones((3, 512, 512), np.float32),
        "`simulate`": ts.simulate(dates=3, truth=True).VV.values,
    }
    if data_directory:
        scenes["real"] = np.maximum(np.load(data_directory / "reference/lely.npy")[3:6], 8).astype(np.float32) ** 2
    for name, truth in scenes.items():
        yield [f"{name}, one date", *_measure_max_errors(truth[1])]
        yield [f"{name}, three dates", *_measure_max_errors(truth)]


def _estimate_products(data_directory: Path) -> list[list[str]]:
    rows = []
    with warnings.catch_warnings(action="ignore"):
        for name in PRODUCTS:
            for band, noise in ts.estimate_noise(ts.open_stack(data_directory / name)).items():
                parameters = [f"{value:.2f}" for value in noise.to_dict().values()]
                rows.append([f"{name} {band}", *parameters, f"{noise.windows:,}"])
    return rows


def _time_estimates() -> Iterator[list[str]]:
    """Yield the CPU time of estimates on lazy simulations, which includes simulating the sampled blocks."""
    peer_seconds = measure_cpu_seconds(partial(apply_scipy_lee, generate_reference_speckle((2048, 2048), 1)))
    for shape, date_count in (((2500, 1670), None), ((25_000, 16_700), None), ((2048, 2048), 10), ((2048, 2048), 100)):
        seconds = measure_cpu_seconds(partial(ts.estimate_noise, ts.simulate(shape, dates=date_count).VV))
        yield [f"{date_count or 1} x {shape[0]:,} x {shape[1]:,}", f"{seconds:.2f}", f"{seconds / peer_seconds:.1f}"]


def main() -> None:
    data_directory = find_data_directory()
    print_table("Largest errors", "scene | looks | `rho_x`, `rho_y` | `rho_t`", _measure_accuracy(data_directory))
    if data_directory:
        header = "product | looks | `rho_x` | `rho_y` | `rho_t` | windows"
        print_table("Real products", header, _estimate_products(data_directory))
    print_table("Cost", "input | CPU seconds | in SciPy Lee filters of 2,048 x 2,048", _time_estimates())


if __name__ == "__main__":
    main()
