"""A stop is obeyed at any moment, and a run always leaves its summary."""

import json
import signal
import socket
import subprocess
import sys

import pytest

from tests.scenes import scene
from tests.sweeps import sweep
from tilespeckle.archive.summary import RunSummary

# The process stops itself as it comes to import a module.
AT_IMPORT = """
import os, signal, sys
def stop(event, arguments):
    if event == "import" and arguments[0] == {module!r}:
        os.kill(os.getpid(), signal.SIGTERM)
sys.addaudithook(stop)
"""
# A thread goes into a call that neither returns nor lets other Python code run.
DEAF = """
import ctypes, signal, sys, threading
import tilespeckle.archive.run
def hang(*_):
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    print("hanging", file=sys.stderr, flush=True)
    ctypes.PyDLL(None).sleep(600)
def scenes(_):
    threading.Thread(target=hang).start()
    threading.Event().wait()
tilespeckle.archive.run._scenes = scenes
"""
# A library swallows the KeyboardInterrupt, and goes on.
SWALLOWING = """
import os, signal, time
import tilespeckle.archive.run
def scenes(_):
    try:
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(600)
    except KeyboardInterrupt:
        time.sleep(600)
tilespeckle.archive.run._scenes = scenes
"""


def started(home, before="", source="incoming", output="archive", **options):
    scene(home / "incoming", 1)
    recipe = home / "recipe.toml"
    recipe.write_text(f'[input]\nsource = "{source}"\n[filter]\nname = "kuan"\n[output]\npath = "{output}"\n')
    command = [sys.executable, "-c", f"{before}\nfrom tilespeckle.cli import main\nmain()", "run", recipe]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)


def assert_stopped(run, home, status=130):
    try:
        printed, said = run.communicate(timeout=120)  # only so that a fault does not hang the tests
    finally:
        run.kill()
    summary = json.loads(printed)
    assert (run.returncode, summary["status"]) == (status, "failed")
    assert summary["failed"] == [{"path": str(home / "recipe.toml"), "error": "The run was stopped."}]
    assert summary.keys() == RunSummary().to_dict().keys()
    assert "Traceback" not in said
    assert not list(home.rglob("*.lock"))


@sweep("module", ["typer", "numpy", "rasterio.env", "pydantic", "tomllib", "zarr"])
def test_a_stop_during_an_import(tmp_path, module):
    assert_stopped(started(tmp_path, AT_IMPORT.format(module=module)), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("stalls", ["input", "output"])
def test_a_stop_while_a_server_stalls(tmp_path, monkeypatch, stalls):
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"http://127.0.0.1:{server.getsockname()[1]}"
        monkeypatch.setenv("AWS_ENDPOINT_URL", url)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        run = started(tmp_path, **({"source": f"{url}/a.tif"} if stalls == "input" else {"output": "s3://bucket/a"}))
        server.settimeout(120)
        with server.accept()[0]:
            run.terminate()
            assert_stopped(run, tmp_path)


@pytest.mark.slow
def test_a_stop_that_a_library_swallows(tmp_path):
    assert_stopped(started(tmp_path, SWALLOWING), tmp_path)


@pytest.mark.slow
def test_a_stop_while_no_python_can_run(tmp_path):
    run = started(tmp_path, DEAF)
    assert run.stderr.readline() == "hanging\n"
    with pytest.raises(subprocess.TimeoutExpired):
        run.wait(1)
    run.terminate()
    assert_stopped(run, tmp_path, status=-signal.SIGKILL)


@pytest.mark.parametrize("imports", ["tilespeckle, xarray", "xarray, tilespeckle"])
def test_the_accessor_needs_no_import_of_its_own(imports):
    script = f"import {imports}; print(type(xarray.Dataset().speckle).__name__)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "SpeckleAccessor\n"


def test_nothing_large_is_imported_before_a_stop_is_heeded():
    script = "import sys; before = set(sys.modules); import tilespeckle.cli; print(*set(sys.modules) - before)"
    imported = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert {name.split(".")[0] for name in imported} - sys.stdlib_module_names == {"tilespeckle", "lazy_loader"}
