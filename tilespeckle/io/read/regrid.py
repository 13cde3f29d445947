"""Bringing scenes onto one grid: choosing it, and giving a `Warp` to each layer that is off it."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tilespeckle.errors import InputError, OptionError, format_count, redact, warn
from tilespeckle.io.geometry.models import (
    WGS84_CRS,
    AffineModel,
    GeolocationModel,
    PixelCoordinates,
    get_geolocation_model,
    ground_to_pixels,
    pixels_to_ground,
)
from tilespeckle.io.metadata.conventions import words
from tilespeckle.io.metadata.grid import Box, Grid, crs_name, is_geographic, wkt
from tilespeckle.io.read import dem
from tilespeckle.io.read.assemble import linked_sets
from tilespeckle.io.read.discover import Inventory
from tilespeckle.io.read.formats import READERS
from tilespeckle.io.read.layer import Layer, Warp
from tilespeckle.io.read.target import UTM, Target
from tilespeckle.kernels.resample import Kernel, Resampler, Scale
from tilespeckle.matrix import find_matrices
from tilespeckle.tiling.cluster import get_task_memory_limit
from tilespeckle.tiling.memory import check_memory
from tilespeckle.window import Window

_RELIEF = 1500  # metres. With a DEM, a scene may reach so much further than its outline says
_METRES_IN_DEGREE = 111_320
_BYTES_PER_INPUT_PIXEL = 16  # while it is read, padded, converted and averaged
_CLASSES = frozenset("class classes datamask flag flags label labels landcover layover ls lsmap mask masks qa".split())  # noqa: SIM905


def on_one_grid(inventory: Inventory) -> Inventory:
    """On the grid that was asked for. With none, scenes that overlap go onto the one that most of them share."""
    layers, target = inventory.whole_layers, inventory.selection.target
    if inventory.failed or not layers:
        return inventory
    if target.is_given:
        return regridded(inventory, lattice_for(layers, target))
    grids = list(dict.fromkeys(layer.grid for layer in layers))
    if all(map(grids[0].window_of, grids)) or not all(map(get_geolocation_model, grids)):
        return inventory
    lattice = lattice_for(layers, target)
    if len(places_among(layers, lattice)) > 1:
        return inventory  # which `assemble` refuses
    moved = [layer for layer in layers if not lattice.window_of(layer.grid)]
    warn(
        f"The scenes lie on different grids, so {format_count(len({layer.path for layer in moved}), 'file')} will be "
        f"resampled onto {_described(lattice)}. The first is {moved[0].location} "
        f"({lattice.difference(moved[0].grid)}). To choose the grid, give crs and resolution, or like."
    )
    return regridded(inventory, lattice)


def _described(grid: Grid) -> str:
    return "{}, with pixels of {:.6g} x {:.6g}".format(crs_name(grid.crs), *grid.pixel_size)


def rough_model(layer: Layer) -> GeolocationModel:
    """One that is had without reading anything more."""
    if (model := get_geolocation_model(layer.grid)) is None:
        raise InputError(
            f"{layer.location} does not say where it lies, so it cannot be brought onto a grid. It needs a CRS with a "
            "transform or with control points, or RPCs."
        )
    return model


def _most_shared(layers: Sequence[Layer]) -> Grid | None:
    """The map grid on which most dates lie. Of grids that tie, that of the first date."""
    images = sorted((one for one in layers if one.is_backscatter), key=lambda one: str(one.time)) or layers
    dates: dict[Grid, set[object]] = {}
    first_alike: dict[Grid, Grid] = {}
    for layer in (layer for layer in images if layer.grid.transform):
        if layer.grid not in first_alike:
            first_alike[layer.grid] = next((grid for grid in dates if grid.window_of(layer.grid)), layer.grid)
        dates.setdefault(first_alike[layer.grid], set()).add(layer.time or (layer.path, layer.step))
    return max(dates, key=lambda grid: len(dates[grid]), default=None)


def lattice_for(layers: Sequence[Layer], target: Target, usual: Grid | None = None) -> Grid:
    """A grid with whose pixels the result lines up. Only that of ``like`` says how far the result reaches.

    What the target leaves open is taken from the ``usual`` grid, or else from the scenes.
    """
    if target.like is not None:
        return target.grid_of_like()
    models = list({layer.grid: rough_model(layer) for layer in layers}.values())
    shared = usual or _most_shared(layers)
    if shared and not (target.crs or target.resolution):
        return shared
    stated = (usual and usual.crs) if target.crs == UTM else target.crs or (shared and shared.crs)
    crs = stated or _utm_zone(models)
    width, height = target.resolution or (usual.pixel_size if usual else _own_spacing(shared, models, crs))
    if is_geographic(crs) and max(width, height) >= 1:
        raise OptionError(
            f"resolution is {width:g}, but {crs_name(crs)} counts in degrees. For metres, give a CRS such as crs=utm."
        )
    return Grid((1, 1), crs, (width, 0.0, 0.0, 0.0, -height, 0.0))


def _utm_zone(models: Iterable[GeolocationModel]) -> str:
    """That in which most scenes have their middle. Round the poles, it is the polar stereographic one."""
    codes = Counter[int]()
    for model in models:
        (longitude,), (latitude,), _ = model.geolocate_pixels(_middle(model.grid)).to_crs(WGS84_CRS)
        zone = 61 if not -80 <= latitude <= 84 else int((longitude + 180) % 360 // 6) + 1
        codes[(32600 if latitude >= 0 else 32700) + zone] += 1
    return wkt(f"EPSG:{codes.most_common(1)[0][0]}")


def _metres_in_unit(crs: str) -> float:
    from pyproj import CRS

    return _METRES_IN_DEGREE if is_geographic(crs) else CRS(crs).axis_info[0].unit_conversion_factor


def _own_spacing(shared: Grid | None, models: Sequence[GeolocationModel], crs: str) -> tuple[float, float]:
    """The scenes' own, if it is in the same unit. Otherwise that of a square of the same area, in round numbers."""
    if shared and shared.crs and _metres_in_unit(shared.crs) == _metres_in_unit(crs):
        return shared.pixel_size
    unit = Grid((1, 1), crs, (1.0, 0.0, 0.0, 0.0, -1.0, 0.0))
    areas = [1 / abs(np.linalg.det(_Footprint(model, unit).slopes)) for model in models]
    side = float(f"{np.median(areas) ** 0.5:.2g}")
    return side, side


@dataclass(frozen=True)
class _Footprint:
    """Where a scene lies on a lattice."""

    model: GeolocationModel
    lattice: Grid
    longitude: float | None = None  # near which it is taken, if the lattice is in degrees

    @cached_property
    def _outline(self) -> PixelCoordinates:
        points = self.model.outline.to_crs(self.lattice.crs or "")
        if np.isnan(points.x).any():
            raise InputError(f"A scene lies where {crs_name(self.lattice.crs)} cannot show it. Choose another CRS.")
        return ground_to_pixels(self.lattice, points, float(points.x[0]) if self.longitude is None else self.longitude)

    def window(self, margin: int = 0) -> Window:
        """The pixels whose centres it may hold."""
        (top, left), (bottom, right) = (
            np.ceil(end(self._outline, axis=1) - 0.501).tolist() for end in (np.min, np.max)
        )
        return Window(int(top), int(left), int(max(bottom, top + 1)), int(max(right, left + 1))).pad((margin, margin))

    @cached_property
    def slopes(self) -> np.ndarray:
        """How the scene's row and its column change with the lattice's, on the whole."""
        outline, rim = (
            np.transpose(places) - np.mean(places, axis=1) for places in (self._outline, self.model.boundary_pixels)
        )
        return np.linalg.lstsq(outline, rim)[0].T

    @property
    def scale(self) -> Scale:
        down, across = (float(f"{size:.3g}") for size in np.hypot(*self.slopes.T))
        return down, across


def _footprints(layers: Sequence[Layer], lattice: Grid) -> dict[Grid, _Footprint]:
    models = {layer.grid: rough_model(layer) for layer in layers}
    is_bare = lattice.shape == (1, 1)  # then the first scene says on which side of the antimeridian they all lie
    first = (
        models[layers[0].grid].outline.to_crs(lattice.crs or "")
        if is_bare
        else pixels_to_ground(lattice, _middle(lattice))
    )
    return {grid: _Footprint(model, lattice, float(first.x.flat[0])) for grid, model in models.items()}


def _middle(grid: Grid) -> PixelCoordinates:
    return PixelCoordinates(*np.divide([grid.shape], 2).T)


def places_among(layers: Sequence[Layer], lattice: Grid) -> list[list[Layer]]:
    """The layers, in sets that are linked by scenes that overlap or touch."""
    windows: dict[Grid, Window] = {}
    for grid, footprint in _footprints(layers, lattice).items():
        try:
            windows[grid] = footprint.window(margin=1)
        except InputError:  # it lies far from the others
            windows[grid] = Window(0, 0, 0, 0)

    def touching(one: Grid) -> list[Grid]:
        return [other for other, window in windows.items() if (windows[one] & window).size]

    return [[layer for layer in layers if layer.grid in grids] for grids in map(set, linked_sets(windows, touching))]


class _Extent(NamedTuple):
    """What limits a result."""

    lattice: Grid
    is_like: bool
    box: Box | None

    def of(self, window: Window) -> Window:
        """What is kept of a window of the lattice."""
        window = window & Window.from_shape(self.lattice.shape) if self.is_like else window
        if self.box is None or not window.size:
            return window
        kept = self.lattice.cut(window).covering(self.box)
        return Window.from_shape(kept.shape, window.top + kept.top, window.left + kept.left)


def regridded(inventory: Inventory, lattice: Grid) -> Inventory:
    """Each layer on a lattice, and cut to the box. Those that are on it already are only cut."""
    layers, target = inventory.whole_layers, inventory.selection.target
    extent = _Extent(lattice, target.like is not None, inventory.selection.bbox)
    as_they_are = {grid: lattice.window_of(grid) for grid in {layer.grid for layer in layers}}
    moved = [layer for layer in layers if not as_they_are[layer.grid]]
    footprints = _footprints(moved, lattice) if moved else {}
    relief = math.ceil(_RELIEF / _metres_in_unit(lattice.crs or "") / min(lattice.pixel_size)) if target.dem else 0
    windows = {
        grid: extent.of(place or footprints[grid].window(relief * grid.is_in_radar_geometry))
        for grid, place in as_they_are.items()
    }
    scales = {grid: footprint.scale for grid, footprint in footprints.items() if windows[grid].size}
    _check_resolution(lattice, scales, windows)
    dems = _dems([layer for layer in moved if windows[layer.grid].size], windows, lattice, target)
    terms = {name for matrix in find_matrices({layer.variable for layer in layers}) for name in matrix.names}

    kept, outside = [], []
    for layer in layers:
        window, place = windows[layer.grid], as_they_are[layer.grid]
        if not window.size:
            outside.append(redact(layer.path))
        elif place:
            kept.append(layer if window == place else layer.cut(window.relative_to(place)))
        else:
            how = _kernel(layer, layer.variable in terms), footprints[layer.grid].scale, dems.get(layer.grid, ())
            warp = Warp(layer.grid, layer.origin, lattice, *how)
            kept.append(replace(layer, grid=lattice.cut(window), origin=(window.top, window.left), warp=warp))
    why = "outside the box asked for" if extent.box else "outside the grid asked for"
    left_out = [*inventory.left_out, *((path, why) for path in dict.fromkeys(outside))]
    grid = lattice.cut(extent.of(Window.from_shape(lattice.shape))) if extent.is_like and kept else None
    if grid:
        grid.check_size("The grid of like")
    return inventory._replace(layers=kept, left_out=left_out, grid=grid)


def _check_resolution(lattice: Grid, scales: dict[Grid, Scale], windows: dict[Grid, Window]) -> None:
    """Reject pixels that are far too large or too small for the scenes. ``scales`` has those that are resampled."""
    if not scales:
        return
    width, height = lattice.pixel_size
    unit = "degrees" if is_geographic(lattice.crs or "") else "units"
    request = f"resolution=({width:.6g}, {height:.6g}), in the {unit} of {crs_name(lattice.crs)},"
    advice = "For a resolution in metres, use crs=utm."
    # A pixel is nodata unless a scene covers half of it.
    if all(math.prod(scale) > 2 * math.prod(grid.shape) for grid, scale in scales.items()):
        raise OptionError(f"{request} makes one pixel larger than a whole scene. Use a smaller value. {advice}")
    pixel_window = Resampler.get_input_window(Window.from_shape((1, 1)), max(scales.values(), key=max))
    required_bytes = pixel_window.size * _BYTES_PER_INPUT_PIXEL
    check_memory(required_bytes, f"One pixel at {request}", f"Use a smaller value. {advice}", get_task_memory_limit)
    for grid in scales:
        Grid(windows[grid].shape).check_size(f"A scene at {request}")


def _kernel(layer: Layer, is_matrix_term: bool) -> Kernel:
    """The terms of a matrix must be mixed alike, or it would be no valid one. Mixed phases would cancel."""
    if is_matrix_term:
        return "linear"
    if layer.is_complex:
        return "nearest"
    if layer.is_backscatter:
        return "sharp"
    holds_classes = _CLASSES.intersection(words(layer.variable)) or {"flag_values", "flag_masks"} & {*layer.attrs}
    return "nearest" if holds_classes or (np.dtype(layer.dtype).kind in "biu" and not layer.is_scaled) else "linear"


def _dems(
    moved: Sequence[Layer], windows: dict[Grid, Window], lattice: Grid, target: Target
) -> dict[Grid, tuple[Layer, ...]]:
    """The tiles for each scene that can use them. Wherever relief stays displaced, there is a warning."""
    scenes = {layer.grid: layer for layer in moved if layer.grid.is_in_radar_geometry}
    if not target.dem:
        if scenes:
            warn(
                f"With no DEM, {next(iter(scenes.values())).location} is placed at a smooth height, so relief is "
                "displaced: by more than a metre for each metre of height. For a Sentinel-1 GRD, or RPCs, give dem."
            )
        return {}
    found = {grid: READERS[layer.format].model(layer) for grid, layer in scenes.items()}
    models = {grid: model for grid, model in found.items() if model and model.uses_height}
    if plain := [layer for grid, layer in scenes.items() if grid not in models]:
        warn(f"{plain[0].location} has control points alone, which take no DEM. Its relief is displaced.")
    elif not scenes and windows and any(window.size for window in windows.values()):
        warn("The scenes lie on a map already, so dem has no effect.")
    if not models:
        return {}
    own = {model: windows[grid] for grid, model in models.items()}
    outlines = {model: AffineModel(lattice.cut(window)).outline for model, window in own.items()}
    tiles = dem.tiles_of(target.dem, outlines, target.verify_checksums)
    dem.check_cover(", ".join(target.dem), tiles, own, lattice)
    return {grid: tiles[model] for grid, model in models.items()}
