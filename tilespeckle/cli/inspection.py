"""The commands that only look: ``estimate``, ``info`` and ``filters``."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Argument, Context

from tilespeckle.cli import options as o
from tilespeckle.cli.messages import print_json, printable, say
from tilespeckle.cli.options import option
from tilespeckle.cli.outputs import FileOutput


def estimate(
    context: Context,
    inputs: o.Inputs,
    json: o.Json = False,
    plot: Annotated[Path | None, option(metavar="FILE", help="Draw the scatterplots, as PNG, SVG or PDF.")] = None,
    every_pixel: Annotated[bool, option("--every-pixel", help="Read everything, not a sample.")] = False,
    units: o.Units = None,
    bands: o.Bands = None,
    overwrite: o.Overwrite = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Estimate the looks and the correlation of the speckle."""
    from tilespeckle.plan.inspection import inspect
    from tilespeckle.plan.measuring import Survey
    from tilespeckle.tiling.cluster import connect

    target = None if plot is None else FileOutput("--plot", plot, (".png", ".svg", ".pdf"), overwrite)
    with connect(scheduler, workers):
        stack = o.open_input(context, target.url if target else None)
        found = inspect(stack, units).bands
        survey = Survey(found, every_pixel=every_pixel)
        for band in found:
            say("{}: {} ({})".format(band.name, *band.variable.units_and_reason))
        models = {band.name: survey.noise(band) for band in found}
    if target is not None:
        from tilespeckle.analysis.figures import plot_noise_summaries

        target.write_figure(plot_noise_summaries({band.name: survey.summary(band) for band in found}))
    if json:
        for name, model in models.items():
            say(f"{name}: the estimate rests on {model.basis}")
        print_json({name: model.to_dict() for name, model in models.items()})
    else:
        print(printable("\n".join(f"{name}: {model}, from {model.basis}" for name, model in models.items())))


def info(
    context: Context,
    inputs: o.Inputs,
    json: o.Json = False,
    bands: o.Bands = None,
) -> None:
    """Show what is understood of the input, and why."""
    from tilespeckle.io.read.stack import resolve_layers, stack_of
    from tilespeckle.plan.description import describe, render

    inventory = resolve_layers(o.scan_input(context))
    facts = describe(inventory, stack_of(inventory))
    if json:
        print_json(facts)
    else:
        print(printable(render(facts)))


def filters(name: Annotated[str | None, Argument(help="The filter to describe in full.")] = None) -> None:
    """List the filters, or describe one."""
    from tilespeckle.filters import DEFAULT, FILTERS, get_filter_class
    from tilespeckle.filters.reference import format_reference_entry

    if name is not None:
        print(format_reference_entry(name))
        return
    for known in FILTERS:
        kind = get_filter_class(known)
        summary = (kind.__doc__ or "").strip().splitlines()[0]
        options = f" Options: {', '.join(kind.model_fields)}." if kind.model_fields else ""
        print(f"{known:<14} {summary}{' The default.' if known == DEFAULT else ''}{options}")
