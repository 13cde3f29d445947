"""Plain values, as stores keep them: JSON, and digests of it.

No name in the code reaches a store. A class spells out its stored keys in ``to_json`` and ``from_json``, and its
hashed names in ``get_hash_key``. Those strings must never change; the class and its fields can be renamed freely.
"""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from numbers import Number
from typing import Any

import numpy as np

from tilespeckle.errors import InputError
from tilespeckle.version import __version__

Json = dict[str, Any]  # a JSON object. Its values are of any type, by the nature of JSON

Attributes = Mapping[Any, Any]  # xarray's attributes or GDAL's tags, which can hold anything

DEFAULT_FILTER = "filter.default"  # among recorded settings, the key that says that no filter was named
DEFAULT_TEMPORAL = "filter.temporal.default"  # and the same of the method across dates


def digest(*values: object) -> str:
    """Return a fingerprint of ``values`` that is the same in every process and every release.

    Each value is a primitive, a plain tuple, list or dict of values, or an object whose ``get_hash_key()`` returns a
    type name and a dict of values. Anything else raises TypeError.
    """
    return hashlib.sha256(_format_for_digest(values).encode()).hexdigest()[:24]


def _format_for_digest(value: Any) -> str:
    """Return the hashed text of ``value``. It is a Python literal, with ``Name(key=value)`` for a hash key."""
    if value is None or isinstance(value, bool | np.generic | datetime):
        return repr(value)
    for base_type in (float, int, str):
        if isinstance(value, base_type):
            return base_type.__repr__(value)  # the repr of a subclass, such as an enum, may contain its name
    if type(value) is tuple:
        items = ", ".join(map(_format_for_digest, value))
        return f"({items},)" if len(value) == 1 else f"({items})"
    if type(value) is list:
        return f"[{', '.join(map(_format_for_digest, value))}]"
    if type(value) is dict:
        entries = (f"{_format_for_digest(key)}: {_format_for_digest(item)}" for key, item in value.items())
        return f"{{{', '.join(entries)}}}"
    if isinstance(value, Number):
        return repr(value)
    if not hasattr(value, "get_hash_key"):
        raise TypeError(f"Cannot hash a {type(value).__name__}: it is not a primitive, and has no get_hash_key().")
    type_name, fields = value.get_hash_key()
    arguments = (f"{key}={_format_for_digest(item)}" for key, item in fields.items())
    return f"{type_name}({', '.join(arguments)})"


def create_newer_release_error(unknown_item: str, store_name: str = "The store") -> InputError:
    """Return the error for a store that contains ``unknown_item``, such as "the key 'noise' in a layer"."""
    return InputError(
        f"{store_name} was written by a newer release: tilespeckle {__version__} does not know {unknown_item}. "
        "Upgrade tilespeckle."
    )


@contextmanager
def consume_keys(stored: Mapping[str, Any], description: str) -> Iterator[Json]:
    """Yield a copy of the JSON object ``stored``, from which the block pops every key that it knows.

    Raise InputError if a key is missing or remains. ``description`` names the object in the message, as in "a layer".
    """
    remaining = dict(stored)
    try:
        yield remaining
    except KeyError as error:
        raise InputError(f"The store's metadata are corrupt: the key {error} is missing in {description}.") from error
    if remaining:
        raise create_newer_release_error(f"the key {next(iter(remaining))!r} in {description}")
