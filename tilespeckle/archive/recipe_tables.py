"""The tables of a recipe. An option that Python and the command also have is validated by the same model or type.

The validation context is the recipe's directory, against which relative paths are resolved.
"""

from __future__ import annotations

import glob
import os
from datetime import date
from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator, ConfigDict, Field, ValidationInfo, field_validator, model_validator

from tilespeckle import filters
from tilespeckle.errors import OptionError, make_unknown_name_error
from tilespeckle.filters.devices import DEFAULT_DEVICE
from tilespeckle.io.metadata.names import parse_time
from tilespeckle.io.read.selection import Selection
from tilespeckle.io.storage import files, remote
from tilespeckle.options import Number, OptionsModel, PositiveInteger
from tilespeckle.pipeline.options import Device, FilterOptions, InputUnits, OutputUnits, Tile
from tilespeckle.speckle import MAX_RHO, NoiseModel
from tilespeckle.values import Json

DEFAULT_SPAN = 8


def resolve_path(path: str, base_directory: Path) -> str:
    return path if remote.is_url(path) else os.path.join(base_directory, os.path.expanduser(path))


def _resolve_pattern(pattern: object, base_directory: Path) -> str:
    """Like `resolve_path`, but escape wildcards in ``base_directory`` if ``pattern`` has wildcards itself."""
    if not (isinstance(pattern, str) and pattern):
        raise ValueError("not a path")
    path = resolve_path(pattern, base_directory)
    if remote.is_url(pattern) or not glob.has_magic(pattern) or files.exists(path):
        return path
    return resolve_path(pattern, Path(glob.escape(str(base_directory))))


def _parse_withdrawn_time(value: str | date) -> str:
    """Return ``value`` in ISO 8601, as a day or as a minute in UTC."""
    time = parse_time(value)
    if time is None:
        raise OptionError(f"withdraw contains {value!r}; each must be a date such as 2024-01-31 or 2024-01-31T05:11.")
    return time.isoformat()[:16].removesuffix("T00:00")


def _parse_span(value: object) -> object:
    return None if value == "all" else value


class _Table(OptionsModel):
    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, table: object) -> object:
        if isinstance(table, dict):
            valid_keys = cls.list_keys(table)
            for key in table:
                if key not in valid_keys:
                    raise make_unknown_name_error("key", key, valid_keys)
        return table

    @classmethod
    def list_keys(cls, table: Json) -> list[str]:
        return list(cls.model_fields)


class InputTable(_Table, Selection):
    source: Annotated[list[str], Field(min_length=1, description="a path, a pattern or a URL, or a list of them")]
    units: InputUnits = None
    withdraw: Annotated[
        list[Annotated[str, BeforeValidator(_parse_withdrawn_time)]],
        Field(default_factory=list, description="a list of dates"),
    ]

    @field_validator("source", "dem", mode="before")
    @classmethod
    def _resolve_patterns(cls, value: object, info: ValidationInfo[Path]) -> list[str]:
        patterns = value if isinstance(value, list) else [value]
        return [_resolve_pattern(pattern, info.context) for pattern in patterns]

    @field_validator("like", mode="before")
    @classmethod
    def _resolve_like(cls, value: object, info: ValidationInfo[Path]) -> object:
        return resolve_path(value, info.context) if isinstance(value, str) and value else value

    @field_validator("dates", mode="before")
    @classmethod
    def _reject_date_list(cls, value: object) -> object:
        """A list assigns dates by position, which changes when scenes are added."""
        if not isinstance(value, str | dict):
            raise OptionError(f"dates is {value!r}; it must be a format such as %d.%m.%y, or a table of dates by file.")
        return value


_Correlation = Annotated[Number | None, Field(description=f"a number from 0 to {MAX_RHO:g}")]


class FilterTable(_Table, FilterOptions):
    """Its extra keys are the options of the filter."""

    model_config = ConfigDict(extra="allow")

    name: Annotated[str | None, Field(description="the name of a filter")] = None
    span: Annotated[
        PositiveInteger | None,
        BeforeValidator(_parse_span),
        Field(description='a number of dates, 1 or more, or "all"'),
    ] = DEFAULT_SPAN
    rho_x: _Correlation = None
    rho_y: _Correlation = None
    rho_t: _Correlation = None

    @classmethod
    def list_keys(cls, table: Json) -> list[str]:
        return [*cls.model_fields, *filters.get_filter_class(table.get("name", filters.DEFAULT)).model_fields]

    @property
    def noise(self) -> NoiseModel | None:
        correlations = self.model_dump(include={"rho_x", "rho_y", "rho_t"}, exclude_none=True)
        if not correlations:
            return None
        if self.looks is None:
            raise OptionError(f"{next(iter(correlations))} is part of a complete noise model: give looks too.")
        return NoiseModel(self.looks, **correlations)


class OutputTable(_Table):
    """`Encoding` validates the values of ``zarr_format``, ``max_error`` and ``codec``."""

    path: Annotated[str, Field(min_length=1, description="a path or a URL")]
    units: OutputUnits = None
    zarr_format: Annotated[int, Field(description="2 or 3")] = 2
    max_error: Annotated[float | str | None, Field(description='a fraction, or "auto"')] = None
    codec: Annotated[str | None, Field(description="the name of a codec")] = None


class ComputeTable(_Table):
    scheduler: Annotated[str | None, Field(description="an address such as tcp://HOST:PORT")] = None
    workers: Annotated[PositiveInteger | None, Field(description="1 or more")] = None
    tile: Tile = None
    device: Device = DEFAULT_DEVICE


class Tables(_Table):
    input: InputTable
    filter: FilterTable = Field(default_factory=FilterTable.model_construct)
    output: OutputTable
    compute: ComputeTable = Field(default_factory=ComputeTable.model_construct)
