"""The base of the models that validate options, whether they come from Python, the command line or a recipe.

The ``description`` of a field completes the error message "NAME is VALUE; it must be ...".
"""

from __future__ import annotations

import operator
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from tilespeckle.errors import OptionError, TilespeckleError


class OptionsModel(BaseModel):
    # Strict, so that a type converts only what its validators name. Deferred, so that an unused model costs nothing.
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, defer_build=True)

    @classmethod
    def from_options(cls, options: Mapping[str, Any], context: object = None) -> Self:
        """Return the validated ``options``, or raise `OptionError` for the first invalid one.

        ``context`` is passed to the validators.
        """
        try:
            return cls.model_validate(options, context=context)
        except ValidationError as error:
            details = error.errors()[0]
        # Raised outside the handler, because the ValidationError quotes values without redacting them.
        raise OptionError(_format_error(cls, options, details["loc"], details))


def _format_error(
    model: type[BaseModel], options: Mapping[str, Any], location: tuple[Any, ...], details: Mapping[str, Any]
) -> str:
    """Return the message for pydantic's error ``details``, at ``location`` within the ``options`` of ``model``."""
    cause = details.get("ctx", {}).get("error")
    if not location:
        return str(cause)
    name, *inner_location = location
    field = model.model_fields.get(name)
    if field is None:
        return f"Unknown option {name!r}. Choose from: {', '.join(model.model_fields)}."
    table_model = field.annotation
    if isinstance(table_model, type) and issubclass(table_model, OptionsModel):
        if name not in options:
            return f"[{name}] is missing."
        if not isinstance(options[name], dict):
            return f"[{name}] is {options[name]!r}; it must be a table."
        message = _format_error(table_model, options[name], tuple(inner_location), details)
        return f"[{name}] {message}" if inner_location else f"in [{name}]: {message}"
    if name not in options:
        return f"{name} is missing."
    if isinstance(cause, TilespeckleError):
        return str(cause)
    return f"{name} is {options[name]!r}; it must be {field.description}."


def split_items(value: object) -> tuple[Any, ...]:
    """Return the items of ``value``, which is None, one item, an iterable, or text with commas."""
    if value is None:
        return ()
    if isinstance(value, str):
        return tuple(item.strip() for item in value.split(",") if item.strip())
    is_scalar = not isinstance(value, Iterable) or getattr(value, "ndim", None) == 0
    return (value,) if is_scalar else tuple(value)  # type: ignore[arg-type]


def parse_pair(value: object) -> tuple[Any, ...] | None:
    """Return the items of ``value``, with a single item repeated, or None if ``value`` is None."""
    if value is None:
        return None
    items = split_items(value)
    return (items[0], items[0]) if len(items) == 1 else items


def _convert_bool(value: object) -> object:
    return bool(value) if isinstance(value, np.bool_) else value


def _convert_integer(value: Any) -> object:
    if not isinstance(value, bool):
        with suppress(TypeError):
            return operator.index(value)
    return value


def _convert_numeric_text(value: object) -> object:
    return float(value) if isinstance(value, str) else value


Flag = Annotated[bool, BeforeValidator(_convert_bool), Field(description="True or False")]
PositiveInteger = Annotated[int, Field(ge=1), BeforeValidator(_convert_integer)]
Number = Annotated[float, BeforeValidator(_convert_numeric_text)]
FiniteNumber = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_convert_numeric_text)]
