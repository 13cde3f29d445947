import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.filters import naive
from tests.filters.scenes import apply_per_window, make_scene_with_nodata
from tilespeckle.kernels.windows import apply_kuan_filter, compute_box_mean, compute_moments

INTERIOR = np.s_[1:-1, 2:-2]


@pytest.mark.parametrize("scale", [1e-27, 1, 1e26])
def test_moments_are_accurate_when_squares_exceed_the_float32_range(scale):
    image = make_scene_with_nodata() * np.float32(scale)
    for index, actual in enumerate(compute_moments(image, (1, 2))):
        moment = apply_per_window(lambda window, index=index: naive.compute_moments(window)[index], image, (3, 5))
        expected = moment[INTERIOR]
        assert_allclose(actual[image[INTERIOR] > 0], naive.drop_nodata(expected), rtol=1e-4)


def test_box_mean_accepts_negative_values():
    image = np.log(make_scene_with_nodata())
    actual = compute_box_mean(image, (1, 2))
    expected = apply_per_window(np.nanmean, image, (3, 5))[INTERIOR]
    assert_allclose(actual[~np.isnan(expected)], naive.drop_nodata(expected), atol=1e-5)
    assert np.isnan(actual[-3, -3])


@pytest.mark.parametrize("outside_value", [np.nan, 1e25])
def test_result_is_bit_identical_when_a_pixel_outside_the_window_changes(outside_value):
    """Nodata in a row, or an extreme value in a vector, selects another code path for its neighbours."""
    image = make_scene_with_nodata()[:14]
    expected = apply_kuan_filter(image, (3, 3), 0.3)
    image[:, 0] = outside_value
    assert_array_equal(apply_kuan_filter(image, (3, 3), 0.3)[:, 1:], expected[:, 1:])
