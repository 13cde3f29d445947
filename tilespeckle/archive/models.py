"""The noise model of an archive follows its scenes. A stored date keeps the model that made it.

The units, and any threshold of the filter, are taken from the earliest dates and then stay. So does the correlation if
the recipe gives the looks: one date is enough for it, so the bits do not depend on how many dates the first run found.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from tilespeckle import compat
from tilespeckle.archive.recent import Inputs
from tilespeckle.archive.screening import UnusableError
from tilespeckle.archive.stacks import Stack
from tilespeckle.errors import TooLittleDataError
from tilespeckle.io.read.assemble import assemble
from tilespeckle.io.read.layer import Layer, identity
from tilespeckle.noise import field
from tilespeckle.pipeline.settings import Settings
from tilespeckle.plan.inspection import Band, bands_of, families, without_zeros
from tilespeckle.plan.measuring import Survey, aligned_sets
from tilespeckle.plan.settling import Model
from tilespeckle.plan.variable import Orbits, Variable, backscatter_of
from tilespeckle.speckle import NoiseModel
from tilespeckle.tiling.source import Plane

_FEWEST_DATES, _MOST_DATES = 3, 8  # from which a model is estimated, where there are so many
_LOOKS_SHARE, _RHO_STEP = 0.1, 0.05  # a smaller change is taken for chance
_COMPARED_DATES = 3  # the latest ones, beside which a new date is measured


@dataclass(frozen=True)
class Models:
    """The noise models of one variable."""

    latest: Model
    by_date: dict[Plane, Model]  # for new dates that came before the latest change of model

    def at(self, plane: Plane) -> Model:
        return self.by_date.get(plane, self.latest)


@dataclass(frozen=True)
class Estimator:
    variable: Variable
    stack: Stack
    inputs: Inputs
    settings: Settings

    def models(self, orbits: Orbits, *, dry: bool) -> Models:
        """``orbits`` are the sets of dates that lie on one another. A ``dry`` run has a stand-in for any estimate."""
        settings, (model, is_outdated) = self.settings, self._stored()
        if dry:
            return Models(model or Model(NoiseModel(settings.looks or 1), settings.filter), {})
        layers, by_date = self.variable.layers_by_plane, dict[Plane, Model]()
        batches, waiting = sorted(self._batches(orbits)), list[Plane]()
        if not settings.span:  # the last model serves all dates, so let it come from the longest run of them
            batches.sort(key=lambda batch: len(batch[1]))
        for new, sampled in batches:
            if model and (settings.looks is not None or model.noise is None):
                break
            with suppress(TooLittleDataError):
                model = self._renewed(model, [layers[plane] for plane in sampled], is_outdated)
                is_outdated = False
            waiting += new
            if model and settings.span:  # with no span, all dates share one pool, and so one model
                by_date |= dict.fromkeys(waiting, model)
                waiting = []
        if model is None:
            if settings.looks is None and (settings.filter.uses_noise or settings.method.needs_noise):
                why = f"{self.variable.name} has too few valid pixels to estimate the noise. Give [filter] looks."
                raise UnusableError(why, [layer for date in layers.values() for layer in date], is_fault=True)
            (first, *_), _ = batches[0]
            model = self._first(self._bands([layers[first]])[0], None)
        return Models(model, by_date)

    def _stored(self) -> tuple[Model | None, bool]:
        """The latest stored model, and whether it was estimated for an older revision of the local noise."""
        settled = self.stack.settled(self.variable.name)
        if settled is None:
            return None, False
        record, (channel,) = settled.record, settled.record.channels
        # A fallback filter is selected again for each model.
        keeps_filter = not record.fallback or record.fallback == compat.FallbackReason.MULTILOOKED
        filter = record.filter if keeps_filter else self.settings.filter
        return Model(channel.noise, filter), self.settings.follows_noise and record.revisions.noise != field.REVISION

    def _batches(self, orbits: Orbits) -> Iterator[tuple[list[Plane], list[Plane]]]:
        """New dates that share a model, and the dates from which it is estimated.

        With a span, each date has its own, from the dates up to itself. So it does not matter which run found it.
        """
        layers, span = self.variable.layers_by_plane, self.settings.span
        most = _MOST_DATES if self.settings.looks is None else 1
        size, least = 1 if span else most, min(max(span or most, _FEWEST_DATES), most)
        for orbit in orbits:
            readable = [plane for plane in orbit if any(map(self.inputs.readable, layers[plane]))]
            new = [plane for plane in readable if any(map(self.stack.is_new, layers[plane]))]
            for batch in (new[first : first + size] for first in range(0, len(new), size)):
                yield batch, readable[: readable.index(batch[-1]) + 1][-max(len(batch), least) :]

    def _renewed(self, model: Model | None, dates: Sequence[Sequence[Layer]], is_outdated: bool) -> Model:
        band, *_ = bands = self._bands(dates)
        noise = Survey(bands).noise(band, self.settings.noise, pools=band.orbits, pooled=self.settings.pools)
        if model is None:
            return self._first(band, noise)
        return model._replace(noise=noise) if is_outdated or not model.noise or _differs(noise, model.noise) else model

    def _first(self, band: Band, noise: NoiseModel | None) -> Model:
        """The model with which an archive begins. Its filter takes any global statistic from these dates."""
        filter, looks = self.settings.filter, self.settings.looks
        if looks is not None:
            noise = replace(noise, looks=looks) if noise else NoiseModel(looks)
        return Model(noise, filter.fit(band.variable.samples()) if filter.needs_fit else filter)

    def _bands(self, dates: Sequence[Sequence[Layer]]) -> list[Band]:
        """The variable on some dates, and then, if that is one date, any others that were taken with it."""
        name, own = self.variable.name, [layer for date in dates for layer in date]
        times = {layer.time for layer in own} if len(dates) == 1 else set()
        others = [one for one in self.stack.layers if one.variable != name and one.time in times and one.is_backscatter]
        dataset = assemble([*own, *others])
        names = sorted(backscatter_of(dataset), key=lambda other: other != name)
        variables = [Variable.of(dataset[other], self.settings.units) for other in names]
        variables[0] = replace(
            variables[0],
            stated=variables[0].stated or self.variable.stated,
            values=replace(variables[0].values, nodata=self.variable.values.nodata),
        )
        if 0 in self.variable.values.nodata:  # the polarisations of a scene share their border
            variables[1:] = map(without_zeros, variables[1:])
        return bands_of([replace(one, values=self.inputs.of(one.values)) for one in variables])


def _differs(new: NoiseModel, old: NoiseModel) -> bool:
    changes = abs(new.rho_x - old.rho_x), abs(new.rho_y - old.rho_y)
    return abs(math.log(new.looks / old.looks)) > _LOOKS_SHARE or max(changes) > _RHO_STEP


def pools_of(bands: Sequence[Band], stack: Stack, inputs: Inputs, *, measure: bool) -> dict[Band, Orbits]:
    """The dates of each band, in sets that lie on one another. Each date's is decided once, by those before it."""
    pools: dict[Band, Orbits] = {}
    for family in families(bands):
        # Each band is a variable of its own, so their planes are numbered alike.
        pools |= dict.fromkeys(family, _sets(family[0], stack, inputs, measure))
    return pools


def _sets(band: Band, stack: Stack, inputs: Inputs, measure: bool) -> Orbits:
    layers, stored = band.variable.layers_by_plane, _stored_sets(band.name, stack)
    variable, found = replace(band.variable, values=inputs.of(band.variable.values)), list[tuple[Plane, ...]]()
    for dates in band.orbits:
        set_of = {date: stored[key] for date in dates for key in map(identity, layers[date]) if key in stored}
        readable = [date for date in dates if any(map(inputs.readable, layers[date]))]
        for date in (date for date in readable if date not in set_of):
            compared = sorted([*[old for old in readable if old in set_of][-_COMPARED_DATES:], date])
            if len(compared) == 1 or not measure:  # nothing to compare with
                set_of[date] = set_of[max(set_of)] if set_of else 0
                continue
            # It joins the latest date that it lies on, or else begins a set.
            indices = next(one for one in aligned_sets(variable, compared) if compared.index(date) in one)
            joined = [set_of[compared[index]] for index in indices if compared[index] != date]
            set_of[date] = joined[-1] if joined else max(set_of.values()) + 1
        for number in sorted({set_of.get(date, 0) for date in dates}):
            found.append(tuple(date for date in dates if set_of.get(date, 0) == number))
    return tuple(found)


def _stored_sets(name: str, stack: Stack) -> dict[Hashable, int]:
    """The number of each stored layer's set, by its identity."""
    histories = stack.stored.histories.get(name, {}).values() if stack.stored else ()
    return {identity(layer): history.aligned_set for history in histories for layer in history.layers}
