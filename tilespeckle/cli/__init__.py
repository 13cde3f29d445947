"""The command line: options in, messages out.

This module imports next to nothing, so that a stop is heeded from the start. Commands import what they need when they
run.
"""

from __future__ import annotations

import gc
import os
import sys

from tilespeckle.cli import stopping


def run(arguments: list[str] | None = None) -> int:
    """The exit status: 0 done, 1 failed, 2 bad options or input, 130 interrupted."""
    from tilespeckle.cli.commands import invoke

    return invoke(arguments)


def main() -> None:
    stopping.heed_stops(sys.argv[1:])
    # Imports and plans make many objects that never die, and the collector would look through them again and again.
    gc.set_threshold(200_000)
    # Searching all installed packages for pydantic's plugins takes longer than building the models of the options.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    try:
        status = run()
    finally:
        stopping.finish()
    gc.freeze()
    sys.exit(status)
