import errno
import itertools
import os
from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock


class Cut(BaseException):
    """Stands for a kill: no handler of the product's tidies up after it."""


@contextmanager
def failing(after, error=None):
    """Let so many files be put in place, and fail every one after."""
    count = itertools.count()

    def guarded(real):
        def call(*arguments):
            if next(count) >= after:
                raise error or OSError(errno.EIO, "Input/output error")
            return real(*arguments)

        return call

    stand_in = SimpleNamespace(**vars(os) | {"replace": guarded(os.replace), "rename": guarded(os.rename)})
    with mock.patch("tilespeckle.io.storage.folder.os", stand_in):
        yield
