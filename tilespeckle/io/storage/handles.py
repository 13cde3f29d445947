"""A pool of open file handles, so that few files are opened and no two threads use a handle at the same time."""

from __future__ import annotations

import atexit
import os
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Protocol, cast


class _Closable(Protocol):
    def close(self) -> object: ...


MAX_IDLE_HANDLES = 64

# The NetCDF library is not thread-safe, and xarray does not lock all of its calls to it.
netcdf_lock = threading.RLock()

_idle_handles: list[tuple[Hashable, _Closable]] = []  # least recently used first
_lock = threading.Lock()

# A child process shares its parent's file offsets, so it may not use the same handles.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle_handles.clear)


@atexit.register  # GDAL may log as it closes a file, which prints an error if Python is already being torn down
def close_idle_handles(predicate: Callable[[Hashable], bool] = lambda key: True) -> None:
    """Close the idle handles whose key satisfies ``predicate``."""
    with _lock:
        selected_handles = [handle for key, handle in _idle_handles if predicate(key)]
        _idle_handles[:] = [(key, handle) for key, handle in _idle_handles if not predicate(key)]
    for handle in selected_handles:
        handle.close()


@contextmanager
def acquire_handle[Handle: _Closable](key: Hashable, opener: Callable[[], Handle]) -> Iterator[Handle]:
    """Yield an idle handle for ``key``, or a new one from ``opener``. After an error it is closed, not reused.

    ``key`` must include the file's version, so that a modified file gets a new handle.
    """
    with _lock:
        match_index = next(
            (index for index in reversed(range(len(_idle_handles))) if _idle_handles[index][0] == key), None
        )
        handle = None if match_index is None else cast(Handle, _idle_handles.pop(match_index)[1])
    if handle is None:
        handle = opener()
    try:
        yield handle
    except BaseException:
        handle.close()
        raise
    with _lock:
        _idle_handles.append((key, handle))
        evicted_handle = _idle_handles.pop(0)[1] if len(_idle_handles) > MAX_IDLE_HANDLES else None
    if evicted_handle is not None:
        evicted_handle.close()
