"""What earlier runs left in a store, and how each of its planes was made."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import NamedTuple

from tilespeckle import compat
from tilespeckle.archive.recipe import Recipe
from tilespeckle.filters import make_filter
from tilespeckle.io.metadata.grid import Box, Grid
from tilespeckle.io.metadata.provenance import HIDDEN
from tilespeckle.io.read.formats import READERS
from tilespeckle.io.read.layer import Layer, identity
from tilespeckle.io.storage.folder import Directory
from tilespeckle.pipeline.record import Record
from tilespeckle.pipeline.settings import differences
from tilespeckle.speckle import Units
from tilespeckle.store import custody
from tilespeckle.store.origin import Origin
from tilespeckle.store.reading import StoredPlane
from tilespeckle.store.records import Manifest, Slot
from tilespeckle.tiling.source import Plane, plane_in_variable
from tilespeckle.values import Json
from tilespeckle.window import Window

MADE_NAME = re.compile(r"([a-z0-9]+_)*[0-9a-f]{8}\.zarr", re.IGNORECASE)  # the names that runs give to stores


class PlaneHistory(NamedTuple):
    """How a stored plane was made."""

    plane: Plane
    fingerprint: str
    pixels: StoredPlane
    layers: list[Layer]
    record: Record | None = None  # of its channel alone; None if it is not filtered
    pool: tuple[Plane, ...] = ()
    aligned_set: int = 0  # the number of the set of dates that lie on one another


class Settled(NamedTuple):
    """What the next date of a variable starts from."""

    input_units: Units | None  # None for a cross term
    record: Record  # of its channel alone
    zero_is_nodata: bool


@dataclass(frozen=True)
class Stored:
    store: Directory
    manifest: Manifest
    recipe: Json
    origins: dict[str, Origin]

    @classmethod
    def read(cls, store: Directory) -> Stored | None:
        """Read a store. Return None if it is unfinished or no recipe made it. Raise if it cannot be read."""
        if HIDDEN not in store.list_names() and not MADE_NAME.fullmatch(store.name):
            return None
        manifest = custody.manifest_in_archive(store)
        if manifest is None or manifest.recipe is None:
            return None
        origins = {name: Origin.from_json(array.origin) for name, array in manifest.arrays.items() if array.origin}
        return cls(store, manifest, manifest.recipe, origins)

    @cached_property
    def grid(self) -> Grid:
        return Grid.from_json(self.recipe["grid"])

    @property
    def lattice(self) -> Grid:
        """The grid onto which its scenes were resampled, or else its own."""
        return next((layer.warp.lattice for layer in self.layers if layer.warp), self.grid)

    @cached_property
    def options(self) -> Json:
        return compat.upgrade_archive_options(self.recipe["options"], lambda name: make_filter(name).get_options())

    @cached_property
    def settled(self) -> dict[str, Settled]:
        return {
            name: Settled(origin.own.units, origin.series.record.of_channel(origin.channel), 0 in origin.own.nodata)
            for name, origin in self.origins.items()
            if origin.series
        }

    @cached_property
    def histories(self) -> dict[str, dict[Plane, PlaneHistory]]:
        return {name: self._histories(name, origin) for name, origin in self.origins.items()}

    def _histories(self, name: str, origin: Origin) -> dict[Plane, PlaneHistory]:
        array, series, found = self.manifest.arrays[name], origin.series, {}
        by_plane = origin.own.files.layers_by_plane
        for (plane, layers), fingerprint in zip(by_plane.items(), array.fingerprints, strict=True):
            pixels = StoredPlane(self.store.url, name, plane, Slot(name, plane, fingerprint).record, array.layout)
            found[plane] = PlaneHistory(plane, fingerprint, pixels, layers)
        if series is None:
            return found
        # Dates that share a record go on sharing it.
        own = {id(record): record.of_channel(origin.channel) for record in (series.record, *series.earlier.values())}
        for number, orbit in enumerate(series.orbits):
            for date in orbit:
                plane, pool = plane_in_variable(date), tuple(map(plane_in_variable, series.pools[date]))
                record = own[id(series.record_of(date))]
                found[plane] = found[plane]._replace(record=record, pool=pool, aligned_set=number)
        return found

    @cached_property
    def layers(self) -> list[Layer]:
        own = (planes for name, planes in self.histories.items() if not self.origins[name].is_error)
        return [layer for planes in own for history in planes.values() for layer in history.layers]

    @cached_property
    def identities(self) -> set[Hashable]:
        return set(map(identity, self.layers))

    @cached_property
    def times(self) -> list[datetime | None]:
        """The time of each date."""
        dates: dict[Plane, list[datetime]] = {}
        for history in (history for planes in self.histories.values() for history in planes.values() if history.plane):
            dates.setdefault(history.plane, []).extend(layer.time for layer in history.layers if layer.time)
        return [min(dates[plane], default=None) for plane in sorted(dates)]

    def overlap(self, layer: Layer) -> int:
        """The pixels that a layer shares with this store, if it is of the same track."""
        window = self.place_of(layer)
        return 0 if window is None else (window & Window.from_shape(self.grid.shape)).size

    def place_of(self, layer: Layer) -> Window | None:
        """Where a layer lies, if it is of the same track and its pixels line up."""
        fits = layer.track == self.layers[0].track and (any(self.times) or not layer.time)
        return self.grid.window_of(layer.grid) if fits else None

    def changes(self, recipe: Recipe) -> list[str]:
        """How the recipe's options differ from this store's, where that would change a pixel."""
        found: Json = {"output.codec": "round"}
        if len(units := {one.input_units for one in self.settled.values() if one.input_units}) == 1:
            found |= {"input.units": min(units), "output.units": min(units).replace("complex", "intensity")}
        calibrates = any(READERS[layer.format].calibrates for layer in self.layers)
        unused = {} if calibrates else dict.fromkeys(("input.calibration", "input.denoise"))
        if self._is_cut_alike(self.options.get("input.bbox"), recipe.options.get("input.bbox")):
            unused["input.bbox"] = None
        return differences(found | self.options | unused, found | recipe.options | unused)

    def _is_cut_alike(self, old: Box | None, new: Box | None) -> bool:
        """Whether a new box would cut every stored scene just as it is stored."""

        def is_alike(grid: Grid) -> bool:
            wider = grid.cut(Window.from_shape(grid.shape).pad((1, 1)))  # shows on which sides a box reaches further
            was, now = (wider.covering(box) if box else Window.from_shape(wider.shape) for box in (old, new))
            stored = Window.from_shape(grid.shape, 1, 1)
            return stored & now == stored and now & was == now

        return old == new or all(map(is_alike, {layer.grid for layer in self.layers}))
