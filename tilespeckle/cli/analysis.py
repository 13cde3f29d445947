"""``tilespeckle compare``, ``homogeneity``, ``classify`` and ``contour``."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Annotated, cast

from typer import Context, Option

from tilespeckle.cli import options as o
from tilespeckle.cli.messages import print_json, progress_bar, say
from tilespeckle.cli.options import option
from tilespeckle.cli.outputs import FileOutput
from tilespeckle.errors import OptionError

if TYPE_CHECKING:
    import xarray as xr

Band = Annotated[str | None, option(metavar="VV", help="The variable to take. By default the first.")]
Date = Annotated[str | None, option(metavar="DAY|INDEX", help="The date to take from a stack.")]
Method = Annotated[str, Option(help="density (how rare a window is) or variation (its coefficient).")]
Window = Annotated[str, Option(metavar="7|5x9", help="The window round each pixel.")]


def compare(
    context: Context,
    inputs: o.Inputs,
    output: Annotated[str, Option("-o", "--output", help="The page to write.")] = "report.html",
    filter: Annotated[
        list[str] | None,
        option("--filter", "--filters", metavar="lee,dct", help="The filters to try, in place of the usual."),
    ] = None,
    pixel: Annotated[str | None, option(metavar="ROW,COLUMN", help="The crop's centre. Found if not given.")] = None,
    size: Annotated[int, Option(help="The crop's side, in pixels.")] = 512,
    band: Band = None,
    date: Date = None,
    looks: o.Looks = None,
    units: o.Units = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Try several filters on a crop, and write a page to choose from."""
    from tilespeckle.analysis import comparison, report

    target = FileOutput("--output", output, (".html", ".htm"), overwrite)
    names = [name for given in filter or () for name in given.split(",")]
    centre = None if pixel is None else _pair("--pixel", pixel, int)
    stack = o.open_input(context, target.url)
    found = comparison.compare_filters(
        stack, names, size=size, pixel=centre, band=band, date=_date(date), looks=looks, units=units
    )
    repeated = "looks", "units", *(one.name for one in o.READING)
    target.write_text(report.render_report(found, inputs, list(_as_typed(context, repeated))))


def homogeneity(
    context: Context,
    inputs: o.Inputs,
    output: o.Output,
    method: Method = "density",
    window: Window = "7",
    looks: o.Looks = None,
    units: o.Units = None,
    bands: o.Bands = None,
    overwrite: o.Overwrite = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Map how far each pixel's surroundings are from homogeneous."""
    from tilespeckle.analysis import texture

    _write_map(context, lambda stack: texture.homogeneity(stack, method, window=window, looks=looks, units=units))


def classify(
    context: Context,
    inputs: o.Inputs,
    output: o.Output,
    thresholds: Annotated[
        str | None, option(metavar="LOW,HIGH", help="Values of the homogeneity map. Found if not given.")
    ] = None,
    method: Method = "density",
    window: Window = "7",
    looks: o.Looks = None,
    units: o.Units = None,
    bands: o.Bands = None,
    overwrite: o.Overwrite = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Map homogeneous (0), textured (1) and highly textured (2) ground."""
    from tilespeckle.analysis import texture

    cuts = None if thresholds is None else _pair("--thresholds", thresholds, float)
    _write_map(
        context,
        lambda stack: texture.classify(stack, method, thresholds=cuts, window=window, looks=looks, units=units),
    )


def contour(
    context: Context,
    inputs: o.Inputs,
    polygon: Annotated[str, option(metavar="FILE|'X,Y X,Y ...'", help="A rough outline: GeoJSON, or map coordinates.")],
    output: Annotated[str | None, option("-o", "--output", help="A .geojson file. By default it is printed.")] = None,
    pixels: Annotated[bool, option("--pixels", help="The polygon is in columns and rows.")] = False,
    filter: Annotated[str, Option(help="The filter to apply first, or none.")] = "stack",
    controls: Annotated[int, Option(help="The number of control points.")] = 24,
    order: Annotated[int, Option(help="3 for a quadratic spline, 4 for a cubic one.")] = 4,
    band: Band = None,
    date: Date = None,
    looks: o.Looks = None,
    units: o.Units = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Outline an object with a B-spline, as GeoJSON."""
    from tilespeckle.analysis import contours
    from tilespeckle.api.despeckle import despeckle

    target = None if output is None else FileOutput("--output", output, (".geojson", ".json"), overwrite)
    image = o.open_inventory(o.add_input_paths(o.scan_input(context), [polygon]), target.url if target else None)
    if filter.lower() != "none":
        image = despeckle(image, filter, temporal="none", looks=looks, units=units)
        units = None  # the result is labelled
    found = contours.contour(
        image,
        polygon,
        controls=controls,
        order=order,
        pixels=pixels,
        band=band,
        date=_date(date),
        units=units,
    )
    if target is None:
        print_json(found.to_geojson())
    else:
        target.write_text(json.dumps(found.to_geojson()) + "\n")


def _as_typed(context: Context, names: tuple[str, ...]) -> Iterator[str]:
    """Those of some options that differ from their defaults, as arguments for another command."""
    for parameter in context.command.params:
        if parameter.name not in names or (value := context.params[parameter.name]) == parameter.default:
            continue
        if isinstance(value, bool):
            yield (parameter.opts if value else parameter.secondary_opts)[0]
        elif value is not None:
            yield from (f"{parameter.opts[0]}={each}" for each in (value if parameter.multiple else [value]))


def _write_map(context: Context, draw: Callable[[xr.Dataset], object]) -> None:
    from tilespeckle.api.write import Output
    from tilespeckle.tiling.cluster import connect

    target = Output.of(context.params["output"], context.params["overwrite"])
    with connect(context.params["scheduler"], context.params["workers"]):
        maps = draw(o.open_input(context, target.folder.url))
        with progress_bar() as progress:
            target.write(cast("xr.Dataset", maps), progress)
    say(f"Wrote {target.folder.url}")


def _pair[Number: (int, float)](name: str, text: str, kind: Callable[[str], Number]) -> tuple[Number, Number]:
    try:
        first, second = map(kind, text.split(","))
    except ValueError:
        numbers = "whole numbers" if kind is int else "numbers"
        raise OptionError(f"{name} is {text!r}; it must be two {numbers} with a comma between.") from None
    return first, second


def _date(text: str | None) -> int | str | None:
    return int(text) if text and text.removeprefix("-").isdecimal() else text
