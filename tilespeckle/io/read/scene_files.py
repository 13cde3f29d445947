"""Group files into scenes by their paths."""

from __future__ import annotations

import posixpath
from collections.abc import Hashable, Iterable

from tilespeckle.io.metadata import names
from tilespeckle.io.read.formats import READERS
from tilespeckle.io.read.layer import Layer


def get_scene_key(layer: Layer) -> str:
    """Return the path of a product, or that of an image without its extension, polarisations and matrix term."""
    if not READERS[layer.format].single_images:
        return layer.path
    stem = posixpath.splitext(layer.location)[0]
    return names.remove_polarisations(stem.removesuffix(names.last_term(stem)))


def group_by_scene(layers: Iterable[Layer]) -> list[list[Layer]]:
    """Group layers by `get_scene_key`. Two files that contain the same variable are never one scene."""
    scenes: dict[Hashable, list[Layer]] = {}
    locations: dict[Hashable, list[str]] = {}
    for layer in layers:
        key = get_scene_key(layer)
        known_locations = locations.setdefault((key, layer.variable), [])
        location = layer.location if READERS[layer.format].single_images else layer.path
        if location not in known_locations:
            known_locations.append(location)
        scenes.setdefault((key, known_locations.index(location)), []).append(layer)
    return list(scenes.values())
