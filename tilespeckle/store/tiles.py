"""The tasks that write and check chunks. Only checksums come back from them."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import batched
from typing import NamedTuple

from tilespeckle.io.storage.folder import Directory
from tilespeckle.io.storage.lock import Lock
from tilespeckle.progress import Progress, StepCallback
from tilespeckle.store.layout import Layout
from tilespeckle.store.records import Array, Checksums, Slot, checksum, write_journal
from tilespeckle.tiling.channels import unwrapped
from tilespeckle.tiling.memory import check_memory
from tilespeckle.tiling.source import Part, Plane, Source
from tilespeckle.tiling.tasks import map_parts
from tilespeckle.window import Shape, Window

_FILES_IN_TASK = 64
_BYTES_PER_CHECKSUM = 150  # with its key, in a dictionary


class Tile(NamedTuple):
    planes: tuple[Plane, ...]
    window: Window
    slots: tuple[Slot, ...]


class Job(NamedTuple):
    """Tiles of one source, which fills one array or several that are computed together."""

    source: Source
    tile: Shape
    tiles: list[Tile]


class Target(NamedTuple):
    """An array to be filled."""

    source: Source
    tile: Shape
    layout: Layout


def _count_files(layout: Layout) -> int:
    return math.prod(-(-size // side) for size, side in zip(layout.size, layout.cell, strict=True))


def missing_tiles(targets: Mapping[str, Target], slots: Iterable[Slot], done: Mapping[Slot, Checksums]) -> list[Job]:
    """The tiles of ``slots`` that are not yet in ``done``, as one job for each underlying source.

    Tiles are ordered by window and then by date, so that the dates in a batch can share the inputs that they read.
    """
    slots = list(slots)
    file_count = sum(_count_files(targets[slot.name].layout) for slot in slots)
    check_memory(
        file_count * _BYTES_PER_CHECKSUM,
        f"The index of an output of {file_count:,} chunks",
        "Write fewer dates or a smaller area at a time.",
    )
    sharing: dict[tuple[int, int], tuple[Target, dict[Plane, Slot]]] = {}
    copies = Counter[tuple[int, Plane]]()  # two arrays may be the very same source
    for slot in slots:
        whole, prefix = unwrapped(targets[slot.name].source)
        copies[id(whole), plane := prefix + slot.plane] += 1
        key = id(whole), copies[id(whole), plane]
        sharing.setdefault(key, (targets[slot.name]._replace(source=whole), {}))[1][plane] = slot

    jobs = []
    for (source, tile, layout), wanted in sharing.values():
        groups = [[plane for plane in group if plane in wanted] for group in source.groups]
        groups = [group for group in groups if group]
        tiles = []
        for window in source.extent.split(layout.tile(tile)):
            places = dict(layout.cells(window)).keys()
            for group in groups:
                if planes := tuple(plane for plane in group if not places <= done.get(wanted[plane], {}).keys()):
                    tiles.append(Tile(planes, window, tuple(wanted[plane] for plane in planes)))
        jobs.append(Job(source, layout.tile(tile), tiles))
    return jobs


def count_tiles(jobs: Iterable[Job]) -> int:
    return sum(len(job.tiles) for job in jobs)


@dataclass(frozen=True)
class TileWriter:
    folder: Directory
    lock: Lock
    layouts: Mapping[str, Layout]  # by array
    journal: bool = True

    def write(self, tile: Tile, source: Source) -> dict[Slot, Checksums]:
        done: dict[Slot, Checksums] = defaultdict(dict)
        for slot, values in zip(tile.slots, source.stream(Part(tile.planes, tile.window)), strict=True):
            self.lock.check()
            layout = self.layouts[slot.name]
            for place, cell in layout.cells(tile.window):
                key = layout.key(slot.name, slot.plane, place)
                data = layout.encode(values[cell.get_slices_in(tile.window)])
                if data is None:
                    self.folder.delete(key)  # an interrupted run may have put another date here
                else:
                    self.folder.put(key, data)
                done[slot][place] = checksum(data)
            del values  # free the memory before the next plane is computed
        if self.journal:
            self.lock.check()
            write_journal(self.folder, done)
        return dict(done)

    def write_all(self, jobs: Iterable[Job], done: dict[Slot, Checksums], tick: StepCallback) -> None:
        for job in jobs:
            for result in map_parts(self.write, [job.source], job.tiles, tick) if job.tiles else ():
                for slot, checksums in result.items():
                    done.setdefault(slot, {}).update(checksums)
            planes = dict.fromkeys(plane for tile in job.tiles for plane in tile.planes)
            job.source.check_unchanged(Part(tuple(planes), job.source.extent))


class Fault(NamedTuple):
    slot: Slot
    place: str
    key: str
    is_missing: bool


def _check(folder: Directory, files: Sequence[tuple[Slot, str, str, str | None]]) -> list[Fault]:
    found = (checksum(folder.get(key)) for _, _, key, _ in files)
    pairs = zip(files, found, strict=True)
    return [Fault(slot, place, key, now is None) for (slot, place, key, wanted), now in pairs if now != wanted]


def faults(
    folder: Directory, arrays: Mapping[str, Array], expected: Mapping[Slot, Checksums], progress: Progress
) -> Iterator[Fault]:
    """The chunks that are not as they were written."""
    total = sum(map(len, expected.values()))
    files = (
        (slot, place, arrays[slot.name].layout.key(slot.name, slot.plane, place), wanted)
        for slot, checksums in expected.items()
        for place, wanted in checksums.items()
    )
    batches = batched(files, _FILES_IN_TASK)
    if total:
        for found in map_parts(partial(_check, folder), [], batches, progress("Checking", -(-total // _FILES_IN_TASK))):
            yield from found
