"""Real processes, killed while they work. Every result must have the bits of an undisturbed local run."""

import pickle
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import pytest
from distributed import Client

import tilespeckle as ts
from tests.cluster import Cluster
from tests.scenes import assert_same, scene
from tilespeckle.io.storage.folder import folder_at
from tilespeckle.store.records import journal_entries

TILES = 40


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    for day in (1, 13):
        scene(folder, day, (48, 512 * TILES), tiled=True)
    return folder, ts.despeckle(ts.open_stack(folder)).VV.values


@pytest.fixture(scope="module")
def cluster(moto):
    keys = {"AWS_ENDPOINT_URL": moto, "AWS_DEFAULT_REGION": "us-east-1", "no_proxy": "127.0.0.1"}
    with Cluster(2, env=keys) as cluster:
        yield cluster


@pytest.fixture
def s3_endpoint(moto):
    """The one that the workers know."""
    return moto


@pytest.fixture(params=["disk", "s3"])
def store(request, tmp_path):
    return f"{tmp_path if request.param == 'disk' else request.getfixturevalue('s3')}/a.zarr"


def arguments(job, store, *more):
    return ["despeckle", str(job[0]), "-o", str(store), "--tile", "512", *more]


@contextmanager
def under_way(arguments, store, tiles):
    """A run in a process of its own, which has done so many tiles."""
    # A background job ignores SIGINT, and its children would inherit that.
    heed = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    command = [sys.executable, "-c", f"{heed}; from tilespeckle.cli import main; main()", *arguments]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            while len(journal_entries(folder_at(store))) < tiles:
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.05)
            yield process
        finally:
            process.kill()


def assert_right(store, job, command):
    assert np.array_equal(ts.open_stack(store).VV, job[1])
    command("verify", store)
    assert folder_at(store).parent.list_names() == ["a.zarr"]


@pytest.mark.slow
def test_a_client_killed_twice_resumes(job, cluster, store, command):
    same = arguments(job, store, "--scheduler", cluster.address)
    for tiles in (3, 14):
        with under_way(same, store, tiles):
            pass
    assert "from an earlier run" in command(*same).err
    assert_right(store, job, command)


@pytest.mark.slow
def test_a_killed_worker_costs_only_its_tiles(job, cluster, store, command):
    victim = cluster.add_worker()
    with under_way(arguments(job, store, "--scheduler", cluster.address), store, 6) as client:
        victim.kill()
        assert client.wait() == 0, client.stderr.read()
    assert_right(store, job, command)


@pytest.mark.slow
@pytest.mark.parametrize(("where", "stop"), [("here", signal.SIGTERM), ("cluster", signal.SIGINT)])
def test_an_interrupted_run_says_so_and_resumes(job, cluster, tmp_path, command, where, stop):
    store = tmp_path / "a.zarr"
    same = arguments(job, store, *(["--scheduler", cluster.address] if where == "cluster" else ["--workers", "1"]))
    with under_way(same, store, 2) as client:
        client.send_signal(stop)
        said = client.stderr.read()
        assert client.wait() == 130
    assert "Interrupted" in said
    assert "Traceback" not in said
    command(*same)
    assert_right(store, job, command)


@pytest.mark.slow
def test_an_active_client_gives_the_same_bits_and_moves_no_pixels(job, cluster, tmp_path, command):
    with Client(cluster.address) as client:
        sizes, gather = [], client.gather

        def watched(*arguments, **options):
            sizes.append(len(pickle.dumps(result := gather(*arguments, **options))))
            return result

        client.gather = watched
        stack = ts.open_stack(job[0])
        ts.write(ts.despeckle(stack, units="intensity", noise=ts.NoiseModel(4)), tmp_path / "b.zarr")
        assert 0 < sum(sizes) < job[1].nbytes / 1000
        del client.gather
        assert np.array_equal(ts.despeckle(stack.chunk(x=3000)).VV, job[1])


def test_the_real_series_has_the_same_bits_on_two_workers(data, cluster, tmp_path, command):
    command("despeckle", data / "opera-land", "-o", tmp_path / "here.zarr")
    command("despeckle", data / "opera-land", "-o", tmp_path / "there.zarr", "--scheduler", cluster.address)
    assert_same(tmp_path / "here.zarr", tmp_path / "there.zarr")
