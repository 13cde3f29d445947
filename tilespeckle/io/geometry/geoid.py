"""The height of the EGM96 geoid above the WGS 84 ellipsoid.

The table is that of NASA and the US National Geospatial-Intelligence Agency, which is in the public domain, rounded to
decimetres. `python -m tilespeckle.io.geometry.geoid egm96_15.gtx` regenerates it from PROJ's copy.
"""

from __future__ import annotations

import sys
from functools import cache
from pathlib import Path

import numpy as np

from tilespeckle.speckle import Values

_TABLE_PATH = Path(__file__).with_name("egm96.npz")
_SPACING_DEGREES = 0.25  # from the south pole and from 180 degrees west
_ROW_COUNT = 721
_COLUMN_COUNT = 1440
_GTX_HEADER_BYTES = 40


@cache
def _load_heights_in_decimetres() -> Values:
    with np.load(_TABLE_PATH) as stored:
        return stored["steps"].cumsum(axis=0, dtype=np.int16).cumsum(axis=1, dtype=np.int16)


def get_geoid_height(longitudes: Values, latitudes: Values) -> Values:
    """Return the geoid height in metres at ``longitudes`` and ``latitudes``, or NaN where a coordinate is NaN."""
    rows = (latitudes + 90) / _SPACING_DEGREES
    columns = (longitudes + 180) / _SPACING_DEGREES
    south = np.floor(np.nan_to_num(rows)).astype(int).clip(0, _ROW_COUNT - 2)
    west = np.floor(np.nan_to_num(columns)).astype(int)

    def interpolate_row(row: Values) -> Values:
        left, right = (_load_heights_in_decimetres()[row, (west + offset) % _COLUMN_COUNT] for offset in (0, 1))
        return left + (right - left) * (columns - west)

    south_heights = interpolate_row(south)
    north_heights = interpolate_row(south + 1)
    return (south_heights + (north_heights - south_heights) * (rows - south)) / 10


if __name__ == "__main__":
    metres = np.fromfile(sys.argv[1], ">f4", offset=_GTX_HEADER_BYTES).reshape(_ROW_COUNT, _COLUMN_COUNT)
    differences = np.diff(np.diff(np.rint(10 * metres), axis=0, prepend=0), axis=1, prepend=0)  # they compress well
    np.savez_compressed(_TABLE_PATH, steps=differences.astype(np.int16))
