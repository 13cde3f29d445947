"""The CPU time that the scheduler and the client spend per tile: `python -m benchmarks.idle_workers`

Many workers share one process, and report each tile as written without computing it. When it is passed a scheduler's
address and a worker count, this module is that process.
"""

from __future__ import annotations

import asyncio
import math
import subprocess
import sys
import time
from collections.abc import Iterator
from typing import Any
from unittest.mock import patch

import psutil
from distributed import Client, Worker

import tilespeckle as ts
from benchmarks.harness import FULL_SCENE_SHAPE, create_temporary_directory, print_table, write_sparse_stack
from tests.cluster import Cluster
from tilespeckle.store.tiles import TileWriter

DATE_COUNT = 40
THREADS_PER_WORKER = 4
_TILE_SIZE = 2048
_TILE_COUNT = DATE_COUNT * math.prod(math.ceil(length / _TILE_SIZE) for length in FULL_SCENE_SHAPE)


def _skip_tile(self: TileWriter, tile: Any, source: Any) -> dict:
    """Return a placeholder checksum for each chunk of ``tile``. This replaces `TileWriter.write`."""
    chunk_ids = (chunk_id for slot in tile.slots[:1] for chunk_id, _ in self.layouts[slot.name].cells(tile.window))
    return dict.fromkeys(tile.slots, dict.fromkeys(chunk_ids, "0" * 16))


async def _run_workers(address: str, worker_count: int) -> None:
    options: dict[str, Any] = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": "ERROR"}
    with patch.object(TileWriter, "write", _skip_tile):
        workers = [
            await Worker(address, nthreads=THREADS_PER_WORKER, memory_limit=0, **options) for _ in range(worker_count)
        ]
        await workers[0].finished()


def _get_cpu_seconds(process: psutil.Process) -> float:
    times = process.cpu_times()
    return times.user + times.system


def _measure_tile_milliseconds(worker_count: int) -> tuple[float, float]:
    """Return the CPU milliseconds per tile of the scheduler and of the client. Each date is filtered separately."""
    with create_temporary_directory() as directory, Cluster(0) as cluster, Client(cluster.address) as client:
        command = [sys.executable, "-m", "benchmarks.idle_workers", cluster.address, str(worker_count)]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as worker_process:
            try:
                client.wait_for_workers(worker_count, timeout=300)
                stack = ts.open_stack(write_sparse_stack(directory, DATE_COUNT))
                result = ts.despeckle(
                    stack, units="intensity", noise=ts.NoiseModel(4.4), temporal="none", tile=_TILE_SIZE
                )
                scheduler = psutil.Process(cluster.scheduler.pid)
                scheduler_start = _get_cpu_seconds(scheduler)
                client_start = time.process_time()
                ts.write(result, directory / "out.zarr")
                scheduler_seconds = _get_cpu_seconds(scheduler) - scheduler_start
                client_seconds = time.process_time() - client_start
            finally:
                worker_process.kill()
    return 1e3 * scheduler_seconds / _TILE_COUNT, 1e3 * client_seconds / _TILE_COUNT


def _measure_rows() -> Iterator[list[object]]:
    for worker_count in (4, 64):
        scheduler_milliseconds, client_milliseconds = _measure_tile_milliseconds(worker_count)
        yield [worker_count * THREADS_PER_WORKER, f"{scheduler_milliseconds:.2f}", f"{client_milliseconds:.2f}"]


if __name__ == "__main__" and sys.argv[1:]:
    asyncio.run(_run_workers(sys.argv[1], int(sys.argv[2])))
elif __name__ == "__main__":
    header = "Threads | The scheduler's ms a tile | The client's"
    print_table(f"{_TILE_COUNT:,} tiles that take no work", header, _measure_rows())
