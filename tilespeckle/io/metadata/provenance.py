"""Make metadata fit to store in an output: plain JSON values, with credentials and URL signatures removed."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from tilespeckle.io.metadata.conventions import in_utc
from tilespeckle.redaction import REDACTED, is_secret_key, redact_text
from tilespeckle.values import Attributes, Json

HIDDEN = ".tilespeckle"  # the group in which a store keeps its records


def plain(value: Any) -> Any:
    """Convert ``value`` to strict JSON types. Anything that JSON has no type for becomes text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.astype(str).tolist() if value.dtype.kind in "Mm" else value.tolist()
    if isinstance(value, Mapping):
        return {redact_text(str(key)): _convert_item(str(key), item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if value is None or isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return redact_text(str(value))


def _convert_item(key: str, value: Any) -> Any:
    is_secret = is_secret_key(key) and not isinstance(value, Real | None)
    return REDACTED if is_secret else plain(value)


def plain_attrs(attrs: Attributes) -> Json:
    return plain({key: value for key, value in attrs.items() if value is not None})


def plain_variable(variable: xr.Variable) -> xr.Variable:
    """A small variable in memory, fit to be stored: objects are text, and no encoding is inherited."""
    values = in_utc(variable) if variable.dtype.kind == "M" else variable.values
    if values.dtype.kind == "S":  # Latin-1 maps every byte to one character
        items = (redact_text(item.decode("latin-1")).encode("latin-1") for item in values.ravel().tolist())
        values = np.array(list(items), dtype=bytes).reshape(values.shape)
    elif values.dtype.kind in "OUT":
        items = (plain(item) for item in values.ravel().tolist())
        texts = [item if isinstance(item, str) else json.dumps(item) for item in items]
        values = np.array(texts, dtype=str).reshape(values.shape)
    stale_keys = ("units", "calendar") if values.dtype.kind in "Mm" else ()  # the writer encodes times anew
    attrs = {key: value for key, value in variable.attrs.items() if key not in stale_keys}
    return xr.Variable(variable.dims, values, plain_attrs(attrs))
