"""The errors of resampling, and the speed of geocoding: python -m benchmarks.geocoding [errors] [speed]

It needs the real samples in TILESPECKLE_TEST_DATA: the reference scenes, and a GRD's annotation for synthetic pixels.
"""

from __future__ import annotations

import shutil
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine

import tilespeckle as ts
from benchmarks.harness import (
    create_temporary_directory,
    measure_despeckle,
    print_table,
    require_data_directory,
    write_repeated_square,
)
from tests.evaluation.rough_terrain import load_sites, simulate_site
from tests.evaluation.scenes import NOISE_MODELS, load_reference_scene
from tests.evaluation.shifted_grids import UTM_CRS, measure_error_ratio, write_raster
from tilespeckle.speckle import Image

_PIXELS_PER_DEGREE = 3600  # as in the Copernicus DEM


def write_full_grd(data_directory: Path, output_directory: Path) -> Path:
    """Return a copy of the sample SAFE with synthetic VV and VH, in strips of one row as in published products."""
    (sample,) = data_directory.glob("safe/*.SAFE")
    safe = Path(shutil.copytree(sample, output_directory / sample.name, copy_function=shutil.copyfile))
    for vv_annotation in list(safe.rglob("*-vv-*.xml")):
        shutil.copyfile(vv_annotation, vv_annotation.with_name(vv_annotation.name.replace("-vv-", "-vh-")))
    (vv_path,) = safe.glob("measurement/*")
    with rasterio.open(vv_path) as raster:
        row_count, column_count = raster.shape
    squares = ts.simulate((2048, 2048), polarisations=["VV", "VH"], rho_x=0.6, rho_y=0.6)
    for name, square in squares.items():
        path = vv_path.with_name(vv_path.name.replace("-vv-", f"-{str(name).lower()}-"))
        with rasterio.open(path, "w", "GTiff", column_count, row_count, 1, dtype="uint16", blockysize=1) as raster:
            write_repeated_square(raster, np.sqrt(square.values * 600**2 + 1000).astype(np.uint16))
    return safe


def _write_dem(directory: Path) -> Path:
    """Write deflated tiles of one degree, with heights from 100 to 1,500 m, and return ``directory``."""
    phase = np.arange(_PIXELS_PER_DEGREE, dtype=np.float32) * np.float32(2 * np.pi / _PIXELS_PER_DEGREE)
    heights = 800 + 500 * np.outer(np.sin(9 * phase), np.cos(7 * phase)) + 200 * np.sin(40 * phase)
    for north in (41, 42, 43):
        for west in range(11, 16):
            path = directory / f"{north}_{west}.tif"
            transform = Affine(1 / _PIXELS_PER_DEGREE, 0, west, 0, -1 / _PIXELS_PER_DEGREE, north)
            write_raster(path, heights, "EPSG:4326", transform, tiled=True, compress="deflate")
    return directory


def _measure_throughput(safe: Path, dem: Path) -> Iterator[list[str]]:
    """Yield each program's rate of reading, calibrating and geocoding the same 2,048 x 2,048 pixels of VV.

    sarsen is passed heights that are already on the output grid.
    """
    import sarsen

    def run_tilespeckle(left: int) -> None:
        bbox = left, 4_640_000, left + 20_480, 4_660_480
        ts.open_stack(safe, bands="VV", dem=dem, crs=UTM_CRS, resolution=10, bbox=bbox).compute()

    def run_sarsen(dem_path: Path) -> None:
        product = sarsen.Sentinel1SarProduct(str(safe), measurement_group="IW/VV")
        sarsen.terrain_correction(product, str(dem_path), str(dem_path.with_name("out.tif")), interp_method="linear")

    run_tilespeckle(300_000)  # compiles the kernels, on another area
    heights = np.full((2048, 2048), 800, np.float32)
    path = write_raster(dem.with_name("heights.tif"), heights, UTM_CRS, Affine(10, 0, 360_000, 0, -10, 4_660_480))
    rates = {}
    for name, run_job in {"sarsen": lambda: run_sarsen(path), "tilespeckle": lambda: run_tilespeckle(360_000)}.items():
        start = time.process_time()
        run_job()
        rates[name] = heights.size / 1e6 / (time.process_time() - start)
        yield [name, f"{rates[name]:.2g}", f"{rates[name] / rates['sarsen']:.0f}"]


def _measure_full_scene(safe: Path, dem: Path) -> Iterator[list[object]]:
    grid_options = {"In radar geometry": (), "To 10 m UTM": ("--dem", dem, "--crs", UTM_CRS, "--resolution", 10)}
    jobs = {name: measure_despeckle(safe, *options, repeats=1) for name, options in grid_options.items()}
    for name, job in jobs.items():
        yield [name, f"{job.seconds:.0f}", f"{job.seconds / jobs['In radar geometry'].seconds:.2f}", job.peak_mebibytes]


def _measure_errors(data_directory: Path) -> Iterator[list[str]]:
    def measure_mean_ratio(truths: list[Image], noise: ts.NoiseModel) -> str:
        with create_temporary_directory() as directory:
            return f"{np.mean([measure_error_ratio(truth, noise, directory) for truth in truths]):.3f}"

    noise_models = NOISE_MODELS["rtc"], NOISE_MODELS["grd"]
    reference = load_reference_scene(data_directory)
    yield ["Fields and a town", *(measure_mean_ratio([reference], noise) for noise in noise_models)]
    cells = []
    for noise in noise_models:
        vv_truths = [simulate_site(site, noise)[0][0] for site in load_sites(data_directory).values()]
        cells.append(measure_mean_ratio(vv_truths, noise))
    yield ["Rough ground", *cells]


def main(sections: list[str]) -> None:
    data_directory = require_data_directory()
    warnings.simplefilter("ignore")
    if "errors" in sections:
        header = "Ground | White speckle | GRD"
        print_table("Ten dates on shifted grids: error over that on one", header, _measure_errors(data_directory))
    if "speed" in sections:
        with create_temporary_directory() as directory:
            safe = write_full_grd(data_directory, directory)
            dem = _write_dem(directory / "dem")
            header = "Program | Mpixel/s a core | Times sarsen's rate"
            print_table("Geocoding alone", header, _measure_throughput(safe, dem))
            header = "Job | Seconds | Times as long | Peak MiB"
            print_table("A full GRD of VV and VH", header, _measure_full_scene(safe, dem))


if __name__ == "__main__":
    main(sys.argv[1:] or ["errors", "speed"])
