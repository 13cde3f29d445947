"""Where pixels lie on the ground."""

from __future__ import annotations

import json
import math
import warnings
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import rioxarray  # noqa: F401  (it gives every result its `.rio`)
import xarray as xr
from affine import Affine
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.rpc import RPC

from tilespeckle.errors import InputError
from tilespeckle.values import Json, consume_keys
from tilespeckle.window import Shape, Window

Box = tuple[float, float, float, float]  # west, south, east, north
Point = tuple[float, ...]  # row, column, x, y, z

MAX_SIDE, MAX_PIXELS = 500_000, 20 * 10**9
_MOST_GCPS_A_SIDE = 32
PIXEL_INDICES = "image_row", "image_column"  # coordinates that show how an image without x and y has been cut
TOLERANCE = 0.02  # in pixels: providers ship grids a centimetre apart
FALSE_NORTHING = 1e7  # of the south form of a UTM zone


@lru_cache(maxsize=256)
def _crs(text: str) -> CRS:
    return CRS.from_user_input(text)


@lru_cache(maxsize=256)
def wkt(text: str) -> str:
    """The canonical WKT of a CRS. Variants of WGS 84 become one: they differ in axis order, which rasters ignore."""
    crs = _crs(text)
    if crs.is_geographic and crs.to_authority() in (("EPSG", "4326"), ("OGC", "CRS84")):
        crs = _crs("EPSG:4326")
    return crs.to_wkt()


@lru_cache(maxsize=256)
def _same_crs(first: str | None, second: str | None) -> bool:
    if first is None or second is None or first == second:
        return first == second
    if _crs(first) == _crs(second):
        return True
    code = get_crs_code(first)
    return code is not None and code == get_crs_code(second)


@lru_cache(maxsize=256)
def _northing_between(first: str | None, second: str | None) -> float | None:
    """What to add to a y of the second CRS to have it in the first, or None if they differ in more than that.

    The north and the south form of a UTM zone differ only in their false northing.
    """
    if _same_crs(first, second):
        return 0
    from pyproj import CRS as Projection  # rasterio's own terms may be no more than the EPSG code

    with warnings.catch_warnings(action="ignore"):  # that the terms say less than the WKT
        ours, theirs = (Projection(text).to_dict() if text else {} for text in (first, second))
    north = [terms.pop("south", "absent") == "absent" for terms in (ours, theirs)]
    differs_in_hemisphere = ours.get("proj") == "utm" and ours == theirs and north[0] != north[1]
    return (north[1] - north[0]) * FALSE_NORTHING if differs_in_hemisphere else None


def is_geographic(text: str) -> bool:
    return _crs(text).is_geographic


def is_in_degrees(box: Box) -> bool:
    return max(abs(box[0]), abs(box[2])) <= 180 and max(abs(box[1]), abs(box[3])) <= 90


def thinned(shape: Shape) -> tuple[list[int], list[int]]:
    """The rows and the columns of a table of positions that become control points."""
    rows, columns = (np.unique(np.linspace(0, side - 1, _MOST_GCPS_A_SIDE).astype(int)).tolist() for side in shape)
    return rows, columns


@lru_cache(maxsize=256)
def get_crs_code(text: str | None) -> str | None:
    """Return the authority code of the CRS ``text``, such as "EPSG:32631", or None if it has none."""
    authority = None if text is None else _crs(text).to_authority()
    return ":".join(authority) if authority else None


def crs_name(text: str | None) -> str:
    """Return the name of the CRS ``text`` for messages."""
    if text is None:
        return "no CRS"
    return get_crs_code(text) or "a custom CRS"


@dataclass(frozen=True)
class Grid:
    """A shape, placed by an affine transform, by ground control points, by RPCs, or not at all."""

    shape: Shape
    crs: str | None = None  # WKT
    transform: tuple[float, ...] | None = None  # the six numbers of an `Affine`
    gcps: tuple[Point, ...] = ()
    rpcs: str | None = None  # rational polynomial coefficients, as the JSON of rasterio's `RPC.to_dict`

    @classmethod
    def from_json(cls, stored: Json) -> Grid:
        with consume_keys(stored, "a grid") as remaining:
            row_count, column_count = remaining.pop("shape")
            transform = remaining.pop("transform")
            return cls(
                shape=(row_count, column_count),
                crs=remaining.pop("crs"),
                transform=tuple(transform) if transform else None,
                gcps=tuple(map(tuple, remaining.pop("gcps"))),
                rpcs=remaining.pop("rpcs", None),
            )

    def to_json(self) -> Json:
        """Return the grid as JSON values. They are hashed into store names, so the order of the keys is fixed."""
        stored: Json = {"shape": self.shape, "crs": self.crs, "transform": self.transform, "gcps": self.gcps}
        if self.rpcs:
            stored["rpcs"] = self.rpcs
        return json.loads(json.dumps(stored))

    def get_hash_key(self) -> tuple[str, dict[str, object]]:
        return "Grid", {
            "shape": self.shape,
            "crs": self.crs,
            "transform": self.transform,
            "gcps": self.gcps,
            "rpcs": self.rpcs,
        }

    @property
    def is_in_radar_geometry(self) -> bool:
        return bool(self.gcps or self.rpcs)

    def check_size(self, what: str) -> None:
        rows, columns = self.shape
        if min(self.shape) < 1 or max(self.shape) > MAX_SIDE or rows * columns > MAX_PIXELS:
            raise InputError(
                f"{what} would be {columns:,} x {rows:,} pixels; the limits are 1 to {MAX_SIDE:,} a side and "
                f"{MAX_PIXELS:,} in all. If that size is real, cut it into parts."
            )

    @property
    def affine(self) -> Affine:
        return Affine(*self.transform) if self.transform else Affine.identity()

    @property
    def pixel_size(self) -> tuple[float, float]:
        """The width and the height of a pixel, however the grid is turned."""
        a, b, _, d, e, _ = self.affine[:6]
        return math.hypot(a, d), math.hypot(b, e)

    @property
    def is_turned(self) -> bool:
        return bool(self.affine.b or self.affine.d)

    @property
    def control_points(self) -> list[GroundControlPoint]:
        return [GroundControlPoint(*point) for point in self.gcps]

    @property
    def coefficients(self) -> RPC:
        return RPC(**json.loads(self.rpcs or ""))

    def place_of(self, row: Any, column: Any) -> tuple[Any, Any]:
        """The x and y of pixels."""
        return _apply(self.affine, column, row)

    def pixels(self, x: Any, y: Any) -> tuple[Any, Any]:
        """The rows and columns of map coordinates."""
        return _apply(~self.affine, x, y)[::-1]

    def window_of(self, other: Grid) -> Window | None:
        """Another grid's extent in this one's pixels, or None if their pixels do not line up."""
        if (northing := _northing_between(self.crs, other.crs)) is None:
            return None
        if self.transform is None or other.transform is None or self == other:
            same = replace(self, crs=None, gcps=()) == replace(other, crs=None, gcps=()) and not northing
            same = same and len(self.gcps) == len(other.gcps)
            return Window.from_shape(self.shape) if same and np.allclose(self.gcps, other.gcps, 0, 1e-7) else None
        corners = np.array([[0, 0, other.shape[0]], [0, other.shape[1], 0]])
        x, y = other.place_of(*corners)
        offsets = np.array(self.pixels(x, y + northing)) - corners
        whole = np.rint(offsets[:, :1])
        if not np.abs(offsets - whole).max() <= TOLERANCE:
            return None
        return Window.from_shape(other.shape, int(whole[0, 0]), int(whole[1, 0]))

    def is_near_miss(self, other: Grid) -> bool:
        """Whether another grid in this CRS holds the middle of this one, though their pixels do not line up."""
        row, column = other.pixels(*self.place_of(self.shape[0] / 2, self.shape[1] / 2))
        return 0 <= row < other.shape[0] and 0 <= column < other.shape[1] and self.window_of(other) is None

    def difference(self, other: Grid) -> str:
        """Describe, for an error message, why another grid's pixels do not line up with this one's."""
        if self.is_in_radar_geometry or other.is_in_radar_geometry:
            return "a scene in radar geometry shares its pixels with no other"
        if not _same_crs(self.crs, other.crs):
            return f"{crs_name(other.crs)} against {crs_name(self.crs)}"
        if self.transform is None or other.transform is None:
            return "{1} x {0} pixels against {3} x {2}, with no transform".format(*other.shape, *self.shape)
        theirs, ours = ("{:.9g} x {:.9g}".format(*grid.pixel_size) for grid in (other, self))
        if theirs != ours:
            return f"pixels of {theirs} against {ours}"
        down, across = (abs(shift - round(shift)) for shift in self.pixels(other.affine.c, other.affine.f))
        return f"shifted by {across:.2f} of a pixel in x and {down:.2f} in y, or turned"

    def cut(self, window: Window) -> Grid:
        """The grid of a window, which may reach beyond this one."""
        return self.stepped(window.shape, (window.top, window.left), (1, 1))

    def stepped(self, shape: Shape, corner: tuple[float, float], steps: tuple[float, float]) -> Grid:
        """The grid of an image that starts at a row and column of this one, and takes so many pixels at a step."""
        (top, left), (down, across) = corner, steps
        transform = self.transform and _composed(self.affine, top, left, down, across)
        gcps = tuple(((row - top) / down, (column - left) / across, *rest) for row, column, *rest in self.gcps)
        if rpcs := self.rpcs:  # which count pixel centres from 0
            terms = json.loads(rpcs)
            for axis, start, step in (("line", top, down), ("samp", left, across)):
                terms[f"{axis}_off"] = (terms[f"{axis}_off"] - start - (step - 1) / 2) / step
                terms[f"{axis}_scale"] /= step
            rpcs = json.dumps(terms)
        return replace(self, shape=shape, transform=transform, gcps=gcps, rpcs=rpcs)

    def covering(self, box: Box) -> Window:
        """The pixels that a box touches.

        The box is taken as longitude and latitude if its numbers are in that range and the grid has a CRS. Otherwise it
        is in the grid's own coordinates.
        """
        if self.crs and is_in_degrees(box) and not is_geographic(self.crs):
            from rasterio.warp import transform_bounds

            box = transform_bounds(_crs("EPSG:4326"), _crs(self.crs), *box)
        elif self.crs and is_in_degrees(box):  # longitudes may run from 0 to 360, or on past the antimeridian
            west, east = box[0], box[2] + 360 * (box[2] < box[0])
            turns = (self._covering((west + turn, box[1], east + turn, box[3])) for turn in (0, -360, 360))
            return max(turns, key=lambda window: window.size) if self.transform else self._covering(box)
        return self._covering(box)

    def _covering(self, box: Box) -> Window:
        if not np.isfinite(box).all():  # beyond what the projection can show
            return Window(0, 0, 0, 0)
        x, y = (side.ravel() for side in np.meshgrid(box[::2], box[1::2]))
        is_on_ground = self.gcps or (self.rpcs and is_in_degrees(box) and any(side % 1 for side in box))
        rows, columns = self._pixels_in_radar_geometry(x, y) if is_on_ground else self.pixels(x, y)
        top, left = (math.floor(side.min() + TOLERANCE) for side in (rows, columns))
        bottom, right = (math.ceil(side.max() - TOLERANCE) for side in (rows, columns))
        return Window(top, left, max(bottom, top + 1), max(right, left + 1)) & Window.from_shape(self.shape)

    def _pixels_in_radar_geometry(self, x: Any, y: Any) -> tuple[Any, Any]:
        from rasterio.transform import GCPTransformer, RPCTransformer

        if not self.gcps:
            with RPCTransformer(self.coefficients) as transformer:
                rows, columns = transformer.rowcol(x, y, np.full(len(x), self.coefficients.height_off), op=float)
            return np.asarray(rows), np.asarray(columns)
        # Over the antimeridian, longitudes are counted on from the first point's.
        first, points = self.gcps[0][2], self.control_points
        if self.crs and is_geographic(self.crs):
            x = (x - first + 180) % 360 + first - 180
            for point in points:
                point.x = (point.x - first + 180) % 360 + first - 180
        with GCPTransformer(points, tps=True) as transformer:
            rows, columns = transformer.rowcol(x, y, op=float)
        return np.asarray(rows), np.asarray(columns)

    def coordinates(self) -> dict[str, tuple[Any, ...]]:
        """``x``, ``y`` and ``spatial_ref``, for xarray. Each is (dimensions, values, attributes)."""
        found = _georeferenced(self).coords.variables.items()
        return {str(name): (one.dims, one.values, dict(one.attrs)) for name, one in found}


@lru_cache(maxsize=16)
def _georeferenced(grid: Grid) -> xr.Dataset:
    """A Dataset without variables, on which rioxarray has written a grid in its conventions."""
    dataset = xr.Dataset()
    if grid.transform and grid.affine.b == grid.affine.d == 0:
        (rows, columns), (a, _, c, _, e, f) = grid.shape, grid.transform
        axes = {"y": f + e * (np.arange(rows) + 0.5), "x": c + a * (np.arange(columns) + 0.5)}
        dataset = xr.Dataset(coords={name: (name, values, {"axis": name.upper()}) for name, values in axes.items()})
    elif grid.is_turned or grid.is_in_radar_geometry:
        indices = zip(PIXEL_INDICES, "yx", grid.shape, strict=True)
        dataset = xr.Dataset(coords={name: (dim, np.arange(size, dtype=np.int32)) for name, dim, size in indices})
    if grid.crs:
        dataset = dataset.rio.write_crs(_crs(grid.crs))
        dataset = dataset.rio.write_coordinate_system() if "x" in dataset.coords else dataset
    if grid.gcps:
        points = [GroundControlPoint(*point, id=str(number), info="") for number, point in enumerate(grid.gcps, 1)]
        dataset = dataset.rio.write_gcps(points, grid.crs and _crs(grid.crs))
    if grid.rpcs:
        attrs = dataset["spatial_ref"].attrs if "spatial_ref" in dataset.coords else {}
        dataset = dataset.assign_coords(spatial_ref=((), 0, attrs | {"rpcs": grid.rpcs}))
    return dataset.rio.write_transform(grid.affine) if grid.transform else dataset


def _apply(affine: Affine, u: Any, v: Any) -> tuple[Any, Any]:
    return affine.a * u + affine.b * v + affine.c, affine.d * u + affine.e * v + affine.f


def _composed(affine: Affine, top: float, left: float, down: float, across: float) -> tuple[float, ...]:
    x, y = _apply(affine, left, top)
    return affine.a * across, affine.b * down, x, affine.d * across, affine.e * down, y


def parse_gcps(collection: str | Json | None) -> tuple[Point, ...]:
    """The points of the GeoJSON in which rioxarray keeps them."""
    if collection is None:
        return ()
    features = (json.loads(collection) if isinstance(collection, str) else collection)["features"]
    return tuple(
        (
            point["properties"]["row"],
            point["properties"]["col"],
            *[*point["geometry"]["coordinates"], 0.0][:3],
        )
        for point in features
    )
