"""Sorting scenes into stacks, each of one grid and one relative orbit, and finding the store of each."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

from tilespeckle.archive.history import MADE_NAME, Settled, Stored
from tilespeckle.errors import warn
from tilespeckle.io.metadata.grid import Grid, crs_name, get_crs_code
from tilespeckle.io.metadata.nearness import GridIndex
from tilespeckle.io.read.assemble import group, union_grid
from tilespeckle.io.read.layer import Layer, identity
from tilespeckle.io.read.passes import unaccounted
from tilespeckle.io.storage.folder import Directory
from tilespeckle.store.layout import CHUNK
from tilespeckle.values import digest
from tilespeckle.window import Window


@dataclass(frozen=True)
class Stack:
    store: Directory
    stored: Stored | None
    layers: Sequence[Layer] = ()  # those among the input
    withdrawn: frozenset[Hashable] = frozenset()  # the identities of stored layers that are to go
    unreached: frozenset[Layer] = frozenset()  # vanished layers that may well be there: their storage gave no answer
    first_grid: Grid | None = None  # of a new store, if that is not simply the union of its scenes

    @cached_property
    def vanished(self) -> list[Layer]:
        """The stored layers that are no longer among the input, and whose place nothing there has taken."""
        return unaccounted(self.stored.layers, self.layers, self.withdrawn) if self.stored else []

    @property
    def all_layers(self) -> list[Layer]:
        return [*self.layers, *self.vanished]

    def settled(self, variable: str) -> Settled | None:
        """What earlier runs settled for a variable, if they have filtered it."""
        return self.stored.settled.get(variable) if self.stored else None

    def is_new(self, layer: Layer) -> bool:
        return self.stored is None or identity(layer) not in self.stored.identities

    @cached_property
    def grid(self) -> Grid:
        """A store's grid grows to hold its scenes, and never shrinks.

        Up and to the left it grows by whole files, so that those which are stored only change their names.
        """
        if self.stored is None:
            return self.first_grid or union_grid(self.layers)
        whole = Window.from_shape(self.stored.grid.shape)
        for grid in {layer.grid for layer in self.layers}:
            whole |= self.stored.grid.window_of(grid) or whole
        cell = next(iter(self.stored.manifest.arrays.values())).layout.cell
        rows, columns = (side if size >= CHUNK else 1 for side, size in zip(cell, self.stored.grid.shape, strict=True))
        top, left = whole.top // rows * rows, whole.left // columns * columns
        return self.stored.grid.cut(Window(top, left, whole.bottom, whole.right))


def without_copies(stores: Sequence[Stored], unread: Sequence[Directory]) -> list[Stored]:
    """Of stores that hold the same scenes, the one that runs have been writing. The others are copies of it.

    A copy does not stand in for an original that is among the ``unread`` stores.
    """

    def rank(one: Stored) -> tuple[object, ...]:
        return one.recipe.get("name") == one.store.name, bool(MADE_NAME.fullmatch(one.store.name)), len(one.times)

    live: list[Stored] = []
    holders: dict[Hashable, str] = {}  # the name of the live store that has each layer
    for one in sorted(stores, key=rank, reverse=True):
        originals = sorted({holders[layer] for layer in one.identities if layer in holders})
        originals += [store.name for store in unread if store.name == one.recipe.get("name")]
        if originals:
            warn(
                f"{one.store.url} is a copy of {originals[0]}, so it is left alone and gets no new dates. "
                "Move it out of the archive."
            )
        else:
            live.append(one)
            holders |= dict.fromkeys(one.identities, one.store.name)
    return sorted(live, key=lambda one: one.store.url)


def waits_for(layer: Layer, unread: Sequence[Directory], known: Sequence[Stored]) -> Directory | None:
    """A store that cannot be read, and to which a layer may belong. Only the store's name says what it holds."""
    beginning = name_after(layer).rpartition("_")[0]
    possible = (one for one in unread if not MADE_NAME.fullmatch(one.name) or one.name.rpartition("_")[0] == beginning)
    if (store := next(possible, None)) is None:
        return None
    half = Window.from_shape(layer.grid.shape).size / 2
    has_home = any(identity(layer) in stored.identities or stored.overlap(layer) > half for stored in known)
    return None if has_home else store


def sort(
    layers: Iterable[Layer],
    output: Directory,
    known: Sequence[Stored],
    *,
    by_orbit: bool = False,
    grid: Grid | None = None,
) -> list[Stack]:
    """A stack for each store. A scene joins the store that has it already, else the one it overlaps most.

    With ``by_orbit`` the scenes of an orbit share a store even if they do not overlap. A new store is on ``grid``.
    """
    claimed: list[list[Layer]] = [[] for _ in known]
    unclaimed: list[Layer] = []
    index = GridIndex([stored.grid for stored in known])
    for layer in sorted(layers, key=lambda layer: (layer.time or datetime.max, layer.location)):
        claims = [
            (identity(layer) in known[number].identities, shared, -number)
            for number in (range(len(known)) if by_orbit else index.near(layer.grid))
            if (shared := known[number].overlap(layer)) or (by_orbit and known[number].place_of(layer))
        ]
        (claimed[-max(claims)[2]] if claims else unclaimed).append(layer)
    stacks = [Stack(stored.store, stored, own) for stored, own in zip(known, claimed, strict=True)]
    for members in group(unclaimed, must_overlap=not by_orbit):
        stacks.append(Stack(output / name_after(members[0]), None, members, first_grid=grid))
    _warn_of_near_misses(stacks)
    return sorted(stacks, key=lambda stack: stack.store.url)


def _near_pairs(stacks: Sequence[Stack]) -> list[tuple[Stack, Stack]]:
    index = GridIndex([stack.grid for stack in stacks])
    return [(one, stacks[other]) for at, one in enumerate(stacks) for other in index.near(one.grid) if other > at]


def _warn_of_near_misses(stacks: Sequence[Stack]) -> None:
    """Say so if a new store shows the same ground as another from the same track, since its dates are not pooled."""
    tracks: dict[Hashable, list[Stack]] = {}
    for stack in stacks:
        if (layer := stack.all_layers[0]).time and layer.grid.transform:
            tracks.setdefault((layer.track, crs_name(layer.grid.crs)), []).append(stack)
    for first, second in (pair for own in tracks.values() for pair in _near_pairs(own)):
        if not (first.stored and second.stored) and first.grid.is_near_miss(second.grid):
            warn(
                f"{first.all_layers[0].location} and {second.all_layers[0].location} show the same ground on different "
                f"grids ({first.grid.difference(second.grid)}). They go to different stores, and are not pooled. "
                "To have one store, give crs and resolution in the recipe."
            )
            return


def name_after(first: Layer) -> str:
    """The name of a store that begins with a layer."""
    words = [f"orbit{first.orbit:03}" if first.orbit else first.heading.lower()]
    if first.grid.is_in_radar_geometry and first.time:
        words.append(first.time.strftime("%Y%m%dT%H%M%S"))
    elif crs_code := get_crs_code(first.grid.crs):
        words.append(crs_code.replace(":", "").lower())
    words.append(digest(first.grid.to_json(), first.track, first.time is None)[:8])
    return "_".join(word for word in words if word.isalnum()) + ".zarr"
