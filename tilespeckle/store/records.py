"""The records in a store's hidden group: the manifest, the checksums, and the journal of a run."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Annotated, Literal, NamedTuple

import numpy as np
import xxhash
from pydantic import ValidationError

from tilespeckle.errors import InputError
from tilespeckle.io.metadata.provenance import HIDDEN
from tilespeckle.io.storage.folder import Directory
from tilespeckle.store import backlog
from tilespeckle.store.layout import Layout
from tilespeckle.store.schema import StoredModel, map_to_key, raise_for_unknown_keys
from tilespeckle.tiling.source import Plane
from tilespeckle.values import Json, digest

FORMAT = 2  # format 1 is format 2 without its additions, so it is read as it is
_WITH_BACKLOG = 3  # the same as format 2, once its backlog is put back

MANIFEST = f"{HIDDEN}/manifest.json"
SPARE = f"{HIDDEN}/manifest.spare.json"
BACKLOGS = f"{HIDDEN}/backlogs"
MOVE = f"{HIDDEN}/move.json"  # in a replacement: how it is to take the store's place
RECENT = f"{HIDDEN}/recent"  # in an archive: what the next dates are pooled with
JOURNAL = f"{HIDDEN}/journal"
BEGUN_AS = f"{JOURNAL}/purpose"  # the settings of the run, for the guard on resuming
ROOT_FILES = (".zattrs", ".zgroup", ".zmetadata", "zarr.json")

# By a file's position in its plane, such as "2.5". None means that it is all nodata, so no file is stored.
Checksums = dict[str, str | None]


def checksum(data: bytes | None) -> str | None:
    return None if data is None else xxhash.xxh3_64_hexdigest(data)


def _backlog_key(manifest_key: str, its_checksum: str) -> str:
    """The manifest and its spare each have their own, so that either is whole without the other."""
    return f"{BACKLOGS}/{'spare' if manifest_key == SPARE else 'main'}-{its_checksum}"


def hidden_group(zarr_format: int) -> dict[str, bytes]:
    """The metadata that makes the hidden folder a group. Zarr warns of a folder that is neither group nor array."""
    if zarr_format == 2:
        return {f"{HIDDEN}/.zgroup": b'{"zarr_format": 2}'}
    return {f"{HIDDEN}/zarr.json": b'{"zarr_format": 3, "node_type": "group"}'}


class Slot(NamedTuple):
    """One plane of one array, with the fingerprint of the inputs and options that make it."""

    name: str
    plane: Plane
    fingerprint: str

    def get_hash_key(self) -> tuple[str, dict[str, object]]:
        return "Slot", {"name": self.name, "plane": self.plane, "fingerprint": self.fingerprint}

    @property
    def record(self) -> str:
        """The key of the file of its checksums. It does not depend on the plane's index, which may change."""
        return f"{HIDDEN}/checksums/{digest(self.name, self.fingerprint)}.json"


class Array(StoredModel, frozen=True):
    layout: Annotated[Layout, map_to_key("layout")]
    leading: Annotated[tuple[int, ...], map_to_key("leading")]
    fingerprints: Annotated[tuple[str, ...], map_to_key("fingerprints")]  # of each plane's inputs and options
    origin: Annotated[Json | None, map_to_key("origin")]  # what is needed to make it again


class Manifest(StoredModel, frozen=True):
    """The description of a store. It is written last, so a store without one is unfinished."""

    format: Annotated[int, map_to_key("format")] = FORMAT
    version: Annotated[str, map_to_key("version")]
    zarr_format: Annotated[Literal[2, 3], map_to_key("zarr_format")]
    arrays: Annotated[dict[str, Array], map_to_key("arrays")]
    files: Annotated[dict[str, str], map_to_key("files")]  # the checksums of metadata and coordinates
    recipe: Annotated[Json | None, map_to_key("recipe")]

    @classmethod
    def parse(cls, text: bytes | None, key: str, get: Callable[[str], bytes | None], store: str) -> Manifest | None:
        """The manifest whose file holds a text, or None if any of it is missing or damaged. ``get`` reads a file."""
        try:
            found = (fields := json.loads(text or b""))["format"]
            older_key = _backlog_key(key, fields["backlog"]) if found == _WITH_BACKLOG else None
        except (ValueError, KeyError, TypeError):
            return None
        if found not in range(1, _WITH_BACKLOG + 1):
            known = f"this version knows formats up to {_WITH_BACKLOG}"
            raise InputError(f"{store} is in store format {found!r}, and {known}. Upgrade tilespeckle.")
        older = get(older_key) if older_key and str(fields["backlog"]).isalnum() else None
        if older_key:
            if not older or checksum(older) != fields.pop("backlog"):
                return None
            try:
                backlog.put_back(older, fields["arrays"])
            except (ValueError, LookupError, TypeError):
                return None
            fields["format"] = FORMAT
        try:
            return cls.model_validate(fields, by_alias=True, by_name=False)
        except ValidationError as error:
            raise_for_unknown_keys(error, store)
            return None

    @classmethod
    def at(cls, folder: Directory, key: str) -> Manifest | None:
        return cls.parse(folder.get(key), key, folder.get, folder.url)

    @classmethod
    def read(cls, folder: Directory) -> Manifest | None:
        """A finished store's manifest, or its spare if that is damaged or lost."""
        if (text := folder.get(MANIFEST)) is None and (folder / JOURNAL).list_names():
            return None
        if (found := cls.parse(text, MANIFEST, folder.get, folder.url) or cls.at(folder, SPARE)) or text is None:
            return found
        raise InputError(
            f"{(folder / MANIFEST).url} is damaged, and has no intact spare. The pixels can still be read, but not "
            "checked or added to: restore that file, or write the store anew."
        )

    def write(self, folder: Directory, key: str = MANIFEST) -> None:
        folder, fields, wanted = replace(folder, is_durable=True), self.model_dump(mode="json"), None
        if self.recipe and any(len(array.fingerprints) >= backlog.BLOCK for array in self.arrays.values()):
            older = backlog.take_out(fields["arrays"])
            fields |= {"format": _WITH_BACKLOG, "backlog": checksum(older)}
            if folder.get(wanted := _backlog_key(key, fields["backlog"])) != older:
                folder.put(wanted, older)
        folder.put(key, json.dumps(fields, separators=(",", ":")).encode())
        for held in (f"{BACKLOGS}/{name}" for name in (folder / BACKLOGS).list_names()) if self.recipe else ():
            if held != wanted and held.startswith(_backlog_key(key, "")):
                folder.delete(held)

    @property
    def slots(self) -> Iterator[Slot]:
        for name, array in self.arrays.items():
            for plane, fingerprint in zip(np.ndindex(array.leading), array.fingerprints, strict=True):
                yield Slot(name, plane, fingerprint)

    def extends(self, older: Manifest) -> bool:
        """Whether this is ``older`` with planes appended, if any."""
        return self.arrays.keys() == older.arrays.keys() and all(
            (array.layout, array.leading[1:]) == (before.layout, before.leading[1:])
            and len(array.leading) == len(before.leading)
            and array.fingerprints[: len(before.fingerprints)] == before.fingerprints
            for array, before in ((array, older.arrays[name]) for name, array in self.arrays.items())
        )


def copy_key(file_checksum: str) -> str:
    """The key of the backup copy of a metadata or coordinate file."""
    return f"{HIDDEN}/copies/{file_checksum}"


def parse_checksums(record: bytes | None, layout: Layout) -> Checksums | None:
    """The checksums of a plane's files, or None if their record is missing or damaged."""
    with suppress(ValueError, TypeError):
        return dict(zip(dict(layout.cells()), json.loads(record or b""), strict=True))
    return None


def read_checksums(folder: Directory, slot: Slot, layout: Layout) -> Checksums | None:
    return parse_checksums(folder.get(slot.record), layout)


def write_checksums(folder: Directory, record: str, layout: Layout, checksums: Checksums) -> None:
    folder.put(record, json.dumps([checksums[place] for place, _ in layout.cells()]).encode())


def write_journal(folder: Directory, done: Mapping[Slot, Checksums]) -> None:
    entry = json.dumps([[slot.name, slot.plane, slot.fingerprint, checksums] for slot, checksums in done.items()])
    folder.put(f"{JOURNAL}/{digest(entry)}.json", entry.encode())


def read_journal(folder: Directory) -> dict[Slot, Checksums]:
    """The checksums of the files that tasks have finished. A damaged entry is skipped, so its tile is redone."""
    done: dict[Slot, Checksums] = defaultdict(dict)
    for key in journal_entries(folder):
        with suppress(ValueError, TypeError):
            for name, plane, fingerprint, checksums in json.loads(folder.get(key) or b""):
                done[Slot(name, tuple(plane), fingerprint)].update(checksums)
    return done


def journal_entries(folder: Directory) -> list[str]:
    return [f"{JOURNAL}/{name}" for name in (folder / JOURNAL).list_names() if name.endswith(".json")]
