"""Files and variables that could pass for something that they are not."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray as xr

import tilespeckle as ts
from tests.scenes import geotiff

SPECKLE = np.random.default_rng(0).gamma(4, 0.025, (48, 48))
WHEN = "20240101T101010"


def means(folder, **levels):
    for name, level in levels.items():
        geotiff(folder / f"{name.format(WHEN)}.tif", SPECKLE * level)
    return {name: round(float(array.mean() / SPECKLE.mean())) for name, array in ts.open_stack(folder).items()}


@pytest.mark.parametrize(
    ("vv", "vh"),
    [
        ("sigma0_vv/{}", "sigma0_vh/{}"),
        ("VV/2024/{}", "VH/2024/{}"),
        ("{}_IW_VV+VH_VV_-_linear", "{}_IW_VV+VH_VH_-_linear"),
        ("{}_AWS-IW-VVVH_VV_(Raw)", "{}_AWS-IW-VVVH_VH_(Raw)"),
    ],
)
def test_polarisations_are_told_apart(tmp_path, vv, vh):
    assert means(tmp_path, **{vv: 5, vh: 1}) == {"VV": 5, "VH": 1}


@pytest.mark.parametrize("other", ["S1_{}_NESZ_VV", "S1_{}_VV_std", "s1-{}-np-vv"])
def test_a_newer_map_of_noise_is_not_the_scene(tmp_path, other):
    assert means(tmp_path, **{"S1_{}_VV": 5, other: 1}) == {"VV": 5}


def test_only_a_copy_is_dropped_without_a_word(tmp_path):
    assert means(tmp_path / "a", **{"S1_{}_VV": 5, "S1_{}_VV copy": 5, "S1_{}_VV_v2": 5}) == {"VV": 5}
    with pytest.raises(ts.TilespeckleError, match="two kinds of image"):
        means(tmp_path / "b", **{"S1_{}_VV": 5, "S1_{}_VV_uncertainty": 1})
    with pytest.raises(ts.TilespeckleError, match="two calibrations"):
        means(tmp_path / "c", **{"S1_{}_Sigma0_VV": 5, "S1_{}_Gamma0_VV": 6})


def test_an_orbit_is_read_above_a_dated_folder(tmp_path):
    for name in ("orbit37/20240101", "orbit9/20240105"):
        geotiff(tmp_path / name / "VV.tif", SPECKLE)
    assert ts.open_stack(tmp_path).relative_orbit.values.tolist() == [37, 9]


@pytest.mark.parametrize("in_db", [[5], range(1, 9)])
def test_unlabelled_files_in_mixed_units_are_refused(tmp_path, in_db):
    for day in range(1, 10):
        geotiff(tmp_path / f"2024010{day}_VV.tif", 10 * np.log10(SPECKLE) if day in in_db else SPECKLE)
    with pytest.raises(ts.TilespeckleError, match=f"2024010{in_db[0]}_VV.tif looks like dB"):
        ts.despeckle(ts.open_stack(tmp_path), "boxcar")


def test_rioxarrays_band_names_are_heeded(tmp_path):
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 48, 48, 2, dtype="float32") as raster:
        raster.write(np.stack([SPECKLE, SPECKLE > 0.1]))
        raster.descriptions = "VV", "mask"
    apart = ts.despeckle(rioxarray.open_rasterio(tmp_path / "a.tif", band_as_variable=True), "boxcar")
    together = ts.despeckle(rioxarray.open_rasterio(tmp_path / "a.tif"), "boxcar")
    assert np.array_equal(apart.band_2, SPECKLE > 0.1)
    assert np.array_equal(together, apart.to_dataarray())
    ts.write(together, tmp_path / "b.tif")
    assert list(ts.open_stack(tmp_path / "b.tif")) == ["VV", "mask"]
    with pytest.raises(ts.TilespeckleError, match="not backscatter"):
        ts.write(together, tmp_path / "b.zarr", max_error=0.03)


def test_a_cube_with_a_valid_range_kilometres_and_times_along_another_dimension(tmp_path):
    values = np.stack([SPECKLE, SPECKLE])
    values[1, :5] = 999
    kilometres = {dim: (dim, 500.005 + 0.01 * np.arange(48), {"units": "km"}) for dim in "yx"}
    times = pd.date_range("2024", periods=2)
    cube = xr.Dataset({"VV": (("obs", "y", "x"), values, {"valid_max": 100})}, {"time": ("obs", times), **kilometres})
    cube.assign_attrs(crs="EPSG:32633").to_netcdf(tmp_path / "a.nc")
    stack = ts.open_stack(tmp_path / "a.nc")
    assert np.array_equal(stack.time, times)
    assert np.array_equal(stack.VV.isnull(), values == 999)
    assert stack.x[0] == pytest.approx(500_005)
