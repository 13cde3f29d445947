"""Every file, page and date is in the stack, or is reported with a reason."""

import os
import zipfile

import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine
from numpy.testing import assert_array_equal
from PIL import Image

import tilespeckle as ts
from tests.products import TRANSFORM, speckle, write_raster, zipped
from tilespeckle.io.read.discover import scan


def write_scene(path, values, column=0, **profile):
    return write_raster(path, values, transform=TRANSFORM * Affine.translation(column, 0), **profile)


def get_skipped(source):
    return {os.path.basename(path): reason for path, reason in scan(source).left_out}


def mask_columns(values, columns):
    masked = values.copy()
    masked[:, columns] = np.nan
    return masked


@pytest.mark.parametrize(
    "layout", ["S1{}_20240113_{}.tif", "pass_{}/20240113_{}.tif", "{1}/20240113_{0}.tif", "site_20240113_{1} ({0}).tif"]
)
def test_acquisitions_of_one_day_are_separate_time_steps(tmp_path, layout):
    expected = {"VV": [speckle(seed=0), speckle(seed=1)], "VH": [speckle(seed=2), speckle(seed=3)]}
    for polarisation, images in expected.items():
        for label, values in zip("AC", images, strict=True):
            write_scene(tmp_path / layout.format(label, polarisation), values)
    with pytest.warns(ts.TilespeckleWarning, match="own time step"):
        stack = ts.open_stack(tmp_path)
    assert_array_equal(stack.VV, expected["VV"])
    assert_array_equal(stack.VH, expected["VH"])


def test_half_overlapping_acquisitions_of_one_day_are_not_mosaicked(tmp_path):
    write_scene(tmp_path / "S1A_20240113_VV.tif", speckle(seed=0))
    write_scene(tmp_path / "S1C_20240113_VV.tif", speckle(seed=1), column=25)
    with pytest.warns(ts.TilespeckleWarning, match="own time step"):
        stack = ts.open_stack(tmp_path)
    assert_array_equal(stack.VV[0, :, :50], speckle(seed=0))
    assert_array_equal(stack.VV[1, :, 25:], speckle(seed=1))


def test_images_of_one_footprint_minutes_apart_are_a_series(tmp_path):
    images = [speckle(seed=seed) for seed in range(7)]
    for minute, values in enumerate(images):
        write_scene(tmp_path / f"radar_20240113T05{2 * minute:02}00_VV.tif", values)
    assert_array_equal(ts.open_stack(tmp_path).VV, images)


@pytest.mark.parametrize("time", ["20240113", "20240113T051122"])
@pytest.mark.parametrize("is_clipped", [False, True])
def test_slices_of_one_acquisition_are_mosaicked(tmp_path, time, is_clipped):
    values = speckle((40, 100))
    west = mask_columns(values, np.s_[70:]) if is_clipped else values[:, :70]
    east = mask_columns(values, np.s_[:30]) if is_clipped else values[:, 30:]
    write_scene(tmp_path / f"{time}_1_VV.tif", west)
    write_scene(tmp_path / f"{time}_2_VV.tif", east, column=0 if is_clipped else 30)
    assert_array_equal(ts.open_stack(tmp_path).VV, values)


def test_slices_that_differ_only_in_a_seam_are_mosaicked(tmp_path):
    write_scene(tmp_path / "north_20240113_VV.tif", speckle(seed=0))
    write_scene(tmp_path / "south_20240113_VV.tif", speckle(seed=1), column=46)
    assert ts.open_stack(tmp_path).VV.shape == (40, 96)


def test_a_recalibrated_copy_in_other_units_is_no_second_acquisition(tmp_path):
    write_scene(tmp_path / "20240113_VV.tif", speckle())
    write_scene(tmp_path / "20240113_VV_db.tif", 10 * np.log10(speckle()) + 0.4)
    assert ts.open_stack(tmp_path).VV.dims == ("y", "x")


@pytest.mark.parametrize(
    "names",
    [
        ["before_VV", "after_VV"],
        ["20240113_VV", "20240113_VV_uncertainty"],
        ["20240113_VV_1f", "20240113_VV_2f", "20240113_VH_3f", "20240113_VH_4f"],
    ],
)
@pytest.mark.filterwarnings("ignore:.*own time step")
def test_ambiguous_overlaps_are_rejected(tmp_path, names):
    for seed, name in enumerate(names):
        write_scene(tmp_path / f"{name}.tif", speckle(seed=seed), column=seed * 5)
    with pytest.raises(ts.TilespeckleError, match="dates"):
        ts.open_stack(tmp_path)


def test_dates_distinguishes_files_of_one_name_by_directory(tmp_path):
    for seed, directory in enumerate("ab"):
        write_scene(tmp_path / directory / "VV.tif", speckle(seed=seed))
    stack = ts.open_stack(tmp_path, dates={"b/VV.tif": "2024-01-01", "./a/VV.tif": "2024-01-13"})
    assert_array_equal(stack.VV, [speckle(seed=1), speckle(seed=0)])


@pytest.mark.parametrize(
    ("usual_name", "odd_name"),
    [
        ("s1_{}_VV.tif", "s1_{}_VV_corr.tif"),
        ("s1_{}.tif", "s1_{}_valid.tif"),
        ("{}/VV.tif", "{}/VV_area.tif"),
        ("s1_{}_VV.tif", "dem_s1_{}_VV.tif"),
    ],
)
def test_backscatter_with_an_ancillary_name_is_read(tmp_path, usual_name, odd_name):
    images = [speckle(seed=seed) for seed in range(3)]
    for day, (name, values) in enumerate(zip((usual_name, odd_name, usual_name), images, strict=True), 1):
        write_scene(tmp_path / name.format(f"2024010{day}"), values)
    (variable,) = ts.open_stack(tmp_path).values()
    assert_array_equal(variable, images)


@pytest.mark.parametrize(
    "values",
    [
        np.random.default_rng(0).uniform(0.2, 0.95, (40, 50)),
        np.random.default_rng(0).integers(0, 3, (40, 50)),
        np.tile(np.linspace(30, 45, 50), (40, 1)),
    ],
    ids=["coherence", "mask", "angle"],
)
def test_ancillary_layers_are_skipped_with_a_reason(tmp_path, values):
    write_scene(tmp_path / "20240101_VV.tif", speckle())
    write_scene(tmp_path / "20240101_VV_corr.tif", values.astype("float32"))
    assert get_skipped(tmp_path) == {"20240101_VV_corr.tif": "not backscatter, by its name"}
    write_scene(tmp_path / "20240113_VV_corr.tif", values.astype("float32"))
    with pytest.warns(ts.TilespeckleWarning, match=r"20240113_VV_corr\.tif.*pixel values"):
        assert_array_equal(ts.open_stack(tmp_path).VV, speckle())


def test_files_in_unread_formats_are_reported(tmp_path):
    write_scene(tmp_path / "20240101_VV.tif", speckle())
    (tmp_path / "notes").write_text("text")
    (tmp_path / "20240113_VV.img").write_text("has no header")
    with pytest.warns(ts.TilespeckleWarning, match=r"20240113_VV\.img"):
        assert set(get_skipped(tmp_path)) == {"notes", "20240113_VV.img"}


def test_a_zip_yields_all_its_products_and_reports_the_rest(tmp_path):
    write_raster(tmp_path / "bundle/20240101_VV.tif", speckle(), crs=None, transform=None)
    np.save(tmp_path / "bundle/20240113_VV.npy", speckle(seed=1))
    path = zipped(tmp_path / "bundle")
    assert_array_equal(ts.open_stack(path).VV, [speckle(), speckle(seed=1)])
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("more.zip", "nested")
    with pytest.warns(ts.TilespeckleWarning, match=r"more\.zip"):
        assert scan(path).incomplete_paths == {str(path)}


def test_variables_and_groups_that_a_cube_reader_omits_are_reported(tmp_path):
    cube = xr.Dataset({"VV": (("y", "x"), speckle()), "VH": (("row", "col"), speckle((20, 25)))})
    cube.to_netcdf(tmp_path / "a.nc")
    cube.to_netcdf(tmp_path / "a.nc", group="second_date", mode="a")
    with pytest.warns(ts.TilespeckleWarning) as caught:
        assert list(ts.open_stack(tmp_path / "a.nc")) == ["VV"]
    assert ["variable VH" in str(caught[0].message), "second_date" in str(caught[1].message)] == [True, True]


def write_pages(path, images, **options):
    path.parent.mkdir(exist_ok=True)
    first_page, *other_pages = map(Image.fromarray, images)
    first_page.save(path, save_all=True, append_images=other_pages, **options)
    return path


@pytest.mark.parametrize("compression", ["raw", "tiff_adobe_deflate"])
@pytest.mark.parametrize("is_zipped", [False, True])
def test_undated_pages_are_time_steps(tmp_path, compression, is_zipped):
    images = [speckle(seed=seed) for seed in range(3)]
    path = write_pages(tmp_path / "pages/series_VV.tif", images, compression=compression)
    source = zipped(path.parent) if is_zipped else path
    assert_array_equal(ts.open_stack(source).VV, images)
    stack = ts.open_stack(source, dates=["2024-01-25", "2024-01-13", "2024-01-01"])
    assert_array_equal(stack.VV[:, 5:9, 7:20], np.array(images)[::-1, 5:9, 7:20])


def test_pages_of_one_date_are_bands(tmp_path):
    images = [speckle(seed=0), speckle(seed=1)]
    for name, variables in (("20240113_VV_VH.tif", ["VV", "VH"]), ("20240113.tif", ["band_1", "band_2"])):
        stack = ts.open_stack(write_pages(tmp_path / name, images))
        assert list(stack) == variables
        assert_array_equal(stack.to_dataarray(), images)


def test_imagej_channels_are_not_time_steps(tmp_path):
    images = [speckle(seed=seed) for seed in range(4)]
    path = write_pages(tmp_path / "VV_VH.tif", images, description="ImageJ=1.54\nimages=4\nchannels=2\nframes=2\n")
    stack = ts.open_stack(path)
    assert_array_equal(stack.VV, images[::2])
    assert_array_equal(stack.VH, images[1::2])
    write_pages(path, images[:1], description="ImageJ=1.54\nimages=4\n")
    with pytest.raises(ts.TilespeckleError, match="4 images"):
        ts.open_stack(path)


def test_overviews_are_no_pages_and_a_smaller_page_is_reported(tmp_path):
    path = write_raster(tmp_path / "a.tif", speckle(), tags={"ACQUISITION_DATE": "2024-01-01"})
    with rasterio.open(path, "r+") as raster:
        raster.build_overviews([2])
    write_raster(path, speckle(seed=1), tags={"ACQUISITION_DATE": "2024-01-13"}, append_subdataset=True)
    write_raster(path, speckle((8, 10)), append_subdataset=True)
    with pytest.warns(ts.TilespeckleWarning, match="page 3 has 10 x 8"):
        stack = ts.open_stack(path)
    assert stack.time.dt.day.values.tolist() == [1, 13]
    assert_array_equal(stack.backscatter, [speckle(), speckle(seed=1)])


@pytest.mark.parametrize("layout", ["S1{}_20240113_VV.tif", "s1{}/20240113_VV.tif"])
def test_two_satellites_are_not_mosaicked_over_a_small_overlap(tmp_path, layout):
    write_scene(tmp_path / layout.format("A"), speckle(seed=0))
    write_scene(tmp_path / layout.format("C"), speckle(seed=1), column=46)
    with pytest.warns(ts.TilespeckleWarning, match="own time step"):
        stack = ts.open_stack(tmp_path)
    with pytest.warns(ts.TilespeckleWarning, match="Every time step is kept"):
        ts.write(ts.despeckle(stack, "lee", looks=4.4), tmp_path / "a.zarr")
    assert xr.open_zarr(tmp_path / "a.zarr").VV.count(["y", "x"]).values.tolist() == [2000, 2000]
    assert_array_equal(stack.VV[1, :, 46:], speckle(seed=1))


@pytest.mark.parametrize("names", [("west_20240113", "east_20240113"), ("20240113T051100", "20240113T051125")])
def test_a_bbox_in_a_seam_does_not_split_slices(tmp_path, names):
    for seed, name in enumerate(names):
        write_scene(tmp_path / f"{name}_VV.tif", speckle(seed=seed), column=46 * seed)
    bbox = (*(TRANSFORM * (45, 30)), *(TRANSFORM * (51, 0)))
    assert_array_equal(ts.open_stack(tmp_path, bbox=bbox).VV, ts.open_stack(tmp_path).VV[:30, 45:51])


def test_a_small_bbox_does_not_merge_acquisitions(tmp_path):
    for seed, name in enumerate("ab"):
        write_scene(tmp_path / f"{name}_20240113_VV.tif", speckle(seed=seed))
    with pytest.warns(ts.TilespeckleWarning, match="own time step"):
        stack = ts.open_stack(tmp_path, bbox=(*(TRANSFORM * (0, 8)), *(TRANSFORM * (8, 0))))
    assert_array_equal(stack.VV, [speckle(seed=seed)[:8, :8] for seed in range(2)])


@pytest.mark.parametrize(
    ("names", "column"),
    [
        ([f"s1a_{tile}_vv_DES_022_20240113txxxxxx" for tile in ("32TQR", "33TUL")], 10.5),
        ([f"s1a_{tile}_vv_DES_022_20240113txxxxxx" for tile in ("33TUL", "33TVL")], 30),
        ([f"S1A_IW_20240113T0511{second}_DVP_RTC30_G_gpuned_AB{second}_VV" for second in (10, 35)], 10),
    ],
)
@pytest.mark.filterwarnings("ignore:The scenes lie on different grids")
def test_products_of_one_pass_are_mosaicked_over_a_large_overlap(tmp_path, names, column):
    for seed, name in enumerate(names):
        write_scene(tmp_path / f"{name}.tif", speckle(seed=seed), column=column * seed)
    assert ts.open_stack(tmp_path).VV.dims == ("y", "x")
