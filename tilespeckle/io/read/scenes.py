"""Inputs that are no stack but unrelated scenes, each of which is to be filtered by itself."""

from __future__ import annotations

import posixpath
import re
from collections import Counter
from collections.abc import Sequence

from tilespeckle.errors import InputError
from tilespeckle.io.geometry.models import get_geolocation_model
from tilespeckle.io.metadata.grid import Grid
from tilespeckle.io.metadata.names import POLARISATIONS, last_term
from tilespeckle.io.read.acquisitions import separate_acquisitions
from tilespeckle.io.read.assemble import by_date, union_grid
from tilespeckle.io.read.discover import Inventory
from tilespeckle.io.read.formats import READERS
from tilespeckle.io.read.layer import Layer
from tilespeckle.io.read.passes import passes
from tilespeckle.io.read.regrid import lattice_for, places_among
from tilespeckle.io.read.scene_files import get_scene_key, group_by_scene
from tilespeckle.io.read.stack import resolve_layers
from tilespeckle.io.read.target import Target
from tilespeckle.io.storage import files

_POLARISATION = re.compile(rf"(?i)[_.-]?(?<![a-z0-9])({'|'.join(POLARISATIONS)})(?![a-z0-9])")
_SEPARATORS = "_.- "


def split_into_scenes(inventory: Inventory) -> tuple[dict[str, Inventory], list[Layer]]:
    """Return the inventory of each output file by its name, and the ancillary layers that belong to none.

    There are no entries if the inputs are one time series.
    """
    layers = inventory.whole_layers
    images = [layer for layer in layers if layer.is_backscatter]
    if not images:
        return {}, []
    is_undated_batch = not any(layer.time for layer in images) and len(set(map(get_scene_key, images))) > 1
    if not is_undated_batch and (date_count := _count_dates(inventory)) is not None:
        if date_count > 1 or inventory.failed:
            return {}, []
        return {_name(layers): inventory._replace(left_out=[])}, []
    scenes, orphans = _group_scenes(layers)
    names = _make_unique_names(scenes)
    selection = inventory.selection
    inventories = [Inventory(list(map(selection.cut, scene)), [], [], selection, scene) for scene in scenes]
    return dict(zip(names, inventories, strict=True)), orphans


def _make_unique_names(scenes: Sequence[Sequence[Layer]]) -> list[str]:
    """Name each scene after its files. Names that collide get their directory, or else their variables."""
    names = [_name(scene) for scene in scenes]
    directories = [files.get_name(files.get_parent(scene[0].path)) for scene in scenes]
    counts = Counter(name.lower() for name in names)
    directory_counts = Counter(zip(directories, map(str.lower, names), strict=True))
    unique_names: dict[str, str] = {}
    for name, directory, scene in zip(names, directories, scenes, strict=True):
        if directory_counts[directory, name.lower()] > 1:
            variables = dict.fromkeys(layer.variable for layer in scene if layer.is_backscatter)
            name = name if name == _stem(scene[0]) else "_".join([name, *variables])
        elif counts[name.lower()] > 1:
            name = f"{directory}_{name}"
        if name.lower() in unique_names:
            raise InputError(f"Two scenes would both be named {name}, and one is {scene[0].location}. Rename it.")
        unique_names[name.lower()] = name
    return list(unique_names.values())


def _stem(layer: Layer) -> str:
    path = layer.location if READERS[layer.format].single_images else layer.path
    return re.sub(r"(?i)\.safe$", "", posixpath.splitext(files.get_name(path))[0])


def _group_scenes(layers: Sequence[Layer]) -> tuple[list[list[Layer]], list[Layer]]:
    """A scene is a product, or files on one grid whose paths differ only in their polarisation, with their masks."""
    image_keys = {get_scene_key(layer) for layer in layers if layer.is_backscatter}
    by_grid: dict[Grid | None, list[Layer]] = {}
    ancillary_layers = []
    for layer in layers:
        if get_scene_key(layer) in image_keys:
            by_grid.setdefault(layer.grid if READERS[layer.format].single_images else None, []).append(layer)
        else:
            ancillary_layers.append(layer)
    scenes = [scene for members in by_grid.values() for scene in group_by_scene(members)]
    scenes_by_grid: dict[Grid, list[list[Layer]]] = {}
    for scene in scenes:
        scenes_by_grid.setdefault(scene[0].grid, []).append(scene)
    orphans: list[Layer] = []
    for layer in ancillary_layers:
        neighbours = scenes_by_grid.get(layer.grid, [])
        common_lengths = [len(posixpath.commonprefix([scene[0].location, layer.location])) for scene in neighbours]
        (neighbours[common_lengths.index(max(common_lengths))] if neighbours else orphans).append(layer)
    return scenes, orphans


def _name(layers: Sequence[Layer]) -> str:
    stems = list(dict.fromkeys(_stem(layer) for layer in layers if layer.is_backscatter)) or [_stem(layers[0])]
    if len(stems) == 1:
        return stems[0]
    name = _POLARISATION.sub("", stems[0].removesuffix(last_term(stems[0]))).strip(_SEPARATORS)
    return name or files.get_name(files.get_parent(layers[0].location))


def _count_dates(inventory: Inventory) -> int | None:
    """Return the number of dates in the stack of an inventory, or None if it makes no stack."""
    target = inventory.selection.target
    try:
        layers = separate_acquisitions(inventory.whole_layers)
        dates = by_date(layers)[1]
        is_placed = all(get_geolocation_model(layer.grid) for layer in layers)
        places = places_among(layers, lattice_for(layers, Target())) if is_placed else [list(layers)]
        if not (target.is_given or (is_placed and len(places) == 1)):
            union_grid(layers)
        if len(dates) == len(places) == 1 < len({layer.grid for layer in layers}):
            dates = by_date(resolve_layers(inventory).layers)[1]  # pixels are comparable only on one grid
    except InputError:
        return None
    # Places that do not touch still make one stack if they are parts of one pass, or series themselves.
    is_one_pass = all(layer.time for layer in layers) and len(passes(layers)) == 1
    is_stack = len(places) == 1 or is_one_pass or any(len(by_date(own)[1]) > 1 for own in places)
    return len(dates) if is_stack else None
