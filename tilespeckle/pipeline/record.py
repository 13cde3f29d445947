"""The one record of how a series is filtered. Attributes, origins, fingerprints and the resume guard follow from it."""

from __future__ import annotations

import json
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from tilespeckle import compat
from tilespeckle.filters import FILTERS, get_filter_class
from tilespeckle.filters.base import Filter
from tilespeckle.filters.devices import DEFAULT_BACKEND, DEFAULT_DEVICE
from tilespeckle.filters.network import NetworkFilter
from tilespeckle.matrix import Matrix, find_matrices
from tilespeckle.pipeline.polarimetric import MatrixMethod
from tilespeckle.pipeline.radiometry import Intensity
from tilespeckle.speckle import NoiseModel, Units
from tilespeckle.temporal import METHODS, get_method_class
from tilespeckle.temporal.base import SpatialOnly, TemporalFilter
from tilespeckle.temporal.interfaces import NeighbourFilter
from tilespeckle.values import Attributes, Json, consume_keys, create_newer_release_error
from tilespeckle.version import __version__
from tilespeckle.window import Window

VERSION = 3  # version 2 has no errors and no days. `compat` upgrades version 1
ATTRIBUTE = "tilespeckle"  # in which a filtered variable carries its record, as JSON


class Channel(NamedTuple):
    name: str
    noise: NoiseModel | None  # None if nothing uses it
    units: Units  # of the result

    def to_json(self) -> Json:
        return {"name": self.name, "noise": self.noise and self.noise.to_dict(), "units": self.units}

    @classmethod
    def from_json(cls, stored: Json) -> Channel:
        with consume_keys(stored, "a channel") as remaining:
            noise = remaining.pop("noise")
            return cls(remaining.pop("name"), noise and _parse_noise(noise), remaining.pop("units"))


def _parse_noise(stored: Json) -> NoiseModel:
    with consume_keys(stored, "a noise model") as remaining:
        return NoiseModel(
            looks=remaining.pop("looks"),
            rho_x=remaining.pop("rho_x"),
            rho_y=remaining.pop("rho_y"),
            rho_t=remaining.pop("rho_t"),
        )


class Revisions(NamedTuple):
    """The revision of each piece of code that made the pixels."""

    filter: int | str = 1
    temporal: int | str = 1  # for a matrix, that of `MatrixMethod`
    noise: int = 1  # of the local noise. 1 means that it is not followed: the model holds for every pixel
    radiometry: int = 1  # of the conversions to intensity and back

    @classmethod
    def current(cls, record: Record) -> Revisions:
        method = MatrixMethod if record.is_matrix else record.temporal
        return cls(record.filter.revision, method.revision, record.revisions.noise, Intensity.revision)

    def to_json(self) -> Json:
        """Return the revisions by their stored keys. Fingerprints hash these keys, in this order."""
        stored: Json = {"filter": self.filter, "temporal": self.temporal, "noise": self.noise}
        if self.radiometry != 1:
            stored["radiometry"] = self.radiometry
        return stored

    @classmethod
    def from_json(cls, stored: Json) -> Revisions:
        with consume_keys(stored, "a record's revisions") as remaining:
            return cls(
                filter=remaining.pop("filter"),
                temporal=remaining.pop("temporal"),
                noise=remaining.pop("noise"),
                radiometry=remaining.pop("radiometry", 1),
            )


@dataclass(frozen=True)
class Record:
    """What was asked for, and all that was then settled from the data."""

    filter: Filter  # with any global statistic that it has taken
    temporal: type[TemporalFilter]
    span: int | None
    channels: tuple[Channel, ...]
    revisions: Revisions
    settings: Json = field(default_factory=dict, compare=False)  # as from `Settings.to_json`
    fallback: str = field(default="", compare=False)  # why the filter is not the one that was asked for
    is_matrix: bool = False  # whether its channels are the terms of a matrix
    backend: str = DEFAULT_BACKEND  # what computed the networks. Back ends agree, so fingerprints omit it
    device: str = field(default=DEFAULT_DEVICE, compare=False)  # it is not stored, so that a repair needs no GPU

    @cached_property
    def matrix(self) -> Matrix | None:
        return find_matrices(channel.name for channel in self.channels)[0] if self.is_matrix else None

    @property
    def follows_noise(self) -> bool:
        return self.revisions.noise > 1

    def of_channel(self, channel: int) -> Record:
        return replace(self, channels=(self.channels[channel],))

    def method(self, *, pooled: bool) -> TemporalFilter:
        """What filters a date, with others in its pool or alone."""
        spare = next((channel.noise for channel in self.channels if channel.noise), NoiseModel(1))
        noise = tuple(channel.noise or spare for channel in self.channels)
        filter = self.filter
        if isinstance(filter, NetworkFilter) and self.device != DEFAULT_DEVICE:
            filter = filter.copy_to_device(self.device)
        if self.matrix:
            return MatrixMethod(filter, noise, self.follows_noise, matrix=self.matrix)
        return (self.temporal if pooled else SpatialOnly)(filter, noise, self.follows_noise, self.span is not None)

    def fingerprinted(self, *, pooled: bool, sampled: str | None) -> tuple[object, ...]:
        """All that decides a date's pixels, besides its inputs. ``sampled`` stands for a statistic yet to be taken.

        The first six items are those of version 1, and more follow only where they say something new. So neither
        a new option at its default nor a new kind of revision changes the fingerprints that stores hold.
        """
        method = self.method(pooled=pooled)
        counted = {*compat.get_version_1_options(self.filter.name), *self.filter.get_changed_options()}
        options = {key: value for key, value in self.filter.get_options().items() if key in counted}
        first, *others = ((n.to_dict(), c.units) for n, c in zip(method.noise, self.channels, strict=True))
        revisions = self.revisions if pooled or self.is_matrix else self.revisions._replace(temporal=1)
        revised = [(part, revision) for part, revision in revisions.to_json().items() if revision != 1]
        trailing = ["trailing"] if isinstance(method, NeighbourFilter) and method.is_trailing else []
        return method.name, self.filter.name, options, *first, sampled, *others, *revised, *trailing

    def summary(self) -> dict[str, str | int]:
        """What CEOS-ARD asks a product to say of its speckle filter.

        The window is that of the spatial filter. The reach also counts the pixels that dates and local noise need.
        """
        rows, columns = (2 * side + 1 for side in self.filter.halo)
        is_pooled = self.temporal is not SpatialOnly
        parameters = self.filter.get_options() | ({"span": self.span or "all"} if is_pooled else {})
        return {
            "speckle_filter_applied": "true",
            "speckle_filter_type": self.filter.name + (f", across dates by {self.temporal.name}" * is_pooled),
            "speckle_filter_window_size_line": rows,
            "speckle_filter_window_size_col": columns,
            "speckle_filter_reach": -self.method(pooled=is_pooled).get_aggregate_input_window(Window(0, 0, 0, 0)).top,
            "speckle_filter_parameters": json.dumps(parameters),
            "speckle_filter_reference": f"tilespeckle {__version__}: {self.filter.source}",
        }

    def to_json(self, channel: int) -> Json:
        """The record as one channel carries it: ``noise`` and ``units`` are its own."""
        channels = list(map(Channel.to_json, self.channels))
        fields = {
            "record": VERSION,
            "filter": self.filter.name,
            "options": self.filter.get_options(),
            "temporal": self.temporal.name,
            "span": self.span,
            "noise": channels[channel]["noise"],
            "units": channels[channel]["units"],
            "revisions": self.revisions.to_json(),
            "channels": channels,
            "settings": dict(self.settings),
        }
        optional = {"fallback": self.fallback, "matrix": self.matrix and self.matrix.title}
        if self.backend != DEFAULT_BACKEND:
            optional["backend"] = self.backend
        return fields | {key: value for key, value in optional.items() if value}

    @classmethod
    def pop_from_json(cls, remaining: Json) -> Record:
        """Remove the keys that `to_json` writes from ``remaining``, and return their record."""
        if (version := remaining.pop("record")) > VERSION:
            raise create_newer_release_error(f"a record of version {version}")
        temporal_name = remaining.pop("temporal")
        if temporal_name not in METHODS:
            raise create_newer_release_error(f"the temporal method {temporal_name!r}")
        del remaining["noise"], remaining["units"]  # they repeat one of the channels
        return cls(
            filter=_parse_filter(remaining.pop("filter"), remaining.pop("options")),
            temporal=get_method_class(temporal_name),
            span=remaining.pop("span"),
            channels=tuple(map(Channel.from_json, remaining.pop("channels"))),
            revisions=Revisions.from_json(remaining.pop("revisions")),
            settings=remaining.pop("settings"),
            fallback=remaining.pop("fallback", ""),
            is_matrix=bool(remaining.pop("matrix", None)),
            backend=remaining.pop("backend", DEFAULT_BACKEND),
        )


def _parse_filter(name: str, options: Json) -> Filter:
    """Return the filter with a stored ``name`` and ``options``."""
    if name not in FILTERS:
        raise create_newer_release_error(f"the filter {name!r}")
    filter_type = get_filter_class(name)
    if unknown_keys := options.keys() - filter_type.model_fields.keys():
        raise create_newer_release_error(f"the option {min(unknown_keys)!r} of the filter {name}")
    return filter_type.create(options)


def read_attribute(attrs: Attributes) -> Json:
    """The record among a variable's attributes, as plain values. It is empty if there is none."""
    try:
        fields = json.loads(attrs[ATTRIBUTE])
    except (KeyError, TypeError, ValueError):
        return {}
    return fields if isinstance(fields, dict) else {}
