"""The last steps of a write, which make it visible. If a run dies in them, the next one completes them."""

from __future__ import annotations

import copy
import json
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress

from tilespeckle import compat
from tilespeckle.errors import RunError, StorageError
from tilespeckle.io.storage.folder import Directory
from tilespeckle.store import custody, documents, records
from tilespeckle.store.additions import Additions
from tilespeckle.store.records import BACKLOGS, JOURNAL, MANIFEST, MOVE, ROOT_FILES, SPARE, Manifest

MOVE_PAUSES = 1, 4  # the seconds between the attempts at a move


def _rank(key: str) -> int:
    """Coordinates come first, then the arrays' metadata, then the root's."""
    return 2 + ROOT_FILES.index(key) if key in ROOT_FILES else key.endswith((".zarray", "zarr.json"))


def commit(folder: Directory, manifest: Manifest, recorded: Mapping[str, bytes], files: Mapping[str, bytes]) -> None:
    """Write the small files and the manifest. ``files`` are the ``recorded`` ones, with what users have added.

    The spare manifest and the copies go first. From then on, they are all that is needed to finish.
    """
    for data in set(recorded.values()):
        folder.put(records.copy_key(str(records.checksum(data))), data)
    manifest.write(folder, SPARE)
    for key in sorted(files, key=_rank):
        folder.put(key, files[key])
    manifest.write(folder)


def is_sound(store: Directory, manifest: Manifest, key: str, data: bytes | None) -> bool:
    """Whether a small file is as it was written, but for what a user may have added."""
    if key not in manifest.files or records.checksum(data) == manifest.files[key]:
        return key in manifest.files
    if not documents.is_document(key) or (live := documents.parse(data)) is None:
        return False
    recorded = documents.parse(store.get(records.copy_key(manifest.files[key])))
    return recorded is not None and documents.holds(key, live, recorded)


def restore_files(store: Directory, manifest: Manifest, old: Manifest | None = None) -> None:
    """Restore the small files, their copies and the two manifests, each from the other.

    ``old`` is the manifest that the files were last written for, if it is another.
    """
    intact = {}
    for key, wanted in manifest.files.items():
        spare = store.get(records.copy_key(wanted))
        for data in (spare, store.get(key)):
            if data is not None and records.checksum(data) == wanted:
                intact[key] = data
        if key in intact and spare != intact[key]:
            store.put(records.copy_key(wanted), intact[key])
    files = Additions(store, old or manifest).merged_into(intact)
    for key in sorted(files, key=_rank):
        data = store.get(key)
        if data != files[key] and (old or not is_sound(store, manifest, key, data)):
            store.put(key, files[key])
    for key in (SPARE, MANIFEST) if compat.has_spare_manifest(manifest.format) else ():
        if Manifest.at(store, key) != manifest:
            manifest.write(store, key)


def committing(store: Directory) -> Manifest | None:
    """The manifest of a run that has written all its pixels, and has not ended."""
    return Manifest.at(store, SPARE) if (store / JOURNAL).list_names() else None


def finish_commit(store: Directory) -> None:
    if (manifest := committing(store)) and manifest != (old := Manifest.at(store, MANIFEST)):
        restore_files(store, manifest, old)


def prepare_move(
    folder: Directory, staying: Sequence[str], shown: Mapping[str, int] | None, replaced: Sequence[str] | None
) -> None:
    """Note how a replacement is to take a store's place.

    ``staying`` are the store's files that it leaves as they are. ``shown`` is the size along each dimension of the part
    that is right throughout, and which readers may see meanwhile. If it is None, the store does not open meanwhile.
    ``replaced`` are the names in the root that it holds anew. If that is None, the user has given up the whole store.
    """
    folder.put(MOVE, json.dumps({"staying": list(staying), "shown": shown, "replaced": replaced}).encode())


def is_moving(store: Directory) -> bool:
    """Whether a whole replacement lies beside the store. Release 0.1.0 left no note of the move."""
    beside = store.get_sibling("new")
    return beside.get(MANIFEST) is not None and (beside.get(MOVE) is not None or store.get(MANIFEST) is None)


def finish_replacement(store: Directory) -> bool:
    """If a whole replacement was built beside the store, move it into place. Return whether one was moved."""
    is_moved = is_moving(store) and _may_move(store)
    if is_moved:
        _move_patiently(store)
    custody.discard_leftovers_of_move(store)
    return is_moved


def _may_move(store: Directory) -> bool:
    """A user may have added to the store since its replacement was built. That replacement is then given up."""
    beside = store.get_sibling("new")
    move = documents.parse(beside.get(MOVE)) or {}
    if move.get("replaced") is None:
        return True
    if not (lacking := custody.left_behind(store, beside, move["staying"], move["replaced"])):
        return True
    if move.get("has_begun") or store.get(MANIFEST) is None:
        raise RunError(
            f"{(store / lacking[0]).url} was added while a run was replacing the store, and would be lost. Move it "
            "out of the store, and run again."
        )
    beside.delete(MOVE)
    return False


def _move_patiently(store: Directory) -> None:
    """In object storage, readers miss some dates until the move is done. So a brief outage must not end it."""
    for pause in () if store.moves_atomically else MOVE_PAUSES:
        with suppress(StorageError):
            return _move(store)
        time.sleep(pause)
    return _move(store)


def _move(store: Directory) -> None:
    beside = store.get_sibling("new")
    if is_moving(store):
        store.delete(MOVE)  # or it would pass for a replacement once the two have changed places
        move, last = documents.parse(beside.get(MOVE)) or {}, list[str]()
        if not store.moves_atomically:
            beside.put(MOVE, json.dumps(move | {"has_begun": True}).encode())
            _hide(store, move.get("shown"))
            held, coming = set(store.keys()), set(beside.keys())
            last = [key for key in held - coming if key.startswith(BACKLOGS)]  # the old manifests need them to the end
            last += sorted(filter(documents.is_document, held | coming), key=_rank)
        store.replace_with(beside, [*last, SPARE, MANIFEST], move.get("staying", ()))
    store.delete(MOVE)
    (store / JOURNAL).remove()


def _hide(store: Directory, shown: Mapping[str, int] | None) -> None:
    """Shrink a store, for readers, to the part that a move leaves right."""
    keys = sorted(filter(documents.is_document, store.keys()), key=_rank, reverse=True)
    if shown is None:
        for key in (MANIFEST, SPARE, *(key for key in keys if key in ROOT_FILES)):
            store.delete(key)
    elif shown:
        found = {key: document for key in keys if (document := documents.parse(store.get(key)))}
        shrunk = copy.deepcopy(found)
        documents.resize(shrunk, shown)
        for key, document in shrunk.items():
            if document != found[key]:
                store.put(key, documents.serialise(document))
