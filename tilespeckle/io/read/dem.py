"""Finding the tiles of a DEM, what their heights mean, and how much of some scenes they cover."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import reduce
from operator import or_

import numpy as np

from tilespeckle.errors import InputError, redact, warn
from tilespeckle.io.geometry.models import (
    WGS84_CRS,
    GeolocationModel,
    GroundPoints,
    PixelCoordinates,
    ground_to_pixels,
    pixels_to_ground,
)
from tilespeckle.io.metadata.conventions import words
from tilespeckle.io.metadata.grid import Grid
from tilespeckle.io.read import formats, terrain
from tilespeckle.io.read.layer import Layer
from tilespeckle.io.storage import files, io_errors, patterns
from tilespeckle.pipeline.radiometry import decode
from tilespeckle.speckle import Values
from tilespeckle.window import Window

_SUFFIXES = (".tif", ".tiff", ".hgt", ".dt0", ".dt1", ".dt2", ".img", ".bil", ".asc", ".dem", ".nc", ".zarr")
# The last words of the masks and previews that come beside the heights of Copernicus, ASTER and ALOS tiles.
_BESIDE_HEIGHTS = frozenset(["auxfiles", "edm", "flm", "hem", "msk", "num", "preview", "ql", "stk", "wbm"])
_CORNER = re.compile(r"(?i)([ns])0?(\d\d)(?:_00)?_?([ew])(\d{3})")  # the south-west one, in a tile's name
_MANY, _LARGEST_TILE = 700, 5  # A folder with more files has tiles of at most so many degrees, and is sifted by name
_HEADERS_AT_ONCE = 8
_FEET = dict.fromkeys(["ft", "foot", "feet"], 0.3048)
_SURVEYED, _GLIMPSED = 512, 1024  # points along each side of the scenes, and pixels along each side of a tile


def tiles_of(
    sources: Sequence[str], outlines: Mapping[GeolocationModel, GroundPoints], verify_checksums: bool
) -> dict[GeolocationModel, tuple[Layer, ...]]:
    """The tiles that each outline touches, the finest first."""
    near = [outline.to_crs(WGS84_CRS) for outline in outlines.values()]
    paths = []
    for source in sources:
        with io_errors.wrap_storage_errors(source):
            if not (patterns.is_pattern(source) or files.exists(source)):
                raise InputError(f"The DEM {source} does not exist.")
            if not (found := list(_files(source, near))):
                raise InputError(f"The DEM {source} has no raster of these scenes ({', '.join(_SUFFIXES)}).")
        paths += found
    with ThreadPoolExecutor(_HEADERS_AT_ONCE) as pool:
        tiles = sorted(pool.map(lambda path: _tile(path, verify_checksums), dict.fromkeys(paths)), key=_pixel_area)
    # Scenes that touch no tile may still lie at sea. They keep one, to say that they are made with a DEM.
    return {
        model: tuple(tile for tile in tiles if _touched(tile, outline).size) or (tiles[0],)
        for model, outline in outlines.items()
    }


def _touched(tile: Layer, points: GroundPoints) -> Window:
    return terrain.bounds_in(tile.grid, ground_to_pixels(tile.grid, points), margin=2)


def _pixel_area(tile: Layer) -> float:
    """In square degrees, roughly, so that neighbouring tiles are alike."""
    corners = pixels_to_ground(tile.grid, PixelCoordinates(np.array([0.0, 0, 1]), np.array([0.0, 1, 0]))).to_crs(
        WGS84_CRS
    )
    return float(f"{abs(np.linalg.det(np.diff(corners[:2]))):.0e}")


def _files(source: str, near: Sequence[GroundPoints]) -> Iterator[str]:
    if patterns.is_pattern(source) and not files.exists(source):
        entries = patterns.expand_pattern(source, io_errors.wrap_storage_errors)
    elif files.get_suffix(source) != ".zarr" and files.is_directory(source):
        entries = {
            files.join_path(source, name): bool(is_folder) for name, is_folder in files.list_directory(source).items()
        }
    else:
        yield source
        return
    for path, is_folder in entries.items():
        name, suffix = files.get_name(path), files.get_suffix(path)
        last_word = words(name.lower().removesuffix(suffix))[-1:]
        if name.startswith(".") or _BESIDE_HEIGHTS.intersection(last_word):
            continue
        if (is_folder or suffix in _SUFFIXES) and (len(entries) < _MANY or _may_be_near(name, near)):
            yield from _files(path, near) if is_folder else [path]


def _may_be_near(name: str, near: Sequence[GroundPoints]) -> bool:
    if not (corner := _CORNER.search(name)):
        return True
    south = int(corner[2]) * (1 if corner[1] in "Nn" else -1)
    west = int(corner[4]) * (1 if corner[3] in "Ee" else -1)
    reach = _LARGEST_TILE + 1
    return any(
        ((abs(points.y - south) < reach) & (abs(points.unwrap_longitudes(west).x - west) < reach)).any()
        for points in near
    )


def _tile(path: str, verify_checksums: bool) -> Layer:
    """Its scale gives metres."""
    from pyproj import CRS

    layer = formats.first_layer(path, verify_checksums)
    if not (layer.grid.crs and layer.grid.transform) or layer.is_complex:
        raise InputError(f"The DEM {path} is no raster of heights on a map: it needs a CRS and a transform.")
    crs = CRS(layer.grid.crs)
    height = crs.axis_info[2] if len(crs.axis_info) > 2 else None
    is_ellipsoidal = height is not None and (not crs.is_compound or "ellipsoid" in crs.sub_crs_list[-1].name.lower())
    metres = _FEET.get(str(layer.attrs.get("units")).lower(), 1.0)
    if height is not None:
        metres = height.unit_conversion_factor * (-1 if height.direction == "down" else 1)
    attrs = {terrain.ABOVE_ELLIPSOID: True} if is_ellipsoidal else {}
    scale, offset = layer.scale * metres, layer.offset * metres
    return replace(layer, scale=scale, offset=offset, attrs=attrs, variable="dem", units=None, why={})


def check_cover(
    name: str,
    dems: Mapping[GeolocationModel, tuple[Layer, ...]],
    windows: Mapping[GeolocationModel, Window],
    grid: Grid,
) -> None:
    """Say how much of some scenes has no height, from a lattice of points. ``windows`` are theirs, in ``grid``."""
    whole = reduce(or_, windows.values())
    sides = (np.linspace(start + 0.5, end - 0.5, min(end - start, _SURVEYED)) for start, end in whole.ranges)
    places = PixelCoordinates(*(side.ravel() for side in np.meshgrid(*sides, indexing="ij")))
    points = pixels_to_ground(grid, places).to_crs(WGS84_CRS)
    has_height = np.zeros(points.x.shape, bool)
    for tile in dict.fromkeys(tile for dem in dems.values() for tile in dem):
        has_height |= _has_height(tile, points)

    shown, lacking = np.zeros((2, *has_height.shape), bool)
    for model, window in windows.items():
        own = ~shown & _is_within(places, window, ground_to_pixels(grid, model.outline, float(points.x[0])))
        shown |= own
        if (gaps := own & ~has_height).any():
            lacking[gaps] = ~terrain.is_sea(GroundPoints(points.x[gaps], points.y[gaps], WGS84_CRS), dems[model], model)
    if not lacking.any():
        return
    x, y = points.x[lacking], points.y[lacking]
    where = f"longitudes {x.min():.3f} to {x.max():.3f}, latitudes {y.min():.3f} to {y.max():.3f}"
    if lacking.sum() == shown.sum():
        raise InputError(f"The DEM {name} does not cover the scenes: it has no height at {where}.")
    share = np.format_float_positional(100 * lacking.sum() / shown.sum(), 2, fractional=False, trim="-")
    warn(
        f"The DEM {redact(name)} has no height for {share}% of the ground that is asked for, within {where}. "
        "The result is nodata there. Add the tiles that are missing, or fill their holes."
    )


def _is_within(places: PixelCoordinates, window: Window, outline: PixelCoordinates) -> Values:
    from matplotlib.path import Path

    rows, columns = places
    found = (rows > window.top) & (rows < window.bottom) & (columns > window.left) & (columns < window.right)
    found[found] = Path(np.transpose(outline)).contains_points(np.transpose([rows[found], columns[found]]))
    return found


def _has_height(tile: Layer, points: GroundPoints) -> Values:
    rows, columns = places = ground_to_pixels(tile.grid, points)
    if not (window := terrain.bounds_in(tile.grid, places)).size:
        return np.zeros(rows.shape, bool)
    shape = min(window.shape[0], _GLIMPSED), min(window.shape[1], _GLIMPSED)
    with io_errors.wrap_read_errors(tile.location):
        stored = formats.READERS[tile.format].glimpse(tile, window, shape)
    is_known = ~np.isnan(terrain.plausible(decode(stored, tile.nodata, tile.scale, tile.offset)))
    down, across = (rows - window.top) / window.shape[0], (columns - window.left) / window.shape[1]
    found = (down >= 0) & (down < 1) & (across >= 0) & (across < 1)
    found[found] = is_known[(down[found] * len(is_known)).astype(int), (across[found] * is_known.shape[1]).astype(int)]
    return found
