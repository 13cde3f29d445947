"""The public `estimate_noise`, on lazy arrays and on real products."""

from contextlib import nullcontext

import dask
import pytest

import tilespeckle as ts
from tests.sweeps import sweep
from tilespeckle.errors import TilespeckleWarning


@sweep("every_pixel", [False, True])
def test_estimate_is_independent_of_chunking_and_scheduler(every_pixel):
    lazy = ts.simulate((300, 600), dates=3, rho_x=0.4, rho_t=0.2).VV
    loaded = lazy.compute()
    expected = ts.estimate_noise(loaded.values, units="intensity", every_pixel=every_pixel)
    for array in lazy, loaded.chunk(time=1, y=37, x=211), loaded.chunk(-1):
        for scheduler in "threads", "synchronous":
            with dask.config.set(scheduler=scheduler):
                actual = ts.estimate_noise(array, every_pixel=every_pixel)
            assert (actual, actual.windows) == (expected, expected.windows)


@pytest.mark.parametrize(
    ("name", "looks_range", "rho_range"),
    [
        ("slc", (0.9, 1.1), (0.15, 0.45)),
        ("opera-land", (7, 10.5), (0.05, 0.35)),
        ("opera-sea", (2, 7), (0, 0.5)),
        ("opera-footprint", (6.8, 8), (0, 0.05)),  # half of its white variance persists, and counts as scene
        ("gee-series", (18, 26), (0.2, 0.6)),
        ("netcdf", (4, 10), (0.3, 0.6)),
        ("db/38D_378R_2_3.tif", (4, 6), (0.6, 0.8)),
        ("db/S1A__IW___A_20150309T173017_VV_grd_mli_geo_norm_db.tif", (5, 12), (0.4, 0.75)),
        ("grd-gcps", (60, 250), (0.1, 0.6)),  # downsampled, with little residual speckle
    ],
)
def test_raw_products_have_plausible_estimates_and_no_false_warning(data, name, looks_range, rho_range):
    has_shifted_date = name == "gee-series"
    with pytest.warns(TilespeckleWarning, match="2016-04-16 by") if has_shifted_date else nullcontext():
        models = ts.estimate_noise(ts.open_stack(data / name))
    assert models
    for noise in models.values():
        assert looks_range[0] <= noise.looks <= looks_range[1]
        assert rho_range[0] <= min(noise.rho_x, noise.rho_y) <= max(noise.rho_x, noise.rho_y) <= rho_range[1]


def test_open_sea_has_no_temporal_correlation(data):
    assert ts.estimate_noise(ts.open_stack(data / "opera-sea").VV).rho_t < 0.05


@pytest.mark.parametrize("band", ["C11", "C22"])
def test_filtered_product_warns(data, band):
    with pytest.warns(TilespeckleWarning, match="SNAP"):
        product = ts.open_stack(data / "dimap")
    with pytest.warns(TilespeckleWarning, match="its noise is estimated as"):
        ts.estimate_noise(product[band].values)
