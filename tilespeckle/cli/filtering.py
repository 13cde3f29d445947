"""``tilespeckle despeckle`` and ``demo``."""

from __future__ import annotations

import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context

from tilespeckle.cli import options as o
from tilespeckle.cli.messages import progress_bar, say
from tilespeckle.cli.options import option
from tilespeckle.errors import format_count
from tilespeckle.filters import DEFAULT, FILTERS

if TYPE_CHECKING:
    import xarray as xr

    from tilespeckle.api.write import Output
    from tilespeckle.pipeline.settings import Settings
    from tilespeckle.plan.plan import Plan


def despeckle(
    context: Context,
    inputs: o.Inputs,
    output: o.Output,
    filter: Annotated[str | None, option(help=f"One of {', '.join(FILTERS)}. The default is {DEFAULT}.")] = None,
    window: Annotated[str | None, option(metavar="7|5x9", help="The filter's window, if it has one.")] = None,
    set: Annotated[list[str] | None, option(metavar="NAME=VALUE", help="An option of the filter.")] = None,
    temporal: Annotated[
        str | None, option(help="neighbours (the default for learned), geometric, quegan or none.")
    ] = None,
    span: Annotated[int | None, option(help="Pool only so many dates, up to each date.")] = None,
    covariance: Annotated[
        bool, option("--covariance", help="Form a matrix from complex channels, and filter that.")
    ] = False,
    uncertainty: Annotated[
        bool, option("--uncertainty", help="Add the standard error of each pixel in dB, such as VV_error.")
    ] = False,
    looks: o.Looks = None,
    units: o.Units = None,
    output_units: Annotated[str | None, option(help="intensity, amplitude or dB. By default the input's.")] = None,
    bands: o.Bands = None,
    format: Annotated[str | None, option(help="zarr, cog or netcdf. By default it follows the extension.")] = None,
    zarr_format: Annotated[int, option(help="2 (the default), which GDAL opens, or 3, with shards.")] = 2,
    max_error: Annotated[str | None, option(metavar="0.03|auto", help="Compress within this error.")] = None,
    codec: Annotated[str | None, option(help="With --max-error: round (the default) or pyramid.")] = None,
    overwrite: o.Overwrite = False,
    tile: o.Tile = None,
    device: Annotated[
        str | None, option(help="Where learned runs: cpu (the default), or a GPU, as cuda or cuda:1.")
    ] = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Despeckle a scene or a time series.

    If it is interrupted, the same command does only the tiles that are missing. With --format cog, unrelated scenes
    give a file each, named after the scene.
    """
    from tilespeckle.api.write import Output
    from tilespeckle.io.read.scenes import split_into_scenes
    from tilespeckle.pipeline.settings import Settings
    from tilespeckle.plan.matrices import with_covariance
    from tilespeckle.store.blueprint import Encoding
    from tilespeckle.tiling.cluster import connect
    from tilespeckle.tiling.devices import check_device

    own = o.assignments([*(set or ()), *([] if window is None else [f"window={window}"])])
    settings = Settings.of(
        filter,
        temporal,
        filter_options=own,
        span=span,
        looks=looks,
        units=units,
        output_units=output_units,
        tile=tile,
        uncertainty=uncertainty,
        covariance=covariance,
        device=device,
    )
    target = Output.of(output, overwrite, format, Encoding(zarr_format, max_error, codec))

    def write(stack: xr.Dataset, target: Output) -> None:
        filter_and_write(with_covariance(stack) if covariance else stack, settings, target)

    with connect(scheduler, workers):
        check_device(settings.device)
        option_paths = [own[name] for name in settings.filter.file_options & own.keys()]
        inventory = o.add_input_paths(o.scan_input(context), option_paths)
        scenes, orphans = split_into_scenes(inventory) if target.is_folder_of_files else ({}, [])
        if scenes:
            from tilespeckle.cli.batch import write_each

            skipped = [(layer.location, "not backscatter, and on the grid of no scene") for layer in orphans]
            inventory = inventory._replace(left_out=[*inventory.left_out, *dict.fromkeys(skipped)])
            write_each(inventory, scenes, target, (settings.to_json(), covariance), write)
        else:
            write(o.open_inventory(inventory, target.folder.url), target)


def filter_and_write(stack: xr.Dataset, settings: Settings, target: Output) -> None:
    from tilespeckle.api.despeckle import carried_out
    from tilespeckle.plan.settling import inspect_for, plan_for

    started = time.monotonic()
    inspected = inspect_for(stack, settings)
    plans = plan_for(inspected, settings)
    filtered = {variable.name for plan in plans for variable in plan.variables}
    for plan in plans:
        for line in _described(plan):
            say(line)
    for name in (name for name in stack.data_vars if name not in filtered):
        say(f"{name}: not backscatter, so it passes through")
    with progress_bar() as progress:
        outcome = target.write(carried_out(stack, inspected, plans, settings), progress)
    resumed = f", after {outcome.resumed} from an earlier run" if outcome.resumed else ""
    elapsed_seconds = time.monotonic() - started
    say(f"Wrote {target.folder.url}: {format_count(outcome.tiles, 'tile')} in {elapsed_seconds:.1f} s{resumed}")


def _described(plan: Plan) -> Iterator[str]:
    """A line for each variable of a plan, or one for a whole matrix."""
    record = plan.source.series[0].record
    for index, variable in enumerate(plan.variables[:1] if record.matrix else plan.variables):
        units, reason = plan.input_units(index)
        others = [other.name for other in plan.variables if other is not variable]
        sentences = [f"{' x '.join(map(str, variable.array.shape))}, {units} ({reason})"]
        if noise := record.channels[index].noise:
            sentences.append(f"Noise: {noise}")
        if record.matrix:
            sentences.append(f"Filter: {record.filter.name}, on the whole {record.matrix.title} matrix")
        else:
            sentences.append(f"Filter: {record.filter.name}" + (f", together with {others[0]}" if others else ""))
        if record.fallback:
            sentences.append(f"It is used because {record.fallback}")
        if record.temporal.name != "none":
            sentences.append(f"Dates: {record.temporal.name}")
        yield f"{variable.name}: {'. '.join(sentences)}."


def demo(
    folder: Annotated[Path, Argument(metavar="[DIR]", help="Where to write.")] = Path("tilespeckle-demo"),
    overwrite: o.Overwrite = False,
) -> None:
    """Simulate a stack, despeckle it, and draw it before and after."""
    import xarray as xr

    from tilespeckle.analysis.plots import plot_before_after
    from tilespeckle.api.write import Output
    from tilespeckle.cli.outputs import FileOutput
    from tilespeckle.io.storage.folder import folder_at
    from tilespeckle.pipeline.settings import Settings
    from tilespeckle.simulation.dataset import simulate
    from tilespeckle.store.records import MANIFEST

    store = folder / "demo.zarr"
    picture_path = folder / "before-after.png"
    if not overwrite and folder_at(store).get(MANIFEST) and folder_at(picture_path).is_file():
        say(f"{store} and {picture_path} exist, so they are kept. Replace them with --overwrite.")
        return
    picture = FileOutput("DIR", picture_path, (".png",), overwrite)
    say("Simulating 8 dates. A first run also compiles the filter.")
    stack = simulate((512, 512), dates=8, looks=4.4, rho_x=0.3, rho_y=0.3, polarisations=["VV"]).compute()
    filter_and_write(stack.chunk(), Settings.of(), Output.of(store, overwrite))
    picture.write_figure(plot_before_after(stack["VV"].isel(time=-1), xr.open_zarr(store)["VV"].isel(time=-1)))
