"""From a stack and a recipe to the plan of its store."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import NamedTuple, cast

import xarray as xr

from tilespeckle.api.write import with_bounds
from tilespeckle.archive.decisions import Decision, Planes, Spliced
from tilespeckle.archive.models import Estimator, pools_of
from tilespeckle.archive.recent import Inputs, Item, PoolPlanes
from tilespeckle.archive.recipe import Recipe
from tilespeckle.archive.screening import Screener
from tilespeckle.archive.stacks import Stack
from tilespeckle.io.read.assemble import assemble
from tilespeckle.io.read.layer import Layer, identity
from tilespeckle.io.read.mosaic import Mosaic
from tilespeckle.io.read.passes import SAME_PASS_OF_ORBIT
from tilespeckle.pipeline.filtered import Filtered
from tilespeckle.pipeline.record import Record
from tilespeckle.pipeline.series import Series
from tilespeckle.pipeline.settings import Settings
from tilespeckle.plan.inspection import Band, inspect
from tilespeckle.plan.plan import Plan
from tilespeckle.plan.settling import Model, groups_of, settle
from tilespeckle.plan.variable import Variable
from tilespeckle.store.blueprint import Blueprint, Succession
from tilespeckle.store.contents import Contents
from tilespeckle.store.origin import Origin, Planned
from tilespeckle.store.records import RECENT
from tilespeckle.temporal.interfaces import StridedFilter, get_aggregate_stride
from tilespeckle.tiling.channels import Channels
from tilespeckle.tiling.source import Date, Plane, Source, plane_in_variable
from tilespeckle.values import Attributes, digest
from tilespeckle.window import Window

_NAMED_SOURCES = 200  # in a store's attributes, which every run writes anew. The manifest names all of them


class Work(NamedTuple):
    blueprint: Blueprint
    made: set[Plane]  # the places along time at which any plane is made
    recent: list[Item]  # what the store is to keep for later dates, in the order to write it


def work_for(stack: Stack, recipe: Recipe, given_up: Set[Hashable], *, dry: bool, anew: bool) -> Work:
    """A ``dry`` plan reads no pixel. One made ``anew`` takes nothing from the store but what users have added.

    ``given_up`` are the identities of the stored layers that may go, on the user's word.
    """
    before, stack = stack.stored, replace(stack, stored=None) if anew else stack
    dataset = assemble(stack.all_layers, stack.grid, stacked=True)
    sources = dataset.attrs["sources"]
    moves = _moves(before.times if before else [], _times(dataset))
    window = (before and stack.grid.window_of(before.grid)) or Window.from_shape(stack.grid.shape)
    planner = _Planner(stack, recipe.settings, Inputs(stack), moves, window, dry)
    planner.add_filtered(dataset)
    for name in map(str, dataset.data_vars.keys() - planner.results.keys()):
        planner.add_plain(dataset[name])

    results, bounds = with_bounds(dataset.assign(planner.results), recipe.encoding)
    if earlier := len(sources[:-_NAMED_SOURCES]):
        results.attrs |= {"sources": sources[earlier:], "earlier_sources": earlier}
    if stack.stored:  # its arrays keep their bounds
        arrays = stack.stored.manifest.arrays
        bounds |= {name: array.layout.bound for name, array in arrays.items() if array.layout.bound}
    contents = replace(Contents.of(results), inputs=tuple(layer.path for layer in stack.layers))
    contents.check_apart(stack.store)
    noted = {"name": stack.store.name, "options": recipe.options, "grid": stack.grid.to_json()}
    blueprint = Blueprint.of(contents, recipe.encoding, bounds, noted)
    if before:
        facts = planner.kept, planner.joined, planner.read, given_up
        blueprint = replace(blueprint, succession=Succession(before.manifest, moves, len(before.times), window, *facts))
    return Work(blueprint, planner.made, planner.recent)


def _times(dataset: xr.Dataset) -> list[datetime | None]:
    if "time" not in dataset.indexes:
        return [None] * dataset.sizes.get("time", 0)
    return dataset["time"].values.astype("datetime64[us]").tolist()


def _moves(old: Sequence[datetime | None], new: Sequence[datetime | None]) -> dict[int, int]:
    """The new index of each old date that stays. A date's time changes a little when an earlier slice joins it."""
    free = defaultdict(list)
    for index, time in enumerate(new):
        free[time].append(index)
    found = {index: free[time].pop(0) for index, time in enumerate(old) if free[time]}
    for index, time in enumerate(old):
        if index not in found and time:
            near = (other for other in free if other and free[other] and abs(other - time) <= SAME_PASS_OF_ORBIT)
            found |= {index: free[other].pop(0)} if (other := next(near, None)) else {}
    return found


@dataclass
class _Planner:
    stack: Stack
    settings: Settings
    inputs: Inputs
    moves: Mapping[int, int]
    window: Window  # where the stored grid lies in the new one
    dry: bool
    results: dict[str, xr.DataArray] = field(default_factory=dict)
    kept: dict[tuple[str, Plane], Plane] = field(default_factory=dict)
    joined: set[tuple[str, Plane]] = field(default_factory=set)
    read: set[Layer] = field(default_factory=set)
    made: set[Plane] = field(default_factory=set)
    recent: list[Item] = field(default_factory=list)

    def add_plain(self, array: xr.DataArray) -> None:
        """Add a variable that is not backscatter, and so is stored unfiltered."""
        variable = Variable.of(array, "intensity")
        files = variable.values.base
        assert isinstance(files, Mosaic)
        planes = self._planes({variable.name: variable})
        spliced = self._spliced([variable.name], self.inputs.of(Channels((files,))), planes, planes.due)
        result = Planned(spliced, 0, Origin.of_files(files))
        self._add_result(variable.name, variable, result, array.attrs)

    def _add_result(self, name: str, variable: Variable, result: Planned, attrs: Attributes) -> None:
        self.results[name] = cast(xr.DataArray, variable.wrap(result, self.settings.tile, attrs))

    def add_filtered(self, dataset: xr.Dataset) -> None:
        stack, inputs, settings = self.stack, self.inputs, self.settings
        inspected = inspect(dataset, settings.units, examiner=Screener(stack, inputs, settings.units, self.dry))
        groups = groups_of(inspected, settings)
        own_settings = {band: group.settings for group in groups for band in group.bands}
        pooled = [band for band in inspected.bands if own_settings[band].pools]
        pools = {band: band.orbits for band in inspected.bands}
        pools |= pools_of(pooled, stack, inputs, measure=not self.dry and settings.noise is None)
        models = {
            band: Estimator(band.variable, stack, inputs, own_settings[band]).models(pools[band], dry=self.dry)
            for band in inspected.bands
        }
        settled: list[tuple[dict[Band, Model], list[Plan]]] = []

        def plans_at(plane: Plane) -> list[Plan]:
            """With the models that hold on a date. Dates with the same models share their plans."""
            holding = {band: own.at(plane) for band, own in models.items()}
            if not any(known == holding for known, _ in settled):
                settled.append((holding, settle(inspected, groups, pools, holding, settings)))
            return next(plans for known, plans in settled if known == holding)

        for number, plan in enumerate(plans_at(())):

            def record_at(date: Date, number: int = number) -> Record:
                return plans_at(plane_in_variable(date))[number].source.series[0].record

            planes = self._planes({output.name: output.variable for output in plan.outputs})
            decision = Decision.of(plan.source.series[0], planes)
            self._add_plan(plan, decision, decision.to_make(record_at))

    def _add_plan(self, plan: Plan, decision: Decision, series: Series) -> None:
        fresh = self._with_recent(self.inputs.of(replace(plan.source, series=(series,))), decision)
        made = {output for plane in decision.made for output in fresh.outputs_of((plane,))}
        spliced = self._spliced([output.name for output in plan.outputs], fresh, decision.planes, made)
        for output in plan.outputs:
            as_made = decision.to_record(series, plan.variables.index(output.variable))
            recorded = replace(plan, source=replace(plan.source, series=(as_made,)))
            result = Planned(spliced, output.place, recorded.origin(output))
            self._add_result(output.name, output.variable, result, recorded.attributes(output))

    def _planes(self, variables: Mapping[str, Variable]) -> Planes:
        """``variables`` are those from which some arrays of the store are made, by the names of the arrays."""
        layers, stored = dict[Plane, list[Layer]](), {}
        for index, (name, variable) in enumerate(variables.items()):
            layers |= {(index, *plane): own for plane, own in variable.layers_by_plane.items()}
            histories = self.stack.stored.histories.get(name, {}) if self.stack.stored else {}
            for plane, history in histories.items():
                if all(date in self.moves for date in plane):
                    stored[index, *(self.moves[date] for date in plane)] = history
        return Planes(layers, stored, self.moves, self.inputs)

    def _spliced(self, names: Sequence[str], fresh: Source, planes: Planes, made: set[Plane]) -> Spliced:
        spliced = Spliced.of(fresh, planes, made, self.window)
        self.kept |= {(names[at[0]], at[1:]): planes.stored[at].plane for at, one in spliced.kept.items() if one}
        self.joined |= {(names[at[0]], planes.stored[at].plane) for at in spliced.patches}
        self.read |= {layer for at in made for layer in planes.layers[at] if self.inputs.readable(layer)}
        self.made |= {plane[1:] for plane in made}
        return spliced

    def _with_recent(self, source: Filtered, decision: Decision) -> Filtered:
        """Note what later dates will need, and let the latest date take its pool from there."""
        (series,), planes, store = source.series, decision.planes, self.stack.store
        span, method, dates = series.record.span, self.settings.method_for(series.record.filter), sorted(series.dates)
        is_series = self.settings.pools and not series.record.is_matrix and plane_in_variable(dates[0])
        if not (is_series and span) or self.stack.grid.is_in_radar_geometry:
            return source
        stride = get_aggregate_stride(method, span)
        for plane in (plane for date in dates[1 - span - stride :] for plane in date):
            self.recent += [Item.copy_of(layer, store) for layer in planes.layers[plane] if self.inputs.readable(layer)]

        step, orbit = source.steps[dates[-1][0]], next(orbit for orbit in series.orbits if dates[-1] in orbit)
        if not (issubclass(method, StridedFilter) and isinstance(step.method, StridedFilter)):
            return source
        if not step.pool or not all(map(planes.is_whole, step.pool)):
            return source
        members = [[list(map(identity, planes.layers[plane])) for plane in date] for date in step.pool]
        name = digest(step.record.fingerprinted(pooled=True, sampled=None), members, self.stack.grid.to_json())
        item, count = Item(store / RECENT / name, PoolPlanes(source, step)), len(orbit) + 1
        serves_next_date = count % method.get_aggregate_stride(min(count, span)) > 0
        if not ((serves_next_date and decision.made) or item.is_whole):
            return source
        self.recent.append(item)
        return replace(source, stored_pools={step.planes[0]: item.planes})
