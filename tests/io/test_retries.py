"""One layer retries each request, and no library logs a credential while it does."""

import base64
import logging
import traceback
from urllib.request import urlopen

import pytest
from numpy.testing import assert_array_equal

import tilespeckle as ts
from tests.io.server import SIGNATURE, serving
from tests.s3 import SECRET, only_moto, upload
from tilespeckle.io.storage import files, remote

ATTEMPT_COUNT = remote.MAX_RETRIES + 1
NAMES = ["a.tif", "a.nc", "a.zarr", "foreign.zarr"]


@pytest.fixture(autouse=True)
def short_delays(monkeypatch):
    monkeypatch.setattr(remote, "RETRY_DELAY_SECONDS", 0.001)
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture(scope="module")
def image():
    return ts.simulate((256, 256)).compute()


@pytest.fixture(scope="module")
def directory(tmp_path_factory, image):
    path = tmp_path_factory.mktemp("served")
    for name in NAMES[:3]:
        ts.write(image, path / name)
    image.to_zarr(path / "foreign.zarr", zarr_format=2)
    return path


def fail_requests(url, status, count):
    urlopen(f"{url}/fail?{status},{count}").close()


@pytest.mark.parametrize("status", [503, 429])
@pytest.mark.parametrize("name", NAMES)
def test_failed_read_is_attempted_once_per_retry_and_logs_no_secret(directory, tmp_path, caplog, capfd, name, status):
    caplog.set_level(logging.DEBUG)
    with serving(tmp_path / "log", folder=directory) as url:
        stack = ts.open_stack(f"{url.replace('//', '//me:password-that-must-not-leak@')}/{name}?{SIGNATURE}")
        fail_requests(url, status, 1000)
        with pytest.raises(ts.TilespeckleError, match=str(status)) as caught:
            stack.compute()
    assert ATTEMPT_COUNT <= (tmp_path / "log").read_text().count(str(status)) <= 2 * ATTEMPT_COUNT + 1  # HEAD and GET
    output = "".join([caplog.text, *capfd.readouterr(), *traceback.format_exception(caught.value)])
    assert "must-not-leak" not in output
    assert base64.b64encode(b"me:password-that-must-not-leak").decode() not in output


@pytest.mark.parametrize("name", NAMES)
def test_brief_outage_is_survived(directory, image, tmp_path, name):
    with serving(tmp_path / "log", folder=directory) as url:
        stack = ts.open_stack(f"{url}/{name}")
        fail_requests(url, 503, remote.MAX_RETRIES)
        assert_array_equal(stack.VV, image.VV)


@pytest.mark.parametrize("status", [503, 0])
def test_block_of_an_open_file_is_retried(directory, tmp_path, status):
    with serving(tmp_path / "log", folder=directory) as url, files.open_binary(f"{url}/a.tif") as file:
        fail_requests(url, status, remote.MAX_RETRIES)
        assert file.read(100) == (directory / "a.tif").read_bytes()[:100]


@only_moto
@pytest.mark.slow
def test_s3_attempts_do_not_multiply(s3, s3_endpoint, directory, tmp_path, monkeypatch, caplog):
    upload(directory / "a.tif", f"{s3}/a.tif")
    caplog.set_level(logging.DEBUG)
    throttled = "<Error><Code>SlowDown</Code></Error>"
    with serving(tmp_path / "log", upstream=s3_endpoint, failure_body=throttled) as url:
        monkeypatch.setenv("AWS_ENDPOINT_URL", url)
        monkeypatch.setenv("AWS_SESSION_TOKEN", "token-that-must-not-leak")
        fail_requests(url, 0, 2)
        assert files.read_if_present(f"{s3}/a.tif") == (directory / "a.tif").read_bytes()
        fail_requests(url, 503, 1000)
        with pytest.raises(OSError, match=r"SlowDown|Device or resource busy"):
            files.read_if_present(f"{s3}/a.tif")
    assert (tmp_path / "log").read_text().count("503") == ATTEMPT_COUNT
    assert "botocore" in caplog.text
    assert not any(secret in caplog.text for secret in (SECRET, "must-not-leak"))
