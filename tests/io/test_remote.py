import json
import logging
import os
import re
import subprocess
import sys
import traceback
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import numpy as np
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from numpy.testing import assert_array_equal

import tilespeckle as ts
from tests.io.server import SIGNATURE, serving
from tests.products import make_safe, speckle, write_raster, zipped
from tests.s3 import KEY, SECRET, only_moto, upload
from tilespeckle.errors import InputError, ReadError
from tilespeckle.io.read.discover import scan
from tilespeckle.io.read.stack import stack_of
from tilespeckle.io.storage import remote
from tilespeckle.plan.description import describe
from tilespeckle.tiling.graph import source_of

VALUES = speckle((2, 100, 200))


@pytest.fixture(autouse=True)
def short_retry_delay(monkeypatch):
    monkeypatch.setattr(remote, "RETRY_DELAY_SECONDS", 0.01)
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture
def input_directory(tmp_path):
    write_raster(tmp_path / "in/é 20240119_VV.tif", VALUES[0], driver="COG", compress="deflate")
    write_raster(tmp_path / "in/é 20240131_VV.tif", VALUES[1])
    return tmp_path / "in"


@pytest.fixture(scope="module")
def products(tmp_path_factory):
    """A directory with one product in each format, and the values that all of them contain."""
    input_directory = tmp_path_factory.mktemp("products")
    zipped(make_safe(input_directory)).rename(input_directory / "a.zip")
    stack = ts.open_stack(make_safe(input_directory).rename(input_directory / "a.SAFE")).compute()
    stack.to_netcdf(input_directory / "a.nc")
    stack.to_zarr(input_directory / "a.zarr", zarr_format=2, consolidated=True)
    write_raster(input_directory / "a_VV.img", stack.VV.values, driver="ENVI")
    return input_directory, stack.VV.values


def collect_output_text(source, caplog, capfd, tmp_path):
    """Filter and write ``source``. Return all the text that this produced: logs, descriptions and metadata."""
    with caplog.at_level(logging.INFO), caplog.at_level(logging.DEBUG, "rasterio"):
        inventory = scan(source)
        stack = stack_of(inventory)
        assert_array_equal(stack.VV, VALUES)
        ts.write(ts.despeckle(stack, "boxcar"), tmp_path / "out.zarr")
    records = [describe(inventory, stack), [layer.to_json() for layer in inventory.layers], repr(inventory)]
    stored_texts = [
        file.read_bytes().decode("latin-1") for file in (tmp_path / "out.zarr").rglob("*") if file.is_file()
    ]
    output_text = " ".join([caplog.text, *capfd.readouterr(), json.dumps(records), repr(stack), *stored_texts])
    assert "20240119_VV.tif" in output_text
    return output_text


@only_moto  # the proxy that fails requests would invalidate their signatures
@pytest.mark.slow
def test_s3_retries_and_leaks_no_secret(s3, s3_endpoint, input_directory, tmp_path, monkeypatch, caplog, capfd):
    upload(input_directory, f"{s3}/in")
    with serving(tmp_path / "log", upstream=s3_endpoint, flaky=True) as url:
        monkeypatch.setenv("AWS_ENDPOINT_URL", url)
        monkeypatch.setenv("AWS_SESSION_TOKEN", "token-that-must-not-leak")
        output_text = collect_output_text(f"{s3}/in/", caplog, capfd, tmp_path)
    assert (tmp_path / "log").read_text().count("503") >= 5
    assert not any(secret in output_text for secret in (KEY, SECRET, "must-not-leak", "Signature="))


def test_signed_urls_retry_and_leak_no_secret(input_directory, tmp_path, caplog, capfd):
    with serving(tmp_path / "log", folder=input_directory, signed=True, flaky=True) as url:
        urls = [f"{url}/{file.name}?{SIGNATURE}" for file in input_directory.iterdir()]
        assert not re.findall(".{0,200}must-not-leak", collect_output_text(urls, caplog, capfd, tmp_path))
    assert (tmp_path / "log").read_text().count("503") >= 4


def test_a_signature_is_in_no_fingerprint_and_no_error(input_directory, tmp_path):
    with serving(tmp_path / "log", folder=input_directory, signed=True) as url:
        urls = [[f"{url}/{file.name}?{SIGNATURE}&expiry={n}" for file in input_directory.iterdir()] for n in range(2)]
        sources = [source_of(ts.open_stack(signed).VV.data) for signed in urls]
        assert sources[0].token == sources[1].token
        for file in input_directory.iterdir():
            file.write_bytes(b"gone")
        for plane in sources[0].planes:
            with pytest.raises(ReadError, match=r"_VV\.tif") as caught:
                sources[0].read(plane, sources[0].extent)
            assert "must-not-leak" not in "".join(traceback.format_exception(caught.value))
        for invalid_url in (urls[0][0], f"{url}/missing.tif?{SIGNATURE}", f"{url}/a.tif?wrong=must-not-leak"):
            with pytest.raises(InputError, match=r"\.tif") as caught:
                ts.open_stack(invalid_url)
            assert "must-not-leak" not in "".join(traceback.format_exception(caught.value))


def test_s3_pattern_matches_and_replaced_object_is_read_again(s3, input_directory):
    upload(input_directory, f"{s3}/in")
    before = ts.open_stack(f"{s3}/in/*0131_VV.tif").VV
    assert_array_equal(before, VALUES[1])
    upload(write_raster(input_directory / "new.tif", VALUES[0]), f"{s3}/in/é 20240131_VV.tif")
    after = ts.open_stack(f"{s3}/in/*0131_VV.tif").VV
    assert_array_equal(after, VALUES[0])
    assert after.data.name != before.data.name
    with pytest.raises(InputError, match="missing"):
        ts.open_stack(f"{s3}/nothing.tif")


@pytest.mark.parametrize("name", ["a.SAFE", "a.zip", "a.nc", "a.zarr", "a_VV.img"])
def test_every_format_is_read_from_s3_and_http(s3, products, tmp_path, name):
    input_directory, expected = products
    for file in input_directory.glob(name.replace(".img", ".*")):
        upload(file, f"{s3}/{file.name}")
    assert_array_equal(ts.open_stack(f"{s3}/{name}").VV, expected)
    with serving(tmp_path / "log", folder=input_directory) as url:
        assert_array_equal(ts.open_stack(f"{url}/{name}").VV, expected)


def test_unknown_scheme_is_rejected():
    with pytest.raises(InputError, match="unknown scheme"):
        ts.open_stack("gopher://127.0.0.1/a.tif")


def write_certificate(path):
    key = ec.generate_private_key(ec.SECP256R1())
    now = datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=127.0.0.1")
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1)
    builder = builder.not_valid_before(now - timedelta(1)).not_valid_after(now + timedelta(1))
    builder = builder.add_extension(x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]), False)
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path.write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(pem) + private)
    return str(path)


def test_https_requires_a_trusted_certificate(input_directory, tmp_path):
    """Uses a subprocess, since a process loads its trusted certificates once."""
    pem = write_certificate(tmp_path / "server.pem")
    script = "import sys, numpy, tilespeckle as ts; numpy.save(sys.argv[1], ts.open_stack(sys.argv[2:]).VV)"
    with serving(tmp_path / "log", folder=input_directory, certificate=pem) as url:
        urls = [f"{url}/{file.name}" for file in input_directory.iterdir()]
        environment = os.environ | {"SSL_CERT_FILE": pem, "GDAL_CURL_CA_BUNDLE": pem}
        subprocess.run([sys.executable, "-c", script, tmp_path / "read.npy", *urls], env=environment, check=True)
        with pytest.raises(InputError, match="certificate"):
            ts.open_stack(urls)
    assert_array_equal(np.load(tmp_path / "read.npy"), VALUES)
