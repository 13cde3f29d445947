import numpy as np
import pytest
from scipy import stats

from tilespeckle.noise.synthesis import generate_speckle
from tilespeckle.speckle import NoiseModel
from tilespeckle.window import Window

WINDOW = Window.from_shape((600, 600))


def compute_correlation(first, second):
    return np.corrcoef(first.ravel(), second.ravel())[0, 1]


@pytest.mark.parametrize("looks", [0.7, 1, 2.3, 4.4, 30])
@pytest.mark.parametrize("rhos", [(0, 0, 0), (0.66, 0.2, 0.4)])
def test_speckle_matches_its_model(looks, rhos):
    first, second = (generate_speckle(NoiseModel(looks, *rhos), WINDOW, date=date) for date in (0, 5))
    assert stats.kstest(first[::4, ::4].ravel(), stats.gamma(looks, scale=1 / looks).cdf).pvalue > 1e-3
    correlations = (
        compute_correlation(first[:, 1:], first[:, :-1]),
        compute_correlation(first[1:], first[:-1]),
        compute_correlation(first, second),
    )
    assert correlations == pytest.approx(rhos, abs=0.015)


@pytest.mark.parametrize("noise", [NoiseModel(0.1), NoiseModel(10_000, 0.99, 0.99, 0.99)], ids=str)
def test_extreme_models_generate_valid_pixels(noise):
    values = generate_speckle(noise, Window.from_shape((200, 200)))
    assert np.isfinite(values).all()
    assert values.min() > 0
    assert values.mean() == pytest.approx(1, abs=0.05)


def test_pixels_are_independent_of_the_window():
    noise = NoiseModel(2.5, 0.6, 0.3, 0.2)
    subwindow = Window(101, 499, 140, 533)
    np.testing.assert_array_equal(
        generate_speckle(noise, subwindow, 3, 1), generate_speckle(noise, WINDOW, 3, 1)[subwindow.slices]
    )


def test_seeds_are_independent():
    first, second = (generate_speckle(NoiseModel(1, rho_t=0.9), WINDOW, seed) for seed in (0, 1))
    assert abs(compute_correlation(first, second)) < 0.01
