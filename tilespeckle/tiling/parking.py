"""Arrays that wait in a temporary file for the task that needs them."""

from __future__ import annotations

import os
import tempfile
import weakref
from contextlib import suppress
from typing import Any

import numpy as np

from tilespeckle.scratch import ScratchDirectory, get_temporary_root, wrap_scratch_errors
from tilespeckle.speckle import Values

# By process id and temporary directory. A directory is removed with the last array in it.
_directories = weakref.WeakValueDictionary[tuple[int, str], ScratchDirectory]()


def _get_directory() -> ScratchDirectory:
    key = os.getpid(), get_temporary_root()
    return _directories.get(key) or _directories.setdefault(key, ScratchDirectory())


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner:  # and not a fork of it
        with suppress(FileNotFoundError):
            os.unlink(path)


class Parked:
    """The file lasts as long as this object. Sent to another process, the values get a file of their own there."""

    def __init__(self, values: Values) -> None:
        self.dtype, self._shape = values.dtype, values.shape
        with wrap_scratch_errors("the dates of a long series"):
            self._directory = _get_directory()
            with tempfile.NamedTemporaryFile(dir=self._directory.path, delete=False) as file:
                self._path = file.name
                weakref.finalize(self, _remove, self._path, os.getpid())
                file.write(np.ascontiguousarray(values).data)

    def __getitem__(self, index: Any) -> Values:
        return np.memmap(self._path, self.dtype, "r", shape=self._shape)[index]

    def __reduce__(self) -> tuple[type[Parked], tuple[Values]]:
        return Parked, (np.array(self[...]),)
