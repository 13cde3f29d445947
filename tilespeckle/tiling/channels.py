"""Several variables as one source with a channel axis, and each of them back out of it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tilespeckle.speckle import Values
from tilespeckle.tiling.source import Derived, Part, Plane, Source
from tilespeckle.window import Shape, Window


@dataclass(frozen=True, eq=False)
class Channels(Source):
    """Floating-point sources of one shape, along a new first dimension. One with a single plane serves every date."""

    members: tuple[Source, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.members), *self.members[0].shape

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*(member.dtype for member in self.members))

    def dtype_at(self, index: int) -> np.dtype:
        return self.members[index].dtype

    @property
    def blocks(self) -> Shape:
        return max(member.blocks for member in self.members)

    @property
    def paths(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(path for member in self.members for path in member.paths))

    def footprint(self, planes: int = 1) -> int:
        return sum(member.footprint(planes) for member in self.members)

    def _own(self, plane: Plane) -> Plane:
        return plane[1 : len(self.members[plane[0]].shape) - 1]

    def read(self, plane: Plane, window: Window) -> Values:
        return self.members[plane[0]].read(self._own(plane), window)

    def padded(self, plane: Plane, window: Window) -> Values:
        return self.members[plane[0]].padded(self._own(plane), window)

    def fingerprint(self, plane: Plane) -> str:
        return self.members[plane[0]].fingerprint(self._own(plane))

    @property
    def inputs(self) -> tuple[Source, ...]:
        return self.members

    def input_parts(self, part: Part) -> tuple[Part, ...]:
        own = (dict.fromkeys(self._own(at) for at in part.planes if at[0] == n) for n in range(len(self.members)))
        return tuple(Part(tuple(planes), part.window) for planes in own)

    def with_inputs(self, *inputs: Source) -> Self:
        return replace(self, members=inputs)


def planes_of(index: int, planes: tuple[Plane, ...]) -> tuple[Plane, ...]:
    """Those planes that lie at ``index`` of the first dimension, without it."""
    return tuple(plane[1:] for plane in planes if plane[0] == index)


@dataclass(frozen=True, eq=False)
class Member(Derived):
    """One variable of a source that has several along its first dimension.

    Whoever is given several members of one base can compute them together, as the writer does.
    """

    index: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape[1:]

    @property
    def dtype(self) -> np.dtype:
        return self.base.dtype_at(self.index)

    @property
    def groups(self) -> tuple[tuple[Plane, ...], ...]:
        return tuple(own for group in self.base.groups if (own := planes_of(self.index, group)))

    def footprint(self, planes: int = 1) -> int:
        return self.base.footprint(planes)

    def needs(self, part: Part) -> Part:
        return Part(tuple((self.index, *plane) for plane in part.planes), part.window)

    def read(self, plane: Plane, window: Window) -> Values:
        return self.base.read((self.index, *plane), window)

    def stream(self, part: Part) -> Iterator[Values]:
        return self.base.stream(self.needs(part))

    def fingerprint(self, plane: Plane) -> str:
        return self.base.fingerprint((self.index, *plane))


def unwrapped(source: Source) -> tuple[Source, Plane]:
    """The source in which the work is done, and what goes before the index of a plane there."""
    return (source.base, (source.index,)) if isinstance(source, Member) else (source, ())
