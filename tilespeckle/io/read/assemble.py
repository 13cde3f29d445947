"""From layers to a lazy Dataset. Nothing here touches a file."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from tilespeckle.errors import InputError, redact, warn
from tilespeckle.io.metadata.conventions import warn_if_orbits_mix
from tilespeckle.io.metadata.grid import Grid
from tilespeckle.io.metadata.names import POLARISATIONS
from tilespeckle.io.metadata.nearness import GridIndex
from tilespeckle.io.read.layer import ClashError, Layer
from tilespeckle.io.read.mosaic import Mosaic, Placed
from tilespeckle.io.read.passes import GIVE_DATES, is_plain_repeat, is_same_start, passes, repeats, supersedes
from tilespeckle.speckle import Units
from tilespeckle.tiling.graph import lazy
from tilespeckle.window import Window


def _place(layer: Layer, grid: Grid, owner: str) -> Window:
    window = grid.window_of(layer.grid)
    if window is None:
        raise InputError(
            f"{layer.location} is on another grid than {owner} ({grid.difference(layer.grid)}). If they show "
            "different places, write a GeoTIFF of each with `--format cog`, or one mosaic with `--crs`."
            if grid.crs and layer.grid.crs
            else f"{layer.location} is on another grid than {owner} ({grid.difference(layer.grid)}). They cannot be "
            "brought onto one, since not both say where they lie. Give them a CRS, or co-register them first."
        )
    return window


def union_grid(layers: Sequence[Layer]) -> Grid:
    """The smallest grid that covers every layer. Their pixels must line up."""
    first = layers[0]
    owners = {layer.grid: layer for layer in reversed(layers)}
    windows = [_place(layer, first.grid, first.location) for layer in reversed(owners.values())]
    grid = first.grid.cut(functools.reduce(operator.or_, windows))
    grid.check_size(f"The union of {first.location} and the other scenes")
    return grid


def linked_sets[Key: Hashable](keys: Iterable[Key], links_of: Callable[[Key], Iterable[Key]]) -> Iterator[list[Key]]:
    """The keys, in sets whose members are linked directly or through others."""
    seen: set[Key] = set()
    for first in keys:
        if first not in seen:
            seen.update(members := [first])
            for member in members:  # grows as it is walked
                members += (fresh := [key for key in links_of(member) if key not in seen])
                seen.update(fresh)
            yield members


class _Footprint(NamedTuple):
    track: Hashable
    grid: Grid


def group(layers: Sequence[Layer], *, must_overlap: bool = True) -> list[list[Layer]]:
    """Split layers into stacks, each with aligned pixels and one relative orbit, and linked by overlap."""
    footprints: dict[_Footprint, list[Layer]] = {}
    for layer in layers:
        footprints.setdefault(_Footprint(layer.track, layer.grid), []).append(layer)

    def linked(ours: _Footprint, theirs: _Footprint) -> bool:
        window = ours.grid.window_of(theirs.grid) if ours.track == theirs.track else None
        return window is not None and (not must_overlap or (window & Window.from_shape(ours.grid.shape)).size > 0)

    keys, index = list(footprints), GridIndex([key.grid for key in footprints])

    def links_of(ours: _Footprint) -> list[_Footprint]:
        near = [keys[number] for number in index.near(ours.grid)] if must_overlap else keys
        return [theirs for theirs in near if linked(ours, theirs)]

    return [[layer for key in members for layer in footprints[key]] for members in linked_sets(keys, links_of)]


def assemble(layers: Sequence[Layer], grid: Grid | None = None, *, stacked: bool = False) -> xr.Dataset:
    """A variable for each band, on the union of the layers' grids or on ``grid``.

    There is a time dimension if there are several dates, if a cube had one, or if ``stacked`` asks for it.
    """
    if not layers:
        raise InputError("There is no image to make a stack of.")
    _check_one_band(layers)
    fixed, grid = grid is not None, grid or union_grid(layers)
    places = {key: _place(one, grid, "the stack") for key, one in {one.grid: one for one in layers}.items()}
    static, dates, _ = by_date(layers)
    stacked = bool(dates) and (stacked or len(dates) > 1 or dates[0][0].step is not None)

    variables = {}
    for name in sorted(dict.fromkeys(layer.variable for layer in layers), key=_rank):
        is_static = any(layer.variable == name for layer in static)
        own = ([layer for layer in date if layer.variable == name] for date in ([static] if is_static else dates))
        planes = tuple(tuple(Placed(layer, places[layer.grid]) for layer in date) for date in own)
        variables[name] = _variable(planes, grid, stacked and not is_static, fixed)

    used = [*static, *(layer for date in dates for layer in date)]
    _warn_of_odd_inputs(used, dates)
    sources = list(dict.fromkeys(redact(part.path) for layer in used for part in layer.parts))
    dataset = xr.Dataset(variables, grid.coordinates() | _times(dates, stacked), {"sources": sources})
    warn_if_orbits_mix(max(dataset.data_vars.values(), key=lambda array: array.ndim))
    return dataset


def _check_one_band(layers: Sequence[Layer]) -> None:
    by_band = {layer.radar_band: layer for layer in layers if layer.radar_band}
    if len(by_band) > 1:
        (one, first), (other, second), *_ = by_band.items()
        raise ClashError(
            f"{first.location} is {one}, and {second.location} is {other}. They are not dates of one series. Give a "
            "pattern that matches only one kind, or choose with `--frequency`.",
            (first, second),
        )


def _rank(name: str) -> int:
    return POLARISATIONS.index(name) if name in POLARISATIONS else len(POLARISATIONS)


def _split_static_and_timed(layers: Sequence[Layer]) -> tuple[list[Layer], list[Layer]]:
    """Split layers into those without a date, such as a mask or a lone image, and those with a date or a time step."""
    timed = [layer for layer in layers if layer.time or layer.step is not None]
    static = [layer for layer in layers if not layer.time and layer.step is None]
    dated = next((layer for layer in timed if layer.time), None)
    names = {layer.variable for layer in timed}
    cubes = {layer.path for layer in timed if layer.step is not None}
    strays = [layer for layer in timed if not layer.time] if dated else []
    for layer in static:
        needs_date = timed and layer.is_backscatter and layer.path not in cubes
        if needs_date or layer.variable in names:
            strays.append(layer)
    if strays:
        raise ClashError(
            f"No date can be read for {strays[0].location}, so it has no place beside "
            f"{(dated or timed[0]).location}. {GIVE_DATES}",
            (strays[0], dated or timed[0]),
        )
    return static, timed


def by_date(layers: Sequence[Layer]) -> tuple[list[Layer], list[list[Layer]], dict[Layer, Layer]]:
    """Return the undated layers, the layers of each date, and a map from each dropped duplicate to its newer copy."""
    static, timed = _split_static_and_timed(layers)
    groups = [list(dict.fromkeys(date)) for date in (static, *passes(timed))]
    older = {old: new for date in groups for old, new in repeats(date).items() if is_plain_repeat(old, new)}
    static, *dates = ([layer for layer in date if layer not in older] for date in groups)
    return static, dates, older


def find_superseded(layers: Sequence[Layer]) -> dict[Layer, str]:
    """Map each layer that a newer version replaces, or covers in the mosaic, to the reason."""
    _, dates, newer_versions = by_date(layers)
    for date in dates:
        for newer, layer in itertools.combinations(date, 2):  # the mosaic's order
            if layer.acquisition_index is None and is_same_start(layer, newer) and supersedes(newer, layer):
                newer_versions.setdefault(layer, newer)
    return {layer: f"the same scene as the newer {newer.location}" for layer, newer in newer_versions.items()}


def _variable(planes: tuple[tuple[Placed, ...], ...], grid: Grid, stacked: bool, fixed: bool) -> xr.Variable:
    layers = [layer for plane in planes for layer, _ in plane]
    units, reason = _units(layers)
    attrs = dict(layers[0].attrs) | ({"units": units, "units_reason": str(reason)} if units else {})
    kind = "complex64" if all(layer.is_complex for layer in layers) else "float32"
    whole = all([window for _, window in plane] == [Window.from_shape(grid.shape)] for plane in planes)
    if whole and not fixed and all(_is_plain_mask(layer) and layer.dtype == layers[0].dtype for layer in layers):
        kind = layers[0].dtype
    source = Mosaic(planes, grid.shape, stacked, units, kind)
    encoding = {"grid_mapping": "spatial_ref"} if grid.crs or grid.transform or grid.is_in_radar_geometry else {}
    return xr.Variable(("time", "y", "x")[-len(source.shape) :], lazy(source), attrs, encoding)


def _is_plain_mask(layer: Layer) -> bool:
    """Whether a layer needs no NaN, and so can keep its integer type."""
    integers = np.dtype(layer.dtype).kind in "biu"
    return integers and not (layer.is_backscatter or layer.nodata or layer.is_scaled or layer.warp)


def _units(layers: Sequence[Layer]) -> tuple[Units | None, str]:
    reasons = {layer.units: layer.why.get("units", "") for layer in reversed(layers)}
    if len(reasons) == 1:
        return reasons.popitem()
    reasons.pop(None, None)
    if len(reasons) == 1 and "complex" not in reasons:
        units, reason = reasons.popitem()
        return units, f"{reason}; files that state no units are converted if their values call for it"
    return "intensity", f"converted from files in {' and '.join(sorted(map(str, reasons)))}"


def _times(dates: list[list[Layer]], stacked: bool) -> dict[str, Any]:
    columns: dict[str, tuple[Any, dict[str, str]]] = {}
    if dates and dates[0][0].time:
        earliest = [min(layer.time or datetime.max for layer in date) for date in dates]
        columns["time"] = np.array(earliest, "datetime64[ns]"), {}
    orbits = [max(layer.orbit or 0 for layer in date) for date in dates]
    if any(orbits):
        columns["relative_orbit"] = np.array(orbits, np.int32), {"comment": "0 where unknown"}
    return {
        name: ("time", values, attrs) if stacked else ((), values[0], attrs)
        for name, (values, attrs) in columns.items()
    }


def _warn_of_odd_inputs(layers: Sequence[Layer], dates: list[list[Layer]]) -> None:
    uncompared_dates = ([layer for layer in date if layer.acquisition_index is None] for date in dates)
    for old, new in (pair for date in uncompared_dates for pair in repeats(date).items()):
        warn(
            f"{old.location} and {new.location} both hold {old.variable} of {old.time}. The second, which is "
            "newer, is used where it has values. If they are two passes, put the times of day in their names; "
            "if they are two kinds of image, give a pattern that matches only one."
        )
    if layer := next((layer for layer in layers if layer.filtered), None):
        warn(
            f"{redact(layer.path)} has already been through {layer.filtered}. Filtering it again gains "
            "little and blurs detail: start from the unfiltered product if you have it."
        )
    calibrated = {(layer.variable, layer.calibration): layer for layer in layers if layer.calibration}
    for first, second in itertools.combinations(calibrated.values(), 2):
        if first.variable == second.variable:
            warn(
                f"{first.location} is {first.calibration} nought and {second.location} is {second.calibration} nought, "
                "by their names. That puts a step into the series: give a pattern that matches only one kind."
            )
    if len({layer.heading for layer in layers if layer.heading and not layer.orbit}) > 1:
        warn(
            "The stack mixes ascending and descending passes whose relative orbits are unknown. Pooling them "
            "blurs slopes and buildings: filter each direction apart."
        )
