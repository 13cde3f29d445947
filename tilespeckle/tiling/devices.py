"""Check that the ``device`` option works in the processes that will run the tasks."""

from __future__ import annotations

import asyncio

from tilespeckle.errors import OptionError
from tilespeckle.filters.devices import DEFAULT_DEVICE, check_local_device, find_device_problem
from tilespeckle.tiling.cluster import active_client, check_workers


def check_device(device: str, *, is_in_memory: bool = False) -> None:
    """Raise `OptionError` unless every worker of the active Dask client, or else this process, can use ``device``.

    An input that ``is_in_memory`` is filtered in this process even if a client is active.
    """
    if device == DEFAULT_DEVICE:
        return
    client = None if is_in_memory else active_client()
    if client is None:
        check_local_device(device)
        return
    check_workers(client, [])
    # A worker that leaves during the check returns an exception, and Dask continues without it.
    for address, problem in sorted(client.run(_find_problem_in_thread, device, on_error="return").items()):
        if isinstance(problem, str):
            raise OptionError(f"device is {device!r}, but on the worker at {address}, {problem}")


async def _find_problem_in_thread(device: str) -> str | None:
    """Importing PyTorch takes seconds, for which the worker's event loop must not block."""
    return await asyncio.to_thread(find_device_problem, device)
