"""The base of the validated JSON objects in a manifest, whose stored keys are independent of their field names."""

from typing import Any

from pydantic import BaseModel, Field, ValidationError

from tilespeckle.values import create_newer_release_error


class StoredModel(BaseModel, frozen=True, extra="forbid", validate_by_name=True, serialize_by_alias=True):
    """Annotate every field with `map_to_key`.

    Give no field a default unless its key may be absent. A corrupt key is then a missing one, and is not mistaken for
    a key that a newer release added.
    """


def map_to_key(key: str) -> Any:
    """Return the annotation of a field that is stored under ``key``."""
    return Field(validation_alias=key, serialization_alias=key)


def raise_for_unknown_keys(error: ValidationError, store_name: str = "The store") -> None:
    """Raise InputError if unknown keys are the only cause of ``error``. ``store_name`` is for the message."""
    details = error.errors()
    if all(detail["type"] == "extra_forbidden" for detail in details):
        key_path = ".".join(map(str, details[0]["loc"]))
        raise create_newer_release_error(f"the key {key_path!r} in the manifest", store_name) from None
