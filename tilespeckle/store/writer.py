"""Write a store from its blueprint, in such a way that an unfinished store never looks finished.

A new store is built in place, and gets its metadata only when it is complete. New planes are appended in place, outside
the shape that the metadata gives, so readers do not see them until it is updated. Any other change is built beside the
store, and then replaces it.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import NamedTuple

from tilespeckle.errors import RunError, TilespeckleError
from tilespeckle.io.metadata.provenance import HIDDEN
from tilespeckle.io.storage.folder import Directory
from tilespeckle.io.storage.lock import Lock
from tilespeckle.progress import Progress
from tilespeckle.store import custody, records
from tilespeckle.store.additions import Additions
from tilespeckle.store.blueprint import Blueprint
from tilespeckle.store.commit import commit, finish_replacement, is_moving, prepare_move
from tilespeckle.store.layout import Layout
from tilespeckle.store.records import (
    BACKLOGS,
    BEGUN_AS,
    JOURNAL,
    MANIFEST,
    RECENT,
    ROOT_FILES,
    SPARE,
    Array,
    Checksums,
    Manifest,
    Slot,
)
from tilespeckle.store.tiles import Job, Target, TileWriter, count_tiles, faults, missing_tiles
from tilespeckle.tiling.builder import foreign_arrays
from tilespeckle.tiling.cluster import active_client, check_workers
from tilespeckle.window import Window


class Outcome(NamedTuple):
    tiles: int  # computed in this run
    resumed: int  # found done by an earlier run


def write_store(blueprint: Blueprint, store: Directory, lock: Lock, progress: Progress, *, overwrite: bool) -> Outcome:
    """Write the store anew, or finish an interrupted run."""
    finish_replacement(store)
    custody.check_may_write(blueprint, store, overwrite=overwrite)
    if store.list_names() and not custody.is_unfinished(store):
        outcome = _replace(blueprint, store, lock, progress, None)
    else:
        outcome = _build_in_place(blueprint, store, lock, progress)
    custody.discard_unused_staging(store)
    return outcome


def write_tiles(blueprint: Blueprint, folder: Directory, lock: Lock, progress: Progress) -> Outcome:
    """Write only the chunks and their checksums. The folder stays unfinished, so a later call resumes it."""
    with _removed_on_failure(folder, lock):
        _begin(blueprint, folder)
        return _write_missing_tiles(blueprint, folder, lock, progress, list(blueprint.manifest.slots))


def _build_in_place(blueprint: Blueprint, store: Directory, lock: Lock, progress: Progress) -> Outcome:
    with _removed_on_failure(store, lock):
        resumed = _begin(blueprint, store)
        outcome = _write_missing_tiles(blueprint, store, lock, progress, list(blueprint.manifest.slots))
        _finish(blueprint, store, lock, blueprint.files, clean_up=resumed)
        return outcome


def update_store(
    blueprint: Blueprint, store: Directory, lock: Lock, progress: Progress, *, reuse: bool = True
) -> Outcome:
    """Bring an archive's store to its blueprint. With ``reuse``, only planes whose fingerprints are new are made."""
    if is_moving(store):  # another writer has died since this run looked
        finish_replacement(store)
    additions = custody.check_successor(blueprint, store)
    if additions is None:
        return _build_in_place(blueprint, store, lock, progress)
    old = additions.manifest
    if not (reuse and blueprint.manifest.extends(old)) or additions.misfilled:
        return _replace(blueprint, store, lock, progress, additions, reusable(blueprint, old) if reuse else {})
    interrupted, held = bool((store / JOURNAL).list_names()), set(old.slots)
    new = [slot for slot in blueprint.manifest.slots if slot not in held]
    outcome = _write_missing_tiles(blueprint, store, lock, progress, new)
    _finish(blueprint, store, lock, additions.merged_into(blueprint.files), clean_up=interrupted)
    for spare in set(old.files.values()) - set(blueprint.manifest.files.values()):
        store.delete(records.copy_key(spare))
    return outcome


def pending(blueprint: Blueprint, old: Manifest | None) -> list[Job]:
    """The tiles that `update_store` would compute, if no run was interrupted."""
    held = reusable(blueprint, old) if old else {}
    return _jobs(blueprint, [slot for slot in blueprint.manifest.slots if slot not in held], {})


def _has_same_settings(blueprint: Blueprint, folder: Directory) -> bool:
    return not blueprint.guard.changes_from(folder.get(BEGUN_AS))


@contextmanager
def _removed_on_failure(folder: Directory, lock: Lock) -> Iterator[None]:
    """Remove the folder on failure, unless it holds work to resume or a cluster may still be writing in it."""
    try:
        yield
    except Exception:
        with suppress(TilespeckleError):
            if active_client() is None and lock.is_held:
                custody.discard_if_empty(folder)
        raise


def _replace(
    blueprint: Blueprint,
    store: Directory,
    lock: Lock,
    progress: Progress,
    additions: Additions | None,
    reused: Mapping[Slot, Slot] | None = None,
) -> Outcome:
    """Build the store beside itself, and move that into place. In an archive, the user's ``additions`` go along."""
    folder, files = store.get_sibling("new"), blueprint.files
    staying, shown, replaced = list[str](), None, None
    with _removed_on_failure(folder, lock):
        resumed = _begin(blueprint, folder)
        slots = [slot for slot in blueprint.manifest.slots if slot not in (reused or {})]
        outcome = _write_missing_tiles(blueprint, folder, lock, progress, slots)
        if resumed:
            _delete_leftovers(blueprint.manifest, folder, slots)
        if additions and blueprint.succession:
            old = additions.manifest
            files, shown = additions.merged_into(blueprint.files), visible_shape(blueprint, old)
            staying, replaced = additions.carry(files, blueprint.succession, folder)
            staying += [f"{RECENT}/{key}" for key in (store / RECENT).keys()]  # noqa: SIM118
            tick = progress("Keeping", len(reused or {}))
            for slot, stored in (reused or {}).items():
                staying += carry_plane(blueprint, slot, folder, old, stored, store)
                tick()
        prepare_move(folder, folder.retain_files(staying, store), shown, replaced)
        _finish(blueprint, folder, lock, files, clean_up=False)
    lock.check()
    if not finish_replacement(store):
        raise RunError(f"Files were added to {store.url} while it was being replaced, so it is left alone. Run again.")
    return outcome


def _begin(blueprint: Blueprint, folder: Directory) -> bool:
    """Make ready to build in a folder. Return whether it holds an unfinished run that goes on."""
    folder.apply_permissions()  # the output's may have changed since an interrupted run created `folder`
    resumed = _has_same_settings(blueprint, folder)
    for key in (*ROOT_FILES, SPARE):
        folder.delete(key)
    if not resumed:
        for name in (*folder.list_names(), *(f"{HIDDEN}/{name}" for name in (folder / HIDDEN).list_names())):
            if name not in (HIDDEN, RECENT):
                (folder / name).remove()
    folder.put(BEGUN_AS, blueprint.guard.to_bytes())
    return resumed


def _jobs(blueprint: Blueprint, slots: list[Slot], done: Mapping[Slot, Checksums]) -> list[Job]:
    arrays, images = blueprint.manifest.arrays, blueprint.contents.images
    targets = {name: Target(image.source, image.tile, arrays[name].layout) for name, image in images.items()}
    return missing_tiles(targets, slots, done)


def _write_missing_tiles(
    blueprint: Blueprint, folder: Directory, lock: Lock, progress: Progress, slots: list[Slot]
) -> Outcome:
    """Compute the tiles that are not in the journal, or whose files have changed since. Then record the checksums."""
    arrays, images = blueprint.manifest.arrays, blueprint.contents.images
    if not _has_same_settings(blueprint, folder):
        (folder / JOURNAL).remove()
        folder.put(BEGUN_AS, blueprint.guard.to_bytes())
    if (client := active_client()) is not None:
        check_workers(client, [folder.url])

    journal = records.read_journal(folder)
    # A Dask array from another library is fingerprinted by its name, which stays the same when the files behind it
    # change. So its journal entries are not trusted.
    trusted = {name for name, image in images.items() if not foreign_arrays(image.source)}
    done = {slot: journal[slot] for slot in slots if slot in journal and slot.name in trusted}
    for fault in list(faults(folder, arrays, done, progress)):
        del done[fault.slot][fault.place]
    jobs = _jobs(blueprint, slots, done)
    count = count_tiles(jobs)
    resumed = count_tiles(_jobs(blueprint, slots, {})) - count if done else 0

    layouts = {name: array.layout for name, array in arrays.items()}
    TileWriter(folder, lock, layouts).write_all(jobs, done, progress("Writing", count))
    for slot in slots:
        records.write_checksums(folder, slot.record, arrays[slot.name].layout, done[slot])
    return Outcome(count, resumed)


def _finish(blueprint: Blueprint, folder: Directory, lock: Lock, files: Mapping[str, bytes], *, clean_up: bool) -> None:
    lock.check()
    commit(folder, blueprint.manifest, blueprint.files, files)
    if clean_up:
        _delete_leftovers(blueprint.manifest, folder, blueprint.manifest.slots, keep_others=True)
    (folder / JOURNAL).remove()


def _delete_leftovers(
    manifest: Manifest, folder: Directory, slots: Iterable[Slot], *, keep_others: bool = False
) -> None:
    """Delete what interrupted runs left: drafts, and the chunks of planes that are not among ``slots``.

    With ``keep_others``, files that a user may have added are safe.
    """
    wanted = {MANIFEST, SPARE, *manifest.files, *map(records.copy_key, manifest.files.values())}
    for slot in slots:
        layout = manifest.arrays[slot.name].layout
        wanted |= {slot.record, *(layout.key(slot.name, slot.plane, place) for place, _ in layout.cells())}
    for key in set(folder.keys()) - wanted:
        is_ours = not keep_others or key.split("/")[0] in (HIDDEN, *manifest.arrays)
        if key.endswith(".partial") or (is_ours and not key.startswith((RECENT, JOURNAL, BACKLOGS))):
            folder.delete(key)


def _has_same_cells(new: Layout, old: Layout, at: Window) -> bool:
    """Whether the files of the old layout serve the new one, in which it lies ``at``."""
    if new == old or old.fill is None:
        return new == old
    lines_up = new.cell == old.cell and new.chunk == old.chunk and not (at.top % new.cell[0] or at.left % new.cell[1])
    return lines_up and (new.dtype, new.zarr_format, new.bound) == (old.dtype, old.zarr_format, old.bound)


def reusable(blueprint: Blueprint, old: Manifest) -> dict[Slot, Slot]:
    """For each plane whose files the old store holds already, its slot there."""
    if (succession := blueprint.succession) is None:
        return {}
    stored = {(slot.name, slot.plane): slot for slot in old.slots}
    found = {}
    for slot in blueprint.manifest.slots:
        if (plane := succession.kept.get((slot.name, slot.plane))) is not None:
            layout, before = blueprint.manifest.arrays[slot.name].layout, old.arrays[slot.name].layout
            if _has_same_cells(layout, before, succession.window):
                found[slot] = stored[slot.name, plane]
    return found


def carry_plane(
    blueprint: Blueprint, slot: Slot, folder: Directory, old: Manifest, stored: Slot, store: Directory
) -> list[str]:
    """Copy a plane's files from ``store`` to their new keys in ``folder``. Return the keys that do not change.

    A file or a record that is lost stays lost, for `verify` to report.
    """
    assert blueprint.succession is not None
    layout, before = blueprint.manifest.arrays[slot.name].layout, old.arrays[slot.name].layout
    at = blueprint.succession.window
    recorded, staying = records.read_checksums(store, stored, before), []
    checksums: Checksums = {place: None for place, _ in layout.cells()}
    for (was, _), (place, _) in zip(before.cells(), layout.cells(at), strict=True):
        key, original = layout.key(slot.name, slot.plane, place), before.key(slot.name, stored.plane, was)
        checksums[place] = recorded[was] if recorded else None
        if recorded and recorded[was] is None:
            continue
        if key == original:
            staying.append(key)
        else:
            folder.copy(key, store, original)
    if slot.record == stored.record:
        staying.append(slot.record)
    elif recorded:
        records.write_checksums(folder, slot.record, layout, checksums)
    return staying


def visible_shape(blueprint: Blueprint, old: Manifest) -> dict[str, int]:
    """The sizes to which the old store must shrink, so that what readers see stays right while files are replaced."""

    def meaning(array: Array | None) -> object:
        return array and (array.layout, (array.origin or {}).get("filtering", {}).get("units"))

    assert blueprint.succession is not None
    alike = all(meaning(array) == meaning(blueprint.manifest.arrays.get(name)) for name, array in old.arrays.items())
    if not (alike and blueprint.succession.keeps_origin):
        return dict.fromkeys(("time", "y", "x"), 0)
    return {} if blueprint.succession.keeps_dates else {"time": blueprint.succession.steady_dates}
