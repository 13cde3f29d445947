"""``tilespeckle despeckle`` on unrelated scenes: a GeoTIFF of each, in one folder."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

import xarray as xr

from tilespeckle.api.write import Output
from tilespeckle.cli.messages import report_skipped, say
from tilespeckle.errors import InputError, OptionError, RunError, TilespeckleError, format_count
from tilespeckle.geotiff import JOB, is_own_output, job_of
from tilespeckle.io.read.discover import Inventory
from tilespeckle.io.read.layer import identity
from tilespeckle.io.read.stack import list_skipped, resolve_layers, stack_of
from tilespeckle.io.storage.folder import Directory
from tilespeckle.io.storage.input_paths import InputPaths
from tilespeckle.io.storage.lock import locked
from tilespeckle.store.custody import discard_unused_staging
from tilespeckle.values import digest


def write_each(
    inventory: Inventory,
    scenes: Mapping[str, Inventory],
    target: Output,
    options: object,
    write: Callable[[xr.Dataset, Output], None],
) -> None:
    """A file that the same scene and ``options`` have made is kept. A scene that fails does not stop the others."""
    if target.folder.is_file():
        raise OptionError(
            f"The output {target.folder.url} is a file, and --format cog needs a directory there. Move that file, or "
            "give an output that ends in .tif."
        )
    if len(scenes) > 1:
        say(f"The input is {len(scenes)} scenes that make no stack, so each is filtered by itself.")
    report_skipped(inventory.left_out)
    failures = [error for _, error in inventory.failed]
    for error in failures:
        say(f"Error: {error}")
    input_paths = InputPaths(inventory.input_paths)
    outside_count = 0
    for name, scene in scenes.items():
        output = replace(target, folder=target.folder / f"{name}.tif")
        try:
            scene = resolve_layers(scene)
            report_skipped(list_skipped(scene))
            if not scene.layers:
                outside_count += 1
                continue
            input_paths.check_output(output.folder.url)
            layers = [(identity(layer), layer.warp and layer.warp.fingerprint) for layer in scene.layers]
            job = digest(layers, options, target.encoding)
            if not target.overwrite and job_of(output.folder) == job:
                _remove_leftovers(output.folder)
                say(f"{output.folder.url} is up to date")
            else:
                _check_not_foreign(output.folder)
                write(stack_of(scene).assign_attrs({JOB: job}), output)
        except TilespeckleError as error:
            if len(scenes) == 1 and not failures:
                raise
            say(f"Error: {name}: {error}")
            failures.append(error)
    if failures:
        kind = OptionError if all(isinstance(error, OptionError) for error in failures) else RunError
        raise kind(
            f"{format_count(len(failures), 'scene')} failed, as said above. The same command does only those again."
        )
    if outside_count == len(scenes):
        raise InputError(
            "Every scene is outside the requested area. Check --like, or that --bbox is west,south,east,north."
        )


def _check_not_foreign(output: Directory) -> None:
    """A batch derives its file names, so --overwrite is no consent to replace a file from another program."""
    if output.is_file() and not is_own_output(output):
        raise OptionError(f"{output.url} exists, and tilespeckle did not write it. Choose another output directory.")


def _remove_leftovers(output: Directory) -> None:
    """A run may have been killed after it completed this file, or while it was overwriting it."""
    if output.get_sibling("lock").get_file_type() or output.get_sibling("parts").get_file_type():
        with locked(output):
            discard_unused_staging(output)
