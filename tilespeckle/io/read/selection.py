"""How the options of reading select layers, before any pixel is read."""

from __future__ import annotations

import posixpath
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from typing import Any

from tilespeckle.errors import InputError, OptionError, format_count, make_unknown_name_error, warn
from tilespeckle.io.metadata import names
from tilespeckle.io.metadata.conventions import ONLY_POSITIVE
from tilespeckle.io.metadata.grid import Box
from tilespeckle.io.metadata.reasons import Reason
from tilespeckle.io.read.formats import READERS
from tilespeckle.io.read.layer import Layer
from tilespeckle.io.read.options import ReadOptions
from tilespeckle.io.read.passes import GIVE_DATES
from tilespeckle.io.storage import files


class Selection(ReadOptions):
    def rules_out(self, facts: Mapping[str, Any], held: Sequence[str]) -> str:
        """The reason to skip a file without opening it, or "" if there is none.

        ``facts`` come from its name or its STAC item, and ``held`` lists its polarisations.
        """
        if not facts or self.dates:
            return ""
        if facts.get("time") and not self.start <= facts["time"] <= self.end:
            return "outside the dates asked for"
        wanted = {band.upper() for band in self.bands}
        if len(held) == 1 and wanted and wanted <= set(names.POLARISATIONS) - set(held):
            return "not among the bands asked for"
        return ""

    def dated(self, layers: list[Layer]) -> list[Layer]:
        """The layers with the dates that were given, which outrank any that were read."""
        if not self.dates:
            return layers
        counts, seen = Counter(layer.variable for layer in layers), Counter[str]()
        order = {path: index for index, path in enumerate(dict.fromkeys(layer.location for layer in layers))}
        result = []
        for layer in layers:
            is_by_file = counts[layer.variable] > len(order) == len(self.dates)  # each file has several unnamed bands
            place = (
                (order[layer.location], len(order)) if is_by_file else (seen[layer.variable], counts[layer.variable])
            )
            time = self._date(layer, *place)
            seen[layer.variable] += 1
            result.append(replace(layer, time=time, why={**layer.why, "time": "given"}) if time else layer)
        if layers and result == layers:
            raise OptionError(f"dates is {self.dates}, which fits no name, such as that of {layers[0].location}.")
        return result

    @cached_property
    def _dates_by_name(self) -> dict[str, datetime]:
        """The mapping `dates` without the directories in its keys, for the names that only one key has."""
        assert isinstance(self.dates, Mapping)
        name_counts = Counter(map(files.get_name, self.dates))
        return {files.get_name(key): time for key, time in self.dates.items() if name_counts[files.get_name(key)] == 1}

    def _date(self, layer: Layer, index: int, count: int) -> datetime | None:
        path = files.split_path(layer.path)[::-1]
        texts = [layer.label, files.get_name(layer.location), posixpath.splitext(path[0])[0], *path[:3]]
        if isinstance(self.dates, str):
            return next(filter(None, (names.find_formatted_time(text, self.dates) for text in texts)), None)
        if isinstance(self.dates, Mapping):
            parts = files.split_path(layer.location)
            path_suffixes = ["/".join(parts[start:]) for start in range(len(parts) - 1)]  # the longest first
            time = next((self.dates[text] for text in (*path_suffixes, *texts) if text in self.dates), None)
            return time or next((self._dates_by_name[text] for text in texts if text in self._dates_by_name), None)
        if count == len(self.dates):
            return self.dates[index]
        if len(self.dates) == 1 or (count == 1 and not layer.is_backscatter):
            return self.dates[0] if len(self.dates) == 1 else None
        raise OptionError(
            f"{len(self.dates)} dates are given for {format_count(count, 'image')} of {layer.variable}. "
            "Give one for each, in the order of the files."
        )

    def check_bands(self, held: Iterable[str]) -> None:
        """Refuse a band that is misspelt. A polarisation may be lacking as long as another band is found."""
        held = list(dict.fromkeys(filter(None, held)))
        lacking = [band for band in self.bands if band.lower() not in {name.lower() for name in held}]
        for band in lacking if held else ():
            if len(lacking) == len(self.bands) or band.upper() not in names.POLARISATIONS:
                raise make_unknown_name_error("band", band, held)
            warn(f"No input holds {band.upper()}; going on without it.")

    def applied(self, layer: Layer) -> Layer | str:
        """The layer as the selection reads it, or the reason why it is left out. It is not cut yet."""
        if self.bands and {name.lower() for name in layer.names}.isdisjoint(map(str.lower, self.bands)):
            return "not among the bands asked for"
        if layer.time and not self.start <= layer.time <= self.end:
            return "outside the dates asked for"
        if not layer.time and layer.is_backscatter and (self.start, self.end) != (datetime.min, datetime.max):
            raise InputError(f"No date can be read for {layer.location}, so none can be selected. {GIVE_DATES}")
        if self._own_box and not layer.grid.covering(self._own_box).size:
            return "outside the box asked for"
        if self.nodata and layer.is_backscatter:
            reason = "declared and given" if layer.nodata else "given"
            nodata = tuple(dict.fromkeys(layer.nodata + self.nodata))
            attrs = {**layer.attrs, ONLY_POSITIVE: 1} if 0 in self.nodata else layer.attrs
            layer = replace(layer, nodata=nodata, attrs=attrs, why={**layer.why, "nodata": reason})
        return self._scaled(layer) if layer.is_backscatter and (self.scale, self.offset) != (None, None) else layer

    @property
    def _own_box(self) -> Box | None:
        """The box, if it applies to each layer's own grid, and not to one that is asked for."""
        return None if self.target.is_given else self.bbox

    def cut(self, layer: Layer) -> Layer:
        return layer.cut(layer.grid.covering(self._own_box)) if self._own_box else layer

    def _scaled(self, layer: Layer) -> Layer:
        """What is given takes the place of what the file declares. Its type then no longer tells its units."""
        if READERS[layer.format].calibrates and layer.units == "intensity":
            raise OptionError(f"{layer.location} is calibrated from its own tables, so it takes no scale or offset.")
        scale = layer.scale if self.scale is None else self.scale
        offset = layer.offset if self.offset is None else self.offset
        units = None if layer.why.get("units") == Reason.UNSIGNED_INTEGERS else layer.units
        return replace(layer, scale=scale, offset=offset, units=units)
