"""Account for every input of a run: it is stored, or the summary reports it with a reason."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence, Set
from dataclasses import dataclass, field, replace
from functools import cache

from tilespeckle.archive.history import Stored
from tilespeckle.archive.recent import Inputs
from tilespeckle.archive.stacks import Stack
from tilespeckle.archive.summary import LeftOut, RunSummary
from tilespeckle.errors import redact
from tilespeckle.io.read.acquisitions import make_clash_error, separate_acquisitions
from tilespeckle.io.read.ancillary import SceneIndex, has_speckle
from tilespeckle.io.read.assemble import find_superseded
from tilespeckle.io.read.candidates import ANCILLARY_BY_NAME, Rank, rank_name
from tilespeckle.io.read.discover import Inventory
from tilespeckle.io.read.formats import READERS
from tilespeckle.io.read.layer import Layer, identity


@dataclass
class InputTracker:
    """Tracks which files still have layers that no store contains. Users delete the files in `new_scenes`."""

    summary: RunSummary
    _pending: dict[str, set[Hashable]] = field(default_factory=dict)  # the keys of unstored layers, by path
    _incomplete_paths: set[str] = field(default_factory=set)

    def register(self, inventory: Inventory, stores: Sequence[Stored]) -> None:
        stored_keys = {_get_key(layer) for stored in stores for layer in stored.layers}
        self._incomplete_paths.update(inventory.incomplete_paths)
        for layer in inventory.layers:
            if _get_key(layer) not in stored_keys:
                for path in _list_paths(layer):
                    self._pending.setdefault(path, set()).add(_get_key(layer))

    def resolve(self, layers: Iterable[Layer]) -> None:
        """Record that `layers` are stored, or need not be."""
        for layer in layers:
            for path in _list_paths(layer):
                self._pending.get(path, set()).discard(_get_key(layer))

    def record_update(self, stack: Stack, *, anew: bool) -> list[str]:
        """Record that a store was updated to `stack`, or built `anew` from it. Return its `new_scenes`."""
        reasons = find_superseded(stack.layers if anew else stack.all_layers)
        superseded = (LeftOut(layer.location, reasons[layer]) for layer in stack.layers if layer in reasons)
        self.summary.left_out += dict.fromkeys(superseded)
        stored_layers = [layer for layer in stack.layers if layer not in reasons]
        self.resolve(stored_layers)
        paths = {path for layer in stored_layers if stack.is_new(layer) for path in _list_paths(layer)}
        return sorted(filter(self._is_fully_stored, paths))

    def _is_fully_stored(self, path: str) -> bool:
        has_failed = any(f"{failure.path}/".startswith(f"{path}/") for failure in self.summary.failed)
        return not (self._pending.get(path) or path in self._incomplete_paths or has_failed)

    def report_unstored(self, layers: Iterable[Layer], reason: str) -> None:
        """Report those of `layers` that are neither stored nor in the summary yet."""
        unstored = [layer for layer in layers if _get_key(layer) in self._pending.get(redact(layer.path), ())]
        if unstored:
            reported = {entry.path for entry in self.summary.left_out} | {one.path for one in self.summary.failed}
            locations = (one.location for one in unstored if reported.isdisjoint((one.location, redact(one.path))))
            self.summary.left_out += [LeftOut(location, reason) for location in dict.fromkeys(locations)]


def _get_key(layer: Layer) -> Hashable:
    """The members of a zip share its stamp, so those of two orbits can have one identity."""
    return identity(layer), layer.track


def _list_paths(layer: Layer) -> list[str]:
    return [redact(part.path) for part in layer.parts]


def remove_ancillary_leftovers(inventory: Inventory, stores: Sequence[Stored], summary: RunSummary) -> Inventory:
    """Skip masks and the like that pass for scenes only because the scenes beside them were deleted once stored."""

    def has_ancillary_name(layer: Layer) -> bool:
        return READERS[layer.format].single_images and rank_name(layer.location) > Rank.BACKSCATTER

    suspects = list(filter(has_ancillary_name, inventory.layers))
    scenes = [layer for stored in stores for layer in stored.layers if suspects and not has_ancillary_name(layer)]
    if not scenes:
        return inventory
    scene_index = SceneIndex(layer.location for layer in scenes)
    stored_identities = set().union(*(stored.identities for stored in stores))
    were_examined = len(suspects) < len(inventory.layers)  # `scan` examines them if it finds other scenes

    def is_leftover(layer: Layer) -> bool:
        if identity(layer) in stored_identities:
            return False
        return scene_index.has_scene_of(layer.location) or not (were_examined or (layer.time and has_speckle(layer)))

    skipped = dict.fromkeys(layer.location for layer in suspects if is_leftover(layer))
    summary.left_out += [LeftOut(location, ANCILLARY_BY_NAME) for location in skipped]
    return inventory._replace(
        layers=[layer for layer in inventory.layers if layer.location not in skipped],
        whole_layers=[layer for layer in inventory.whole_layers if layer.location not in skipped],
    )


def restore_acquisition_indices(stack: Stack) -> Stack:
    """Give each input the `acquisition_index` that the store records for it, or for the file that it replaces."""
    indexed = [layer for layer in stack.stored.layers if layer.acquisition_index is not None] if stack.stored else []
    locations = {layer.location for layer in stack.layers}
    by_location = {(layer.location, layer.variable, layer.time): layer for layer in indexed}
    moved = {identity(layer): layer for layer in indexed if layer.location not in locations}

    def restore_index(layer: Layer) -> Layer:
        stored = by_location.get((layer.location, layer.variable, layer.time)) or moved.get(identity(layer))
        return replace(layer, acquisition_index=stored.acquisition_index) if stored else layer

    return replace(stack, layers=list(map(restore_index, stack.layers))) if indexed else stack


def separate_new_acquisitions(stack: Stack, discarded: Set[Hashable]) -> Stack:
    """Compare the inputs with each other and with the store's scenes, except those with a `discarded` identity."""
    vanished = {layer for layer in stack.vanished if identity(layer) not in discarded}
    stored_locations = {layer.location for layer in stack.stored.layers} if stack.stored else set()
    stored = {layer for layer in stack.layers if layer.location in stored_locations and not stack.is_new(layer)}
    get_inputs = cache(lambda: Inputs(stack))

    def get_readable(layer: Layer) -> Layer | None:
        return get_inputs().readable(layer) if layer in vanished else layer

    layers = separate_acquisitions([*stack.layers, *vanished], stored | vanished, get_readable)
    by_identity: dict[Hashable, Layer] = {}
    for layer in sorted(layers, key=lambda layer: layer.acquisition_index or 0):
        other = by_identity.setdefault(identity(layer), layer)
        if (other.acquisition_index or 0) != (layer.acquisition_index or 0):
            problem = "have different pixels, but the same date, size and modification time"
            raise make_clash_error(replace(layer, acquisition_index=None), other, problem)
    return replace(stack, layers=layers[: len(stack.layers)])
