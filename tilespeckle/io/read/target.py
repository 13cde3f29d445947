"""The grid that a user asks for: by its CRS and resolution, or as that of something else."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import xarray as xr

from tilespeckle.errors import InputError, OptionError
from tilespeckle.io.metadata.conventions import has_space
from tilespeckle.io.metadata.georeference import grid_of
from tilespeckle.io.metadata.grid import Grid, wkt
from tilespeckle.io.read import formats
from tilespeckle.io.storage import files, io_errors

UTM = "utm"  # in place of a CRS: the zone of the scenes


@dataclass(frozen=True)
class Target:
    crs: str | None = None  # WKT, or `UTM`
    resolution: tuple[float, float] | None = None  # the width and the height of a pixel
    like: Any = None
    dem: tuple[str, ...] = ()
    verify_checksums: bool = True  # if `like` or `dem` is a tilespeckle store

    @property
    def is_given(self) -> bool:
        return bool(self.crs or self.resolution or self.dem) or self.like is not None

    def grid_of_like(self) -> Grid:
        like = self.like
        if isinstance(like, str | os.PathLike):
            with io_errors.wrap_storage_errors(path := files.to_absolute_path(like)):
                if not files.exists(path):
                    raise InputError(f"like names {path}, which does not exist.")
            grid = formats.first_layer(path, self.verify_checksums).grid
        elif isinstance(like, xr.DataArray | xr.Dataset):
            grid = _grid_of_xarray(like)
        else:
            rows, columns = map(int, like.shape)
            grid = Grid((rows, columns), like.crs and parse_crs(like.crs), tuple(map(float, like.affine[:6])))
        if not (grid.crs and grid.transform):
            raise OptionError("like must lie on a map: it needs a CRS, and a transform or evenly spaced coordinates.")
        return grid


def _grid_of_xarray(like: xr.DataArray | xr.Dataset) -> Grid:
    dataset = like.to_dataset(name="like") if isinstance(like, xr.DataArray) else like
    images = [array for array in dataset.data_vars.values() if has_space(array)]
    if not images:
        raise OptionError("like has no image, and so no grid.")
    image = max(images, key=lambda array: array.size)
    return grid_of("like", dataset, image.assign_attrs(image.encoding | image.attrs))


def is_geobox(value: object) -> bool:
    return all(hasattr(value, name) for name in ("affine", "crs", "shape"))


def parse_crs(value: object) -> str | None:
    """Return the WKT of the CRS ``value``, or `UTM`. None is returned unchanged."""
    if value is None:
        return None
    if str(value).lower() == UTM:
        return UTM
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        crs = CRS.from_user_input(value).to_2d()
    except CRSError:
        crs = None
    if crs is None or not (crs.is_projected or crs.is_geographic):
        raise OptionError(f"crs is {value!r}; it must be a projected or geographic CRS such as EPSG:32633, or utm.")
    authority = crs.to_authority(min_confidence=100)
    return wkt(":".join(authority) if authority else crs.to_wkt())
