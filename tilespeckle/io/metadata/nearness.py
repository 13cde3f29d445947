"""Which of many grids lie near one another, so that only those need be compared."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tilespeckle.io.metadata.grid import FALSE_NORTHING, Box, Grid


def _bounds(grid: Grid) -> Box:
    """In its own coordinates. Any two grids that are placed by nothing have the same corner."""
    rows, columns = grid.shape
    corners = [grid.place_of(row, column) for row in (0, rows) for column in (0, columns)]
    x, y = np.transpose([point[2:4] for point in grid.gcps] or corners)
    return x.min(), y.min(), x.max(), y.max()


class GridIndex:
    def __init__(self, grids: Sequence[Grid]) -> None:
        self._west, self._south, self._east, self._north = np.reshape([_bounds(grid) for grid in grids], (-1, 4)).T

    def near(self, grid: Grid) -> list[int]:
        """The indices of the grids that may share a pixel with one. Their CRS is not looked at."""
        west, south, east, north = _bounds(grid)
        found = np.flatnonzero((self._west <= east) & (self._east >= west))
        shifts = np.array([[-FALSE_NORTHING], [0], [FALSE_NORTHING]])
        overlaps = (self._south[found] <= north + shifts) & (self._north[found] >= south + shifts)
        return found[overlaps.any(axis=0)].tolist()
