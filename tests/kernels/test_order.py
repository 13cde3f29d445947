import numpy as np
import pytest

from tilespeckle.kernels.order import generate_comparators


@pytest.mark.parametrize("size", [1, 3, 7, 9, 15, 25, 49, 121, 225])
def test_comparators_sort_random_values(size):
    rows = np.random.default_rng(0).random((size, 500))
    expected = np.sort(rows, axis=0)
    for low, high in generate_comparators(size):
        rows[[low, high]] = np.sort(rows[[low, high]], axis=0)
    np.testing.assert_array_equal(rows, expected)
