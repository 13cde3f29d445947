"""The disk cache of compiled kernels, including each private part of numba that it depends on."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import tilespeckle
from tilespeckle.kernels import cache

DESPECKLE_SCRIPT = """
import json
import numpy as np
from numba.core import event
{setup}
import tilespeckle as ts

with event.install_recorder("numba:compile") as recorder:
    result = ts.despeckle(np.full((20, 20), 2.0), "boxcar", units="intensity")
assert (result == 2).all()
print(json.dumps([entry.data["dispatcher"].py_func.__name__ for _, entry in recorder.buffer if entry.is_start]))
"""

TWO_KERNELS_SCRIPT = """
import json
import warnings
from unittest import mock
from numba.core import event
from numba.core.base import BaseContext
{setup}
from tilespeckle.kernels.jit import kernel

with warnings.catch_warnings(record=True, action="always") as caught:
    @kernel
    def add_one(x):
        return x + 1

    @kernel
    def add_two(x):
        return x + 2

with (
    event.install_recorder("numba:compile") as recorder,
    mock.patch.object(BaseContext, "refresh", autospec=True, side_effect=BaseContext.refresh) as refresh,
):
    assert (add_one(1), add_two(1)) == (2, 3)
print(json.dumps(dict(
    compiled=sorted(entry.data["dispatcher"].py_func.__name__ for _, entry in recorder.buffer if entry.is_start),
    initialised_compiler=refresh.called,
    warnings=[warning.category.__name__ + ": " + str(warning.message) for warning in caught],
)))
"""

# Each simulates a version of numba in which a private part of the cache has changed.
NUMBA_CHANGES = {
    "_load_overload": "from numba.core.caching import Cache; del Cache._load_overload",
    "_cache_file": "from numba.core.caching import Cache; Cache.__init__ = lambda self, function: None",
}
FULL_DISK_SETUP = """
import resource
resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))
"""


def run_python(arguments, cache_directory, **options):
    """Run Python with ``arguments`` and a kernel cache in ``cache_directory``, and return its output as JSON."""
    env = os.environ | {"NUMBA_CACHE_DIR": str(cache_directory), "XDG_CACHE_HOME": str(cache_directory)}
    return json.loads(subprocess.check_output([sys.executable, "-B", *arguments], env=env, **options))


def run_boxcar(cache_directory, setup=""):
    """Run the boxcar filter in a new process, and return the names of the kernels that it compiled."""
    return set(run_python(["-c", DESPECKLE_SCRIPT.format(setup=setup)], cache_directory))


def write_two_kernels_script(directory, setup=""):
    path = directory / "two_kernels.py"
    path.write_text(TWO_KERNELS_SCRIPT.format(setup=setup))
    return path


def test_second_process_loads_kernels_without_initialising_the_compiler(tmp_path):
    script = write_two_kernels_script(tmp_path)
    cache_directory = tmp_path / "cache"
    first_run = run_python([script], cache_directory)
    assert first_run == {"compiled": ["add_one", "add_two"], "initialised_compiler": True, "warnings": []}
    # numba's own file format would have index files (.nbi), and no checksums.
    assert [path.suffix for path in cache_directory.rglob("*.nb[ci]")] == [".nbc", ".nbc"]
    assert set(tmp_path.iterdir()) == {script, cache_directory}
    second_run = run_python([script], cache_directory)
    assert second_run == {"compiled": [], "initialised_compiler": False, "warnings": []}


@pytest.mark.parametrize("private_name", NUMBA_CHANGES)
def test_unsupported_numba_compiles_without_a_cache_and_warns_once(tmp_path, private_name):
    script = write_two_kernels_script(tmp_path, NUMBA_CHANGES[private_name])
    report = run_python([script], tmp_path / "cache")
    assert report["compiled"] == ["add_one", "add_two"]
    [warning] = report["warnings"]
    assert warning.startswith(f"TilespeckleWarning: The kernel cache does not support numba {numba.__version__}")
    assert private_name in warning
    assert not list(tmp_path.rglob("*.nb[ci]"))


@pytest.mark.parametrize("name", cache._CODEGEN_SETTINGS)
def test_numba_has_each_setting_in_the_cache_key(name):
    assert hasattr(numba.config, name)


@pytest.mark.slow
def test_only_the_selected_filter_is_compiled_and_recompiled_only_after_corruption(tmp_path):
    compiled = run_boxcar(tmp_path)
    assert "_store_box_means" in compiled
    assert not compiled & {"_store_moments", "_store_linear_estimates", "_sum_weighted_ranks", "_shrink_strips"}
    assert run_boxcar(tmp_path) == set()
    for path in tmp_path.rglob("*.nb[ci]"):
        path.write_bytes(b"")
    assert "_store_box_means" in run_boxcar(tmp_path)


@pytest.mark.slow
def test_machine_code_with_a_flipped_bit_is_never_run(tmp_path):
    compiled = run_boxcar(tmp_path)
    for path in tmp_path.rglob("*.nbc"):
        content = bytearray(path.read_bytes())
        content[content.index(b"\x7fELF") + 200] ^= 1
        path.write_bytes(content)
    assert run_boxcar(tmp_path) == compiled
    assert run_boxcar(tmp_path) == set()


@pytest.mark.slow
def test_kernels_run_on_a_full_disk(tmp_path):
    assert "_store_box_means" in run_boxcar(tmp_path, FULL_DISK_SETUP)
    assert not list(tmp_path.rglob("*.partial"))


def test_kernels_run_without_a_writable_cache_directory(tmp_path):
    (tmp_path / "file").touch()
    assert "_store_box_means" in run_boxcar(tmp_path / "file" / "cache")


def test_cache_key_includes_constants_from_indirectly_imported_modules(tmp_path):
    package = shutil.copytree(Path(tilespeckle.__file__).parent, tmp_path / "tilespeckle")
    (package / "filters/direct.py").write_text("from tilespeckle import indirect\n\nGAIN = indirect.GAIN\n")
    (package / "filters/example.py").write_text(
        "from tilespeckle.filters.direct import (\n    GAIN,\n)\nfrom tilespeckle.kernels.jit import kernel\n\n"
        "@kernel\ndef get_gain():\n    return GAIN\n"
    )
    arguments = ["-c", "from tilespeckle.filters.example import get_gain; print(get_gain())"]
    for value in (2, 3):
        (package / "indirect.py").write_text(f"GAIN = {value}\n")
        assert run_python(arguments, tmp_path / "cache", cwd=tmp_path) == value
    assert len(list(tmp_path.glob("cache/**/*.nbc"))) == 2
