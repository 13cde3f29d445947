"""A recipe: what to read, how to filter it and where to keep it, in TOML."""

from __future__ import annotations

import os
import re
import tomllib
from dataclasses import dataclass, replace
from pathlib import Path

from tilespeckle import compat, filters
from tilespeckle.archive.recipe_tables import ComputeTable, Tables, resolve_path
from tilespeckle.errors import OptionError
from tilespeckle.io.metadata.provenance import plain
from tilespeckle.io.read.selection import Selection
from tilespeckle.io.storage.folder import Directory, folder_at
from tilespeckle.pipeline.options import FilterOptions
from tilespeckle.pipeline.settings import Settings, strict_json
from tilespeckle.store.blueprint import Encoding
from tilespeckle.temporal import get_method_class
from tilespeckle.temporal.interfaces import NeighbourFilter
from tilespeckle.values import DEFAULT_FILTER, Json

_INLINE_VALUE = re.compile(r"\s*\{.*|0x[0-9a-f]+", re.DOTALL)  # JSON or a truth table, instead of the path of its file
_GRID_KEYS = ("crs", "resolution", "like", "dem")


@dataclass(frozen=True)
class Recipe:
    sources: list[str]
    selection: Selection
    settings: Settings
    output: Directory
    encoding: Encoding
    compute: ComputeTable
    withdrawn: tuple[str, ...]  # each is the beginning of a time in ISO 8601
    raw_input: Json  # the [input] table before validation. Archives record it, so that they do not depend on a path

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Recipe:
        try:
            document = tomllib.loads(Path(path).read_text("utf-8-sig"))
            return cls._from_document(document, Path(path).absolute().parent)
        except OSError as error:
            raise OptionError(f"Cannot read the recipe {path} ({error.strerror}).") from None
        except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
            raise OptionError(f"{path} is not TOML in UTF-8 ({error}).") from None
        except OptionError as error:
            raise OptionError(f"{path}: {error}") from None

    @classmethod
    def _from_document(cls, document: Json, base_directory: Path) -> Recipe:
        tables = Tables.from_options(document, context=base_directory)
        filter_options = dict(tables.filter.model_extra or {})
        for key in filters.get_filter_class(tables.filter.name or filters.DEFAULT).file_options & filter_options.keys():
            if isinstance(filter_options[key], str) and not _INLINE_VALUE.fullmatch(filter_options[key]):
                filter_options[key] = resolve_path(filter_options[key], base_directory)
        settings = Settings.of(
            tables.filter.name,
            filter_options=filter_options,
            noise=tables.filter.noise,
            units=tables.input.units,
            output_units=tables.output.units,
            tile=tables.compute.tile,
            device=tables.compute.device,
            **tables.filter.model_dump(include=set(FilterOptions.model_fields)),
        )
        output_directory = folder_at(resolve_path(tables.output.path, base_directory), whole_bucket=True)
        return cls(
            sources=tables.input.source,
            selection=tables.input,
            settings=settings,
            output=replace(output_directory, is_durable=True),
            encoding=Encoding(tables.output.zarr_format, tables.output.max_error, tables.output.codec),
            compute=tables.compute,
            withdrawn=tuple(tables.input.withdraw),
            raw_input=document["input"],
        )

    @property
    def grid(self) -> Json:
        """The keys that request a target grid, as archives record them."""
        grid = {key: self.raw_input.get(key) for key in _GRID_KEYS}
        grid["resolution"] = _convert_integers_to_float(grid["resolution"])
        return plain(grid)

    @property
    def options(self) -> Json:
        """All that decides the pixels of a date, as JSON gives it back. Which dates there are is not among it."""
        dates = self.raw_input.get("dates")
        input_options = {
            "nodata": _convert_integers_to_float(self.raw_input.get("nodata")),
            "scale": self.selection.scale,
            "offset": self.selection.offset,
            "bbox": self.selection.bbox,
            "calibration": self.raw_input.get("calibration", self.selection.calibration),
            "denoise": self.selection.denoise,
            "frequency": self.raw_input.get("frequency"),
            **self.grid,
            "dates": dates if isinstance(dates, str) else None,
        }
        options = {f"input.{key}": value for key, value in input_options.items()} | self.settings.to_json()
        options |= self.encoding.to_settings()
        options["filter.covariance"] = self.settings.covariance or None
        return strict_json({key: value for key, value in options.items() if value is not None})

    def keeping_defaults(self, stored: Json, *, reprocess: bool) -> Recipe:
        """A recipe that names no filter goes on with the one that was the default when its archive began.

        So it does with the method across dates, until it is reprocessed. Neither holds if it asks for what only
        today's defaults can do.
        """
        settings = self.settings
        if settings.uncertainty or (issubclass(settings.method, NeighbourFilter) and not settings.method_is_default):
            return self
        if settings.filter_is_default and stored.get(DEFAULT_FILTER):
            filter = filters.make_filter(stored["filter.name"], **settings.filter.get_changed_options())
            settings = replace(settings, filter=filter, method=settings.method_for(filter))
        if settings.method_is_default and stored.get("filter.temporal") == compat.FORMER_TEMPORAL and not reprocess:
            settings = replace(settings, method=get_method_class(compat.FORMER_TEMPORAL))
        return replace(self, settings=settings)


def _convert_integers_to_float(value: object) -> object:
    if isinstance(value, list):
        return list(map(_convert_integers_to_float, value))
    return float(value) if isinstance(value, int) else value
