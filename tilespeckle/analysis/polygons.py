"""Parse user-supplied polygons, and convert between their coordinates and pixels."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyproj
from rasterio.transform import AffineTransformer, GCPTransformer

from tilespeckle.analysis.outline import Points, compute_signed_area
from tilespeckle.errors import InputError, OptionError
from tilespeckle.io.metadata.grid import Grid

WGS84 = "OGC:CRS84"


class Polygon(NamedTuple):
    ring: Points
    crs: str | None  # None for the image's own coordinates


def parse_polygon(polygon: Any) -> Polygon:
    """Return the outer ring of ``polygon``: (x, y) pairs, the text ``"x,y x,y x,y"``, GeoJSON or a GeoJSON path."""
    if isinstance(polygon, str | os.PathLike):
        polygon = _parse_text(os.fspath(polygon))
    polygon = getattr(polygon, "__geo_interface__", polygon)
    is_geojson = isinstance(polygon, Mapping)
    try:
        ring = np.array(_get_outer_ring(polygon) if is_geojson else polygon, float)
        declared_crs = (polygon.get("crs") or {}).get("properties", {}).get("name") if is_geojson else None
        crs = declared_crs and pyproj.CRS(declared_crs).to_wkt()
    except OptionError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError, pyproj.exceptions.CRSError) as error:
        raise OptionError(f"polygon cannot be parsed ({error!r}). Pass (x, y) pairs, or GeoJSON.") from None
    if is_geojson and ring.ndim == 2:
        ring = ring[:, :2]  # drop the elevations
    if ring.shape[1:] != (2,) or len(ring) < 3 or not np.isfinite(ring).all() or not compute_signed_area(ring):
        raise OptionError(
            f"polygon has coordinates of shape {ring.shape}; it must have three or more finite (x, y) vertices, "
            "and enclose an area."
        )
    is_lon_lat = is_geojson and (np.abs(ring) <= (180, 90)).all()
    return Polygon(ring, crs or (WGS84 if is_lon_lat else None))


def _parse_text(text: str) -> Any:
    """Return the pairs or the GeoJSON that ``text`` contains, or the GeoJSON in the file that it names."""
    try:
        return [
            [float(number) for number in pair.split(",")] for pair in text.replace(";", " ").replace(", ", ",").split()
        ]
    except ValueError:
        pass
    try:
        return json.loads(text if text.lstrip().startswith(("{", "[")) else Path(text).read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(
            f"The polygon {text[:200]!r} is neither 'x,y x,y x,y' nor readable GeoJSON ({error})."
        ) from None


def _get_outer_ring(geojson: Mapping[str, Any]) -> Any:
    geojson_type = geojson["type"]
    if geojson_type == "Feature":
        return _get_outer_ring(geojson["geometry"])
    if geojson_type == "Polygon":
        return geojson["coordinates"][0]
    if geojson_type not in ("FeatureCollection", "MultiPolygon"):
        raise OptionError(f"The GeoJSON contains a {geojson_type}; it must contain one Polygon.")
    members = geojson["coordinates" if geojson_type == "MultiPolygon" else "features"]
    if len(members) != 1:
        raise OptionError(f"The GeoJSON contains {len(members)} shapes. Pass one polygon at a time.")
    return members[0][0] if geojson_type == "MultiPolygon" else _get_outer_ring(members[0])


def _create_transformer(grid: Grid) -> Any:
    if grid.gcps:
        return GCPTransformer(grid.control_points, tps=True)
    return AffineTransformer(grid.affine)


def _reproject_points(points: Points, source_crs: str, target_crs: str) -> Points:
    return np.stack(pyproj.Transformer.from_crs(source_crs, target_crs, always_xy=True).transform(*points.T), axis=-1)


def is_georeferenced(grid: Grid) -> bool:
    return bool(grid.crs and (grid.transform or grid.gcps))


def to_pixels(grid: Grid, points: Points, crs: str | None = None) -> Points:
    """Return ``points`` as (column, row) of ``grid``, with integers at pixel centres.

    ``crs`` is that of the points, or None for the grid's coordinates. Without a transform, those are already pixels.
    """
    if crs and grid.crs and is_georeferenced(grid):
        points = _reproject_points(points, crs, grid.crs)
    elif not grid.transform:
        return points
    with _create_transformer(grid) as transformer, np.errstate(invalid="ignore"):
        return np.stack(transformer.rowcol(*points.T, op=float)[::-1], axis=-1) - 0.5


def from_pixels(grid: Grid, pixels: Points, crs: str | None = None) -> Points:
    """Return ``pixels`` of ``grid`` as points in ``crs``. This is the inverse of `to_pixels`."""
    if not grid.transform and not (crs and is_georeferenced(grid)):
        return pixels
    with _create_transformer(grid) as transformer:
        points = np.stack(transformer.xy(pixels[:, 1], pixels[:, 0], offset="center"), axis=-1)
    return _reproject_points(points, grid.crs, crs) if crs and grid.crs else points
