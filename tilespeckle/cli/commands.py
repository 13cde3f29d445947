"""The table of commands, the imports that precede them, and their exit statuses."""

from __future__ import annotations

import gc
import importlib
import inspect
import sys
from collections.abc import Callable
from contextlib import redirect_stderr
from functools import wraps
from typing import Annotated, TextIO, cast

import typer

from tilespeckle.cli import analysis, archive, filtering, inspection, stopping
from tilespeckle.cli.messages import plain_warnings, say
from tilespeckle.cli.options import READING
from tilespeckle.errors import InputError, OptionError, TilespeckleError, redact_errors
from tilespeckle.redaction import redact_text
from tilespeckle.scratch import remove_orphaned_directories
from tilespeckle.version import __version__

# Optional packages that a library imports whenever they are installed, for features that no command uses: Dask for
# sparse chunks and FFTs, and rasterio to find credentials, which are passed to it. Neither has a setting for this.
# Hiding them cuts the CPU time of a command's imports from 1.37 s to 1.14 s, of which 0.05 s is due to boto3.
_UNUSED = {"dask.array": ("scipy.sparse", "scipy.fftpack"), "rasterio": ("boto3",)}
_LIBRARIES = ("dask.array", "rasterio", "xarray", "numba", "rioxarray")


def _import_libraries() -> None:
    """Import them without what is unused, and keep the garbage collector from searching their many objects."""
    if "xarray" in sys.modules:  # the process is someone else's
        return
    gc.disable()
    for library in _LIBRARIES:
        hidden = [name for name in _UNUSED.get(library, ()) if name not in sys.modules]
        sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]  # None makes an import fail
        try:
            importlib.import_module(library)
        finally:
            for name in hidden:
                del sys.modules[name]
    gc.freeze()
    gc.enable()


def _prepared(command: Callable[..., None]) -> Callable[..., None]:
    """The command, with the options for reading if it has inputs. Its imports wait, so that help comes at once."""
    own = inspect.signature(command, eval_str=True).parameters

    @wraps(command, assigned=("__name__", "__doc__"))
    def prepared(**options: object) -> None:
        _import_libraries()
        remove_orphaned_directories()
        with stopping.tidying():
            command(**{name: options[name] for name in own})

    parameters = [*own.values(), *(READING if "inputs" in own else ())]
    prepared.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]  # Typer reads this
    return prepared


app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for _command in (
    filtering.demo,
    filtering.despeckle,
    inspection.estimate,
    inspection.info,
    inspection.filters,
    analysis.compare,
    analysis.homogeneity,
    analysis.classify,
    analysis.contour,
    archive.run,
    archive.verify,
):
    app.command()(_command if _command is inspection.filters else _prepared(_command))


def _version(asked: bool) -> None:
    if asked:
        print(f"tilespeckle {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    """Remove speckle from SAR scenes and time series. Begin with: tilespeckle demo"""


class _RedactingStream:
    """Redacts whatever is written to standard error, such as a usage error that quotes an argument."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        return self._stream.write(redact_text(text))

    def __getattr__(self, name: str) -> object:
        return getattr(self._stream, name)


def invoke(arguments: list[str] | None) -> int:
    with redirect_stderr(cast(TextIO, _RedactingStream(sys.stderr))), plain_warnings():
        try:
            with redact_errors():
                app(arguments, prog_name="tilespeckle")
        except SystemExit as ending:
            if ending.code == stopping.INTERRUPTED and not stopping.is_stopped():  # else it is said as the process ends
                say(stopping.MESSAGE)
            return int(ending.code or 0)
        except MemoryError as error:
            say(f"Error: Out of memory ({error}). Reduce --tile, --workers or the area that is read.")
            return 1
        except TilespeckleError as error:
            say(f"Error: {error}")
            return 2 if isinstance(error, OptionError | InputError) else 1
    return 0
