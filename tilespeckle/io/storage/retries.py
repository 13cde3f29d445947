"""The retry policy for remote requests.

Each request is retried by one layer only, so attempts never multiply. GDAL, the STAC client and the SDKs of object
storage make requests that cannot be intercepted: they retry those themselves, and this module does not retry them
again. The retries of fsspec and s3fs are disabled in `remote`.
"""

from __future__ import annotations

import asyncio
import re
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from tilespeckle.io.storage import io_errors, remote

MAX_WAIT_SECONDS = 600  # for one request, in total

_TRANSIENT_CLIENT_STATUSES = 408, 425, 429
_INTERRUPTED_BODY = re.compile(r"(Aio)?(ClientPayloadError|IncompleteRead(Error)?|ResponseStreamingError)")


def _is_retryable(scheme: str, error: Exception) -> bool:
    is_body_interrupted = any(
        _INTERRUPTED_BODY.fullmatch(type(link).__name__) for link in io_errors.iterate_causes(error)
    )
    if scheme == "s3":  # botocore retries until the response headers arrive
        return is_body_interrupted
    if scheme not in ("http", "https"):
        return False
    status = io_errors.get_http_status(error)
    if is_body_interrupted or status is None:
        return is_body_interrupted or (io_errors.is_io_error(error) and not io_errors.is_permission_error(error))
    return status in _TRANSIENT_CLIENT_STATUSES or status >= 500


@dataclass
class _Backoff:
    """The delays between the attempts of one request. An attempt that follows Retry-After is not counted as a retry."""

    scheme: str
    remaining_retries: int
    next_delay: float
    total_delay: float = 0

    def get_delay(self, error: Exception) -> float | None:
        """Return the seconds to wait before the next attempt, or None if ``error`` is final."""
        requested_delay = io_errors.get_retry_after(error)
        delay = max(self.next_delay, requested_delay or 0)
        self.next_delay *= 2
        self.total_delay += delay
        if requested_delay is None:
            self.remaining_retries -= 1
        is_exhausted = self.remaining_retries < 0 or self.total_delay > MAX_WAIT_SECONDS
        return None if is_exhausted or not _is_retryable(self.scheme, error) else delay


def call_with_retries[T](scheme: str, request: Callable[[], T], max_retries: int | None = None) -> T:
    """Return ``request()``, retrying the errors that are transient for the URL scheme ``scheme``."""
    backoff = _Backoff(scheme, remote.MAX_RETRIES if max_retries is None else max_retries, remote.RETRY_DELAY_SECONDS)
    while True:
        try:
            return request()
        except Exception as error:
            if (delay := backoff.get_delay(error)) is None:
                raise
        time.sleep(delay)


async def await_with_retries[T](scheme: str, request: Callable[[], Awaitable[T]]) -> T:
    backoff = _Backoff(scheme, remote.MAX_RETRIES, remote.RETRY_DELAY_SECONDS)
    while True:
        try:
            return await request()
        except Exception as error:
            if (delay := backoff.get_delay(error)) is None:
                raise
        await asyncio.sleep(delay)
