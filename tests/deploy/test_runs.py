"""Each deployment's own commands and settings, run as processes on loopback."""

import configparser
import json
import os
import shlex
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack

import pytest
import xarray as xr
import yaml

import tilespeckle as ts
from tests.dependencies import requires_constriction
from tests.deploy.slurm import DAEMONS, slurm
from tests.deploy.support import DEPLOY, ROOT, free_port, manifest, succeed, tool, wait_for

RECIPE = "nightly-archive.toml"


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """A folder with the nightly recipe, two scenes, and the archive that a local run makes of them."""
    folder = tmp_path_factory.mktemp("reference")
    shutil.copy(ROOT / "pipelines" / RECIPE, folder)
    (folder / "incoming").mkdir()
    for scene in ts.simulate((160, 160), dates=2)["VV"]:
        ts.write(scene, folder / "incoming" / f"{scene.time.dt.strftime('%Y%m%dT%H%M%S').item()}_VV.tif")
    assert ts.run(folder / RECIPE).ok
    return folder


@pytest.fixture
def site(reference, tmp_path):
    return shutil.copytree(reference, tmp_path / "data", ignore=shutil.ignore_patterns("archive"))


def assert_same_archive(done, site, reference):
    (store,) = json.loads(done.stdout)["stores"]
    assert store["action"] == "created"
    (made,), (expected,) = (folder.glob("archive/*.zarr") for folder in (site, reference))
    xr.testing.assert_equal(xr.open_zarr(made), xr.open_zarr(expected))


def compose_roles():
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    return [(services[name]["command"], services[name]["environment"]) for name in ("scheduler", "worker", "run")]


def kubernetes_roles():
    cluster, job = manifest("cluster")["spec"], manifest("cronjob")["spec"]["jobTemplate"]["spec"]
    pods = cluster["scheduler"], cluster["worker"], job["template"]
    containers = [pod["spec"]["containers"][0] for pod in pods]
    return [(one["args"], {item["name"]: item["value"] for item in one["env"]}) for one in containers]


@pytest.mark.slow
@pytest.mark.parametrize(("roles", "host"), [(compose_roles, "scheduler"), (kubernetes_roles, "tilespeckle-scheduler")])
def test_container_commands_make_the_archive_over_tls(roles, host, site, reference, tmp_path):
    tool("openssl")
    port = free_port()
    moves = {
        f"//{host}:": "//127.0.0.1:",
        "8786": str(port),
        "127.0.0.1:8787": ":8787",
        ":8787": "127.0.0.1:0",
        "/data/": f"{site}/",
        "/etc/tilespeckle/": f"{tmp_path}/",
        "$(DASK_WORKER_NAME)": "worker",
    }

    def moved(text):
        for old, new in moves.items():
            text = text.replace(old, new)
        return text

    def local(command, settings):
        env = os.environ | {"DASK_CONFIG": moved(settings["DASK_CONFIG"])}
        return [tool(command[0]), *map(moved, command[1:])], env

    (tmp_path / "dask.yaml").write_text(moved((DEPLOY / "dask.yaml").read_text()))
    succeed(DEPLOY / "certificate.sh", tmp_path / "tls")
    *servers, (job, job_env) = (local(*role) for role in roles())
    log = tmp_path / "cluster.log"
    with ExitStack() as stack:
        out = stack.enter_context(log.open("w"))
        for command, env in servers:
            options = {"env": env, "stdout": out, "stderr": out, "cwd": tmp_path}
            server = stack.enter_context(subprocess.Popen([*command, "--host", "127.0.0.1"], **options))
            stack.callback(server.terminate)
        wait_for(lambda: "Registered to" in log.read_text(), f"the worker did not start: see {log}")
        assert_same_archive(succeed(*job, env=job_env), site, reference)
    assert "Receive client connection" in log.read_text()
    assert "tcp://" not in log.read_text()


def test_systemd_command_makes_the_archive(site, reference):
    unit = configparser.ConfigParser()
    unit.read(DEPLOY / "systemd" / "tilespeckle.service")
    _, *arguments = shlex.split(unit["Service"]["ExecStart"])
    arguments = [word.replace(unit["Service"]["ReadWritePaths"], str(site)) for word in arguments]
    assert_same_archive(succeed(tool("tilespeckle"), *arguments), site, reference)


@pytest.mark.slow
def test_slurm_jobs_make_the_archive_over_tls(site, reference, tmp_path):
    pytest.importorskip("dask_jobqueue")
    for name in (*DAEMONS, "sbatch"):
        tool(name)
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("Slurm listens at the address of the host's name, which is not on loopback here")
    logs = tmp_path / "logs"
    job = {"cores": 1, "processes": 1, "memory": "2GiB", "log-directory": str(logs)}
    job |= {"shared-temp-directory": str(tmp_path), "scheduler-options": {"host": "127.0.0.1"}}
    (tmp_path / "dask.yaml").write_text(yaml.safe_dump({"jobqueue": {"slurm": job}}))
    with slurm() as env:
        env |= {"DASK_CONFIG": str(tmp_path / "dask.yaml"), "DASK_TILESPECKLE__WORKER_WAIT": "2m"}
        done = succeed(sys.executable, DEPLOY / "slurm" / "run.py", 1, site / RECIPE, env=env, cwd=tmp_path)
        wait_for(lambda: not succeed("squeue", "-h", env=env).stdout, "the job was not cancelled")
    assert_same_archive(done, site, reference)
    (log,) = logs.glob("*.err")
    assert "tls://127.0.0.1" in log.read_text()
    assert list(tmp_path.glob(".dask-jobqueue*")) == []  # the key is gone


@pytest.mark.slow
@requires_constriction
def test_precompiling_leaves_nothing_for_the_nightly_run_to_compile(site):
    succeed(sys.executable, DEPLOY / "precompile.py")
    done = succeed(tool("tilespeckle"), "run", site / RECIPE, env=os.environ | {"NUMBA_DEBUG_CACHE": "1"})
    assert "data loaded" in done.stdout
    assert "data saved" not in done.stdout
