"""Signed URLs expire, perhaps in the middle of a run. A file that is refused is asked for again, with a new one.

A `Renewal` says where to get it. It travels with each layer, so a worker on a cluster can do that for itself.
"""

from __future__ import annotations

import json
import re
import threading
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from urllib.parse import parse_qs, quote

from tilespeckle.errors import TilespeckleError, redact
from tilespeckle.io.metadata.names import parse_time
from tilespeckle.io.storage import files, io_errors, remote

Renewal = tuple[str, ...]  # empty; or ("item", the URL of a STAC item); or ("service", the URL of a signing service)

_NOTICE = timedelta(minutes=1)  # a token that ends sooner is renewed before it is used

_latest: dict[tuple[str, Renewal], str] = {}  # by a path as it was given, its signed URL
_tokens: dict[tuple[str, Renewal], str] = {}  # by a container, the query that holds for all of it
_asking = threading.Lock()  # so that threads share one answer


def _container(url: str) -> str:
    return "/".join(redact(url).split("/")[:4])


def _known(path: str, renewal: Renewal) -> str | None:
    token = _tokens.get((_container(path), renewal))
    return f"{redact(path)}?{token}" if token else _latest.get((path, renewal))


def _terms(url: str) -> dict[str, str]:
    """Azure's tokens say what they hold for in ``sr``, and when they end in ``se``."""
    return {key: values[0] for key, values in parse_qs(url.partition("?")[2]).items()}


def _has_ended(url: str) -> bool:
    end = parse_time(_terms(url).get("se", ""))
    return end is not None and end.replace(tzinfo=UTC) < datetime.now(UTC) + _NOTICE


def _asked(path: str, renewal: Renewal) -> str:
    kind, url = renewal
    with io_errors.wrap_read_errors(url):
        if kind == "service":
            request = f"{url}{'&' if '?' in url else '?'}href={quote(redact(path), safe='')}"
            return files.to_absolute_path(json.loads(files.read_text(request))["href"])

        from tilespeckle.io.read.catalogues import items_in
        from tilespeckle.io.read.stac import assets_of

        hrefs = (href for item in items_in(url) for asset in assets_of(item) for href in asset.hrefs)
        return next((href for href in hrefs if redact(href) == redact(path) and "?" in href), path)


def _renewed(path: str, renewal: Renewal, stale: str | None) -> str:
    """Another URL than ``stale``, if one can be had."""
    with _asking:
        if (url := _known(path, renewal)) not in (None, stale):
            return str(url)
        url = _latest[path, renewal] = _asked(path, renewal)
        if renewal[0] == "service" and _terms(url).get("sr") == "c" and redact(url) == redact(path):
            _tokens[_container(path), renewal] = url.partition("?")[2]
        return url


def _call_with_rate_limit[T](url: str, action: Callable[[str], T]) -> T:
    """GDAL ignores Retry-After. So if it fails on HTTP 429, a request of our own waits for as long as that asks."""
    try:
        return action(url)
    except Exception as error:
        is_from_gdal = io_errors.get_http_status(error) is None and not isinstance(error, TilespeckleError)
        if not (
            remote.is_http_url(url)
            and is_from_gdal
            and re.search(r"code\D{0,9}429", io_errors.format_root_cause(error))
        ):
            raise
    with (
        io_errors.wrap_storage_errors(url),
        suppress(*io_errors.NOT_FOUND_ERRORS),
    ):  # a product that is a directory has no URL itself
        files.read_first_bytes(url, 1, max_retries=0)
    return action(url)


def with_signature[T](path: str, renewal: Renewal, action: Callable[[str], T]) -> T:
    """``action(url)``, where the URL is the path with its latest signature."""
    if not renewal or not remote.is_http_url(path):
        return _call_with_rate_limit(path, action)
    url = _known(path, renewal)
    if renewal[0] == "service" and (url is None or _has_ended(url)):
        url = _renewed(path, renewal, url)
    url = newer = url or path
    try:
        return _call_with_rate_limit(url, action)
    except (MemoryError, Warning):
        raise
    except Exception as error:  # GDAL does not always say that it was refused, so any other failure is a reason to try
        if (
            io_errors.is_io_error(error)
            and not io_errors.is_permission_error(error)
            and (io_errors.get_http_status(error) or 500) >= 429
        ):
            raise  # it has been retried already
        with suppress(TilespeckleError):
            newer = _renewed(path, renewal, url)
        if newer == url:
            raise
    return _call_with_rate_limit(newer, action)
