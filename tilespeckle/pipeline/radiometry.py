"""The first steps of every tile: stored numbers to values, and values to intensity. Also a sample of the values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import cycle
from typing import ClassVar

import numpy as np

from tilespeckle.kernels import zeros
from tilespeckle.kernels.lattice import SPACING
from tilespeckle.kernels.units import extract_positive_block, find_nonpositive_bounds, to_intensity, to_signed_intensity
from tilespeckle.kernels.zeros import OffsetIntensity
from tilespeckle.speckle import Image, Units, Values
from tilespeckle.tiling import tasks
from tilespeckle.tiling.geometry import sample_parts
from tilespeckle.tiling.source import Derived, InMemory, Part, Plane, Source
from tilespeckle.values import digest
from tilespeckle.window import Window

_ROUNDS = 3
_PIXELS = 1 << 17


def decode(stored: Values, nodata: Sequence[float], scale: float, offset: float, *, in_place: bool = False) -> Values:
    """Stored numbers as float32 or complex64 values: scaled, with NaN for nodata and for masked pixels."""
    numbers = np.ma.getdata(stored)
    with np.errstate(over="ignore", invalid="ignore"):  # markers of nodata lie at the ends of their types
        gaps = [numbers == value for value in nodata]
        values = numbers if (scale, offset) == (1, 0) else numbers * scale + offset
        values = values.astype(np.complex64 if numbers.dtype.kind == "c" else np.float32, copy=False)
    for gap in (*gaps, np.ma.getmask(stored)):
        if gap.any():
            values = values.copy() if values is numbers and not in_place else values
            np.copyto(values, np.nan, where=gap)
    return values


@dataclass(frozen=True, eq=False)
class Decoded(Derived):
    """Floating-point values, with scale and offset applied and NaN for the declared nodata."""

    nodata: tuple[float, ...] = ()
    scale: float = 1.0
    offset: float = 0.0

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.complex64 if self.base.dtype.kind == "c" else np.float32)

    def read(self, plane: Plane, window: Window) -> Values:
        return decode(self.base.read(plane, window), self.nodata, self.scale, self.offset)

    def fingerprint(self, plane: Plane) -> str:
        return digest(self.nodata, self.scale, self.offset, self.base.fingerprint(plane))


@dataclass(frozen=True, eq=False)
class Intensity(Derived):
    """Intensity above zero, or NaN. Round zeros and negatives that are measurements, it stands on a pedestal."""

    revision: ClassVar[int] = 2  # raise it whenever the same input comes to give other intensities, or the reverse

    units: Units  # of the base
    keeps_dark: bool = False  # whether zeros and negatives can be measurements. If not, they are all nodata

    def needs(self, part: Part) -> Part:
        return Part(part.planes, _for_pedestal(part.window)) if self.keeps_dark else part

    def usual_input_parts(self, part: Part) -> tuple[Part, ...]:
        return (part,)

    def read(self, plane: Plane, window: Window) -> Image:
        return self.padded(plane, window)

    def padded(self, plane: Plane, window: Window) -> Image:
        return self.raised(plane, window).intensity

    def raised(self, plane: Plane, window: Window) -> OffsetIntensity:
        """Most windows have no dark pixel near them. Only round those is more read."""
        influence = (zeros.PEDESTAL_RADIUS * self.keeps_dark,) * 2
        seen = window.pad(influence) & self.extent
        if not (window & self.extent).size:
            return OffsetIntensity(np.full(window.shape, np.nan, np.float32))
        values = to_intensity(self.base.read(plane, seen), self.units)
        block = extract_positive_block(values, window.relative_to(seen))
        if not self.keeps_dark or not (dark := find_nonpositive_bounds(values)).size:
            return OffsetIntensity(block)

        touched = Window.from_shape(dark.shape, seen.top + dark.top, seen.left + dark.left).pad(influence) & window
        found = zeros.add_pedestal(to_signed_intensity(self.base.padded(plane, _for_pedestal(touched)), self.units))
        at = touched.get_slices_in(touched.align_to(SPACING))
        block[touched.get_slices_in(window)] = found.intensity[at]
        if found.pedestal is None:
            return OffsetIntensity(block)
        pedestal = np.zeros_like(block)
        pedestal[touched.get_slices_in(window)] = found.pedestal[at]
        return OffsetIntensity(block, pedestal)

    def fingerprint(self, plane: Plane) -> str:
        return digest(self.units, self.base.fingerprint(plane), *(["keeps dark"] if self.keeps_dark else []))


def _by_itself(units: Units, keeps_dark: bool, values: Values) -> Image:
    return Intensity(InMemory(values), units, keeps_dark).padded((), Window.from_shape(values.shape))


def on_intensity[T](function: Callable[..., T], intensities: Sequence[Intensity]) -> Callable[..., T]:
    """A function of blocks of intensity, made to take blocks of their bases. A sample then reads no margin.

    The blocks come from the ``intensities`` by turns.
    """
    return partial(_converting, function, [partial(_by_itself, one.units, one.keeps_dark) for one in intensities])


def _converting[T](function: Callable[..., T], conversions: Sequence[Callable[[Values], Image]], *blocks: Values) -> T:
    return function(*(convert(block) for convert, block in zip(cycle(conversions), blocks)))


def _for_pedestal(window: Window) -> Window:
    return window.align_to(SPACING).pad((zeros.MARGIN, zeros.MARGIN))


def sample_values(values: Source, planes: Sequence[Plane], *, in_task: bool = False) -> list[Values]:
    """Blocks on a lattice, refined while they hold too little. Within a task they are read without further tasks."""
    found: list[Values] = []
    for round in range(_ROUNDS):
        parts = sample_parts(values.shape, planes, round)
        side = max(int((_PIXELS / max(len(parts), 1)) ** 0.5), 16)
        parts = [Part(p, w & Window.from_shape((side, side), w.top, w.left)) for p, w in parts]
        found += [values.read(p[0], w) for p, w in parts] if in_task else tasks.blocks(values, parts)
        if sum(np.count_nonzero(np.nan_to_num(block)) for block in found) > _PIXELS // 32:
            break
    return found
