"""No login or signature reaches a message, a store or a page."""

import json
import logging
import shlex
import traceback
from pathlib import Path
from urllib.parse import quote

import dask.array as da
import numpy as np
import pytest
import rasterio

import tilespeckle as ts
from tests.products import speckle, write_raster
from tilespeckle.io.storage import remote  # noqa: F401  (it installs the redaction of logs)
from tilespeckle.redaction import redact, redact_text

SECRETS = [
    "hush",
    "k3'hush",
    'k3"hush',
    "a@hush",
    "a/hush",
    "a?hush",
    "a#hush",
    "1'2\"3hush",
    "(hush)",
    "a%27hush",
    "a:hush",
]
URLS = [
    "https://host:8080/a.tif#token={}",
    "https://me:{}@host:8080/a.tif",
    "https://host:8080/a.tif?sig={}&se=1",
    "https://me:{0}@host:8080/a.tif?sig={0}",
]


@pytest.mark.parametrize(
    "quoted", [str, repr, json.dumps, shlex.quote, "/vsicurl/{}".format, "cannot open {} at all".format]
)
@pytest.mark.parametrize("url", URLS)
@pytest.mark.parametrize("secret", SECRETS)
def test_a_secret_is_cut_however_it_is_quoted(secret, url, quoted):
    found = redact(quoted(url.format(secret)))
    assert "hush" not in found
    assert "https://host:8080/a.tif" in found


def test_json_stays_json():
    text = json.dumps(
        {"a": "https://me:x@host/a?sig=1'2", "b": ["s3://bucket/it's?x=1", "who? me@host"]}, separators=",:"
    )
    assert json.loads(redact(text)) == {"a": "https://host/a", "b": ["s3://bucket/it's", "who? me@host"]}


@pytest.mark.parametrize(
    "text", ["https://host:8080/a@b.tif", "http://[::1]:80/a@b", "s3://bucket/me@host/it's.tif", "/data/what?.tif"]
)
def test_what_is_no_secret_stays(text):
    assert redact(text) == text


SIGNED_URL = "https://me:hush@host/a.tif?sig=hush&se=1"
URL_SPELLINGS = [
    SIGNED_URL,
    SIGNED_URL.upper().replace("A.TIF", "a.tif"),
    str(Path("/vsicurl/" + SIGNED_URL)),
    SIGNED_URL.replace("/", "\\/"),
    quote(SIGNED_URL, safe=""),
    quote(quote(SIGNED_URL, safe=""), safe=""),
    quote(SIGNED_URL),
    quote(SIGNED_URL, safe=":/@"),
    "https://proxy/" + quote(SIGNED_URL, safe=""),
    "/vsicurl?url=" + quote(SIGNED_URL, safe=""),
    "/vsicurl?cookie=a%3Dhush&url=" + quote("https://host/a.tif", safe="") + "&header.X-Custom=hush",
    "/vsicurl?proxyuserpwd=me:hush&url=https://host/a.tif",
    "/vsizip/{/vsicurl?url=" + quote(SIGNED_URL, safe="") + "}/b.tif",
    f"/vsizip//vsicurl/{SIGNED_URL}",
    f"zip://b.tif::{SIGNED_URL}",
    f"simplecache::zip://b.tif::{SIGNED_URL}",
    f"zip+{SIGNED_URL}!/b.tif",
    f'NETCDF:"/vsicurl/{SIGNED_URL}":VV',
    f"GTIFF_DIR:1:/vsicurl/{SIGNED_URL}",
    "s3://key:hush/hush@bucket/a.tif",
]
NAMED_SECRETS = [
    "GET /a.tif?X-Amz-Signature=hush HTTP/1.1",
    "/home/me:hush@host/a.tif",
    "Authorization: Basic hush",
    "<CIMultiDictProxy('Host': 'h', 'Authorization': 'Basic hush')>",
    "[(b'Set-Cookie', b'session=hush; Path=/')]",
    json.dumps(json.dumps({"X-Api-Key": "hush"})),
    "x-amz-security-token:hush\nhost:h",
    "AccountName=a;AccountKey=hush==;",
    "AWS_SECRET_ACCESS_KEY=hush",
    "sv=2024&sig=hush",
    "PG:host=h password=hush",
    "<SessionToken>hush</SessionToken>",
]


@pytest.mark.parametrize("quoted", [str, repr, json.dumps, "cannot open {} at all".format])
@pytest.mark.parametrize("url", URL_SPELLINGS)
def test_every_spelling_of_a_url_is_redacted(url, quoted):
    redacted = redact(quoted(url))
    assert "hush" not in redacted.lower()
    assert "a.tif" in redacted
    assert redact(redacted) == redacted


@pytest.mark.parametrize("text", NAMED_SECRETS)
def test_named_secrets_are_redacted(text):
    assert "hush" not in redact_text(text)


@pytest.mark.parametrize(
    "text",
    [
        "https://proxy/https%3a%2f%2fhost%2fa%20b.tif",
        "/data/token=3/what?.tif",
        "zip://b.tif::https://host/a@b.zip",
        "polarimetric signature: double bounce, sigma=0.1",
        'AUTHORITY["EPSG","4326"]',
    ],
)
def test_ordinary_text_is_unchanged(text):
    assert redact_text(text) == text


def assert_no_file_contains_secret(directory):
    paths = [path for path in directory.rglob("*") if path.is_file()]
    assert paths
    assert not [path for path in paths if b"hush" in path.read_bytes() or "hush" in path.name]


@pytest.mark.parametrize("name", ["a.zarr", "a.nc", "a.tif"])
def test_metadata_of_a_dataset_is_redacted_in_outputs(tmp_path, name):
    attributes = {f"source_{index}": text for index, text in enumerate(URL_SPELLINGS + NAMED_SECRETS)}
    attributes |= {SIGNED_URL: 1, "options": {"secret": "hush", "headers": {"X-Custom": "hush"}}, "token_count": 3}
    dataset = ts.simulate((16, 16)).compute().assign_attrs(attributes)
    dataset = dataset.assign_coords(href=SIGNED_URL, raw_href=np.bytes_(SIGNED_URL))
    dataset.VV.attrs |= attributes
    dataset.VV.encoding["source"] = URL_SPELLINGS[9]
    ts.write(dataset, tmp_path / name)
    assert_no_file_contains_secret(tmp_path)
    if name == "a.zarr":
        assert json.loads((tmp_path / name / ".zattrs").read_text())["token_count"] == 3


@pytest.mark.filterwarnings("ignore::tilespeckle.TilespeckleWarning")
@pytest.mark.parametrize("url", [SIGNED_URL, URL_SPELLINGS[9]])
@pytest.mark.parametrize("stem", ["scene_VV", "scene"])
def test_tags_of_an_input_are_redacted_in_outputs(tmp_path, command, url, stem):
    path = write_raster(tmp_path / f"{stem}.tif", speckle((2, 64, 64)))
    with rasterio.open(path, "r+") as raster:
        raster.update_tags(source=url, TIFFTAG_IMAGEDESCRIPTION=url, Authorization="Basic hush")
        raster.update_tags(1, source=url, long_name=url)
        raster.set_band_description(1, url)
    printed = [*command("info", path), *command("info", path, "--json")]
    for name in ("a.zarr", "a.nc", "a.tif"):
        printed += command("despeckle", path, "-o", tmp_path / "out" / name, "--filter", "boxcar", "--looks", "4")
    assert "hush" not in "".join(printed)
    assert_no_file_contains_secret(tmp_path / "out")


def test_mistyped_arguments_are_redacted(command):
    local_url = "http://me:hush@127.0.0.1:1/a.tif?sig=hush"
    for arguments in [("verify", "a.zarr", local_url), ("run", local_url), ("info", f"/vsicurl/{local_url}")]:
        printed = "".join(command(*arguments, status=2))
        assert "127.0.0.1" in printed
        assert "hush" not in printed


def test_exception_of_a_dask_task_is_redacted(tmp_path):
    def read_block(block):
        try:
            raise OSError(f"cannot open {SIGNED_URL}")
        except OSError as error:
            raise ValueError("the read failed") from error

    values = da.ones((16, 16)).map_blocks(read_block, meta=np.empty((0, 0)))
    with pytest.raises(ts.TilespeckleError, match="the read failed") as caught:
        ts.write(values, tmp_path / "a.zarr")
    assert caught.value.__context__ is None
    assert "hush" not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize("name", ["fsspec.http", "rasterio._err", "asyncio", "numpy.new_logger"])
def test_logs_of_libraries_are_redacted(caplog, name):
    logging.getLogger(name).warning("%s: %r, attempt %d", SIGNED_URL, {"Cookie": "hush"}, 2)
    logging.getLogger(name).warning("failed", exc_info=OSError(SIGNED_URL))
    assert "attempt 2" in caplog.text
    assert "OSError: https://host/a.tif" in caplog.text
    assert "hush" not in caplog.text


def test_logs_of_the_application_are_unchanged(caplog):
    logging.getLogger("my_application").warning("GET %s", "https://host/search?q=1")
    assert caplog.messages == ["GET https://host/search?q=1"]
