"""Access to URLs: fsspec file systems, and paths and options for GDAL."""

from __future__ import annotations

import atexit
import os
import re
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import quote

import rasterio
from rasterio.env import get_gdal_config
from rasterio.session import DummySession

from tilespeckle.errors import InputError
from tilespeckle.io.storage import settings
from tilespeckle.redaction import install_log_redaction

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

MAX_RETRIES = 4
RETRY_DELAY_SECONDS = 0.25  # before the first retry
CONNECT_TIMEOUT_SECONDS = 30
READ_TIMEOUT_SECONDS = 60


class _CloudProvider(NamedTuple):
    extra: str  # the extra of this package that installs the client
    advice: str  # appended to permission errors


_CLOUD_PROVIDERS = {
    "s3": _CloudProvider(
        "remote",
        "Check the credentials and the name. A public bucket needs AWS_NO_SIGN_REQUEST=YES, and one whose requester "
        "pays needs AWS_REQUEST_PAYER=requester. A directory needs the permission to list it.",
    ),
    "gs": _CloudProvider("gcs", "Check GOOGLE_APPLICATION_CREDENTIALS. A public bucket needs GS_NO_SIGN_REQUEST=YES."),
    "az": _CloudProvider(
        "azure",
        "Set AZURE_STORAGE_CONNECTION_STRING, or AZURE_STORAGE_ACCOUNT with its key, token or AZURE_NO_SIGN_REQUEST.",
    ),
}
_URL_PATTERN = re.compile(r"([a-zA-Z][a-zA-Z0-9+]+)://")


def is_url(path: str) -> bool:
    return _URL_PATTERN.match(path) is not None


def is_http_url(path: str) -> bool:
    return path.startswith(("http://", "https://"))


def get_scheme(url: str) -> str:
    return url.partition("://")[0]


def is_cloud(url: str) -> bool:
    return is_url(url) and get_scheme(url) in _CLOUD_PROVIDERS


@contextmanager
def require_extra(extra: str, feature: str) -> Iterator[None]:
    """Convert an ImportError to an InputError which says that ``feature`` requires the package extra ``extra``."""
    try:
        yield
    except ImportError:
        raise InputError(f"{feature} needs the `{extra}` extra: pip install 'tilespeckle[{extra}]'.") from None


def get_permission_advice(path: str) -> str:
    if is_http_url(path):
        return "It needs a login in .netrc, or a signature that has not expired."
    return _CLOUD_PROVIDERS[get_scheme(path)].advice if is_cloud(path) else "Check its permissions."


def get_http_filesystem(url: str, **options: object) -> AbstractFileSystem:
    """Return an HTTP file system with timeouts and without retries. ``url`` is used only in errors."""
    import fsspec

    with require_extra("remote", url):
        from aiohttp import ClientTimeout

        timeout = ClientTimeout(sock_connect=CONNECT_TIMEOUT_SECONDS, sock_read=READ_TIMEOUT_SECONDS)
        client_options = {"trust_env": True, "timeout": timeout}
        return fsspec.filesystem("https", encoded=True, retries=0, client_kwargs=client_options, **options)


def _run_finalizers_before_loop_stops(file_system: AbstractFileSystem) -> None:
    """Register the `weakref.finalize` callbacks of ``file_system`` as exit hooks that run before the one of fsspec.

    adlfs closes its clients on fsspec's event loop. If weakref's exit hook was registered before fsspec was imported,
    it runs after that loop has stopped, and the process ends with a traceback.
    """
    for reference in weakref.getweakrefs(file_system):
        if isinstance(finalizer := reference.__callback__, weakref.finalize) and finalizer.atexit:
            finalizer.atexit = False
            atexit.register(finalizer)


def get_filesystem(url: str, **options: object) -> tuple[AbstractFileSystem, str]:
    """Return an fsspec file system and the path of ``url`` in it. ``options`` apply only to object storage."""
    import fsspec

    if is_http_url(url):
        return get_http_filesystem(url), quote_url(url)
    if is_cloud(url):
        with require_extra(_CLOUD_PROVIDERS[get_scheme(url)].extra, url):
            options |= settings.for_fsspec(get_scheme(url))
            if get_scheme(url) == "s3":
                options["config_kwargs"] = settings.get_botocore_config(MAX_RETRIES + 1)
            try:
                file_system = fsspec.filesystem(get_scheme(url), **options, use_listings_cache=False)
            except ValueError as error:
                raise InputError(f"{url} cannot be accessed ({error}). {get_permission_advice(url)}") from None
        if get_scheme(url) == "s3":
            file_system.retries = 1  # the number of attempts by s3fs, each of which botocore retries
        if get_scheme(url) == "az":
            _run_finalizers_before_loop_stops(file_system)
        return file_system, url.partition("://")[2].rstrip("/")
    if is_url(url):
        raise InputError(f"{url} has an unknown scheme. Pass a local path, or an https://, s3://, gs:// or az:// URL.")
    return fsspec.filesystem("file"), os.path.abspath(url)


def to_gdal_path(path: str) -> str:
    if is_http_url(path):
        return f"/vsicurl/{path}"
    return f"/vsi{get_scheme(path)}/{path.partition('://')[2]}" if is_url(path) else path


class _CredentialSession(DummySession):
    """rasterio takes credentials only from a session."""

    def __init__(self, options: dict[str, str]) -> None:
        super().__init__()
        self._options = options

    def get_credential_options(self) -> dict[str, str]:
        return self._options


def create_gdal_environment(path: str, **options: object) -> rasterio.Env:
    """Return a GDAL environment with ``options`` and, if ``path`` is a URL, its credentials and HTTP defaults."""
    if not is_url(path):
        return rasterio.Env(session=DummySession(), **options)
    defaults = {
        "GDAL_HTTP_MAX_RETRY": str(MAX_RETRIES),
        "GDAL_HTTP_RETRY_DELAY": str(RETRY_DELAY_SECONDS),
        "GDAL_HTTP_RETRY_CODES": "429,500,502,503,504",
        "GDAL_HTTP_CONNECTTIMEOUT": str(CONNECT_TIMEOUT_SECONDS),
        "GDAL_HTTP_LOW_SPEED_TIME": str(READ_TIMEOUT_SECONDS),
        "GDAL_HTTP_LOW_SPEED_LIMIT": "1",
        "GDAL_HTTP_MERGE_CONSECUTIVE_RANGES": "YES",
        "GDAL_HTTP_COOKIEFILE": os.devnull,  # keeps cookies in memory, which a login such as Earthdata's needs
        "CPL_VSIL_CURL_NON_CACHED": "/vsis3/:/vsigs/:/vsiaz/:/vsicurl/",  # or GDAL caches replaced objects
    }
    if "NETRC" in os.environ:
        defaults["GDAL_HTTP_NETRC_FILE"] = os.environ["NETRC"]
    unset_defaults = {key: value for key, value in defaults.items() if get_gdal_config(key) is None}
    session = _CredentialSession(settings.for_gdal(get_scheme(path)) if is_cloud(path) else {})
    return rasterio.Env(session=session, **unset_defaults, **options)


def quote_url(url: str) -> str:
    """Return ``url`` with spaces and quotation marks percent-encoded, since `redact` treats them as its end."""
    return quote(url, safe="%/:=&?~+!$,;@()*[]")


install_log_redaction()  # every process that opens a URL imports this module, including a worker
