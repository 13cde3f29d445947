"""Zarr stores for directories in object storage or on a web server."""

from __future__ import annotations

from functools import partial

from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.utils import get_protocol
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, RangeByteRequest, Store, SuffixByteRequest
from zarr.storage import FsspecStore

from tilespeckle.io.storage import remote
from tilespeckle.io.storage.retries import await_with_retries


class RetryingStore(FsspecStore):
    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        scheme = get_protocol(self.fs.unstrip_protocol(self.path))
        return await await_with_retries(scheme, partial(super().get, key, prototype, byte_range))


class _AzureStore(FsspecStore):
    """Converts suffix range requests, which Azure does not support. Zarr uses them to read a shard's index."""

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        if isinstance(byte_range, SuffixByteRequest):
            try:
                size = await self.getsize(key)
            except FileNotFoundError:
                return None
            byte_range = RangeByteRequest(max(size - byte_range.suffix, 0), size)
        return await super().get(key, prototype, byte_range)


def open_remote_store(url: str, *, read_only: bool) -> Store:
    """Return a Zarr store for the remote directory ``url``."""
    if remote.get_scheme(url) == "az":  # an asynchronous file system of adlfs prints a traceback at exit
        filesystem, key = remote.get_filesystem(url)
        return _AzureStore(AsyncFileSystemWrapper(filesystem, asynchronous=True), read_only, key)
    filesystem, key = remote.get_filesystem(url, asynchronous=True)
    return RetryingStore(filesystem, read_only, key)
