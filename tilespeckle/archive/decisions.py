"""Which planes a run makes, and with which pools. The rest stay as they are.

A plane is made if its own scenes have changed. It is made again if a date in its pool has, but only while all that
it was made from can still be read: stored work is never redone from less.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tilespeckle.archive.history import PlaneHistory
from tilespeckle.archive.recent import Inputs
from tilespeckle.errors import format_count, warn
from tilespeckle.io.read.layer import Layer, identity
from tilespeckle.pipeline.record import Record
from tilespeckle.pipeline.series import Series
from tilespeckle.speckle import Values
from tilespeckle.tiling.source import Date, Derived, Part, Plane, Source
from tilespeckle.values import digest
from tilespeckle.window import Window


@dataclass(frozen=True)
class Planes:
    """The planes of some variables that are made together. The first index is the variable's."""

    layers: Mapping[Plane, Sequence[Layer]]
    stored: Mapping[Plane, PlaneHistory]
    moves: Mapping[int, int]  # the new index of each stored date that stays
    inputs: Inputs

    @cached_property
    def changed(self) -> set[Plane]:
        def identities(layers: Sequence[Layer]) -> set[object]:
            return set(map(identity, layers))

        held = {plane: identities(history.layers) for plane, history in self.stored.items()}
        return {plane for plane, layers in self.layers.items() if identities(layers) != held.get(plane, set())}

    def has_input(self, date: Date) -> bool:
        return any(self.inputs.readable(layer) for plane in date for layer in self.layers[plane])

    def is_whole(self, date: Date) -> bool:
        return all(self.inputs.readable(layer) for plane in date for layer in self.layers[plane])

    @property
    def due(self) -> set[Plane]:
        """The planes that must be made."""
        return {plane for plane in self.changed if self.has_input((plane,))}


@dataclass
class Decision:
    """For a series: the planes to make, and the pool of each plane, be it made or kept."""

    series: Series
    planes: Planes
    made: set[Plane] = field(default_factory=set)
    pools: dict[Plane, tuple[Date, ...]] = field(default_factory=dict)
    _shared: dict[tuple[Date, ...], tuple[Date, ...]] = field(default_factory=dict)  # equal pools are one object

    @classmethod
    def of(cls, series: Series, planes: Planes) -> Decision:
        self, due, short, tainted = cls(series, planes), planes.due, list[Date](), list[Date]()
        for orbit in series.orbits:
            touched = {date for date in orbit if not planes.changed.isdisjoint(date)}
            readable = [date for date in orbit if planes.has_input(date) or planes.is_whole(date)]
            for date in orbit:
                usual = series.usual_pools[date]
                for plane in date:
                    pool, has_withdrawn = self._stored_pool(plane, date)
                    is_stale = has_withdrawn or not touched.isdisjoint((date, *usual, *pool))
                    if plane in due or (is_stale and planes.layers[plane] and all(map(planes.is_whole, (date, *pool)))):
                        possible = _possible_pool(date, usual, readable)
                        if plane in due or len(possible) >= len(pool):
                            self.made.add(plane)
                            pool = possible
                            short += [date] * (len(pool) < len(usual))
                    tainted += [date] * (has_withdrawn and plane not in self.made)
                    self.pools[plane] = self._shared.setdefault(pool, pool)
        self._warn(
            short,
            "could not be pooled with as many dates as the span asks for, since the scenes of those are gone. "
            "Keep the inputs if the span is 'all'",
        )
        self._warn(tainted, "must stay pooled with a withdrawn date, since the scenes to make them again are gone")
        return self

    def _stored_pool(self, plane: Plane, date: Date) -> tuple[tuple[Date, ...], bool]:
        """What is left of the pool that made a plane, and whether any of its dates has been withdrawn."""
        before = self.planes.stored[plane].pool if plane in self.planes.stored else ()
        left = [self.planes.moves[index] for (index,) in before if index in self.planes.moves]
        pool = tuple(tuple((channel[0], index) for channel in date) for index in left)
        return pool if len(pool) > 1 else (), len(left) < len(before)

    def _warn(self, dates: Sequence[Date], what: str) -> None:
        if dates:
            first = next(layer for plane in dates[0] for layer in self.planes.layers[plane])
            warn(f"{format_count(len(set(dates)), 'date')}, from {first.time} on, {what}.")

    def to_make(self, record_at: Callable[[Date], Record]) -> Series:
        """The series from which planes are made. ``record_at`` gives today's record for a date."""
        pools = {date: self.pools[plane] for date in self.series.dates for plane in date if plane in self.made}
        records = {date: record for date in pools if (record := record_at(date)) != self.series.record}
        return replace(self.series, earlier=records, pools=pools)

    def to_record(self, made: Series, channel: int) -> Series:
        """The series as the store's origin of one channel is to describe it: kept dates are as they were made."""
        earlier, merged = dict(made.earlier), dict[tuple[int, ...], Record]()
        for date in made.dates:
            olds = [history.record if (history := self.planes.stored.get(plane)) else None for plane in date]
            if date[channel] not in self.made and (own := olds[channel]):
                if (key := tuple(map(id, olds))) not in merged:
                    pairs = zip(made.record.channels, olds, strict=True)
                    channels = tuple(new._replace(noise=old.channels[0].noise) if old else new for new, old in pairs)
                    merged[key] = replace(own, channels=channels)
                earlier[date] = merged[key]
        earlier = {date: record for date, record in earlier.items() if record != made.record}
        return replace(made, earlier=earlier, pools={date: self.pools[date[channel]] for date in made.dates})


def _possible_pool(date: Date, usual: tuple[Date, ...], readable: Sequence[Date]) -> tuple[Date, ...]:
    """The usual pool, in which the nearest dates that can be read stand in for any that cannot."""
    members = set(usual)
    if members.issubset(readable):
        return usual
    nearest = sorted(readable, key=lambda other: (other not in members, abs(other[0][1] - date[0][1])))
    return tuple(sorted(nearest[: len(usual)])) if len(readable) > 1 else ()


class _Patch(NamedTuple):
    """A stored plane that has pixels from a scene which is gone. It is joined with what can be made today."""

    stored: Source
    is_on_top: bool


@dataclass(frozen=True, eq=False)
class Spliced(Derived):
    kept: Mapping[Plane, Source | None]  # None for a plane that has no scene
    patches: Mapping[Plane, _Patch]
    stored_window: Window  # where the store's grid lies in this one
    fingerprints: Mapping[Plane, str]

    @classmethod
    def of(cls, fresh: Source, planes: Planes, made: Collection[Plane], stored_window: Window) -> Spliced:
        kept, patches, fingerprints = dict[Plane, Source | None](), {}, {}
        for plane in fresh.planes:
            layers, history = planes.layers[plane], planes.stored.get(plane)
            if plane in made:
                fingerprints[plane] = fresh.fingerprint(plane)
                if history and not planes.is_whole((plane,)):
                    is_superseded = identity(layers[0]) not in map(identity, history.layers)
                    patches[plane] = _Patch(history.pixels, not is_superseded)
                    fingerprints[plane] = digest(fingerprints[plane], history.fingerprint)
            elif history and (layers or not history.layers):
                kept[plane], old = history.pixels, history.fingerprint
                fingerprints[plane] = old if stored_window == fresh.extent else digest(old, stored_window, fresh.extent)
            else:
                kept[plane], fingerprints[plane] = None, digest("nodata", fresh.extent)
        return cls(fresh, kept, patches, stored_window, fingerprints)

    @property
    def dtype(self) -> np.dtype:
        return self.base.dtype

    def dtype_at(self, index: int) -> np.dtype:
        return self.base.dtype_at(index)

    @property
    def groups(self) -> tuple[tuple[Plane, ...], ...]:
        return self.base.groups

    def footprint(self, planes: int = 1) -> int:
        return self.base.footprint(planes)

    def needs(self, part: Part) -> Part:
        return Part(tuple(plane for plane in part.planes if plane not in self.kept), part.window)

    def _stored(self, source: Source, window: Window) -> Values:
        return source.padded((), window.relative_to(self.stored_window))

    def stream(self, part: Part) -> Iterator[Values]:
        fresh = self.base.stream(self.needs(part))
        for plane in part.planes:
            if plane in self.kept:
                stored, shape = self.kept[plane], part.window.shape
                yield self._stored(stored, part.window) if stored else np.full(shape, np.nan, self.dtype_at(plane[0]))
            elif patch := self.patches.get(plane):
                over, under = (self._stored(patch.stored, part.window), next(fresh))[:: 1 if patch.is_on_top else -1]
                yield np.where(np.isnan(over), under, over)
            else:
                yield next(fresh)

    def read(self, plane: Plane, window: Window) -> Values:
        return next(self.stream(Part((plane,), window)))

    def fingerprint(self, plane: Plane) -> str:
        return self.fingerprints[plane]
