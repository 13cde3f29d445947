"""The tile function: read with a halo, pool the dates, filter, and convert to the output's units."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import or_
from typing import Any, NamedTuple, Self

import numpy as np

from tilespeckle.filters.devices import DEFAULT_DEVICE
from tilespeckle.kernels.planes import is_nodata
from tilespeckle.kernels.units import from_intensity, replace_invalid_estimates
from tilespeckle.kernels.zeros import OffsetIntensity, subtract_pedestal
from tilespeckle.noise.field import NoiseMaps
from tilespeckle.pipeline.radiometry import Intensity
from tilespeckle.pipeline.series import Series, Step, all_planes
from tilespeckle.speckle import Image
from tilespeckle.temporal.base import TemporalInputs
from tilespeckle.temporal.interfaces import NeighbourFilter, StridedFilter
from tilespeckle.tiling import tasks
from tilespeckle.tiling.channels import Channels
from tilespeckle.tiling.geometry import sample_parts
from tilespeckle.tiling.source import Date, DateNeeds, Part, Plane, Pooled, Source
from tilespeckle.values import digest
from tilespeckle.window import Window

_DATES_IN_RUN = 12  # of a sliding span, that one task makes. Each run reads the dates before its first again
_LARGEST_ERROR = 20.0  # dB. It is told where the ground is lost in the noise


class NoiseMembers(NamedTuple):
    """The members of the base that hold a variable's `NoiseMaps`."""

    looks: int | None = None
    floor: int | None = None


@dataclass(frozen=True, eq=False)
class Filtered(Pooled):
    """Despeckled variables, along the first dimension. Planes in no series are not backscatter, and pass through.

    With errors, the standard error of each variable follows after the last of them.
    """

    base: Channels  # the variables (as `Intensity`, but for cross terms), and then any maps of their noise
    series: tuple[Series, ...]
    noise_members: tuple[NoiseMembers, ...] = ()  # for each variable; empty if none has any
    stored_pools: Mapping[Plane, Sequence[Source]] = field(default_factory=dict)  # by the first plane of their step
    with_errors: bool = False

    @property
    def variables(self) -> int:
        return len(self.noise_members or self.base.members)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.variables * (1 + self.with_errors), *self.base.shape[1:]

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*map(self.dtype_at, range(self.shape[0])))

    def dtype_at(self, index: int) -> np.dtype:
        return self.base.dtype_at(index % self.variables)

    def _subject(self, plane: Plane) -> Plane:
        """A plane itself, or the one whose error it holds."""
        return plane[0] % self.variables, *plane[1:]

    def outputs_of(self, date: Date) -> tuple[Plane, ...]:
        return *date, *((index + self.variables, *at) for index, *at in date if self.with_errors)

    def _map_planes(self, plane: Plane) -> list[Plane | None]:
        """The planes of the base that describe the noise of a plane, in the order of `NoiseMembers`."""
        if not (self.noise_members and plane in self.steps and self.steps[plane].method.follows_noise):
            return []
        return [None if member is None else (member, *plane[1:]) for member in self.noise_members[plane[0]]]

    def _noise_maps(self, plane: Plane, window: Window) -> NoiseMaps:
        return NoiseMaps(*(self.base.padded(one, window) if one else None for one in self._map_planes(plane)))

    def _with_maps(self, date: Date) -> tuple[Plane, ...]:
        return (*date, *(noise_map for plane in date for noise_map in self._map_planes(plane) if noise_map))

    @cached_property
    def steps(self) -> dict[Plane, Step]:
        return {plane: step for series in self.series for step in series.steps() for plane in step.planes}

    @cached_property
    def _dates(self) -> dict[Plane, Date]:
        return {plane: date for series in self.series for date in series.dates for plane in date}

    def _steps_of(self, planes: Iterable[Plane]) -> list[Step]:
        steps = (self.steps.get(self._subject(plane)) for plane in planes)
        return list({id(step): step for step in steps if step}.values())

    @property
    def groups(self) -> tuple[tuple[Plane, ...], ...]:
        runs: list[list[Date]] = []
        for series in self.series:
            sliding: list[Date] = []  # consecutive spans hold nearly the same dates, so they are made in one run
            for step in self._steps_of(series.planes):
                if not (issubclass(step.record.temporal, NeighbourFilter) and step.record.span):
                    runs.append(list(step.dates))
                elif 0 < len(sliding) < _DATES_IN_RUN:
                    sliding += step.dates
                else:
                    runs.append(sliding := list(step.dates))
        passing = ((plane,) for plane in self.planes if self._subject(plane) not in self.steps)
        return (*(all_planes([self.outputs_of(date) for date in run]) for run in runs), *passing)

    def dates_of(self, group: Sequence[Plane]) -> list[Sequence[Date]]:
        return [step.dates for step in self._steps_of(group)]

    @cached_property
    def _longest(self) -> Step:
        return max(self.steps.values(), key=lambda step: len(step.pool))

    @property
    def most_pooled(self) -> int:
        return len(self._longest.pool)

    def footprint(self, planes: int = 1) -> int:
        channels = max(len(series.record.channels) for series in self.series)
        own = self._longest.method.estimate_bytes_per_pixel(self.most_pooled)
        return self.base.footprint(max(planes, self.most_pooled)) + channels * own

    def needs(self, part: Part) -> Part:
        steps, subjects = self._steps_of(part.planes), map(self._subject, part.planes)
        own = (plane for wanted in subjects for plane in self._with_maps(self._dates.get(wanted, (wanted,))))
        planes = dict.fromkeys([*own, *(plane for step in steps for plane in all_planes(step.pool))])
        return Part(
            tuple(planes),
            reduce(or_, (step.method.get_aggregate_input_window(part.window) for step in steps), part.window),
        )

    def needs_of(self, date: Date, window: Window) -> DateNeeds:
        step = self.steps[date[0]]
        method = step.method
        own = Part(self._with_maps(date), method.get_date_input_window(window) | method.get_filter_input_window(window))
        if not isinstance(method, NeighbourFilter):
            return DateNeeds(own, {})
        input_window = method.get_neighbour_input_window(window)
        neighbours = {distance: Part(other, input_window) for distance, other in step.neighbours_of(date).items()}
        return DateNeeds(own, neighbours)

    def pool_needs(self, date: Date, window: Window) -> Part:
        step = self.steps[date[0]]
        return Part(all_planes(step.pool) if step.has_aggregate else (), step.method.get_aggregate_input_window(window))

    def _blocks(self, date: Date, window: Window) -> list[Image]:
        return [self.base.padded(plane, window) for plane in date]

    def pool(self, date: Date, window: Window) -> list[Image]:
        step = self.steps[date[0]]
        if isinstance(step.method, StridedFilter) and (stored := self.stored_pools.get(step.planes[0])):
            return [source.padded((), step.method.get_aggregate_window(window)) for source in stored]
        if not step.has_aggregate:
            return []
        reach = step.method.get_aggregate_input_window(window)
        return step.method.aggregate_dates((self._blocks(other, reach) for other in step.pool), window)

    def prepared(self, date: Date, neighbour: Part) -> Sequence[Any]:
        method = self.steps[date[0]].method
        assert isinstance(method, NeighbourFilter)  # no other method has neighbours
        return method.preprocess_date(self._blocks(neighbour.planes, neighbour.window))

    def restore(self, date: Date, window: Window, pool: Sequence[Image], neighbours: Mapping[int, Any]) -> list[Image]:
        step = self.steps[date[0]]
        reach = step.method.get_date_input_window(window)
        raised, at = [self._raised(plane, reach) for plane in date], window.relative_to(reach)
        blocks = [one.intensity for one in raised]
        if all(is_nodata(block[at.slices]) for block in blocks):
            return [np.full(window.shape, np.nan, self.dtype_at(plane[0])) for plane in self.outputs_of(date)]
        noise_maps = [self._noise_maps(plane, step.method.get_filter_input_window(window)) for plane in date]
        found = step.method.filter_date(TemporalInputs(blocks, noise_maps, pool, neighbours, self.with_errors), window)
        results, errors = [], []
        for number, ((block, pedestal), channel) in enumerate(zip(raised, step.record.channels, strict=True)):
            filtered = found.intensities[number]
            if not step.record.matrix:  # whose nodata is that of the whole diagonal
                filtered = replace_invalid_estimates(filtered, block, at.top, at.left)
            result = filtered if pedestal is None else subtract_pedestal(filtered, pedestal[at.slices])
            if self.with_errors:  # without the pedestal, the same error is a larger share. Nodata follows along
                errors.append(np.minimum(found.errors[number] * (filtered / result), np.float32(_LARGEST_ERROR)))
            results.append(from_intensity(result, channel.units))
        return results + errors

    def _raised(self, plane: Plane, window: Window) -> OffsetIntensity:
        member = self.base.members[plane[0]]
        if isinstance(member, Intensity):
            return member.raised(plane[1:], window)
        return OffsetIntensity(member.padded(plane[1:], window))  # a cross term

    def stream(self, part: Part) -> Iterator[Image]:
        step, pool, ready = None, list[Image](), dict[Plane, Image]()
        near: dict[Part, Sequence[Any]] = {}  # the neighbours of the latest date, which are mostly those of the next
        for plane in part.planes:
            if (date := self._dates.get(self._subject(plane))) is None:
                yield self._passed(plane, part.window)
                continue
            if self.steps[date[0]] is not step:
                pool = []  # free the last pool before the next is made
                step, pool = self.steps[date[0]], self.pool(date, part.window)
            if plane not in ready:
                needed = self.needs_of(date, part.window).neighbours
                near = {other: near[other] for other in needed.values() if other in near}
                near |= {other: self.prepared(date, other) for other in needed.values() if other not in near}
                ready.clear()
                made = self.restore(date, part.window, pool, {at: near[other] for at, other in needed.items()})
                ready.update(zip(self.outputs_of(date), made, strict=True))
                del made
            yield ready.pop(plane)

    def _passed(self, plane: Plane, window: Window) -> Image:
        """A plane that is not backscatter, as it was given. It has no error."""
        if plane != self._subject(plane):
            return np.full(window.shape, np.nan, np.float32)
        (decoded,) = self.base.members[plane[0]].inputs
        return decoded.read(plane[1:], window).real.astype(np.float32)

    def read(self, plane: Plane, window: Window) -> Image:
        return next(self.stream(Part((plane,), window)))

    @property
    def samples(self) -> list[Part]:
        waiting = (series for series in self.series if series.record.filter.needs_fit)
        return [part for series in waiting for part in sample_parts(self.shape, series.sampled_planes)]

    def fitted(self, blocks: Sequence[Image]) -> Self:
        def fit(series: Series) -> Series:
            if not series.record.filter.needs_fit:
                return series
            planes = set(series.planes)
            own = [block for part, block in zip(self.samples, blocks, strict=True) if part.planes[0] in planes]
            return replace(series, record=replace(series.record, filter=series.record.filter.fit(own)))

        return replace(self, series=tuple(map(fit, self.series)))

    def fitted_now(self) -> Self:
        """This source with its filters' global statistics taken now, instead of in each graph that reads it."""
        if not self.samples:
            return self
        return replace(self, series=next(tasks.map_parts(_series_of, [self], [Part((), Window(0, 0, 0, 0))])))

    @cached_property
    def _fingerprints(self) -> dict[Plane, str]:
        inputs = {plane: self.base.fingerprint(plane) for plane in self.base.planes}
        found = dict(inputs)
        for step in self._steps_of(self.planes):
            sampled = self.base.token if step.record.filter.needs_fit else None
            how = step.record.fingerprinted(pooled=bool(step.pool), sampled=sampled)
            shared = digest(how, [inputs[plane] for plane in all_planes(step.pool)], *step.days)
            for date in step.dates:
                read = self._with_maps(date)
                for plane in date:
                    found[plane] = digest(shared, inputs[plane], *(inputs[other] for other in read if other != plane))
        return found

    @cached_property
    def token(self) -> str:
        """Fingerprints omit the device, but Dask must not merge the tasks of two devices."""
        devices = sorted({series.record.device for series in self.series} - {DEFAULT_DEVICE})
        return digest(super().token, devices) if devices else super().token

    def fingerprint(self, plane: Plane) -> str:
        of_subject = self._fingerprints[self._subject(plane)]
        return of_subject if plane == self._subject(plane) else digest(of_subject, "error")


def _series_of(_: Part, source: Filtered) -> tuple[Series, ...]:
    return source.series
