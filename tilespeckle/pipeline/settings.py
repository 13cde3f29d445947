"""The validated options of `despeckle` with their filter and temporal method, and their stored form."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from tilespeckle import compat, filters
from tilespeckle.errors import OptionError
from tilespeckle.filters.base import Filter
from tilespeckle.filters.devices import DEFAULT_DEVICE
from tilespeckle.filters.network import NetworkFilter
from tilespeckle.pipeline.options import DespeckleOptions
from tilespeckle.speckle import Nodata, NoiseArgument, NoiseModel, Units
from tilespeckle.temporal import get_method_class
from tilespeckle.temporal.base import SpatialOnly, TemporalFilter
from tilespeckle.temporal.interfaces import get_default_method_name, supports_filter
from tilespeckle.values import DEFAULT_FILTER, DEFAULT_TEMPORAL, Json
from tilespeckle.window import Shape


@dataclass(frozen=True)
class Settings:
    filter: Filter
    method: type[TemporalFilter]
    span: int | None
    looks: float | None
    noise: NoiseArgument
    units: Units | None
    output_units: Units | None
    nodata: Nodata
    tile: Shape | None
    filter_is_default: bool
    method_is_default: bool
    uncertainty: bool
    covariance: bool  # whether a matrix is formed from complex channels
    device: str  # like `tile` it is not in `to_json`, so an output can be continued on another

    @classmethod
    def of(
        cls,
        filter: str | Filter | None = None,
        temporal: str | None = None,
        *,
        filter_options: Mapping[str, object] | None = None,
        **options: object,
    ) -> Settings:
        """Return the settings for ``filter`` with its ``filter_options``, and for the fields of `DespeckleOptions`."""
        validated = DespeckleOptions.from_options({"temporal": temporal, **options})
        spatial_filter = _create_filter(filter, filter_options or {})
        return cls(
            filter=spatial_filter,
            method=_select_method(validated.temporal, spatial_filter),
            span=validated.span,
            looks=validated.looks,
            noise=validated.noise,
            units=validated.units,
            output_units=validated.output_units,
            nodata=validated.nodata,
            tile=validated.tile,
            filter_is_default=filter is None,
            method_is_default=validated.temporal is None,
            uncertainty=validated.uncertainty,
            covariance=validated.covariance,
            device=validated.device,
        )

    def __post_init__(self) -> None:
        if self.device != DEFAULT_DEVICE and not isinstance(self.filter, NetworkFilter):
            raise OptionError(
                f"device is {self.device!r}, but the filter {self.filter.name} runs only on device='cpu'. "
                "Omit device, or use the filter learned."
            )
        if self.uncertainty and not isinstance(self.filter, NetworkFilter):
            raise OptionError(f"filter={self.filter.name!r} does not support uncertainty=True. Use filter='learned'.")
        if self.uncertainty and self.pools and not self.method.supports_uncertainty:
            raise OptionError(
                f"temporal={self.method.name!r} does not support uncertainty=True. Use temporal='neighbours' or 'none'."
            )

    @property
    def pools(self) -> bool:
        return self.method is not SpatialOnly and self.span != 1

    @property
    def may_read(self) -> bool:
        """If the noise and the units are both given, nothing is read before the result is computed."""
        return self.noise is None or self.units is None

    @property
    def follows_noise(self) -> bool:
        """Noise that the user states holds throughout. An estimate gives way where the pixels contradict it."""
        return self.noise is None and self.looks is None and self.filter.uses_noise

    def method_for(self, filter: Filter) -> type[TemporalFilter]:
        """The method across dates over the filter that is used, which may stand in for the one that was asked for."""
        if supports_filter(self.method, filter):
            return self.method
        return get_method_class(get_default_method_name(filter))

    def for_matrices(self) -> Settings:
        """The dates of a matrix are not pooled."""
        return replace(self, filter=self.filter.model_copy(update=self.filter.matrix_options), method=SpatialOnly)

    def to_json(self) -> Json:
        """All that was asked for that decides pixels, under the keys of a recipe.

        Whatever is unset is left out, and so is an option at its default: a new option changes no earlier record.
        """
        asked = {
            "input.units": self.units,
            "input.nodata": self.nodata,
            "filter.name": self.filter.name,
            DEFAULT_FILTER: self.filter_is_default or None,
            **{f"filter.{key}": value for key, value in self.filter.get_changed_options().items()},
            "filter.temporal": self.method.name,
            DEFAULT_TEMPORAL: self.method_is_default or None,
            "filter.uncertainty": self.uncertainty or None,
            "filter.span": None if self.method.name == "none" else self.span or "all",
            "filter.looks": self.looks,
            "filter.noise": _noise_to_json(self.noise),
            "output.units": self.output_units,
        }
        return strict_json({key: value for key, value in asked.items() if value is not None})


def strict_json(value: Mapping[str, object]) -> Json:
    """A value as it comes back from a store, so that the two can be compared."""
    return json.loads(json.dumps(value, default=lambda other: np.asarray(other).tolist()), parse_constant=str)


def differences(old: Mapping[str, object], new: Mapping[str, object]) -> list[str]:
    """In what two sets of settings differ. Asking for a default twice is no change, whichever it is."""
    ignored = {DEFAULT_FILTER, DEFAULT_TEMPORAL}
    if old.get(DEFAULT_FILTER) and new.get(DEFAULT_FILTER):
        ignored.add("filter.name")
    if old.get("filter.temporal") == compat.FORMER_TEMPORAL and new.get(DEFAULT_TEMPORAL):
        ignored.add("filter.temporal")
    keys = (key for key in {**new, **old} if key not in ignored and old.get(key) != new.get(key))
    return [f"{key} was {_shown(old.get(key))} and is {_shown(new.get(key))}" for key in keys]


def _shown(value: object) -> str:
    return "unset" if value is None else f"{value!r:.60}"


def _noise_to_json(noise: NoiseArgument) -> Json | None:
    if isinstance(noise, Mapping):
        return {str(key): _noise_to_json(value) for key, value in noise.items()}
    return noise.to_dict() if isinstance(noise, NoiseModel) else None


def _create_filter(filter: str | Filter | None, options: Mapping[str, object]) -> Filter:
    overrides = {key: value for key, value in options.items() if value is not None}
    if isinstance(filter, Filter):
        return filter.create(filter.get_options() | overrides) if overrides else filter
    return filters.make_filter(filters.DEFAULT if filter is None else filter, **overrides)


def _select_method(name: str | None, filter: Filter) -> type[TemporalFilter]:
    default_name = get_default_method_name(filter)
    method = get_method_class(default_name if name is None else name)
    if not supports_filter(method, filter):
        raise OptionError(
            f"temporal={method.name!r} does not support filter={filter.name!r}. "
            f"Omit temporal, which selects {default_name!r}, or use the default filter."
        )
    return method
