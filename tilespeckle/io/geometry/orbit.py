"""Range-Doppler geolocation of a Sentinel-1 GRD, from the orbit state vectors.

The zero-Doppler time of a point determines its line, and its slant range determines its column. See Small and Schubert,
"Guide to Sentinel-1 geocoding". Times are in seconds after the first line.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from tilespeckle.io.geometry.models import WGS84_CRS, GcpModel, GroundPoints, PixelCoordinates
from tilespeckle.io.metadata.grid import Grid
from tilespeckle.kernels.jit import inline, kernel
from tilespeckle.speckle import Values

SPEED_OF_LIGHT = 299_792_458.0  # metres per second
ORBIT_DEGREE = 5
_ORBIT_MARGIN_SECONDS = 70  # on each side of a scene. A polynomial does not fit a much longer arc
_NEWTON_ITERATIONS = 4
_SWATH_MARGIN_METRES = 2000  # of slant range. Further out, a record's polynomial may map back into the image
_EQUATORIAL_RADIUS = 6_378_137.0  # of WGS 84
_FLATTENING = 1 / 298.257223563


class RangeConversion(NamedTuple):
    """The polynomials that convert slant range to ground range, one for each of ``times``."""

    times: Values
    origins: Values  # the slant range that each polynomial is relative to
    coefficients: Values  # by record, and then by ascending power


class Acquisition(NamedTuple):
    orbit_times: Values
    orbit_positions: Values  # by time, and then x, y and z in metres, fixed to the Earth
    line_interval: float
    column_spacing: float  # in metres of ground range
    near_range: float  # the slant ranges of the swath's edges, in metres
    far_range: float
    records: RangeConversion


def _to_earth_fixed(points: GroundPoints, heights: Values) -> Values:
    """Return the Earth-fixed x, y and z of ``points`` at ``heights``, along the first axis."""
    longitude, latitude = np.radians(points.to_crs(WGS84_CRS)[:2])
    squared_eccentricity = _FLATTENING * (2 - _FLATTENING)
    normal_radius = _EQUATORIAL_RADIUS / np.sqrt(1 - squared_eccentricity * np.sin(latitude) ** 2)
    axis_distance = (normal_radius + heights) * np.cos(latitude)
    z = (normal_radius * (1 - squared_eccentricity) + heights) * np.sin(latitude)
    return np.array([axis_distance * np.cos(longitude), axis_distance * np.sin(longitude), z])


@inline
def _to_ground_range(slant_ranges: Values, origin: float, coefficients: Values, out: Values) -> None:
    """Evaluate a polynomial at ``slant_ranges - origin`` by Horner's rule, with a vectorisable inner loop."""
    out[:] = 0
    for coefficient in coefficients[::-1]:
        for x in range(len(out)):
            out[x] = out[x] * (slant_ranges[x] - origin) + coefficient


@kernel
def _to_columns(
    coordinates: PixelCoordinates,
    row_limits: Values,
    records: RangeConversion,
    min_range: float,
    max_range: float,
    spacing: float,
    ground_ranges: Values,
) -> None:
    """Convert the slant ranges in ``coordinates`` to columns, in place. Those outside the given range become NaN.

    Record ``i`` applies between ``row_limits[i]`` and ``row_limits[i + 1]``. ``ground_ranges`` is a buffer for one
    line.
    """
    record = 0
    for y in range(len(coordinates.rows)):
        rows = coordinates.rows[y]
        slant_ranges = coordinates.columns[y]
        start = 0
        while start < len(rows):
            while rows[start] > row_limits[record + 1]:
                record += 1
            while record > 0 and rows[start] <= row_limits[record]:
                record -= 1
            end = start + 1
            while end < len(rows) and row_limits[record] < rows[end] <= row_limits[record + 1]:
                end += 1
            run = slice(start, end)
            _to_ground_range(
                slant_ranges[run], records.origins[record], records.coefficients[record], ground_ranges[run]
            )
            start = end
        for x in range(len(slant_ranges)):
            slant_ranges[x] = ground_ranges[x] / spacing + 0.5 if min_range <= slant_ranges[x] <= max_range else np.nan


class RangeDopplerModel(GcpModel):
    """Its image coordinates are rows and slant ranges, because columns are discontinuous between records."""

    uses_height = True

    def __init__(self, grid: Grid, acquisition: Acquisition) -> None:
        super().__init__(grid, centre=0.5)
        self._acquisition = acquisition
        self._mid_time = grid.shape[0] * acquisition.line_interval / 2
        times = acquisition.orbit_times
        positions = acquisition.orbit_positions
        time_offsets = np.abs(times - self._mid_time)
        is_in_arc = time_offsets <= max(self._mid_time + _ORBIT_MARGIN_SECONDS, np.sort(time_offsets)[ORBIT_DEGREE])
        position_polynomial = polynomial.polyfit(times[is_in_arc] - self._mid_time, positions[is_in_arc], ORBIT_DEGREE)
        self._motion_polynomials = [polynomial.polyder(position_polynomial, order) for order in range(3)]

    def project_points(self, points: GroundPoints, heights: Values | None = None) -> PixelCoordinates:
        target = _to_earth_fixed(points, self.interpolate_heights(points) if heights is None else heights)
        time = np.zeros(points.x.shape)  # from the middle line
        for _ in range(_NEWTON_ITERATIONS):
            position, velocity, acceleration = (
                polynomial.polyval(time, coefficients) for coefficients in self._motion_polynomials
            )
            line_of_sight = target - position
            doppler = (line_of_sight * velocity).sum(axis=0)
            doppler_rate = (line_of_sight * acceleration - velocity**2).sum(axis=0)
            time = time - doppler / doppler_rate
        slant_range = np.linalg.norm(line_of_sight, axis=0)
        acquisition = self._acquisition
        # The processor corrects the echo delay only for the centre of the swath.
        delay = (slant_range - (acquisition.near_range + acquisition.far_range) / 2) / SPEED_OF_LIGHT
        return PixelCoordinates((self._mid_time + time - delay) / acquisition.line_interval + 0.5, slant_range)

    def get_max_residual(self) -> float:
        """Return the largest distance, in pixels, between the product's control points and this model's projections."""
        coordinates = PixelCoordinates(
            *(axis_values[None] for axis_values in self.project_points(*self.reference_heights))
        )
        self.to_pixels(coordinates)
        return float(np.hypot(*np.subtract(coordinates, np.array(self._gcp_coordinates)[:, None])).max())

    def to_pixels(self, coordinates: PixelCoordinates) -> None:
        acquisition = self._acquisition
        record_rows = acquisition.records.times / acquisition.line_interval + 0.5
        min_range = acquisition.near_range - _SWATH_MARGIN_METRES
        max_range = acquisition.far_range + _SWATH_MARGIN_METRES
        row_limits = np.array([-np.inf, *(record_rows[:-1] + record_rows[1:]) / 2, np.inf])
        buffer = np.empty(coordinates.rows.shape[1])
        _to_columns(
            coordinates, row_limits, acquisition.records, min_range, max_range, acquisition.column_spacing, buffer
        )
