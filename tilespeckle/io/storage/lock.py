"""An exclusive write lock on an output.

The lock is a small file that its owner rewrites periodically. It expires when it has not been renewed for
``EXPIRY_SECONDS``, or earlier if its owner is a process on this machine that has exited. Writers check that they still
hold it, so a task that outlives its run, or a run whose lock has expired, stops instead of writing.
"""

from __future__ import annotations

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import psutil

from tilespeckle.errors import RunError, TilespeckleError
from tilespeckle.io.storage.folder import Directory
from tilespeckle.scratch import remove_orphaned_directories
from tilespeckle.values import Json

RENEW_SECONDS = 20
EXPIRY_SECONDS = 300

# The tokens of this process's runs. After an I/O error, a live process can leave the lock of a finished run.
_active_tokens: set[str] = set()


@dataclass(frozen=True)
class Lock:
    output: Directory
    token: str

    @property
    def key(self) -> str:
        return self.output.get_sibling("lock").name

    def read_owner(self) -> Json:
        """Return the record in the lock file, or an empty one if the file is missing or invalid."""
        with suppress(ValueError):
            if isinstance(owner := json.loads(self.output.parent.get(self.key) or b"{}"), dict):
                return owner
        return {}

    @property
    def is_held(self) -> bool:
        return self.read_owner().get("token") == self.token

    def check(self) -> None:
        if not self.is_held:
            raise RunError(f"Another run has taken over the lock on {self.output.url}, so this run stops.")

    def serialise_owner(self) -> bytes:
        start_time = psutil.Process().create_time()
        owner = {"machine": _get_machine_id(), "pid": os.getpid(), "started": start_time, "renewed": time.time()}
        return json.dumps({"token": self.token, **owner}).encode()


def _get_machine_id() -> str:
    """Return the host name and PID namespace. Containers may share a host name without sharing process ids."""
    with suppress(OSError):
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


def _is_alive(owner: Json) -> bool:
    try:
        if time.time() - owner["renewed"] >= EXPIRY_SECONDS:
            return False
        if owner["machine"] != _get_machine_id():
            return True
        if owner["pid"] == os.getpid():
            return owner["token"] in _active_tokens
        process = psutil.Process(owner["pid"])
        return process.status() != psutil.STATUS_ZOMBIE and abs(process.create_time() - owner["started"]) < 2
    except psutil.AccessDenied:
        return True
    except (KeyError, TypeError, ValueError, psutil.NoSuchProcess):
        return False


def _acquire_lock_file(lock: Lock) -> bool:
    """Return whether the lock was taken over from a run that did not release it."""
    directory = lock.output.parent
    for attempt in range(3):
        if directory.create(lock.key, lock.serialise_owner()):
            return attempt > 0
        if not lock.read_owner():
            time.sleep(0.2)  # the process that created the file may not have written to it yet
        if _is_alive(owner := lock.read_owner()):
            raise RunError(
                f"Another run is writing {lock.output.url} (process {owner.get('pid')} on "
                f"{str(owner['machine']).split(' ')[0]}). Wait for it to finish; if it was killed, its lock "
                f"expires within {EXPIRY_SECONDS // 60} minutes."
            )
        if lock.read_owner() == owner:  # otherwise another run has just acquired it
            directory.delete(lock.key)
    raise RunError(f"Cannot acquire the lock {(directory / lock.key).url}. Remove it if no run is in progress.")


@contextmanager
def locked(output: Directory) -> Iterator[Lock]:
    """Hold and renew the lock on ``output`` during the block. Raise RunError if another run holds it."""
    lock = Lock(replace(output, is_durable=False), uuid.uuid4().hex)
    stop_event = threading.Event()

    def renew_lock() -> None:
        while not stop_event.wait(RENEW_SECONDS):
            with suppress(TilespeckleError):  # the writers will get the same error, and report it
                lock.check()
                output.parent.put(lock.key, lock.serialise_owner())

    renewal_thread = threading.Thread(target=renew_lock, name="tilespeckle-lock", daemon=True)
    renewal_thread.start()
    _active_tokens.add(lock.token)
    try:
        if _acquire_lock_file(lock):
            output.delete_temporary_files()
            output.get_sibling("lock").delete_temporary_files()
        remove_orphaned_directories()
        yield lock
    finally:
        stop_event.set()
        _active_tokens.discard(lock.token)
        renewal_thread.join()
        with suppress(TilespeckleError):
            if lock.read_owner().get("token", lock.token) == lock.token:
                output.parent.delete(lock.key)
