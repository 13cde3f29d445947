"""A remote file object for HDF5, which reads small metadata blocks and whole chunks at scattered offsets.

Read-ahead would fetch the chunks of other datasets. Only the requested ranges are therefore fetched. Recent ones are
cached for all threads, since samples and halos read them again.
"""

from __future__ import annotations

import io
import os
from functools import lru_cache
from typing import Any

from tilespeckle.io.storage import files
from tilespeckle.io.storage.files import FileVersion

_PAGE_BYTES = 64 << 10  # smaller reads are rounded to pages
_MAX_CACHED_RANGE_BYTES = 2 << 20  # a chunk of 512 x 512 complex values


@lru_cache(maxsize=192)
def _read_cached_range(url: str, version: FileVersion, start: int, stop: int) -> bytes:
    return files.read_range(url, start, stop)


class RangeFile(io.RawIOBase):
    def __init__(self, url: str) -> None:
        self._url = url
        self._version = files.get_version(url)
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._version.size}
        self._position = origins[whence] + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        size = self._version.size
        start = self._position
        stop = min(start + len(target), size)
        if stop <= start:
            return 0
        if stop - start > _MAX_CACHED_RANGE_BYTES:
            content = files.read_range(self._url, start, stop)
        elif stop - start > _PAGE_BYTES:
            content = _read_cached_range(self._url, self._version, start, stop)
        else:
            page_starts = range(start // _PAGE_BYTES * _PAGE_BYTES, stop, _PAGE_BYTES)
            pages = b"".join(
                _read_cached_range(self._url, self._version, page_start, min(page_start + _PAGE_BYTES, size))
                for page_start in page_starts
            )
            content = pages[start % _PAGE_BYTES :][: stop - start]
        target[: len(content)] = content
        self._position = stop
        return len(content)
