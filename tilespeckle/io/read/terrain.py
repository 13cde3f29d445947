"""Heights above the ellipsoid on the output's grid, from the tiles of a DEM."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache, reduce
from operator import or_

import numpy as np

from tilespeckle.io.geometry.geoid import get_geoid_height
from tilespeckle.io.geometry.models import (
    WGS84_CRS,
    AffineModel,
    GeolocationModel,
    GroundPoints,
    PixelCoordinates,
    ground_to_pixels,
)
from tilespeckle.io.geometry.nodes import BLOCK_SIZE, NODE_SPACING, ProjectedNodes, get_node_points, interpolate_nodes
from tilespeckle.io.metadata.grid import Grid
from tilespeckle.io.read.layer import Layer
from tilespeckle.io.read.pixels import decoded
from tilespeckle.kernels.resample import Resampler
from tilespeckle.speckle import Image, Values
from tilespeckle.window import Window

ABOVE_ELLIPSOID = "above_ellipsoid"  # among the attributes of a tile. Without it, heights are above the geoid
_LOWEST, _HIGHEST = -1000, 10_000  # metres. Any other value marks a void, declared or not
_AT_SEA = 1.5  # metres from the geoid, or from the ellipsoid, where Sentinel-1 puts its points at sea
_SEA_REACH = 20_000 / 6_371_000  # of a product's point, in radii of the Earth: about the distance to the next
_WHOLE_BLOCK = Window.from_shape((BLOCK_SIZE, BLOCK_SIZE))
_MOST_READ = 4 * BLOCK_SIZE  # pixels along each side of what is read from a DEM at once


def plausible(heights: Image) -> Image:
    return np.where((heights > _LOWEST) & (heights < _HIGHEST), heights, np.float32(np.nan))


def bounds_in(grid: Grid, places: PixelCoordinates, margin: int = 0) -> Window:
    """The pixels of a grid round some places. It is empty if they are all NaN."""
    if np.isnan(places.rows).all():
        return Window(0, 0, 0, 0)
    (top, left), (bottom, right) = ([math.floor(end(side)) for side in places] for end in (np.nanmin, np.nanmax))
    return Window(top, left, bottom + 1, right + 1).pad((margin, margin)) & Window.from_shape(grid.shape)


def _sheets(tiles: Sequence[Layer]) -> Iterator[tuple[Grid, list[tuple[Layer, Window]]]]:
    """Tiles whose pixels line up are laid side by side before they are resampled, so that no seam shows."""
    while tiles:
        places = [(tile, tiles[0].grid.window_of(tile.grid)) for tile in tiles]
        laid = [(tile, place) for tile, place in places if place and tile.attrs == tiles[0].attrs]
        whole = reduce(or_, (place for _, place in laid))
        yield tiles[0].grid.cut(whole), [(tile, place.relative_to(whole)) for tile, place in laid]
        tiles = [tile for tile in tiles if not any(tile is other for other, _ in laid)]


def _read(laid: Sequence[tuple[Layer, Window]], window: Window) -> Image:
    block = np.full(window.shape, np.nan, np.float32)
    for tile, place in laid:
        if (shared := place & window).size:
            under = block[shared.get_slices_in(window)]
            np.copyto(under, plausible(decoded(tile, shared.relative_to(place))), where=np.isnan(under))
    return block


def _resampled(grid: Grid, laid: Sequence[tuple[Layer, Window]], nodes: GroundPoints) -> Image:
    located, out = ProjectedNodes.from_nodes(AffineModel(grid), nodes), np.full(_WHOLE_BLOCK.shape, np.nan, np.float32)
    side = math.ceil(BLOCK_SIZE * _MOST_READ / max(*bounds_in(grid, located.at_min_height).shape, _MOST_READ))
    for part in _WHOLE_BLOCK.split((side, side)):
        if positions := located.get_positions(part):
            window = Resampler.get_input_window(positions.bounds, (1, 1))
            out[part.slices] = Resampler(_read(laid, window), window, "linear", (1, 1)).resample_at(positions)
    return out


@lru_cache(maxsize=96)
def _land(dem: tuple[Layer, ...], lattice: Grid, block: Window) -> Image:
    """It is NaN where no tile has a height. The first tile that has one gives it."""
    nodes, found = get_node_points(lattice, block), np.full(block.shape, np.nan, np.float32)
    for grid, laid in _sheets(
        [tile for tile in dem if bounds_in(tile.grid, ground_to_pixels(tile.grid, nodes), 2).size]
    ):
        own = _resampled(grid, laid, nodes)
        if ABOVE_ELLIPSOID not in laid[0][0].attrs:
            own += interpolate_nodes(get_geoid_height(*nodes.to_crs(WGS84_CRS)[:2]), _WHOLE_BLOCK)
        np.copyto(found, own, where=np.isnan(found))
    return found


def heights(dem: tuple[Layer, ...], lattice: Grid, block: Window, model: GeolocationModel) -> Image:
    """A block's heights, with sea level where the DEM leaves the sea out, and NaN in its other gaps."""
    land = _land(dem, lattice, block)
    if not (gaps := np.isnan(land)).any():
        return land
    nodes, nearest = (
        get_node_points(lattice, block).to_crs(WGS84_CRS),
        (np.arange(BLOCK_SIZE) + NODE_SPACING // 2) // NODE_SPACING,
    )
    gaps &= is_sea(nodes, dem, model)[nearest][:, nearest]
    return np.where(gaps, interpolate_nodes(get_geoid_height(nodes.x, nodes.y), _WHOLE_BLOCK).astype(np.float32), land)


def is_sea(points: GroundPoints, dem: tuple[Layer, ...], model: GeolocationModel) -> Values:
    """Whether a gap in the DEM at each of some points is sea, by the heights that the product itself gives near it.

    The nearest of the product's points decides, leaving aside those on land that lie within a tile.
    """
    from scipy.spatial import KDTree

    places, at_sea = _witnesses(dem, model)
    asked = np.nan_to_num(_on_sphere(points))
    return np.append(at_sea, False)[KDTree(places).query(asked, distance_upper_bound=_SEA_REACH)[1]]


@lru_cache(maxsize=256)
def _witnesses(dem: tuple[Layer, ...], model: GeolocationModel) -> tuple[Values, Values]:
    points, known = model.reference_heights
    at_sea = np.minimum(np.abs(known), np.abs(known - get_geoid_height(points.x, points.y))) < _AT_SEA
    kept = np.ones(known.shape, bool)
    for tile in dem if known.size else ():
        rows, columns = ground_to_pixels(tile.grid, points)
        kept &= at_sea | ~((rows >= 0) & (rows < tile.grid.shape[0]) & (columns >= 0) & (columns < tile.grid.shape[1]))
    return _on_sphere(points)[kept], at_sea[kept]


def _on_sphere(points: GroundPoints) -> Values:
    longitude, latitude = np.radians(points.to_crs(WGS84_CRS)[:2])
    return np.stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], -1)
