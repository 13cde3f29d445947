import pytest

from tests.evaluation.papers import (
    KRIGING_MODEL,
    PUBLISHED_RESULTS,
    measure_map_ratio,
    measure_stack_filter_errors,
    refit_variogram,
    run_square_experiment,
)
from tilespeckle.filters.variogram import Structure, VariogramModel

# From a separate NumPy implementation, on the same clutter distribution; the paper used an ERS image.
MAP_RATIOS = {
    (3, 0): (0.931, 0.921),
    (7, 0): (0.938, 0.902),
    (11, 0): (0.944, 0.896),
    (3, 8): (1.068, 1.001),
    (7, 8): (1.044, 0.967),
}


@pytest.mark.parametrize("name", PUBLISHED_RESULTS)
def test_smoothing_is_within_the_published_deviation(name):
    published = PUBLISHED_RESULTS[name]
    assert run_square_experiment(published.options)[0] == pytest.approx(published.nel, abs=published.deviation)


@pytest.mark.parametrize("case", MAP_RATIOS, ids=str)
def test_map_ratios_match_the_reference_implementation(case):
    ratios = [measure_map_ratio(name, *case) for name in ("map_g0", "map_k")]
    assert ratios == pytest.approx(MAP_RATIOS[case], abs=0.02)


def test_the_published_variogram_is_recovered():
    model = KRIGING_MODEL
    fitted_model = refit_variogram(model)
    assert fitted_model.nugget / fitted_model.sill == pytest.approx(model.nugget / model.sill, abs=0.05)
    assert fitted_model.spherical.range == pytest.approx(model.spherical.range, rel=0.2)
    assert fitted_model.exponential.range == pytest.approx(model.exponential.range, rel=0.3)


@pytest.mark.parametrize("angle", [30, 100])
def test_anisotropy_is_recovered(angle):
    model = VariogramModel(nugget=1, spherical=Structure(sill=3, range=24, ratio=0.4, angle=angle))
    fitted_model = refit_variogram(model)
    assert fitted_model.nugget / fitted_model.sill == pytest.approx(0.25, abs=0.05)
    assert fitted_model.spherical.angle == pytest.approx(angle, abs=8)
    assert (fitted_model.spherical.range, fitted_model.spherical.ratio) == pytest.approx((24, 0.4), rel=0.25)


@pytest.mark.parametrize("looks", [1, 4])
def test_a_trained_stack_filter_has_lower_error_than_the_median_on_held_out_data(looks):
    errors = measure_stack_filter_errors(looks)
    assert errors["stack, trained"] < errors["median 3x3"]
    assert errors["stack, default"] < errors["median 3x3"]
