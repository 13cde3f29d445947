"""Sources: arrays of planes from which a task reads any window for itself."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, cast

import numpy as np
from dask.tokenize import tokenize
from numpy.typing import DTypeLike

from tilespeckle.speckle import Image, Values
from tilespeckle.values import digest
from tilespeckle.window import Shape, Window

Plane = tuple[int, ...]  # an index into the dimensions before rows and columns
Date = tuple[Plane, ...]  # the planes that are filtered together: one for each channel


def plane_in_variable(date: Date, channel: int = 0) -> Plane:
    """Where a date lies in the variable of one of its channels."""
    return date[channel][1:]


class Part(NamedTuple):
    """One task's share of a source."""

    planes: tuple[Plane, ...]
    window: Window


class Source(ABC):
    """An array of shape (..., rows, columns). It is immutable, small when pickled, and safe in threads."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @abstractmethod
    def read(self, plane: Plane, window: Window) -> Values:
        """The values in a window that lies inside the image. The caller must not change them."""

    @abstractmethod
    def fingerprint(self, plane: Plane) -> str:
        """A text that changes when this plane's values do, and not when other planes come or go."""

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float32)

    def dtype_at(self, index: int) -> np.dtype:
        """The dtype of variable ``index``. It differs from `dtype` where only some variables are complex."""
        return self.dtype

    @property
    def blocks(self) -> Shape:
        """The shape of the storage's blocks, each of which is decoded whole. Tiles follow it."""
        return 1, 1

    @property
    def paths(self) -> tuple[str, ...]:
        """The files and folders that are read. Workers must see them, and no output may replace them."""
        return ()

    def footprint(self, planes: int = 1) -> int:
        """The bytes that a task needs for each pixel of its window, to read so many planes in turn."""
        return 2 * self.dtype.itemsize

    @property
    def extent(self) -> Window:
        return Window.from_shape(self.shape)

    @property
    def planes(self) -> tuple[Plane, ...]:
        return tuple(np.ndindex(self.shape[:-2]))

    @property
    def groups(self) -> tuple[tuple[Plane, ...], ...]:
        """The planes, in sets that `stream` gives more cheaply together than apart."""
        return tuple((plane,) for plane in self.planes)

    @property
    def inputs(self) -> tuple[Source, ...]:
        """The sources that this one is computed from."""
        return ()

    def input_parts(self, part: Part) -> tuple[Part, ...]:
        """What is read from each input to give ``part``."""
        return ()

    def usual_input_parts(self, part: Part) -> tuple[Part, ...]:
        """The same, without a margin that is read only now and then. Tiles are sized by this."""
        return self.input_parts(part)

    def with_inputs(self, *inputs: Source) -> Self:
        return self

    def check_unchanged(self, part: Part) -> None:
        """Raise if a file from which ``part`` is read has changed since it was opened."""
        for source, needed in zip(self.inputs, self.input_parts(part), strict=True):
            source.check_unchanged(needed)

    @cached_property
    def token(self) -> str:
        return digest(self.shape, str(self.dtype), [self.fingerprint(plane) for plane in self.planes])

    def stream(self, part: Part) -> Iterator[Values]:
        """The planes of a part, one at a time."""
        return (self.read(plane, part.window) for plane in part.planes)

    def padded(self, plane: Plane, window: Window) -> Values:
        """A contiguous read of a floating-point source, with NaN beyond the image's edge."""
        inside = window & self.extent
        if inside == window:
            return np.ascontiguousarray(self.read(plane, window))
        block = np.full(window.shape, np.nan, self.dtype)
        if inside.size:
            block[inside.get_slices_in(window)] = self.read(plane, inside)
        return block


@dataclass(frozen=True, eq=False)
class InMemory(Source):
    array: Values

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    def read(self, plane: Plane, window: Window) -> Values:
        return self.array[plane][window.slices]

    def fingerprint(self, plane: Plane) -> str:
        return tokenize(self.array[plane])


@dataclass(frozen=True, eq=False)
class Derived(Source):
    """A source that is computed from another of the same shape."""

    base: Source

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape

    @property
    def blocks(self) -> Shape:
        return self.base.blocks

    @property
    def paths(self) -> tuple[str, ...]:
        return self.base.paths

    def footprint(self, planes: int = 1) -> int:
        return self.base.footprint(planes) + self.dtype.itemsize

    def needs(self, part: Part) -> Part:
        """What is read from the base to give ``part``."""
        return part

    @property
    def inputs(self) -> tuple[Source, ...]:
        return (self.base,)

    def input_parts(self, part: Part) -> tuple[Part, ...]:
        return (self.needs(part),)

    def with_inputs(self, *inputs: Source) -> Self:
        return replace(self, base=inputs[0])


class DateNeeds(NamedTuple):
    """What is read from the base of a `Pooled` source to restore one date."""

    own: Part
    neighbours: Mapping[int, Part]  # by their distance in time


@dataclass(frozen=True, eq=False)
class Pooled(Derived):
    """A source that is made in two passes. The first pools some dates, and the second restores each of them.

    A date may also need its neighbours in time. Each is prepared once, for all the dates that need it.
    """

    @abstractmethod
    def dates_of(self, group: Sequence[Plane]) -> Sequence[Sequence[Date]]:
        """The dates of one of `groups`, in sets that share a pool. There are none if it passes through."""

    @property
    @abstractmethod
    def most_pooled(self) -> int:
        """The count of dates in the longest pool."""

    @abstractmethod
    def pool_needs(self, date: Date, window: Window) -> Part: ...

    @abstractmethod
    def pool(self, date: Date, window: Window) -> list[Image]:
        """What a date shares with the rest of its set."""

    @abstractmethod
    def needs_of(self, date: Date, window: Window) -> DateNeeds: ...

    @abstractmethod
    def prepared(self, date: Date, neighbour: Part) -> Sequence[Any]:
        """A neighbour of a date, as `restore` takes it."""

    @abstractmethod
    def outputs_of(self, date: Date) -> tuple[Plane, ...]: ...

    @abstractmethod
    def restore(self, date: Date, window: Window, pool: Sequence[Image], neighbours: Mapping[int, Any]) -> list[Image]:
        """The values of the planes that `outputs_of` names."""

    @property
    @abstractmethod
    def samples(self) -> list[Part]:
        """The blocks of the base from which a global statistic has yet to be taken."""

    @abstractmethod
    def fitted(self, blocks: Sequence[Values]) -> Self:
        """This source, given the blocks of `samples`."""


def roots_of(source: Source) -> list[Source]:
    """The sources that hold the stored values."""
    return [root for one in source.inputs for root in roots_of(one)] or [source]


def with_roots[S: Source](source: S, change: Callable[[Any], Source]) -> S:
    """The source with ``change(root)`` in place of each of its roots."""
    if not source.inputs:
        return cast(S, change(source))
    return source.with_inputs(*(with_roots(one, change) for one in source.inputs))


@dataclass(frozen=True, eq=False)
class Mapped(Derived):
    """``function(block)`` of each plane, from a block padded by ``halo`` to its interior.

    Interiors are whole multiples of 16 pixels a side, as the vector kernels need.
    """

    function: Callable[[Values], Values]
    halo: Shape = (0, 0)
    result: DTypeLike = np.float32

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.result)

    def needs(self, part: Part) -> Part:
        return Part(part.planes, part.window.align_to(16).pad(self.halo))

    def read(self, plane: Plane, window: Window) -> Values:
        block = self.base.padded(plane, self.needs(Part((plane,), window)).window)
        return self.function(block)[window.get_slices_in(window.align_to(16))]

    @cached_property
    def _recipe(self) -> str:
        return tokenize(self.function, self.halo)

    def fingerprint(self, plane: Plane) -> str:
        return digest(self._recipe, self.base.fingerprint(plane))
