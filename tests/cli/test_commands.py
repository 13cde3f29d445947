import json
import os
import pty
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.image import imread

import tilespeckle as ts
from tests.scenes import assert_same, pixels, scene
from tilespeckle.filters import FILTERS


def test_help_imports_nothing_heavy():
    code = "import sys; from tilespeckle.cli import run; run(['--help']); print(sorted(sys.modules))"
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "despeckle" in printed
    assert not any(f"'{name}'" in printed for name in ("numpy", "xarray", "dask", "numba", "pydantic"))


@pytest.mark.slow
def test_a_light_job_imports_only_what_it_uses_and_hides_nothing_for_good(tmp_path):
    ts.simulate((64, 64)).VV.rio.to_raster(tmp_path / "VV.tif")
    code = """
import gc, sys
from tilespeckle.cli import run
assert run(["despeckle", "VV.tif", "-o", "out.zarr", "--overwrite", "--filter", "lee", "--looks", "4"]) == 0
print(sorted(sys.modules))
import scipy.sparse, scipy.fftpack
assert gc.isenabled()
"""
    for _ in ("compiles the kernels", "loads them"):
        printed = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=tmp_path)
    assert_same(tmp_path / "out.zarr", ts.despeckle(ts.open_stack(tmp_path / "VV.tif"), "lee", looks=4).compute())
    unused = "distributed", "boto3", "scipy.special", "scipy.sparse", "numba.np.linalg"
    assert [name for name in ("numba", *unused) if f"'{name}'" in printed] == ["numba"]


def test_the_demo_writes_a_store_and_a_picture_and_can_be_repeated(tmp_path, command):
    for _ in range(2):
        command("demo", tmp_path / "here")
    assert pixels(tmp_path / "here/demo.zarr").VV.notnull().all()
    assert imread(tmp_path / "here/before-after.png").std() > 0.1


def test_options_reach_the_filter(tmp_path, command):
    scenes = [scene(tmp_path / "mes scènes", day, pol=pol) for day in (1, 2, 3) for pol in ("VV", "VH")]
    flags = "--filter FROST --window 5x3 --set damping=1.5 --temporal quegan --span 2 --output-units db --bands vh"
    printed = command("despeckle", *scenes, "-o", tmp_path / "a.zarr", *flags.split(), "--start", "2024-01-02")
    stack = ts.open_stack(scenes, bands="VH", start="2024-01-02")
    options = {"window": (5, 3), "damping": 1.5, "temporal": "quegan", "span": 2, "output_units": "dB"}
    assert_same(tmp_path / "a.zarr", ts.despeckle(stack, "frost", **options).compute())
    assert printed.out == ""
    assert "VH: 2 x 64 x 80, intensity" in printed.err


def test_a_terminal_gets_a_progress_bar(tmp_path):
    ours, theirs = pty.openpty()
    arguments = ["despeckle", scene(tmp_path, 1), "-o", tmp_path / "a.zarr", "--filter", "boxcar"]
    subprocess.run([sys.executable, "-m", "tilespeckle", *arguments], stderr=theirs, check=True)
    os.close(theirs)
    shown = os.read(ours, 1 << 16)
    os.close(ours)
    assert b"Writing" in shown
    assert b"100%" in shown


def test_estimate_prints_json_and_draws(tmp_path, command):
    printed = command("estimate", scene(tmp_path, 1, (256, 256)), "--json", "--plot", tmp_path / "noise.png")
    expected = {"looks": pytest.approx(4.4, rel=0.05)} | dict.fromkeys(["rho_x", "rho_y"], pytest.approx(0, abs=0.05))
    assert json.loads(printed.out) == {"VV": expected | {"rho_t": 0}}
    assert imread(tmp_path / "noise.png").std() > 0.05


def test_info_and_filters(tmp_path, command):
    scene(tmp_path, 7)
    assert "2024-01-07" in command("info", tmp_path).out
    assert json.loads(command("info", tmp_path, "--json").out)["variables"]["VV"]["units"] == "intensity"
    assert [line.split()[0] for line in command("filters").out.splitlines()] == list(FILTERS)
    assert "damping" in command("filters", "frost").out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.tif", "absent.tif"),
        ("cut.tif", "cut.tif"),
        ("text.tif", "text.tif"),
        ("good other", "another grid"),
        ("good --filter lee --window 4", "odd"),
        ("good --filter kuann", "Did you mean 'kuan'?"),
        ("good --set window", "NAME=VALUE"),
        ("good --bbox 1,2,x,4", "four numbers"),
        ("good --max-error 3", "fraction"),
        ("good --workers 0", "workers is 0"),
        ("good -o text.tif/a.zarr", "Cannot write in"),
        ("good -o https://127.0.0.1/a.zarr", "s3://BUCKET"),
    ],
)
def test_a_mistake_gets_one_message_and_leaves_nothing(tmp_path, monkeypatch, command, arguments, message):
    monkeypatch.chdir(tmp_path)
    good = scene("good", 1)
    scene("other", 2, crs="EPSG:32612")
    (tmp_path / "cut.tif").write_bytes(good.read_bytes()[:9000])
    (tmp_path / "text.tif").write_text("no image")
    before = sorted(os.listdir())
    error = command("despeckle", "-o", "a.zarr", *arguments.split(), status=2).err
    assert message in error
    assert error.count("Error:") == 1
    assert sorted(os.listdir()) == before


def test_a_name_cannot_steer_the_terminal(command):
    assert "\x1b" not in command("info", "\x1b[2Jabsent.tif", status=2).err


def test_the_real_series_keeps_each_dates_mean(data, tmp_path, command):
    command("despeckle", data / "opera-land", "-o", tmp_path / "clean.zarr")
    raw, clean = ts.open_stack(data / "opera-land").compute(), pixels(tmp_path / "clean.zarr")
    assert clean.sizes["time"] == 21
    for name in ("VV", "VH"):
        assert np.abs(10 * np.log10(clean[name].mean(["y", "x"]) / raw[name].mean(["y", "x"]))).max() < 0.2
