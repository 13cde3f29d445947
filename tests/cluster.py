"""Real ``dask scheduler`` and ``dask worker`` processes on loopback."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def certificates(folder):
    """Make a throwaway certificate in ``folder``, and give the environment that has every role use it."""
    from distributed import Security

    made = Security.temporary()
    cert, key = Path(folder, "cert.pem"), Path(folder, "key.pem")
    cert.write_text(made.tls_ca_file)
    key.write_text(made.tls_client_key)
    files = {"CA_FILE": cert}
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        files |= {f"{role}__CERT": cert, f"{role}__KEY": key}
    return {f"DASK_DISTRIBUTED__COMM__TLS__{name}": str(path) for name, path in files.items()}


class Cluster:
    """One-thread workers without nannies: each of ``workers`` is the very process that runs tasks.

    ``memory`` is each worker's limit ("2GiB"), ``tls`` is what :func:`certificates` gave, and ``env`` is
    added to the environment of the scheduler and the workers. Logs are in ``folder`` until the block ends.
    """

    def __init__(self, workers=2, memory=None, tls=None, env=None):
        self.workers = []
        self._count, self._memory = workers, memory
        self._env = {**os.environ, **(tls or {}), **(env or {})}
        self._listen = ["--host", "127.0.0.1", "--protocol", "tls" if tls else "tcp"]
        self._listen += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        self._logs = {}

    def __enter__(self):
        self._temporary = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        self.folder = Path(self._temporary.name)
        try:
            card = self.folder / "scheduler.json"
            self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", str(card))
            self._wait(self.scheduler, lambda: card.exists() and card.read_text().rstrip().endswith("}"))
            self.address = json.loads(card.read_text())["address"]
            for worker in [self.add_worker(wait=False) for _ in range(self._count)]:
                self._wait_registered(worker)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for process in reversed(self._logs):
            process.kill()
            process.wait()
        self._temporary.cleanup()

    def add_worker(self, env=None, wait=True):
        options = ["--nthreads", "1", "--no-nanny", "--memory-limit", str(self._memory or 0)]
        worker = self._start("worker", self.address, *options, "--local-directory", str(self.folder), env=env)
        self.workers.append(worker)
        if wait:
            self._wait_registered(worker)
        return worker

    def log(self, process):
        return self._logs[process].read_text()

    def _start(self, *arguments, env=None):
        path = self.folder / f"{arguments[0]}-{len(self._logs)}.log"
        command = [sys.executable, "-m", "dask", *arguments, *self._listen]
        with path.open("w") as log:
            process = subprocess.Popen(command, stdout=log, stderr=log, cwd=self.folder, env=self._env | (env or {}))
        self._logs[process] = path
        return process

    def _wait_registered(self, worker):
        self._wait(worker, lambda: "Registered to" in self.log(worker))

    def _wait(self, process, ready):
        deadline = time.monotonic() + 120
        while not ready():
            if process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"{process.args} did not start:\n{self.log(process)}")
            time.sleep(0.05)
