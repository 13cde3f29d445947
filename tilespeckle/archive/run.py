"""One run of a recipe. A bad scene or a bad store is reported, and the rest go on."""

from __future__ import annotations

import os
import re
import time
from contextlib import nullcontext, suppress
from dataclasses import replace

from tilespeckle.archive.accounting import InputTracker, remove_ancillary_leftovers
from tilespeckle.archive.covariance import with_terms
from tilespeckle.archive.history import MADE_NAME, Stored
from tilespeckle.archive.recent import name_of_copy
from tilespeckle.archive.recipe import Recipe
from tilespeckle.archive.regridding import check_grids_stay, on_their_grids
from tilespeckle.archive.stacks import Stack, name_after, sort, waits_for, without_copies
from tilespeckle.archive.summary import LeftOut, RunSummary
from tilespeckle.archive.updating import Updater
from tilespeckle.archive.verification import stores_in
from tilespeckle.errors import InputError, OptionError, StorageError, TilespeckleError, record_warnings, redact, warn
from tilespeckle.filters.devices import parse_device
from tilespeckle.io.read.candidates import CATALOGUES, NoMatchError
from tilespeckle.io.read.discover import Inventory, scan_selection
from tilespeckle.io.read.layer import Layer
from tilespeckle.io.storage import files, io_errors, patterns
from tilespeckle.io.storage.folder import Directory
from tilespeckle.io.storage.lock import locked
from tilespeckle.progress import Progress, create_notebook_progress
from tilespeckle.store import custody
from tilespeckle.store.commit import finish_commit, finish_replacement
from tilespeckle.store.records import JOURNAL, MANIFEST, Manifest
from tilespeckle.tiling.cluster import active_client, connect
from tilespeckle.tiling.devices import check_device


def run(recipe: str | os.PathLike[str], *, reprocess: bool = False, dry_run: bool = False) -> RunSummary:
    """Bring an archive up to date, as ``tilespeckle run`` does. In a notebook, it shows its progress.

    It runs on the recipe's scheduler, or else on the active Dask client, or else on local threads.
    A bad scene or store does not raise: it is listed in the result, whose ``ok`` is then false. What stops the whole
    run, such as a bad recipe, raises a `TilespeckleError`.

    Parameters
    ----------
    recipe
        The path of a recipe in TOML.
    reprocess
        Build the stores anew, as for new options.
    dry_run
        Only plan. Nothing is written, and pixels are sampled only where file names are ambiguous.
    """
    summary = RunSummary(dry_run=dry_run)
    run_into(summary, recipe, create_notebook_progress(), reprocess=reprocess)
    return summary


def run_into(
    summary: RunSummary,
    path: str | os.PathLike[str],
    progress: Progress,
    *,
    reprocess: bool,
    scheduler: str | None = None,
    workers: int | None = None,
    device: str | None = None,
) -> None:
    """Run a recipe. ``summary`` says what was done, even if this raises."""
    started = time.monotonic()
    with record_warnings() as warnings:
        try:
            recipe = Recipe.load(path)
            if device is not None:
                recipe = replace(recipe, settings=replace(recipe.settings, device=parse_device(device)))
            address = None if summary.dry_run else scheduler or recipe.compute.scheduler
            workers = recipe.compute.workers if workers is None else workers
            with nullcontext() if address is None and active_client() else connect(address, workers):
                if not summary.dry_run:
                    check_device(recipe.settings.device)
                updater = Updater(recipe, summary, progress, InputTracker(summary))
                inventory = _scenes(updater)
                with nullcontext() if summary.dry_run else locked(recipe.output / "run"):
                    _update_stores(updater, inventory, reprocess)
        finally:
            summary.warnings, summary.seconds = list(warnings), round(time.monotonic() - started, 2)


def _scenes(updater: Updater) -> Inventory:
    recipe, summary = updater.recipe, updater.summary
    output = f"{recipe.output.url}/"
    for source in recipe.sources:
        if f"{files.resolve_path(source)}/" == output:
            raise OptionError(f"The output is the input folder, {source}. Give it a folder of its own.")
    inventory = scan_selection(recipe.sources, recipe.selection)
    summary.left_out += [LeftOut(*entry) for entry in inventory.left_out]
    sources = {redact(files.to_absolute_path(source)) for source in recipe.sources}
    for path, error in inventory.failed:
        if path in sources and _is_missing(path, error):
            raise error  # a missing folder may be an unmounted disk, so it must not pass for an empty one
        if isinstance(error, NoMatchError):
            summary.left_out.append(LeftOut(path, "no file matches this pattern"))
        elif not files.resolve_path(path).startswith(output):
            updater.fail(path, error)
            # A catalogue or a pattern leads to files anywhere.
            is_indirect = path in sources or files.get_suffix(path) in CATALOGUES
            updater.unlisted.append("" if is_indirect else path)
            updater.awaits_scenes |= isinstance(error, StorageError)
    layers, whole = (
        [layer for layer in own if not files.resolve_path(layer.path).startswith(output)]
        for own in (inventory.layers, inventory.whole_layers)
    )
    inside_output = dict.fromkeys(
        layer.location for layer in inventory.layers if files.resolve_path(layer.path).startswith(output)
    )
    summary.left_out += [LeftOut(location, "inside the output directory") for location in inside_output]
    summary.scenes = len({layer.path for layer in layers})
    inventory = inventory._replace(layers=layers, whole_layers=whole)
    return with_terms(inventory, updater) if recipe.settings.covariance else inventory


def _is_missing(source: str, error: TilespeckleError) -> bool:
    """Whether the storage says that a source is not there, or for a pattern the folder that it searches."""
    with suppress(StorageError), io_errors.wrap_storage_errors(source):
        if not isinstance(error, NoMatchError):
            return not (patterns.is_pattern(source) or files.exists(source))
        start, *rest = re.split(r"[*?]", source)
        if not rest:  # brackets alone are more likely part of a name
            return True
        folder = files.get_parent(start)
        if patterns.is_pattern(folder):
            return not patterns.expand_pattern(folder, io_errors.wrap_storage_errors)
        return not files.exists(folder)
    return False


def _update_stores(updater: Updater, inventory: Inventory, reprocess: bool) -> None:
    summary, recipe = updater.summary, updater.recipe
    known, unread = _stores(updater)
    inventory = remove_ancillary_leftovers(inventory, known, summary)
    if not (inventory.layers or known or unread) and summary.left_out:
        warn(f"There is no store yet, and no scene for one ({summary.left_out[0].path}: {summary.left_out[0].why}).")
    recipes = {stored.store: recipe.keeping_defaults(stored.options, reprocess=reprocess) for stored in known}
    changes = {stored.store: found for stored in known if (found := stored.changes(recipes[stored.store]))}
    if changes and not reprocess:
        store, found = next(iter(changes.items()))
        raise OptionError(
            f"{store.url} was made with other options: {'; '.join(found[:3])}. Put them back, or give --reprocess."
        )
    # An interrupted reprocessing goes on with the stores that still have the old options.
    rebuilt = set(changes or recipes) if reprocess else set()
    for_new_stores, updated = next(iter(recipes.values()), recipe), []
    if is_regridded := inventory.selection.target.is_given:
        inventory = on_their_grids(inventory, [one for one in known if one.store not in changes], updater)
    check_grids_stay(inventory.layers, [one for one in known if one.store in changes], recipe)
    updater.tracker.register(inventory, known)
    layers = _without_waiting(inventory.layers, unread, known, summary)
    for stack in sort(layers, recipe.output, known, by_orbit=is_regridded, grid=inventory.grid):
        try:
            own = replace(updater, recipe=recipes.get(stack.store, for_new_stores))
            report = own.update(stack, anew=stack.store in rebuilt)
        except TilespeckleError as error:
            updater.fail_store(stack.store, error)
            continue
        updater.tracker.report_unstored(stack.layers, "no backscatter of its footprint is among the inputs")
        if report:
            summary.stores.append(report)
            updated.append(stack)
    if not summary.dry_run:
        _remove_superseded(updater, updated, {*recipes, *unread})


def _stores(updater: Updater) -> tuple[list[Stored], list[Directory]]:
    """The archive's stores, and those that cannot be read now."""
    known, unread = [], []
    for store in stores_in(updater.recipe.output):
        try:
            if not updater.summary.dry_run:
                _recover(store)
            known += [stored] if (stored := Stored.read(store)) else []
        except TilespeckleError as error:
            updater.fail_store(store, error)
            if MADE_NAME.fullmatch(store.name) or not isinstance(error, InputError):  # else it is a broken stray
                unread.append(store)
    return without_copies(known, unread), unread


def _without_waiting(
    layers: list[Layer], unread: list[Directory], known: list[Stored], summary: RunSummary
) -> list[Layer]:
    """A store that cannot be read keeps its scenes: they begin no other store, and go to none."""
    waiting = {layer: store for layer in (layers if unread else ()) if (store := waits_for(layer, unread, known))}
    summary.left_out += dict.fromkeys(
        LeftOut(layer.location, f"it may belong to {store.name}, which cannot be read now")
        for layer, store in waiting.items()
    )
    return [layer for layer in layers if layer not in waiting]


def _recover(store: Directory) -> None:
    """Complete the last steps of a run that died in them, and mend a manifest from its spare."""
    if store.get_sibling("new").list_names() or store.get_sibling("old").list_names() or (store / JOURNAL).list_names():
        with locked(store):
            finish_replacement(store)
            finish_commit(store)
    if Manifest.at(store, MANIFEST) is None and (spare := Manifest.read(store)):
        with locked(store):
            spare.write(store)
        warn(f"{(store / MANIFEST).url} was lost or damaged, and is restored. Run `tilespeckle verify` on the rest.")


def _remove_superseded(updater: Updater, updated: list[Stack], others: set[Directory]) -> None:
    """A store is named after its first scene. If an earlier one comes before it is finished, no run returns to it."""
    reported, failed = {report.path for report in updater.summary.stores}, updater.failed_paths
    for store in stores_in(updater.recipe.output):
        if store in others or store.url in reported or not MADE_NAME.fullmatch(store.name):
            continue
        for stack in updated:
            layers = [layer for layer in stack.all_layers if redact(layer.path) not in failed]
            if store.name in map(name_after, layers):
                with locked(store):
                    custody.discard_superseded(store, set(map(name_of_copy, layers)))
