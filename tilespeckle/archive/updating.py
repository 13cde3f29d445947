"""Bring one store up to date. A bad scene is set aside, and the rest go on."""

from __future__ import annotations

from collections.abc import Hashable, Sequence, Set
from contextlib import nullcontext
from dataclasses import dataclass, field, replace

from tilespeckle import compat
from tilespeckle.archive import recent
from tilespeckle.archive.accounting import InputTracker, restore_acquisition_indices, separate_new_acquisitions
from tilespeckle.archive.planning import work_for
from tilespeckle.archive.recipe import Recipe
from tilespeckle.archive.screening import UnusableError
from tilespeckle.archive.stacks import Stack
from tilespeckle.archive.summary import Failure, LeftOut, RunSummary, StoreReport, describe, with_forecast
from tilespeckle.errors import BadFileError, InputError, ReadError, StorageError, TilespeckleError, redact, warn
from tilespeckle.io.read import changes
from tilespeckle.io.read.layer import ClashError, Layer, identity
from tilespeckle.io.read.passes import GIVE_DATES, passes
from tilespeckle.io.storage import files, patterns
from tilespeckle.io.storage.folder import Directory
from tilespeckle.io.storage.lock import Lock, locked
from tilespeckle.progress import Progress
from tilespeckle.store import custody
from tilespeckle.store.records import JOURNAL
from tilespeckle.store.writer import Outcome, update_store


@dataclass
class Updater:
    recipe: Recipe
    summary: RunSummary
    progress: Progress
    tracker: InputTracker
    unlisted: list[str] = field(default_factory=list)  # the beginnings of the paths that the search could not see
    awaits_scenes: bool = False  # the search met an outage, so scenes that it missed may come late
    _doubted: set[str] = field(default_factory=set)  # the paths whose pixels have failed once

    def fail(self, path: str, error: object) -> None:
        if redact(path) not in self.failed_paths:
            self.summary.failed.append(Failure(redact(path), redact(str(error))))

    def fail_store(self, store: Directory, error: TilespeckleError) -> None:
        self.fail(store.url, error)
        self.summary.stores.append(StoreReport(store.url, "failed"))

    @property
    def failed_paths(self) -> set[str]:
        return {failure.path for failure in self.summary.failed}

    def update(self, stack: Stack, *, anew: bool) -> StoreReport | None:
        """Update the store of a stack. Return None if there is no store, and no scene to make one of."""
        stack = self._without_withdrawn(restore_acquisition_indices(stack))
        if any(layer.time for layer in stack.all_layers):
            for layer in (layer for layer in stack.layers if not layer.time and layer.is_backscatter):
                self.fail(layer.path, f"No date can be read for {layer.location}. {GIVE_DATES}")
        if stack.layers or stack.withdrawn or anew:
            stack = replace(stack, unreached=frozenset(self._unreached(stack)))
        with nullcontext() if self.summary.dry_run else locked(stack.store) as lock:
            while True:
                failed = self.failed_paths
                stack = replace(stack, layers=[layer for layer in stack.layers if redact(layer.path) not in failed])
                try:
                    given_up = stack.withdrawn | self._deselected(stack) if anew else stack.withdrawn
                    stack = separate_new_acquisitions(stack, given_up)
                    return self._attempt(stack, given_up, anew, lock)
                except ReadError as error:
                    stack = self._set_aside(stack, error)
                except ClashError as error:
                    if not (suspects := [layer for layer in error.layers if layer in stack.layers]):
                        raise
                    self.fail(max(suspects, key=stack.is_new).path, error)
                except UnusableError as error:
                    stack = self._pass_over(stack, error.layers, str(error), error.is_fault)

    def _unreached(self, stack: Stack) -> list[Layer]:
        """The stored layers that the search has missed for want of an answer, and that are not proven to be gone."""
        doubtful = [layer for layer in stack.vanished if layer.location.startswith(tuple(self.unlisted))]
        try:
            return list(filter(changes.is_unchanged, doubtful))
        except StorageError:
            return doubtful

    def _set_aside(self, stack: Stack, error: ReadError) -> Stack:
        """The stack for the next attempt. A file is left out only on proof that it is bad."""
        if isinstance(error, BadFileError) and (copy := custody.discard_damaged_copy(stack.store, error)):
            warn(f"{copy.url} was damaged, and is removed. It held a copy of an input, or of a pool.")
            return stack
        layers = [layer for layer in (*stack.layers, *stack.unreached) if redact(layer.path) == error.path]
        if not layers:
            raise error
        if not isinstance(error, BadFileError):
            # GDAL does not always say that the storage failed. The proof is a file that is read whole, and fails again.
            for part in {(one.path, one.members): one for layer in layers for one in layer.parts}.values():
                changes.read_whole(part)
            if error.path not in self._doubted:
                self._doubted.add(error.path)
                return stack
        self.fail(error.path, error)
        return replace(stack, unreached=stack.unreached.difference(layers))

    def _pass_over(self, stack: Stack, layers: Sequence[Layer], why: str, is_fault: bool = False) -> Stack:
        dropped = set(layers)
        self.tracker.resolve(() if is_fault else layers)
        self.summary.left_out += dict.fromkeys(LeftOut(layer.location, why) for layer in layers if not is_fault)
        self.summary.failed += dict.fromkeys(Failure(layer.location, why) for layer in layers if is_fault)
        return replace(stack, layers=[layer for layer in stack.layers if layer not in dropped])

    def _without_withdrawn(self, stack: Stack) -> Stack:
        if not self.recipe.withdrawn:
            return stack
        stored = stack.stored.layers if stack.stored else []
        withdrawn: set[Hashable] = set()
        for date in passes([layer for layer in (*stack.layers, *stored) if layer.time]):
            times = [layer.time.isoformat() for layer in date if layer.time]
            if any(time.startswith(self.recipe.withdrawn) for time in times):
                withdrawn.update(map(identity, date))
        stack = self._pass_over(stack, [one for one in stack.layers if identity(one) in withdrawn], "it is withdrawn")
        return replace(stack, withdrawn=frozenset(withdrawn.intersection(map(identity, stored))))

    def _attempt(self, stack: Stack, given_up: Set[Hashable], anew: bool, lock: Lock | None) -> StoreReport | None:
        store, old = stack.store, stack.stored.manifest if stack.stored else None
        if anew:  # before any pixel is read
            custody.check_scenes_survive(store, stack.vanished, stack.layers, given_up)
        interrupted = bool((store / JOURNAL).list_names())
        has_scenes = any(layer.is_backscatter for layer in stack.layers)
        if not has_scenes and not (old and not anew and (stack.withdrawn or interrupted)):
            return StoreReport(store.url, "unchanged") if old else None
        if not any(layer.is_backscatter for layer in stack.all_layers):
            raise InputError(f"Every date of {store.url} is withdrawn. Delete the store if you intend that.")
        work = work_for(stack, self.recipe, given_up, dry=lock is None, anew=anew)
        report = describe(stack, work, anew)
        if lock is None:
            report = replace(report, new_scenes=self.tracker.record_update(stack, anew=anew))
            return with_forecast(report, work.blueprint, None if anew else old)
        outcome, is_due = Outcome(0, 0), report.action != "unchanged" or interrupted or _has_moved(stack)
        if is_due or (old and compat.has_spare_manifest(old.format)):
            recent.complete(work.recent, lock, self.progress)
        if is_due:
            outcome = update_store(work.blueprint, store, lock, self.progress, reuse=not anew)
        if is_due and not self.awaits_scenes:  # a late scene is pooled with older copies
            custody.discard_old_copies(store, [item.folder.name for item in work.recent])
        custody.discard_unused_staging(store)
        new_scenes = self.tracker.record_update(stack, anew=anew)
        return replace(report, new_scenes=new_scenes, tiles=outcome.tiles, tiles_resumed=outcome.resumed)

    def _deselected(self, stack: Stack) -> set[Hashable]:
        """The identities of the stored layers that the recipe no longer asks for, by its options or its sources."""
        selection = self.recipe.selection
        failed = self.failed_paths
        sources = [redact(files.to_absolute_path(source)) for source in self.recipe.sources]

        def is_deselected(layer: Layer) -> bool:
            if not isinstance(selection.applied(layer), Layer):
                return True
            if any(patterns.covers_path(source, layer.path) for source in sources):
                return False
            return layer not in stack.unreached and layer.path not in failed and changes.is_unchanged(layer)

        return set(map(identity, filter(is_deselected, stack.vanished)))


def _has_moved(stack: Stack) -> bool:
    """Whether the store, or any of its inputs, is now elsewhere. Its records must follow, for the sake of repairs."""
    if stack.stored is None or stack.stored.recipe.get("name", stack.store.name) != stack.store.name:
        return True
    here: dict[object, set[str]] = {}
    for layer in stack.layers:
        here.setdefault(identity(layer), set()).add(layer.location)
    return any(one.location not in here.get(identity(one), {one.location}) for one in stack.stored.layers)
