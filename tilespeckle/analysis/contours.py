"""``contour``: the outline of one object, as a closed B-spline."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from numbers import Integral
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import map_coordinates

from tilespeckle.analysis import inputs, outline
from tilespeckle.analysis.measures import to_decibels
from tilespeckle.analysis.outline import Points
from tilespeckle.analysis.polygons import WGS84, from_pixels, is_georeferenced, parse_polygon, to_pixels
from tilespeckle.errors import InputError, OptionError, warn
from tilespeckle.io.metadata.georeference import grid_of
from tilespeckle.io.metadata.grid import Grid
from tilespeckle.plan.variable import Data
from tilespeckle.speckle import Nodata
from tilespeckle.tiling import tasks
from tilespeckle.tiling.geometry import UNIT
from tilespeckle.tiling.memory import check_memory
from tilespeckle.tiling.source import Plane, Source
from tilespeckle.values import Json
from tilespeckle.window import Window

# Both are relative to the distance from the centroid to the initial polygon along a ray.
_RELATIVE_RAY_LENGTH = 2
_MIN_RELATIVE_EDGE_RADIUS = 0.2
_RAY_COUNT_RANGE = 32, 720
_BYTES_PER_RAY_SAMPLE = 64
_MIN_CONTRAST_DB = 1.0
_POINTS_PER_CONTROL = 16


@dataclass(frozen=True, eq=False)
class Contour:
    """A closed uniform B-spline. Points are rows of (x, y), in the image's coordinates or in pixels."""

    control_points: Points
    order: int
    edge_points: Points = field(repr=False)  # the points to which the spline was fitted
    _grid: Grid = field(repr=False)
    _in_pixels: bool = field(repr=False)

    def sample(self, count: int) -> Points:
        """Return ``count`` points at equal steps of the spline's parameter. The first is not repeated at the end."""
        basis = outline.evaluate_basis(np.arange(count) / count, len(self.control_points), self.order)
        return basis @ self.control_points

    @property
    def points(self) -> Points:
        return self.sample(_POINTS_PER_CONTROL * len(self.control_points))

    def to_geojson(self) -> Json:
        """Return a Feature in longitude and latitude, or in the contour's coordinates if the image has no CRS."""
        ring, control_points = (self._to_lon_lat(points) for points in (self.points, self.control_points))
        if outline.compute_signed_area(ring) < 0:  # an outer ring in GeoJSON is anticlockwise
            ring = ring[::-1]
            control_points = control_points[::-1]
        return {
            "type": "Feature",
            "geometry": {"type": "Polygon", "coordinates": [[*ring.tolist(), ring[0].tolist()]]},
            "properties": {"order": self.order, "control_points": control_points.tolist()},
        }

    @property
    def __geo_interface__(self) -> Json:
        return self.to_geojson()

    def _to_lon_lat(self, points: Points) -> Points:
        if not is_georeferenced(self._grid):
            return points
        return from_pixels(self._grid, points if self._in_pixels else to_pixels(self._grid, points), WGS84)


def contour(
    data: Data,
    polygon: object,
    *,
    controls: int = 24,
    order: int = 4,
    pixels: bool = False,
    band: Hashable = None,
    date: int | str | None = None,
    units: str | None = None,
    nodata: Nodata = None,
) -> Contour:
    """Return the outline of the object that an approximate polygon marks. Only the tiles near it are read.

    The object may be bright or dark. All of its edge must be visible from the polygon's centroid, and no
    more than twice as far as the polygon.

    Parameters
    ----------
    data
        An image, preferably after `despeckle`.
    polygon
        (x, y) pairs in the image's coordinates, which for a bare array are (column, row). Or GeoJSON, as a
        mapping, a file or a Shapely polygon, which is in longitude and latitude where it can be.
    controls
        The number of control points. More follow a finer shape, and more of the noise.
    order
        3 for a quadratic spline, 4 for a cubic one.
    pixels
        The polygon and the result are in (column, row), regardless of the image's coordinates.
    band, date
        The image to use, if there are several: a name, and an index or a day.
    units, nodata
        As for `despeckle`.
    """
    if order not in (3, 4):
        raise OptionError(f"order is {order!r}; it must be 3 or 4.")
    if not isinstance(controls, Integral) or not 4 <= controls <= 256:
        raise OptionError(f"controls is {controls!r}; it must be an integer from 4 to 256.")
    ring, crs = parse_polygon(polygon)
    _, variable = inputs.select_variable(data, band, units, nodata)
    source = variable.intensity
    if date is None and len(source.planes) > 1:
        raise OptionError(f"There are {len(source.planes)} dates. Choose one with date= (--date): an index, or a day.")
    grid = grid_of(variable.name, variable.array.coords.to_dataset(), variable.array)
    polygon_grid = Grid(grid.shape) if pixels else grid
    plane = inputs.select_plane(variable, date)
    pixel_ring = to_pixels(polygon_grid, ring, crs)
    _validate_centroid(polygon_grid, pixel_ring)
    edge_points = _find_edge_points(source, plane, pixel_ring)
    control_points = outline.fit_spline(edge_points, controls, int(order))
    return Contour(
        from_pixels(polygon_grid, control_points), int(order), from_pixels(polygon_grid, edge_points), grid, pixels
    )


def _validate_centroid(grid: Grid, ring: Points) -> None:
    """Raise OptionError unless the centroid of ``ring``, in pixels, is inside ``grid``."""
    last_pixel = np.array(grid.shape[::-1]) - 1.0
    image_centre = last_pixel / 2
    if not np.isfinite(ring).all() or not (np.abs(outline.compute_centroid(ring) - image_centre) <= image_centre).all():
        x, y = np.sort(from_pixels(grid, np.array([[0, 0], last_pixel])), axis=0).T
        raise OptionError(
            f"The polygon's centroid is outside the image, which spans x {x[0]:.9g} to {x[1]:.9g} and "
            f"y {y[0]:.9g} to {y[1]:.9g}. For (column, row), pass pixels=True (--pixels); for longitude and "
            "latitude, pass GeoJSON."
        )


def _find_edge_points(source: Source, plane: Plane, ring: Points) -> Points:
    """Return the pixel at which each ray from the centroid of ``ring`` crosses the edge in ``plane`` of ``source``.

    Rays on which no edge is detected are omitted.
    """
    centroid = outline.compute_centroid(ring)
    perimeter = np.hypot(*(np.roll(ring, -1, axis=0) - ring).T).sum()
    directions = outline.compute_ray_directions(int(np.clip(perimeter, *_RAY_COUNT_RANGE)))
    ring_radii = np.minimum(outline.compute_ring_radii(ring, centroid, directions), np.hypot(*source.extent.shape))
    if not ring_radii.all():
        raise OptionError("The polygon does not enclose its centroid. Pass a more convex polygon.")
    max_radius = ring_radii.max()
    if max_radius < 2:
        raise OptionError(
            f"The polygon is only {2 * max_radius:.2g} pixels across, but at least 4 are required. "
            "Pass a polygon near the object's edge."
        )
    distances = np.arange(int(_RELATIVE_RAY_LENGTH * max_radius) + outline.EDGE_KERNEL.size, dtype=float)
    check_memory(
        distances.size * len(directions) * _BYTES_PER_RAY_SAMPLE,
        f"polygon, which is {2 * max_radius:,.0f} pixels across,",
        "Pass a smaller polygon, or use a coarser resolution.",
    )
    points = centroid + distances[:, None] * directions[:, None]
    points[distances > _RELATIVE_RAY_LENGTH * ring_radii[:, None] + outline.EDGE_KERNEL.size // 2] = np.nan
    profiles = _sample_decibels(source, plane, points)
    response = outline.compute_edge_response(profiles)
    response[distances < _MIN_RELATIVE_EDGE_RADIUS * ring_radii[:, None]] = np.nan
    edge_radii = outline.find_edge_radii(response)
    has_edge = ~np.isnan(edge_radii)
    edge_fraction = has_edge.mean()
    if edge_fraction < 0.25:
        raise InputError(
            "No edge was found near the polygon: the image is uniform or nodata there. Check the polygon's coordinates."
        )
    if edge_fraction < 0.75:
        warn(f"An edge was found on only {edge_fraction:.0%} of the rays. The rest of the outline is interpolated.")
    contrast_db = outline.compute_contrast(profiles, edge_radii)
    if contrast_db < _MIN_CONTRAST_DB:
        warn(f"The contrast across the outline is only {contrast_db:.1f} dB: it may follow speckle alone.")
    return (centroid + edge_radii[:, None] * directions)[has_edge]


class _SamplePart(NamedTuple):
    planes: tuple[Plane, ...]
    window: Window
    points: Points


def _interpolate_points(part: _SamplePart, source: Source) -> NDArray[np.float64]:
    coordinates = part.points[:, ::-1] - (part.window.top, part.window.left)
    return map_coordinates(to_decibels(source.padded(part.planes[0], part.window)), coordinates.T, order=1)


def _sample_decibels(source: Source, plane: Plane, points: Points) -> NDArray[np.float64]:
    """Return ``plane`` of ``source`` in dB at ``points``, interpolated bilinearly, one tile at a time.

    The result is NaN outside the image and next to nodata.
    """
    is_inside = ((points >= 0) & (points < source.extent.shape[::-1])).all(axis=-1)
    inside_points = points[is_inside]
    tiles, tile_indices = np.unique(inside_points // UNIT, axis=0, return_inverse=True)
    point_indices_by_tile = [np.flatnonzero(tile_indices == tile_index) for tile_index in range(len(tiles))]
    parts = []
    for point_indices in point_indices_by_tile:
        tile_points = inside_points[point_indices]
        left, top = tile_points.min(axis=0).astype(int).tolist()
        right, bottom = tile_points.max(axis=0).astype(int).tolist()
        parts.append(_SamplePart((plane,), Window(top, left, bottom + 2, right + 2), tile_points))
    inside_values = np.empty(len(inside_points))
    results = tasks.map_parts(_interpolate_points, [source], parts)
    for point_indices, tile_values in zip(point_indices_by_tile, results, strict=True):
        inside_values[point_indices] = tile_values
    values = np.full(is_inside.shape, np.nan)
    values[is_inside] = inside_values
    return values
