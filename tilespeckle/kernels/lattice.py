"""Fast means over large windows: sums at the nodes of a coarse lattice, and interpolation between the nodes.

Nodes are ``SPACING`` apart, starting ``SPACING`` from a plane's corner. Each weights the pixels by a tent (triangular)
function that extends to the adjacent nodes. The sides of a plane must be multiples of ``SPACING``.
"""

from __future__ import annotations

import numpy as np

from tilespeckle.kernels.jit import inline, kernel
from tilespeckle.kernels.simd import LANES, Vec, full, load, muladd, store, where
from tilespeckle.speckle import Image

SPACING = LANES
_RAMP = ((np.arange(SPACING) + 0.5) / SPACING).astype(np.float32)
_NODE_WEIGHTS = np.array([_RAMP[::-1], _RAMP])  # of the nodes before and after each pixel of a cell

TentSums = tuple[Vec, Vec]  # the sums for the node rows above and below a row of cells


def allocate_tent_rows(plane: Image) -> Image:
    """Allocate an array for the tent-weighted sums along the columns of ``plane``, with one row per node row.

    The first and the last row are on the edges of ``plane``, and cover half a tent.
    """
    column_sums = np.empty((len(plane) // SPACING + 1, plane.shape[1]), np.float32)
    column_sums[0] = 0
    return column_sums


@inline
def load_tent_sums(column_sums: Image, cell_row: int, x: int) -> TentSums:
    return load(column_sums, cell_row, x), full(0)


@inline
def add_to_tent_sums(sums: TentSums, value: Vec, is_valid: Vec, row_in_cell: int) -> TentSums:
    above, below = sums
    weight_below = (row_in_cell + 0.5) / SPACING
    above = where(is_valid, muladd(value, 1 - weight_below, above), above)
    below = where(is_valid, muladd(value, weight_below, below), below)
    return above, below


@inline
def store_tent_sums(column_sums: Image, cell_row: int, x: int, sums: TentSums) -> None:
    store(column_sums, cell_row, x, sums[0])
    store(column_sums, cell_row + 1, x, sums[1])


@kernel
def _sum_vertically(plane: Image, total: Image, weight: Image) -> None:
    for cell_row in range(len(plane) // SPACING):
        for x in range(0, plane.shape[1], LANES):
            value_sums = load_tent_sums(total, cell_row, x)
            weight_sums = load_tent_sums(weight, cell_row, x)
            for row in range(SPACING):
                value = load(plane, cell_row * SPACING + row, x)
                value_sums = add_to_tent_sums(value_sums, value, value == value, row)
                weight_sums = add_to_tent_sums(weight_sums, full(1), value == value, row)
            store_tent_sums(total, cell_row, x, value_sums)
            store_tent_sums(weight, cell_row, x, weight_sums)


@kernel
def _sum_horizontally(column_sums: Image, nodes: Image) -> None:
    for y in range(nodes.shape[0]):
        for node in range(nodes.shape[1]):
            values = column_sums[y + 1][node * SPACING :]
            total = np.float32(0)
            for n in range(SPACING):
                total += (values[n] + values[2 * SPACING - 1 - n]) * _RAMP[n]
            nodes[y, node] = total


def reduce_tent_rows(column_sums: Image) -> Image:
    """Return the sum at each node, from ``column_sums`` that were allocated by `allocate_tent_rows` and filled."""
    nodes = np.empty((len(column_sums) - 2, column_sums.shape[1] // SPACING - 1), np.float32)
    _sum_horizontally(column_sums, nodes)
    return nodes


def compute_node_sums(plane: Image) -> tuple[Image, Image]:
    """Return the weighted sum of the non-NaN pixels of ``plane`` around each node, and the sum of their weights."""
    total = allocate_tent_rows(plane)
    weight = allocate_tent_rows(plane)
    _sum_vertically(plane, total, weight)
    return reduce_tent_rows(total), reduce_tent_rows(weight)


def compute_node_means(plane: Image) -> Image:
    """Return the weighted mean of ``plane`` at each node. It is valid at the four nodes around any non-NaN pixel."""
    total, weight = compute_node_sums(plane)
    with np.errstate(invalid="ignore"):
        return total / weight


def sum_adjacent_nodes(sums: Image) -> Image:
    """Return the sum of each node of ``sums`` and its eight neighbours, without the outermost nodes."""
    vertical_sums = sums[:-2] + sums[1:-1] + sums[2:]
    return vertical_sums[:, :-2] + vertical_sums[:, 1:-1] + vertical_sums[:, 2:]


def compute_wide_node_means(plane: Image) -> Image:
    """Like `compute_node_means`, but with twice the radius and so half the noise, and without the outermost nodes."""
    total, weight = compute_node_sums(plane)
    with np.errstate(invalid="ignore"):
        return sum_adjacent_nodes(total) / sum_adjacent_nodes(weight)


@kernel
def _interpolate_horizontally(nodes: Image, rows: Image) -> None:
    left_weights = load(_NODE_WEIGHTS, 0, 0)
    right_weights = load(_NODE_WEIGHTS, 1, 0)
    for y in range(len(rows)):
        for node in range(nodes.shape[1] - 1):
            store(rows, y, node * SPACING, left_weights * nodes[y, node] + right_weights * nodes[y, node + 1])


@kernel
def _interpolate_vertically(rows: Image, out: Image) -> None:
    for y in range(out.shape[0]):
        weight_below = (y % SPACING + 0.5) / SPACING
        for x in range(0, out.shape[1], LANES):
            above = load(rows, y // SPACING, x)
            below = load(rows, y // SPACING + 1, x)
            store(out, y, x, muladd(above, 1 - weight_below, below * weight_below))


def interpolate_nodes(nodes: Image) -> Image:
    """Return the bilinear interpolation of ``nodes`` over their original plane, without ``SPACING`` on each side."""
    rows = np.empty((len(nodes), (nodes.shape[1] - 1) * SPACING), np.float32)
    _interpolate_horizontally(np.ascontiguousarray(nodes), rows)
    out = np.empty(((len(nodes) - 1) * SPACING, rows.shape[1]), np.float32)
    _interpolate_vertically(rows, out)
    return out


def compute_wide_mean(plane: Image) -> Image:
    """Return the local mean of the non-NaN pixels of ``plane``. It is valid in each cell adjacent to such a pixel."""
    total, weight = compute_node_sums(plane)
    with np.errstate(invalid="ignore"):
        interpolated_total = interpolate_nodes(total)
        return np.divide(interpolated_total, interpolate_nodes(weight), out=interpolated_total)
