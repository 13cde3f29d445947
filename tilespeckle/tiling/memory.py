"""The memory that this process can still allocate, and the error for a request that exceeds it."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

import psutil
from dask.utils import format_bytes

from tilespeckle.errors import OptionError

if TYPE_CHECKING:
    import xarray as xr

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_CGROUP_MEMBERSHIP = Path("/proc/self/cgroup")
_UNCHECKED_BYTES = 64 << 20  # for smaller requests, querying the limits would cost more than the work


def _iterate_cgroup_limit_files() -> Iterator[Path]:
    """The limits of this process's cgroup and of its ancestors, in cgroup v1 and v2. Slurm and systemd set these."""
    for line in _CGROUP_MEMBERSHIP.read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        group = PurePosixPath(path.lstrip("/"))
        for ancestor in (group, *group.parents):
            if not controllers:
                yield _CGROUP_ROOT / ancestor / "memory.max"
            elif "memory" in controllers.split(","):
                yield _CGROUP_ROOT / "memory" / ancestor / "memory.limit_in_bytes"


@cache
def _get_cgroup_limit() -> int:
    limits = [sys.maxsize]
    with suppress(OSError):  # the system has no cgroups
        for path in _iterate_cgroup_limit_files():
            with suppress(OSError, ValueError):  # the group is not visible here, or its limit is "max"
                limits.append(int(path.read_text()))
    return min(limits)


def get_available_memory() -> int:
    """Return the bytes that this process can still allocate, within physical memory, its cgroup and its rlimits."""
    usage = psutil.Process().memory_info()
    private_bytes = usage.rss - getattr(usage, "shared", 0)  # mapped files can be evicted
    limits = [psutil.virtual_memory().available, _get_cgroup_limit() - private_bytes]
    if sys.platform == "linux":
        import resource

        for kind, used_bytes in ((resource.RLIMIT_AS, usage.vms), (resource.RLIMIT_DATA, usage.data)):
            soft_limit, _ = resource.getrlimit(kind)
            if soft_limit != resource.RLIM_INFINITY:
                limits.append(soft_limit - used_bytes)
    return max(min(limits), 0)


def check_memory(
    required_bytes: int, request: str, advice: str, get_limit: Callable[[], int] = get_available_memory
) -> None:
    """Raise `OptionError` if ``request``, which names the parameter and its value, does not fit in memory."""
    if required_bytes > _UNCHECKED_BYTES and required_bytes > (limit := get_limit()):
        raise OptionError(
            f"{request} needs about {format_bytes(required_bytes)} of memory, and {format_bytes(limit)} is "
            f"available. {advice}"
        )


def check_loadable(array: xr.DataArray) -> None:
    """Raise if xarray has opened ``array`` without Dask, so that it would be loaded whole, and it does not fit."""
    if array.chunks is None and not array.variable._in_memory:
        request = f"Loading an array of shape {array.shape} that was opened without chunks"
        check_memory(array.nbytes, request, "Open it with chunks={}, or with tilespeckle.open_stack.")
