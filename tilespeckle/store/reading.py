"""Read a tilespeckle store by its records, so that a lost or moved chunk is never taken for pixels."""

from __future__ import annotations

import math
import posixpath
import shlex
import zipfile
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import xarray as xr
from pydantic import ValidationError

from tilespeckle.errors import BadFileError, StorageError
from tilespeckle.io.metadata.conventions import space_dims
from tilespeckle.io.metadata.provenance import HIDDEN
from tilespeckle.io.read.formats import ZARR_MARKS
from tilespeckle.io.read.layer import Layer
from tilespeckle.io.storage import files, handles, remote
from tilespeckle.io.storage.block_cache import read_blocks
from tilespeckle.io.storage.folder import Directory
from tilespeckle.speckle import Values
from tilespeckle.store.commit import is_sound
from tilespeckle.store.layout import Layout
from tilespeckle.store.records import (
    MANIFEST,
    MOVE,
    ROOT_FILES,
    SPARE,
    Checksums,
    Manifest,
    Slot,
    checksum,
    parse_checksums,
)
from tilespeckle.store.schema import raise_for_unknown_keys
from tilespeckle.tiling.source import Plane, Source
from tilespeckle.window import Shape, Window

_CONCURRENT_REQUESTS = 8


class _ZipHandle(zipfile.ZipFile):
    def __init__(self, path: str) -> None:
        super().__init__(path)
        metadata_names = [name for name in self.namelist() if files.get_name(name) in ZARR_MARKS]
        self.store_root = posixpath.dirname(min(metadata_names, key=lambda name: name.count("/"), default=""))


class _ZippedStore(Directory):
    """A store in a local zip, for reading only."""

    def get(self, key: str) -> bytes | None:
        handle_key = _ZipHandle, self.url, files.get_version(self.url)
        with handles.acquire_handle(handle_key, partial(_ZipHandle, self.url)) as archive, suppress(KeyError):
            return archive.read(posixpath.join(archive.store_root, key))
        return None


def _open_store(path: str) -> Directory:
    return _ZippedStore(path) if files.get_suffix(path) == ".zip" and not remote.is_url(path) else Directory(path)


def _create_checksum_error(store: str, key: str, problem: str, *, is_input: bool = True) -> BadFileError:
    """``is_input`` is False for the store that an archive is updating, whose checksums always apply."""
    is_writable = not remote.is_http_url(store) and files.get_suffix(store) != ".zip"
    command = f"tilespeckle verify --repair {shlex.quote(store) if is_writable else 'ORIGINAL_STORE'}"
    message = (
        f"{files.join_path(store, key)} {problem}. If a run has revised the store since it was opened, open it again. "
        f"Otherwise repair it with `{command}` (in Python, verify(path, repair=True)), or write it again if it was "
        "not computed directly from files that still exist."
    )
    if is_input:
        message += (
            " If it was edited on purpose, read it with verify_checksums=False (on the command line, "
            "--no-verify-checksums; in a recipe, `verify_checksums = false` under [input])."
        )
    return BadFileError(message, store)


def _describe_mismatch(data: bytes | None) -> str:
    return "is missing" if data is None else "does not match its checksum"


@lru_cache(maxsize=32)
def _recorded(store: str, key: str, layout: Layout) -> Checksums | None:
    return parse_checksums(_open_store(store).get(key), layout)


@dataclass(frozen=True, eq=False)
class StoredPlane(Source):
    store: str
    name: str
    place: Plane  # in its array
    record: str  # the key of its checksums
    layout: Layout
    is_input: bool = False

    @property
    def shape(self) -> Shape:
        return self.layout.size

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.layout.dtype)

    def fingerprint(self, plane: Plane) -> str:
        return self.record

    def read(self, plane: Plane, window: Window) -> Values:
        (rows, columns), out = self.layout.cell, np.empty(window.shape, self.dtype)
        cells = Window(window.top // rows * rows, window.left // columns * columns, window.bottom, window.right)
        for place, cell in self.layout.cells(cells):
            shared = cell & window
            out[shared.get_slices_in(window)] = self.layout.decode(self._chunk(place))[shared.get_slices_in(cell)]
        return out

    def _chunk(self, place: str) -> bytes | None:
        key = self.layout.key(self.name, self.place, place)
        if (_recorded(self.store, self.record, self.layout) or {}).get(place, "") is None and remote.is_url(self.store):
            return None  # a bucket that may not be listed would refuse the request
        for _ in range(2):  # the record in the cache may be out of date, and bytes may be spoilt on their way
            data = _open_store(self.store).get(key)
            checksums = _recorded(self.store, self.record, self.layout)
            if checksums is not None and self._matches(data, checksums[place]):
                return data
            _recorded.cache_clear()
        if checksums is None:
            raise _create_checksum_error(self.store, self.record, "is missing or corrupt", is_input=self.is_input)
        raise _create_checksum_error(self.store, key, _describe_mismatch(data), is_input=self.is_input)

    def _matches(self, data: bytes | None, expected_checksum: str | None) -> bool:
        """xarray's append mode rewrites unchanged pixels as other bytes. Encoding them again gives the original."""
        if checksum(data) == expected_checksum:
            return True
        if data is not None and self.layout.bound is None:  # lossy encoding would hide small changes
            with suppress(Exception):  # each codec has its own error for bytes that do not decode
                return checksum(self.layout.encode(self.layout.decode(data))) == expected_checksum
        return False


def _read_optional(store: Directory, key: str) -> bytes | None:
    """Read a file that usually does not exist. A server that may not be listed refuses such a request."""
    try:
        return store.get(key)
    except StorageError as error:
        if remote.is_url(store.url) and error.is_permission_error:
            return None
        raise


def _read_manifests(store: Directory) -> list[Manifest]:
    """Return the manifest and its spare, as far as they are intact. A store of another program has neither."""
    get = partial(_read_optional, store)
    texts = {key: text for key in (MANIFEST, SPARE) if (text := get(key)) is not None}
    manifests = [manifest for key, text in texts.items() if (manifest := Manifest.parse(text, key, get, store.url))]
    if texts and not manifests:
        raise _create_checksum_error(store.url, MANIFEST, "is corrupt, and has no intact spare")
    return manifests


def _find_mismatches(store: Directory, manifest: Manifest, keys: Collection[str]) -> dict[str, bytes | None]:
    with ThreadPoolExecutor(_CONCURRENT_REQUESTS) as pool:
        read_all = pool.map if remote.is_url(store.url) else map
        contents = dict(zip(keys, read_all(partial(_read_optional, store), keys), strict=True))
    if contents.get(".zmetadata", b"") is None:  # it only repeats the other metadata
        del contents[".zmetadata"]
    return {key: data for key, data in contents.items() if not is_sound(store, manifest, key, data)}


def read_verified_manifest(path: str) -> Manifest | None:
    """Return a store's manifest, after checking its metadata and coordinates. None for another program's store."""
    store = _open_store(path)
    is_remote_zip = remote.is_url(path) and files.get_suffix(path) == ".zip"  # which the reader rejects
    if is_remote_zip or not (manifests := _read_manifests(store)):
        return None
    manifest = manifests[0]
    mismatches = _find_mismatches(store, manifest, [key for key in manifest.files if not key.startswith(HIDDEN)])
    if mismatches:  # a run may be committing: it writes the spare manifest, then these files, then the manifest
        manifest = (_read_manifests(store) or manifests)[-1]
        mismatches = _find_mismatches(store, manifest, mismatches.keys())
    # While a replacement is moved into object storage, the metadata shows only the dates that do not change.
    if mismatches and not (remote.is_url(path) and _read_optional(store.get_sibling("new"), MOVE)):
        key = min(mismatches, key=lambda key: (key in ROOT_FILES, key))
        raise _create_checksum_error(path, key, _describe_mismatch(mismatches[key]))
    return manifest


def _record(manifest: Manifest | None, name: str, plane: Plane) -> str | None:
    array = manifest.arrays.get(name) if manifest else None
    if array is None or len(plane) != len(array.leading) or np.greater_equal(plane, array.leading).any():
        return None
    number = sum(at * math.prod(array.leading[axis + 1 :]) for axis, at in enumerate(plane))
    return Slot(name, plane, array.fingerprints[number]).record


def checks_of(manifest: Manifest, array: xr.DataArray, plane: Plane) -> tuple[str, ...]:
    """The value of `Layer.checks`. It is empty for what the manifest does not describe, such as a user's variable."""
    if (record := _record(manifest, str(array.name), plane)) is None or array.dims[-2:] != space_dims(array):
        return ()
    layout = manifest.arrays[str(array.name)].layout
    return (record, layout.model_dump_json()) if (array.shape[-2:], array.dtype) == (layout.size, layout.dtype) else ()


@lru_cache(maxsize=64)
def _layout(text: str) -> Layout:
    try:
        return Layout.model_validate_json(text, by_alias=True, by_name=False)
    except ValidationError as error:
        raise_for_unknown_keys(error)
        raise


def read(layer: Layer, name: str, plane: Plane, window: Window) -> Values:
    """Read a window, and raise if a chunk does not match its checksum."""
    record, layout = layer.checks[0], _layout(layer.checks[1])
    fetch = partial(StoredPlane(layer.path, name, plane, record, layout, is_input=True).read, ())
    key = layer.path, layer.stamp, layer.address, record
    return read_blocks(fetch, key, layout.size, layout.cell, layout.dtype, window)
