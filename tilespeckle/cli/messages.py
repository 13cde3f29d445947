"""Messages and progress go to standard error, results to standard output."""

from __future__ import annotations

import json
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache

from tilespeckle.errors import redact

_LOG_LINES = 4  # for each stage, where there is no terminal to draw a bar on
_LOG_ABOVE = 100
_MAX_LISTED_PATHS = 10  # for each reason to skip files


def printable(text: str) -> str:
    """Names come from files, and must not steer the terminal."""
    return "".join(letter if letter.isprintable() or letter == "\n" else ascii(letter)[1:-1] for letter in text)


def say(text: str) -> None:
    print(printable(redact(text)), file=sys.stderr, flush=True)


def report_skipped(entries: Iterable[tuple[str, str]]) -> None:
    """Print the paths of skipped inputs, grouped by reason."""
    paths_by_reason: dict[str, list[str]] = {}
    for path, reason in entries:
        paths_by_reason.setdefault(reason, []).append(path)
    for reason, paths in paths_by_reason.items():
        unlisted_count = len(paths) - _MAX_LISTED_PATHS
        remainder = f" and {unlisted_count:,} more, which `tilespeckle info --json` lists" if unlisted_count > 0 else ""
        say(f"Skipped ({reason}): {', '.join(paths[:_MAX_LISTED_PATHS])}{remainder}")


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Say each warning once, without the line of code that gave it."""
    say_once = cache(say)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Dataset has no geotransform")  # true of any plain TIFF
        warnings.showwarning = lambda message, *_, **__: say_once(f"Warning: {message}")
        yield


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def _logged(label: str, total: int) -> Callable[[], None]:
    counts = iter(range(1, total + 1))

    def tick() -> None:
        done = next(counts, total)
        if total >= _LOG_ABOVE and done * _LOG_LINES % total < _LOG_LINES:
            say(f"{label}: {done} of {total} ({done * 100 // total}%)")

    return tick


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int], Callable[[], None]]]:
    if not sys.stderr.isatty():
        yield _logged
        return

    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bars:

        def stage(label: str, total: int) -> Callable[[], None]:
            task = bars.add_task(label, total=total, visible=total > 0)
            return lambda: bars.advance(task)

        yield stage
