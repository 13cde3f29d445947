import numpy as np
import pytest

import tilespeckle as ts
from tests.evaluation.scenes import NOISE_MODELS, apply_speckle, simulate_scene


def despeckle_intensity(values, filter, temporal, **options):
    return ts.despeckle(values, filter, temporal=temporal, noise=NOISE_MODELS["rtc"], units="intensity", **options)


@pytest.mark.parametrize("filter", ["boxcar", "lee", "dct"])
def test_result_matches_the_formula_over_valid_dates(filter):
    values = apply_speckle(simulate_scene(64)[:4], NOISE_MODELS["rtc"])
    values[1, :20] = np.nan
    values[3, 10:40, 30:] = np.nan
    spatial = despeckle_intensity(values, filter, "none")
    expected = spatial * np.nanmean(values / spatial, axis=0)
    np.testing.assert_allclose(despeckle_intensity(values, filter, "quegan"), expected, rtol=1e-5)


def test_equivalent_looks_match_the_formula_of_quegan_and_yu():
    date_count = 8
    window_area = 49
    looks = NOISE_MODELS["rtc"].looks
    values = apply_speckle(np.ones((date_count, 256, 256), np.float32), NOISE_MODELS["rtc"])
    result = despeckle_intensity(values, "boxcar", "quegan", window=7)
    expected_looks = date_count * window_area * looks / (date_count + window_area - 1)
    assert 1 / result[:, 3:-3, 3:-3].var() == pytest.approx(expected_looks, rel=0.04)
