"""Finding the files of a store that are missing or damaged."""

from __future__ import annotations

from typing import NamedTuple

from tilespeckle import compat
from tilespeckle.errors import InputError, RunError
from tilespeckle.io.storage.folder import Directory
from tilespeckle.progress import Progress
from tilespeckle.store import records
from tilespeckle.store.commit import committing, is_moving, is_sound
from tilespeckle.store.custody import is_unfinished
from tilespeckle.store.records import MANIFEST, SPARE, Manifest
from tilespeckle.store.tiles import Fault, faults


class Findings(NamedTuple):
    checked: int
    chunks: list[Fault]
    others: dict[str, bool]  # metadata and records, each with whether it is missing

    @property
    def faults(self) -> dict[str, str]:
        found = {fault.key: fault.is_missing for fault in self.chunks} | self.others
        return {key: "missing" if missing else "damaged" for key, missing in found.items()}


def finished_manifest(store: Directory) -> Manifest:
    is_half_moved = not store.moves_atomically and is_moving(store)
    if not is_half_moved and (manifest := Manifest.read(store)) is not None:
        return manifest
    if is_half_moved or is_unfinished(store):
        raise RunError(f"{store.url} is unfinished. Repeat the command that was writing it, and it resumes.")
    raise InputError(f"{store.url} has no {MANIFEST}, and so no checksums. Is it a store that tilespeckle wrote?")


def verify(store: Directory, progress: Progress) -> Findings:
    manifest = finished_manifest(store)
    coming, found = committing(store) or manifest, {key: store.get(key) for key in manifest.files}
    others = {
        key: data is None
        for key, data in found.items()
        if not is_sound(store, manifest, key, data) and not is_sound(store, coming, key, data)
    }
    for key in (MANIFEST, SPARE) if compat.has_spare_manifest(manifest.format) else ():
        if Manifest.at(store, key) not in (manifest, coming):
            others[key] = store.get(key) is None
    expected = {}
    for slot in manifest.slots:
        if (checksums := records.read_checksums(store, slot, manifest.arrays[slot.name].layout)) is None:
            others[slot.record] = store.get(slot.record) is None
        else:
            expected[slot] = checksums
    checked = len(found) + sum(map(len, expected.values()))
    return Findings(checked, list(faults(store, manifest.arrays, expected, progress)), others)
