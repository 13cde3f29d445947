"""Obey SIGTERM and SIGINT within seconds, and always leave the summary of a run.

A stop goes through up to three stages:

1. The command gets a `KeyboardInterrupt`, and tidies up: it frees its lock and prints its summary.
2. If that takes too long, as when a server stalls, the summary is printed as it stands and the process ends.
3. If Python cannot even do that, because a library's call does not return, a small process that has been watching
   prints a summary and kills this one.

Outputs are written so that they resume after a kill at any moment, so no stage loses finished work.
"""

from __future__ import annotations

import atexit
import json
import os
import select
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from tilespeckle.redaction import redact
from tilespeckle.version import __version__

INTERRUPTED = 130
MESSAGE = "Interrupted. The same command goes on from here."
STOPPED = "The run was stopped."

_STOPS = signal.SIGINT, signal.SIGTERM
_TIDY_SECONDS, _KILL_SECONDS = 4, 7


class _State:
    is_stopped = False
    can_tidy = False  # a command is at work, and will unwind after a KeyboardInterrupt
    is_ending = False
    summary: Callable[[], str] | None = None  # what is still owed to standard output
    turn: int | None = None  # a pipe with one byte. Whoever takes that prints the summary: this process, or its watcher


def heed_stops(arguments: list[str]) -> None:
    """Take over the signals of this process, whose command has ``arguments``."""
    if arguments[:1] == ["run"]:
        _State.summary = lambda: _bare_summary(arguments[1:])
    for number in _STOPS:
        if signal.getsignal(number) != signal.SIG_IGN:  # as SIGINT is for a job in the background
            signal.signal(number, _on_stop)
    if hasattr(os, "fork"):
        signal.signal(signal.SIGALRM, lambda *_: _end())
        with suppress(OSError):  # no further process is allowed
            _start_watcher()


def _bare_summary(arguments: list[str]) -> str:
    """The summary of a run that has not begun, or that cannot say what it has done."""
    recipe = next((word for word in arguments if word.lower().endswith(".toml")), "")
    summary = {"status": "failed", "dry_run": "--dry-run" in arguments, "version": __version__, "scenes": 0}
    lists = {"stores": [], "failed": [{"path": recipe, "error": STOPPED}], "left_out": [], "warnings": []}
    return json.dumps({**summary, **lists, "seconds": 0}, indent=2)


@contextmanager
def tidying() -> Iterator[None]:
    """Within this block a stop raises `KeyboardInterrupt`. Outside it, a stop ends the process at once."""
    _State.can_tidy = True
    try:
        yield
    finally:
        _State.can_tidy = False


def is_stopped() -> bool:
    """Whether a stop signal has come. A library may have turned its `KeyboardInterrupt` into another error."""
    return _State.is_stopped


def owe_summary(summary: Callable[[], str]) -> None:
    """From now on, this is what a stop prints."""
    _State.summary = summary


def print_summary() -> None:
    """Print what is owed, once. No stop cuts it short."""
    was_ending, _State.is_ending = _State.is_ending, True
    summary, _State.summary = _State.summary, None
    try:
        if summary and (_State.turn is None or os.read(_State.turn, 1)):
            print(redact(summary()), flush=True)
    finally:
        _State.is_ending = was_ending


def finish() -> None:
    """The command has returned. If it was stopped, the process ends here."""
    if _State.is_stopped:
        _end()
    _State.is_ending = True  # the work is done, so a stop that comes now changes nothing


def _on_stop(*_: object) -> None:
    is_first, _State.is_stopped = not _State.is_stopped, True
    if _State.is_ending:
        return
    if not (is_first and _State.can_tidy):
        _end()
    if hasattr(signal, "alarm"):
        signal.alarm(_TIDY_SECONDS)
    raise KeyboardInterrupt


def _end() -> None:
    """End the process, without waiting for threads that may be reading or filtering."""
    if _State.is_ending:
        return
    _State.is_ending = True
    try:
        print_summary()
        os.write(sys.stderr.fileno(), f"{MESSAGE}\n".encode())
        if hasattr(signal, "alarm"):
            signal.signal(signal.SIGALRM, lambda *_: os._exit(INTERRUPTED))
            signal.alarm(1)
        atexit._run_exitfuncs()  # among other things, this removes temporary folders
    finally:
        os._exit(INTERRUPTED)


def _start_watcher() -> None:
    """Python writes the number of each signal to a pipe, even while no Python code can run."""
    turn, giving = os.pipe()
    os.write(giving, b".")
    os.close(giving)
    _State.turn = turn
    reading, writing = os.pipe()
    watched = os.getpid()
    if os.fork() == 0:
        try:
            for number in _STOPS:
                signal.signal(number, signal.SIG_IGN)
            os.close(writing)
            _watch(reading, watched)
        finally:
            os._exit(0)
    os.close(reading)
    os.set_blocking(writing, False)
    signal.set_wakeup_fd(writing, warn_on_full_buffer=False)


def _watch(pipe: int, watched: int) -> None:
    deadline = None
    while select.select([pipe], [], [], None if deadline is None else max(deadline - time.monotonic(), 0))[0]:
        if not (news := os.read(pipe, 64)):
            return  # the process has ended
        if deadline is None and any(number in news for number in _STOPS):
            deadline = time.monotonic() + _KILL_SECONDS
    if os.getppid() == watched:
        try:
            print_summary()
        finally:
            os.kill(watched, signal.SIGKILL)  # this cannot end a container's first process; its runtime then does
