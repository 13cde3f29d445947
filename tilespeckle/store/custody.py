"""The one place that decides whether anything stored may be replaced or removed.

A store is often the only copy of its dates. So each function here asks for proof: that the successor holds all that
the store held, or that the user has given the rest up. Storage that does not answer proves nothing: it raises, and
everything stays.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Sequence

from tilespeckle.errors import BadFileError, InputError, OptionError, RunError, format_count
from tilespeckle.io.metadata.provenance import HIDDEN
from tilespeckle.io.read.formats import ZARR_MARKS
from tilespeckle.io.read.layer import Layer
from tilespeckle.io.read.passes import supersedes, unaccounted
from tilespeckle.io.storage import files
from tilespeckle.io.storage.folder import Directory
from tilespeckle.store import records
from tilespeckle.store.additions import Additions, own_names
from tilespeckle.store.blueprint import Blueprint, Succession
from tilespeckle.store.origin import Origin
from tilespeckle.store.records import BEGUN_AS, MANIFEST, RECENT, ROOT_FILES, SPARE, Manifest

# What lies at a path


def is_unfinished(store: Directory) -> bool:
    """Whether a run began this store and did not finish it.

    A complete store that has lost its manifest does not count: it has Zarr metadata, and no journal.
    """
    names = set(store.list_names())
    if HIDDEN not in names or store.get(MANIFEST) is not None:
        return False
    return store.get(BEGUN_AS) is not None or names.isdisjoint(ROOT_FILES)


def manifest_in_archive(store: Directory) -> Manifest | None:
    """A store's manifest. None only if it is proven that the store has never held a date."""
    manifest, names = Manifest.read(store), set(store.list_names())
    if manifest is not None or not names:
        return manifest
    # A first run writes the spare manifest before any metadata. Metadata without it are an older store's.
    if is_unfinished(store) and (names.isdisjoint(ROOT_FILES) or Manifest.at(store, SPARE)):
        return None
    raise InputError(f"{store.url} has no {MANIFEST}, so it is left alone. Restore that, or move it away.")


# Replacing an output, on the user's word


def check_may_write(blueprint: Blueprint, store: Directory, *, overwrite: bool) -> None:
    """Refuse to write a store over anything but an unfinished run of the same settings, or a store that may go."""
    names = set(store.list_names())
    if store.is_file() or (names and names.isdisjoint({*ZARR_MARKS, HIDDEN})):
        raise OptionError(f"{store.url} exists and is not a Zarr store, so it is never replaced. Choose another.")
    if overwrite or not names:
        return
    if not is_unfinished(store):
        raise _exists(store)
    if records.journal_entries(store) and (changes := blueprint.guard.changes_from(store.get(BEGUN_AS))):
        raise OptionError(
            f"{store.url} holds an unfinished run with other options ({'; '.join(changes[:3])}). Repeat that "
            "command to finish it, or discard it with --overwrite."
        )


def check_may_write_files(output: Directory, ours: Sequence[bool], *, overwrite: bool) -> None:
    """The same for a file, or a folder of files. ``ours`` says of each file in it whether tilespeckle wrote it."""
    if not all(ours):
        raise OptionError(f"{output.url} is a folder with other files in it, so it is never replaced.")
    if (ours or output.is_file()) and not overwrite:
        raise _exists(output)


def _exists(output: Directory) -> OptionError:
    return OptionError(f"{output.url} exists. Choose another output, or replace it with --overwrite.")


# Replacing a store of an archive with its successor


def check_successor(blueprint: Blueprint, store: Directory) -> Additions | None:
    """Refuse a blueprint that would lose anything of the store as it is now.

    Return what the user has added to it, which the writer must carry along. None means that there is no store yet.
    """
    old, succession = manifest_in_archive(store), blueprint.succession
    if old != (succession.predecessor if succession else None):
        raise RunError(f"{store.url} is not as this run found it, so it is left alone. Run again.")
    if old is None or succession is None:
        check_may_write(blueprint, store, overwrite=True)
        return None
    additions = Additions(store, old)
    _check_room_for(additions, blueprint)
    if len(succession.kept) < sum(len(array.fingerprints) for array in old.arrays.values()):
        check_scenes_survive(store, _layers_not_kept(old, succession), succession.read, succession.given_up)
    return additions


def _check_room_for(additions: Additions, blueprint: Blueprint) -> None:
    url = additions.store.url
    if taken := own_names(blueprint.manifest).intersection(additions.names):
        raise InputError(f"{url} has a {min(taken)} of your own, and the run needs that name. Rename yours.")
    if blueprint.manifest.zarr_format != additions.manifest.zarr_format and (additions.names or additions.entries):
        raise InputError(
            f"{url} holds variables or attributes of your own, which cannot be moved to another Zarr format. "
            "Choose a new output path."
        )


def _layers_not_kept(old: Manifest, succession: Succession) -> list[Layer]:
    """The layers of the stored planes whose pixels the successor does not take over."""
    kept = {(name, plane) for (name, _), plane in succession.kept.items()} | succession.joined
    not_kept: list[Layer] = []
    for name, array in old.arrays.items():
        by_plane = Origin.from_json(array.origin).own.files.layers_by_plane if array.origin else {}
        for plane, layers in by_plane.items():
            if (name, plane) not in kept:
                not_kept += layers
    return not_kept


def check_scenes_survive(
    store: Directory, stored: Iterable[Layer], successors: Collection[Layer], given_up: Collection[Hashable]
) -> None:
    """Refuse to make stored planes anew from ``successors`` if that would lose one of their layers.

    ``given_up`` are the identities of layers that may go, on the user's word.
    """
    absent = unaccounted(stored, successors, given_up)
    lost = [layer for layer in absent if not any(supersedes(successor, layer) for successor in successors)]
    if lost:
        raise InputError(
            f"{store.url} is left as it is: it holds {format_count(len({layer.path for layer in lost}), 'scene')} now "
            f"gone or bad, such as {lost[0].path}, which would be lost. Bring them back, leave them out by "
            "[input] start or withdraw, or choose a new output path."
        )


def left_behind(
    store: Directory, successor: Directory, staying: Collection[str], replaced: Collection[str]
) -> list[str]:
    """The user's files and the copies of inputs that a store holds, and that its finished successor lacks.

    ``staying`` are keys that the move leaves in place. ``replaced`` are the root's names that it holds anew.
    """
    lacking = set(store.keys()).difference(successor.keys(), staying)
    return sorted(
        key
        for key in lacking
        if not key.endswith(".partial") and (key.startswith(f"{RECENT}/") or key.partition("/")[0] not in replaced)
    )


# Removing what is no longer needed


def discard_if_empty(folder: Directory) -> None:
    """Remove what a failed run began, unless it holds a finished tile or a manifest."""
    if not records.journal_entries(folder) and folder.get(MANIFEST) is None and folder.get(SPARE) is None:
        _discard_unfinished(folder)


def _discard_unfinished(folder: Directory) -> None:
    """Remove an unfinished store. Its records go last, so that any remains are still known to be unfinished."""
    for name in set(folder.list_names()) - {HIDDEN}:
        (folder / name).remove()
    folder.remove()


def discard_leftovers_of_move(store: Directory) -> None:
    """Remove what lies beside a store after a move, but for unfinished work that a run can resume."""
    new, old = store.get_sibling("new"), store.get_sibling("old")
    if old.list_names() and not store.list_names():  # it was moved aside, and its successor never arrived
        store.replace_with(old)
    if new.list_names() and (new.get(BEGUN_AS) is None or new.get(MANIFEST) is not None):
        new.remove()
    old.remove()


def discard_unused_staging(output: Directory) -> None:
    """Remove the staging directories of interrupted runs, after a run has completed ``output``."""
    if output.get_sibling("new").get(MANIFEST) is None:  # a complete replacement is still to be moved into place
        output.get_sibling("new").remove()
    output.get_sibling("parts").remove()


def discard_superseded(store: Directory, successor_holds: Collection[str]) -> None:
    """Remove a store if it is unfinished, and its scenes have gone to another.

    ``successor_holds`` names the copy that each scene of the other would have.
    """
    copies = [name for name in (store / RECENT).list_names() if _is_copy_of_input(store / RECENT / name)]
    if manifest_in_archive(store) is None and store.get(SPARE) is None and set(successor_holds).issuperset(copies):
        _discard_unfinished(store)


def _is_copy_of_input(item: Directory) -> bool:
    """Whether an item is a whole copy, which has one plane and its record. A pool has several planes."""
    planes = {key.rpartition("/")[2].partition(".")[0] for key in item.keys()}  # noqa: SIM118
    return item.get("0.json") is not None and "1" not in planes


def discard_old_copies(store: Directory, wanted: Collection[str]) -> None:
    """Remove the copies and pools that no later date needs. The store must hold all their dates by now."""
    for name in set((store / RECENT).list_names()).difference(wanted):
        _discard_copy(store / RECENT / name)


def discard_damaged_copy(store: Directory, proof: BadFileError) -> Directory | None:
    """Remove the copy or pool that ``proof`` names, and return it. None if it names none."""
    copy = store / RECENT / files.get_name(proof.path)
    if copy.url != proof.path or not copy.list_names():
        return None
    _discard_copy(copy)
    return copy


def _discard_copy(copy: Directory) -> None:
    for record in sorted((name for name in copy.list_names() if name.endswith(".json")), reverse=True):
        copy.delete(record)  # first, so that what is left never looks whole
    copy.remove()
