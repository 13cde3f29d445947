"""Rectangles of pixels, and the slice arithmetic between them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Shape = tuple[int, int]


def round_up(value: int, multiple: int) -> int:
    return -(-value // multiple) * multiple


@dataclass(frozen=True, slots=True)
class Window:
    """Rows ``top:bottom`` and columns ``left:right``. It may extend beyond the image."""

    top: int
    left: int
    bottom: int
    right: int

    def get_hash_key(self) -> tuple[str, dict[str, object]]:
        return "Window", {"top": self.top, "left": self.left, "bottom": self.bottom, "right": self.right}

    @classmethod
    def from_shape(cls, shape: tuple[int, ...], top: int = 0, left: int = 0) -> Window:
        """Return the window of an array of ``shape`` (its last two dimensions) that starts at (``top``, ``left``)."""
        return cls(top, left, top + shape[-2], left + shape[-1])

    @classmethod
    def from_mask(cls, mask: NDArray[np.bool_], top: int = 0, left: int = 0) -> Window:
        """Return the bounding window of the set pixels of a non-empty ``mask`` that starts at (``top``, ``left``)."""
        rows = np.flatnonzero(mask.any(axis=1)).tolist()
        columns = np.flatnonzero(mask.any(axis=0)).tolist()
        return cls(top + rows[0], left + columns[0], top + rows[-1] + 1, left + columns[-1] + 1)

    @property
    def shape(self) -> Shape:
        return max(self.bottom - self.top, 0), max(self.right - self.left, 0)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    @property
    def ranges(self) -> tuple[Shape, Shape]:
        """The row range and the column range, which rasterio accepts as a window."""
        return (self.top, self.bottom), (self.left, self.right)

    def __and__(self, other: Window) -> Window:
        return Window(
            max(self.top, other.top),
            max(self.left, other.left),
            min(self.bottom, other.bottom),
            min(self.right, other.right),
        )

    def __or__(self, other: Window) -> Window:
        return Window(
            min(self.top, other.top),
            min(self.left, other.left),
            max(self.bottom, other.bottom),
            max(self.right, other.right),
        )

    def pad(self, halo: Shape) -> Window:
        """Return this window extended by ``halo`` rows and columns on each side."""
        return Window(self.top - halo[0], self.left - halo[1], self.bottom + halo[0], self.right + halo[1])

    def align_to(self, step: int) -> Window:
        """Return the smallest window that contains this one and whose edges are multiples of ``step``."""
        top = self.top // step * step
        left = self.left // step * step
        return Window(top, left, round_up(self.bottom, step), round_up(self.right, step))

    def relative_to(self, outer: Window) -> Window:
        """Return this window in coordinates whose origin is the corner of ``outer``."""
        return Window.from_shape(self.shape, self.top - outer.top, self.left - outer.left)

    def get_slices_in(self, outer: Window) -> tuple[slice, slice]:
        """Return the slices that select this window from an array that covers ``outer``."""
        return self.relative_to(outer).slices

    def split(self, shape: Shape) -> Iterator[Window]:
        """Yield tiles no larger than ``shape`` that cover this window, in row-major order."""
        for top in range(self.top, self.bottom, shape[0]):
            for left in range(self.left, self.right, shape[1]):
                yield Window.from_shape(shape, top, left) & self
