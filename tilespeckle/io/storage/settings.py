"""Shared settings for both clients of remote storage: GDAL, which reads rasters, and fsspec, which does the rest.

A setting is read from GDAL's configuration (as in ``rasterio.Env``), else from the environment under the name of either
client, else from fsspec's configuration. It is then passed to both.
"""

from __future__ import annotations

import os
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from rasterio.env import get_gdal_config

_TRUE_VALUES = ("yes", "true", "on", "1")
_GOOGLE_TIMEOUT_SECONDS = 300  # for one request. The other clients have their own timeouts
_GOOGLE_CREDENTIALS_PATH = "~/.config/gcloud/application_default_credentials.json"


class _Setting(NamedTuple):
    gdal: str
    fsspec: str
    alias: str = ""  # in the environment
    enabled_values: tuple[str, bool | str] | None = None  # for a flag: GDAL's value and fsspec's


_KEY_FILE = _Setting("GOOGLE_APPLICATION_CREDENTIALS", "token")  # gcsfs also accepts keywords, such as "anon"
_SETTINGS = {
    "s3": (
        _Setting("AWS_NO_SIGN_REQUEST", "anon", enabled_values=("YES", True)),
        _Setting("AWS_REQUEST_PAYER", "requester_pays", enabled_values=("requester", True)),
        _Setting("AWS_ACCESS_KEY_ID", "key"),
        _Setting("AWS_SECRET_ACCESS_KEY", "secret"),
        _Setting("AWS_SESSION_TOKEN", "token"),
        _Setting("AWS_PROFILE", "profile"),
    ),
    "gs": (
        _KEY_FILE,
        _Setting("GS_NO_SIGN_REQUEST", "token", enabled_values=("YES", "anon")),
        _Setting("GS_USER_PROJECT", "requester_pays"),
        _Setting("CPL_GS_ENDPOINT", "endpoint_url", "STORAGE_EMULATOR_HOST"),
    ),
    "az": (
        _Setting("AZURE_NO_SIGN_REQUEST", "anon", enabled_values=("YES", True)),
        _Setting("AZURE_STORAGE_CONNECTION_STRING", "connection_string"),
        _Setting("AZURE_STORAGE_ACCOUNT", "account_name", "AZURE_STORAGE_ACCOUNT_NAME"),
        _Setting("AZURE_STORAGE_ACCESS_KEY", "account_key", "AZURE_STORAGE_ACCOUNT_KEY"),
        _Setting("AZURE_STORAGE_SAS_TOKEN", "sas_token"),
    ),
}
_FSSPEC_NAMES = {"s3": ("s3",), "gs": ("gs", "gcs"), "az": ("az", "abfs")}
_OPTIONS_READ_BY_BOTO = ("key", "secret", "token", "profile")


def _get_gdal_option(name: str) -> str:
    """Return the GDAL option ``name``, or an empty string. GDAL itself falls back on the environment."""
    return str(get_gdal_config(name, normalize=False) or "")


def _get_fsspec_options(scheme: str) -> dict[str, Any]:
    from fsspec.config import conf

    return {key: value for name in _FSSPEC_NAMES[scheme] for key, value in conf.get(name, {}).items()}


def _resolve_settings(scheme: str) -> dict[_Setting, str]:
    """Return the settings for ``scheme`` that are set, with their values in GDAL's format."""
    fsspec_options = _get_fsspec_options(scheme)
    values: dict[_Setting, str] = {}
    for setting in _SETTINGS[scheme]:
        value = _get_gdal_option(setting.gdal) or os.environ.get(setting.alias)
        fsspec_value = fsspec_options.get(setting.fsspec)
        if setting.enabled_values:
            gdal_enabled, fsspec_enabled = setting.enabled_values
            if value:
                is_enabled = value.lower() in (*_TRUE_VALUES, gdal_enabled)
            else:
                is_enabled = str(fsspec_value).lower() == str(fsspec_enabled).lower()
            value = gdal_enabled if is_enabled else None
        elif not value and isinstance(fsspec_value, str) and (setting != _KEY_FILE or os.path.isfile(fsspec_value)):
            value = fsspec_value
        if value:
            values[setting] = value
    return values


def _get_s3_endpoint() -> str | None:
    if url := os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL"):
        return url
    if host := _get_gdal_option("AWS_S3_ENDPOINT"):
        is_secure = (_get_gdal_option("AWS_HTTPS") or "yes").lower() in _TRUE_VALUES
        return host if "://" in host else f"{'https' if is_secure else 'http'}://{host}"
    fsspec_options = _get_fsspec_options("s3")
    return fsspec_options.get("endpoint_url") or fsspec_options.get("client_kwargs", {}).get("endpoint_url")


def _is_read_by_client(scheme: str, setting: _Setting) -> bool:
    """Return whether fsspec's client for ``scheme`` reads ``setting`` from the environment itself."""
    return setting == _KEY_FILE or (scheme == "s3" and setting.fsspec in _OPTIONS_READ_BY_BOTO)


def for_fsspec(scheme: str) -> dict[str, Any]:
    """Return the keyword arguments of the fsspec file system for ``scheme``."""
    options: dict[str, Any] = {
        setting.fsspec: setting.enabled_values[1] if setting.enabled_values else value
        for setting, value in _resolve_settings(scheme).items()
        if not (_is_read_by_client(scheme, setting) and os.environ.get(setting.gdal) == value)
    }
    if scheme == "s3" and (endpoint := _get_s3_endpoint()) and "client_kwargs" not in _get_fsspec_options(scheme):
        options["endpoint_url"] = endpoint
    if scheme == "s3":
        options["max_concurrency"] = 1  # otherwise s3fs first requests a file's size, and splits large reads
    if scheme == "gs" and "endpoint_url" in options:
        options["endpoint_url"] = options["endpoint_url"].rstrip("/")
    if scheme == "gs" and "requests_timeout" not in _get_fsspec_options(scheme):
        options["requests_timeout"] = _GOOGLE_TIMEOUT_SECONDS
    if scheme == "az":
        options.setdefault("anon", False)
    return options


def get_botocore_config(attempt_count: int) -> dict[str, Any]:
    """Return botocore's options. ``attempt_count`` applies unless AWS_MAX_ATTEMPTS or fsspec's configuration is set."""
    retries = {} if "AWS_MAX_ATTEMPTS" in os.environ else {"retries": {"total_max_attempts": attempt_count}}
    return retries | _get_fsspec_options("s3").get("config_kwargs", {})


def for_gdal(scheme: str) -> dict[str, str]:
    """Return the GDAL options for ``scheme`` that are not in GDAL's configuration yet."""
    options = {setting.gdal: value for setting, value in _resolve_settings(scheme).items()}
    if scheme == "s3" and (endpoint := _get_s3_endpoint()):
        parts = urlsplit(endpoint)
        options["AWS_S3_ENDPOINT"] = parts.netloc + parts.path.rstrip("/")
        options["AWS_HTTPS"] = "NO" if parts.scheme == "http" else "YES"
        options["AWS_VIRTUAL_HOSTING"] = "FALSE"
    if "CPL_GS_ENDPOINT" in options:
        options["CPL_GS_ENDPOINT"] = options["CPL_GS_ENDPOINT"].rstrip("/") + "/"
    if scheme == "gs" and os.path.exists(credentials_path := os.path.expanduser(_GOOGLE_CREDENTIALS_PATH)):
        options.setdefault(_KEY_FILE.gdal, credentials_path)
    return {name: value for name, value in options.items() if not _get_gdal_option(name)}
