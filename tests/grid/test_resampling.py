import warnings
from contextlib import nullcontext

import numpy as np
import pytest
import rasterio.warp
import rioxarray  # noqa: F401
import xarray as xr
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from odc.geo.geobox import GeoBox
from scipy import ndimage

import tilespeckle as ts
from tests.evaluation.scenes import NOISE_MODELS, load_reference_scene
from tests.evaluation.shifted_grids import measure_error_ratio
from tests.products import TRANSFORM, speckle, write_raster

UTM, SHAPE = "EPSG:32633", (200, 260)
LINEAR = "intensity", "amplitude"
ON_LATTICE = {"crs": UTM, "resolution": 10}


def shifted(path, values, across=0.5, down=0.3, **profile):
    transform = Affine(10, 0, TRANSFORM.c + 10 * across, 0, -10, TRANSFORM.f - 10 * down)
    return write_raster(path, values, transform=transform, **profile)


def town(seed=0):
    """Speckle with targets of up to 40 dB, away from the edge."""
    random, values = np.random.default_rng(seed), speckle(SHAPE, seed)
    values[tuple(random.integers(20, 180, (2, 60)))] *= 10 ** random.uniform(1, 4, 60)
    return values


def decibels(ratio):
    return float(10 * np.log10(ratio))


def test_the_grid_that_most_dates_share_wins_and_they_are_not_touched(tmp_path):
    dates = speckle((4, *SHAPE))
    for day, (values, shift) in enumerate(zip(dates, (0.35, 0, 3, 0.7), strict=True), 1):
        shifted(tmp_path / f"2024-01-0{day}_VV.tif", values, shift, 0)
    with pytest.warns(ts.TilespeckleWarning, match=r"2 files will be resampled.*2024-01-01.*0\.35"):
        stack = ts.open_stack(tmp_path).VV
    assert stack.rio.transform() == TRANSFORM
    assert_array_equal(stack[1, :, :260], dates[1])
    assert_array_equal(stack[2, :, 3:], dates[2])
    assert (stack.count(["y", "x"]) == dates[0].size).all()


def test_scenes_that_do_not_overlap_or_have_no_place_are_refused(tmp_path):
    first = write_raster(tmp_path / "2024-01-01_VV.tif", speckle())
    for profile, cause in [({"crs": "EPSG:32629"}, "--format cog"), ({"crs": None}, "where they lie")]:
        with pytest.raises(ts.TilespeckleError, match=cause):
            ts.open_stack([first, write_raster(tmp_path / "2024-01-02_VV.tif", speckle(), **profile)])
    with pytest.raises(ts.TilespeckleError, match="does not say where it lies"):
        ts.open_stack(tmp_path / "2024-01-02_VV.tif", crs=UTM)


@pytest.mark.parametrize(
    "target", [ON_LATTICE, {"resolution": 7}, {"resolution": 23}, {"crs": "EPSG:32632"}, {"crs": 4326}], ids=str
)
@pytest.mark.parametrize("units", ["intensity", "amplitude", "dB", None])
def test_the_mean_intensity_is_kept_and_any_tiling_gives_the_same_bits(tmp_path, target, units):
    values = speckle(SHAPE) if target != ON_LATTICE else town()
    stored = {"intensity": values, "amplitude": values**0.5}.get(units, 10 * np.log10(values))
    image = ts.open_stack(shifted(tmp_path / "a_VV.tif", stored, tags={"units": units} if units else {}), **target).VV
    found = image.values
    intensity = found ** {"intensity": 1, "amplitude": 2}[units] if units in LINEAR else 10 ** (found / 10)
    assert abs(decibels(np.nanmean(intensity) / values.mean())) < 0.02
    assert np.nanmin(intensity) > 0
    assert_array_equal(
        np.block([[image[y : y + 77, x : x + 99] for x in range(0, 500, 99)] for y in range(0, 385, 77)]), found
    )


def test_a_bright_target_does_not_ring(tmp_path):
    values = np.full(SHAPE, 0.1, np.float32)
    values[100, 100] = 1000
    found = ts.open_stack(shifted(tmp_path / "a_VV.tif", values, tags={"units": "intensity"}), **ON_LATTICE).VV.values
    assert (np.abs(10 * np.log10(found / 0.1)) > 2).sum() == 4


@pytest.mark.parametrize(
    ("fill", "units", "opened", "filtered"),
    [
        (np.nan, "intensity", {}, {}),
        (0, "intensity", {}, {}),
        (77, "intensity", {"nodata": 77}, {}),
        (77, "intensity", {}, {"nodata": 77}),
        (0, "dB", {}, {"nodata": 0}),
    ],
)
def test_nodata_neither_spreads_nor_fills_nor_leaves_a_rim(tmp_path, fill, units, opened, filtered):
    level = -10 if units == "dB" else 0.1
    values = np.full(SHAPE, level, np.float32)
    values[:60, :90] = fill
    values[120, 130] = values[150, :] = fill or np.nan
    stack = ts.open_stack(shifted(tmp_path / "a_VV.tif", values, 0.4, tags={"units": units}), **ON_LATTICE, **opened)
    found = ts.despeckle(stack, "boxcar", window=3, **filtered).VV.values
    assert_allclose(found, np.where(values == np.float32(level), level, np.nan), rtol=1e-5)


def test_a_border_of_0_db_stays_what_it_was(tmp_path):
    values = 10 * np.log10(speckle(SHAPE))
    values[:, :30] = 0
    found = ts.open_stack(shifted(tmp_path / "a_VV.tif", values, 0.4), **ON_LATTICE).VV.values
    assert_array_equal(found == 0, values == 0)


def test_zeros_and_negatives_among_valid_pixels_count_in_the_mean(tmp_path):
    values = speckle(SHAPE) - np.float32(0.06)
    found = ts.open_stack(shifted(tmp_path / "a_VV.tif", values, tags={"units": "intensity"}), **ON_LATTICE).VV.values
    assert abs(decibels(found.mean() / values.mean())) < 0.05


def test_units_that_are_given_later_reach_the_resampling(tmp_path):
    values = 1000 * speckle(SHAPE)
    stack = ts.open_stack(shifted(tmp_path / "a_VV.tif", 10 * np.log10(values) + 30), resolution=20)
    found = ts.despeckle(stack, "boxcar", window=3, units="dB", output_units="intensity").VV
    assert abs(decibels(found.mean() / values.mean()) - 30) < 0.05


@pytest.mark.parametrize("is_amplitude", [False, True])
def test_the_scaling_is_read_from_the_speckle_as_it_was(tmp_path, is_amplitude):
    values = speckle(SHAPE)
    stack = ts.open_stack(shifted(tmp_path / "a_VV.tif", values**0.5 if is_amplitude else values), resolution=20)
    with pytest.warns(ts.TilespeckleWarning, match="taken for amplitude") if is_amplitude else nullcontext():
        found = ts.despeckle(stack, "boxcar", output_units="intensity").VV
    assert abs(decibels(found.mean() / values.mean())) < 0.02


def test_coarser_pixels_are_averages_and_masks_take_the_nearest_value(tmp_path):
    values, classes = speckle(SHAPE), np.random.default_rng(0).choice(np.uint8([0, 2, 255]), SHAPE)
    stack = ts.open_stack(write_raster(tmp_path / "a.tif", [values, classes], names=["VV", "mask"]), resolution=50)
    assert_allclose(stack.VV, values.reshape(40, 5, 52, 5).mean(axis=(1, 3)), rtol=1e-5)
    assert_array_equal(stack["mask"], classes[2::5, 2::5])


def test_a_matrix_stays_valid(tmp_path):
    random = np.random.default_rng(0)
    co, cross = random.standard_normal((2, *SHAPE)) + 1j * random.standard_normal((2, *SHAPE))
    terms = {"C11": abs(co) ** 2, "C22": abs(cross) ** 2}
    terms |= {"C12_real": (co * cross.conj()).real, "C12_imag": (co * cross.conj()).imag}
    path = shifted(tmp_path / "a.tif", np.float32(list(terms.values())), names=list(terms))
    found = ts.open_stack(path, **ON_LATTICE).compute()
    assert (found.C12_real**2 + found.C12_imag**2 <= found.C11 * found.C22 * 1.0001).all()


@pytest.mark.parametrize("kind", ["file", "array", "dataset", "geobox"])
def test_like_gives_its_whole_grid(tmp_path, kind):
    transform = Affine(15, 0, 499_007, 0, -15, 3_999_503)
    file = write_raster(tmp_path / "like/optical.tif", np.ones((3, 50, 300), np.uint8), transform=transform)
    array = xr.open_dataarray(file, engine="rasterio")
    like = {"file": file, "array": array, "dataset": array.to_dataset(), "geobox": GeoBox((50, 300), transform, UTM)}
    image = ts.open_stack(write_raster(tmp_path / "a_VV.tif", speckle(SHAPE)), like=like[kind]).VV
    assert (image.shape, image.rio.transform(), image.rio.crs) == ((50, 300), transform, UTM)
    assert int(image.count()) == 50 * 174


def test_a_scene_on_the_grid_asked_for_is_only_cut(tmp_path):
    path = write_raster(tmp_path / "a_VV.tif", values := speckle(SHAPE))
    assert_array_equal(
        ts.open_stack(path, **ON_LATTICE, bbox=(500_100, 3_999_000, 500_500, 3_999_800)).VV, values[20:100, 10:50]
    )


def test_a_rotated_scene_and_one_across_the_antimeridian_are_placed(tmp_path):
    for crs, transform in [(UTM, Affine(8, 6, 5e5, 6, -8, 4e6)), ("EPSG:32660", Affine(100, 0, 8.2e5, 0, -100, 2e5))]:
        rows, columns = np.mgrid[: SHAPE[0], : SHAPE[1]]
        values = np.float32(2 + np.sin(rows / 9) * np.cos(columns / 7))
        path = write_raster(tmp_path / "a_VV.tif", values, crs=crs, transform=transform, tags={"units": "intensity"})
        image = ts.open_stack(path, crs=4326).VV
        back = rasterio.warp.transform(4326, crs, *(side.ravel() for side in np.meshgrid(image.x, image.y)))
        columns, rows = rasterio.transform.AffineTransformer(transform).rowcol(*back, op=float)[::-1]
        expected = ndimage.map_coordinates(values, [np.subtract(rows, 0.5), np.subtract(columns, 0.5)], mode="nearest")
        assert image.size < 3 * values.size
        assert np.nanquantile(abs(image.values.ravel() - expected), 0.9) < 0.005


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"crs": "nowhere"}, "crs is 'nowhere'"),
        ({"resolution": -10}, "above 0"),
        ({"resolution": "fine"}, "above 0"),
        ({"crs": 4326, "resolution": 10}, "counts in degrees"),
        ({"resolution": 0.0001}, "limits"),
        ({"like": "absent.tif"}, "does not exist"),
        ({"like": 3}, "a file, an xarray object or a GeoBox"),
        ({"like": xr.DataArray(np.ones((20, 20)), dims=("y", "x"))}, "must lie on a map"),
        ({"like": "a.tif", "crs": UTM}, "like cannot be combined with crs"),
        ({"like": GeoBox((9, 9), Affine(10, 0, 0, 0, -10, 0), UTM)}, "outside the grid"),
    ],
)
def test_a_grid_that_cannot_be_had_is_refused(tmp_path, options, cause):
    with pytest.raises(ts.TilespeckleError, match=cause):
        ts.open_stack(write_raster(tmp_path / "a_VV.tif", speckle()), **options)


@pytest.mark.parametrize("case", ["rtc", "grd"])
def test_a_series_on_shifted_grids_has_little_more_error(data, tmp_path, case):
    truth = load_reference_scene(data)[:, 100:356, 100:356]
    assert measure_error_ratio(truth, NOISE_MODELS[case], tmp_path) < 1.05


def test_nine_real_dates_off_one_lattice_keep_their_means(data):
    with warnings.catch_warnings(action="ignore"):
        stack = ts.open_stack(data / "shifted")
        for index, path in enumerate(sorted(data.glob("shifted/*.tif"))):
            before, after = (
                10 ** (next(iter(one.values())) / 10) for one in (ts.open_stack(path), stack.isel(time=index))
            )
            assert abs(decibels(after.mean() / before.mean())) < 0.05
