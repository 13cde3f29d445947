"""``verify``: check a store, or every store of an archive, and repair them if asked."""

from __future__ import annotations

import copy
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import PurePath

from tilespeckle.errors import StorageError, TilespeckleError, warn
from tilespeckle.filters.devices import DEFAULT_BACKEND
from tilespeckle.io.metadata.provenance import HIDDEN
from tilespeckle.io.read.changes import is_unchanged
from tilespeckle.io.read.layer import Layer
from tilespeckle.io.storage import remote
from tilespeckle.io.storage.folder import Directory, folder_at
from tilespeckle.io.storage.lock import Lock, locked
from tilespeckle.pipeline.record import Revisions
from tilespeckle.progress import Progress, create_notebook_progress
from tilespeckle.store import check, records
from tilespeckle.store.check import Findings, finished_manifest
from tilespeckle.store.commit import finish_commit, finish_replacement, is_sound, restore_files
from tilespeckle.store.origin import Origin
from tilespeckle.store.records import FORMAT, MANIFEST, SPARE, Checksums, Slot
from tilespeckle.store.tiles import Fault, Target, TileWriter, count_tiles, missing_tiles
from tilespeckle.tiling.geometry import choose_tile
from tilespeckle.tiling.source import Part, Plane, plane_in_variable, with_roots
from tilespeckle.window import Shape

_STORE = re.compile(r"([^.].*\.zarr)|\.(.*\.zarr)\.(?:new|old)")


@dataclass(frozen=True)
class StoreCheck:
    path: str
    checked: int = 0  # files
    faults: dict[str, str] = field(default_factory=dict)  # "missing" or "damaged", by key, as found before any repair
    remaining: dict[str, str] = field(default_factory=dict)  # the faults that are still there, each with why
    error: str | None = None  # why the store could not be checked

    @property
    def ok(self) -> bool:
        return not self.remaining and self.error is None


@dataclass(frozen=True)
class Verification:
    """The result of `tilespeckle.verify`.

    Attributes
    ----------
    stores
        For each store: its ``path``, the count of files ``checked``, the ``faults`` that were found, those
        ``remaining`` after any repair, and an ``error`` if it could not be checked.
    """

    stores: list[StoreCheck]

    @property
    def ok(self) -> bool:
        """Whether every store is sound now."""
        return all(store.ok for store in self.stores)


def verify(path: str | os.PathLike[str], *, repair: bool = False) -> Verification:
    """Hold every file of a store to its checksum, as ``tilespeckle verify`` does.

    Parameters
    ----------
    path
        A store that tilespeckle wrote, or the output folder of a recipe.
    repair
        Make missing and damaged files again, from the inputs.
    """
    return verify_with(path, repair, create_notebook_progress())


def stores_in(archive: Directory) -> list[Directory]:
    """The stores of an archive, including any that is absent because a run died while replacing it."""
    matches = filter(None, map(_STORE.fullmatch, archive.list_names()))
    return [(archive / name).preserve_permissions() for name in sorted({match[1] or match[2] for match in matches})]


def verify_with(path: str | os.PathLike[str], repair: bool, progress: Progress) -> Verification:
    folder = folder_at(path, whole_bucket=True)
    stores = [] if HIDDEN in folder.list_names() else stores_in(folder)
    if not stores:
        return Verification([_check(folder.preserve_permissions(), repair, progress)])
    checks = []
    for store in stores:
        try:
            checks.append(_check(store, repair, progress))
        except TilespeckleError as error:
            checks.append(StoreCheck(store.url, error=str(error)))
    return Verification(checks)


def _check(store: Directory, repair: bool, progress: Progress) -> StoreCheck:
    if repair:
        findings, remaining = _repair(store, progress)
    else:
        findings = check.verify(store, progress)
        remaining = dict.fromkeys(findings.faults, "no repair was asked for")
    return StoreCheck(store.url, findings.checked, findings.faults, remaining)


def _repair(store: Directory, progress: Progress) -> tuple[Findings, dict[str, str]]:
    """What was wrong, and for each file that is still wrong, why it could not be made again."""
    if not store.get_sibling("new").list_names():
        finished_manifest(store)
    with locked(store) as lock:
        finish_replacement(store)
        finish_commit(store)
        findings, manifest = check.verify(store, progress), finished_manifest(store)
        restore_files(store, manifest)
        left = {
            key: "its spare copy is damaged too"
            for key in findings.others.keys() & manifest.files.keys()
            if not is_sound(store, manifest, key, store.get(key))
        }
        broken: dict[Slot, list[Fault]] = defaultdict(list)
        broken |= {slot: [] for slot in manifest.slots if slot.record in findings.others}
        for fault in findings.chunks:
            broken[fault.slot].append(fault)
        for name in dict.fromkeys(slot.name for slot in broken):
            own = {slot: found for slot, found in broken.items() if slot.name == name}
            for slot, why in _repair_array(store, lock, name, own, progress).items():
                left |= dict.fromkeys([fault.key for fault in own[slot]] or [slot.record], why)
        return findings, left


def _repair_array(
    store: Directory, lock: Lock, name: str, broken: dict[Slot, list[Fault]], progress: Progress
) -> dict[Slot, str]:
    """Repair one array. Return the reason for each plane that could not be made again."""
    array = finished_manifest(store).arrays[name]
    if array.origin is None:
        return dict.fromkeys(broken, "it was not made straight from files; write the store again")
    origin = Origin.from_json(array.origin)
    own = {slot: origin.own.files.layers_of([slot.plane]) for slot in broken}
    pooled = {slot: _filtered_with(origin, slot.plane) for slot in broken}
    found = whereabouts(store, {layer for slot in broken for layer in (*own[slot], *pooled[slot])})
    source = with_roots(origin.source, lambda files: files.with_layers(lambda layer: found.get(layer, layer)))
    lessened = {slot for slot in broken if not all(map(found.get, pooled[slot]))}
    recorded = {slot: records.read_checksums(store, slot, array.layout) or {} for slot in broken}

    left = {}
    for slot in broken:
        if lost := next((layer for layer in own[slot] if found[layer] is None), None):
            left[slot] = f"{lost.location} is gone or has changed"
        elif origin.filtered and (origin.channel, *slot.plane) not in origin.filtered.steps:
            left[slot] = "its scene was absent at the last run; run the recipe with --reprocess"
        elif slot in lessened and not recorded[slot]:
            left[slot] = "dates of its pool are gone, so intact chunks would be remade from fewer dates"

    def redo(tile: Shape, done: dict[Slot, Checksums]) -> None:
        jobs = missing_tiles({name: Target(source, tile, array.layout)}, done, done)
        if count := count_tiles(jobs):
            writer = TileWriter(store, lock, {name: array.layout}, journal=False)
            writer.write_all(jobs, done, progress("Repairing", count))

    slots = [slot for slot in broken if slot not in left]
    done = {slot: dict(recorded[slot]) for slot in slots}
    for fault in (fault for slot in slots for fault in broken[slot]):
        del done[fault.slot][fault.place]
    redo(array.layout.cell, done)
    # Other bits would leave seams, so such a plane is made again whole. But sound chunks are never redone from less.
    changed: dict[Slot, Checksums] = {}
    for slot in (slot for slot in slots if recorded[slot] and done[slot] != recorded[slot]):
        plane = f"Plane {list(slot.plane)} of {slot.name}"
        if slot in lessened:
            warn(f"{plane} has chunks made anew without dates of its pool, which are gone. They are noisier.")
        else:
            warn(f"{plane} does not come out as it was, so all of it is made anew. The processor or filter changed.")
            changed[slot] = {}
    redo(choose_tile(source), changed)
    for slot, checksums in (done | changed).items():
        records.write_checksums(store, slot.record, array.layout, checksums)
    _note_revisions(store, name, origin, changed)
    return left


def _filtered_with(origin: Origin, plane: Plane) -> list[Layer]:
    """All the layers from which a plane was filtered: those of each channel, on its date and on those of its pool."""
    source, wanted = origin.filtered, (origin.channel, *plane)
    if source is None or wanted not in source.steps:
        return []
    parts = source.base.input_parts(source.needs(Part((wanted,), source.extent)))
    return [layer for one, part in zip(origin.inputs, parts, strict=True) for layer in one.files.layers_of(part.planes)]


def _note_revisions(store: Directory, name: str, origin: Origin, remade: Mapping[Slot, Checksums]) -> None:
    """Record in the manifest that the ``remade`` planes now come from today's revision and the default back end."""
    if (series := origin.series) is None:
        return
    current, dates = Revisions.current(series.record), {plane_in_variable(date): date for date in series.dates}
    old_records = {slot: series.record_of(dates[slot.plane]) for slot in remade}
    revised = {
        slot: dates[slot.plane]
        for slot, old_record in old_records.items()
        if old_record.revisions != current or old_record.backend != DEFAULT_BACKEND
    }
    if not revised:
        return
    renewed = {
        date: replace(old_records[slot], revisions=current, backend=DEFAULT_BACKEND) for slot, date in revised.items()
    }
    origin = replace(origin, series=replace(series, earlier={**series.earlier, **renewed}))
    source = origin.source

    manifest = finished_manifest(store)
    array = manifest.arrays[name]
    fingerprints = dict(zip(source.planes, array.fingerprints, strict=True))
    for slot in revised:
        fingerprints[slot.plane] = source.fingerprint(slot.plane)
        record = slot._replace(fingerprint=fingerprints[slot.plane]).record
        records.write_checksums(store, record, array.layout, remade[slot])
    manifest.arrays[name] = copy.replace(array, origin=origin.to_json(), fingerprints=tuple(fingerprints.values()))
    for key in (SPARE, MANIFEST):
        copy.replace(manifest, format=FORMAT).write(store, key)


def whereabouts(store: Directory, layers: Iterable[Layer]) -> dict[Layer, Layer | None]:
    """Each layer as it can be read now, or None if it is gone. It is a `StorageError` if that cannot be told."""
    return {layer: layer if is_unchanged(layer) else _moved(layer, store) for layer in layers}


def _moved(layer: Layer, store: Directory) -> Layer | None:
    """The layer at its new path, if it moved with the store. Size and time of change must be the recorded ones."""
    if remote.is_url(layer.path) or remote.is_url(store.url):
        return None
    for path in _paths_beside(PurePath(layer.path), PurePath(store.url)):
        try:
            if is_unchanged(moved := replace(layer, path=str(path))):
                return moved
        except StorageError as error:
            if not error.is_permission_error:  # these paths are guesses, and may lie in other people's folders
                raise
    return None


def _paths_beside(recorded: PurePath, store: PurePath) -> Iterator[PurePath]:
    """Where a file would be if one of the folders above it were now one of those above the store."""
    for home in store.parents:
        for former_home in recorded.parents:
            yield home / recorded.relative_to(former_home)
