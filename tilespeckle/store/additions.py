"""What users have added to a store: their own attributes, variables and files. A run carries them along."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from tilespeckle.errors import RunError
from tilespeckle.io.metadata.provenance import HIDDEN
from tilespeckle.io.storage import io_errors, remote
from tilespeckle.io.storage.folder import Directory
from tilespeckle.store import documents
from tilespeckle.store.blueprint import Succession
from tilespeckle.store.documents import Document
from tilespeckle.store.layout import CHUNK
from tilespeckle.store.records import Manifest, checksum, copy_key
from tilespeckle.values import Json
from tilespeckle.window import Window

if TYPE_CHECKING:
    import zarr

_PIECE = 8 * CHUNK, 8 * CHUNK  # of a user's variable, copied at once


class Carried(NamedTuple):
    staying: list[str]  # the keys that need not change
    replaced: list[str]  # the names in the root whose files the successor has anew: ours, and the user's that move


def own_names(manifest: Manifest) -> set[str]:
    return {HIDDEN, *documents.NAMES, *(key.partition("/")[0] for key in manifest.files)}


@dataclass(frozen=True)
class Additions:
    """The additions to one store. Each is read once, when it is first needed."""

    store: Directory
    manifest: Manifest

    @cached_property
    def names(self) -> list[str]:
        """The names of the user's files and folders in the root."""
        ours = own_names(self.manifest)
        return [name for name in self.store.list_names() if name not in ours and not name.endswith(".partial")]

    @cached_property
    def _arrays(self) -> dict[str, Document]:
        """The metadata of the user's variables, by key."""
        keys = (f"{name}/{file}" for name in self.names for file in (".zarray", ".zattrs", "zarr.json"))
        return {key: found for key in keys if (found := documents.parse(self.store.get(key))) is not None}

    @cached_property
    def entries(self) -> dict[str, Document]:
        """What has been added to our own metadata, by key."""
        found = {}
        for key in filter(documents.is_document, self.manifest.files):
            data, wanted = self.store.get(key), self.manifest.files[key]
            if checksum(data) != wanted:
                live, recorded = documents.parse(data), documents.parse(self.store.get(copy_key(wanted)))
                if live and recorded is not None and (entries := documents.added(live, recorded)):
                    found[key] = entries
        return found

    @cached_property
    def misfilled(self) -> Json:
        """The variables in which new dates or pixels would pass for data, each with the fill value that it needs.

        Chunks that hold only the old fill value are not stored, so such a variable must be written anew.
        """
        growing = {
            name: array for name, array, dims in documents.arrays_in(self._arrays) if {"time", "y", "x"} & {*dims}
        }
        fills = {name: documents.nodata_unlike_fill(array) for name, array in growing.items()}
        return {name: fill for name, fill in fills.items() if fill is not None}

    def merged_into(self, files: Mapping[str, bytes]) -> dict[str, bytes]:
        """Our small files with the user's attributes in them, and the metadata of their variables at the new sizes."""
        if not self.entries and not self._arrays:
            return dict(files)
        ours = {key: documents.parse(data) or {} for key, data in files.items() if documents.is_document(key)}
        extended = {key: documents.merged(ours[key], self.entries[key]) for key in self.entries.keys() & ours.keys()}
        found = copy.deepcopy(self._arrays | extended)
        documents.resize(found, documents.sizes_in(ours))
        for name, array, _ in documents.arrays_in(found):
            if name in self.misfilled:
                array["fill_value"] = self.misfilled[name]
        return {**files, **{key: documents.serialise(document) for key, document in found.items()}}

    def carry(self, files: Mapping[str, bytes], succession: Succession, folder: Directory) -> Carried:
        """Write into ``folder`` the variables whose dates or pixels move. ``files`` are those of `merged_into`."""
        moving = {
            name: dims
            for name, _, dims in documents.arrays_in(self._arrays)
            if name in self.misfilled
            or ("time" in dims and not succession.keeps_dates)
            or ({"y", "x"} & {*dims} and not succession.keeps_origin)
        }
        for name, dims in moving.items():
            old, new = self.store / name, folder / name
            new.remove()
            for key in (key for key in files if key.startswith(f"{name}/")):
                folder.put(key, files[key])
            try:
                _move(_opened(old, "r"), _opened(new, "r+"), dims, succession)
            except Exception as error:  # Zarr passes on whatever a codec or a client of the storage raises
                raise RunError(
                    f"Your variable {old.url} cannot be copied ({io_errors.format_root_cause(error)})."
                ) from None
            new.apply_permissions(new.keys())
            new.sync()
        staying = []
        for name in set(self.names) - moving.keys():
            added = self.store / name
            is_file = added.get_file_type(follow_links=False) == "file"  # a link is carried as it is
            staying += [name] if is_file else [f"{name}/{key}" for key in added.keys()]  # noqa: SIM118
        return Carried([key for key in staying if key not in files], sorted({*own_names(self.manifest), *moving}))


def _opened(array: Directory, mode: Literal["r", "r+"]) -> zarr.Array:
    import zarr

    from tilespeckle.io.storage.cloud_zarr import open_remote_store

    store = open_remote_store(array.url, read_only=mode == "r") if remote.is_url(array.url) else array.url
    return zarr.open_array(store, mode=mode)


def _move(old: zarr.Array, new: zarr.Array, dims: list[str], succession: Succession) -> None:
    """Copy each value to its date and place. What is new keeps the array's fill value."""
    at, sizes = succession.window, dict(zip(dims, new.shape, strict=True))
    shared = at & Window.from_shape((sizes.get("y", at.bottom), sizes.get("x", at.right)))
    pieces = list(shared.split(_PIECE)) if {"y", "x"} & sizes.keys() else [shared]

    def index(date: int, window: Window) -> tuple[int | slice, ...]:
        known: dict[str, int | slice] = {"time": date, "y": window.slices[0], "x": window.slices[1]}
        return tuple(known.get(dim, np.s_[:]) for dim in dims)

    for before, after in succession.dates.items() if "time" in dims else [(0, 0)]:
        for piece in pieces:
            new[index(after, piece)] = old[index(before, piece.relative_to(at))]
