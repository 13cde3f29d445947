"""Convert intensity to the network's inputs, and its outputs back to intensity.

The input is the *detail*: log intensity minus its wide mean, in standard deviations of the speckle. So the network is
invariant to scale.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tilespeckle.filters.base import Outputs
from tilespeckle.filters.learned.maps import ActiveRegion, FeatureMap
from tilespeckle.filters.learned.network import (
    ERROR_COUNT,
    ERROR_OFFSET,
    INPUT_MARGIN,
    KEEP_OFFSET,
    Condition,
    NetworkWeights,
    build_network,
    load_weights,
)
from tilespeckle.filters.learned.products import TILE_SIZE, MapView
from tilespeckle.kernels.elementary import exp, log
from tilespeckle.kernels.jit import inline, kernel
from tilespeckle.kernels.lattice import compute_node_means, interpolate_nodes
from tilespeckle.kernels.planes import (
    allocate_interior,
    compute_log,
    get_centre_view,
    get_vector_column,
    get_vector_indices,
)
from tilespeckle.kernels.simd import LANES, Vec, full, load, muladd, prefetch, store, where
from tilespeckle.noise.field import interpolate_along_y
from tilespeckle.speckle import Image
from tilespeckle.window import Shape, Window

MARGIN = 96  # of the planes of a `ChannelPlanes` around the result, in pixels
_DECIBELS_PER_LOG = 10 / np.log(10)


class ChannelPlanes(NamedTuple):
    """The inputs of one polarisation. A plane with no rows is absent."""

    logs: Image  # may have a larger margin than the other planes, equal on all sides
    level: Image  # subtracted from `logs` to obtain the detail
    deviation: Image  # of the log speckle, only on the rows of the noise field's corners, for `interpolate_along_y`
    bias: Image  # the mean of the log speckle, on the same rows
    guide: Image  # the detail of a less noisy image of the same scene

    @classmethod
    def from_logs(cls, logs: Image, guide: Image | None, deviation: Image, bias: Image) -> ChannelPlanes:
        """Return the planes for ``logs``, which are those of the ratio to ``guide`` unless that is None.

        Both extend ``SPACING`` pixels further than ``deviation`` and ``bias``.
        """
        if guide is None:
            return cls(logs, interpolate_nodes(compute_node_means(logs)), deviation, bias, logs[:0])
        guide_logs = compute_log(guide)
        np.copyto(guide_logs, logs, where=np.isnan(logs))
        guide_level = interpolate_nodes(compute_node_means(guide_logs))
        level = interpolate_nodes(compute_node_means(logs))
        return cls(logs, level, deviation, bias, get_centre_view(guide_logs, guide_level.shape) - guide_level)


@inline
def _get_extra_margin(band: ChannelPlanes) -> int:
    """Return the number of pixels by which ``band.logs`` extends beyond the other planes."""
    return (len(band.logs) - len(band.level)) // 2


@inline
def load_features(band: ChannelPlanes, y: int, x: int) -> tuple[Vec, Vec, Vec, Vec]:
    """Return the unbiased level, the deviation, and the normalised details of the pixel and guide at (``y``, ``x``)."""
    margin = _get_extra_margin(band)
    level = load(band.level, y, x) - interpolate_along_y(band.bias, y, x)
    deviation = interpolate_along_y(band.deviation, y, x)
    scale = 1 / deviation
    guide = full(0)
    if len(band.guide):
        guide = load(band.guide, y, x) * scale
    return level, deviation, (load(band.logs, y + margin, x + margin) - level) * scale, guide


@inline
def _prefetch_features(band: ChannelPlanes, y: int, x: int) -> None:
    """Prefetch the level and the logs that `load_features` reads at (``y``, ``x``)."""
    margin = _get_extra_margin(band)
    prefetch(band.level, y, x)
    prefetch(band.logs, y + margin, x + margin)


@kernel
def _fold_pixels(band: ChannelPlanes, top: int, left: int, lines: Image, first_channel: int, out: MapView) -> None:
    """Write the features of ``band``, from pixel (``top``, ``left``), to ``out`` from ``first_channel``."""
    for y in range(TILE_SIZE):
        for dy in range(2):
            for vector_index in get_vector_indices(lines.shape[1]):
                x = get_vector_column(vector_index, lines.shape[1])
                _, deviation, detail, guide = load_features(band, top + 2 * y + dy, left + x)
                _prefetch_features(band, top + 2 * (y + 1) + dy, left + x)  # for the next row of cells
                is_valid = abs(detail + guide) < np.inf
                store(lines, dy, x, where(is_valid, detail, 0))
                store(lines, 2 + dy, x, where(is_valid, guide, 0))
                store(lines, 4 + dy, x, where(is_valid, 0.25, 0))
                if not dy:
                    store(lines, 6, x, log(deviation) + 1)
        cells = out.values[(out.top + y) % len(out.values)]
        for cell in range(lines.shape[1] // 2):
            even = np.uint64(2 * cell)
            odd = np.uint64(2 * cell + 1)
            start = cell * out.channel_count + first_channel
            valid_fraction = lines[4, even] + lines[4, odd] + lines[5, even] + lines[5, odd]
            noise = valid_fraction * lines[6, even]
            features = (lines[0, even], lines[0, odd], lines[1, even], lines[1, odd], valid_fraction, noise)
            for feature in range(6):
                cells[np.uint64(start + feature)] = features[feature]
            if len(band.guide):
                guide_features = (lines[2, even], lines[2, odd], lines[3, even], lines[3, odd])
                for feature in range(4):
                    cells[np.uint64(start + 6 + feature)] = guide_features[feature]


@inline
def _unfold_cells(outputs: MapView, y: int, first_channel: int, channel_count: int, lines: Image) -> None:
    """Copy row ``y`` of ``outputs`` to ``lines`` of pixels: two lines per four channels, from ``first_channel``."""
    cells = outputs.values[(outputs.top + y) % len(outputs.values)]
    for line_index in range(channel_count // 2):
        line = lines[line_index]
        for cell in range(len(line) // 2):
            index = np.uint64(cell * outputs.channel_count + first_channel + 2 * line_index)
            even_value = cells[index]
            odd_value = cells[index + np.uint64(1)]
            line[np.uint64(2 * cell)] = even_value
            line[np.uint64(2 * cell + 1)] = odd_value


@kernel
def _write_intensity(
    outputs: MapView, first_channel: int, channel_count: int, band: ChannelPlanes, lines: Image, top: int, out: Image
) -> None:
    """Write eight rows of intensity to ``out``, from ``top``: a blend of the observed pixel and the smooth estimate."""
    for y in range(TILE_SIZE):
        _unfold_cells(outputs, y, first_channel, channel_count, lines)
        for dy in range(2):
            row = top + 2 * y + dy
            next_row = row + 1
            for x in range(0, out.shape[1], LANES):
                level, deviation, detail, guide = load_features(band, row + MARGIN, x + MARGIN)
                _prefetch_features(band, next_row + MARGIN, x + MARGIN)
                prefetch(out, next_row, x)
                smooth = muladd(load(lines, 4 + dy, x), guide, load(lines, dy, x))
                pixel_weight = 1 / (1 + exp(KEEP_OFFSET - load(lines, 2 + dy, x)))
                blended = muladd(pixel_weight, detail - smooth, smooth)
                store(out, row, x, exp(muladd(blended, deviation, level)))


@kernel
def _write_errors(
    outputs: MapView, first_channel: int, band: ChannelPlanes, lines: Image, top: int, out: Image
) -> None:
    """Write eight rows of standard errors, in dB, to ``out`` from row ``top``."""
    for y in range(TILE_SIZE):
        _unfold_cells(outputs, y, first_channel, ERROR_COUNT, lines)
        for dy in range(2):
            row = top + 2 * y + dy
            for x in range(0, out.shape[1], LANES):
                _, deviation, _, _ = load_features(band, row + MARGIN, x + MARGIN)
                store(out, row, x, exp(load(lines, dy, x) - ERROR_OFFSET) * deviation * _DECIBELS_PER_LOG)


def get_shape_in_cells(band: ChannelPlanes) -> Shape:
    """Return the shape of the result for ``band``, in cells of 2 x 2 pixels."""
    row_count, column_count = band.level.shape
    return row_count // 2 - MARGIN, column_count // 2 - MARGIN


def find_valid_cells(bands: Sequence[ChannelPlanes]) -> Window:
    """Return a window of cells, relative to the result's top left corner, outside which all ``bands`` are nodata."""
    planes = [get_centre_view(band.logs, band.level.shape) for band in bands]
    window = Window.from_shape(planes[0].shape)
    edges = (planes[0][0], planes[0][-1], planes[0][:, 0], planes[0][:, -1])
    if any(np.isnan(edge).all() for edge in edges):
        is_valid = ~np.logical_and.reduce([np.isnan(plane) for plane in planes])
        window = Window.from_mask(is_valid) if is_valid.any() else Window.from_shape((1, 1))
    window = window.align_to(2)
    shape = (window.shape[0] // 2, window.shape[1] // 2)
    return Window.from_shape(shape, (window.top - MARGIN) // 2, (window.left - MARGIN) // 2)


def estimate_image(
    bands: Sequence[ChannelPlanes], weights_path: Path, condition: Condition, with_errors: bool = False
) -> Outputs:
    """Return the intensity of each of ``bands`` without `MARGIN`, with NaN at nodata. Its sides are multiples of 32."""

    def produce_rows(y: int, x: int, out: MapView) -> None:
        lines = np.empty((7, 2 * out.cell_count), np.float32)
        for index, band in enumerate(bands):
            _fold_pixels(band, 2 * y + MARGIN, 2 * x + MARGIN, lines, index * condition.input_count, out)

    active = ActiveRegion(find_valid_cells(bands), lambda out: out.values.fill(0))
    channel_count = len(bands) * condition.input_count
    inputs = FeatureMap(get_shape_in_cells(bands[0]), INPUT_MARGIN, channel_count, produce_rows, active=active)
    return run_network(inputs, bands, load_weights(weights_path, condition), condition, with_errors)


def run_network(
    inputs: FeatureMap, bands: Sequence[ChannelPlanes], weights: NetworkWeights, condition: Condition, with_errors: bool
) -> Outputs:
    """Return the outputs for ``bands``, computed from top to bottom. ``inputs`` feeds the first convolution."""
    intensities = [allocate_interior(band.level, (MARGIN, MARGIN)) for band in bands]
    errors = [np.empty_like(intensity) for intensity in intensities if with_errors]
    row_count, column_count = inputs.shape
    heads = build_network(inputs, weights)
    lines = np.zeros((6, 2 * column_count), np.float32)
    output_count = condition.output_count
    for y in range(0, row_count, TILE_SIZE):
        estimates = heads.estimates.compute_view(y, TILE_SIZE, 0)
        for index, band in enumerate(bands):
            _write_intensity(estimates, index * output_count, output_count, band, lines, 2 * y, intensities[index])
        for index, error in enumerate(errors):
            log_errors = heads.errors.compute_view(y, TILE_SIZE, 0)
            _write_errors(log_errors, index * ERROR_COUNT, bands[index], lines, 2 * y, error)
    return Outputs(intensities, errors)
