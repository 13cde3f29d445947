"""An output directory, on disk or in object storage.

Files are written atomically, so a partially written file is never visible. None, False and an empty list mean that the
storage reported the path as absent. A failed request raises an error.
"""

from __future__ import annotations

import ctypes
import errno
import os
import posixpath
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, ClassVar, Literal, Self

from tilespeckle.errors import OptionError, RunError, StorageError, TilespeckleError
from tilespeckle.io.storage import files, io_errors, remote
from tilespeckle.io.storage.permissions import Permissions, PermissionSource
from tilespeckle.scratch import ScratchDirectory, wrap_scratch_errors
from tilespeckle.values import digest

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

_TEMPORARY_SUFFIX = ".partial"
_MAX_CONCURRENT_REQUESTS = 16
_MAX_CONCURRENT_PARTS = 10  # of a multipart upload
_NOT_A_FILE_ERRORS = (*io_errors.NOT_FOUND_ERRORS, IsADirectoryError)
_BAD_PATH_ERRNOS = (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR, errno.EEXIST, errno.ENAMETOOLONG)
_AT_FDCWD = -100  # on Linux
_RENAME_EXCHANGE = 2


def folder_at(path: str | os.PathLike[str], *, whole_bucket: bool = False) -> Directory:
    """Return the local or remote output directory at ``path``. The root of a bucket requires ``whole_bucket``."""
    url = files.to_absolute_path(path)
    if not remote.is_url(url):
        return Directory(os.path.realpath(url))
    if not remote.is_cloud(url) or (url.count("/") < 3 and not whole_bucket) or "?" in url:
        raise OptionError(
            f"Cannot write to {url}. Pass a local path, or s3://BUCKET/NAME, or the same with gs:// or az://."
        )
    remote.get_filesystem(url)  # fails early if the `remote` extra is not installed
    return BucketDirectory(url)


def _get_temporary_prefix(name: str) -> str:
    """Return the prefix of the temporary files for the file ``name``. Its length does not depend on ``name``."""
    return f".{digest(name)[:8]}-"


def _copy_permissions(source_path: str, target_path: str) -> None:
    if permissions := Permissions.from_path(source_path):
        is_directory = files.is_directory(target_path)
        if is_directory != files.is_directory(source_path):
            permissions = permissions.to_directory() if is_directory else permissions.to_file()
        permissions.apply(target_path)


def _sync_path(path: str) -> None:
    """Flush the file or the directory entries at ``path`` to disk, so that they survive a power failure."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EACCES, errno.EBADF):  # fsync is not supported
            raise


def _exchange_paths(first_path: str, second_path: str) -> bool:
    """Exchange two directories atomically, and return False if the system cannot."""
    with suppress(AttributeError, OSError, TypeError):
        renameat2 = ctypes.CDLL(None).renameat2
        return renameat2(_AT_FDCWD, os.fsencode(first_path), _AT_FDCWD, os.fsencode(second_path), _RENAME_EXCHANGE) == 0
    return False


@dataclass(frozen=True)
class Directory:
    url: str
    is_durable: bool = False  # a write returns only once it would survive a power failure
    permission_source: PermissionSource | None = field(default=None, compare=False, repr=False)
    moves_atomically: ClassVar[bool] = True

    @property
    def name(self) -> str:
        return files.get_name(self.url)

    @property
    def parent(self) -> Self:
        return replace(self, url=files.get_parent(self.url))

    def __truediv__(self, key: str) -> Self:
        return replace(self, url=files.join_path(self.url, key))

    def get_sibling(self, suffix: str) -> Self:
        """Return the sibling `.NAME.suffix`. It is hidden, so a search for inputs skips it."""
        sibling = self.parent / f".{self.name}.{suffix}"
        source = self.permission_source
        return replace(sibling, permission_source=source and replace(source, root_path=sibling.url))

    def preserve_permissions(self) -> Self:
        """Return a copy that applies this existing output's permissions to files written in it or in its siblings."""
        return replace(self, permission_source=PermissionSource(self.url, self.url))

    def _find_permissions(self, path: str, *, is_directory: bool) -> Permissions | None:
        source = self.permission_source
        return source.find_permissions(path, is_directory=is_directory) if source else None

    def apply_permissions(self, keys: Iterable[str] = ()) -> None:
        """Apply the preserved permissions to this directory and to the files `keys`, which were written otherwise."""
        source = self.permission_source
        if (
            source is None
            or source.root_path == source.output_path
            or not (self.moves_atomically and self.get_file_type())
        ):
            return
        file_paths = {(self / key).url for key in keys}
        with self.wrap_write_errors():
            for path in sorted({self.url, *map(os.path.dirname, file_paths), *file_paths}):
                if permissions := self._find_permissions(path, is_directory=path not in file_paths):
                    permissions.apply(path)

    def _make_directory(self, path: str) -> None:
        if files.is_directory(path):
            return
        self._make_directory(os.path.dirname(path))
        permissions = self._find_permissions(path, is_directory=True)
        os.makedirs(path, permissions.mode & 0o777 if permissions else 0o777, exist_ok=True)
        if permissions:
            permissions.apply(path)

    @contextmanager
    def wrap_write_errors(self) -> Iterator[None]:
        """Convert an OSError to an OptionError if the output path is invalid, and otherwise to a StorageError."""
        try:
            yield
        except OSError as error:
            cause = error.strerror or io_errors.format_root_cause(error)
            if error.errno in _BAD_PATH_ERRNOS or isinstance(error, FileNotFoundError):
                raise OptionError(f"Cannot write in {self.url} ({cause}). Choose another output.") from None
            raise StorageError(f"Cannot write in {self.url} ({cause}). Fix that and run again.") from None

    def get(self, key: str) -> bytes | None:
        """Return the contents of the file ``key``, or None if it does not exist."""
        path = (self / key).url
        with io_errors.wrap_storage_errors(path), suppress(IsADirectoryError):
            return files.read_if_present(path)
        return None

    def put(self, key: str, data: bytes) -> None:
        with self.atomic_write(key) as temporary_path, open(temporary_path, "wb") as file:
            file.write(data)

    @contextmanager
    def atomic_write(self, key: str) -> Iterator[str]:
        """Yield a temporary local path to write to. It becomes the file ``key`` when the block ends without error.

        It gets the permissions of the file that it replaces.
        """
        path = (self / key).url
        with self._replace_with_temporary_file(key) as temporary_path:
            permissions = Permissions.from_path(path) or self._find_permissions(path, is_directory=False)
            if permissions:
                os.close(os.open(temporary_path, os.O_CREAT | os.O_WRONLY, 0o600))
            yield temporary_path
            if permissions:
                permissions.to_file().apply(temporary_path)

    @contextmanager
    def _replace_with_temporary_file(self, key: str) -> Iterator[str]:
        path = (self / key).url
        temporary_name = f"{_get_temporary_prefix(files.get_name(path))}{uuid.uuid4().hex}{_TEMPORARY_SUFFIX}"
        temporary_path = os.path.join(os.path.dirname(path), temporary_name)
        with self.wrap_write_errors():
            try:
                self._make_directory(os.path.dirname(path))
                yield temporary_path
                if self.is_durable:
                    _sync_path(temporary_path)
                os.replace(temporary_path, path)
                if self.is_durable:
                    _sync_path(os.path.dirname(path))
            except BaseException:
                with suppress(OSError):
                    os.remove(temporary_path)
                raise

    def delete_temporary_files(self) -> None:
        """Delete the temporary files of this file, or those in this directory. No other writer may be active."""
        prefix = _get_temporary_prefix(self.name)
        keys = [name for name in self.parent.list_names() if name.startswith(prefix)]
        keys += [f"{self.name}/{key}" for key in self.keys() if files.get_name(key).startswith(".")]
        for key in keys:
            if key.endswith(_TEMPORARY_SUFFIX):
                self.parent.delete(key)

    def create(self, key: str, data: bytes) -> bool:
        """Write ``data`` to the file ``key`` unless it exists. Return whether it was created."""
        with self.wrap_write_errors():
            os.makedirs(self.url, exist_ok=True)
            with suppress(FileExistsError), open((self / key).url, "xb") as file:
                file.write(data)
                return True
        return False

    def copy(self, key: str, source: Self, source_key: str) -> bool:
        """Copy ``source_key`` in the directory ``source`` to ``key``. Return False if the source file is missing.

        Files are never edited in place, so a hard link is used where possible.
        """
        if (source / source_key).get_file_type(follow_links=False) != "file":
            return False
        path = (source / source_key).url
        with replace(self, is_durable=False)._replace_with_temporary_file(
            key
        ) as temporary_path:  # `replace_with` syncs directories
            try:
                os.link(path, temporary_path, follow_symlinks=False)
            except OSError:
                shutil.copyfile(path, temporary_path, follow_symlinks=False)
                if not os.path.islink(temporary_path):
                    _copy_permissions(path, temporary_path)
                    _sync_path(temporary_path)
        with self.wrap_write_errors(), suppress(FileNotFoundError):
            os.remove(temporary_path)  # a rename does nothing if both names link to the same file
        return True

    def retain_files(self, keys: Sequence[str], source: Self) -> Sequence[str]:
        """Retain the files ``keys`` of ``source``, the directory that this one will replace.

        Return the keys that were not copied, which must be passed to `replace_with` as ``retained_keys``.
        """
        for key in keys:
            if not self.copy(key, source, key):
                self.delete(key)
        return ()

    def delete(self, key: str) -> None:
        with self.wrap_write_errors(), suppress(*_NOT_A_FILE_ERRORS):
            os.remove((self / key).url)

    def get_file_type(self, *, follow_links: bool = True) -> Literal["file", "directory"] | None:
        """Return whether this path is a file or a directory, or None if it does not exist."""
        with io_errors.wrap_storage_errors(self.url):
            return files.get_file_type(self.url, follow_links=follow_links)

    def is_file(self) -> bool:
        return self.get_file_type() == "file"

    def list_names(self) -> list[str]:
        with io_errors.wrap_storage_errors(self.url), suppress(*_NOT_A_FILE_ERRORS):
            return sorted(os.listdir(self.url))
        return []

    def keys(self) -> list[str]:
        """Return the relative paths of all files below this directory, recursively."""
        with io_errors.wrap_storage_errors(self.url):
            paths = [entry.path for entry in files.walk_directory(self.url) if not entry.is_dir(follow_symlinks=False)]
        return [os.path.relpath(path, self.url).replace(os.sep, "/") for path in paths]

    def sync(self) -> None:
        """If ``is_durable``, flush the files that a library has written in this directory to disk."""
        if not self.is_durable:
            return
        with self.wrap_write_errors():
            for key in self.keys():
                _sync_path((self / key).url)

    def remove(self) -> None:
        file_type = self.get_file_type(follow_links=False)
        with self.wrap_write_errors(), suppress(FileNotFoundError):
            if file_type == "file":
                os.remove(self.url)
            elif file_type == "directory":
                shutil.rmtree(self.url)

    def replace_with(
        self, replacement: Self, metadata_keys: Sequence[str] = (), retained_keys: Sequence[str] = ()
    ) -> None:
        """Move ``replacement`` to this path, replacing its contents. The call can be repeated after an interruption.

        Where files are moved individually, ``metadata_keys`` are written last, in order, because readers discover the
        other files through them. ``retained_keys`` is the result of `retain_files`.
        """
        backup = self.get_sibling("old")
        existing_type = self.get_file_type(follow_links=False)
        replacement_type = replacement.get_file_type()
        if self.is_durable:
            self._sync_directory_tree(replacement)
        with self.wrap_write_errors():
            _copy_permissions(self.url, replacement.url)
            if existing_type is None or existing_type == replacement_type == "file":
                os.replace(replacement.url, self.url)
            else:
                backup.remove()
                self._swap_directories(replacement, backup)
            if self.is_durable:
                _sync_path(self.parent.url)
        backup.remove()

    def _sync_directory_tree(self, root: Self) -> None:
        with self.wrap_write_errors():
            _sync_path(root.url)
            for entry in files.walk_directory(root.url):
                if entry.is_dir(follow_symlinks=False):
                    _sync_path(entry.path)

    def _swap_directories(self, replacement: Self, backup: Self) -> None:
        """Move this directory to ``backup``, and ``replacement`` to this path."""
        if _exchange_paths(replacement.url, self.url):
            os.rename(replacement.url, backup.url)
            return
        os.rename(self.url, backup.url)
        try:
            os.rename(replacement.url, self.url)
        except OSError:
            os.rename(backup.url, self.url)
            raise


class BucketDirectory(Directory):
    """A prefix in object storage."""

    moves_atomically = False

    @contextmanager
    def _access_object(self, key: str = "") -> Iterator[tuple[AbstractFileSystem, str]]:
        filesystem, path = remote.get_filesystem((self / key).url)
        with self.wrap_write_errors():
            try:
                yield filesystem, path
            except OSError:
                raise
            except Exception as error:  # botocore's errors, such as missing credentials or no connection
                raise OSError(io_errors.format_root_cause(error)) from None

    def put(self, key: str, data: bytes) -> None:
        with self._access_object(key) as (filesystem, path):
            filesystem.pipe_file(path, data)

    @contextmanager
    def atomic_write(self, key: str) -> Iterator[str]:
        with wrap_scratch_errors(f"a temporary copy of {(self / key).url}"), ScratchDirectory() as scratch:
            temporary_path = os.path.join(scratch, "upload")
            yield temporary_path
            with self._access_object(key) as (filesystem, path):
                upload_options = (
                    {"max_concurrency": _MAX_CONCURRENT_PARTS} if remote.get_scheme(self.url) == "s3" else {}
                )
                filesystem.put_file(temporary_path, path, **upload_options)

    def delete_temporary_files(self) -> None:
        """Do nothing: the temporary files of objects are in scratch directories."""

    def create(self, key: str, data: bytes) -> bool:
        """Write ``data`` to the object ``key`` unless it exists. Return whether it was created.

        The object is read back, because some services ignore the condition or reject the retry of a successful write.
        """
        if self.get(key) is not None:
            return False
        try:
            with self._access_object(key) as (filesystem, path):
                filesystem.pipe_file(path, data, mode="create")
        except TilespeckleError:
            if self.get(key) is None:
                raise
        return self.get(key) == data

    def copy(self, key: str, source: Self, source_key: str) -> bool:
        with self._access_object(key) as (filesystem, path), suppress(FileNotFoundError):
            filesystem.cp_file(remote.get_filesystem((source / source_key).url)[1], path)
            return True
        return False

    def delete(self, key: str) -> None:
        with self._access_object(key) as (filesystem, path), suppress(FileNotFoundError):
            filesystem.rm_file(path)

    def list_names(self) -> list[str]:
        filesystem, path = remote.get_filesystem(self.url)
        with io_errors.wrap_storage_errors(self.url), suppress(FileNotFoundError):
            object_keys = (key.rstrip("/") for key in filesystem.ls(path, detail=False))
            return sorted(posixpath.basename(key) for key in object_keys if key != path)
        return []

    def keys(self) -> list[str]:
        filesystem, path = remote.get_filesystem(self.url)
        with io_errors.wrap_storage_errors(self.url):
            object_keys = [key for key in filesystem.find(path) if key.startswith(f"{path}/")]
        return [key.removeprefix(f"{path}/") for key in object_keys if not key.endswith("/")]

    def sync(self) -> None:
        """An object is durable as soon as it is written."""

    def remove(self) -> None:
        if (file_type := self.get_file_type()) == "file":
            self.parent.delete(self.name)
        if file_type:
            self._delete_contents()

    def _delete_contents(self) -> None:
        keys = self.keys()
        self._run_concurrently(self.delete, keys)
        self._delete_empty_directories([f"{self.name}/{key}" for key in keys], (), self.parent)

    @staticmethod
    def _delete_empty_directories(deleted_keys: Iterable[str], remaining_keys: Iterable[str], root: Directory) -> None:
        """Delete the directories below ``root`` that contained ``deleted_keys`` and contain no ``remaining_keys``.

        Some services have real directories, and continue to list them when they are empty.
        """

        def get_ancestors(keys: Iterable[str]) -> set[str]:
            return {key[:index] for key in keys for index, character in enumerate(key) if character == "/"}

        for directory in sorted(get_ancestors(deleted_keys) - get_ancestors(remaining_keys), reverse=True):
            with suppress(TilespeckleError):
                root.delete(directory)

    @staticmethod
    def _run_concurrently(request: Callable[[str], object], keys: Iterable[str]) -> None:
        with ThreadPoolExecutor(_MAX_CONCURRENT_REQUESTS) as pool:
            list(pool.map(request, keys))

    def retain_files(self, keys: Sequence[str], source: Self) -> Sequence[str]:
        return keys

    def replace_with(
        self, replacement: Self, metadata_keys: Sequence[str] = (), retained_keys: Sequence[str] = ()
    ) -> None:
        """Copy the objects of ``replacement`` and then delete them, since object storage cannot rename."""

        def copy_or_raise(key: str) -> None:
            if not self.copy(key, replacement, key):
                raise RunError(f"{(replacement / key).url} was deleted while it was being moved. Run again.")

        keys = set(replacement.keys())
        file_type = "directory" if keys else "file"
        if not (keys or replacement.is_file()):
            raise RunError(f"{replacement.url} was deleted before it was moved. Run again.")
        if self.get_file_type() not in (
            None,
            file_type,
        ):  # some services forbid a file and a directory with the same name
            self.remove()
        if file_type == "file":
            if not self.parent.copy(self.name, replacement.parent, replacement.name):
                raise RunError(f"{replacement.url} was deleted while it was being moved. Run again.")
            replacement.remove()
            return
        obsolete_keys = set(self.keys()).difference(keys, retained_keys)
        self._run_concurrently(copy_or_raise, keys.difference(metadata_keys))
        self._run_concurrently(self.delete, obsolete_keys.difference(metadata_keys))
        for key in filter(keys.__contains__, metadata_keys):
            copy_or_raise(key)
        for key in filter(obsolete_keys.__contains__, reversed(metadata_keys)):
            self.delete(key)
        self._delete_empty_directories(obsolete_keys, {*keys, *retained_keys}, self)
        for key in filter(keys.__contains__, metadata_keys[-1:]):  # this marks the replacement as incomplete
            replacement.delete(key)
        replacement._delete_contents()
