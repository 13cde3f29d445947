import numpy as np
import pytest

from tilespeckle.kernels.dense import Dense


@pytest.mark.parametrize("shape", [(), (1,), (4,), (7,), (3, 5)], ids=str)
@pytest.mark.parametrize("output_count", [3, 16, 40])
def test_dense_layer_matches_numpy(shape, output_count):
    rng = np.random.default_rng(0)
    weight = rng.normal(size=(output_count, 18))
    bias = rng.normal(size=output_count)
    inputs = rng.normal(size=(*shape, 18))
    np.testing.assert_allclose(Dense(weight, bias)(inputs), inputs @ weight.T + bias, atol=1e-5)


def test_nan_affects_only_its_own_sample():
    inputs = np.ones((6, 5))
    inputs[4, 2] = np.nan
    actual = Dense(np.ones((3, 5)), np.zeros(3))(inputs)
    np.testing.assert_array_equal(actual.T, [[5, 5, 5, 5, np.nan, 5]] * 3)
