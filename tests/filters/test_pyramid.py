import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

import tilespeckle as ts
from tests.evaluation.papers import measure_bias_and_looks
from tests.filters.scenes import apply_filter, make_scene_with_nodata
from tilespeckle.filters import make_filter
from tilespeckle.filters.pyramid import compute_level_variances, map_pyramid_levels
from tilespeckle.kernels.pyramid import EXPANSION_TAPS, REDUCTION_TAPS, expand_plane, reduce_plane


def simulate_speckle(noise, side):
    return ts.simulate((side, side), scene="flat", **noise.to_dict())["VV"].values


def convolve_separably(image, taps):
    return ndimage.convolve1d(ndimage.convolve1d(image.astype(float), taps, 0), taps, 1)


def test_reduce_and_expand_are_the_half_band_convolutions():
    image = simulate_speckle(ts.NoiseModel(50), 64)
    interior = np.s_[8:-8, 8:-8]
    upsampled = np.zeros((128, 128))
    upsampled[::2, ::2] = image
    assert_allclose(
        reduce_plane(image)[interior], convolve_separably(image, REDUCTION_TAPS)[::2, ::2][interior], rtol=1e-5
    )
    assert_allclose(expand_plane(image)[interior], convolve_separably(upsampled, EXPANSION_TAPS)[interior], rtol=1e-5)


def test_the_pyramid_is_invertible_and_positive_near_nodata_and_a_40_db_target():
    image = make_scene_with_nodata(shape=(128, 128))
    image[10, 70] = 1e4 * 5

    def compute_ratio(plane, expanded, level):
        if expanded is None:
            return plane
        assert (expanded[plane > 0] > 0).all()
        return plane / expanded

    assert_allclose(map_pyramid_levels(image, 3, compute_ratio), image, rtol=1e-5)


@pytest.mark.parametrize("noise", [ts.NoiseModel(4), ts.NoiseModel(16, 0.66, 0.66), ts.NoiseModel(8, 0.5, 0.1)])
def test_the_derived_variances_match_simulation(noise):
    measured = []

    def record_variance(plane, expanded, level):
        ratio = plane if expanded is None else plane / expanded
        measured.append(ratio[8:-8, 8:-8].var() / ratio[8:-8, 8:-8].mean() ** 2)
        return ratio

    map_pyramid_levels(simulate_speckle(noise, 1024), 3, record_variance)
    assert measured == pytest.approx(compute_level_variances(noise, 3), rel=0.12)


@pytest.mark.parametrize("noise", [ts.NoiseModel(1), ts.NoiseModel(1, 0.7, 0.7), ts.NoiseModel(4, 0.66, 0.66)])
def test_pyramid_preserves_the_mean(noise):
    assert abs(measure_bias_and_looks("pyramid", noise)[0]) < 0.1


def test_pyramid_has_lower_error_than_kuan_on_white_speckle():
    noisy, truth = (ts.simulate((256, 256), truth=truth)["VV"].values for truth in (False, True))
    pyramid, kuan = (ts.despeckle(noisy, name, noise=ts.NoiseModel(4.4)) for name in ("pyramid", "kuan"))
    assert np.mean(np.log(pyramid / truth) ** 2) < np.mean(np.log(kuan / truth) ** 2)


def test_pyramid_with_no_levels_equals_kuan():
    image = make_scene_with_nodata()
    noise = ts.NoiseModel(3)
    kuan = apply_filter(make_filter("kuan", window=9), image, noise)
    assert_allclose(apply_filter(make_filter("pyramid", levels=0), image, noise), kuan, rtol=1e-5)
