"""The options of `open_stack`, which are also flags of the commands and keys of a recipe's ``[input]`` table."""

from __future__ import annotations

import math
import os
import posixpath
from collections.abc import Mapping
from datetime import datetime
from functools import cached_property
from typing import Annotated, Any, Self

import pandas as pd
import xarray as xr
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from tilespeckle.errors import OptionError, make_unknown_name_error
from tilespeckle.io.metadata import names
from tilespeckle.io.metadata.grid import Box, is_in_degrees
from tilespeckle.io.read.target import Target, is_geobox, parse_crs
from tilespeckle.io.storage import files, remote
from tilespeckle.options import FiniteNumber, Flag, Number, OptionsModel, parse_pair, split_items

CALIBRATIONS = ("sigma0", "beta0", "gamma0", "raw")
_FREQUENCIES = ("A", "B")
_MIN_RESOLUTION = 1e-12  # in degrees or metres. Beyond these limits, pixel coordinates overflow
_MAX_RESOLUTION = 1e9
_PERIODS_BY_LENGTH = {len("2024"): "Y", len("2024-01"): "M"}
_DATE_DESCRIPTION = "a date such as 2024-01-31 or 2024-01-31T05:11"


def _split_bbox(value: object) -> tuple[Any, ...] | None:
    if isinstance(value, str):
        return tuple(value.replace(",", " ").split())
    return None if value is None else split_items(value)


def _check_bbox(bbox: Box | None) -> Box | None:
    if bbox is not None:
        west, south, east, north = bbox
        crosses_antimeridian = is_in_degrees(bbox) and west > 0 > east  # as in GeoJSON
        if not (south < north and (west < east or crosses_antimeridian)):
            raise ValueError("the box is empty")
    return bbox


def _parse_time(value: object) -> datetime:
    """Return ``value`` in UTC. A year, a month or a day stands for its first second."""
    text = str(value).strip()
    time = names.parse_time(text)
    if time is None and text[:4].isdigit() and len(text) in _PERIODS_BY_LENGTH:
        time = names.parse_time(f"{text}-01-01"[:10])
    if time is None:
        raise ValueError("not a date")
    return time


def _parse_start(value: object) -> datetime:
    return datetime.min if value is None else _parse_time(value)


def _parse_end(value: object) -> datetime:
    """Return ``value`` in UTC. A year, a month or a day stands for its last second."""
    if value is None:
        return datetime.max
    text = str(value).strip()
    time = _parse_time(text)
    if time.time() != datetime.min.time() or ":" in text:
        return time
    period = pd.Period(time, _PERIODS_BY_LENGTH.get(len(text), "D"))
    return period.end_time.floor("s").to_pydatetime()


def _parse_listed_date(value: object) -> datetime:
    try:
        return _parse_time(value)
    except ValueError:
        raise OptionError(f"dates contains {value!r}; each must be {_DATE_DESCRIPTION}.") from None


def _parse_dates(value: object) -> str | tuple[datetime, ...] | dict[str, datetime]:
    """Return a ``strptime`` format, the dates in order, or the dates by normalised path."""
    if isinstance(value, Mapping):
        return {
            posixpath.normpath("/".join(files.split_path(str(path)))): _parse_listed_date(date)
            for path, date in value.items()
        }
    if isinstance(value, str) and "%" in value:
        return value.strip()
    items = split_items(value)
    if len(items) == 1 and "%" in str(items[0]):
        return items[0]
    return tuple(map(_parse_listed_date, items))


def _parse_bands(value: object) -> tuple[str, ...]:
    return tuple(map(str, split_items(value)))


def _drop_nan(values: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(value for value in values if not math.isnan(value))


def _parse_calibration(value: object) -> str:
    calibration = str(value).lower()
    if calibration not in CALIBRATIONS:
        raise make_unknown_name_error("calibration", value, CALIBRATIONS)
    return calibration


def _parse_frequency(value: object) -> str | None:
    if value is None:
        return None
    frequency = str(value).upper()
    if frequency not in _FREQUENCIES:
        raise make_unknown_name_error("frequency", value, _FREQUENCIES)
    return frequency


def _check_web_url(url: str | None) -> str | None:
    if url is not None and not remote.is_http_url(url):
        raise ValueError("not an HTTP URL")
    return url


def _check_nonzero(number: float | None) -> float | None:
    if number == 0:
        raise ValueError("zero")
    return number


def _split_resolution(value: object) -> tuple[Any, ...] | None:
    return parse_pair(getattr(value, "xy", value))  # odc-geo's Resolution has `xy`


def _normalise_resolution(resolution: tuple[float, float] | None) -> tuple[float, float] | None:
    """Return the width and the height of a pixel. The height may be negative, as in a transform."""
    if resolution is None:
        return None
    width, height = resolution
    if not all(_MIN_RESOLUTION <= size <= _MAX_RESOLUTION for size in (width, abs(height))):
        raise ValueError("out of range")
    return width, abs(height)


def _check_like(like: object) -> object:
    if not (isinstance(like, str | os.PathLike | xr.DataArray | xr.Dataset | None) or is_geobox(like)):
        raise ValueError("unsupported type")
    return like


def _parse_dem(value: object) -> tuple[str, ...]:
    if value is None:
        return ()
    paths = (value,) if isinstance(value, str | xr.DataArray) else split_items(value)
    if not (paths and all(isinstance(path, str | os.PathLike) and path for path in paths)):
        raise ValueError("not paths")
    return tuple(map(files.to_absolute_path, paths))


class ReadOptions(OptionsModel):
    bbox: Annotated[
        tuple[FiniteNumber, FiniteNumber, FiniteNumber, FiniteNumber] | None,
        BeforeValidator(_split_bbox),
        AfterValidator(_check_bbox),
        Field(description="four numbers: west, south, east, north, with west below east and south below north"),
    ] = None
    start: Annotated[datetime, BeforeValidator(_parse_start), Field(description=_DATE_DESCRIPTION)] = datetime.min
    end: Annotated[datetime, BeforeValidator(_parse_end), Field(description=_DATE_DESCRIPTION)] = datetime.max
    bands: Annotated[tuple[str, ...], BeforeValidator(_parse_bands)] = ()
    nodata: Annotated[
        tuple[Number, ...],
        BeforeValidator(split_items),
        AfterValidator(_drop_nan),
        Field(description="a number, or a list of numbers"),
    ] = ()
    scale: Annotated[
        FiniteNumber | None, AfterValidator(_check_nonzero), Field(description="a finite number other than 0")
    ] = None
    offset: Annotated[FiniteNumber | None, Field(description="a finite number")] = None
    dates: Annotated[
        Any, BeforeValidator(_parse_dates), Field(description="a format such as %d.%m.%y, or dates in order or by file")
    ] = ()
    calibration: Annotated[str, BeforeValidator(_parse_calibration)] = "sigma0"
    denoise: Flag = True
    frequency: Annotated[str | None, BeforeValidator(_parse_frequency)] = None
    collection: Annotated[str | None, Field(description="the id of a STAC collection")] = None
    sign: Annotated[
        str | None, AfterValidator(_check_web_url), Field(description="the URL of a service that signs URLs")
    ] = None
    crs: Annotated[str | None, BeforeValidator(parse_crs)] = None
    resolution: Annotated[
        tuple[Number, Number] | None,
        BeforeValidator(_split_resolution),
        AfterValidator(_normalise_resolution),
        Field(
            description=f"a pixel size above 0, or a width and a height, from {_MIN_RESOLUTION:g} to "
            f"{_MAX_RESOLUTION:g}"
        ),
    ] = None
    like: Annotated[Any, AfterValidator(_check_like), Field(description="a file, an xarray object or a GeoBox")] = None
    dem: Annotated[
        tuple[str, ...],
        BeforeValidator(_parse_dem),
        Field(description="the path or the URL of a raster or a directory, or a list. Write an array first"),
    ] = ()
    verify_checksums: Flag = True

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        if self.start > self.end:
            raise OptionError(f"start ({self.start}) is after end ({self.end}). Swap them.")
        if self.like is not None and (self.crs is not None or self.resolution is not None):
            raise OptionError("like cannot be combined with crs or resolution, because it sets both. Omit one of them.")
        return self

    @cached_property
    def target(self) -> Target:
        return Target(self.crs, self.resolution, self.like, self.dem, self.verify_checksums)
