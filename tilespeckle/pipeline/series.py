"""The dates of a group of channels, and the pool from which each is restored."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from tilespeckle.pipeline.record import Record, Revisions
from tilespeckle.temporal.base import SpatialOnly, TemporalFilter
from tilespeckle.temporal.interfaces import NeighbourFilter, get_aggregate_stride
from tilespeckle.tiling.source import Date, Plane, plane_in_variable


class Step(NamedTuple):
    """Dates that are restored from one pool. The pool of a date that is filtered alone is empty."""

    dates: tuple[Date, ...]
    pool: tuple[Date, ...]
    record: Record
    method: TemporalFilter
    days: tuple[int, ...] = ()  # of each date of the pool, from the first, if the method uses neighbours

    def neighbours_of(self, date: Date) -> dict[int, Date]:
        """The dates from which one is restored besides the pool, by their distance from it."""
        if not isinstance(self.method, NeighbourFilter):
            return {}
        index_by_distance = self.method.select_neighbours(self.days, self.pool.index(date))
        return {distance: self.pool[index] for distance, index in index_by_distance.items()}

    @property
    def has_aggregate(self) -> bool:
        """Whether the method aggregates the dates of the pool."""
        if isinstance(self.method, NeighbourFilter):
            return self.method.has_aggregate
        return self.method.aggregate_plane_count > 0

    @property
    def planes(self) -> tuple[Plane, ...]:
        return all_planes(self.dates)


def all_planes(dates: Sequence[Date]) -> tuple[Plane, ...]:
    return tuple(plane for date in dates for plane in date)


@dataclass(frozen=True)
class Series:
    """The dates of a group of channels, and how they are filtered."""

    orbits: tuple[tuple[Date, ...], ...]  # the dates of each, in order of time
    record: Record
    earlier: Mapping[Date, Record] = field(default_factory=dict)  # of dates made with an older model or revision
    pools: Mapping[Date, tuple[Date, ...]] = field(default_factory=dict)  # the pools that differ from `usual_pools`
    days: Mapping[Date, int] = field(default_factory=dict)  # the day of each date, if that is known and of use

    @property
    def dates(self) -> tuple[Date, ...]:
        return tuple(date for dates in self.orbits for date in dates)

    @property
    def planes(self) -> tuple[Plane, ...]:
        return all_planes(self.dates)

    @property
    def sampled_planes(self) -> tuple[Plane, ...]:
        """The planes from which a filter takes its global statistic. For a matrix, those of its first term."""
        return tuple(date[0] for date in self.dates) if self.record.is_matrix else self.planes

    @property
    def dates_by_earlier_revisions(self) -> dict[Revisions, list[int]]:
        """The places along time of the dates that an earlier revision made."""
        found: dict[Revisions, list[int]] = {}
        for date, record in self.earlier.items():
            if record.revisions != self.record.revisions:
                found.setdefault(record.revisions, []).extend(plane_in_variable(date))
        return found

    @property
    def dates_by_other_backends(self) -> dict[str, list[int]]:
        """The time indices of the dates that were computed by a back end other than that of `record`."""
        found: dict[str, list[int]] = {}
        for date, record in self.earlier.items():
            if record.backend != self.record.backend:
                found.setdefault(record.backend, []).extend(plane_in_variable(date))
        return found

    def record_of(self, date: Date) -> Record:
        return self.earlier.get(date, self.record)

    @cached_property
    def usual_pools(self) -> dict[Date, tuple[Date, ...]]:
        """The pool of each date, by its span. Dates that share a pool share the tuple."""
        method, found = self.record.temporal, {}
        span = 1 if method is SpatialOnly else self.record.span
        for orbit in self.orbits:
            pool = orbit
            for count, date in enumerate(orbit, 1):
                if span and count % get_aggregate_stride(method, min(count, span)) == 0:
                    pool = orbit[max(count - span, 0) : count]
                found[date] = pool if len(pool) > 1 else ()
        return found

    def steps(self) -> Iterator[Step]:
        sharing: dict[tuple[int, int], tuple[list[Date], tuple[Date, ...]]] = {}
        for date, usual in self.usual_pools.items():
            pool = self.pools.get(date, usual)
            sharing.setdefault((id(pool or date), id(self.record_of(date))), ([], pool))[0].append(date)
        for dates, pool in sharing.values():
            record = self.record_of(dates[0])
            method = record.method(pooled=bool(pool))
            days = [self.days.get(date, 0) for date in pool if isinstance(method, NeighbourFilter)]
            yield Step(tuple(dates), pool, record, method, tuple(day - days[0] for day in days))
