"""Decide whether overlapping files of one date are one acquisition, and separate those that are not.

A mosaic hides all layers but one where they overlap. Unless a provider's metadata show that the layers are slices or
versions of one acquisition, their pixels decide: one acquisition has one speckle pattern.
"""

from __future__ import annotations

import posixpath
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from tilespeckle.errors import warn
from tilespeckle.io.metadata.grid import Grid
from tilespeckle.io.metadata.names import find_platform
from tilespeckle.io.metadata.nearness import GridIndex
from tilespeckle.io.read.layer import ClashError, Layer
from tilespeckle.io.read.passes import (
    GIVE_DATES,
    get_name_words,
    has_time_of_day,
    is_dated_by_shared_directory,
    is_same_start,
    passes,
    sort_newest_first,
)
from tilespeckle.io.read.samples import BLOCK_COUNTS, get_median, measure_contrast, read_sample
from tilespeckle.io.read.scene_files import group_by_scene
from tilespeckle.io.storage import files
from tilespeckle.speckle import Image
from tilespeckle.window import Window

# The fraction of the smaller layer's valid pixels that a mosaic may hide without a comparison. Slices, bursts and
# tiles overlap by about 10% at most. A time of day or an orbit is evidence of one pass, so the limit is then higher.
_MAX_SEAM_FRACTION = 0.15
_MAX_SEAM_FRACTION_IN_PASS = 0.6
_MAX_RESIDUAL = 0.25  # of two samples with the same speckle, relative to their contrast. Independent speckle gives 1
_ROUNDING_DB = 1e-3
_MAX_CALIBRATION_OFFSET_DB = 2.0

_ADVICE = (
    "If they are separate acquisitions, put the times of day in their names (20240131T0511), or map each file name to "
    "a time with `dates`. Otherwise remove one from the input."
)


class _Overlap(NamedTuple):
    is_conflict: bool  # a mosaic would hide measurements
    older_adds_pixels: bool  # the older layer is valid where the newer is not


def separate_acquisitions(
    layers: Sequence[Layer],
    stored: Collection[Layer] = (),
    get_readable: Callable[[Layer], Layer | None] = lambda layer: layer,
) -> list[Layer]:
    """Return `layers` with `acquisition_index` set where pixels were compared. Raise ClashError if it is ambiguous.

    An index that is already set is kept. `stored` are the layers that an archive contains. `get_readable` returns the
    layer from which a layer's pixels can be read, or None if they are unavailable.
    """
    originals = {replace(layer, acquisition_index=None): layer for layer in layers}
    static = [layer for layer in originals if not layer.time and layer.step is None]
    timed = [layer for layer in originals if layer.time or layer.step is not None]
    indices: dict[Layer, int] = {}
    for date in (static, *passes(timed)):
        images = [layer for layer in date if layer.is_backscatter]
        if len({layer.variable for layer in images}) < len(images) or any(
            originals[layer].acquisition_index for layer in date
        ):
            indices |= _Separator([originals[layer] for layer in date], stored, get_readable).assign_indices()
    return [replace(layer, acquisition_index=indices[layer]) if layer in indices else layer for layer in layers]


@dataclass
class _Separator:
    """Assigns the layers that have one date by their metadata to acquisitions."""

    layers: list[Layer]
    stored: Collection[Layer]
    get_readable: Callable[[Layer], Layer | None]
    indices: dict[Layer, int] = field(default_factory=dict)
    compared: set[Layer] = field(default_factory=set)  # those that a mosaic must keep, as none is a mere duplicate

    def __post_init__(self) -> None:
        self._read_sample = cache(read_sample)
        self._grid_index = GridIndex([layer.grid for layer in self.layers])

    def assign_indices(self) -> dict[Layer, int]:
        for layer in self.layers:
            if layer.acquisition_index is not None or (layer in self.stored and self.get_readable(layer) != layer):
                self.indices[layer] = layer.acquisition_index or 0
        scenes = group_by_scene(sorted(self.layers, key=lambda layer: (layer not in self.stored, layer.location)))
        for scene in sorted(scenes, key=lambda scene: not any(layer.is_backscatter for layer in scene)):
            if unassigned := [layer for layer in scene if layer not in self.indices]:
                self.indices |= dict.fromkeys(unassigned, self._choose_index(scene, unassigned))
        if any(self.indices.values()):
            return self.indices
        return dict.fromkeys(self.compared, 0)

    def _choose_index(self, scene: list[Layer], unassigned: list[Layer]) -> int:
        first = unassigned[0]
        scene_index = next((self.indices[layer] for layer in scene if layer in self.indices), None)
        if scene_index is None and not any(layer.is_backscatter for layer in scene):
            common_lengths = {
                layer: len(posixpath.commonprefix([layer.location, first.location])) for layer in self.indices
            }
            return self.indices[max(common_lengths, key=common_lengths.__getitem__)] if common_lengths else 0
        conflicts = {self.indices[other]: (layer, other) for layer, other in self._find_conflicts(unassigned)}
        if scene_index in conflicts:
            layer, other = conflicts[scene_index]
            raise make_clash_error(layer, other, f"contain different {layer.variable} pixels for one acquisition")
        if scene_index is not None:
            return scene_index
        candidates = {index: layer for layer, index in self._find_same_pass(first) if index not in conflicts}
        if len(candidates) > 1:
            other = next(iter(candidates.values()))
            raise make_clash_error(first, other, f"may or may not be one of that day's {len(candidates)} acquisitions")
        if candidates:
            return next(iter(candidates))
        if conflicts and not has_time_of_day(first):
            warn(
                f"{first.location} and {next(iter(conflicts.values()))[1].location} have the same date and different "
                f"pixels, so each is its own time step. {_ADVICE}"
            )
        return max(self.indices.values(), default=-1) + 1

    def _find_same_pass(self, layer: Layer) -> Iterator[tuple[Layer, int]]:
        """Yield the assigned layers whose acquisition `layer` could join by its time, each with its index."""
        if not any(self.indices.values()):
            yield from list(self.indices.items())[:1]
            return
        unindexed = replace(layer, acquisition_index=None)
        for other, index in self.indices.items():
            if not layer.time or len(passes([unindexed, replace(other, acquisition_index=None)])) == 1:
                yield other, index

    def _find_conflicts(self, layers: list[Layer]) -> Iterator[tuple[Layer, Layer]]:
        """Yield each of `layers` with each assigned layer that is another acquisition of the same footprint."""
        for layer in layers:
            for other in (self.layers[position] for position in self._grid_index.near(layer.grid)):
                if other in self.indices and self._is_other_acquisition(layer, other):
                    yield layer, other

    def _is_other_acquisition(self, layer: Layer, other: Layer) -> bool:
        if not _needs_comparison(layer, other):
            return False
        is_version = is_same_start(layer, other)
        newer, older = sort_newest_first([layer, other])
        overlap = self._compare(newer, older)
        if overlap is None:
            return False
        if not overlap.is_conflict:
            if overlap.older_adds_pixels or not is_version or get_name_words(layer) != get_name_words(other):
                self.compared.update((layer, other))
            return False
        if not (reason := _find_ambiguity(layer, other)):
            if is_version:
                warn(f"{older.location} is superseded by {newer.location}, which is newer and has the same start time.")
            return not is_version
        if layer in self.stored and other in self.stored:
            return False
        first, second = sorted((layer, other), key=lambda suspect: -len(get_name_words(suspect)))
        raise make_clash_error(first, second, f"contain different {layer.variable} pixels, and {reason}")

    def _compare(self, newer: Layer, older: Layer) -> _Overlap | None:
        """Return how two layers relate where they overlap, or None if they share a seam at most."""
        newer_window = Window.from_shape(newer.grid.shape)
        older_window = newer.grid.window_of(older.grid)
        if older_window is None:
            return None
        shared_window = newer_window & older_window
        max_fraction = _get_max_seam_fraction(newer, older)
        # A bbox may contain little but a seam, so the footprints of the whole images also count.
        grid_pairs = (newer.grid, older.grid), (newer.uncut_grid, older.uncut_grid)
        if any(_is_seam(*grids, max_fraction) for grids in grid_pairs):
            return None
        newer_source = self.get_readable(newer)
        older_source = self.get_readable(older)
        if newer_source is None or older_source is None:
            return None if newer in self.stored and older in self.stored else _Overlap(True, True)
        for block_count in BLOCK_COUNTS:
            newer_sample = self._read_sample(newer_source, shared_window, block_count)
            older_sample = self._read_sample(older_source, shared_window.relative_to(older_window), block_count)
            shared_count = _count_valid(newer_sample - older_sample)
            if shared_count:
                break
        # Pixels outside `shared_window` are assumed to be valid.
        newer_count = _count_valid(newer_sample) + newer_sample.size * (newer_window.size / shared_window.size - 1)
        older_count = _count_valid(older_sample) + older_sample.size * (older_window.size / shared_window.size - 1)
        is_seam = shared_count <= max_fraction * min(newer_count, older_count)
        return _Overlap(not is_seam and not _has_same_speckle(newer_sample, older_sample), older_count > shared_count)


def _get_max_seam_fraction(layer: Layer, other: Layer) -> float:
    """The images of two satellites are never slices of one pass, so they have no seam."""
    platforms = {find_platform("/".join(files.split_path(one.location)[:-3:-1])) for one in (layer, other)}
    if len(platforms - {""}) > 1:
        return 0
    if _is_same_orbit_and_day(layer, other) and layer.uncut_grid.window_of(other.uncut_grid) is None:
        return 1  # tiles in two UTM zones may overlap by any amount, and resampling has changed their speckle
    is_one_pass = has_time_of_day(layer) or _is_same_orbit_and_day(layer, other)
    return _MAX_SEAM_FRACTION_IN_PASS if is_one_pass else _MAX_SEAM_FRACTION


def _is_same_orbit_and_day(layer: Layer, other: Layer) -> bool:
    """A satellite passes along a relative orbit at most once a day."""
    return bool(layer.time and layer.orbit) and layer.orbit == other.orbit and not has_time_of_day(layer)


def _is_seam(grid: Grid, other: Grid, max_fraction: float) -> bool:
    """Whether two aligned grids share at most `max_fraction` of the smaller one."""
    window = Window.from_shape(grid.shape)
    other_window = grid.window_of(other)
    if other_window is None:
        return False
    return (window & other_window).size <= max_fraction * min(window.size, other_window.size)


def _count_valid(sample: Image) -> int:
    return int(np.count_nonzero(~np.isnan(sample)))


def _has_same_speckle(first_sample: Image, second_sample: Image) -> bool:
    differences = first_sample - second_sample
    offset = get_median(differences)
    residual = get_median(np.abs(differences - offset))
    max_residual = _MAX_RESIDUAL * measure_contrast(first_sample) + _ROUNDING_DB
    return abs(offset) <= _MAX_CALIBRATION_OFFSET_DB and residual <= max_residual


def _needs_comparison(layer: Layer, other: Layer) -> bool:
    """Whether one layer could hide the other, and no provider's metadata show that they are one acquisition."""
    if layer.variable != other.variable or not (layer.is_backscatter and other.is_backscatter):
        return False
    if all(has_time_of_day(one) and _has_provider_metadata(one) for one in (layer, other)):
        is_same_scene = layer.burst == other.burst and is_same_start(layer, other)
        if not is_same_scene or get_name_words(layer) == get_name_words(other):
            return False
    # `is_plain_repeat` and an archive's screening report mixed calibrations.
    return not (layer.calibration and other.calibration and layer.calibration != other.calibration)


def _has_provider_metadata(layer: Layer) -> bool:
    """Whether a layer's metadata identify its pass. HyP3 states no orbit, but its products are all of Sentinel-1."""
    return bool(layer.processed or (layer.product and layer.orbit) or layer.product == "HyP3")


def _find_ambiguity(layer: Layer, other: Layer) -> str:
    """Return why two conflicting layers are neither two acquisitions nor two versions of one, or "" if they are."""
    if not layer.time or is_dated_by_shared_directory(layer, other):
        return "their names have no dates"
    words = get_name_words(layer)
    other_words = get_name_words(other)
    if words < other_words or other_words < words or (is_same_start(layer, other) and words != other_words):
        return "their names suggest two kinds of image"
    if is_same_start(layer, other) and not (layer.grid.transform or layer.grid.is_in_radar_geometry):
        return "they have no georeferencing"
    return ""


def make_clash_error(layer: Layer, other: Layer, problem: str) -> ClashError:
    advice = _ADVICE if layer.time else GIVE_DATES
    return ClashError(f"{layer.location} and {other.location} {problem}. {advice}", (layer, other))
