import numpy as np
from numpy.testing import assert_allclose

from tilespeckle.kernels.planes import compute_exp, compute_log


def make_row(values):
    return np.array(values, np.float32)[None]


def test_exp_and_log_are_accurate_to_float32_rounding():
    exponents = make_row(np.linspace(-87, 88, 10_001))
    values = make_row(np.geomspace(1e-37, 1e38, 10_001))
    assert_allclose(compute_exp(exponents), np.exp(exponents.astype(float)), rtol=3e-7)
    assert_allclose(compute_log(values), np.log(values.astype(float)), rtol=3e-7, atol=1e-7)


def test_exp_saturates_and_propagates_nan():
    low, high, missing = compute_exp(make_row([-1e9, 1e9] + [np.nan] * 14))[0, :3]
    assert 0 < low < 1e-37
    assert 1e38 < high < np.inf
    assert np.isnan(missing)


def test_log_of_nonpositive_values_is_nan():
    assert np.isnan(compute_log(make_row([0, -1, np.nan, -np.inf] * 4))).all()
