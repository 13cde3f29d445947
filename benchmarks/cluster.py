"""Real scheduler and worker processes: speed-up, limited memory, and killed clients. `python -m benchmarks.cluster`"""

from __future__ import annotations

import random
import subprocess
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import xarray as xr
from distributed import Client

from benchmarks.harness import (
    TILESPECKLE_COMMAND,
    create_temporary_directory,
    measure_command,
    measure_despeckle,
    print_table,
    read_peak_mebibytes,
    write_scene,
    write_stack,
)
from tests.cluster import Cluster

TRIAL_COUNT = 20


def _measure_speedup() -> Iterator[list[Any]]:
    with create_temporary_directory() as directory:
        scene = write_scene(directory / "VV.tif")
        seconds = []
        for worker_count in (1, 2):
            with Cluster(worker_count) as cluster:
                seconds.append(measure_despeckle(scene, "--scheduler", cluster.address).seconds)
            yield [worker_count, f"{seconds[-1]:.1f}", f"{seconds[0] / seconds[-1]:.2f}"]


def _measure_limited_memory() -> Iterator[list[Any]]:
    with create_temporary_directory() as directory, Cluster(2, memory="2GiB") as cluster:
        stack = write_stack(directory / "stack", 60, (4096, 4096))
        job = measure_despeckle(stack, "--scheduler", cluster.address, repeats=1)
        with Client(cluster.address) as client:
            spills = client.run(lambda dask_worker: dask_worker.data.cumulative_metrics["disk-write", "count"])
        worker_peak = max(read_peak_mebibytes(worker.pid) for worker in cluster.workers)
        lost_count = sum(worker.poll() is not None for worker in cluster.workers)
        yield [f"{job.seconds:.0f}", worker_peak, job.peak_mebibytes, sum(spills.values()), lost_count]


def _kill_and_resume_clients() -> Iterator[list[Any]]:
    with create_temporary_directory() as directory, Cluster(2) as cluster:
        stack = write_stack(directory / "stack", 3, (2048, 3072))
        measure_command(*TILESPECKLE_COMMAND, "despeckle", stack, "-o", directory / "local.zarr")
        options = ["--scheduler", cluster.address, "--tile", "512"]
        job_seconds = measure_despeckle(stack, *options, repeats=2).seconds
        killed_count = 0
        resumed_count = 0
        identical_count = 0
        for seed in range(TRIAL_COUNT):
            store = directory / f"{seed}.zarr"
            command = [*TILESPECKLE_COMMAND, "despeckle", str(stack), "-o", str(store), *options]
            with subprocess.Popen(command, stderr=subprocess.DEVNULL) as client:
                with suppress(subprocess.TimeoutExpired):
                    client.wait(job_seconds * random.Random(seed).uniform(0.3, 0.95))
                client.kill()
            killed_count += client.returncode != 0
            if not (store / ".tilespeckle/manifest.json").exists():
                resumed_count += "earlier run" in measure_command(*command).log
            measure_command(*TILESPECKLE_COMMAND, "verify", store)
            identical_count += xr.open_zarr(store).equals(xr.open_zarr(directory / "local.zarr"))
        yield [TRIAL_COUNT, killed_count, resumed_count, identical_count]


def main() -> None:
    print_table("A full scene, the defaults", "One-thread workers | Seconds | Speed-up", _measure_speedup())
    header = "Seconds | Worker's peak MiB | Client's peak MiB | Spills | Workers lost"
    print_table("60 dates of 4,096 x 4,096 on two workers of 2 GiB", header, _measure_limited_memory())
    header = "Trials | Killed | Resumed | Same bits as local"
    print_table("The client killed at a random moment", header, _kill_and_resume_clients())


if __name__ == "__main__":
    main()
