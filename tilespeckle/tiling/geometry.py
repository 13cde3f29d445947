"""The size of tiles, and where samples are taken."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from functools import reduce

import numpy as np

from tilespeckle.errors import format_count
from tilespeckle.noise.sampling import select_sample_blocks
from tilespeckle.tiling.cluster import active_client, capacity, get_task_memory_limit, local_threads
from tilespeckle.tiling.memory import check_memory
from tilespeckle.tiling.source import Part, Plane, Source
from tilespeckle.window import Shape, Window, round_up

UNIT = 512  # tiles are multiples of this, so that each owns whole chunks of the output
_MOST_BYTES = 450 << 20  # for one task, however much memory there is
_LIGHT_BYTES, _WIDEST = 128 << 20, 8 * UNIT  # a tile is widened within these
_SAMPLED_DATES = 4
_BYTES_PER_TASK = 500  # a lower bound, in the graph and the scheduler


def reach(source: Source, window: Window) -> Window:
    """The pixels of storage that are read to give ``window``."""
    parts = source.usual_input_parts(Part(source.planes, window)) if source.inputs else ()
    return reduce(
        operator.or_, (reach(one, part.window) for one, part in zip(source.inputs, parts, strict=True)), window
    )


def task_bytes(source: Source, tile: Shape) -> int:
    """About the memory that one task needs."""
    return reach(source, Window.from_shape(tile)).size * source.footprint()


def choose_tile(source: Source) -> Shape:
    """A tile that is large beside its halo, follows the blocks of storage, and fits a thread's memory."""
    height, width = source.shape[-2:]
    if max(height, width) <= UNIT:  # no tile is smaller
        return max(height, 1), max(width, 1)
    threads, memory = capacity()
    halo = -reach(source, Window(0, 0, UNIT, UNIT)).top
    side = 2 * UNIT if halo <= 16 else max(4 * UNIT, round_up(4 * halo, UNIT))
    rows, columns = (round_up(max(side, block), UNIT) for block in source.blocks)
    if source.blocks[1] >= width > columns - UNIT:  # strips, which are decoded whole however little is asked
        rows = round_up(max(4 * halo, source.blocks[0]), UNIT)
    rows, columns = min(rows, round_up(height, UNIT)), min(columns, round_up(width, UNIT))
    groups = len(source.groups)

    def fits(tile: Shape, tasks_a_thread: int, most_bytes: int) -> bool:
        tasks = -(-height // tile[0]) * -(-width // tile[1]) * groups
        return tasks >= tasks_a_thread * threads and task_bytes(source, tile) <= min(memory // 2, most_bytes)

    # Light work is bound by reading. Files hold rows, so a halo costs far more at a tile's sides than at its top.
    while columns < min(width, _WIDEST) and fits((rows, 2 * columns), 4, _LIGHT_BYTES):
        columns *= 2
    while max(rows, columns) > UNIT and not fits((rows, columns), 1, _MOST_BYTES):
        if rows >= columns or (source.blocks[1] >= width and rows > UNIT):
            rows = round_up(rows // 2, UNIT)
        else:
            columns = round_up(columns // 2, UNIT)
    return max(min(rows, height), 1), max(min(columns, width), 1)


def resolve_tile(source: Source, requested_tile: Shape | None) -> Shape:
    """Return ``requested_tile``, or else choose a tile. Raise if the tasks for that tile cannot fit in memory."""
    height, width = source.shape[-2:]
    rows, columns = tile = requested_tile or choose_tile(source)
    if max(height, width) <= UNIT:  # no tile is smaller
        return tile
    required_bytes = task_bytes(source, (min(rows, height), min(columns, width)))
    if requested_tile is None:
        request = f"The smallest tile, {rows} x {columns} pixels plus its halo,"
        advice = "Use a smaller window or span, fewer iterations, or a higher memory limit."
    else:
        task_count = -(-height // rows) * -(-width // columns) * len(source.groups)
        if rows * columns < UNIT**2:
            request = f"tile=({rows}, {columns}), for its {task_count:,} tasks,"
            check_memory(task_count * _BYTES_PER_TASK, request, "Use a larger tile, or omit tile.")
        thread_count = 1 if active_client() else min(local_threads(), task_count)
        required_bytes *= thread_count
        request = f"tile=({rows}, {columns}) on {format_count(thread_count, 'thread')}"
        advice = "Use a smaller tile or fewer workers, or omit tile: it never changes the result."
    check_memory(required_bytes, request, advice, get_task_memory_limit)
    return tile


def sample_parts(shape: tuple[int, ...], planes: Sequence[Plane], round: int = 0) -> list[Part]:
    """Blocks on a fixed lattice, on a few of the planes. Later rounds look at other places and dates."""
    windows = select_sample_blocks((shape[-2], shape[-1]), round)
    count = min(len(planes), _SAMPLED_DATES)
    chosen = np.linspace(0, len(planes) - 1, count).round().astype(int)
    return [Part((planes[(index + round) % len(planes)],), window) for index in chosen for window in windows]
