"""Noticing that an input was rewritten, replaced or removed after its header was read.

A layer's stamp is compared with its files after pixels have been read from them. For a local file that costs nothing,
so every read is checked. For a remote file or a Zarr store it takes a while, so only some reads are, and whoever
writes a result checks once more before that counts as done.
"""

from __future__ import annotations

import time
from collections.abc import Collection, Hashable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from tilespeckle.errors import BadFileError
from tilespeckle.io.read.formats import READERS
from tilespeckle.io.read.layer import Layer
from tilespeckle.io.read.signing import with_signature
from tilespeckle.io.storage import block_cache, files, handles, io_errors, remote
from tilespeckle.io.storage.files import FileVersion

_PAUSE = 20  # after a slow check, reads go unchecked for this many times its duration
_QUICK_SECONDS = 1e-3
_CHECKS_AT_ONCE = 8


class _Look(NamedTuple):
    stamps: Collection[FileVersion]
    began: float
    next_is_due: float


_latest: dict[Hashable, _Look] = {}


def _key(layer: Layer) -> Hashable:
    """The key under which a check is remembered. The dates of one array in one file share it."""
    array = layer.address[0] if layer.format == "cube" else layer.variable  # a complex image may be two arrays
    return layer.path, layer.members, array


def _look_at(layer: Layer) -> _Look:
    def stamps(path: str) -> Collection[FileVersion]:
        return READERS[layer.format].stamps(layer if path == layer.path else replace(layer, path=path))

    began, processor_began = time.monotonic(), time.thread_time()
    with io_errors.wrap_storage_errors(layer.location):
        try:
            found = with_signature(layer.path, layer.renewal, stamps)
        except io_errors.NOT_FOUND_ERRORS:
            found = ()
    # On disk, only this thread's own time counts: other threads may hold up a quick check.
    seconds = time.monotonic() - began if remote.is_url(layer.path) else time.thread_time() - processor_began
    look = _Look(found, began, time.monotonic() + _PAUSE * seconds if seconds > _QUICK_SECONDS else began)
    _latest[_key(layer)] = look
    return look


def is_unchanged(layer: Layer, since: float | None = None) -> bool:
    """Whether a layer's files are still there as they were. It is a `StorageError` if that cannot be told.

    A check that began after ``since``, a time of `time.monotonic`, is not repeated.
    """
    look = _latest.get(_key(layer))
    if since is None or look is None or look.began < since:
        look = _look_at(layer)
    return layer.stamp in look.stamps


def check(layer: Layer, since: float | None = None) -> None:
    """Raise if a layer has changed. A tilespeckle store is spared, since each of its chunks has a checksum."""
    if layer.checks or is_unchanged(layer, since):
        return
    # The file may get its old stamp back, and what was read meanwhile must not be served then.
    block_cache.clear_cache()
    handles.close_idle_handles()
    raise BadFileError(
        f"{layer.location} has changed or gone since it was opened. Start again once nothing is writing to it.",
        layer.path,
    )


def check_if_due(layer: Layer) -> None:
    look = _latest.get(_key(layer))
    if look is None or layer.stamp not in look.stamps or time.monotonic() >= look.next_is_due:
        check(layer)


def check_all(layers: Iterable[Layer]) -> None:
    """The last check, when all pixels have been read."""
    with ThreadPoolExecutor(_CHECKS_AT_ONCE) as pool:
        list(pool.map(partial(check, since=time.monotonic()), set(layers)))


def read_whole(layer: Layer) -> None:
    """Raise a `StorageError` unless every byte of a layer's files can be read. Only then can it be called damaged."""

    def read(path: str) -> None:
        is_one_file = not layer.members or files.get_suffix(path) == ".zip"
        for file in [path] if is_one_file else [files.get_member_path(path, member) for member in layer.members]:
            if files.get_file_type(file) == "file":  # Zarr reads each chunk whole, and its errors tell their cause
                files.check_readable(file)

    with io_errors.wrap_storage_errors(layer.location):
        with_signature(layer.path, layer.renewal, read)
