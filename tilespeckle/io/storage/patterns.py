"""Glob patterns, on disk and in object storage.

Python's glob and fsspec's both treat a directory that cannot be listed as empty. This module reports the error.
"""

from __future__ import annotations

import fnmatch
import glob
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, suppress

from tilespeckle.io.storage import files, remote
from tilespeckle.io.storage.io_errors import NOT_FOUND_ERRORS

# Takes a directory, and returns a context manager that handles an error in listing it.
ListingErrorHandler = Callable[[str], AbstractContextManager[None]]


def is_pattern(path: str) -> bool:
    """Return whether ``path`` is a glob pattern. An existing path is literal, even if it contains wildcards."""
    return not remote.is_http_url(path) and glob.has_magic(path) and not files.is_known_to_exist(path)


def expand_pattern(pattern: str, handle_errors: ListingErrorHandler) -> dict[str, bool]:
    """Return a mapping from each path that matches ``pattern``, in natural order, to whether it is a directory.

    As in a shell, a wildcard does not match a leading dot. ``handle_errors`` wraps each listing.
    """
    segments = _split_path(pattern)
    literal_count = next(index for index, segment in enumerate(segments) if glob.has_magic(segment))
    is_directory_by_path = dict(
        _iterate_matches("/".join(segments[:literal_count]) or "/", segments[literal_count:], handle_errors)
    )
    return {path: is_directory_by_path[path] for path in sorted(is_directory_by_path, key=files.get_natural_sort_key)}


def covers_path(source: str, path: str) -> bool:
    """Return whether ``path`` or one of its ancestors matches ``source``, a path or pattern. No file is accessed."""

    def matches_prefix(segments: list[str], names: list[str]) -> bool:
        if not segments or not names:
            return not segments
        if segments[0] == "**":
            return matches_prefix(segments[1:], names) or matches_prefix(segments, names[1:])
        is_match = names[0] == segments[0] or fnmatch.fnmatchcase(names[0], segments[0])
        return is_match and matches_prefix(segments[1:], names[1:])

    return matches_prefix(_split_path(source), _split_path(path))


def _split_path(path: str) -> list[str]:
    return path.replace(os.sep, "/").split("/")


def _iterate_matches(
    directory: str, segments: list[str], handle_errors: ListingErrorHandler
) -> Iterator[tuple[str, bool]]:
    if not segments:
        yield directory, True
        return
    segment, *remaining_segments = segments
    if segment == "**":
        yield from _iterate_matches(directory, remaining_segments, handle_errors)
    entries: Mapping[str, bool | None] = {}
    with handle_errors(directory), suppress(*NOT_FOUND_ERRORS):
        entries = _list_matching_entries(directory, segment, is_last=not remaining_segments)
    for name, is_directory in entries.items():
        path = files.join_path(directory, name)
        if is_directory is None:
            with handle_errors(path):
                is_directory = files.is_directory(path)
        if (
            segment == "**"
            and is_directory
            and f"{files.resolve_path(directory)}/".startswith(f"{files.resolve_path(path)}/")
        ):
            continue  # a link to an ancestor directory
        if is_directory:
            yield from _iterate_matches(path, segments if segment == "**" else remaining_segments, handle_errors)
        elif is_directory is not None and not remaining_segments:
            yield path, False


def _list_matching_entries(directory: str, segment: str, is_last: bool) -> dict[str, bool | None]:
    """Return the entries of ``directory`` that match ``segment``, in the format of `files.list_directory`."""
    if not glob.has_magic(segment):
        file_type = files.get_file_type(files.join_path(directory, segment)) if is_last else "directory"
        return {segment: file_type == "directory"} if file_type else {}
    entries = _list_entries_by_prefix(directory, segment) or files.list_directory(directory)
    return {
        name: is_directory
        for name, is_directory in entries.items()
        if fnmatch.fnmatchcase(name, segment)
        and name not in files.SYSTEM_DIRECTORY_NAMES
        and (segment.startswith(".") or not name.startswith("."))
    }


def _list_entries_by_prefix(directory: str, segment: str) -> dict[str, bool | None]:
    """Return the entries of a remote ``directory`` that match ``segment``. An empty result is inconclusive.

    fsspec can list a bucket by prefix, which avoids a long listing.
    """
    if not remote.is_url(directory) or glob.has_magic(segment[0]) or glob.has_magic(directory) or "**" in segment:
        return {}
    filesystem, key = remote.get_filesystem(files.join_path(directory, segment))
    entries = filesystem.glob(key, detail=True)
    return {files.get_name(path.rstrip("/")): entry["type"] == "directory" for path, entry in entries.items()}
