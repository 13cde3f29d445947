"""S3 for tests, on loopback: moto, and a real server if TILESPECKLE_TEST_S3 names one (see .ci/seaweedfs)."""

import os
import socket
import subprocess
import sys
import time
import uuid

import pytest

from tilespeckle.io.storage import remote

KEY, SECRET = "AKIATESTKEY0123456789", "test-secret-that-must-not-leak"

only_moto = pytest.mark.parametrize("s3_endpoint", ["moto"], indirect=True)


@pytest.fixture(scope="session")
def moto():
    """Its URL. It runs as a subprocess, since in this one it would hang GDAL."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "moto.server", "--host", "127.0.0.1", "--port", str(port)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            _await(server, port)
            yield f"http://127.0.0.1:{port}"
        finally:
            server.kill()


@pytest.fixture(scope="session")
def seaweedfs():
    url = os.environ.get("TILESPECKLE_TEST_S3", "")
    if not url.startswith("http://127.0.0.1:"):
        pytest.skip("TILESPECKLE_TEST_S3 does not name a server on loopback")
    return url


@pytest.fixture(params=["moto", "seaweedfs"])
def s3_endpoint(request):
    return request.getfixturevalue(request.param)


def _await(server, port):
    deadline = time.monotonic() + 120
    while server.poll() is None and time.monotonic() < deadline:
        with socket.socket() as client:
            if client.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.1)
    pytest.fail("moto did not start")


@pytest.fixture
def s3(s3_endpoint, monkeypatch):
    """The URL of a new, empty bucket, with the environment set for this process and its children."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    environment = {
        "AWS_ENDPOINT_URL": s3_endpoint,
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": "127.0.0.1",
    }
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    url = f"s3://test-{uuid.uuid4().hex[:12]}"
    store, bucket = remote.get_filesystem(url)
    store.mkdir(bucket)
    return url


def upload(path, url):
    """Copy a file or a folder to ``url``."""
    store, key = remote.get_filesystem(url)
    store.put(str(path), key, recursive=os.path.isdir(path))
    return url
