"""The commands for unattended work: ``run`` and ``verify``."""

from __future__ import annotations

import json
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit

from tilespeckle.cli import options as o
from tilespeckle.cli import stopping
from tilespeckle.cli.messages import printable, progress_bar, say
from tilespeckle.cli.options import option
from tilespeckle.errors import format_count, redact

if TYPE_CHECKING:
    from tilespeckle.archive.summary import StoreReport


def run(
    recipe: Annotated[Path, Argument(metavar="RECIPE.toml", help="What to read, how to filter, where to write.")],
    dry_run: Annotated[bool, option("--dry-run", help="Print the plan. Filter and write nothing.")] = False,
    reprocess: Annotated[bool, option("--reprocess", help="Build the stores anew, as for new options.")] = False,
    device: Annotated[str | None, option(help="Overrides the device in the recipe.")] = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Bring an archive up to date, and print a JSON summary."""
    from tilespeckle.archive.run import run_into
    from tilespeckle.archive.summary import Failure, RunSummary

    summary, ending = RunSummary(dry_run=dry_run), [Failure(str(recipe), stopping.STOPPED)]
    # A monitor gets its summary however the run ends.
    stopping.owe_summary(lambda: json.dumps(replace(summary, failed=ending + summary.failed).to_dict(), indent=2))
    try:
        with progress_bar() as progress:
            run_into(
                summary, recipe, progress, reprocess=reprocess, scheduler=scheduler, workers=workers, device=device
            )
        ending.clear()
    except Exception as error:
        if not stopping.is_stopped():
            ending[0] = Failure(str(recipe), redact(str(error) or repr(error)))
        raise
    finally:
        for store in summary.stores:
            say(_line(store, dry_run))
        for failure in summary.failed:
            say(f"Error: {failure.error}")
        stopping.print_summary()
    raise Exit(0 if summary.ok else 1)


def _line(store: StoreReport, dry: bool) -> str:
    line = f"{store.path}: {'would be ' if dry else ''}{store.action}"
    if store.dates is not None and store.tiles is not None:
        counts = (
            format_count(store.dates, "date"),
            format_count(len(store.new_scenes), "new scene"),
            format_count(store.tiles, "tile"),
        )
        line += f"; {', '.join(counts)}"
    if store.bytes is not None and store.memory_per_thread is not None:
        line += f", {store.bytes / 1e6:,.0f} MB to write, {store.memory_per_thread >> 20} MiB of memory a thread"
    return f"{line}. {store.revision}" if store.revision else line


def verify(
    store: Annotated[str, Argument(metavar="STORE", help="A Zarr store that tilespeckle wrote, or a whole archive.")],
    repair: Annotated[bool, option("--repair", help="Make missing and damaged chunks again.")] = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Check every chunk of a store against its checksum."""
    from tilespeckle.archive.verification import verify_with
    from tilespeckle.io.storage.folder import folder_at
    from tilespeckle.tiling.cluster import connect

    with connect(scheduler, workers), progress_bar() as progress:
        result = verify_with(store, repair, progress)
    given = folder_at(store, whole_bucket=True).url
    for check in result.stores:
        for key, fault in check.faults.items():
            outcome = f": not repaired, as {check.remaining[key]}" if key in check.remaining else ": repaired"
            print(printable(f"{fault} {f'{check.path}/{key}'.removeprefix(f'{given}/')}{outcome * repair}"))
        advice = "" if repair or check.ok else " Make them again with --repair."
        counts = f"{check.checked} chunks and metadata files checked, {len(check.remaining) or 'none'} bad"
        say(f"Error: {check.error}" if check.error else f"{check.path}: {counts}.{advice}")
    raise Exit(0 if result.ok else 1)
