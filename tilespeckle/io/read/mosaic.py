"""One variable of a stack as a source: its layers, decoded and laid on a common grid."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tilespeckle.errors import redact
from tilespeckle.io.read import changes
from tilespeckle.io.read.formats import READERS
from tilespeckle.io.read.layer import OUTSIDE, Layer
from tilespeckle.io.read.pixels import decoded, guessed_units, stored
from tilespeckle.io.read.resampling import resampled
from tilespeckle.kernels.units import convert_units
from tilespeckle.speckle import Units, Values
from tilespeckle.tiling.source import Part, Plane, Source
from tilespeckle.values import digest
from tilespeckle.window import Shape, Window

_RESAMPLING_BYTES = 12  # for each pixel, beyond what is free again by the time that it is filtered


def _all_read(layers: list[Layer]) -> list[Layer]:
    """The layers, and all the others that they read."""
    dems = {id(layer.warp.dem): layer.warp.dem for layer in layers if layer.warp}  # scenes mostly share theirs
    return [*(part for layer in layers for part in layer.parts), *(tile for dem in dems.values() for tile in dem)]


def noise_floor_of(layer: Layer) -> Layer | None:
    """The thermal noise that is subtracted as a layer is read, if any is. It is too smooth to need interpolation."""
    floor = READERS[layer.format].noise_floor(layer)
    return replace(floor, warp=replace(floor.warp, kernel="nearest")) if floor and floor.warp else floor


class Placed(NamedTuple):
    layer: Layer
    window: Window  # where it lies on the common grid


@dataclass(frozen=True, eq=False)
class Mosaic(Source):
    """Where the layers of a date overlap, the first that has a value gives it."""

    dates: tuple[tuple[Placed, ...], ...]
    size: Shape
    stacked: bool
    units: Units | None
    kind: str  # the type of the values: a floating one, unless they pass as stored

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.dates), *self.size) if self.stacked else self.size

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.kind)

    @property
    def layers(self) -> list[Layer]:
        return [layer for date in self.dates for layer, _ in date]

    @property
    def layers_by_plane(self) -> dict[Plane, list[Layer]]:
        return {plane: [layer for layer, _ in date] for plane, date in zip(self.planes, self.dates, strict=True)}

    @cached_property
    def blocks(self) -> Shape:
        """The largest of the layers' blocks. A strip of any layer counts as a strip of the whole."""
        layers = [layer for layer in self.layers if not layer.warp]
        rows = max((min(layer.blocks[0], layer.grid.shape[0]) for layer in layers), default=1)
        widths = (self.size[1] if layer.blocks[1] >= layer.grid.shape[1] else layer.blocks[1] for layer in layers)
        return min(rows, self.size[0]), min(max(widths, default=1), self.size[1])

    @cached_property
    def paths(self) -> tuple[str, ...]:
        layers = _all_read(self.layers)
        beside = (layer.location for layer in layers if READERS[layer.format].members_beside)
        return tuple(dict.fromkeys([*(redact(layer.path) for layer in layers), *beside]))

    def footprint(self, planes: int = 1) -> int:
        return super().footprint(planes) + _RESAMPLING_BYTES * any(layer.warp for layer in self.layers)

    def told(self, units: Units | None, nodata: tuple[float, ...]) -> Mosaic:
        """With what is known of the values after opening. Resampling must know that before it mixes them."""

        units = units if self.units is None else None  # else each layer has its own

        def change(layer: Layer) -> Layer:
            return replace(layer, warp=replace(layer.warp, units=units, nodata=nodata)) if layer.warp else layer

        return self.with_layers(change) if (units or nodata) and any(layer.warp for layer in self.layers) else self

    def noise_floor(self) -> Mosaic | None:
        """The thermal noise that is subtracted as these files are read, if any is."""
        floor = self.with_layers(noise_floor_of)
        return floor if floor.layers else None

    def with_layers(self, change: Callable[[Layer], Layer | None]) -> Mosaic:
        """This mosaic with ``change(layer)`` in place of each layer. None leaves it out."""
        dates = tuple(tuple(Placed(new, at) for layer, at in date if (new := change(layer))) for date in self.dates)
        return replace(self, dates=dates)

    def _date(self, plane: Plane) -> tuple[Placed, ...]:
        return self.dates[plane[0] if self.stacked else 0]

    def layers_of(self, planes: Iterable[Plane]) -> list[Layer]:
        return [layer for plane in planes for layer, _ in self._date(plane)]

    def check_unchanged(self, part: Part) -> None:
        changes.check_all(_all_read(self.layers_of(part.planes)))

    def fingerprint(self, plane: Plane) -> str:
        facts = [
            (
                (layer.location, layer.stamp, layer.address, layer.origin, window),
                (layer.nodata, layer.scale, layer.offset),
                None if layer.units == self.units else (layer.units, self.units),
                *([layer.warp.fingerprint] if layer.warp else []),
                *([layer.imaginary.stamp] if layer.imaginary else []),
            )
            for layer, window in self._date(plane)
        ]
        return digest(self.size, self.kind, facts)

    def read(self, plane: Plane, window: Window) -> Values:
        block = None
        for layer, place in self._date(plane):
            shared = window & place
            if not shared.size:
                continue
            values = self._values(layer, shared.relative_to(place))
            if block is None and shared == window:
                block = values
                continue
            if block is None:
                block = np.full(window.shape, np.nan, self.dtype)
            under = block[shared.get_slices_in(window)]
            # Slices often end in a fringe of zeros that is not declared.
            outside = layer.attrs.get(OUTSIDE, np.nan)
            is_better = ((under == 0) | (under == outside)) & ~np.isnan(values) & (values != outside)
            np.copyto(under, values, where=np.isnan(under) | is_better)
        return np.full(window.shape, np.nan, self.dtype) if block is None else block

    def _values(self, layer: Layer, window: Window) -> Values:
        if self.dtype.kind not in "fc":
            return np.ma.getdata(stored(layer, window)).astype(self.dtype, copy=False)
        values = resampled(layer, window) if layer.warp else decoded(layer, window)
        if self.units is None:
            return values
        return convert_units(values, layer.units or guessed_units(layer.unwarped), self.units)
