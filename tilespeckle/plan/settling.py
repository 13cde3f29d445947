"""The last step of a plan: from an inspected input and its noise to what each tile task is to do.

`plan_for` goes through all the steps. An archive has stored models, so it calls `groups_of` and `settle` itself.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from tilespeckle.errors import OptionError, TooLittleDataError, warn
from tilespeckle.filters.base import Filter
from tilespeckle.filters.devices import DEFAULT_DEVICE, get_backend_name
from tilespeckle.filters.network import NetworkFilter
from tilespeckle.io.metadata.conventions import (
    is_backscatter,
    time_dim,
    times_of,
    warn_if_orbits_mix,
    warn_if_times_repeat,
    words,
)
from tilespeckle.io.metadata.names import polarisations
from tilespeckle.io.read.mosaic import Mosaic
from tilespeckle.matrix import Matrix
from tilespeckle.noise import field
from tilespeckle.noise.fit import NoiseBasis
from tilespeckle.pipeline.filtered import Filtered, NoiseMembers
from tilespeckle.pipeline.radiometry import Decoded, Intensity
from tilespeckle.pipeline.record import ATTRIBUTE, Channel, Record, Revisions
from tilespeckle.pipeline.series import Series
from tilespeckle.pipeline.settings import Settings
from tilespeckle.plan.inspection import BY_SAMPLES, Band, Inspected, families, inspect, pairs_in
from tilespeckle.plan.matrices import matrices_to_filter
from tilespeckle.plan.measuring import Survey
from tilespeckle.plan.plan import Plan
from tilespeckle.plan.variable import Data, Orbits, Variable
from tilespeckle.speckle import NoiseModel, Units
from tilespeckle.temporal.base import SpatialOnly
from tilespeckle.temporal.interfaces import NeighbourFilter
from tilespeckle.tiling.channels import Channels
from tilespeckle.tiling.source import Date, Source, plane_in_variable

_MOST_POLARISATIONS = 4


class Group(NamedTuple):
    """The channels that go through a filter together: one band, a pair of polarisations, or a matrix."""

    bands: tuple[Band, ...]  # of a matrix, its diagonal
    settings: Settings  # as they hold for this group
    matrix: Matrix | None = None
    cross_terms: tuple[Variable, ...] = ()

    @property
    def variables(self) -> tuple[Variable, ...]:
        return *dict.fromkeys(band.variable for band in self.bands), *self.cross_terms

    @property
    def is_pooled(self) -> bool:
        return self.settings.pools and self.bands[0].has_dates


class Model(NamedTuple):
    """What a band is filtered with."""

    noise: NoiseModel | None  # None if nothing uses it
    filter: Filter  # with any global statistic that it has taken


def inspect_for(data: Data, settings: Settings) -> Inspected:
    return inspect(data, settings.units, settings.nodata, BY_SAMPLES if settings.may_read else None)


def plan_for(inspected: Inspected, settings: Settings, survey: Survey | None = None) -> list[Plan]:
    """Measure and settle. Several plans for one input can share a ``survey``."""
    survey, groups = survey or Survey(inspected.bands), groups_of(inspected, settings)
    pools, models = {}, dict[Band, Model]()
    for group in groups:
        is_measured = group.settings.pools and settings.noise is None
        for band in group.bands:
            pools[band] = survey.pools(band) if is_measured else band.orbits
            # The terms of a matrix are made from the same looks, so the first is measured for all.
            measured = group.bands[0] if group.matrix and settings.noise is None else band
            models[band] = models.get(measured) or Model(
                _noise(band, pools[band], group, survey), group.settings.filter
            )
    plans = settle(inspected, _unpaired_if_shared(groups, models), pools, models, settings)
    return [replace(plan, source=plan.source.fitted_now()) for plan in plans] if settings.may_read else plans


def _unpaired_if_shared(groups: Sequence[Group], models: Mapping[Band, Model]) -> list[Group]:
    """Speckle that two polarisations share would pass for ground, so they are filtered apart."""
    found = []
    for group in groups:
        is_shared = any(
            (noise := models[band].noise) and noise.basis == NoiseBasis.SHARED_SPECKLE for band in group.bands
        )
        apart = [group._replace(bands=(band,)) for band in group.bands]
        found += apart if is_shared and not group.matrix else [group]
    return found


def _noise(band: Band, pools: Orbits, group: Group, survey: Survey) -> NoiseModel | None:
    """The model for one band, or None if there is no use for one."""
    settings = group.settings
    needs_correlation = settings.filter.uses_correlation or (group.is_pooled and settings.method.needs_noise)
    needs_looks = settings.filter.uses_noise and settings.looks is None
    if settings.noise is None and not (needs_correlation or needs_looks):
        return None if settings.looks is None else NoiseModel(settings.looks)
    try:
        return survey.noise(band, settings.noise, settings.looks, pools, pooled=group.is_pooled)
    except TooLittleDataError:
        if not band.variable.is_blank(band.orbits):
            raise
    warn(f"{band.variable.name} has no valid pixel as {band.variable.units}, so the result is all nodata.")
    return None


def groups_of(inspected: Inspected, settings: Settings) -> list[Group]:
    """Every band, in the group in which it is filtered."""
    whole = {band.name: band for band in inspected.bands if band.label is None}
    matrices = []
    for matrix in matrices_to_filter(inspected.dataset, settings):
        diagonal, cross = matrix.names[: matrix.size], matrix.names[matrix.size :]
        if whole.keys() >= set(diagonal):
            cross_terms = tuple(Variable.of(inspected.dataset[name], nodata=settings.nodata) for name in cross)
            bands = tuple(whole[name] for name in diagonal)
            matrices.append(Group(bands, settings.for_matrices(), matrix, cross_terms))

    groups = []
    for family in families([band for band in inspected.bands if not any(band in one.bands for one in matrices)]):
        pairs = pairs_in(family) if settings.filter.filters_pairs else []
        groups += [Group(pair, settings) for pair in pairs]
        groups += [Group((band,), settings) for band in family if not any(band in pair for pair in pairs)]
    return groups + matrices


def settle(
    inspected: Inspected,
    groups: Sequence[Group],
    pools: Mapping[Band, Orbits],
    models: Mapping[Band, Model],
    settings: Settings,
) -> list[Plan]:
    """``pools`` are each band's dates, in sets that lie on one another. No pixel is read."""
    for variable in inspected.variables:
        if ATTRIBUTE in variable.array.attrs:
            warn(f"{variable.name} has been despeckled already. Filtering it again blurs it and gains little.")
    for variable in dict.fromkeys(one for group in groups if group.settings.pools for one in group.variables):
        _warn_of_unpooled_dates(variable)

    sharing: dict[tuple[Variable, ...], list[Group]] = {}  # the bands of one variable share its tile task
    for group in groups:
        sharing.setdefault(group.variables, []).append(group)
    plans = []
    for variables, own in sharing.items():
        series = [_series(group, _dates(group, pools), _record(group, models, settings)) for group in own]
        beside = list(inspected.dataset.data_vars.values()) if settings.follows_noise else None
        plans.append(Plan(variables, _source(own[0], series, beside), own[0].cross_terms))
    for output in (output for plan in plans for output in plan.outputs):
        if output.is_error and output.name in inspected.dataset.variables:
            raise OptionError(f"The input has a variable {output.name} already. Rename it, or leave uncertainty out.")
    return plans


def _series(group: Group, orbits: tuple[tuple[Date, ...], ...], record: Record) -> Series:
    array = group.variables[0].array
    if not issubclass(record.temporal, NeighbourFilter) or (times := times_of(array)) is None or np.isnat(times).any():
        return Series(orbits, record)
    days, axis = times.astype("datetime64[D]").astype(int).tolist(), array.dims.index(time_dim(array))
    return Series(orbits, record, days={date: days[plane_in_variable(date)[axis]] for one in orbits for date in one})


def _dates(group: Group, pools: Mapping[Band, Orbits]) -> tuple[tuple[Date, ...], ...]:
    """The dates of each pool. A date is a plane for each channel, whose first index is that of its variable."""
    variables = group.variables
    if group.matrix:
        planes = variables[0].values.planes
        return (tuple(tuple((index, *plane) for index in range(len(variables))) for plane in planes),)
    indices = [variables.index(band.variable) for band in group.bands]

    def date(planes: Sequence[tuple[int, ...]]) -> Date:
        return tuple((index, *plane) for index, plane in zip(indices, planes, strict=True))

    pools_by_channel = zip(*(pools[band] for band in group.bands), strict=True)
    return tuple(tuple(map(date, zip(*channels, strict=True))) for channels in pools_by_channel)


def _record(group: Group, models: Mapping[Band, Model], asked: Settings) -> Record:
    settings, first = group.settings, group.bands[0]
    if group.is_pooled:
        warn_if_orbits_mix(first.variable.array)
    channels = [Channel(band.name, models[band].noise, _output_units(band.variable, settings)) for band in group.bands]
    known = [channel.noise for channel in channels if channel.noise]

    filter, fallback, names = models[first].filter, "", " and ".join(band.name for band in group.bands)
    if isinstance(filter, NetworkFilter) and (selection := filter.select_fallback(known)):
        filter, fallback = selection
        if asked.device != DEFAULT_DEVICE:
            warn(f"{names}: {filter.name} is used on the CPU instead of device={asked.device!r}, because {fallback}.")
        elif not asked.filter_is_default:
            warn(f"{names}: {filter.name} is used instead, because {fallback}.")
    if asked.uncertainty and (group.matrix or not isinstance(filter, NetworkFilter)):
        why = "they are a polarimetric matrix" if group.matrix else fallback or f"{filter.name} tells none"
        raise OptionError(f"No errors can be told for {names}, because {why}. Leave uncertainty out.")

    if group.matrix:  # all its terms have one model: the middle one of the diagonal's
        noise = sorted(known, key=lambda model: model.looks)[len(known) // 2] if known else None
        channels = [channel._replace(noise=noise) for channel in channels]
        channels += [Channel(term.name, noise, "intensity") for term in group.cross_terms]
    device = asked.device if isinstance(filter, NetworkFilter) else DEFAULT_DEVICE
    record = Record(
        filter,
        settings.method_for(filter) if group.is_pooled else SpatialOnly,
        settings.span,
        tuple(channels),
        Revisions(noise=field.REVISION if settings.follows_noise else 1),
        asked.to_json(),
        fallback,
        is_matrix=group.matrix is not None,
        backend=get_backend_name(device),
        device=device,
    )
    return replace(record, revisions=Revisions.current(record))


def _output_units(variable: Variable, settings: Settings) -> Units:
    return settings.output_units or ("intensity" if variable.units == "complex" else variable.units)


def _source(group: Group, series: Sequence[Series], beside: Sequence[xr.DataArray] | None) -> Filtered:
    """``beside`` are the variables that may describe the group's noise; None if the noise is not followed."""
    members: list[Source] = [one.values if one in group.cross_terms else one.intensity for one in group.variables]

    def added(source: Source | None) -> int | None:
        if source is None:
            return None
        members.append(source)
        return len(members) - 1

    described = [NoiseMembers()] * len(members)
    if beside is not None:
        for index, variable in enumerate(group.variables[:1] if group.matrix else group.variables):
            described[index] = NoiseMembers(*map(added, _noise_planes(variable, beside)))
    has_any = len(members) > len(described)
    return Filtered(
        Channels(tuple(members)),
        tuple(series),
        tuple(described) if has_any else (),
        with_errors=group.settings.uncertainty,
    )


def _warn_of_unpooled_dates(variable: Variable) -> None:
    warn_if_times_repeat(variable.array)
    unnamed = [label for label in variable.bands if isinstance(label, int)]
    if len(unnamed) > _MOST_POLARISATIONS and time_dim(variable.array) is None:
        warn(
            f"The {len(unnamed)} bands of {variable.name} have no names, so each is filtered by itself. If they are "
            "dates, rename that dimension to 'time', and they will help each other. If not, give temporal='none'."
        )


def _noise_planes(variable: Variable, beside: Sequence[xr.DataArray]) -> tuple[Intensity | None, Intensity | None]:
    """A variable's looks and its noise floor, from the other variables of its Dataset or from its reader."""
    looks, floor = _find(variable, beside, {"looks"}), _find(variable, beside, {"nesz", "noise"})
    files = variable.values.base
    subtracted = files.noise_floor() if isinstance(files, Mosaic) else None
    looks_map = None if looks is None else Intensity(Variable.of(looks).values, "intensity")
    if subtracted is not None:
        return looks_map, Intensity(Decoded(subtracted), "intensity")
    return looks_map, None if floor is None else Variable.of(floor).intensity


def _find(variable: Variable, beside: Sequence[xr.DataArray], signs: set[str]) -> xr.DataArray | None:
    """The variable that is named so, for this polarisation or for all, over this variable's dimensions or its image."""
    dims, own = variable.array.dims, polarisations(variable.name)
    for array in sorted(beside, key=lambda array: not polarisations(str(array.name))):
        is_named = not signs.isdisjoint(words(array.name)) and not is_backscatter(array.name, {}, array.dtype)
        if is_named and array.dtype.kind in "uif" and polarisations(str(array.name)) in ([], own):
            for wanted in (dims, dims[-2:]):
                if set(array.dims) == set(wanted):
                    return array if array.dims == wanted else array.transpose(*wanted)
    return None
