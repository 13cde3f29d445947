"""A typical script without tilespeckle: Quegan's temporal filter with xarray, map_overlap and SciPy.

python -m benchmarks.xarray_baseline INPUT_DIRECTORY OUTPUT.zarr
"""

import sys
from pathlib import Path

import numpy as np
import rioxarray
import xarray as xr
from scipy import ndimage


def apply_quegan_filter(block: np.ndarray) -> np.ndarray:
    mean = ndimage.uniform_filter(block, (1, 7, 7))
    return mean * (block / mean).mean(axis=0)


def main(input_directory: str, output_path: str) -> None:
    images = [rioxarray.open_rasterio(path, chunks=1024)[0] for path in sorted(Path(input_directory).iterdir())]
    stack = xr.concat(images, "time").chunk(time=-1)
    filtered = stack.copy(
        data=stack.data.map_overlap(apply_quegan_filter, depth=(0, 3, 3), boundary="reflect", dtype="float32")
    )
    dataset = filtered.drop_encoding().drop_attrs().chunk(time=1).to_dataset(name="VV")
    job = dataset.to_zarr(output_path, zarr_format=2, compute=False)
    print(len(job.dask), "tiles in the graph")
    job.compute()


if __name__ == "__main__":
    main(*sys.argv[1:])
