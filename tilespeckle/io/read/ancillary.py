"""Decide whether a file whose name suggests an ancillary layer, such as a mask or a DEM, is one.

A name is sufficient evidence only if the scene that the file belongs to is present. Otherwise its pixels decide.
"""

from __future__ import annotations

import posixpath
from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime
from typing import NamedTuple

import numpy as np

from tilespeckle.io.metadata import names
from tilespeckle.io.metadata.conventions import is_backscatter, words
from tilespeckle.io.metadata.grid import Grid, crs_name
from tilespeckle.io.metadata.nearness import GridIndex
from tilespeckle.io.read.layer import Layer
from tilespeckle.io.read.samples import BLOCK_COUNTS, get_median, measure_contrast, read_sample
from tilespeckle.io.storage import files
from tilespeckle.speckle import Image
from tilespeckle.window import Window

_MIN_SPECKLE_CONTRAST_DB = 0.3  # that of about 200 looks
_MIN_DISTINCT_VALUES = 17  # masks and class maps have fewer
_MIN_COHERENCE_DB = -7.0  # an estimate of coherence is rarely below 0.2, and never above 1


class _ParsedPath(NamedTuple):
    time: datetime | None
    polarisations: frozenset[str]
    scene_words: frozenset[str]  # without polarisations and ancillary terms


def _parse_path(location: str) -> _ParsedPath:
    *directories, stem = files.split_path(posixpath.splitext(location)[0])
    nearest_names = [stem, *directories[:-3:-1]]
    all_words = words(names.remove_polarisations("/".join([*directories, stem])))
    return _ParsedPath(
        find_path_time(location),
        frozenset(next(filter(None, map(names.polarisations, nearest_names)), ())),
        frozenset(word for word in all_words if is_backscatter(word, {}, "float32")),
    )


def find_path_time(location: str) -> datetime | None:
    """Return the date in a file's name, or else in the names of its two nearest directories."""
    return next(filter(None, map(names.find_time, files.split_path(location)[:-4:-1])), None)


class SceneIndex:
    """The paths of scenes, indexed to find the scene that an ancillary file belongs to."""

    def __init__(self, locations: Iterable[str]) -> None:
        self._polarisations: dict[datetime | None, dict[frozenset[str], set[str]]] = defaultdict(dict)
        for path in map(_parse_path, locations):
            held = self._polarisations[path.time].setdefault(path.scene_words, set())
            held.update(path.polarisations or names.POLARISATIONS)  # its bands may have any

    def has_scene_of(self, location: str) -> bool:
        """Whether a scene has this file's date and polarisation, and the words of one path include the other's."""
        path = _parse_path(location)
        scenes = self._polarisations.get(path.time, {})
        if path.scene_words in scenes and path.polarisations <= scenes[path.scene_words]:
            return True
        return any(
            path.polarisations <= held and (scene_words <= path.scene_words or path.scene_words <= scene_words)
            for scene_words, held in scenes.items()
        )


class FootprintIndex:
    """The grids of scenes, by their time."""

    def __init__(self, layers: Iterable[Layer]) -> None:
        grids: dict[tuple[datetime | None, str], set[Grid]] = defaultdict(set)
        for layer in layers:
            grids[layer.time, crs_name(layer.grid.crs)].add(layer.grid)
        self._indexes = {key: GridIndex(list(members)) for key, members in grids.items()}

    def has_scene_at(self, layer: Layer) -> bool:
        """Whether a scene has this layer's time and CRS, and overlaps it."""
        index = self._indexes.get((layer.time, crs_name(layer.grid.crs)))
        return bool(index and index.near(layer.grid))


def has_speckle(layer: Layer, reference: Layer | None = None) -> bool:
    """Whether a layer's pixels look like speckled backscatter. `reference` is a layer that is known to be that."""
    sample = _read_valid_sample(layer)
    distinct_count = np.unique(sample[~np.isnan(sample)]).size
    if distinct_count < _MIN_DISTINCT_VALUES or measure_contrast(sample) < _MIN_SPECKLE_CONTRAST_DB:
        return False
    if not _is_in_coherence_range(sample):
        return True
    return reference is not None and _is_in_coherence_range(_read_valid_sample(reference))  # as amplitudes often are


def _read_valid_sample(layer: Layer) -> Image:
    for block_count in BLOCK_COUNTS:
        sample = read_sample(layer, Window.from_shape(layer.grid.shape), block_count)
        if not np.isnan(sample).all():
            break
    return sample


def _is_in_coherence_range(sample: Image) -> bool:
    return get_median(sample) > _MIN_COHERENCE_DB and not (sample > 0).any()
