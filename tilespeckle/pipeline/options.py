"""The options of `despeckle`, which are also flags of its command and keys in several tables of a recipe."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from tilespeckle.filters.devices import DEFAULT_DEVICE, parse_device
from tilespeckle.options import Flag, Number, OptionsModel, PositiveInteger, parse_pair
from tilespeckle.speckle import MAX_LOOKS, MIN_LOOKS, NoiseModel, Units, parse_units, recognise_units


def _parse_optional_units(value: Any) -> Units | None:
    return None if value is None else parse_units(value)


def _parse_output_units(value: object) -> object:
    return recognise_units(value) or value


def _check_noise(noise: object) -> object:
    if not isinstance(noise, NoiseModel | Mapping | None):
        raise ValueError("unsupported type")
    return noise


InputUnits = Annotated[Units | None, BeforeValidator(_parse_optional_units)]
OutputUnits = Annotated[
    Literal["intensity", "amplitude", "dB"] | None,
    BeforeValidator(_parse_output_units),
    Field(description="intensity, amplitude or dB"),
]
Tile = Annotated[
    tuple[PositiveInteger, PositiveInteger] | None,
    BeforeValidator(parse_pair),
    Field(description="a number of pixels above 0, or (rows, columns)"),
]
Device = Annotated[str, BeforeValidator(parse_device)]
_Noise = Annotated[Any, AfterValidator(_check_noise), Field(description="a NoiseModel. For a number, use looks")]


class FilterOptions(OptionsModel):
    """The options that a recipe has in its ``[filter]`` table."""

    temporal: Annotated[str | None, Field(description="the name of a temporal method")] = None
    span: Annotated[PositiveInteger | None, Field(description="a number of dates, 1 or more")] = None
    looks: Annotated[
        Annotated[Number, Field(ge=MIN_LOOKS, le=MAX_LOOKS)] | None,
        Field(description=f"a number from {MIN_LOOKS:g} to {MAX_LOOKS:g}"),
    ] = None
    uncertainty: Flag = False
    covariance: Flag = False


class DespeckleOptions(FilterOptions):
    noise: _Noise = None
    units: InputUnits = None
    output_units: OutputUnits = None
    nodata: Any = None  # records contain it unconverted; `Variable` validates it for every function
    tile: Tile = None
    device: Device = DEFAULT_DEVICE
