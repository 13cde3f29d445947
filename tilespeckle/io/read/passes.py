"""Sorting layers into dates: which are the same scene twice, and which are slices of one pass."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Sequence
from datetime import datetime, timedelta

from tilespeckle.io.metadata import names
from tilespeckle.io.metadata.reasons import Reason
from tilespeckle.io.read.formats import READERS
from tilespeckle.io.read.layer import ClashError, Layer, identity
from tilespeckle.io.storage import files
from tilespeckle.window import Window

_SAME_SCENE = timedelta(seconds=2)  # reprocessing can move the start a little
_CUT_ANEW = timedelta(seconds=10)  # or cut the scene anew. The next slice starts 25 s later
_SAME_PASS = timedelta(minutes=3)
SAME_PASS_OF_ORBIT = timedelta(minutes=20)

GIVE_DATES = (
    "Put dates in the names (20240131, 2024-01-31, 31Jan2024), or give them with `--dates` (`dates=`): one "
    "for each image in order, or their spelling in the names, such as %d.%m.%y."
)


def _when(layer: Layer) -> datetime:
    return layer.time or datetime.min


def _recency(layer: Layer) -> tuple[object, ...]:
    """A key that is greatest for the newest processing."""
    return layer.processed or datetime.min, layer.stamp.modified, layer.location


def sort_newest_first(layers: Iterable[Layer]) -> list[Layer]:
    return sorted(layers, key=_recency, reverse=True)


def has_time_of_day(layer: Layer) -> bool:
    """A date with no time of day is read as midnight."""
    return _when(layer).time() != datetime.min.time()


def is_same_start(layer: Layer, other: Layer) -> bool:
    """Whether two layers have times of day as close as those of two processings of one scene."""
    return has_time_of_day(layer) and abs(_when(layer) - _when(other)) <= _CUT_ANEW


def is_dated_by_shared_directory(layer: Layer, other: Layer) -> bool:
    """Whether the only source of two layers' date is their directory's name, which may be that of a download."""
    is_same_directory = files.get_parent(layer.path) == files.get_parent(other.path)
    return layer.why.get("time") == Reason.DIRECTORY_NAME and is_same_directory and not layer.product


def get_name_words(layer: Layer) -> set[str]:
    """Return the words in an image's file name that describe its content. The set is empty for a product."""
    return (
        names.kind(files.get_name(layer.location).rpartition(".")[0]) if READERS[layer.format].single_images else set()
    )


def _get_acquisition(layer: Layer) -> int:
    return layer.acquisition_index or 0


def _is_same_band(layer: Layer, other: Layer) -> bool:
    is_same_acquisition = _get_acquisition(layer) == _get_acquisition(other)
    return is_same_acquisition and (layer.variable, layer.burst) == (other.variable, other.burst)


def _belongs_to_pass(layer: Layer, date: list[Layer]) -> bool:
    if _get_acquisition(layer) != _get_acquisition(date[0]):
        return False
    for other in date:
        pairs = (layer.orbit, other.orbit), (layer.heading, other.heading)
        if any(ours and theirs and ours != theirs for ours, theirs in pairs):
            return False
        if layer.step != other.step and (layer.path == other.path or layer.time is None):
            return False  # different time steps of a cube are never merged
    known = layer.orbit is not None and layer.orbit == date[-1].orbit
    return _when(layer) - _when(date[-1]) <= (SAME_PASS_OF_ORBIT if known else _SAME_PASS)


def passes(layers: Sequence[Layer]) -> list[list[Layer]]:
    """The layers of each pass, in order of time. Within a pass, earlier and then newer layers come first."""

    def get_sort_key(layer: Layer) -> tuple[object, ...]:
        return _when(layer), _get_acquisition(layer), layer.step or 0, layer.heading

    dates: list[list[Layer]] = []
    for layer in sorted(sort_newest_first(layers), key=get_sort_key):
        date = next((date for date in dates[-4:] if _belongs_to_pass(layer, date)), None)
        if date is None:
            dates.append([layer])
        else:
            date.append(layer)
    return list(map(_with_newer_cuts_first, dates))


def _with_newer_cuts_first(date: list[Layer]) -> list[Layer]:
    """The first layer that has a value gives it, so a scene that was processed again goes before its older self."""
    ordered: list[Layer] = []
    for layer in date:
        is_older = [_recency(layer) > _recency(other) and _is_cut_anew(layer, other) for other in ordered]
        ordered.insert(is_older.index(True) if any(is_older) else len(ordered), layer)
    return ordered


def _is_cut_anew(layer: Layer, other: Layer) -> bool:
    """Whether two layers show mostly the same ground, from starts a few seconds apart."""
    if not _is_same_band(layer, other) or layer.time == other.time:
        return False
    if abs(_when(layer) - _when(other)) > _CUT_ANEW or not (place := layer.grid.window_of(other.grid)):
        return False
    whole = Window.from_shape(layer.grid.shape)
    return 2 * (whole & place).size > min(whole.size, place.size)


def places(layer: Layer) -> tuple[Hashable, Hashable]:
    """A layer takes another's place if it is the same file written anew, or the same band given another date."""
    return (layer.location, layer.variable, layer.time), (layer.location, layer.stamp, layer.address)


def unaccounted(stored: Iterable[Layer], present: Collection[Layer], given_up: Collection[Hashable]) -> list[Layer]:
    """The stored layers that are neither present nor given up, and whose place no present layer has taken."""
    accounted = {*given_up, *map(identity, present)}
    taken = {place for layer in present for place in places(layer)}
    return [layer for layer in stored if identity(layer) not in accounted and taken.isdisjoint(places(layer))]


def supersedes(layer: Layer, other: Layer) -> bool:
    """Whether a layer is another processing of the scene that ``other`` is, and can stand for all of it."""
    if not _is_same_band(layer, other) or abs(_when(layer) - _when(other)) > _CUT_ANEW:
        return False
    place = layer.grid.window_of(other.grid)
    return _same_scene(layer, other) or (place is not None and place & Window.from_shape(layer.grid.shape) == place)


def repeats(date: Sequence[Layer]) -> dict[Layer, Layer]:
    """Map each layer of a pass that is an older copy of another to the newer one."""
    kept: list[Layer] = []
    older = {}
    for layer in sort_newest_first(date):
        if newer := next((other for other in kept if _same_scene(layer, other)), None):
            older[layer] = newer
        else:
            kept.append(layer)
    return older


def _same_scene(layer: Layer, other: Layer) -> bool:
    if not _is_same_band(layer, other):
        return False
    if abs(_when(layer) - _when(other)) > _SAME_SCENE or not (place := layer.grid.window_of(other.grid)):
        return False
    whole = Window.from_shape(layer.grid.shape)
    return (whole & place).size >= 0.9 * (whole | place).size


def is_plain_repeat(layer: Layer, newer: Layer) -> bool:
    """Whether the names prove that two layers are the same scene, so that the older can be dropped.

    Otherwise they might be two slices, two passes on one day, or two kinds of image.
    """
    if layer.time is None and not layer.is_backscatter:
        return True
    if layer.time is None or is_dated_by_shared_directory(layer, newer):
        raise ClashError(
            f"{newer.location} and {layer.location} both hold {layer.variable}, and no date tells them "
            f"apart. {GIVE_DATES}",
            (newer, layer),
        )
    if layer.calibration and newer.calibration and layer.calibration != newer.calibration:
        raise ClashError(
            f"{newer.location} and {layer.location} hold {layer.variable} of one date in two calibrations. "
            "Give a pattern that matches only one kind.",
            (newer, layer),
        )
    if layer.acquisition_index is not None and newer.acquisition_index is not None:
        return False  # their pixels were compared, and the mosaic needs both
    are_images = all(READERS[one.format].single_images for one in (layer, newer))
    return has_time_of_day(layer) and (not are_images or get_name_words(layer) == get_name_words(newer))
