"""Temporary directories. Those of a killed process are removed by the next run.

The directory `tilespeckle-scratch-ID` has a sibling `tilespeckle-scratch-ID.lock`, on which its process holds a file
lock. The kernel releases that lock however the process ends, and it is visible across containers, unlike a process id.
"""

from __future__ import annotations

import os
import shutil
import sys
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from tilespeckle.errors import StorageError

_PREFIX = "tilespeckle-scratch-"
_LOCK_SUFFIX = ".lock"


def get_temporary_root() -> str:
    import dask

    return os.path.abspath(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


@contextmanager
def wrap_scratch_errors(purpose: str) -> Iterator[None]:
    """Report an `OSError` as a failure of the temporary directory, and not of the input or the output."""
    try:
        yield
    except OSError as error:
        raise StorageError(
            f"Cannot write {purpose} in the temporary directory {get_temporary_root()} ({error.strerror}). "
            "Set DASK_TEMPORARY_DIRECTORY to a writable directory with enough free space."
        ) from None


def _acquire_file_lock(descriptor: int, *, blocking: bool) -> bool:
    """Return False if another holder has the lock, or if the file system does not support locks."""
    if sys.platform != "win32":
        import fcntl

        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if blocking else fcntl.LOCK_NB))
            return True
    return False


def _remove_directory(path: str, lock_descriptor: int, owner_pid: int) -> None:
    """The lock file is removed last, so that an interrupted removal is repeated. A forked child removes nothing."""
    if os.getpid() == owner_pid:
        shutil.rmtree(path, ignore_errors=True)
        if not os.path.lexists(path):
            with suppress(OSError):
                os.remove(path + _LOCK_SUFFIX)
    os.close(lock_descriptor)


def remove_orphaned_directories() -> None:
    """Remove the scratch directories in the temporary directory whose process has ended. This never raises."""
    root = get_temporary_root()
    try:
        lock_names = [name for name in os.listdir(root) if name.startswith(_PREFIX) and name.endswith(_LOCK_SUFFIX)]
    except OSError:
        return
    for lock_name in lock_names:
        lock_path = os.path.join(root, lock_name)
        with suppress(OSError):  # it belongs to another user, or another run has removed it
            descriptor = os.open(lock_path, os.O_RDWR)
            if _acquire_file_lock(descriptor, blocking=False):
                _remove_directory(lock_path.removesuffix(_LOCK_SUFFIX), descriptor, os.getpid())
            else:
                os.close(descriptor)


class ScratchDirectory:
    """A directory that exists until `remove` is called, this object is collected, or the process ends."""

    def __init__(self, parent: str | None = None) -> None:
        if parent is None:
            remove_orphaned_directories()
            parent = get_temporary_root()
        os.makedirs(parent, exist_ok=True)
        while True:
            descriptor, lock_path = tempfile.mkstemp(_LOCK_SUFFIX, _PREFIX, parent)
            _acquire_file_lock(descriptor, blocking=True)
            if os.fstat(descriptor).st_nlink:
                break
            os.close(descriptor)  # another run removed the file as an orphan before it was locked
        self.path = lock_path.removesuffix(_LOCK_SUFFIX)
        self.remove = weakref.finalize(self, _remove_directory, self.path, descriptor, os.getpid())
        os.mkdir(self.path, 0o700)

    def __enter__(self) -> str:
        return self.path

    def __exit__(self, *_: object) -> None:
        self.remove()
