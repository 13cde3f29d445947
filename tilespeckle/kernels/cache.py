"""The disk cache of compiled kernels. If it is corrupt, full or unwritable, kernels are compiled again."""

from __future__ import annotations

import hashlib
import os
import pickle
import re
import sys
import tempfile
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import numba
import xxhash

from tilespeckle.errors import warn

if TYPE_CHECKING:
    from numba.core.dispatcher import Dispatcher

_PACKAGE_DIRECTORY = Path(__file__).parents[1]
_IMPORT_PATTERN = re.compile(rb"^ *from tilespeckle([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_LIBRARIES = ("numba", "llvmlite", "numpy")
_CODEGEN_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE")  # attributes of numba.config
_CHECKSUM_BYTES = 16
_MAX_PARTIAL_FILE_AGE_SECONDS = 600  # partial files are renamed immediately, so older ones are from killed processes


def enable_disk_cache(dispatcher: Dispatcher) -> None:
    """Attach a disk cache to ``dispatcher``, if there is a writable directory for it.

    The cache depends on private parts of numba. If those have changed, warn and leave ``dispatcher`` uncached.
    """
    directory = _find_cache_directory(Path(dispatcher.py_func.__code__.co_filename))
    if directory is None:
        return
    configured_directory = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(directory)
    try:
        with suppress(RuntimeError):  # raised if numba cannot create a subdirectory
            _attach_cache(dispatcher, directory)
    except Exception as error:
        _warn_uncached(repr(error))
    finally:
        numba.config.CACHE_DIR = configured_directory


@cache  # one warning for all kernels
def _warn_uncached(reason: str) -> None:
    warn(
        f"The kernel cache does not support numba {numba.__version__} ({reason}), so every process compiles its "
        "kernels again. Results are not affected. Upgrade tilespeckle, or install an earlier version of numba."
    )


@cache
def _find_cache_directory(module_path: Path) -> Path | None:
    """Return a writable directory for the kernels of ``module_path``, or None if there is none.

    Its name contains a hash of everything that is compiled into the kernels. numba only detects changes to a kernel's
    own file, although helpers and constants also come from other files.
    """
    versions = [sys.version, *(sys.modules[library].__version__ for library in _LIBRARIES)]
    settings = [getattr(numba.config, name, None) for name in _CODEGEN_SETTINGS]
    digest = hashlib.sha256(repr([versions, settings]).encode())
    try:
        for path in sorted(_find_transitive_imports(module_path)):
            digest.update(_read_source(path))
    except OSError:  # no source file, as for a kernel that is defined in an interactive session
        return None
    user_cache_directory = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for root in filter(None, (numba.config.CACHE_DIR, user_cache_directory)):
        directory = Path(root, "tilespeckle", f"{module_path.stem}-{digest.hexdigest()[:16]}")
        with suppress(OSError):
            directory.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=directory).close()
            return directory
    return None


@cache
def _read_source(module_path: Path) -> bytes:
    return module_path.read_bytes()


def _find_transitive_imports(module_path: Path) -> set[Path]:
    """Return ``module_path`` and the paths of the tilespeckle modules that it imports, directly or indirectly."""
    visited = set()
    pending = [module_path]
    while pending:
        path = pending.pop()
        if path not in visited:
            visited.add(path)
            pending += _find_direct_imports(path)
    return visited


@cache
def _find_direct_imports(module_path: Path) -> list[Path]:
    imported_paths = []
    for dotted_name, imported_names in _IMPORT_PATTERN.findall(_read_source(module_path)):
        base_path = _PACKAGE_DIRECTORY.joinpath(*dotted_name.decode().split("."))
        if not base_path.is_dir():
            imported_paths.append(base_path.with_suffix(".py"))
            continue
        # Each name is a module or subpackage of that package, or is defined in its __init__.py.
        for name in re.findall(r"\w+", imported_names.decode()):
            candidates = (base_path / f"{name}.py", base_path / name / "__init__.py", base_path / "__init__.py")
            imported_paths.append(next(filter(Path.is_file, candidates)))
    return imported_paths


def _attach_cache(dispatcher: Dispatcher, directory: Path) -> None:
    if not hasattr(dispatcher._cache, "load_overload"):
        raise AttributeError("Dispatcher._cache has no method load_overload")
    cache_class = _define_cache_class()
    dispatcher._cache = cache_class(dispatcher.py_func, directory)


@cache
def _define_cache_class() -> type:
    """Return a subclass of numba's cache whose files have checksums, and which loads without initialising the compiler.

    That initialisation takes a third of a second, and cached machine code does not need it.
    """
    from numba.core.caching import FunctionCache
    from numba.core.runtime import rtsys

    initialize_runtime = rtsys.initialize
    load_without_compiler = FunctionCache._load_overload

    class KernelCache(FunctionCache):
        def __init__(self, function: Callable[..., object], directory: Path) -> None:
            super().__init__(function)
            if not hasattr(self, "_cache_file"):
                raise AttributeError("FunctionCache has no attribute _cache_file")
            self._cache_file = _ChecksummedFiles(directory, function.__qualname__)

        def load_overload(self, signature: object, context: object) -> object:
            with suppress(Exception):
                initialize_runtime(context)
                return load_without_compiler(self, signature, context)
            with suppress(Exception):  # the fast path may have stopped working
                return super().load_overload(signature, context)
            return None

        def save_overload(self, signature: object, compile_result: object) -> None:
            with suppress(Exception):
                super().save_overload(signature, compile_result)

    return KernelCache


class _ChecksummedFiles:
    """One file per signature of a kernel. Each starts with a checksum, so that corrupt machine code is never run."""

    def __init__(self, directory: Path, kernel_name: str) -> None:
        self._directory = directory
        self._kernel_name = kernel_name

    def _get_path(self, key: object) -> Path:
        digest = xxhash.xxh3_128_hexdigest(repr((self._kernel_name, key)).encode())
        return self._directory / f"{digest}.nbc"

    def load(self, key: object) -> object:
        """Return the compiled kernel for ``key``, or None if its file is missing, unreadable or corrupt."""
        with suppress(OSError):
            content = self._get_path(key).read_bytes()
            checksum = content[:_CHECKSUM_BYTES]
            payload = content[_CHECKSUM_BYTES:]
            if checksum == xxhash.xxh3_128_digest(payload):
                saved_key, compiled = pickle.loads(payload)
                if saved_key == key:
                    self._log_event("data loaded from", key)
                    return compiled
        return None

    def _log_event(self, event: str, key: object) -> None:
        """Print ``event`` in the format of numba's cache, if NUMBA_DEBUG_CACHE is set."""
        if numba.config.DEBUG_CACHE:
            print(f"[cache] {event} {self._get_path(key)}")

    def save(self, key: object, compiled: object) -> None:
        """Write ``compiled`` atomically to the file for ``key``, and remove stale partial files."""
        from numba.core.serialize import dumps

        payload = dumps((key, compiled))
        partial_path = self._directory / f"{uuid.uuid4().hex}.partial"
        try:
            partial_path.write_bytes(xxhash.xxh3_128_digest(payload) + payload)
            partial_path.replace(self._get_path(key))
            self._log_event("data saved to", key)
        finally:
            partial_path.unlink(missing_ok=True)
        for other_path in self._directory.glob("*.partial"):
            with suppress(OSError):
                if time.time() - other_path.stat().st_mtime > _MAX_PARTIAL_FILE_AGE_SECONDS:
                    other_path.unlink()
