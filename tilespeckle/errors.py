"""The package's exceptions and warnings, and helpers that format their messages."""

from __future__ import annotations

import difflib
import os
import sys
import traceback
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import NoReturn

from tilespeckle.redaction import contains_secret, redact, redact_text

_PACKAGE_DIRECTORY = os.path.dirname(__file__) + os.sep


class TilespeckleError(Exception):
    """The base class of the package's exceptions. Its message never contains a credential."""

    def __init__(self, message: str) -> None:
        super().__init__(redact_text(message))
        self.__suppress_context__ = contains_secret(sys.exception())  # which a traceback would print


class OptionError(TilespeckleError, ValueError):
    """An option is unknown, out of range, or conflicts with another."""


class InputError(TilespeckleError, ValueError):
    """The input is missing, unreadable or unsupported."""


class TooLittleDataError(InputError):
    """There are too few valid pixels for a statistic."""


class ReadError(TilespeckleError):
    """A file opened, but its pixels could not be read. The cause may be the file or the storage."""

    def __init__(self, message: str, path: str = "") -> None:
        super().__init__(message)
        self.path = redact(path)


class BadFileError(ReadError):
    """A file is known to be unusable: it is corrupt, modified, deleted, or incompatible with the others."""


class RunError(TilespeckleError):
    """A run could not finish, for a cause outside its options and input."""


class MissingDependencyError(RunError, ImportError):
    """A feature requires a library that is not installed. That says nothing about the input."""


class StorageError(RunError):
    """A storage request failed or was denied. That says nothing about the stored data."""

    def __init__(self, message: str, is_permission_error: bool = False) -> None:
        super().__init__(message)
        self.is_permission_error = is_permission_error


class UnreachedInputError(StorageError, InputError):
    """A storage request failed while an input was being opened."""


class TilespeckleWarning(UserWarning):
    """The result is valid, but may not be what was intended."""


def raise_without_context(error: Exception) -> NoReturn:
    """Unlike `raise ... from None`, keep no reference to the exception that is being handled."""
    try:
        raise error from None
    finally:
        error.__context__ = None


@contextmanager
def redact_errors() -> Iterator[None]:
    """Replace an exception that contains a credential by one that does not. Other exceptions pass unchanged."""
    try:
        yield
    except Exception as error:
        if not contains_secret(error):
            raise
        is_redacted = isinstance(error, TilespeckleError)
        raise_without_context(error if is_redacted else RunError(f"{type(error).__name__}: {error}"))


_warning_recorders: list[dict[str, None]] = []


@contextmanager
def record_warnings() -> Iterator[Collection[str]]:
    """Yield the distinct messages that are passed to `warn` during the block, regardless of warning filters."""
    messages: dict[str, None] = {}
    _warning_recorders.append(messages)
    try:
        yield messages
    finally:
        _warning_recorders[:] = [recorder for recorder in _warning_recorders if recorder is not messages]


def format_count(count: int, noun: str) -> str:
    """Return ``count`` followed by ``noun`` in the singular or plural, as in "1,024 tiles"."""
    suffix = "" if count == 1 else "s"
    return f"{count:,} {noun}{suffix}"


def warn(message: str) -> None:
    for messages in _warning_recorders:
        messages[redact_text(message)] = None
    warnings.warn(redact_text(message), TilespeckleWarning, stacklevel=_get_user_stacklevel())


def _get_user_stacklevel() -> int:
    """Return the ``stacklevel``, relative to `warn`, of the user's call into this package."""
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe(1)))
    package_levels = [
        level for level, frame in enumerate(frames, 1) if frame.f_code.co_filename.startswith(_PACKAGE_DIRECTORY)
    ]
    return max(package_levels) + 1


def make_unknown_name_error(parameter: str, value: object, choices: Iterable[str]) -> OptionError:
    """Return the error for a ``value`` of ``parameter`` that is not in ``choices``. It suggests the closest match."""
    names = list(choices)
    names_by_lowercase = {name.lower(): name for name in names}
    close_matches = difflib.get_close_matches(str(value).lower(), names_by_lowercase, n=1, cutoff=0.5)
    hint = f" Did you mean {names_by_lowercase[close_matches[0]]!r}?" if close_matches else ""
    return OptionError(f"Unknown {parameter} {value!r}.{hint} Choose from: {', '.join(names)}.")
