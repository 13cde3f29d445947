"""What a store keeps so that its inputs can be deleted: its latest dates as they came, and their pool.

Each item is named by what it holds, and is whole once its last record is written. So any of them can be added or
removed at any time, and the manifest does not list them.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from tilespeckle.archive.stacks import Stack
from tilespeckle.io.read.layer import Layer, identity
from tilespeckle.io.read.mosaic import Mosaic, Placed, noise_floor_of
from tilespeckle.io.storage.folder import Directory
from tilespeckle.io.storage.lock import Lock
from tilespeckle.pipeline.filtered import Filtered
from tilespeckle.pipeline.series import Step
from tilespeckle.progress import Progress
from tilespeckle.speckle import Values
from tilespeckle.store.layout import Layout
from tilespeckle.store.reading import StoredPlane
from tilespeckle.store.records import RECENT, Checksums, Slot, write_checksums
from tilespeckle.store.tiles import Target, TileWriter, count_tiles, missing_tiles
from tilespeckle.temporal.interfaces import StridedFilter
from tilespeckle.tiling.channels import Channels
from tilespeckle.tiling.geometry import choose_tile
from tilespeckle.tiling.source import Derived, Part, Plane, Source, with_roots
from tilespeckle.values import digest
from tilespeckle.window import Window

_ARRAY = "pixels"


@dataclass(frozen=True, eq=False)
class PoolPlanes(Derived):
    """The pool of one step."""

    base: Filtered
    step: Step

    @property
    def shape(self) -> tuple[int, ...]:
        return self.step.method.aggregate_plane_count * len(self.step.record.channels), *self.base.shape[-2:]

    @property
    def groups(self) -> tuple[tuple[Plane, ...], ...]:
        return (self.planes,)

    def needs(self, part: Part) -> Part:
        return Part(self.step.planes, part.window)

    def stream(self, part: Part) -> Iterator[Values]:
        assert isinstance(self.step.method, StridedFilter)  # no other method stores its aggregates
        planes = self.base.pool(self.step.dates[0], part.window)
        inner = part.window.get_slices_in(self.step.method.get_aggregate_window(part.window))
        return (planes[index][inner] for (index,) in part.planes)

    def read(self, plane: Plane, window: Window) -> Values:
        return next(self.stream(Part((plane,), window)))

    def fingerprint(self, plane: Plane) -> str:
        return digest(self.base.fingerprint(self.step.planes[0]), plane)


def name_of_copy(layer: Layer) -> str:
    return digest(identity(layer))


@dataclass(frozen=True)
class Item:
    folder: Directory
    source: Source  # of three dimensions

    @classmethod
    def copy_of(cls, layer: Layer, store: Directory) -> Item:
        shape, kind = layer.grid.shape, "complex64" if layer.is_complex else "float32"
        alone = Mosaic(((Placed(layer, Window.from_shape(shape)),),), shape, False, None, kind)
        return cls(store / RECENT / name_of_copy(layer), Channels((alone,)))

    @property
    def _layout(self) -> Layout:
        return Layout(size=self.source.extent.shape, dtype=self.source.dtype.str, zarr_format=2, bound=None)

    @property
    def planes(self) -> list[StoredPlane]:
        return [StoredPlane(self.folder.url, _ARRAY, at, f"{at[0]}.json", self._layout) for at in self.source.planes]

    @property
    def is_whole(self) -> bool:
        return self.folder.get(self.planes[-1].record) is not None

    def write(self, lock: Lock, progress: Progress) -> None:
        slots, done = [Slot(_ARRAY, plane, "") for plane in self.source.planes], dict[Slot, Checksums]()
        jobs = missing_tiles({_ARRAY: Target(self.source, choose_tile(self.source), self._layout)}, slots, {})
        writer = TileWriter(self.folder, lock, {_ARRAY: self._layout}, journal=False)
        writer.write_all(jobs, done, progress("Copying recent inputs", count_tiles(jobs)))
        for slot, plane in zip(slots, self.planes, strict=True):
            write_checksums(self.folder, plane.record, self._layout, done[slot])


class Inputs:
    """The layers that can be read in this run: those among the input, and the copies of those that have gone.

    A layer whose storage gave no answer counts as readable. If it is needed and still cannot be read, the run of its
    store fails, and no date is made from less.
    """

    def __init__(self, stack: Stack) -> None:
        names = set((stack.store / RECENT).list_names())
        self._gone: dict[Layer, Layer | None] = dict.fromkeys(stack.vanished)
        self._gone |= {layer: layer for layer in stack.unreached}
        for layer in stack.vanished:
            if (item := Item.copy_of(layer, stack.store)).folder.name in names and item.is_whole:
                self._gone[layer] = _in_store(layer, item.planes[0])
            if layer not in stack.unreached and (floor := noise_floor_of(layer)):  # of which there is no copy
                self._gone[floor] = None

    def readable(self, layer: Layer) -> Layer | None:
        return self._gone.get(layer, layer)

    def of[S: Source](self, source: S) -> S:
        """A source over files, which reads copies in place of scenes that have gone, and nodata if there are none."""
        return with_roots(source, lambda mosaic: mosaic.with_layers(self.readable)) if self._gone else source


def _in_store(layer: Layer, plane: StoredPlane) -> Layer:
    """Return ``layer`` as it is read from its copy in ``plane``, which is complete, decoded and resampled."""
    return replace(
        layer,
        path=plane.store,
        format="cube",
        members=(),
        renewal=(),
        origin=(0, 0),
        warp=None,
        imaginary=None,
        channels=(),
        address=(plane.name, (("plane", 0),), ("y", "x")),
        blocks=plane.layout.cell,
        checks=(plane.record, plane.layout.model_dump_json()),
        nodata=(),
        scale=1,
        offset=0,
    )


def complete(items: Sequence[Item], lock: Lock, progress: Progress) -> None:
    for item in items:
        if not item.is_whole:
            item.write(lock, progress)
