"""A plan: how some variables are filtered, and what each result says of itself."""

from __future__ import annotations

import json
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tilespeckle.io.metadata.conventions import (
    ERROR_SUFFIX,
    NODATA_KEYS,
    ONLY_POSITIVE,
)
from tilespeckle.io.metadata.georeference import places
from tilespeckle.io.metadata.units import without_units
from tilespeckle.pipeline.filtered import Filtered
from tilespeckle.pipeline.record import ATTRIBUTE
from tilespeckle.plan.variable import Variable
from tilespeckle.speckle import Units
from tilespeckle.store.origin import Input, Origin, Planned
from tilespeckle.values import Json
from tilespeckle.version import __version__

_STALE_KEYS = (
    *("scale_factor", "add_offset", "scales", "offsets", "nodatavals"),
    *("valid_min", "valid_max", "valid_range", "actual_range", ONLY_POSITIVE),
)


class Output(NamedTuple):
    """One array that a plan makes."""

    place: int  # along the first dimension of the plan's source
    variable: Variable
    is_error: bool = False  # whether it is the standard error of the filtered variable

    @property
    def name(self) -> str:
        return self.variable.name + ERROR_SUFFIX * self.is_error


@dataclass(frozen=True)
class Plan:
    """How some variables are filtered. They share a tile task, and are in the order of its first dimension."""

    variables: tuple[Variable, ...]
    source: Filtered
    cross_terms: tuple[Variable, ...] = ()  # the variables that are cross terms of a matrix

    @property
    def outputs(self) -> list[Output]:
        """The variables, and then any errors of them."""
        found = [Output(index, variable) for index, variable in enumerate(self.variables)]
        errors = [Output(len(found) + index, variable, is_error=True) for index, variable, _ in found]
        return found + errors if self.source.with_errors else found

    def result(self, output: Output) -> Planned:
        """One result, as the writer takes it."""
        return Planned(self.source, output.place, self.origin(output))

    def origin(self, output: Output) -> Origin | None:
        """How a result is made from files. None unless each channel is a whole variable, straight from files."""
        series, *others = self.source.series
        inputs = [Input.of(member) for member in self.source.base.members]
        if others or any(variable.array.ndim > 2 and None not in variable.bands for variable in self.variables):
            return None
        channel, members = self.variables.index(output.variable), self.source.noise_members
        return Origin(tuple(filter(None, inputs)), channel, series, members, output.is_error) if all(inputs) else None

    def input_units(self, index: int) -> tuple[Units, str]:
        """The units of one input variable, and how they were found."""
        variable = self.variables[index]
        return ("intensity", "it is a cross term") if variable in self.cross_terms else variable.units_and_reason

    def attributes(self, output: Output) -> dict[Hashable, object]:
        """The attributes of one result: the input's, less those that no longer hold, and the record."""
        variable, record = output.variable, self._record(self.variables.index(output.variable))
        said = {ATTRIBUTE: json.dumps({"version": __version__, **record})}
        if output.is_error:
            placing = {key: value for key, value in variable.array.attrs.items() if places(key)}
            return placing | said | {"long_name": f"standard error of {variable.name}", "units": "dB"}
        attrs = {
            key: np.nan if key in NODATA_KEYS else value
            for key, value in variable.array.attrs.items()
            if key not in _STALE_KEYS and not str(key).startswith("STATISTICS_")
        }
        if variable not in self.cross_terms and (record["units"] != variable.units or not variable.is_labelled):
            attrs = without_units(attrs)
            attrs["units"] = record["units"]
        return attrs | self.source.series[0].record.summary() | said

    def _record(self, index: int) -> Json:
        """A variable of several bands has the options, the noise and the channels of each, by the band's name."""
        by_band = {}
        for series in self.source.series:
            for number, (member, *_) in enumerate(series.dates[0]):
                if member == index:
                    by_band[series.record.channels[number].name] = series.record.to_json(number)
        record = dict(next(iter(by_band.values())))
        if len(by_band) > 1:
            for key in ("options", "noise", "channels"):
                record[key] = {name: own[key] for name, own in by_band.items()}
        record["input_units"], record["input_units_reason"] = self.input_units(index)
        if earlier := self.source.series[0].dates_by_earlier_revisions:
            record["earlier_revisions"] = [
                {"revisions": old.to_json(), "dates": dates} for old, dates in earlier.items()
            ]
        if other_backends := self.source.series[0].dates_by_other_backends:
            record["other_backends"] = other_backends
        return record
