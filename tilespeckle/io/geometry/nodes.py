"""Interpolate pixel coordinates between the projected nodes of a coarse lattice, since projecting each pixel is slow.

Nodes are grouped in blocks aligned to the output grid, so a pixel's coordinates do not depend on the requested window.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tilespeckle.io.geometry.models import GeolocationModel, GroundPoints, PixelCoordinates, pixels_to_ground
from tilespeckle.io.metadata.grid import Grid
from tilespeckle.kernels.jit import kernel
from tilespeckle.kernels.resample import Positions
from tilespeckle.speckle import Image, Values
from tilespeckle.window import Window

BLOCK_SIZE = 512  # in pixels along each axis
NODE_SPACING = 32  # in pixels
_NO_HEIGHTS = np.empty((0, 0), np.float32)
_COLUMN_FRACTIONS = np.arange(NODE_SPACING) / NODE_SPACING  # each pixel's relative position between two nodes


def iterate_blocks(window: Window) -> Iterator[Window]:
    return window.align_to(BLOCK_SIZE).split((BLOCK_SIZE, BLOCK_SIZE))


def get_node_points(grid: Grid, block: Window) -> GroundPoints:
    """Return the map coordinates of the nodes of ``block`` in ``grid``."""
    rows, columns = np.mgrid[block.top : block.bottom + 1 : NODE_SPACING, block.left : block.right + 1 : NODE_SPACING]
    return pixels_to_ground(grid, PixelCoordinates(rows + 0.5, columns + 0.5))


@kernel
def _interpolate_bilinear(nodes: Values, top: int, left: int, height_fractions: Image, out: Values) -> None:
    """Fill ``out``, which starts at ``(top, left)``, by interpolating ``nodes[0] + height_fractions * nodes[1]``."""
    for y in range(out.shape[0]):
        row = (top + y) // NODE_SPACING
        row_fraction = (top + y) % NODE_SPACING / NODE_SPACING
        for cell in range(left // NODE_SPACING, (left + out.shape[1] - 1) // NODE_SPACING + 1):
            west = nodes[0, row, cell] + row_fraction * (nodes[0, row + 1, cell] - nodes[0, row, cell])
            east = nodes[0, row, cell + 1] + row_fraction * (nodes[0, row + 1, cell + 1] - nodes[0, row, cell + 1])
            west_delta = nodes[1, row, cell] + row_fraction * (nodes[1, row + 1, cell] - nodes[1, row, cell])
            east_delta = nodes[1, row, cell + 1] + row_fraction * (
                nodes[1, row + 1, cell + 1] - nodes[1, row, cell + 1]
            )
            start = max(cell * NODE_SPACING, left)
            end = min((cell + 1) * NODE_SPACING, left + out.shape[1])
            target = out[y][start - left : end - left]
            column_fractions = _COLUMN_FRACTIONS[start % NODE_SPACING :]
            for x in range(len(target)):
                target[x] = west + column_fractions[x] * (east - west)
            if len(height_fractions):
                row_height_fractions = height_fractions[y][start - left :]
                for x in range(len(target)):
                    target[x] += row_height_fractions[x] * (
                        west_delta + column_fractions[x] * (east_delta - west_delta)
                    )


def interpolate_nodes(
    nodes: Values, window: Window, deltas: Values | None = None, height_fractions: Image = _NO_HEIGHTS
) -> Values:
    """Return ``nodes + height_fractions * deltas``, interpolated at the pixels of ``window``.

    ``window`` is relative to the block's corner. ``height_fractions`` has one value for each of its pixels.
    """
    stacked_nodes = np.array([nodes, 0 * nodes if deltas is None else deltas], np.float64)
    out = np.empty(window.shape)
    _interpolate_bilinear(stacked_nodes, window.top, window.left, height_fractions, out)
    return out


class ProjectedNodes(NamedTuple):
    """The image coordinates of a block's nodes. They are so nearly linear in height that two heights suffice."""

    model: GeolocationModel
    at_min_height: PixelCoordinates
    deltas: PixelCoordinates | None = None  # from the block's minimum height to its maximum
    min_height: float = 0.0
    height_range: float = 1.0

    @classmethod
    def from_nodes(cls, model: GeolocationModel, nodes: GroundPoints, heights: Image | None = None) -> ProjectedNodes:
        if heights is None:
            return cls(model, model.project_points(nodes))
        min_height, max_height = (float(ufunc.reduce(heights, axis=None)) for ufunc in (np.fmin, np.fmax))
        height_range = max(max_height - min_height, 1.0)
        low = model.project_points(nodes, np.array(min_height))
        high = model.project_points(nodes, np.array(min_height + height_range))
        return cls(model, low, PixelCoordinates(*np.subtract(high, low)), min_height, height_range)

    def get_positions(self, window: Window, heights: Image | None = None) -> Positions | None:
        """Return the image position of each pixel of ``window`` in the block, or None if all are outside the image."""
        height_fractions = _NO_HEIGHTS
        if heights is not None:
            height_fractions = (heights[window.slices] - self.min_height) / self.height_range
        deltas = self.deltas or (None, None)
        axes = zip(self.at_min_height, deltas, strict=True)
        coordinates = PixelCoordinates(
            *(interpolate_nodes(nodes, window, delta, height_fractions) for nodes, delta in axes)
        )
        self.model.to_pixels(coordinates)
        return Positions.from_coordinates(self.model.grid.shape, *coordinates)
