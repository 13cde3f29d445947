"""Progress reporting. The command line has its own implementation, in `cli.messages`."""

from __future__ import annotations

import html
import itertools
import sys
import time
from collections.abc import Callable

StepCallback = Callable[[], object]
# Takes a label and a step count, and returns the callback to call after each step.
Progress = Callable[[str, int], StepCallback]

_SECONDS_BETWEEN_UPDATES = 0.25


def ignore_progress(label: str, total: int) -> StepCallback:
    return lambda: None


def create_notebook_progress() -> Progress:
    """Return a reporter that updates one line of HTML, which needs no widgets. Outside a notebook it is silent."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if not hasattr(shell, "kernel"):
        return ignore_progress
    from IPython.display import DisplayHandle

    handle = DisplayHandle()
    update_counter = itertools.count()

    def start_stage(label: str, total: int) -> StepCallback:
        step_counter = itertools.count(1)
        last_update_time = time.monotonic()

        def show_progress(completed_count: int) -> None:
            text = f"{label}: {completed_count} of {total}"
            bar = f'<progress value="{completed_count}" max="{total}"></progress> {html.escape(text)}'
            render = handle.update if next(update_counter) else handle.display
            render({"text/html": bar, "text/plain": text}, raw=True)

        def advance_progress() -> None:
            nonlocal last_update_time
            completed_count = next(step_counter)
            if completed_count == total or time.monotonic() - last_update_time > _SECONDS_BETWEEN_UPDATES:
                last_update_time = time.monotonic()
                show_progress(completed_count)

        if total:
            show_progress(0)
        return advance_progress

    return start_stage
