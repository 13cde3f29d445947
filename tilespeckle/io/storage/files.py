"""Find files, detect changes to them and read small ones, whether local, remote or inside a zip.

These functions report a file as absent only if the storage explicitly does. Any other failure is raised.
"""

from __future__ import annotations

import errno
import io
import os
import posixpath
import re
import stat
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import partial
from typing import IO, TYPE_CHECKING, Literal, NamedTuple
from urllib.parse import quote, unquote, urlsplit
from xml.etree.ElementTree import Element, fromstring

from tilespeckle.errors import InputError, redact
from tilespeckle.io.storage import remote
from tilespeckle.io.storage.io_errors import NOT_FOUND_ERRORS, get_http_status, is_permission_error
from tilespeckle.io.storage.retries import call_with_retries

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem


MAX_TEXT_BYTES = 64 * 2**20
MAX_XML_ELEMENTS = 1_000_000

SYSTEM_DIRECTORY_NAMES = ("__MACOSX", "lost+found", "System Volume Information", "$RECYCLE.BIN", "@eaDir", "#recycle")

_REMOTE_BLOCK_BYTES = 4 << 20


class FileVersion(NamedTuple):
    """A file's size, modification time and ETag, by which a change to it is detected."""

    size: int
    modified: int = 0  # nanoseconds since 1970
    etag: str = ""

    def get_hash_key(self) -> tuple[str, dict[str, object]]:
        # Stored fingerprints contain these names, so they must not change.
        return "Stamp", {"size": self.size, "modified": self.modified, "etag": self.etag}

    def __or__(self, other: FileVersion) -> FileVersion:
        return FileVersion(self.size + other.size, max(self.modified, other.modified), self.etag + other.etag)


def to_absolute_path(source: str | os.PathLike[str]) -> str:
    """Return ``source`` as a URL or an absolute path, which does not depend on a worker's working directory."""
    path = os.fspath(source)
    if path.startswith("file://"):
        path = unquote(urlsplit(path).path)
    if remote.is_url(path):
        return remote.quote_url(path.rstrip("/")) if remote.is_http_url(path) else path.rstrip("/")
    return os.path.abspath(os.path.expanduser(path))


def split_path(path: str) -> list[str]:
    """Return the components of ``path``, without the host and query of an HTTP URL."""
    return (unquote(urlsplit(path).path) if remote.is_http_url(path) else path.replace(os.sep, "/")).split("/")


def get_name(path: str) -> str:
    return split_path(path)[-1]


def get_suffix(path: str) -> str:
    return posixpath.splitext(get_name(path))[1].lower()


def join_path(directory: str, member: str) -> str:
    if not remote.is_http_url(directory):
        return f"{directory.rstrip('/')}/{member}"
    base_url, separator, query = directory.partition("?")
    return f"{base_url.rstrip('/')}/{quote(member)}{separator}{query}"


def get_parent(path: str) -> str:
    if remote.is_http_url(path):
        base_url, separator, query = path.partition("?")
        return posixpath.dirname(base_url) + separator + query
    return os.path.dirname(path)


def get_member_path(path: str, member: str) -> str:
    """Return the path of ``member`` in the product ``path``. For a `.dim` header, it is relative to its directory."""
    if not member:
        return path
    return join_path(get_parent(path) if get_suffix(path) == ".dim" else path, member)


def _request_with_retries[T](
    url: str, request: Callable[[AbstractFileSystem, str], T], max_retries: int | None = None
) -> T:
    filesystem, path = remote.get_filesystem(url)
    attempt = partial(_request_over_http, request) if remote.is_http_url(url) else request
    return call_with_retries(remote.get_scheme(url), partial(attempt, filesystem, path), max_retries)


def _request_over_http[T](
    request: Callable[[AbstractFileSystem, str], T], filesystem: AbstractFileSystem, url: str
) -> T:
    """Return ``request(filesystem, url)``. Raise FileNotFoundError only if the server reports the file as absent.

    fsspec raises FileNotFoundError for any failed request, so the cause must be inspected.
    """
    try:
        return request(filesystem, url)
    except FileNotFoundError as error:
        failure = error.__cause__
        if failure is None or isinstance(failure, FileNotFoundError) or get_http_status(failure) in (404, 410):
            raise FileNotFoundError(url) from None
        raise OSError("the request failed") from failure


def get_version(path: str) -> FileVersion:
    """Return the current size, modification time and ETag of the file ``path``."""
    if not remote.is_url(path):
        stat_result = os.stat(path)
        return FileVersion(stat_result.st_size, stat_result.st_mtime_ns)
    info = _request_with_retries(path, lambda filesystem, key: filesystem.info(key))
    timestamp = next((info[key] for key in ("LastModified", "last_modified", "mtime") if info.get(key)), None)
    modified = int(timestamp.timestamp()) * 10**9 if isinstance(timestamp, datetime) else 0
    etag = next((info[key] for key in ("ETag", "etag", "Last-Modified") if info.get(key)), "")
    return FileVersion(info.get("size") or 0, modified, str(etag))


def get_file_type(path: str, *, follow_links: bool = True) -> Literal["file", "directory"] | None:
    """Return whether ``path`` is a file or a directory, or None if it does not exist."""
    try:
        if remote.is_url(path):
            is_directory = (
                _request_with_retries(path, lambda filesystem, key: filesystem.info(key))["type"] == "directory"
            )
        else:
            is_directory = stat.S_ISDIR(os.stat(path, follow_symlinks=follow_links).st_mode)
    except NOT_FOUND_ERRORS:
        return None
    return "directory" if is_directory else "file"


def exists(path: str) -> bool:
    return get_file_type(path) is not None


def _probe_file_type(path: str) -> Literal["file", "directory"] | None:
    """Like `get_file_type`, but on a remote permission error search the listing of the parent, or else return None.

    A server that forbids listing responds with a permission error for a file that does not exist.
    """
    with _ignore_remote_permission_errors(path):
        return get_file_type(path)
    if remote.is_cloud(path) and remote.is_url(get_parent(path)):
        with _ignore_remote_permission_errors(path), suppress(*NOT_FOUND_ERRORS):
            entries = list_directory(get_parent(path))
            if get_name(path) in entries:
                return "directory" if entries[get_name(path)] else "file"
    return None


@contextmanager
def _ignore_remote_permission_errors(path: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if not (remote.is_url(path) and is_permission_error(error)):
            raise


def is_known_to_exist(path: str) -> bool:
    """Return whether ``path`` is known to exist, for probing the file names that a product may have.

    Where listing is forbidden, False does not prove that the file is absent.
    """
    return _probe_file_type(path) is not None


def is_directory(path: str) -> bool:
    """Return whether ``path`` is a directory that can be listed. An HTTP URL never is."""
    return not remote.is_http_url(path) and _probe_file_type(path) == "directory"


def list_directory(directory: str) -> dict[str, bool | None]:
    """Return a mapping from each name in ``directory``, in natural order, to whether it is a directory.

    The value is None for a link whose target cannot be inspected.
    """
    is_directory_by_name: dict[str, bool | None]
    if remote.is_url(directory):
        filesystem, key = remote.get_filesystem(directory)
        entries = (entry for entry in filesystem.ls(key, detail=True) if entry["name"].rstrip("/") != key)
        is_directory_by_name = {get_name(entry["name"].rstrip("/")): entry["type"] == "directory" for entry in entries}
    else:
        is_directory_by_name = {entry.name: _resolves_to_directory(entry) for entry in os.scandir(directory)}
    return {key: is_directory_by_name[key] for key in sorted(is_directory_by_name, key=get_natural_sort_key)}


def _resolves_to_directory(entry: os.DirEntry[str]) -> bool | None:
    try:
        return entry.is_dir()
    except OSError as error:  # a link loop has no target. After other errors, the caller retries and reports
        return False if error.errno == errno.ELOOP else None


def walk_directory(directory: str) -> Iterator[os.DirEntry[str]]:
    """Yield every file and directory below the local ``directory``. A link counts as a file.

    `Path.walk` would report a directory as a file if its type cannot be read, without calling ``on_error``.
    """
    try:
        entries = list(os.scandir(directory))
    except NOT_FOUND_ERRORS:
        return
    for entry in entries:
        yield entry
        if entry.is_dir(follow_symlinks=False):
            yield from walk_directory(entry.path)


def get_natural_sort_key(text: str) -> list[int | str]:
    """Return a key for ``text`` that sorts `scene_2` before `scene_10`."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", text))]


def open_binary(path: str) -> IO[bytes]:
    if not remote.is_url(path):
        return open(path, "rb")
    file = _request_with_retries(
        path, lambda filesystem, key: filesystem.open(key, "rb", block_size=_REMOTE_BLOCK_BYTES)
    )
    fetch_range = file.cache.fetcher
    file.cache.fetcher = lambda start, stop: call_with_retries(
        remote.get_scheme(path), partial(fetch_range, start, stop)
    )
    return file


def read_first_bytes(url: str, byte_count: int, max_retries: int | None = None) -> bytes:
    """Return the first ``byte_count`` bytes at the HTTP ``url``, read as a stream."""

    def request(filesystem: AbstractFileSystem, key: str) -> bytes:
        with filesystem.open(key, "rb", block_size=0, size=-1) as file:
            return file.read(byte_count)

    return _request_with_retries(url, request, max_retries)


def read_if_present(path: str) -> bytes | None:
    """Return the contents of ``path``, or None if it does not exist. Any other failure is raised."""
    try:
        if remote.is_url(path):
            return _request_with_retries(path, lambda filesystem, key: filesystem.cat_file(key))
        with open(path, "rb") as file:
            return file.read()
    except NOT_FOUND_ERRORS:
        return None


def check_readable(path: str) -> None:
    """Raise unless every byte of the file ``path`` can be read."""

    def request(filesystem: AbstractFileSystem, key: str) -> None:
        with filesystem.open(key, "rb", block_size=0 if remote.is_http_url(path) else _REMOTE_BLOCK_BYTES) as file:
            while file.read(_REMOTE_BLOCK_BYTES):
                pass

    _request_with_retries(path, request)


def read_range(path: str, start: int, stop: int) -> bytes:
    """Return the bytes of ``path`` from ``start`` up to ``stop``. Raise EOFError if the count differs."""
    if remote.is_url(path):
        content = _request_with_retries(path, lambda filesystem, key: filesystem.cat_file(key, start=start, end=stop))
    else:
        with open(path, "rb") as file:
            file.seek(start)
            content = file.read(min(stop, os.fstat(file.fileno()).st_size + start) - start)
    if len(content) != stop - start:
        raise EOFError(f"expected {stop - start:,} bytes, received {len(content):,}")
    return content


@contextmanager
def open_zip(path: str) -> Iterator[zipfile.ZipFile]:
    with open_binary(path) as file, zipfile.ZipFile(file) as archive:
        for member in archive.infolist():  # some Windows tools write backslashes, which GDAL treats as slashes
            member.filename = member.filename.replace("\\", "/")
            archive.NameToInfo[member.filename] = member
        yield archive


def read_text(path: str, member: str = "") -> bytes:
    """Return the bytes of the header or table ``path``, or of its ``member``. The limit is ``MAX_TEXT_BYTES``."""
    full_path = get_member_path(path, member)
    if member and get_suffix(path) == ".zip":
        with open_zip(path) as archive, archive.open(member) as file:
            try:
                text = file.read(MAX_TEXT_BYTES + 1)
            except zlib.error as error:
                raise zipfile.BadZipFile(f"{member}: {error}") from None
    elif remote.is_http_url(full_path):
        text = _request_with_retries(full_path, _download_text)
    else:
        with open_binary(full_path) as file:
            text = file.read(MAX_TEXT_BYTES + 1)
    if len(text) > MAX_TEXT_BYTES:
        raise InputError(f"{full_path} is over {MAX_TEXT_BYTES >> 20} MiB, the limit for XML and JSON.")
    return text


def _download_text(filesystem: AbstractFileSystem, url: str) -> bytes:
    """Download as a stream, since a server that generates its response may not support range requests."""
    text = bytearray()
    with filesystem.open(url, "rb", block_size=0, size=-1) as file:  # without size, fsspec first requests it
        while len(text) <= MAX_TEXT_BYTES and (chunk := file.read(2**20)):
            text += chunk
    return bytes(text)


def read_xml(path: str, member: str = "") -> Element:
    return parse_xml(read_text(path, member), get_member_path(path, member))


def parse_xml(text: bytes, path: str) -> Element:
    """Return the root element of the XML ``text``. ``path`` names the file in errors."""
    from defusedxml import DefusedXmlException, ElementTree

    if text.count(b"<") - text.count(b"</") > MAX_XML_ELEMENTS:
        raise InputError(f"{path} has over {MAX_XML_ELEMENTS:,} elements, the limit for XML.")
    try:
        # Entities can be declared only before the root, so the slow, hardened parser can stop there.
        next(ElementTree.iterparse(io.BytesIO(text), ("start",)))
        return fromstring(text)
    except DefusedXmlException:
        raise InputError(f"{path} declares XML entities, which are not supported. Download it again.") from None
    except ElementTree.ParseError as error:
        raise InputError(f"{path} is not well-formed XML ({error}). Download it again.") from None


def get_required_text(element: Element, query: str) -> str:
    """Return the text of the child of ``element`` that matches ``query``. Raise ValueError if there is none."""
    text = element.findtext(query)
    if text is None:
        raise ValueError(f"<{query.split('}')[-1].split('/')[-1]}> is missing")
    return text.strip()


def resolve_path(path: str) -> str:
    """Return the canonical form of ``path``, which may be a URL, for comparisons."""
    return redact(path).rstrip("/") if remote.is_url(path) else os.path.realpath(path)
