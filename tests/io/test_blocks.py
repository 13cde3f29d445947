import uuid

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tilespeckle.io.storage.block_cache import read_blocks
from tilespeckle.window import Window

IMAGE = np.random.default_rng(0).integers(0, 256, (2500, 3300), np.uint8)


def measure_decoded_fraction(windows, block_size):
    """Read and check ``windows``. Return the number of decoded pixels as a fraction of the image size."""
    key = uuid.uuid4()
    decoded_sizes = []

    def fetch_window(window):
        decoded_sizes.append((window.align_to(block_size) & Window.from_shape(IMAGE.shape)).size)
        return IMAGE[window.slices].copy()

    for window in windows:
        window &= Window.from_shape(IMAGE.shape)
        values = read_blocks(fetch_window, key, IMAGE.shape, (block_size, block_size), IMAGE.dtype, window)
        assert_array_equal(values, IMAGE[window.slices])
        values[:] = 0  # the result must not share memory with the cache
    return sum(decoded_sizes) / IMAGE.size


@pytest.mark.parametrize(("block_size", "halo", "step"), [(512, 3, 1), (256, 64, 1), (512, 3, -1), (512, 0, 1)])
def test_each_block_is_decoded_about_once(block_size, halo, step):
    tiles = list(Window.from_shape(IMAGE.shape).split((1024, 1024)))[::step]
    assert measure_decoded_fraction([tile.pad((halo, halo)) for tile in tiles], block_size) < 1.15


@settings(max_examples=15)
@given(st.lists(st.tuples(*[st.integers(0, 2400)] * 2, *[st.integers(1, 1300)] * 2), min_size=2, max_size=5))
def test_arbitrary_windows_are_read_correctly_in_any_order(extents):
    assert (
        measure_decoded_fraction(
            [Window.from_shape((rows, columns), top, left) for top, left, rows, columns in extents], 256
        )
        > 0
    )
