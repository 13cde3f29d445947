"""A speckle-free landscape: fields, forest, roads, a river, a town, point targets, and their changes over time.

The ``repr`` of `Flat` and `Fields` is hashed into fingerprints, so their names and fields must not change.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilespeckle.speckle import Image
from tilespeckle.window import Shape, Window

REVISIT_DAYS = 12
_MAX_MAP_SIZE = 1024  # a larger scene repeats the land cover map by reflection
_PARCEL_COUNT = 1024
_FLAT_DB = -10.0
_CROSS_POLARISATION_DB = -7.0


class _LandCover(IntEnum):
    """The class of a pixel. Values below `_PARCEL_COUNT` identify parcels of farmland."""

    WATER = _PARCEL_COUNT
    FOREST = _PARCEL_COUNT + 1
    ROAD = _PARCEL_COUNT + 2
    RAILWAY = _PARCEL_COUNT + 3
    YARD = _PARCEL_COUNT + 4
    BUILDING = _PARCEL_COUNT + 5
    MAST = _PARCEL_COUNT + 6
    BOAT = _PARCEL_COUNT + 7


_BACKSCATTER_DB = {  # co-polarised and cross-polarised
    _LandCover.WATER: (-21, -27),
    _LandCover.FOREST: (-7, -12),
    _LandCover.ROAD: (-18, -25),
    _LandCover.RAILWAY: (-2, -11),
    _LandCover.YARD: (-8, -15),
    _LandCover.BUILDING: (0, -9),
    _LandCover.MAST: (12, 2),
    _LandCover.BOAT: (-21, -27),  # the values of water: the boat is present only on the last date
}


@dataclass(frozen=True)
class Flat:
    """A scene with a constant reflectivity in space and time."""

    def get_hash_key(self) -> tuple[str, dict[str, object]]:
        return "Flat", {}

    def compute_reflectivity(self, window: Window, date: int, is_cross: bool) -> Image:
        """Return the intensity in ``window``, cross-polarised if ``is_cross``. It does not depend on ``date``."""
        return np.full(window.shape, 10 ** ((_FLAT_DB + is_cross * _CROSS_POLARISATION_DB) / 10), np.float32)


@dataclass(frozen=True)
class Fields:
    """A scene whose crops grow and are harvested. The river floods on the middle date, and has a boat on the last."""

    shape: Shape
    dates: int
    seed: int

    def get_hash_key(self) -> tuple[str, dict[str, object]]:
        return "Fields", {"shape": self.shape, "dates": self.dates, "seed": self.seed}

    def compute_reflectivity(self, window: Window, date: int, is_cross: bool) -> Image:
        """Return the intensity in ``window`` on the date with the index ``date``, cross-polarised if ``is_cross``."""
        map_shape = min(self.shape[0], _MAX_MAP_SIZE), min(self.shape[1], _MAX_MAP_SIZE)
        dry_cover, flooded_cover = _generate_land_cover(map_shape, self.seed)
        cover = flooded_cover if date and date == self.dates // 2 else dry_cover
        rows = _reflect_indices(window.top, window.bottom)
        columns = _reflect_indices(window.left, window.right)
        return self._build_reflectivity_table(date, is_cross).take(cover.take(rows, axis=0).take(columns, axis=1))

    def _build_reflectivity_table(self, date: int, is_cross: bool) -> Image:
        """Return the intensity of each land cover class on ``date``."""
        soil, vigour, season_phase, contrast = np.random.default_rng([self.seed, 1]).random((4, _PARCEL_COUNT))
        season = (season_phase + date * REVISIT_DAYS / 365) % 1
        biomass = np.where(season < 0.7, season / 0.7, 0) * vigour
        parcel_db = -15.5 + 8 * soil + 5 * biomass
        if is_cross:
            parcel_db += _CROSS_POLARISATION_DB - 1.5 + 2 * contrast + 2 * biomass
        table_db = np.concatenate([parcel_db, [_BACKSCATTER_DB[cover][is_cross] for cover in _LandCover]])
        if date and date == self.dates - 1:
            table_db[_LandCover.BOAT] = table_db[_LandCover.MAST] - 4
        return (10 ** (table_db / 10)).astype(np.float32)


def _reflect_indices(start: int, stop: int) -> NDArray[np.intp]:
    """Return the indices into the land cover map of the scene positions from ``start`` to ``stop``."""
    position = np.arange(start, stop) % (2 * _MAX_MAP_SIZE)
    return np.minimum(position, 2 * _MAX_MAP_SIZE - 1 - position)


@lru_cache(maxsize=4)
def _generate_land_cover(shape: Shape, seed: int) -> tuple[NDArray[np.int16], NDArray[np.int16]]:
    """Return the class of each pixel of a map of ``shape``, on a dry date and during the flood."""
    height, width = shape
    rng = np.random.default_rng([seed, 0])
    y, x = (axis.astype(np.float32) for axis in np.ogrid[:height, :width])
    scale = float(np.clip(min(shape) / 512, 0.4, 1))  # a small scene has smaller features, so that all of them fit
    cover, is_road = _generate_farmland(rng, y, x, scale)
    cover[_generate_surface(rng, y, x, 260 * scale) > 1.25] = _LandCover.FOREST
    cover[is_road] = _LandCover.ROAD

    town_distance = np.hypot(y / height - 0.24, x / width - 0.72) + 0.015 * _generate_surface(rng, y, x, 70 * scale)
    town_x, town_y = _rotate_coordinates(y, x, 0.35)
    plot_values = rng.random((64, 64))[(town_x // 5).astype(int) % 64, (town_y // 4).astype(int) % 64]
    town_cover = np.where(plot_values > 0.3 + 4 * town_distance, _LandCover.BUILDING, _LandCover.YARD)
    town_cover[(town_x % 25 < 2) | (town_y % 20 < 2)] = _LandCover.ROAD
    cover = np.where(town_distance < 0.13, town_cover, cover).astype(np.int16)

    river_y = height * (0.74 - 0.16 * x / width) + 26 * scale * _generate_surface(rng, 0 * x, x, 300 * scale)
    river_slope = np.diff(river_y, append=river_y[:, -1:])
    river_distance = np.abs(y - river_y) / np.hypot(1, river_slope) / scale
    cover[river_distance < 8] = _LandCover.WATER
    floodplain_radius = 58 * np.sin(np.pi * x / width) + 13 * _generate_surface(rng, y, x, 130 * scale)
    is_floodplain = np.abs(y - river_y) / scale < floodplain_radius

    cover[np.abs(x - 0.12 * width - 0.3 * y * width / height) < 1] = _LandCover.RAILWAY
    mast_positions = np.linspace(0.06, 0.94, max(min(shape) // 56, 3))
    mast_rows = ((0.08 + 0.42 * mast_positions) * height).astype(int)
    mast_columns = (mast_positions * width).astype(int)
    cover[mast_rows, mast_columns] = _LandCover.MAST
    boat_column = width * 2 // 3
    boat_row = int(np.clip(river_y[0, boat_column], 0, height - 1))
    cover[boat_row, boat_column : boat_column + 2] = _LandCover.BOAT
    flooded_cover = np.where(is_floodplain & (cover < _PARCEL_COUNT), np.int16(_LandCover.WATER), cover)
    return cover, flooded_cover


def _generate_farmland(
    rng: np.random.Generator, y: Image, x: Image, scale: float
) -> tuple[NDArray[np.int16], NDArray[np.bool_]]:
    """Return the parcel of each pixel at (``y``, ``x``), and the mask of the roads between districts.

    A district is a Voronoi cell with strips of parcels at a random angle. ``scale`` multiplies all lengths.
    """
    spacing = 230 * scale
    grid_points = np.mgrid[: int(y.size / spacing) + 1, : int(x.size / spacing) + 1].reshape(2, -1).T
    centres = ((grid_points + rng.uniform(0.1, 0.9, grid_points.shape)) * spacing).astype(np.float32)
    nearest, second_nearest = np.full((2, y.size, x.size), np.inf, np.float32)  # squared distances to centres
    district = np.zeros(nearest.shape, np.intp)
    for index, (row, column) in enumerate(centres):
        squared_distance = (y - row) ** 2 + (x - column) ** 2
        district[squared_distance < nearest] = index
        np.minimum(second_nearest, np.maximum(nearest, squared_distance), out=second_nearest)
        np.minimum(nearest, squared_distance, out=nearest)

    angles = rng.uniform(0, np.pi, len(centres)).astype(np.float32)
    rotated_x, rotated_y = _rotate_coordinates(y, x, angles[district])
    strip_index = ((rotated_y // (44 * scale)).astype(int) + 37 * district) % 256
    parcel_lengths, strip_offsets = (rng.uniform(26, 90, (2, 256)) * scale).astype(np.float32)
    parcel_index = ((rotated_x + strip_offsets[strip_index]) // parcel_lengths[strip_index]).astype(int) % 64
    parcels = rng.integers(_PARCEL_COUNT, size=(256, 64), dtype=np.int16)[strip_index, parcel_index]
    is_road = second_nearest - nearest < 2.4 * spacing
    return parcels, is_road


def _rotate_coordinates(y: Image, x: Image, angle: Any) -> tuple[Image, Image]:
    """Return the coordinates (x, y) on axes that are rotated by ``angle``, in radians."""
    cosine = np.cos(angle, dtype=np.float32)
    sine = np.sin(angle, dtype=np.float32)
    return x * cosine + y * sine, y * cosine - x * sine


def _generate_surface(rng: np.random.Generator, y: Image, x: Image, wavelength: float) -> Image:
    """Return a smooth random surface at (``y``, ``x``) with mean 0, variance 1 and a scale of ``wavelength``."""
    wavelengths = wavelength * np.geomspace(1.5, 0.2, 12)
    amplitudes = wavelengths / np.sqrt(np.sum(wavelengths**2) / 2)
    surface = np.zeros(np.broadcast_shapes(y.shape, x.shape), np.float32)
    for period, amplitude in zip(wavelengths.tolist(), amplitudes.tolist(), strict=True):
        angle, phase = rng.uniform(0, 2 * np.pi, 2).tolist()
        rotated_x, _ = _rotate_coordinates(y, x, angle)
        surface += amplitude * np.sin(rotated_x * (2 * np.pi / period) + phase)
    return surface
