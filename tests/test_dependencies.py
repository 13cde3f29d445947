"""Without h5py and constriction, only NISAR products and the pyramid codec fail, with an error that says what to do."""

import subprocess
import sys
import tarfile

import h5netcdf  # noqa: F401  # it records on import whether h5py is installed, which other tests rely on
import netCDF4
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import tilespeckle as ts
from tests.io.server import serving
from tests.released.make import HERE
from tests.scenes import scene, snapshot


@pytest.fixture(autouse=True)
def block_imports(monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    monkeypatch.setitem(sys.modules, "constriction", None)


def write_hdf5(path, group):
    with netCDF4.Dataset(path, "w") as file:
        file.createGroup(group)
    return path


def test_every_module_imports():
    code = """
import importlib, pkgutil, sys
sys.modules["h5py"] = sys.modules["constriction"] = None
import tilespeckle
for module in pkgutil.walk_packages(tilespeckle.__path__, "tilespeckle."):
    try:
        if module.name != "tilespeckle.__main__":
            importlib.import_module(module.name)
    except ModuleNotFoundError as error:
        assert error.name not in ("h5py", "constriction"), module.name  # it may require an extra
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("max_error", [None, 0.03])
def test_other_codecs_write_and_read(tmp_path, zarr_format, max_error):
    image = ts.simulate((20, 30))
    ts.write(image, tmp_path / "out.zarr", zarr_format=zarr_format, max_error=max_error)
    assert float(abs(ts.open_stack(tmp_path / "out.zarr").VV / image.VV - 1).max()) <= (max_error or 0)


def test_pyramid_codec_fails_before_any_input_is_read(tmp_path, command):
    options = "--max-error", "0.03", "--codec", "pyramid"
    message = command("despeckle", tmp_path / "absent.tif", "-o", tmp_path / "out.zarr", *options, status=1).err
    assert "codec='pyramid' requires constriction" in message
    assert "pip install constriction" in message
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("name", ["0.3-zarr2-pyramid", "0.3-zarr3-pyramid"])
def test_pyramid_store_verifies_and_is_not_reported_as_damaged(tmp_path, name, command):
    with tarfile.open(HERE / "4e133e2.tar.xz") as bundle:
        bundle.extractall(tmp_path, [member for member in bundle if member.name.startswith(f"{name}/")], filter="data")
    store = tmp_path / name / "out.zarr"
    files_before = snapshot(store)
    command("verify", store)
    for open_store in (ts.open_stack, xr.open_zarr):
        with pytest.raises(ImportError, match=r"^codec='pyramid' requires constriction") as caught:
            open_store(store).compute()
        assert isinstance(caught.value, ts.TilespeckleError)
    message = command("despeckle", store, "-o", tmp_path / "out.tif", status=1).err
    assert "pip install constriction" in message
    assert "damaged" not in message
    assert "corrupt" not in message
    assert snapshot(store) == files_before


@pytest.mark.parametrize("is_renamed", [False, True])
def test_opera_directory_with_hdf5_metadata_opens(tmp_path, is_renamed):
    path = scene(tmp_path, 1)
    write_hdf5(tmp_path / ("metadata.h5" if is_renamed else path.name.replace("_VV.tif", ".h5")), "identification")
    assert_array_equal(ts.open_stack(tmp_path).VV, ts.open_stack(path).VV)


@pytest.mark.parametrize("netcdf_format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_remote_netcdf_is_read(tmp_path, monkeypatch, netcdf_format):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    stack = ts.simulate((200, 300), dates=2).compute()
    encoding = {"zlib": True, "chunksizes": (1, 64, 64)} if netcdf_format == "NETCDF4" else {}
    stack.to_netcdf(tmp_path / "a.nc", format=netcdf_format, engine="netcdf4", encoding={"VV": encoding})
    with serving(tmp_path / "log", folder=tmp_path) as url:
        assert_array_equal(ts.open_stack(f"{url}/a.nc").VV, stack.VV)


@pytest.mark.parametrize("source", ["in", "in/product.h5"])
def test_nisar_product_requires_h5py(tmp_path, source, command):
    (tmp_path / "in").mkdir()
    path = write_hdf5(tmp_path / "in/product.h5", "science/LSAR/GCOV")
    message = command("despeckle", tmp_path / source, "-o", tmp_path / "out.zarr", status=1).err
    assert f"The NISAR product {path} requires h5py" in message
    assert "pip install h5py" in message
