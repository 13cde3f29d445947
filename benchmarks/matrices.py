"""The errors of polarimetric filters on known matrices, and their speed: python -m benchmarks.matrices

The truth is sampled from `polsar/C3` in TILESPECKLE_TEST_DATA. If PolSARtools is installed, its kernel is the peer:
`pip install --no-deps polsartools` is enough for that.
"""

from __future__ import annotations

import importlib.util
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

import tilespeckle as ts
from benchmarks.harness import print_table, require_data_directory, time_fastest_call
from tests.evaluation.matrices import compute_matrix_error, sample_wishart, simulate_fields, to_matrices, to_terms

FILTER_NAMES = ("learned", "dct", "idan", "refined_lee", "lee_sigma", "boxcar")

type MatrixFilter = Callable[[xr.Dataset], xr.Dataset]


def _load_polsartools_filter() -> MatrixFilter | None:
    """Return PolSARtools' refined Lee filter, or None if that package is not installed."""
    package = importlib.util.find_spec("polsartools")
    if package is None:
        return None
    extension_path = next(Path(str(package.origin)).parent.glob("rflee*.so"))
    spec: Any = importlib.util.spec_from_file_location("rflee", extension_path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)

    def apply_refined_lee(terms: xr.Dataset) -> xr.Dataset:
        result = np.array(module.process_chunk_rfleecpp([np.pad(array.values, (3, 4)) for array in terms.values()], 7))
        # The kernel returns the real and imaginary parts of all nine elements, each at the corner of its window.
        planes = result[[0, 2, 3, 4, 5, 8, 10, 11, 16], : terms.sizes["y"], : terms.sizes["x"]]
        return terms.copy(data=dict(zip(terms, planes, strict=True)))

    return apply_refined_lee


def main() -> None:
    truth = simulate_fields(require_data_directory())
    noisy_scenes = [to_terms(sample_wishart(truth, looks)) for looks in (1, 4)]
    timed_scene = to_terms(sample_wishart(np.tile(truth, (4, 6, 1, 1)), 1))
    methods: dict[str, MatrixFilter] = {f"`{name}`": partial(ts.despeckle, filter=name) for name in FILTER_NAMES}
    if peer := _load_polsartools_filter():
        methods["PolSARtools' refined Lee"] = peer

    def measure_row(name: str, method: MatrixFilter) -> list[str]:
        errors = [f"{compute_matrix_error(truth, to_matrices(method(terms))):.3f}" for terms in noisy_scenes]
        seconds = time_fastest_call(lambda: method(timed_scene), 3)
        return [name, *errors, f"{timed_scene.C11.size / seconds / 1e6:.2f}"]

    with dask.config.set(num_workers=1):
        header = "Filter | Error at 1 look, dB | Error at 4 looks, dB | Mpixel/s on one core"
        print_table("3 x 3 matrices", header, (measure_row(name, method) for name, method in methods.items()))


if __name__ == "__main__":
    main()
