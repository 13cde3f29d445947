"""Select sample blocks of an image that is too large to read in full, and reduce them to one summary."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import count, groupby, islice, pairwise, takewhile

from tilespeckle.noise.summary import EMPTY_SUMMARY, Summary
from tilespeckle.window import Window

Dates = tuple[tuple[int, ...], ...]  # planes of one orbit, in chronological order
Sample = tuple[Dates, Window]
SampleSummariser = Callable[[list[Sample]], list[Summary]]

_BLOCK_SIZE = 128
_LATTICE_SIZE = 8  # blocks along each axis of the lattice at level 0
_EXHAUSTIVE_BLOCK_SIZE = 512
_MAX_DATE_LAG = 6  # in acquisitions. At longer lags a ratio contains increasingly more real change
_BATCH_SIZE = 256  # the number of summaries that are held in memory before a merge

# Sampling stops when the window count times the sample count reaches this. Level 0 reaches it if a fifth of its pixels
# are valid. The more samples have been read, the fewer windows are required.
_STOP_THRESHOLD = 20_000 * 64


def select_sample_blocks(shape: tuple[int, ...], level: int = 0) -> list[Window]:
    """Return about 64 evenly spaced blocks of up to 128 x 128 pixels in aligned rows, or all blocks of a small image.

    The blocks depend only on the last two sizes of ``shape``, are inside the image and never overlap. Each higher
    ``level`` halves the spacing and returns only the new blocks. The list is empty once the image is covered.
    """
    row_count, column_count = (-(-size // _BLOCK_SIZE) for size in shape[-2:])
    if not row_count or not column_count:
        return []
    # A narrow image gets more blocks along its long axis, so that the total stays the same.
    sampled_row_count = min(row_count, max(_LATTICE_SIZE, _LATTICE_SIZE**2 // column_count))
    sampled_column_count = min(column_count, max(_LATTICE_SIZE, _LATTICE_SIZE**2 // row_count))

    def select_block_indices(level: int) -> set[tuple[int, int]]:
        rows = _select_indices(row_count, sampled_row_count, level)
        columns = _select_indices(column_count, sampled_column_count, level)
        return {(row, column) for row in rows for column in columns}

    block_indices = select_block_indices(level)
    if level:
        block_indices -= select_block_indices(level - 1)
    extent = Window.from_shape(shape)
    return [
        Window.from_shape((_BLOCK_SIZE, _BLOCK_SIZE), row * _BLOCK_SIZE, column * _BLOCK_SIZE) & extent
        for row, column in sorted(block_indices)
    ]


def _select_indices(size: int, base_count: int, level: int) -> set[int]:
    """Return ``base_count * 2**level`` evenly spaced indices below ``size``, including those of every lower level."""
    index_count = base_count << level
    if index_count >= size:
        return set(range(size))
    return {(size * index // index_count + size // (2 * base_count)) % size for index in range(index_count)}


def iter_lattice_batches(shape: tuple[int, ...], orbits: Sequence[Dates]) -> Iterator[list[Sample]]:
    """Yield batches of samples that eventually cover every block of ``shape`` for every pair of dates in ``orbits``.

    The first batch has about 64 samples. Each row of blocks uses different dates, so a stack costs no more than three
    images.
    """
    date_groups = _group_dates(orbits)
    initial_blocks = select_sample_blocks(shape)
    if not date_groups or not initial_blocks:
        return
    groups_per_pass = max(_LATTICE_SIZE**2 // len(initial_blocks), 1)
    for first_group in range(0, len(date_groups), groups_per_pass):
        group_indices = range(first_group, min(first_group + groups_per_pass, len(date_groups)))
        for windows in takewhile(bool, (select_sample_blocks(shape, level) for level in count())):
            rows = [list(row) for _, row in groupby(windows, lambda window: window.top)]
            yield from _batch_samples(
                (date_groups[(row_index * groups_per_pass + group_index) % len(date_groups)], window)
                for row_index, row in enumerate(rows)
                for group_index in group_indices
                for window in row
            )


def iter_exhaustive_batches(shape: tuple[int, ...], orbits: Sequence[Dates]) -> Iterator[list[Sample]]:
    """Yield batches of samples that cover every pixel of ``shape`` on every date in ``orbits``."""
    extent = Window.from_shape(shape)
    block_shape = _EXHAUSTIVE_BLOCK_SIZE, _EXHAUSTIVE_BLOCK_SIZE
    return _batch_samples((dates, window) for dates in _group_dates(orbits) for window in extent.split(block_shape))


def _group_dates(orbits: Sequence[Dates]) -> list[Dates]:
    """Return each date of ``orbits`` with the next date and a distant date, or alone if its orbit has no other.

    The order is a low-discrepancy sequence, so any slice of the list spans the series. Part of real speckle persists
    for a few acquisitions. The distant date measures how much of it decorrelates eventually.
    """
    groups: list[Dates] = [dates for dates in orbits if len(dates) == 1]
    for dates in orbits:
        lag = min((len(dates) + 1) // 2, _MAX_DATE_LAG)
        for index, pair in enumerate(pairwise(dates)):
            distant_index = index + lag if index + lag < len(dates) else index - lag
            if lag > 1 and distant_index >= 0:
                groups.append((*pair, dates[distant_index]))
            else:
                groups.append(pair)
    inverse_golden_ratio = (5**0.5 - 1) / 2
    order = sorted(range(len(groups)), key=lambda index: index * inverse_golden_ratio % 1)
    return [groups[index] for index in order]


def _batch_samples(samples: Iterator[Sample]) -> Iterator[list[Sample]]:
    return iter(lambda: list(islice(samples, _BATCH_SIZE)), [])


def collect_summary(
    shape: tuple[int, ...], orbits: Sequence[Dates], summarise_samples: SampleSummariser, *, every_pixel: bool = False
) -> Summary:
    """Return the summary of a deterministic sample of blocks of an array of ``shape``, or of all with ``every_pixel``.

    The sample grows while it contains too little valid data. ``orbits`` lists the planes of each orbit in chronological
    order. ``summarise_samples`` returns one summary for the planes and window of each sample.
    """
    iter_batches = iter_exhaustive_batches if every_pixel else iter_lattice_batches
    summary = EMPTY_SUMMARY
    sample_count = 0
    for samples in iter_batches(shape, orbits):
        summary = Summary.merge([summary, *summarise_samples(samples)])
        sample_count += len(samples)
        window_count = summary.images.window_count + summary.smooth_count
        if not every_pixel and window_count * sample_count >= _STOP_THRESHOLD:
            break
    return summary
