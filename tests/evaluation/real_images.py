"""One image of each band of the real samples that contain speckle."""

from __future__ import annotations

import warnings
from pathlib import Path

import tilespeckle as ts
from tests.evaluation.rough_terrain import load_sites
from tilespeckle.kernels.units import to_signed_intensity
from tilespeckle.speckle import Image, Units

_UNITS_BY_PATTERN: dict[str, Units] = {
    "capella": "complex",
    "db/S1A*": "dB",
    "db/38D*": "dB",
    "gee-series": "dB",
    "netcdf": "dB",
    "opera-footprint": "intensity",
    "opera-land": "intensity",
    "opera-sea": "intensity",
    "polsar/C3": "intensity",
    "shifted/*2019_01_01*": "dB",
    "slc": "complex",
    "umbra": "amplitude",
}


def load_real_images(data_directory: Path) -> dict[str, Image]:
    """Return each band's intensity by name: the middle date of a series, and the first date of a rough site."""
    images = {}
    for pattern, units in _UNITS_BY_PATTERN.items():
        with warnings.catch_warnings(action="ignore", category=ts.TilespeckleWarning):
            stack = ts.open_stack(next(data_directory.glob(pattern)))
        for name, band in stack.items():
            if not str(name).endswith(("real", "imag")):
                image = band[len(band) // 2] if band.ndim == 3 else band
                images[f"{pattern} {name}"] = to_signed_intensity(image.values, units)
    for index, site in enumerate(load_sites(data_directory).values()):
        images |= {f"site {index} {name}": series[0] for name, series in zip(("VV", "VH"), site, strict=True)}
    return images
