"""Open local, zipped and remote Zarr stores, including those whose directories cannot be listed."""

from __future__ import annotations

import json
import os
import posixpath
import re
from typing import Any
from urllib.parse import unquote

import xarray as xr
import zarr
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest
from zarr.storage import FsspecStore, LocalStore, StorePath, WrapperStore, ZipStore

from tilespeckle.errors import InputError
from tilespeckle.io.read.formats import ZARR_MARKS
from tilespeckle.io.storage import files, remote
from tilespeckle.io.storage.cloud_zarr import RetryingStore, open_remote_store
from tilespeckle.io.storage.files import FileVersion

# Without indexes: building them would read the coordinates before their size has been checked.
RAW_OPEN_OPTIONS: dict[str, Any] = {
    "mask_and_scale": False,
    "decode_timedelta": False,
    "cache": False,
    "create_default_indexes": False,
}


class _CodecRepairStore(WrapperStore[LocalStore]):
    """Repairs format 3 metadata from GDAL, which omits the array-to-bytes codec or uses its draft name.

    Zarr would skip such an array.
    """

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        content = await super().get(key, prototype, byte_range)
        metadata = json.loads(content.to_bytes()) if content is not None and key.endswith("/zarr.json") else {}
        if metadata.get("node_type") != "array":
            return content
        codecs = [
            codec | {"name": "bytes"} if codec["name"] == "endian" else codec for codec in metadata.get("codecs", [])
        ]
        if all(codec["name"] in ("transpose", "gzip", "blosc", "zstd") for codec in codecs):
            transpose_count = sum(codec["name"] == "transpose" for codec in codecs)
            codecs.insert(transpose_count, {"name": "bytes", "configuration": {"endian": "little"}})
        return prototype.buffer.from_bytes(json.dumps(metadata | {"codecs": codecs}).encode())


def _open_http_store(url: str) -> FsspecStore:
    """Return a store that appends the query of `url`, such as a token, to the URL of each key."""
    base_url, _, query = url.partition("?")
    parameters = [tuple(map(unquote, term.partition("=")[::2])) for term in query.split("&") if term]
    filesystem = remote.get_http_filesystem(url, asynchronous=True, params=parameters)
    return RetryingStore(filesystem, read_only=True, path=base_url)


def _open_zip_store(path: str) -> StorePath:
    if remote.is_url(path):
        raise InputError(f"{path} is a zipped Zarr store, which can only be read from a local path. Download it first.")
    with files.open_zip(path) as archive:
        metadata_keys = [name for name in archive.namelist() if files.get_name(name) in ZARR_MARKS]
    root_key = posixpath.dirname(min(metadata_keys, key=lambda name: name.count("/")))
    return StorePath(ZipStore(path, mode="r"), root_key)


def _open_store(path: str) -> tuple[Any, bool | None, int | None]:
    """Return the store at `path`, whether to use consolidated metadata, and the Zarr format. None lets Zarr decide."""
    if files.get_suffix(path) == ".zip":
        return _open_zip_store(path), False, None
    is_consolidated = files.is_known_to_exist(files.join_path(path, ".zmetadata"))
    if not remote.is_url(path):
        is_format_3 = files.exists(files.join_path(path, "zarr.json"))
        store = _CodecRepairStore(LocalStore(path, read_only=True)) if is_format_3 else path
        return store, None if is_consolidated else False, None
    # Without permission to list, a request for a missing file is a permission error, so the format is detected first.
    zarr_format = 3 if files.is_known_to_exist(files.join_path(path, "zarr.json")) else 2
    if remote.is_http_url(path):
        return _open_http_store(remote.quote_url(path)), None, zarr_format
    must_list = files.is_directory(path) and not is_consolidated
    return open_remote_store(path, read_only=True), False if must_list else None, zarr_format


def open_dataset(path: str, group: str | None = None) -> xr.Dataset:
    """Return `group` of the store at `path`, without masking or scaling its values."""
    store, consolidated, zarr_format = _open_store(path)
    backend = xr.backends.ZarrStore.open_group(store, group=group, consolidated=consolidated, zarr_format=zarr_format)
    return xr.open_dataset(backend, engine="store", **RAW_OPEN_OPTIONS)


def open_group(path: str) -> zarr.Group:
    store, consolidated, zarr_format = _open_store(path)
    return zarr.open_group(store, mode="r", use_consolidated=consolidated, zarr_format=zarr_format)  # type: ignore[arg-type]


def get_array_stamps(path: str, array_name: str) -> dict[int | None, FileVersion]:
    """Return the stamp of the whole array `array_name` in the store at `path`, under the key None.

    A local store also gets a stamp for each chunk index along the first dimension, so that appending a date does not
    change the stamps of the other chunks.
    """
    if files.get_suffix(path) == ".zip":
        return {None: files.get_version(path)}
    if remote.is_url(path):
        metadata_urls = [files.join_path(path, name) for name in (".zmetadata", "zarr.json", ".zgroup")]
        return {None: files.get_version(next(filter(files.is_known_to_exist, metadata_urls), metadata_urls[0]))}
    stamp_by_chunk: dict[int | None, FileVersion] = {None: FileVersion(0)}
    array_directory = os.path.join(path, array_name)
    for file_path in (entry.path for entry in files.walk_directory(array_directory) if not entry.is_dir()):
        stamp = files.get_version(file_path)
        stamp_by_chunk[None] |= stamp
        if match := re.match(r"\W(?:c\W)?(\d+)", file_path[len(array_directory) :]):
            chunk_index = int(match[1])
            stamp_by_chunk[chunk_index] = stamp_by_chunk.get(chunk_index, FileVersion(0)) | stamp
    return stamp_by_chunk
