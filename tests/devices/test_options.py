"""Values of the device option, and its errors."""

import subprocess
import sys

import pytest

import tilespeckle as ts
from tests.devices.agreement import read_record
from tests.scenes import scene
from tilespeckle.filters.devices import find_device_problem, get_backend_name, parse_device
from tilespeckle.plan import settling

MISSING_DEVICE = "cuda:99"


@pytest.mark.parametrize(
    ("value", "name", "backend"),
    [
        (None, "cpu", "numba"),
        ("CUDA", "cuda", "torch:cuda"),
        ("cuda:1", "cuda:1", "torch:cuda"),
        ("torch:cpu", "torch:cpu", "torch:cpu"),
    ],
)
def test_device_names(value, name, backend):
    assert parse_device(value) == name
    assert get_backend_name(name) == backend


@pytest.mark.parametrize("value", ["gpu", "mps", "cuda:", "cuda:-1", "cuda:01", "", 0, True])
def test_invalid_device_is_rejected(value):
    with pytest.raises(ts.TilespeckleError, match=f"device is {value!r}; it must be 'cpu', 'cuda'"):
        ts.despeckle(ts.simulate((64, 64)), device=value)


def test_filter_without_a_device_path_is_rejected():
    with pytest.raises(ts.TilespeckleError, match="device is 'cuda', but the filter lee runs only on device='cpu'"):
        ts.despeckle(ts.simulate((64, 64)), "lee", device="cuda")


def test_missing_extra_is_reported_before_any_work(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    monkeypatch.delattr(settling, "inspect")
    with pytest.raises(ts.TilespeckleError, match=r"device is 'cuda', but PyTorch cannot be .* tilespeckle\[gpu\]"):
        ts.despeckle(ts.simulate((64, 64)), device="cuda")


@pytest.mark.parametrize(
    ("is_built", "device_count", "problem"),
    [(False, 0, "built without CUDA"), (True, 0, "finds no CUDA device"), (True, 2, "highest CUDA device index is 1")],
)
def test_missing_gpu_is_explained(monkeypatch, is_built, device_count, problem):
    torch = pytest.importorskip("torch")
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: is_built)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: device_count)
    assert problem in find_device_problem("cuda:2")


def test_command_reports_a_missing_gpu_once_and_writes_nothing(command, tmp_path):
    scene(tmp_path / "scenes", 1)
    scene(tmp_path / "scenes", 2, crs="EPSG:32633")
    options = ["-o", tmp_path / "output", "--format", "cog", "--device", MISSING_DEVICE]
    assert command("despeckle", tmp_path / "scenes", *options, status=2).err.count(MISSING_DEVICE) == 1
    assert [path.name for path in tmp_path.iterdir()] == ["scenes"]


def test_fallback_filter_runs_on_the_cpu_with_a_warning(device):
    with pytest.warns(ts.TilespeckleWarning, match="dct is used on the CPU instead of device="):
        result = ts.despeckle(ts.simulate((64, 64), looks=200), noise=ts.NoiseModel(200), device=device)
    assert read_record(result.VV)["filter"] == "dct"
    assert "backend" not in read_record(result.VV)


@pytest.mark.slow
def test_default_device_does_not_import_pytorch():
    program = """
import sys
import tilespeckle as ts
ts.despeckle(ts.simulate((64, 64), dates=2).compute())
assert "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=600)
