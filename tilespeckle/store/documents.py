"""Zarr's metadata files as JSON documents, by their keys in a store. Both Zarr formats are understood."""

from __future__ import annotations

import base64
import json
import math
import struct
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from tilespeckle.values import Json

Document = Json

NAMES = (".zarray", ".zattrs", ".zgroup", ".zmetadata", "zarr.json")


def is_document(key: str) -> bool:
    return key.rpartition("/")[2] in NAMES


def parse(data: bytes | None) -> Document | None:
    with suppress(ValueError):
        return found if isinstance(found := json.loads(data or b""), dict) else None
    return None


def serialise(document: Document) -> bytes:
    return json.dumps(document, indent=2).encode()


def added(live: Document, recorded: Document) -> Document:
    """The entries of ``live``, however deep, that ``recorded`` lacks."""
    found = {key: value for key, value in live.items() if key not in recorded}
    for key in live.keys() & recorded.keys():
        if isinstance(live[key], dict) and isinstance(recorded[key], dict) and (own := added(live[key], recorded[key])):
            found[key] = own
    return found


def merged(ours: Document, others: Document) -> Document:
    """Both documents in one. Where they differ, ours counts."""
    both = (key for key in ours if isinstance(ours[key], dict) and isinstance(others.get(key), dict))
    return others | ours | {key: merged(ours[key], others[key]) for key in both}


def holds(key: str, live: Document, recorded: Document) -> bool:
    """Whether a document still says all that was recorded. It may say more.

    The root's attributes may be gone, since xarray replaces them whenever a user adds a variable.
    """
    path = {".zattrs": (), ".zmetadata": ("metadata", ".zattrs"), "zarr.json": ("attributes",)}.get(key)
    lost = added(recorded, live)
    if path is not None:
        for step in path:
            if lost.keys() - {step}:
                return False
            lost = lost.get(step, {})
    elif lost:
        return False
    return json.dumps(merged(recorded, live), sort_keys=True) == json.dumps(merged(live, recorded), sort_keys=True)


def arrays_in(documents: Mapping[str, Document]) -> Iterator[tuple[str, Document, list[str]]]:
    """The name, document and dimensions of each array at the root. Consolidated entries are included."""
    for key, document in documents.items():
        name, _, file = key.partition("/")
        if key == ".zmetadata":
            yield from arrays_in(document.get("metadata", {}))
        elif key == "zarr.json":
            yield from arrays_in((document.get("consolidated_metadata") or {}).get("metadata", {}))
        elif file == ".zarray":
            yield name, document, documents.get(f"{name}/.zattrs", {}).get("_ARRAY_DIMENSIONS", [])
        elif file in ("", "zarr.json") and document.get("node_type") == "array":
            yield name, document, document.get("dimension_names") or []


def sizes_in(documents: Mapping[str, Document]) -> dict[str, int]:
    return {dim: size for _, one, dims in arrays_in(documents) for dim, size in zip(dims, one["shape"], strict=False)}


def resize(documents: Mapping[str, Document], sizes: Mapping[str, int]) -> None:
    for _, document, dims in arrays_in(documents):
        if dims:
            document["shape"] = [sizes.get(dim, size) for dim, size in zip(dims, document["shape"], strict=True)]


def nodata_unlike_fill(array: Document) -> Any:
    """An array's nodata as Zarr spells a fill value, if its fill value is another. Otherwise None.

    In Zarr 3, xarray keeps nodata in an attribute, and may leave the fill value at 0.
    """
    nodata = array.get("attributes", {}).get("_FillValue")
    if isinstance(nodata, str) and str(array.get("data_type")).startswith("float"):
        (nodata,) = struct.unpack("<d", base64.b64decode(nodata))
        nodata = nodata if math.isfinite(nodata) else json.dumps(nodata)
    elif not isinstance(nodata, int | float):
        return None
    return None if nodata == array["fill_value"] else nodata
