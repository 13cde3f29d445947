"""The behaviour of object storage services, and the settings that GDAL and fsspec share."""

import os
import subprocess
import sys
import uuid

import fsspec.config
import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_array_equal

import tilespeckle as ts
from tests.products import speckle, write_raster
from tests.s3 import only_moto, upload
from tilespeckle.io.storage import remote, settings
from tilespeckle.io.storage.cloud_zarr import open_remote_store
from tilespeckle.io.storage.folder import folder_at

VALUES = speckle((2, 40, 50))
# The account that every Azurite has, with the key that its manual publishes.
AZURITE_KEY = "Eby8vdM02xNOcqFlqUwJPLlmEtlCDXJ1OUzFT50uSRZ6IFsuFq2UVErCz4I6tq/K1SZFPTOtr/KBHBeksoGMGw=="


@pytest.fixture
def azure(monkeypatch):
    endpoint = os.environ.get("TILESPECKLE_TEST_AZURE", "")
    if not endpoint.startswith("http://127.0.0.1:"):
        pytest.skip("TILESPECKLE_TEST_AZURE does not name an Azurite on loopback")
    account = f"AccountName=devstoreaccount1;AccountKey={AZURITE_KEY};BlobEndpoint={endpoint}/devstoreaccount1"
    monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", f"DefaultEndpointsProtocol=http;{account};")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    store, container = remote.get_filesystem(url := f"az://test{uuid.uuid4().hex[:12]}")
    store.mkdir(container)
    return url


def test_azure_is_read_and_written(azure, tmp_path):
    recipe = tmp_path / "recipe.toml"
    recipe.write_text(f'[input]\nsource = "{azure}/in"\n[filter]\nname = "kuan"\n[output]\npath = "{azure}/out"')
    for day, values in zip((2, 1), VALUES, strict=True):
        upload(write_raster(tmp_path / "a.tif", values), f"{azure}/in/2024010{day}_VV.tif")
        (report,) = ts.run(recipe).stores
    assert report.action == "revised"
    assert ts.open_stack(report.path).sizes["time"] == 2
    assert ts.verify(f"{azure}/out").ok
    ts.write(ts.open_stack(f"{azure}/in/*01_VV.tif"), f"{azure}/one.tif")
    assert_array_equal(ts.open_stack(f"{azure}/one.tif").VV, VALUES[1])


@pytest.mark.filterwarnings("ignore:Object at")  # xarray sees the records of the store
def test_user_variable_on_azure_stays_aligned_with_its_date(azure, tmp_path):
    recipe = tmp_path / "recipe.toml"
    recipe.write_text(f'[input]\nsource = "{tmp_path}/*.tif"\n[filter]\nname = "kuan"\n[output]\npath = "{azure}/out"')
    write_raster(tmp_path / "20240102_VV.tif", VALUES[0])
    (report,) = ts.run(recipe).stores
    store = open_remote_store(report.path, read_only=False)
    xr.Dataset({"moisture": (("time", "y", "x"), VALUES[:1])}).to_zarr(store, mode="a")
    write_raster(tmp_path / "20240101_VV.tif", VALUES[1])
    ts.run(recipe)
    earlier, later = xr.open_zarr(store).moisture
    assert earlier.isnull().all()
    assert_array_equal(later, VALUES[0])


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_store_on_azure_is_read_and_the_process_exits_without_stderr(azure, zarr_format):
    image = ts.simulate((1100, 50)).compute()
    image.VV[1024:] = np.nan  # a whole shard, which is not stored
    ts.write(image, f"{azure}/a.zarr", zarr_format=zarr_format)
    script = "import sys, tilespeckle as ts; print(float(ts.open_stack(sys.argv[1]).VV[600:1030].max()))"
    process = subprocess.run([sys.executable, "-c", script, f"{azure}/a.zarr"], capture_output=True, text=True)
    assert (float(process.stdout), process.stderr) == (float(image.VV[600:1030].max()), "")


def test_setting_from_any_source_is_passed_to_both_clients(monkeypatch):
    with rasterio.Env(AWS_REQUEST_PAYER="requester", AWS_S3_ENDPOINT="127.0.0.1:9", AWS_HTTPS="NO"):
        assert (
            settings.for_fsspec("s3").items() >= {"requester_pays": True, "endpoint_url": "http://127.0.0.1:9"}.items()
        )
    monkeypatch.setitem(fsspec.config.conf, "gcs", {"token": "anon", "requester_pays": "project"})
    assert settings.for_gdal("gs").items() >= {"GS_NO_SIGN_REQUEST": "YES", "GS_USER_PROJECT": "project"}.items()
    monkeypatch.setenv("AZURE_STORAGE_ACCOUNT_NAME", "account")
    assert settings.for_gdal("az")["AZURE_STORAGE_ACCOUNT"] == settings.for_fsspec("az")["account_name"] == "account"
    assert remote.to_gdal_path("gs://bucket/a.tif") == "/vsigs/bucket/a.tif"


@only_moto
def test_named_inputs_need_no_listing(s3, tmp_path, monkeypatch):
    upload(write_raster(tmp_path / "a.tif", VALUES[0]), f"{s3}/VV.tif")
    ts.write(ts.open_stack(f"{s3}/VV.tif"), f"{s3}/a.zarr")
    filesystem = remote.get_filesystem(s3)[0]
    original = filesystem._call_s3

    async def deny_listing(method, *arguments, **options):
        try:
            if not method.startswith("list"):
                return await original(method, *arguments, **options)
        except FileNotFoundError:
            pass
        raise PermissionError("Access Denied")

    monkeypatch.setattr(filesystem, "_call_s3", deny_listing)
    assert_array_equal(ts.open_stack(f"{s3}/VV.tif").VV, VALUES[0])
    assert_array_equal(ts.open_stack(f"{s3}/a.zarr").VV, VALUES[0])
    with pytest.raises(ts.TilespeckleError, match=r"No permission to read.*AWS_REQUEST_PAYER"):
        ts.open_stack(f"{s3}/other.tif")


@pytest.mark.parametrize("stored", [b"ours", b"theirs"])
def test_conditional_write_result_depends_on_the_stored_content(s3, monkeypatch, stored):
    filesystem = remote.get_filesystem(s3)[0]
    original = filesystem.pipe_file

    def pipe_file(path, data, mode):
        original(path, stored)
        raise OSError("PreconditionFailed")

    monkeypatch.setattr(filesystem, "pipe_file", pipe_file)
    assert folder_at(f"{s3}/a").create("lock", b"ours") == (stored == b"ours")
