import dask
import numpy as np
import pytest
import rioxarray  # noqa: F401
from scipy import stats

import tilespeckle as ts
from tilespeckle.errors import OptionError
from tilespeckle.tiling.graph import lazy, source_of


def test_stack_has_dims_units_crs_and_dates():
    stack = ts.simulate((40, 60), dates=3, polarisations=["vv", "VH"])
    assert list(stack) == ["VV", "VH"]
    assert stack.VV.sizes == {"time": 3, "y": 40, "x": 60}
    assert (stack.VV.dtype, stack.VV.units) == (np.float32, "intensity")
    assert stack.VH.rio.crs.to_epsg() == 32631
    assert stack.VH.rio.transform() == stack.VH.rio.transform(recalc=True)
    assert (stack.time.diff("time") == np.timedelta64(12, "D")).all()
    assert ts.simulate((40, 60)).VV.dims == ("y", "x")


def test_very_large_stack_is_lazy():
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        stack = ts.simulate((100_000, 100_000), dates=10)
    assert stack.VV.data.npartitions < 10_000
    assert (stack.VV[-1, -50:, -50:].values > 0).all()


@pytest.mark.parametrize("shape", [(1, 1), (1, 50), (3, 2), (1100, 3)])
def test_degenerate_shapes_have_valid_pixels(shape):
    values = ts.simulate(shape, dates=2, rho_x=0.5).VV.values
    assert values.shape == (2, *shape)
    assert ((values > 0) & np.isfinite(values)).all()


def test_pixels_are_independent_of_chunking():
    stack = ts.simulate((70, 1100), dates=2, rho_x=0.6, rho_y=0.3, rho_t=0.4, clutter="k").VV
    np.testing.assert_array_equal(lazy(source_of(stack.data), (33, 257)).compute(), stack.values)


def test_seed_determines_pixels():
    first, repeated, other = (ts.simulate((32, 32), seed=seed).VV.values for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, repeated)
    assert (first != other).all()


def test_ratio_to_truth_matches_noise_model():
    options = {
        "dates": 2,
        "looks": 3,
        "rho_x": 0.5,
        "rho_t": 0.3,
        "clutter": "g0",
        "polarisations": ["VV", "VH"],
    }
    ratio = (ts.simulate(**options) / ts.simulate(**options, truth=True)).compute()
    vv = ratio.VV.values
    vh = ratio.VH.values
    assert (vv.mean(), 1 / vv.var()) == pytest.approx((1, 3), rel=0.015)
    pairs = (vv[..., 1:], vv[..., :-1]), (vv[:, 1:], vv[:, :-1]), (vv[0], vv[1]), (vv, vh)
    correlations = [np.corrcoef(first.ravel(), second.ravel())[0, 1] for first, second in pairs]
    assert correlations == pytest.approx([0.5, 0, 0.3, 0], abs=0.015)


@pytest.mark.parametrize(
    ("clutter", "distribution"), [("k", stats.gamma(3, scale=0.1 / 3)), ("g0", stats.invgamma(3, scale=0.1 * 2))]
)
def test_clutter_matches_its_distribution_and_is_time_invariant(clutter, distribution):
    truth = ts.simulate((200, 200), dates=2, scene="flat", clutter=clutter, texture=3, truth=True).VV.values
    assert stats.kstest(truth[0].ravel(), distribution.cdf).pvalue > 1e-3
    np.testing.assert_array_equal(*truth)


def test_scene_has_fields_targets_and_changes():
    decibels = 10 * np.log10(ts.simulate(dates=5, truth=True).VV.values)
    assert np.unique(decibels[0]).size > 50
    mast_count, mast_and_boat_count = ((decibels[date] > 5).sum() for date in (0, -1))
    assert 3 <= mast_count < mast_and_boat_count
    water_fraction = (decibels < -20).mean(axis=(1, 2))
    assert water_fraction[2] > 2 * water_fraction[1] == 2 * water_fraction[3] > 0
    assert np.mean(decibels[0] != decibels[1]) > 0.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": (3, 64, 64)}, "add dates="),
        ({"shape": (0, 64)}, "is 0"),
        ({"dates": 2.5}, "dates is 2.5"),
        ({"seed": -1}, "seed is -1"),
        ({"looks": 0}, "looks is 0"),
        ({"rho_t": 1}, "rho_t is 1"),
        ({"scene": "field"}, "Did you mean 'fields'"),
        ({"clutter": "weibull"}, "Choose from: k, g0"),
        ({"clutter": "g0", "texture": -3}, "above 1"),
        ({"polarisations": "XX"}, "Unknown polarisation"),
        ({"polarisations": ["VV", "vv"]}, "each once"),
    ],
)
def test_invalid_option_error_names_the_option(options, message):
    with pytest.raises(OptionError, match=message):
        ts.simulate(**options)
