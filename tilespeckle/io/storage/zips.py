"""Verify the checksums of zip members, and cache extracted members in the temporary directory.

A deflated member can only be read sequentially, and its checksum is known only at its end. It is therefore read
completely before it is used. The inflated data are cached if there is space, so that the zip is read only once.
"""

from __future__ import annotations

import errno
import os
import shutil
import struct
import tempfile
import threading
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, lru_cache
from typing import IO, NamedTuple

from isal import isal_zlib

from tilespeckle.errors import StorageError
from tilespeckle.io.storage import files, remote
from tilespeckle.io.storage.files import FileVersion
from tilespeckle.scratch import ScratchDirectory, get_temporary_root, wrap_scratch_errors

MAX_CACHE_BYTES = 16 << 30  # in total. That is ten Sentinel-1 scenes of two polarisations
_CHUNK_BYTES = 1 << 20
_NO_SPACE_ERRNOS = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
_LOCAL_HEADER = struct.Struct("<26xHH")  # the lengths of the name and the extra field, after which the data begin


class Member(NamedTuple):
    path: str
    name: str
    stamp: FileVersion  # of the zip


class _ExtractedCopy(NamedTuple):
    file: IO[bytes]  # anonymous, so nothing remains if the process is killed
    size: int


_copies: dict[Member, _ExtractedCopy] = {}  # least recently used first
_copies_lock = threading.Lock()
_extraction_lock = threading.Lock()


def is_read_whole(path: str, entry: zipfile.ZipInfo) -> bool:
    """Return whether ``entry`` of the zip ``path`` is read completely, and verified, before it is used.

    An uncompressed member of a remote zip is not, because a window of it can be fetched by a range request.
    """
    is_local_uncompressed = entry.compress_type == zipfile.ZIP_STORED and not remote.is_url(path)
    return entry.compress_type == zipfile.ZIP_DEFLATED or is_local_uncompressed


def _iterate_chunks(path: str, entry: zipfile.ZipInfo) -> Iterator[bytes]:
    """Yield the contents of ``entry`` in the zip ``path``. ISA-L inflates about three times as fast as `zipfile`."""
    inflater = isal_zlib.decompressobj(-isal_zlib.MAX_WBITS)
    with files.open_binary(path) as file:
        file.seek(entry.header_offset)
        file.seek(sum(_LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))), os.SEEK_CUR)
        for start in range(0, entry.compress_size, _CHUNK_BYTES):
            raw_bytes = file.read(min(_CHUNK_BYTES, entry.compress_size - start))
            if entry.compress_type == zipfile.ZIP_STORED:
                yield raw_bytes
                continue
            while chunk := inflater.decompress(raw_bytes, 4 * _CHUNK_BYTES):
                yield chunk
                raw_bytes = inflater.unconsumed_tail


def _create_copy_file(size: int) -> IO[bytes] | None:
    """Return an empty temporary file for ``size`` bytes, or None if there is no space.

    The least recently used copies are evicted. The cache uses at most half of the free disk space.
    """
    with _copies_lock, suppress(OSError):
        os.makedirs(get_temporary_root(), exist_ok=True)
        cached_bytes = sum(copy.size for copy in _copies.values())
        capacity = min(MAX_CACHE_BYTES, (shutil.disk_usage(get_temporary_root()).free + cached_bytes) // 2)
        if size <= capacity:
            while cached_bytes + size > capacity:
                cached_bytes -= _copies.pop(next(iter(_copies))).size
            return tempfile.TemporaryFile(buffering=0, prefix="tilespeckle-", dir=get_temporary_root())
    return None


def _try_write(chunk: bytes, file: IO[bytes]) -> bool:
    with suppress(OSError):  # a full disk only costs time, as the member is then read from the zip
        return file.write(chunk) == len(chunk)
    return False


@lru_cache(maxsize=4096)
def verify_member(member: Member, cache_copy: bool) -> None:
    """Raise BadZipFile if ``member`` does not match its checksum. Only the first call reads it.

    With ``cache_copy``, its contents are cached for `get_cached_copy`.
    """
    with files.open_zip(member.path) as archive:
        entry = archive.getinfo(member.name)
    if not is_read_whole(member.path, entry):
        return
    file = _create_copy_file(entry.file_size) if cache_copy else None
    checksum = 0
    size = 0
    for chunk in _iterate_chunks(member.path, entry):
        checksum = isal_zlib.crc32(chunk, checksum)
        size += len(chunk)
        if size > entry.file_size:
            break
        if file and not _try_write(chunk, file):
            file = None
    if (checksum, size) != (entry.CRC, entry.file_size):
        raise zipfile.BadZipFile("it does not match its checksum")
    if file:
        with _copies_lock:
            _copies[member] = _ExtractedCopy(file, size)


def get_cached_copy(member: Member) -> IO[bytes] | None:
    """Return the copy of ``member`` that `verify_member` cached, or None.

    Threads share the file, so they must memory-map it instead of seeking.
    """
    with _copies_lock:
        if copy := _copies.pop(member, None):
            _copies[member] = copy
    return copy.file if copy else None


def extract_zip(path: str, version: FileVersion) -> str:
    """Extract the zip ``path`` to a directory of the same name, and return that. It exists until the process exits."""
    with _extraction_lock:
        return os.path.join(_extract_once(path, version).path, files.get_name(path))


@cache
def _extract_once(path: str, version: FileVersion) -> ScratchDirectory:
    with files.open_zip(path) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
        with wrap_scratch_errors(f"the contents of {path}"):
            directory = ScratchDirectory()
        try:
            if size > shutil.disk_usage(directory.path).free:
                raise StorageError(
                    f"{path} must be unzipped to be read, and {get_temporary_root()} has no space for its "
                    f"{size >> 20:,} MiB. Unzip it yourself, or set another directory in DASK_TEMPORARY_DIRECTORY."
                )
            archive.extractall(os.path.join(directory.path, files.get_name(path)))
        except BaseException as error:
            directory.remove()
            if isinstance(error, OSError) and error.errno in _NO_SPACE_ERRNOS:
                with wrap_scratch_errors(f"the contents of {path}"):
                    raise
            raise
    return directory
