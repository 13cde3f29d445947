"""Feature maps that are computed a few rows at a time, so that they stay in the CPU cache.

Each map computes rows when the next layer requests them, and buffers only the latest. Nothing is padded: a map extends
``margin`` cells beyond the result on every side.

Far from any valid pixel, for example outside the image, a map is *inactive*: all its tiles are bit-identical. So one
of them is computed and copied, and only the *active* cells are computed individually.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tilespeckle.filters.learned.convolution import Scratch, convolve_rows
from tilespeckle.filters.learned.products import BATCH_SIZE, NO_SKIP, TILE_SIZE, MapView, Weights
from tilespeckle.filters.learned.projections import modulate_rows, project_rows
from tilespeckle.kernels.jit import cache_signature
from tilespeckle.kernels.planes import allocate_aligned
from tilespeckle.kernels.simd import LANES
from tilespeckle.speckle import Image
from tilespeckle.window import Shape, Window, round_up

_DEFAULT_BUFFER_ROWS = 2 * TILE_SIZE  # more rows are slower, because the maps then evict each other from the cache
_WIDTH_MULTIPLE = 3 * TILE_SIZE  # in cells: every kernel supports widths that are multiples of this
_MAX_COPY_FRACTION = 0.8  # active cells that fill less of a row are computed in a separate buffer and copied

# A subtile calls these thousands of times, and always with arrays from `allocate_aligned`.
_convolve_rows = cache_signature(convolve_rows)
_modulate_rows = cache_signature(modulate_rows)
_project_rows = cache_signature(project_rows)

# Fills `TILE_SIZE` rows of a view, from a row and a column that are relative to the result's top left corner.
RowProducer = Callable[[int, int, MapView], None]


class ActiveRegion(NamedTuple):
    window: Window  # in cells; the map is inactive outside it
    fill_inactive: Callable[[MapView], None]  # fills a view with the values of inactive cells


class FeatureMap:
    """A ring buffer of ``buffer_rows`` rows, which ``produce_rows`` fills on demand. ``shape`` is in cells."""

    def __init__(
        self,
        shape: Shape,
        margin: int,
        channel_count: int,
        produce_rows: RowProducer,
        buffer_rows: int = _DEFAULT_BUFFER_ROWS,
        active: ActiveRegion | None = None,
    ) -> None:
        self.shape = shape
        self.margin = margin
        self.channel_count = round_up(channel_count, LANES)
        self._extent = Window.from_shape(shape).pad((margin, margin))
        self.active_window = active.window if active else self._extent
        self._produce_rows = produce_rows
        self._next_row = -margin
        self._width = self._extent.shape[1]
        self._values = self._allocate_zeros(buffer_rows, self._width)
        self._active_left = 0  # the first column of `_active_buffer`
        self._active_buffer = self._values[:0]  # for the active columns only; empty if whole rows are computed
        if active and active.window & self._extent != self._extent:
            self._initialise_inactive_cells(active)

    def _allocate_zeros(self, row_count: int, cell_count: int) -> Image:
        values = allocate_aligned((row_count, cell_count * self.channel_count))
        values.fill(0)
        return values

    def _initialise_inactive_cells(self, active: ActiveRegion) -> None:
        tiles = self._allocate_zeros(TILE_SIZE, _WIDTH_MULTIPLE)
        active.fill_inactive(MapView(tiles, self.channel_count, 0, 0))
        repeat_count = -(-self._width // _WIDTH_MULTIPLE)
        self._inactive_rows = np.tile(tiles, repeat_count)[:, : self._values.shape[1]]
        self._values.reshape(-1, *self._inactive_rows.shape)[:] = self._inactive_rows
        required = (active.window & self._extent).relative_to(self._extent).align_to(TILE_SIZE)
        width = round_up(max(required.shape[1], 1), _WIDTH_MULTIPLE)
        left = min(required.left, (self._width - width) // TILE_SIZE * TILE_SIZE)
        if left >= 0 and left + width >= required.right and width < _MAX_COPY_FRACTION * self._width:
            self._active_left = left
            self._active_buffer = self._allocate_zeros(TILE_SIZE, width)

    def get_view(self, top: int, row_count: int, left: int) -> MapView:
        """Return a view from row ``top`` and column ``left``. It has inactive values until any row is computed."""
        return MapView(self._values, self.channel_count, top + self.margin, left + self.margin)

    def compute_view(self, top: int, row_count: int, left: int) -> MapView:
        """Return `get_view` after computing ``row_count`` rows from ``top``. Rows past the end are tile padding."""
        while self._next_row < min(top + row_count, self._extent.bottom):
            self._compute_rows(self._next_row)
            self._next_row += TILE_SIZE
        assert self._next_row - top <= len(self._values), f"row top={top} is no longer in the buffer"
        return self.get_view(top, row_count, left)

    def _compute_rows(self, y: int) -> None:
        if y + TILE_SIZE <= self.active_window.top:
            return
        rows = self._values[(y + self.margin) % len(self._values) :][:TILE_SIZE]
        if y >= self.active_window.bottom:
            rows[:] = self._inactive_rows
        elif self._active_buffer.size:
            active_view = MapView(self._active_buffer, self.channel_count, 0, 0)
            self._produce_rows(y, self._active_left - self.margin, active_view)
            rows[:, self._active_left * self.channel_count :][:, : self._active_buffer.shape[1]] = self._active_buffer
        else:
            self._produce_rows(y, -self.margin, MapView(rows, self.channel_count, 0, 0))


def _build_layer(
    source: FeatureMap,
    skip: FeatureMap | None,
    apply_kernel: Callable[[MapView, MapView, MapView], None],
    *,
    channel_count: int,
    margin: int,
    buffer_rows: int,
    stride: int = 1,
    radius: int = 0,
) -> FeatureMap:
    """Return the map of ``apply_kernel(source, skip, out)``.

    Each cell depends on ``stride`` x ``stride`` cells of ``source``, padded by ``radius``.
    """

    def produce_rows(y: int, x: int, out: MapView, get_view: Callable[..., MapView] = FeatureMap.compute_view) -> None:
        inputs = get_view(source, y * stride - radius, TILE_SIZE * stride + 2 * radius, x * stride - radius)
        apply_kernel(inputs, NO_SKIP if skip is None else get_view(skip, y, TILE_SIZE, x), out)

    def fill_inactive(out: MapView) -> None:
        produce_rows(-margin, -margin, out, FeatureMap.get_view)

    shape = (source.shape[0] // stride, source.shape[1] // stride)
    padded = source.active_window.pad((radius, radius)).align_to(stride)
    window = Window(padded.top // stride, padded.left // stride, padded.bottom // stride, padded.right // stride)
    if radius:  # the input of one cell of a Winograd tile changes the rounding of all its cells
        origin = Window.from_shape(shape, -margin, -margin)
        tiles = window.relative_to(origin).align_to(TILE_SIZE)
        window = Window.from_shape(tiles.shape, tiles.top - margin, tiles.left - margin)
    if skip:
        window |= skip.active_window
    return FeatureMap(shape, margin, channel_count, produce_rows, buffer_rows, ActiveRegion(window, fill_inactive))


def build_convolution(
    source: FeatureMap,
    weights: Weights,
    margin: int,
    skip: FeatureMap | None,
    *,
    scratch: Scratch,
    rectify: bool = True,
    buffer_rows: int = _DEFAULT_BUFFER_ROWS,
) -> FeatureMap:
    """Return the map of a 3 x 3 convolution of ``source``, with a ReLU if ``rectify`` is set, plus ``skip``."""
    channel_count = weights.bias.shape[1]
    min_value = 0.0 if rectify else -np.inf

    def apply_kernel(inputs: MapView, skip_view: MapView, out: MapView) -> None:
        _convolve_rows(inputs, weights, min_value, skip_view, scratch, out)

    return _build_layer(
        source, skip, apply_kernel, channel_count=channel_count, margin=margin, buffer_rows=buffer_rows, radius=1
    )


def build_projection(
    source: FeatureMap,
    weights: Weights,
    margin: int,
    stride: int = 1,
    buffer_rows: int = _DEFAULT_BUFFER_ROWS,
    skip: FeatureMap | None = None,
) -> FeatureMap:
    """Return the map of a projection of each ``stride`` x ``stride`` cells of ``source``, plus ``skip``."""
    channel_count = weights.bias.shape[1]

    def apply_kernel(inputs: MapView, skip_view: MapView, out: MapView) -> None:
        _project_rows(inputs, weights, stride, skip_view, out)

    return _build_layer(
        source, skip, apply_kernel, channel_count=channel_count, margin=margin, buffer_rows=buffer_rows, stride=stride
    )


def build_modulation(skip: FeatureMap, coarse: FeatureMap, weights: Weights, margin: int) -> FeatureMap:
    """Return the map of ``skip``, scaled and shifted by a projection of ``coarse``. ``margin`` must be even.

    The whole map is active, because its tiles differ even where the inputs are inactive.
    """
    scratch = allocate_aligned((1, BATCH_SIZE * weights.bias.shape[1]))

    def produce_rows(y: int, x: int, out: MapView) -> None:
        coarse_view = coarse.compute_view(y // 2, TILE_SIZE // 2, x // 2)
        _modulate_rows(coarse_view, weights, skip.compute_view(y, TILE_SIZE, x), scratch, out)

    return FeatureMap(skip.shape, margin, skip.channel_count, produce_rows)
