"""Classify the errors of storage libraries, and format their messages.

A failed read has three causes, which must not be confused:

- The file does not exist. Only an explicit response counts: ENOENT, or HTTP 404.
- The file is corrupt. This requires proof, such as a checksum mismatch on bytes that were read completely.
- The request failed. The file's state is unknown, so no decision may depend on it. This is a `StorageError`.
"""

from __future__ import annotations

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from tilespeckle.errors import InputError, StorageError, TilespeckleError, UnreachedInputError, raise_without_context
from tilespeckle.io.storage import remote
from tilespeckle.redaction import redact_text

NOT_FOUND_ERRORS = (FileNotFoundError, NotADirectoryError)

_PERMISSION_ERROR_PATTERN = re.compile(
    r"(?i)(response|error) code:? 40[13]|access ?denied|permission denied|forbidden:|unable to locate credentials"
    r"|no valid \w+ credentials|AuthorizationFailure"
)
# GDAL and HDF5 report the cause only as text.
_IO_ERROR_PATTERN = re.compile(
    r"(?i)(response|error) code[^:]{0,200}:? (0|408|429|5\d\d)\b|CURL error|input/output error|stale file handle"
)
_NETWORK_CLIENT_MODULES = ("aiohttp", "botocore", "aiobotocore", "azure", "gcsfs")


def iterate_causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def get_http_status(error: BaseException) -> int | None:
    """Return the HTTP status of ``error`` or of one of its causes, or None if there is none."""
    attributes = ("status", "status_code", "code")
    candidates = (getattr(link, attribute, None) for link in iterate_causes(error) for attribute in attributes)
    return next((status for status in candidates if isinstance(status, int)), None)


def get_retry_after(error: BaseException) -> float | None:
    """Return the delay in seconds, at least 1, from the Retry-After header of ``error``, or None if it has none."""
    from email.utils import parsedate_to_datetime

    header_values = ((getattr(link, "headers", None) or {}).get("Retry-After") for link in iterate_causes(error))
    with suppress(TypeError, ValueError):
        text = str(next(filter(None, header_values), ""))
        delay = float(text) if text.isdigit() else parsedate_to_datetime(text).timestamp() - time.time()
        return max(delay, 1)
    return None


def is_permission_error(error: BaseException) -> bool:
    """Return whether ``error`` is caused by missing permissions, whichever library raised it."""
    is_denied = any(
        isinstance(link, PermissionError) or _PERMISSION_ERROR_PATTERN.search(str(link))
        for link in iterate_causes(error)
    )
    return is_denied or get_http_status(error) in (401, 403)


def is_io_error(error: BaseException) -> bool:
    """Return whether ``error`` clearly comes from the storage or the network, and not from the file."""
    if is_permission_error(error):
        return True
    *_, root_cause = iterate_causes(error)
    if isinstance(error, NOT_FOUND_ERRORS) and (
        isinstance(root_cause, NOT_FOUND_ERRORS) or get_http_status(error) in (None, 404)
    ):
        return False
    is_system_error = isinstance(root_cause, OSError) and (root_cause.errno or 0) > 0
    is_network_error = isinstance(root_cause, TimeoutError | ConnectionError) or type(root_cause).__module__.startswith(
        _NETWORK_CLIENT_MODULES
    )
    return (
        is_system_error
        or is_network_error
        or any(_IO_ERROR_PATTERN.search(str(link)) for link in iterate_causes(error))
    )


def format_root_cause(error: BaseException) -> str:
    """Return the message of the root cause of ``error``, as one line without credentials."""
    *_, root_cause = iterate_causes(error)
    return " ".join(redact_text(str(root_cause)).split())[:300].rstrip(".") or type(root_cause).__name__


def make_storage_error(path: str, error: BaseException) -> StorageError:
    """Return the StorageError for a request for ``path`` that failed with ``error``."""
    if is_permission_error(error):
        advice = remote.get_permission_advice(path)
        return StorageError(f"No permission to read {path} ({format_root_cause(error)}). {advice}", True)
    return StorageError(
        f"The request for {path} failed ({format_root_cause(error)}). Run again when the storage is available."
    )


@contextmanager
def wrap_storage_errors(path: str) -> Iterator[None]:
    """Convert any failure to a StorageError for ``path``. Use it only around requests that decode nothing."""
    try:
        yield
    except (TilespeckleError, Warning, MemoryError):
        raise
    except Exception as error:
        raise_without_context(make_storage_error(path, error))


@contextmanager
def wrap_read_errors(path: str) -> Iterator[None]:
    """Convert any library's exception to an InputError that names ``path``."""
    try:
        yield
    except (TilespeckleError, Warning):
        raise
    except Exception as error:
        if is_io_error(error):
            raise_without_context(UnreachedInputError(str(make_storage_error(path, error)), is_permission_error(error)))
        raise_without_context(InputError(_format_input_error(path, error)))


def _format_input_error(path: str, error: Exception) -> str:
    if isinstance(error, FileNotFoundError):
        advice = "Check the URL, and any credentials." if remote.is_url(path) else "Check the path."
        return f"{path} is missing. {advice}"
    if "not recognized as" in str(error) and not re.search(r"(?i)\.(tiff?|zip|jp2|png|jpe?g)(\?|$)", path):
        return f"{path} has an unsupported format. If it is an image, convert it to GeoTIFF."
    advice = "It may be corrupt, incomplete or not an image: replace it, or remove it from the input."
    return f"{path} cannot be read ({format_root_cause(error)}). {advice}"
