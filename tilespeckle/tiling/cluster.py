"""Where tasks run, the threads and memory that they have there, and whether a cluster can run them.

``distributed`` is slow to import, and a local run never imports it.
"""

from __future__ import annotations

import asyncio
import os
import socket
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import urlsplit

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_timedelta

from tilespeckle.errors import OptionError, RunError, format_count
from tilespeckle.tiling.memory import get_available_memory
from tilespeckle.version import __version__

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 4
_ANSWER_SECONDS = 30
_WORKER_WAIT = "DASK_TILESPECKLE__WORKER_WAIT"
_RESUME = "The same command goes on from what a Zarr output already holds."
_CERTIFICATES = "DASK_DISTRIBUTED__COMM__TLS__CA_FILE, ...__TLS__CLIENT__CERT and ...__TLS__CLIENT__KEY"
_DEFAULT_MEMORY = 1 << 30


@contextmanager
def connect(address: str | None, workers: int | None) -> Iterator[Client | None]:
    """Run the block's tasks on the scheduler at ``address``, or on local threads if there is none.

    ``workers`` is the number of local threads, or the number of a cluster's workers to wait for.
    """
    if workers is not None and workers < 1:
        raise OptionError(f"workers is {workers}; it must be 1 or more.")
    if address is None:
        with dask.config.set(scheduler="threads", num_workers=workers or CPU_COUNT):
            yield None
        return

    from distributed import Client
    from distributed.comm import CommClosedError
    from distributed.scheduler import KilledWorker, NoWorkerError

    address, wait = _full_address(address), _worker_wait()
    _check_scheduler_answers(address)
    with Client(address) as client:
        try:
            bait = client.map(abs, range(workers or 1), pure=False)  # an adaptive cluster grows only for waiting tasks
            client.wait_for_workers(workers or 1, timeout=wait)
            del bait
        except TimeoutError:
            found = format_count(count, "worker") if (count := len(client.nthreads())) else "no workers"
            raise RunError(
                f"The scheduler at {address} has {found} after {wait:g} s; "
                f"the run needs {workers or 1}. Start them with `dask worker {address}`, "
                f"or wait longer with {_WORKER_WAIT}=10m."
            ) from None
        try:
            yield client
        except KilledWorker as error:
            raise RunError(
                f"{error.allowed_failures + 1} workers died on one task, most likely for want of memory. "
                f"See their logs, and give them more memory or use smaller tiles. {_RESUME}"
            ) from error
        except NoWorkerError as error:
            raise RunError(f"The scheduler at {address} has lost all its workers. {_RESUME}") from error
        except Exception as error:
            # After a client loses its scheduler, the next call can raise any kind of error.
            if client.status == "running" and not isinstance(error, CancelledError | CommClosedError):
                raise
            raise RunError(f"The scheduler at {address} went away or cancelled the run. {_RESUME}") from error


def is_in_task() -> bool:
    """Whether this thread is running a task of a cluster. Its work then stays on it: other workers may all be busy."""
    worker = sys.modules.get("distributed.worker")
    return worker is not None and hasattr(worker.thread_state, "key")


def active_client() -> Client | None:
    """The client that Dask would send work to, or None if the work stays in this process."""
    if "distributed" not in sys.modules or is_in_task():
        return None
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return client if isinstance(client, sys.modules["distributed"].Client) else None


def check_workers(client: Client, paths: Iterable[str | os.PathLike[str]]) -> None:
    """Raise unless scheduler and workers have this version of the package, and the workers see ``paths``.

    URLs are not checked. For a path that does not exist yet, the workers must see its nearest existing folder.
    """
    names = [os.fspath(path) for path in paths]
    local = {_nearest_existing(name) for name in names if "://" not in name and not name.startswith("/vsi")}
    probe = _probe()
    try:
        # The scheduler unpickles every graph, so it needs the package too, but it opens no file.
        reports = {"The scheduler": client.run_on_scheduler(probe, __version__, [], callback_timeout=_ANSWER_SECONDS)}
        answers = client.run(probe, __version__, sorted(local), on_error="return", callback_timeout=_ANSWER_SECONDS)
    except OSError as error:
        raise RunError(f"The scheduler went away or did not answer ({_cause(error)}). See its log.") from error
    reports |= {f"The worker at {address}": answer for address, answer in sorted(answers.items())}
    # A worker that leaves meanwhile gives an error for an answer. Dask goes on without it, and so does the run.
    faults = [f"{who} {fault}" for who, fault in reports.items() if isinstance(fault, str)]
    if faults:
        raise RunError(faults[0] + (f" {len(faults) - 1} more failed the check." if faults[1:] else ""))


def _probe() -> Callable[[str, list[str]], str | None]:
    # A nested function is pickled by value, so it runs where the package is missing. It may use no global.
    def probe(version: str, paths: list[str]) -> str | None:
        import importlib
        import os

        remedy = f"Install tilespeckle=={version} there and restart it."
        try:
            found = importlib.import_module("tilespeckle").__version__
        except Exception as error:
            return f"cannot import tilespeckle ({type(error).__name__}: {error}). {remedy}"
        if found != version:
            return f"has tilespeckle {found}, and this machine has {version}. {remedy}"
        for path in paths:
            if not os.access(path, os.R_OK):
                return (
                    f"cannot {'read' if os.path.exists(path) else 'see'} {path}. Workers open files "
                    "themselves: mount the folder at the same path on each, or use an s3:// URL."
                )
        return None

    return probe


def _nearest_existing(path: str) -> str:
    """The path itself, or the nearest folder above it that exists."""
    absolute = Path(path).absolute()
    return str(next(place for place in (absolute, *absolute.parents) if os.path.exists(place)))


def _full_address(address: str) -> str:
    full = address if "://" in address else f"{dask.config.get('distributed.comm.default-scheme')}://{address}"
    try:
        parts = urlsplit(full)
        if parts.scheme in ("tcp", "tls") and parts.hostname and parts.port and not parts.username:
            return f"{parts.scheme}://{parts.netloc}"
    except ValueError:
        pass
    raise OptionError(f"The scheduler's address is {address!r}; expected tcp://HOST:PORT or tls://HOST:PORT.")


def _worker_wait() -> float:
    setting = dask.config.get("tilespeckle.worker-wait", "30s")
    try:
        if (seconds := float(parse_timedelta(setting))) > 0:
            return seconds
    except (ValueError, KeyError, TypeError, IndexError):
        pass
    raise OptionError(f"{_WORKER_WAIT} is {setting!r}; expected a time above zero, such as 30s or 10m.")


def _check_scheduler_answers(address: str) -> None:
    """Fail quickly if no scheduler answers. A short timeout on the client itself would apply to the whole run."""
    from distributed import Security, comm

    secure = address.startswith("tls://")
    try:
        arguments = Security().get_connection_args("client")
    except (OSError, ValueError) as error:
        raise RunError(f"The TLS files cannot be loaded ({_cause(error)}). Check {_CERTIFICATES}.") from error
    if secure and arguments["ssl_context"] is None:
        raise RunError(f"{address} needs certificates, and none are configured. Set {_CERTIFICATES}.")

    async def open_and_close() -> None:
        line = await comm.connect(address, timeout=_CONNECT_SECONDS, **arguments)
        await line.close()

    try:
        with ThreadPoolExecutor(1) as apart:  # a notebook's own thread already has an event loop
            apart.submit(asyncio.run, asyncio.wait_for(open_and_close(), _CONNECT_SECONDS + 0.5)).result()
    except Exception as error:  # another kind of server on that port can cause any error
        cause = _why_port_is_closed(address) or _cause(error)
        advice = "that one authority signed its certificate and yours" if secure else "whether it needs tls://"
        raise RunError(
            f"Cannot reach a scheduler at {address} ({cause}). Check that it is running, and {advice}."
        ) from error


def _why_port_is_closed(address: str) -> str | None:
    """The error from connecting to the port, or None if it is open.

    Dask reports only its last attempt, which its own timeout may have cut short.
    """
    parts = urlsplit(address)
    try:
        socket.create_connection((parts.hostname, parts.port or 0), timeout=1).close()
    except OSError as error:
        return str(error)
    return None


def _cause(error: BaseException) -> str:
    """The message of the innermost cause that has one."""
    reason = _cause(error.__cause__) if error.__cause__ and str(error.__cause__) else str(error)
    return reason.rpartition(">: ")[2] or "no answer in time"


class Capacity(NamedTuple):
    threads: int
    memory: int  # bytes for each thread


def local_threads() -> int:
    return 1 if is_in_task() else dask.config.get("num_workers", None) or CPU_COUNT


def capacity() -> Capacity:
    if is_in_task():
        worker = sys.modules["distributed"].get_worker()
        return Capacity(1, (worker.memory_manager.memory_limit or get_available_memory()) // worker.state.nthreads)
    client = active_client()
    if client is None:
        return Capacity(local_threads(), get_available_memory() // local_threads())
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    shares = [worker["memory_limit"] // worker["nthreads"] for worker in workers if worker["memory_limit"]]
    return Capacity(sum(worker["nthreads"] for worker in workers), min(shares, default=_DEFAULT_MEMORY))


def get_task_memory_limit() -> int:
    """Return the most memory that one task could get: that of the largest worker, or else of this process."""
    client = None if is_in_task() else active_client()
    if client is None:
        return get_available_memory()
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    return max((worker["memory_limit"] or sys.maxsize for worker in workers), default=sys.maxsize)
