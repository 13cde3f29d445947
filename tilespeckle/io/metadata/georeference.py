"""Where an xarray object lies on the ground: by its coordinates, CF grid mappings, or the GeoZarr conventions."""

from __future__ import annotations

import json
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from tilespeckle.errors import InputError, warn
from tilespeckle.io.metadata.conventions import space_dims
from tilespeckle.io.metadata.grid import PIXEL_INDICES, TOLERANCE, Grid, Point, is_geographic, parse_gcps, thinned, wkt
from tilespeckle.speckle import Values
from tilespeckle.values import Attributes
from tilespeckle.window import Shape

_WKT_KEYS = ("crs_wkt", "spatial_ref", "esri_pe_string")
_CRS_KEYS = ("proj:wkt2", "proj:projjson", "proj:code", "proj:epsg", "crs", "epsg", "epsg_code")
_SNAP_TRANSFORM, _SNAP_CODING = "IMAGE_TO_MODEL_TRANSFORM", "geocoding"
# Attributes that place an image. They go stale when it is cut, so the grid is written anew in their place.
PLACING_KEYS = frozenset((*_CRS_KEYS, "_CRS", "grid_mapping", "coordinates", "crs_transform", "zarr_conventions"))


def places(key: object) -> bool:
    return key in (*PLACING_KEYS, _SNAP_TRANSFORM, _SNAP_CODING) or str(key).startswith(("spatial:", "proj:"))


def grid_of(path: str, dataset: xr.Dataset, array: xr.DataArray) -> Grid:
    rows, columns = space_dims(array)
    shape, attrs = (array.sizes[rows], array.sizes[columns]), dataset.attrs | array.attrs
    reference = _grid_mapping(path, dataset, attrs.get("grid_mapping"), (rows, columns))
    # Earth Engine leaves on each variable the CRS that it had before it was resampled.
    crs = _mapped_crs(reference) or _named_crs(attrs | {key: dataset.attrs[key] for key in {"crs"} & {*dataset.attrs}})
    crs = crs or _crs_within(attrs.get(_SNAP_CODING))
    if "gcps" in reference or "rpcs" in reference:
        return _as_cut(
            path, Grid(shape, crs, gcps=parse_gcps(reference.get("gcps")), rpcs=reference.get("rpcs")), array
        )

    stated = _stated_transform(reference, attrs, shape)
    a, b, c, d, e, f = stated or (1, 0, 0, 0, 1, 0)
    placed = all(dim in array.coords and array[dim].dtype.kind in "uif" for dim in (rows, columns))
    if not stated and not (placed and crs) and (gcps := _points(dataset, (rows, columns))):
        return Grid(shape, wkt("EPSG:4326"), gcps=gcps)
    if b or d:
        return _as_cut(path, Grid(shape, crs, stated), array)
    if not placed:
        return Grid(shape, crs, stated)
    across, down = axis_of(_metres(array[columns]), a, c), axis_of(_metres(array[rows]), e, f)
    if across is None or down is None:
        warn(f"The coordinates of {path} are not evenly spaced, so it is read without its georeferencing.")
        return Grid(shape)
    is_in_degrees = _is_angle(array[rows], "lat") and float(abs(array[rows]).max()) <= 90
    if is_in_degrees and not (reference and crs) and not (crs and is_geographic(crs)):
        crs = wkt("EPSG:4326")
    return Grid(shape, crs, (across[0], 0.0, across[1], 0.0, *down))


def _as_cut(path: str, grid: Grid, array: xr.DataArray) -> Grid:
    """Control points and a rotated transform are those of the whole image. Its coordinates tell what is left of it."""
    axes = []
    for dim, centres in zip(space_dims(array), _centres_in_whole(grid, array), strict=True):
        if (axis := (1.0, 0.0) if centres is None else axis_of(centres, 1.0, 0.0)) is None:
            warn(f"What is left of {path} along {dim} is not evenly spaced, so it loses its georeferencing.")
            return Grid(grid.shape)
        axes.append(axis)
    (down, top), (across, left) = axes
    return grid if axes == [(1, 0)] * 2 else grid.stepped(grid.shape, (top, left), (down, across))


def _centres_in_whole(grid: Grid, array: xr.DataArray) -> list[Values | None]:
    """Where the rows, and the columns, lay before any cut: by our own coordinates, or else by those of rioxarray."""
    space, found = space_dims(array), list[Values | None]()
    if grid.is_turned and {"xc", "yc"} <= set(array.coords):
        x, y = (array[name].variable.transpose(*space) for name in ("xc", "yc"))
        return [grid.pixels(x[:, 0].values, y[:, 0].values)[0], grid.pixels(x[0].values, y[0].values)[1]]
    for dim, name in zip(space, PIXEL_INDICES, strict=True):
        if name in array.coords and array[name].dims == (dim,):
            found.append(array[name].values + 0.5)
        elif dim in array.coords and array[dim].dtype.kind == "f" and (array[dim].values % 1 == 0.5).all():
            found.append(array[dim].values)
        else:
            found.append(None)
    return found


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else json.dumps(value) if isinstance(value, dict) else str(value)


def _grid_mapping(path: str, dataset: xr.Dataset, named: Any, space: tuple[Hashable, Hashable]) -> Attributes:
    """CF allows a name, or several with the coordinates of each, as in `utm: x y wgs84: lat lon`."""
    text = _text(named or "").strip()
    listed = {name: set(axes.split()) for name, axes in re.findall(r"(\S+):\s+([^:]*?)(?=\s+\S+:|$)", text)}
    own = next((name for name, axes in listed.items() if axes & {*space}), next(iter(listed), text))
    marked = [name for name, one in dataset.variables.items() if {"grid_mapping_name", *_WKT_KEYS} & {*one.attrs}]
    for name in (own, "spatial_ref", "crs", *(marked if len(marked) == 1 else ())):
        if name in dataset.variables:
            return dataset[name].attrs
    if own:
        warn(f"{path} lacks its grid mapping, {own!r}, so its CRS may be lost. Keep that variable with the image.")
    return {}


def _mapped_crs(reference: Attributes) -> str | None:
    if text := next(filter(None, map(reference.get, _WKT_KEYS)), None):
        return wkt(_text(text))
    if (named := _named_crs(reference)) or "grid_mapping_name" not in reference:
        return named
    crs = xr.Dataset(coords={"spatial_ref": ((), 0, dict(reference))}).rio.crs
    if crs is None:
        raise InputError(f"The grid mapping {reference['grid_mapping_name']!r} is not understood. Add its crs_wkt.")
    return wkt(crs.to_wkt())


def _crs_within(coding: object) -> str | None:
    """The first WKT in SNAP's geocoding, whose layout differs between its releases."""
    if isinstance(coding, dict | list):
        return next(filter(None, map(_crs_within, coding.values() if isinstance(coding, dict) else coding)), None)
    return wkt(coding) if isinstance(coding, str) and coding.lstrip().startswith(("PROJCS[", "GEOGCS[")) else None


def _named_crs(attrs: Attributes) -> str | None:
    gdal = attrs.get("_CRS", {})
    given = (gdal.get("wkt"), gdal.get("projjson"), gdal.get("url"), *map(attrs.get, _CRS_KEYS))
    text = next((_text(value) for value in given if value is not None), None)
    return text and wkt(f"EPSG:{text}" if text.isdigit() else text.removeprefix("+init="))


def _stated_transform(reference: Attributes, attrs: Attributes, shape: Shape) -> tuple[float, ...] | None:
    if "GeoTransform" in reference:
        c, a, b, f, d, e = map(float, " ".join(map(_text, np.ravel(reference["GeoTransform"]))).split())
        return a, b, c, d, e, f
    if _SNAP_TRANSFORM in attrs:  # by columns
        a, d, b, e, c, f = map(float, attrs[_SNAP_TRANSFORM])
        return None if (a, b, c, d, e, f) == (1, 0, 0, 0, 1, 0) else (a, b, c, d, e, f)
    if tuple(attrs.get("spatial:shape", shape))[-2:] != shape or attrs.get("spatial:transform_type") not in (
        None,
        "affine",
    ):
        warn("The image's spatial: attributes are not affine, or do not match its size, so they are not used.")
        return None
    on_nodes = attrs.get("spatial:registration") == "node"  # the numbers are those of centres, not of corners
    if (listed := attrs.get("spatial:transform", attrs.get("proj:transform"))) is not None:
        a, b, c, d, e, f = map(float, list(listed)[:6])
    elif (box := attrs.get("spatial:bbox")) is not None and min(shape) > 1:
        a, e = (box[2] - box[0]) / (shape[1] - on_nodes), (box[1] - box[3]) / (shape[0] - on_nodes)
        b, c, d, f = 0, box[0], 0, box[3]
    else:
        return None
    return a, b, c - on_nodes * (a + b) / 2, d, e, f - on_nodes * (d + e) / 2


def _is_angle(coordinate: xr.DataArray, kind: str) -> bool:
    """Whether it is a latitude (``lat``) or a longitude (``lon``)."""
    titles = (str(title).lower() for title in (coordinate.name, coordinate.attrs.get("standard_name")))
    units = str(coordinate.attrs.get("units")).lower()
    long, side = {"lat": ("latitude", "n"), "lon": ("longitude", "e")}[kind]
    return not {kind, long}.isdisjoint(titles) or bool(re.fullmatch(f"degrees?_?{side}\\w*", units))


def _points(dataset: xr.Dataset, space: tuple[Hashable, Hashable]) -> tuple[Point, ...]:
    """Control points, from the latitude and longitude of every pixel."""
    planes = [dataset[name] for name, one in dataset.variables.items() if {*one.dims} == {*space}]
    found = [next((plane for plane in planes if _is_angle(plane, kind)), None) for kind in ("lon", "lat")]
    if found[0] is None or found[1] is None:
        return ()
    rows, columns = thinned((dataset.sizes[space[0]], dataset.sizes[space[1]]))
    x, y = (one.variable.transpose(*space)[rows, columns].values for one in found if one is not None)
    return tuple(
        (rows[i] + 0.5, columns[j] + 0.5, float(x[i, j]), float(y[i, j]), 0.0)
        for i, j in np.argwhere((np.abs(x) <= 360) & (np.abs(y) <= 90)).tolist()
    )


def _metres(axis: xr.DataArray) -> Values:
    return axis.values * 1000 if str(axis.attrs.get("units")).lower().startswith(("km", "kilomet")) else axis.values


def axis_of(centres: Values, step: float, edge: float) -> tuple[float, float] | None:
    """The pixel size and first edge along an axis of pixel centres, or None if they are unevenly spaced.

    ``step`` and ``edge`` come from the stated transform. They are preferred because they are exact, but they go stale
    when a cube is sliced, so values measured from the centres are the fallback.
    """
    slack = float(np.spacing(np.abs(centres).max())) if centres.dtype.kind == "f" else 0.0
    centres = centres.astype(np.float64)
    measured = float(centres[-1] - centres[0]) / (centres.size - 1) if centres.size > 1 else step
    for size, start in ((step, edge), (measured, float(centres[0]) - measured / 2)):
        error = np.abs(start + size * (np.arange(centres.size) + 0.5) - centres).max()
        if size and error <= TOLERANCE * abs(size) + slack:
            return size, start
    return None
