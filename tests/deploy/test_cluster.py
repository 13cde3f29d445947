import asyncio
import os
import socket
import subprocess
import sys

import dask
import numpy as np
import pytest

import tilespeckle as ts
from tests.cluster import Cluster, certificates
from tests.deploy.support import wait_for
from tilespeckle.errors import OptionError, RunError
from tilespeckle.tiling import cluster as module
from tilespeckle.tiling.cluster import active_client, check_workers, connect
from tilespeckle.tiling.tasks import map_parts


@pytest.fixture(scope="module")
def cluster():
    with Cluster(workers=1) as running:
        yield running


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(module, "_CONNECT_SECONDS", 1)


def shadow(folder, source):
    """An environment in which importing the package runs ``source`` instead."""
    (folder / "tilespeckle.py").write_text(source)
    return {"PYTHONPATH": str(folder)}


def fail_to_connect(address, match, error=RunError, workers=None):
    with pytest.raises(error, match=match), connect(address, workers):
        pass


def test_local_threads_never_import_distributed():
    script = """
import sys, dask
from tilespeckle.tiling.cluster import active_client, connect
with connect(None, 3):
    assert active_client() is None and dask.config.get("num_workers") == 3
assert "distributed" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_tasks_run_on_the_cluster_inside_the_block_only(cluster, tmp_path):
    with connect(cluster.address.removeprefix("tcp://"), None) as client:
        assert active_client() is client
        check_workers(client, [tmp_path, tmp_path / "new" / "out.zarr", "s3://bucket/key"])
        assert dask.delayed(os.getpid)().compute() == cluster.workers[0].pid
        with dask.config.set(scheduler="threads"):
            assert active_client() is None
    assert active_client() is None


def test_connects_under_a_running_event_loop(cluster):
    async def cell():
        with connect(cluster.address, None) as client:
            return client.submit(os.getpid).result()

    assert asyncio.run(cell()) == cluster.workers[0].pid


@pytest.mark.parametrize("name", ["a.zarr", "a.tif", "a.nc"])
@pytest.mark.slow
def test_a_task_on_the_only_thread_of_a_cluster_despeckles_and_writes(cluster, tmp_path, name):
    def job(held):
        ts.write(ts.despeckle(ts.simulate((96, 96)), "lee"), tmp_path / name)
        ts.write(ts.despeckle(held, "lee"), tmp_path / f"held-{name}")

    image = ts.simulate((96, 96)).compute()
    with connect(cluster.address, None) as client:
        client.submit(job, image.chunk(x=40)).result(timeout=200)
    for written in (name, f"held-{name}"):
        assert np.array_equal(ts.open_stack(tmp_path / written).VV.squeeze(), ts.despeckle(image, "lee").VV)


def test_a_selection_of_a_long_series_that_lies_on_the_cluster(cluster):
    stack = ts.simulate((64, 64), dates=20).VV.compute()
    with connect(cluster.address, None):
        found = ts.despeckle(stack.chunk(time=7).persist(), "lee").isel(y=9).compute()
    assert np.array_equal(found, ts.despeckle(stack, "lee").isel(y=9))


@pytest.mark.slow
def test_losing_workers_or_the_scheduler_is_explained():
    limits = {
        "DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0",
        "DASK_DISTRIBUTED__SCHEDULER__NO_WORKERS_TIMEOUT": "1s",
    }

    def lose(running, cause, harm):
        with pytest.raises(RunError, match=cause), connect(running.address, None) as client:
            list(map_parts(str, [], [harm(client)]))

    def outlive(scheduler, client):
        scheduler.kill()
        wait_for(lambda: client.status == "closed", "the client did not give up")

    with (
        Cluster(workers=2, env=limits) as running,
        dask.config.set({"distributed.comm.timeouts.connect": "2s"}),
    ):
        lose(running, "died on one task", lambda client: client.submit(os._exit, 1).result())
        lose(running, "lost all its workers", lambda client: client.retire_workers(list(client.nthreads())))
        running.add_worker()
        lose(running, "went away", lambda client: outlive(running.scheduler, client))


@pytest.mark.parametrize("address", ["", "127.0.0.1", "http://127.0.0.1:1", "tcp://127.0.0.1:port", "tcp://:1"])
def test_malformed_address(address):
    fail_to_connect(address, "HOST:PORT", OptionError)


def test_bad_counts_and_waits(cluster):
    fail_to_connect(None, "1 or more", OptionError, workers=0)
    with dask.config.set({"tilespeckle.worker-wait": "soon"}):
        fail_to_connect(cluster.address, "WORKER_WAIT is 'soon'", OptionError)


@pytest.mark.parametrize(("listening", "cause"), [(False, "refused"), (True, "no answer")])
def test_unreachable_scheduler(impatient, listening, cause):
    with socket.create_server(("127.0.0.1", 0)) if listening else socket.socket() as port:
        if not listening:
            port.bind(("127.0.0.1", 0))
        fail_to_connect(f"tcp://127.0.0.1:{port.getsockname()[1]}", f"Cannot reach .*{cause}")


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_path_that_workers_cannot_see(cluster, tmp_path, monkeypatch):
    (tmp_path / "scene.tif").touch()
    monkeypatch.chdir(tmp_path)
    with (
        connect(cluster.address, None) as client,
        pytest.raises(RunError, match=r"worker at .* cannot see .*tif"),
    ):
        check_workers(client, ["/proc/self/cwd/scene.tif"])  # another folder in each process


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("raise ModuleNotFoundError('No module named tilespeckle')", "cannot import tilespeckle .*No module"),
        ("__version__ = '0.0.1'", "has tilespeckle 0.0.1"),
    ],
)
def test_worker_without_this_version(cluster, tmp_path, source, cause):
    with connect(cluster.address, None) as client:
        good = set(client.nthreads())
        cluster.add_worker(env=shadow(tmp_path, source))
        (bad,) = set(client.nthreads()) - good
        try:
            with pytest.raises(RunError, match=f"worker at {bad} {cause}"):
                check_workers(client, [])
        finally:
            client.retire_workers([bad])


def test_scheduler_with_no_workers_and_another_version(tmp_path):
    from distributed import Client

    with Cluster(workers=0, env=shadow(tmp_path, "__version__ = '0.0.1'")) as empty:
        with dask.config.set({"tilespeckle.worker-wait": "200ms"}):
            fail_to_connect(empty.address, "no workers after 0.2 s")
        with (
            Client(empty.address) as client,
            pytest.raises(RunError, match=r"scheduler has tilespeckle 0\.0\.1"),
        ):
            check_workers(client, [])


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    tls = certificates(tmp_path_factory.mktemp("tls"))
    with Cluster(workers=1, tls=tls) as running:
        yield running, tls


def test_tls_needs_the_right_certificates(secure, tmp_path, impatient):
    running, tls = secure
    with dask.config.set(_settings(tls)), connect(running.address, None) as client:
        assert all(address.startswith("tls://") for address in client.nthreads())
    fail_to_connect(running.address, "needs certificates")
    fail_to_connect(running.address.replace("tls", "tcp"), "whether it needs tls://")
    with dask.config.set(_settings(certificates(tmp_path))):
        fail_to_connect(running.address, "certificate verify failed")
        (tmp_path / "key.pem").unlink()
        fail_to_connect(running.address, "TLS files cannot be loaded")


def _settings(environment):
    return {name.removeprefix("DASK_").lower().replace("__", "."): path for name, path in environment.items()}
