"""Simulated scenes as files, and ways to compare what is written."""

import os
from pathlib import Path

import numpy as np
import rasterio
import xarray as xr
from affine import Affine
from rasterio.session import DummySession


def without_aws():
    """With keys in the environment, rasterio would set up boto3 for each file, which takes longer than writing it."""
    return rasterio.Env(session=DummySession())


def scene(folder, day, shape=(64, 80), seed=None, pol="VV", orbit=137, left=0, crs="EPSG:32611", looks=4.4, **profile):
    """A GeoTIFF named as OPERA names them, taken on a ``day`` of January 2024."""
    name = f"OPERA_L2_RTC-S1_T{orbit:03}-292322-IW2_202401{day:02}T015906Z_20240301T000000Z_S1A_30_v1.0_{pol}.tif"
    random = np.random.default_rng([day if seed is None else seed, ord(pol[1])])
    values = np.where(np.arange(shape[1]) < 40, 0.05, 0.2) * random.gamma(looks, 1 / looks, shape)
    return geotiff(Path(folder, name), values, left, crs, **profile)


def geotiff(path, values, left=0, crs="EPSG:32611", **profile):
    path.parent.mkdir(parents=True, exist_ok=True)
    place = {"crs": crs, "transform": Affine(30, 0, 300_000 + 30 * left, 0, -30, 4_000_000)}
    size = {"height": values.shape[0], "width": values.shape[1], "count": 1, "dtype": "float32"}
    with without_aws(), rasterio.open(path, "w", driver="GTiff", **size, **place, **profile) as raster:
        raster.write(values.astype(np.float32), 1)
    return path


def corrupt(path):
    """Spoil the last block of a compressed GeoTIFF, and leave its header whole."""
    with rasterio.open(path) as raster:
        (row, column), _ = list(raster.block_windows())[-1]
        offset = int(raster.get_tag_item(f"BLOCK_OFFSET_{column}_{row}", "TIFF", bidx=1))
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(b"\xff" * 64)


def pixels(store):
    with xr.open_zarr(store) as dataset:
        return dataset.load()


def assert_same(first, second):
    xr.testing.assert_equal(*(one if isinstance(one, xr.Dataset) else pixels(one) for one in (first, second)))


def snapshot(folder):
    """Changes whenever a file is written, made or removed."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): (os.stat(path).st_ino, os.stat(path).st_mtime_ns) for path in files}
