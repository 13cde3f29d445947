"""A cache that prevents a block of tiled storage from being decoded once for each tile whose halo overlaps it.

Even a halo of three pixels overlaps every block around a tile, which would quadruple the work. A block that is decoded
for a halo is therefore cached until the tile that covers it has been read. After that only its border is retained, for
the halos of the remaining neighbours. Strips are retained whole, for the tiles to the right and below.
"""

from __future__ import annotations

import threading
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import DTypeLike

from tilespeckle.speckle import Values
from tilespeckle.window import Shape, Window, round_up

CachedRegion = tuple[Window, Values]

_MIN_CELL_SIZE = 512  # in pixels along each axis. A cell is the unit of caching, and consists of whole blocks
_BASE_BUDGET_BYTES = 16 * 2**20
_MAX_BUDGET_BYTES = 128 * 2**20
_MIN_STRIP_CELL_ROWS = 64
_MAX_STRIP_BUDGET_BYTES = 256 * 2**20


@dataclass
class _Cell:
    regions: list[CachedRegion] = field(default_factory=list)
    accounted_bytes: int = 0  # the bytes that the cache's total includes for this cell
    lock: threading.Lock = field(default_factory=threading.Lock)


class _Cache:
    def __init__(self) -> None:
        self._cells: OrderedDict[Hashable, _Cell] = OrderedDict()  # least recently used first
        self._total_bytes = 0
        self._lock = threading.Lock()

    def get_cell(self, key: Hashable) -> _Cell:
        with self._lock:
            cell = self._cells.setdefault(key, _Cell())
            self._cells.move_to_end(key)
            return cell

    def clear(self) -> None:
        with self._lock:
            self._cells.clear()
            self._total_bytes = 0

    def enforce_budget(self, key: Hashable, cell: _Cell, budget_bytes: int) -> None:
        """Record the current size of ``cell``, then evict cells until the total is at most ``budget_bytes``."""
        with self._lock:
            if self._cells.get(key) is cell:
                size = 1024 + sum(values.nbytes for _, values in cell.regions)
                self._total_bytes += size - cell.accounted_bytes
                cell.accounted_bytes = size
            while self._total_bytes > budget_bytes:
                _, evicted_cell = self._cells.popitem(last=False)
                self._total_bytes -= evicted_cell.accounted_bytes


_cache = _Cache()
clear_cache = _cache.clear


def read_blocks(
    fetch: Callable[[Window], Values],
    key: Hashable,
    shape: Shape,
    block_shape: Shape,
    dtype: DTypeLike,
    window: Window,
) -> Values:
    """Return ``fetch(window)`` for an image of ``shape`` that is stored in blocks of ``block_shape``, using the cache.

    ``key`` identifies the image, and must change when its values do.
    """
    cell_rows, cell_columns = (round_up(_MIN_CELL_SIZE, length) for length in block_shape)
    cell_bytes = cell_rows * cell_columns * np.dtype(dtype).itemsize
    is_tiled = block_shape[1] < shape[1] and min(block_shape) != 1
    if not is_tiled or max(window.shape) < _MIN_CELL_SIZE or cell_bytes > _BASE_BUDGET_BYTES:
        return fetch(window)
    budget_bytes = min(
        _BASE_BUDGET_BYTES + cell_bytes * round_up(shape[1], cell_columns) // cell_columns, _MAX_BUDGET_BYTES
    )
    return _read_cells(fetch, key, shape, (cell_rows, cell_columns), dtype, window, budget_bytes)


def read_strips(
    fetch: Callable[[Window], Values], key: Hashable, shape: Shape, block_shape: Shape, dtype: DTypeLike, window: Window
) -> Values:
    """Like `read_blocks`, for blocks as wide as the image. The budget fits a row of tiles in two polarisations."""
    cell_rows = round_up(_MIN_STRIP_CELL_ROWS, block_shape[0])
    row_bytes = shape[1] * np.dtype(dtype).itemsize
    budget_bytes = _BASE_BUDGET_BYTES + 2 * (window.shape[0] + 2 * cell_rows) * row_bytes
    if max(window.shape) < _MIN_CELL_SIZE or budget_bytes > _MAX_STRIP_BUDGET_BYTES:
        return fetch(window)
    return _read_cells(fetch, key, shape, (cell_rows, shape[1]), dtype, window, budget_bytes)


def _read_cells(
    fetch: Callable[[Window], Values],
    key: Hashable,
    shape: Shape,
    cell_shape: Shape,
    dtype: DTypeLike,
    window: Window,
    budget_bytes: int,
) -> Values:
    """Return the values of ``window``, assembled from cached cells of ``cell_shape``. Missing cells are fetched."""
    cell_rows, cell_columns = cell_shape
    top = window.top // cell_rows * cell_rows
    left = window.left // cell_columns * cell_columns
    bottom = round_up(window.bottom, cell_rows)
    right = round_up(window.right, cell_columns)
    aligned_window = Window(top, left, bottom, right) & Window.from_shape(shape)
    if aligned_window == window:
        return fetch(window)

    out = np.empty(window.shape, dtype)
    borders = _get_shared_borders(window, cell_shape, shape) if cell_columns < shape[1] else []
    queue = deque((cell_window, False) for cell_window in aligned_window.split(cell_shape))
    while queue:
        cell_window, is_blocking = queue.popleft()
        cell = _cache.get_cell((key, cell_window))
        overlap = cell_window & window
        if not cell.lock.acquire(blocking=is_blocking):  # another thread is decoding it: read the other cells first
            queue.append((cell_window, True))
            continue
        try:
            region = next((cached for cached in cell.regions if cached[0] & overlap == overlap), None)
            if region is None:
                region = (cell_window, fetch(cell_window))
                cell.regions = [region]
            region_window, values = region
            out[overlap.get_slices_in(window)] = values[overlap.get_slices_in(region_window)]
            if overlap == cell_window and borders:
                retained = (border & cell_window for border in borders)
                cell.regions = [
                    (strip, values[strip.get_slices_in(cell_window)].copy()) for strip in retained if strip.size
                ]
        finally:
            cell.lock.release()
        _cache.enforce_budget((key, cell_window), cell, budget_bytes)
    return out


def _get_shared_borders(window: Window, cell_shape: Shape, shape: Shape) -> list[Window]:
    """Return the strips along the edges of ``window`` that neighbouring tiles also read.

    The list is empty unless ``window`` consists of whole cells plus a thin halo.
    """
    cell_rows, cell_columns = cell_shape
    halo_rows = -window.top % cell_rows
    halo_columns = -window.left % cell_columns
    if window.bottom < shape[0]:
        halo_rows = max(halo_rows, window.bottom % cell_rows)
    if window.right < shape[1]:
        halo_columns = max(halo_columns, window.right % cell_columns)
    if 4 * halo_rows > cell_rows or 4 * halo_columns > cell_columns:
        return []
    return [
        Window(window.top, window.left, window.top + 2 * halo_rows, window.right),
        Window(window.bottom - 2 * halo_rows, window.left, window.bottom, window.right),
        Window(window.top, window.left, window.bottom, window.left + 2 * halo_columns),
        Window(window.top, window.right - 2 * halo_columns, window.bottom, window.right),
    ]
