"""How an array was made from files. A store's manifest keeps that, so that the array can be repaired or continued."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from tilespeckle import compat
from tilespeckle.io.read.formats import READERS
from tilespeckle.io.read.layer import Layer
from tilespeckle.io.read.mosaic import Mosaic, Placed
from tilespeckle.pipeline.filtered import Filtered, NoiseMembers
from tilespeckle.pipeline.radiometry import Decoded, Intensity
from tilespeckle.pipeline.record import Record
from tilespeckle.pipeline.series import Series
from tilespeckle.speckle import Units
from tilespeckle.tiling.channels import Channels, Member
from tilespeckle.tiling.source import Date, Plane, Source, plane_in_variable
from tilespeckle.values import Json, consume_keys, create_newer_release_error
from tilespeckle.window import Window


class Input(NamedTuple):
    """The files of one channel, and how their values are read."""

    files: Mosaic
    nodata: tuple[float, ...] = ()
    units: Units | None = None  # None for what is not converted to intensity, such as a cross term
    keeps_dark: bool = False  # as for `Intensity`

    @classmethod
    def of(cls, source: Source) -> Input | None:
        """The input behind a source, or None if the source does more than read and decode files."""
        values, units = (source.base, source.units) if isinstance(source, Intensity) else (source, None)
        if isinstance(values, Decoded) and isinstance(values.base, Mosaic) and (values.scale, values.offset) == (1, 0):
            return cls(values.base, values.nodata, units, isinstance(source, Intensity) and source.keeps_dark)
        return None

    @property
    def source(self) -> Source:
        values = Decoded(self.files, self.nodata)
        return Intensity(values, self.units, self.keeps_dark) if self.units else values

    @property
    def decoding(self) -> Json:
        return {"nodata": list(map(str, self.nodata)), "input_units": self.units, "keeps_dark": self.keeps_dark}

    @classmethod
    def pop_from_json(cls, files: Mosaic, remaining: Json) -> Input:
        """Remove the keys of `decoding` from ``remaining``, and return the input that applies them to ``files``."""
        return cls(
            files=files,
            nodata=tuple(map(float, remaining.pop("nodata"))),
            units=remaining.pop("input_units"),
            keeps_dark=remaining.pop("keeps_dark"),
        )

    def to_json(self) -> Json:
        return {"files": _files_to_json(self.files), "decoding": self.decoding}

    @classmethod
    def from_json(cls, stored: Json) -> Input:
        with (
            consume_keys(stored, "an input") as remaining,
            consume_keys(compat.upgrade_decoding(remaining.pop("decoding")), "an input's decoding") as decoding,
        ):
            return cls.pop_from_json(_files_from_json(remaining.pop("files")), decoding)


@dataclass(frozen=True)
class Origin:
    inputs: tuple[Input, ...]  # the channels that were filtered together, and then what describes their noise
    channel: int = 0  # which of the inputs is the array's own
    series: Series | None = None  # None if the array is its files, unfiltered
    noise_members: tuple[NoiseMembers, ...] = ()
    is_error: bool = False  # whether the array is the standard error of its channel

    @classmethod
    def of_files(cls, files: Mosaic) -> Origin:
        return cls((Input(files),))

    @property
    def own(self) -> Input:
        return self.inputs[self.channel]

    @cached_property
    def filtered(self) -> Filtered | None:
        if self.series is None:
            return None
        channels = Channels(tuple(one.source for one in self.inputs))
        return Filtered(channels, (self.series,), self.noise_members, with_errors=self.is_error)

    @property
    def source(self) -> Source:
        """What makes the array again."""
        if self.filtered is None:
            return self.own.files
        return Member(self.filtered, self.channel + self.filtered.variables * self.is_error)

    def to_json(self) -> Json:
        files, series = _files_to_json(self.own.files), self.series
        if series is None:
            return files

        def planes(dates: tuple[Date, ...] | list[Date]) -> list[Plane]:
            return [plane_in_variable(date, self.channel) for date in dates]

        earlier: dict[int, tuple[Record, list[Date]]] = {}  # dates that were made alike share one record
        for date, record in series.earlier.items():
            earlier.setdefault(id(record), (record, []))[1].append(date)
        others = [None if index == self.channel else other.to_json() for index, other in enumerate(self.inputs)]
        filtering = {
            **self.own.decoding,
            **series.record.to_json(self.channel),
            "runs": list(map(planes, series.orbits)),
            "pools": [{"dates": planes(step.dates), "pool": planes(step.pool)} for step in series.steps() if step.pool],
            "layers": [[members.looks, members.floor] for members in self.noise_members],
            "inputs": others,
            "earlier": [record.to_json(self.channel) | {"dates": planes(dates)} for record, dates in earlier.values()],
        }
        optional = {"days": [series.days[date] for date in series.dates if series.days], "error": self.is_error}
        return files | {"filtering": filtering | {key: value for key, value in optional.items() if value}}

    @classmethod
    def from_json(cls, stored: Json) -> Origin:
        files = _files_from_json({key: value for key, value in stored.items() if key != "filtering"})
        if stored.get("filtering") is None:
            return cls.of_files(files)
        with consume_keys(compat.upgrade_filtering(stored["filtering"]), "an origin's filtering") as remaining:
            series = _pop_series(remaining)
            own_input = Input.pop_from_json(files, remaining)
            stored_inputs = remaining.pop("inputs")  # with None for the array's own input
            return cls(
                inputs=tuple(Input.from_json(entry) if entry else own_input for entry in stored_inputs),
                channel=stored_inputs.index(None),
                series=series,
                noise_members=tuple(NoiseMembers(looks=looks, floor=floor) for looks, floor in remaining.pop("layers")),
                is_error=remaining.pop("error", False),
            )


def _pop_series(remaining: Json) -> Series:
    """Remove the record, the dates and the pools from an origin's filtering, and return their series."""
    record = Record.pop_from_json(remaining)

    def parse_dates(planes: list[list[int]]) -> tuple[Date, ...]:
        return tuple(tuple((channel, *plane) for channel in range(len(record.channels))) for plane in planes)

    orbits = tuple(map(parse_dates, remaining.pop("runs")))
    earlier_records: dict[Date, Record] = {}
    for entry in remaining.pop("earlier"):
        with consume_keys(entry, "an earlier record") as earlier:
            earlier_records |= dict.fromkeys(parse_dates(earlier.pop("dates")), Record.pop_from_json(earlier))
    pools: dict[Date, tuple[Date, ...]] = {date: () for orbit in orbits for date in orbit}
    for entry in remaining.pop("pools"):
        with consume_keys(entry, "a pool") as step:
            pools |= dict.fromkeys(parse_dates(step.pop("dates")), parse_dates(step.pop("pool")))
    days = dict(zip(pools, remaining.pop("days", ()), strict=False))
    return Series(orbits, record, earlier_records, pools, days)


@dataclass(frozen=True, eq=False)
class Planned(Member):
    """A variable that a plan makes. It brings its origin along, so the writer need not work that out."""

    origin: Origin | None


def _files_to_json(files: Mosaic) -> Json:
    dates = [[{"layer": layer.to_json(), "top": at.top, "left": at.left} for layer, at in date] for date in files.dates]
    return {"dates": dates, "size": files.size, "stacked": files.stacked, "units": files.units, "kind": files.kind}


def _files_from_json(stored: Json) -> Mosaic:
    with consume_keys(stored, "an origin") as remaining:
        row_count, column_count = remaining.pop("size")
        return Mosaic(
            dates=tuple(tuple(map(_parse_placed_layer, date)) for date in remaining.pop("dates")),
            size=(row_count, column_count),
            stacked=remaining.pop("stacked"),
            units=remaining.pop("units"),
            kind=remaining.pop("kind"),
        )


def _parse_placed_layer(stored: Json) -> Placed:
    with consume_keys(stored, "a date's list of layers") as remaining:
        layer = Layer.from_json(remaining.pop("layer"))
        window = Window.from_shape(layer.grid.shape, remaining.pop("top"), remaining.pop("left"))
    for part in layer.parts:
        if part.format not in READERS:
            raise create_newer_release_error(f"the input format {part.format!r}")
    return Placed(layer, window)
