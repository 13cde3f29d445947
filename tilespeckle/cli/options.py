"""The arguments and options that commands share."""

from __future__ import annotations

from collections.abc import Iterable
from inspect import Parameter
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Option

from tilespeckle.cli.messages import report_skipped
from tilespeckle.errors import OptionError

if TYPE_CHECKING:
    import xarray as xr

    from tilespeckle.io.read.discover import Inventory


def option(*names: str, help: str, metavar: str | None = None) -> Any:
    return Option(*names, help=help, metavar=metavar, show_default=False)


Inputs = Annotated[
    list[str], Argument(metavar="INPUT...", help="Files, folders, patterns, or URLs: https, s3, gs or az.")
]
Output = Annotated[str, option("-o", "--output", help="A .zarr, .tif or .nc path, local or in s3://, gs:// or az://.")]
Overwrite = Annotated[bool, option("--overwrite", help="Replace an earlier output.")]
Json = Annotated[bool, option("--json", help="Print JSON.")]

Units = Annotated[str | None, option(help="The input's units: intensity, amplitude or dB. Found if not given.")]
Looks = Annotated[float | None, option(help="The equivalent number of looks. Estimated if not given.")]

Bands = Annotated[list[str] | None, option(metavar="VV,VH", help="The variables to take.")]
Tile = Annotated[int | None, option(help="The side of a tile in pixels. It never changes the result.")]
Workers = Annotated[int | None, option(help="Local threads, or with a scheduler the workers to wait for.")]
Scheduler = Annotated[str | None, option(metavar="ADDRESS", help="Run on a Dask cluster: tcp://HOST:PORT.")]


def _reading(name: str, kind: Any, help: str, metavar: str | None = None, default: object = None) -> Parameter:
    annotation = Annotated[kind, Option(help=help, metavar=metavar, show_default=default is not None)]
    return Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


# The options that say what to read. Every command with `inputs` gets them, and finds them in its context.
READING = (
    _reading("nodata", list[float] | None, "A stored value that means nodata. May be repeated."),
    _reading("scale", float | None, "Multiply the stored values by this, in place of any declared scale."),
    _reading("offset", float | None, "Then add this."),
    _reading("bbox", str | None, "Read only this box: degrees, or map coordinates.", "W,S,E,N"),
    _reading("crs", str | None, "Bring the scenes onto a grid in this CRS, such as EPSG:32633, or utm."),
    _reading("resolution", str | None, "That grid's pixel size, in the units of its CRS.", "SIZE"),
    _reading("like", str | None, "Bring the scenes onto the grid of this file.", "FILE"),
    _reading("dem", str | None, "Geocode with the heights in this raster, folder or pattern.", "PATH"),
    _reading("start", str | None, "The first date to take.", "DATE"),
    _reading("end", str | None, "The last date to take.", "DATE"),
    _reading("dates", str | None, "If names show none: a date for each image, with commas, or a form like %d.%m.%y."),
    _reading("calibration", str, "For a Sentinel-1 GRD: sigma0, beta0, gamma0 or raw.", default="sigma0"),
    _reading("denoise", bool, "For a Sentinel-1 GRD: remove the thermal noise.", default=True),
    _reading("frequency", str | None, "For NISAR: which frequency. By default the first.", "A|B"),
    _reading("collection", str | None, "Search the STAC API at INPUT for this collection, by box and dates."),
    _reading("sign", str | None, "A service that signs the URLs of assets.", "URL"),
    _reading("verify_checksums", bool, "Reject a store that was changed after it was written.", default=True),
)


def scan_input(context: Context) -> Inventory:
    from tilespeckle.io.read.discover import scan

    options = {parameter.name: context.params[parameter.name] for parameter in READING}
    bands = ",".join(context.params.get("bands") or ())  # the flag can be repeated
    return scan(list(context.params["inputs"]), bands=bands, **options)


def open_input(context: Context, output_url: str | None = None) -> xr.Dataset:
    return open_inventory(scan_input(context), output_url)


def open_inventory(inventory: Inventory, output_url: str | None) -> xr.Dataset:
    """Assemble a command's input, and report what is skipped. Raise if writing `output_url` would change an input."""
    from tilespeckle.io.read.stack import list_skipped, resolve_layers, stack_of
    from tilespeckle.io.storage.input_paths import INPUT_PATHS, InputPaths

    inventory = resolve_layers(inventory)
    stack = stack_of(inventory)
    report_skipped(list_skipped(inventory))
    if output_url is not None:
        InputPaths(stack.encoding[INPUT_PATHS]).check_output(output_url)
    return stack


def add_input_paths(inventory: Inventory, paths: Iterable[str]) -> Inventory:
    """Add the files that options name to those that the output must not replace."""
    from tilespeckle.io.storage.files import to_absolute_path

    return inventory._replace(input_paths=(*inventory.input_paths, *map(to_absolute_path, paths)))


def assignments(pairs: list[str] | None) -> dict[str, str]:
    """``--set NAME=VALUE``."""
    found: dict[str, str] = {}
    for pair in pairs or ():
        name, equals, value = (part.strip() for part in pair.partition("="))
        if not equals:
            raise OptionError(f"--set is {pair!r}; it must be NAME=VALUE, such as damping=1.5.")
        if found.setdefault(name, value) != value:
            raise OptionError(f"{name} is given twice, as {found[name]} and as {value}.")
    return found
