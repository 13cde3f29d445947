from itertools import pairwise

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from tilespeckle.noise.sampling import iter_exhaustive_batches, iter_lattice_batches, select_sample_blocks


@settings(max_examples=25)
@given(
    st.integers(1, 2600),
    st.integers(1, 2600),
    st.integers(1, 4),
    st.sampled_from([iter_lattice_batches, iter_exhaustive_batches]),
)
def test_batches_cover_each_pair_of_dates_exactly_once(row_count, column_count, date_count, iter_batches):
    orbit = tuple((date,) for date in range(date_count))
    read_counts = {pair: np.zeros((row_count, column_count), np.uint8) for pair in list(pairwise(orbit)) or [orbit]}
    for batch in iter_batches((date_count, row_count, column_count), [orbit]):
        for dates, window in batch:
            pair = dates[:2]
            assert read_counts[pair][window.slices].shape == window.shape
            read_counts[pair][window.slices] += 1
    assert all((counts == 1).all() for counts in read_counts.values())


def test_initial_blocks_span_the_scene():
    blocks = select_sample_blocks((16_700, 25_000))
    grid_cells = [(block.top * 4 // 16_700, block.left * 4 // 25_000) for block in blocks]
    assert sorted(grid_cells) == sorted(4 * list(np.ndindex(4, 4)))


def test_initial_samples_span_the_series():
    first_batch = next(iter_lattice_batches((400, 16_700, 25_000), [tuple((date,) for date in range(400))]))
    assert {dates[0][0] // 100 for dates, _ in first_batch} == {0, 1, 2, 3}
