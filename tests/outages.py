"""Storage that fails from its k-th operation on, at the level of system calls and of requests to S3."""

import builtins
import errno
import io
import itertools
import os
import shutil
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

import rasterio.shutil
from rasterio.errors import RasterioIOError

from tilespeckle.io.storage import folder, remote
from tilespeckle.readers import gdal

KINDS = "passing", "lasting", "full"

_CALLS = ("stat", "lstat", "listdir", "scandir", "open", "replace", "rename", "remove", "unlink", "rmdir")
_CALLS_THAT_NEED_ROOM = ("mkdir", "link")
_REQUESTS_THAT_NEED_ROOM = ("PutObject", "CopyObject", "UploadPart")


class Outage:
    """A passing error fails one operation, and a lasting one all that follow. A full disk fails those that need room.

    With no ``start`` nothing fails, and the operations are only counted.
    """

    def __init__(self, kind, start=None):
        self.kind, self.start, self.count, self.failures = kind, start, 0, 0
        self._numbers = itertools.count()

    def strikes(self, needs_room=False):
        if self.kind == "full" and not needs_room:
            return False
        number = next(self._numbers)
        self.count = max(self.count, number + 1)
        fails = self.start is not None and (number == self.start if self.kind == "passing" else number >= self.start)
        self.failures += fails
        return fails

    def raise_if_struck(self, needs_room=False):
        if self.strikes(needs_room):
            code = errno.ENOSPC if self.kind == "full" else (errno.EIO, errno.ESTALE, errno.EACCES)[self.start % 3]
            raise OSError(code, os.strerror(code))


@contextmanager
def on_disk(outage, root):
    """Fail what is done below ``root``."""

    def is_ours(path, options):
        is_relative = isinstance(path, int) or options.get("dir_fd") is not None  # as in `shutil.rmtree`
        return is_relative or os.fsdecode(path).startswith(str(root))

    def failing(real, needs_room):
        def call(path=".", *arguments, **options):
            if is_ours(path, options):
                outage.raise_if_struck(needs_room)
            return real(path, *arguments, **options)

        return call

    def opening(path, mode="r", *arguments, real=io.open, **options):
        if not isinstance(path, int) and is_ours(path, {}):
            outage.raise_if_struck()
            if set(mode) & set("wx"):
                file = real(path, mode, *arguments, **options)
                with ExitStack() as on_failure:  # the file is made, and writing to it fails
                    on_failure.enter_context(file)
                    outage.raise_if_struck(needs_room=True)
                    on_failure.pop_all()
                return file
        return real(path, mode, *arguments, **options)

    def through_gdal(real):
        def call(*arguments, **options):
            if outage.strikes():
                raise RasterioIOError("Read failed")  # it does not say why
            return real(*arguments, **options)

        return call

    def converting(source, target, real=rasterio.shutil.copy, **options):
        real(source, target, **options)
        if outage.strikes(needs_room=True):  # GDAL says nothing
            os.truncate(target, os.path.getsize(target) - 100)

    stand_ins = [
        *((os, name, failing(getattr(os, name), False)) for name in _CALLS),
        *((os, name, failing(getattr(os, name), True)) for name in _CALLS_THAT_NEED_ROOM),
        (os, "fsync", lambda _: outage.raise_if_struck(needs_room=True)),
        (builtins, "open", opening),
        (io, "open", opening),
        (folder, "_exchange_paths", lambda *pair, real=folder._exchange_paths: not outage.strikes() and real(*pair)),
        (gdal, "DatasetReader", through_gdal(gdal.DatasetReader)),
        (gdal._Handle, "read", through_gdal(gdal._Handle.read)),
        (rasterio.shutil, "copy", converting),
    ]
    with ExitStack() as patches:
        for stand_in in stand_ins:
            patches.enter_context(mock.patch.object(*stand_in))
        yield


@contextmanager
def on_s3(outage):
    """Fail requests, as when the client's own retries are used up. Some take effect, and only their answer is lost."""
    from aiobotocore.client import AioBaseClient
    from botocore.exceptions import ClientError

    real = AioBaseClient._make_api_call

    async def request(client, name, parameters):
        if not outage.strikes(name in _REQUESTS_THAT_NEED_ROOM):
            return await real(client, name, parameters)
        way = 3 if outage.kind == "full" else outage.start % 3
        if way == 2 and outage.failures == 1:
            await real(client, name, parameters)
        status, code = [(500, "InternalError"), (403, "AccessDenied"), (504, "504"), (507, "QuotaExceeded")][way]
        answer = {"Error": {"Code": code, "Message": code}, "ResponseMetadata": {"HTTPStatusCode": status}}
        raise ClientError(answer, name)

    with mock.patch.object(AioBaseClient, "_make_api_call", request):
        yield


class Disk:
    """A folder of outputs, whose files can be saved and put back."""

    def __init__(self, home):
        self.home, self.url = home, str(home / "out")

    def failing(self, outage):
        return on_disk(outage, self.home)

    def save(self):
        found = (path for path in Path(self.url).rglob("*") if path.is_file())
        return {str(path.relative_to(self.url)): path.read_bytes() for path in found}

    def restore(self, files):
        shutil.rmtree(self.url, ignore_errors=True)
        for key, content in files.items():
            Path(self.url, key).parent.mkdir(parents=True, exist_ok=True)
            Path(self.url, key).write_bytes(content)


class S3:
    """The same in a bucket. An object is fetched only if its ETag is new."""

    def __init__(self, bucket):
        self.url, self._contents = f"{bucket}/out", {}
        self._client, self._root = remote.get_filesystem(self.url)

    def failing(self, outage):
        return on_s3(outage)

    def save(self):
        listed = self._client.find(self._root, detail=True)
        tags = {path: entry["ETag"] for path, entry in listed.items() if not path.endswith("/") and "ETag" in entry}
        for path, tag in tags.items():
            if tag not in self._contents:
                self._contents[tag] = self._client.cat_file(path)
        return {path.removeprefix(f"{self._root}/"): self._contents[tag] for path, tag in tags.items()}

    def restore(self, files):
        now, bucket = self.save(), folder.folder_at(self.url)
        bucket._run_concurrently(bucket.delete, surplus := now.keys() - files.keys())
        bucket._delete_empty_directories(surplus, files, bucket)
        bucket._run_concurrently(
            lambda key: bucket.put(key, files[key]), [key for key in files if now.get(key) != files[key]]
        )
