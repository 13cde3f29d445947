"""Geolocation models of an image: an affine transform, ground control points, or rational polynomials.

Rows and columns are measured from the image's corner, so the first pixel's centre is at (0.5, 0.5). Heights are in
metres above the ellipsoid. A coordinate that cannot be computed is NaN.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tilespeckle.io.metadata.grid import Grid, is_geographic
from tilespeckle.speckle import Values

if TYPE_CHECKING:
    from pyproj import Transformer

WGS84_CRS = "EPSG:4326"
_OUTLINE_POINTS_PER_EDGE = 21


class GroundPoints(NamedTuple):
    x: Values
    y: Values
    crs: str

    def to_crs(self, crs: str) -> GroundPoints:
        if crs == self.crs:
            return self
        transformed = _get_transformer(self.crs, crs).transform(self.x, self.y)
        x, y = np.where(np.isfinite(transformed).all(axis=0), transformed, np.nan)
        return GroundPoints(x, y, crs)

    def unwrap_longitudes(self, longitude: float) -> GroundPoints:
        """Return the points with longitudes within 180 degrees of ``longitude``, continuous at the antimeridian."""
        turns = np.rint((self.x - longitude) / 360) if is_geographic(self.crs) else 0
        return self._replace(x=self.x - 360 * turns)


class PixelCoordinates(NamedTuple):
    """Image coordinates: rows and columns, unless their model specifies otherwise."""

    rows: Values
    columns: Values


@lru_cache(maxsize=64)
def _get_transformer(source_crs: str, target_crs: str) -> Transformer:
    from pyproj import CRS, Transformer

    return Transformer.from_crs(CRS(source_crs).to_2d(), CRS(target_crs).to_2d(), always_xy=True)


def pixels_to_ground(grid: Grid, coordinates: PixelCoordinates) -> GroundPoints:
    """Return the map coordinates of the pixel ``coordinates`` in ``grid``."""
    a, b, c, d, e, f = grid.affine[:6]
    x = a * coordinates.columns + b * coordinates.rows + c
    y = d * coordinates.columns + e * coordinates.rows + f
    return GroundPoints(x, y, grid.crs or "")


def ground_to_pixels(grid: Grid, points: GroundPoints, longitude: float | None = None) -> PixelCoordinates:
    """Return the pixel coordinates of ``points`` in ``grid``.

    In a geographic CRS, longitudes are unwrapped around ``longitude``, or by default around the grid's centre.
    """
    centre_x = float(pixels_to_ground(grid, PixelCoordinates(*np.divide(grid.shape, 2))).x)
    x, y, _ = points.to_crs(grid.crs or "").unwrap_longitudes(centre_x if longitude is None else longitude)
    return PixelCoordinates(*grid.pixels(x, y))


class GeolocationModel(ABC):
    uses_height = False  # whether a DEM improves its accuracy

    def __init__(self, grid: Grid) -> None:
        self.grid = grid

    @abstractmethod
    def project_points(self, points: GroundPoints, heights: Values | None = None) -> PixelCoordinates:
        """Return image coordinates that vary smoothly with ``points`` and ``heights``.

        Without ``heights``, the model's own heights are used.
        """

    def to_pixels(self, coordinates: PixelCoordinates) -> None:
        """Convert the ``coordinates`` that `project_points` returned to rows and columns, in place."""
        return

    @abstractmethod
    def geolocate_pixels(self, coordinates: PixelCoordinates) -> GroundPoints:
        """Return the approximate ground points of the pixel ``coordinates``."""

    @property
    def boundary_pixels(self) -> PixelCoordinates:
        """Pixel coordinates along the image's boundary, in order."""
        ramp = np.linspace(0, 1, _OUTLINE_POINTS_PER_EDGE)[:-1]
        fractions = np.concatenate([0 * ramp, ramp, 0 * ramp + 1, 1 - ramp])
        return PixelCoordinates(fractions * self.grid.shape[0], np.roll(fractions, -len(ramp)) * self.grid.shape[1])

    @cached_property
    def outline(self) -> GroundPoints:
        return self.geolocate_pixels(self.boundary_pixels)

    @property
    def reference_heights(self) -> tuple[GroundPoints, Values]:
        """The points at which the product's metadata specify a terrain height, and those heights."""
        return GroundPoints(np.empty(0), np.empty(0), WGS84_CRS), np.empty(0)


class AffineModel(GeolocationModel):
    def project_points(self, points: GroundPoints, heights: Values | None = None) -> PixelCoordinates:
        return ground_to_pixels(self.grid, points)

    def geolocate_pixels(self, coordinates: PixelCoordinates) -> GroundPoints:
        return pixels_to_ground(self.grid, coordinates)


Spline = Callable[[Values, Values], Values]


def _fit_spline(u: Values, v: Values, values: Values) -> Spline:
    """Return the thin-plate spline through ``values`` at ``(u, v)``. The last axis of ``values`` indexes the points."""
    from scipy.interpolate import RBFInterpolator

    knots, knot_indices = np.unique(np.stack([u, v], axis=-1), axis=0, return_index=True)
    interpolator = RBFInterpolator(knots, values.T[knot_indices], kernel="thin_plate_spline", degree=1)

    def evaluate_spline(u: Values, v: Values) -> Values:
        return interpolator(np.stack([u.ravel(), v.ravel()], axis=-1)).T.reshape(*values.shape[:-1], *u.shape)

    return evaluate_spline


class GcpModel(GeolocationModel):
    """A thin-plate spline through the control points. It ignores heights, so relief between them is displaced."""

    def __init__(self, grid: Grid, centre: float = 0.0) -> None:
        """``centre`` is added to the points' rows and columns: it is 0.5 if they are zero-based pixel centres."""
        super().__init__(grid)
        rows, columns, x, y, self._gcp_heights = np.array(grid.gcps, np.float64).T
        self._gcp_points = GroundPoints(x, y, grid.crs or "").unwrap_longitudes(x[0])
        self._gcp_coordinates = PixelCoordinates(rows + centre, columns + centre)
        self._x_scale = np.cos(np.radians(y.mean())) if is_geographic(self._gcp_points.crs) else 1.0

    def _to_plane(self, points: GroundPoints) -> tuple[Values, Values]:
        x, y, _ = points.to_crs(self._gcp_points.crs).unwrap_longitudes(self._gcp_points.x[0])
        return x * self._x_scale, y

    @cached_property
    def _image_spline(self) -> Spline:
        return _fit_spline(*self._to_plane(self._gcp_points), np.array([*self._gcp_coordinates, self._gcp_heights]))

    def project_points(self, points: GroundPoints, heights: Values | None = None) -> PixelCoordinates:
        return PixelCoordinates(*self._image_spline(*self._to_plane(points))[:2])

    def interpolate_heights(self, points: GroundPoints) -> Values:
        return self._image_spline(*self._to_plane(points))[2]

    def geolocate_pixels(self, coordinates: PixelCoordinates) -> GroundPoints:
        x, y = _fit_spline(*self._gcp_coordinates, np.array(self._gcp_points[:2]))(*coordinates)
        return GroundPoints(x, y, self._gcp_points.crs)

    @property
    def reference_heights(self) -> tuple[GroundPoints, Values]:
        return self._gcp_points.to_crs(WGS84_CRS), self._gcp_heights


class RpcModel(GeolocationModel):
    """Rational polynomial coefficients, as GDAL evaluates them."""

    uses_height = True

    def project_points(self, points: GroundPoints, heights: Values | None = None) -> PixelCoordinates:
        from rasterio.transform import RPCTransformer

        rpcs = self.grid.coefficients
        x, y, _ = points.to_crs(WGS84_CRS).unwrap_longitudes(rpcs.long_off)
        z = np.broadcast_to(rpcs.height_off if heights is None else heights, x.shape)
        pixels = np.full((2, *x.shape), np.nan)
        is_finite = np.isfinite(x)
        if is_finite.any():
            with RPCTransformer(rpcs) as transformer:
                pixels[:, is_finite] = transformer.rowcol(x[is_finite], y[is_finite], z[is_finite], op=float)
        return PixelCoordinates(*pixels)

    def geolocate_pixels(self, coordinates: PixelCoordinates) -> GroundPoints:
        from rasterio.transform import RPCTransformer

        rpcs = self.grid.coefficients
        with RPCTransformer(rpcs) as transformer:
            x, y = transformer.xy(*coordinates, np.full(coordinates.rows.shape, rpcs.height_off), offset="ul")
        return GroundPoints(np.asarray(x), np.asarray(y), WGS84_CRS)


@lru_cache(maxsize=256)
def get_geolocation_model(grid: Grid) -> GeolocationModel | None:
    """Return the geolocation model of ``grid``, or None if it has no georeferencing."""
    if grid.transform and grid.crs:
        return AffineModel(grid)
    if grid.rpcs:
        return RpcModel(grid)
    is_non_collinear = len(grid.gcps) > 2 and np.linalg.matrix_rank(np.diff(np.array(grid.gcps)[:, 2:4], axis=0)) == 2
    return GcpModel(grid) if grid.crs and is_non_collinear else None
