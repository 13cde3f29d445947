"""The compilation options of all kernels.

``fastmath`` is disabled: it lets the compiler assume that there is no NaN, and reorder sums, which would make
results depend on the tiling.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, cast

import numba

from tilespeckle.kernels.cache import enable_disk_cache

StaticCount = tuple[bool, ...]  # a compile-time count, encoded as the length of a tuple

# Kernels write to arrays that their callers allocate, so they need neither an allocator nor reference counting.
_JIT_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Decorator: compile ``function`` on its first call, and cache the machine code on disk if possible."""
    dispatcher = numba.njit(**_JIT_OPTIONS)(function)
    enable_disk_cache(dispatcher)
    return cast(F, dispatcher)


def cache_signature[F: Callable[..., Any]](dispatcher: F) -> F:
    """Return a wrapper of the kernel ``dispatcher`` that infers the argument types on its first call only.

    Later calls must pass the same types, which are not checked. numba takes several microseconds to infer the types of
    named tuples, and holds the GIL meanwhile.
    """
    entry_point = None

    def call_kernel(*arguments: object) -> object:
        nonlocal entry_point
        if entry_point is None:
            signature = tuple(map(numba.typeof, arguments))
            entry_point = cast(Any, dispatcher).compile(signature)
        return entry_point(*arguments)

    return cast(F, call_kernel)


def to_static_count(count: int) -> StaticCount:
    """Return a tuple of length ``count``. A kernel that takes it is compiled separately for each count."""
    return (True,) * count


def inline[F: Callable[..., Any]](function: F) -> F:
    """Decorator: inline ``function`` into the kernels that call it. It cannot be called from Python."""
    return cast(F, numba.njit(**_JIT_OPTIONS, forceinline=True, no_cpython_wrapper=True)(function))
