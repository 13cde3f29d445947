"""Copy the mode, owner, group and ACLs of an output to the files that replace or extend it."""

from __future__ import annotations

import errno
import os
import stat
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property

from tilespeckle.io.storage import files
from tilespeckle.io.storage.io_errors import NOT_FOUND_ERRORS

_ACL_ATTRIBUTES = ("system.posix_acl_access", "system.posix_acl_default")
_ACL_HEADER_SIZE = 4
_ACL_ENTRY = struct.Struct("<HHI")  # the tag, the permission bits, and a user or group id
_UNSUPPORTED_ERRNOS = (errno.EPERM, errno.ENOTSUP, errno.EINVAL, errno.ENOSYS, errno.ENODATA)


@contextmanager
def _ignore_unsupported() -> Iterator[None]:
    """Ignore an operation that the file system lacks, or that only another user may perform."""
    try:
        yield
    except OSError as error:
        if error.errno not in _UNSUPPORTED_ERRNOS:
            raise


@dataclass(frozen=True)
class Permissions:
    mode: int  # with the bits of the file type
    user_id: int
    group_id: int
    acls: tuple[tuple[str, bytes], ...] = ()

    @classmethod
    def from_path(cls, path: str) -> Permissions | None:
        """Return None if `path` does not exist, or the system has no POSIX permissions."""
        if os.name != "posix":
            return None
        try:
            status = os.stat(path)
            return cls(status.st_mode, status.st_uid, status.st_gid, tuple(_read_acls(path)))
        except NOT_FOUND_ERRORS:
            return None

    def to_directory(self) -> Permissions:
        """Return the same access for a directory that its owner can write in."""
        if stat.S_ISDIR(self.mode):
            return replace(self, mode=self.mode | stat.S_IRWXU)
        mode = stat.S_IFDIR | stat.S_IRWXU | self.mode & 0o066 | (self.mode & 0o044) >> 2
        return replace(self, mode=mode, acls=tuple((name, _add_search_bits(acl)) for name, acl in self.acls))

    def to_file(self) -> Permissions:
        if not stat.S_ISDIR(self.mode):
            return self
        access_acls = tuple(acl for acl in self.acls if acl[0] == _ACL_ATTRIBUTES[0])
        return replace(self, mode=stat.S_IFREG | self.mode & 0o666, acls=access_acls)

    def apply(self, path: str) -> None:
        """If the group cannot be set, the group that `path` has gets no more access than other users."""
        status = os.stat(path)
        if (status.st_uid, status.st_gid) != (self.user_id, self.group_id):
            for user_id, group_id in ((-1, self.group_id), (self.user_id, -1)):
                with _ignore_unsupported():
                    os.chown(path, user_id, group_id)
            status = os.stat(path)
        mode = stat.S_IMODE(self.mode)
        if status.st_gid != self.group_id:
            mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
        if sys.platform == "linux":
            with _ignore_unsupported():
                os.removexattr(path, _ACL_ATTRIBUTES[0])  # `path` may have inherited one from its directory
            for name, value in self.acls:
                with _ignore_unsupported():
                    os.setxattr(path, name, value)
        with _ignore_unsupported():
            os.chmod(path, mode)


def _add_search_bits(acl: bytes) -> bytes:
    """Let each entry of an ACL that may read also search, as a directory requires."""
    entries = _ACL_ENTRY.iter_unpack(acl[_ACL_HEADER_SIZE:])
    packed = (_ACL_ENTRY.pack(tag, bits | (bits & 0o4) >> 2, identifier) for tag, bits, identifier in entries)
    return acl[:_ACL_HEADER_SIZE] + b"".join(packed)


def _read_acls(path: str) -> Iterator[tuple[str, bytes]]:
    if sys.platform == "linux":
        for name in _ACL_ATTRIBUTES:
            with _ignore_unsupported():
                yield name, os.getxattr(path, name)


@dataclass(frozen=True)
class PermissionSource:
    """The existing output from which the entries below `root_path` take their permissions.

    `root_path` is that output, or a staging directory for its replacement.
    """

    output_path: str
    root_path: str

    @cached_property
    def _default(self) -> Permissions | None:
        """The permissions of the output's first file, for entries that the output does not have yet."""
        if files.get_file_type(self.output_path) == "file":
            return Permissions.from_path(self.output_path)
        return next((Permissions.from_path(entry.path) for entry in _walk_sorted(self.output_path)), None)

    def find_permissions(self, path: str, *, is_directory: bool) -> Permissions | None:
        if not f"{path}/".startswith(f"{self.root_path}/"):
            return None
        counterpart = Permissions.from_path(self.output_path + path.removeprefix(self.root_path))
        permissions = counterpart or self._default
        if permissions is None:
            return None
        if not is_directory:
            return permissions.to_file()
        permissions = permissions.to_directory()
        inherited_bits = 0 if counterpart else os.stat(os.path.dirname(path)).st_mode & stat.S_ISGID
        return replace(permissions, mode=permissions.mode | inherited_bits)


def _walk_sorted(directory: str) -> Iterator[os.DirEntry[str]]:
    """Yield regular files, those in subdirectories first, since users add their own files to the root."""
    with suppress(*NOT_FOUND_ERRORS):
        for entry in sorted(os.scandir(directory), key=lambda entry: (not entry.is_dir(), entry.name)):
            if entry.is_dir(follow_symlinks=False):
                yield from _walk_sorted(entry.path)
            elif entry.is_file(follow_symlinks=False) and not entry.name.endswith(".partial"):
                yield entry
