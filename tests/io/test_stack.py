import json
import os
import pickle

import numpy as np
import pytest
import rioxarray  # noqa: F401
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.warp import transform_bounds

import tilespeckle as ts
from tests.products import TRANSFORM, make_safe, speckle, write_raster
from tilespeckle.errors import InputError, OptionError, TilespeckleWarning
from tilespeckle.io.read.assemble import assemble, group, union_grid
from tilespeckle.io.read.discover import scan
from tilespeckle.io.read.layer import Layer
from tilespeckle.tiling.graph import source_of


def opera(start="20240131T051122", made="20240201", track=115, burst=245714, end="VV.tif"):
    return f"OPERA_L2_RTC-S1_T{track:03}-{burst}-IW1_{start}Z_{made}T000000Z_S1A_30_v1.0_{end}"


def flat(path, value, shift=(0, 0), **profile):
    profile = {"transform": TRANSFORM * Affine.translation(*shift)} | profile
    return write_raster(path, np.full((4, 6), value, np.float32), **profile)


def days(stack):
    return stack.time.dt.strftime("%m-%d").values.tolist()


def corner(array):
    return array.values[..., 0, 0].tolist()


@pytest.fixture
def series(tmp_path):
    for value, day in enumerate(("2024_02_12", "31Jan2024", "2024-02-24"), 1):
        flat(tmp_path / f"a {day}_vv.tif", value)
        flat(tmp_path / f"a {day}_VH.TIFF", value / 4)
    return tmp_path


def test_a_folder_a_pattern_and_a_list_agree(series):
    for source in (series, f"{series}/a*", sorted(series.iterdir()), [series, *series.iterdir()]):
        stack = ts.open_stack(source)
        assert days(stack) == ["01-31", "02-12", "02-24"]
        assert (corner(stack.VV), corner(stack.VH)) == ([2, 1, 3], [0.5, 0.25, 0.75])


@pytest.mark.parametrize("layout", ["202401{}/vv.tif", "2024/01/{}/VV.tif", "VV/2024-01-{}.tif", "{}Jan2024/x/VV.tif"])
def test_dates_and_polarisations_in_folders(tmp_path, layout):
    for day in (19, 31):
        flat(tmp_path / "copied [2025-05-05]" / layout.format(day), day)
    stack = ts.open_stack(tmp_path / "copied [2025-05-05]")
    assert (days(stack), corner(stack.VV)) == (["01-19", "01-31"], [19, 31])


def test_dates_in_tags(tmp_path):
    flat(tmp_path / "a.tif", 1, tags={"ACQUISITION_DATETIME": "2024-02-01T01:00:00+02:00"})
    flat(tmp_path / "b.tif", 2, tags={"ACQUISITION_DATETIME": "2024-01-19T23:00:00Z"})
    assert days(ts.open_stack(tmp_path)) == ["01-19", "01-31"]


@pytest.mark.parametrize(
    "dates", ["%d.%m.%y", "2024-02-01,2024-01-31", {"a_01.02.24.tif": "20240201", "a_31.01.24": "20240131"}]
)
def test_dates_that_cannot_be_read_can_be_given(tmp_path, dates):
    flat(tmp_path / "a_01.02.24.tif", 2)
    flat(tmp_path / "a_31.01.24.tif", 1)
    with pytest.raises(InputError, match="--dates"):
        ts.open_stack(tmp_path)
    stack = ts.open_stack(tmp_path, dates=dates)
    assert (days(stack), corner(stack.backscatter)) == (["01-31", "02-01"], [1, 2])


def test_an_undated_file_among_dated_ones_is_named(series):
    flat(series / "mean_VV.tif", 1)
    with pytest.raises(InputError, match=r"No date.*mean_VV"):
        ts.open_stack(series)


def test_companions_of_opera_are_left_out(tmp_path):
    flat(tmp_path / opera(), 1)
    for end in (
        "mask.tif",
        "local_incidence_angle.tif",
        "number_of_looks.tif",
        "rtc_anf_gamma0_to_sigma0.tif",
    ):
        flat(tmp_path / opera(end=end), 2, (0.5, 0))
    for name in (
        opera(end="BROWSE.png"),
        opera(end=".h5"),
        "._" + opera(),
        ".cache/" + opera("20240101T051122"),
    ):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("never opened")
    stack = ts.open_stack(tmp_path)
    assert (list(stack), corner(stack.VV), stack.relative_orbit) == (["VV"], 1, 115)


@pytest.mark.parametrize(("code", "units"), [("gpuned", "intensity"), ("gduned", "dB"), ("sawned", "amplitude")])
def test_hyp3(tmp_path, code, units):
    name = f"S1A_IW_20180128T161201_DVP_RTC30_G_{code}_FD6A"
    for end in ("VV", "VH", "area", "dem", "inc_map", "ls_map", "rgb"):
        flat(tmp_path / name / f"{name}_{end}.tif", 1)
    for end in (".png", "_rgb.png", "_VV.tif.xml", ".README.md.txt", "_shape.shp"):
        (tmp_path / name / f"{name}{end}").write_text("never opened")
    stack = ts.open_stack(tmp_path)
    assert (list(stack), stack.VV.units) == (["VV", "VH"], units)


@pytest.mark.parametrize("name", ["S1A_IW_20180128T161201_DVP_RTC30_G_gpufed_FD6A_VV.tif", "a_Cal_Spk_TC.tif"])
def test_filtered_input_is_warned_of(tmp_path, name):
    with pytest.warns(TilespeckleWarning, match="already"):
        ts.open_stack(flat(tmp_path / name, 1))


def test_the_newer_processing_of_a_scene_counts(tmp_path):
    flat(tmp_path / opera(made="20250101"), 2)
    flat(tmp_path / opera("20240131T051123"), 1)
    assert corner(ts.open_stack(tmp_path).VV) == 2


def test_slices_merge_and_passes_stay_apart(tmp_path):
    flat(tmp_path / opera(), 1)
    flat(tmp_path / opera("20240131T051125", burst=245715), 2, (0, 3))
    flat(tmp_path / opera("20240131T170000", track=122), 3, (-1, 0.01))
    flat(tmp_path / opera("20240131T170000", track=122, end="VH.tif"), 4)
    stack = ts.open_stack(tmp_path)
    assert stack.relative_orbit.values.tolist() == [115, 122]
    assert stack.rio.transform().almost_equals(TRANSFORM * Affine.translation(-1, 0))
    assert_array_equal(stack.VV[:, :, 1], [[1, 1, 1, 1, 2, 2, 2], [3, 3, 3, 3, *[np.nan] * 3]])
    assert stack.VH.count(("y", "x")).values.tolist() == [0, 24]


def test_a_fringe_of_zeros_hides_no_other_slice(tmp_path):
    write_raster(tmp_path / "20240131T051122_VV.tif", np.float32([[1, 0, 0]]))
    write_raster(tmp_path / "20240131T051147_VV.tif", np.float32([[0, 2, np.nan]]))
    assert_array_equal(ts.open_stack(tmp_path).VV, [[1, 2, 0]])


def test_orbits_in_paths_part_the_passes_of_a_day(tmp_path):
    flat(tmp_path / "orbit37/20240131_VV.tif", 1)
    flat(tmp_path / "orbit110/20240131_VV.tif", 2)
    stack = ts.open_stack(tmp_path)
    assert dict(zip(stack.relative_orbit.values, corner(stack.VV), strict=True)) == {37: 1, 110: 2}


def test_unknown_orbits_at_two_times_of_day_are_warned_of(tmp_path):
    flat(tmp_path / "20240131T051122_VV.tif", 1)
    flat(tmp_path / "20240131T170000_VV.tif", 2)
    with pytest.warns(TilespeckleWarning, match="05:11, 17:00"):
        assert corner(ts.open_stack(tmp_path).VV) == [1, 2]


def test_another_grid_on_other_ground_is_refused(tmp_path):
    flat(tmp_path / "20240119.tif", 1)
    flat(tmp_path / "20240131.tif", 1, crs="EPSG:32634")
    with pytest.raises(InputError, match=r"20240131\.tif.*20240119\.tif.*EPSG:32634 against EPSG:32633"):
        ts.open_stack(tmp_path)


@pytest.mark.parametrize("profile", [{"transform": TRANSFORM * Affine.scale(2)}, {"shift": (0.5, 0)}])
def test_another_grid_on_the_same_ground_is_resampled_with_a_warning(tmp_path, profile):
    flat(tmp_path / "20240119.tif", 1)
    flat(tmp_path / "20240131.tif", 2, **profile)
    with pytest.warns(TilespeckleWarning, match="resampled"):
        (band,) = ts.open_stack(tmp_path).values()
    assert_allclose(band.mean(["y", "x"]), [1, 2], rtol=1e-5)


def test_mixed_units_are_converted(tmp_path):
    write_raster(tmp_path / "20240107_VV_power.tif", speckle())
    write_raster(tmp_path / "20240119_VV_dB.tif", 10 * np.log10(speckle()))
    write_raster(tmp_path / "20240131_VV.tif", 10 * np.log10(speckle()))
    stack = ts.open_stack(tmp_path)
    assert stack.VV.units == "intensity"
    assert_allclose(stack.VV, [speckle()] * 3, rtol=1e-5)


def test_selection(series):
    stack = ts.open_stack(series, start="2024-02", end="2024-02-12", bands="vh")
    assert (list(stack), corner(stack.VH)) == (["VH"], 0.25)
    box = (500_011, 3_999_971, 500_029, 3_999_989)
    for bbox in (box, transform_bounds("EPSG:32633", "EPSG:4326", *box)):
        stack = ts.open_stack(series, bbox=bbox)
        assert stack.rio.bounds() == (500_010, 3_999_970, 500_030, 3_999_990)


def test_files_outside_the_selection_are_not_opened(tmp_path):
    flat(tmp_path / opera(), 1)
    for name in (opera(end="VH.tif"), opera("20230131T051122")):
        (tmp_path / name).write_text("never opened")
    assert corner(ts.open_stack(tmp_path, start="2024", bands=["VV"]).VV) == 1


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"bands": "VX"}, OptionError, "Did you mean"),
        ({"start": "soon"}, OptionError, "2024-01-31"),
        ({"start": "2025", "end": "2024"}, OptionError, "after"),
        ({"start": "2025"}, InputError, "outside the dates"),
        ({"bbox": (1, 2, 3)}, OptionError, "west, south"),
        ({"bbox": (100, 2, 101, 3)}, InputError, "outside the box"),
        ({"dates": ["2024-01-01", "2024-01-02"]}, OptionError, "2 dates are given for 3"),
        ({"dates": "%d.%m.%y"}, OptionError, "%d.%m.%y"),
        ({"calibration": "sigma"}, OptionError, "sigma0"),
    ],
)
def test_bad_options(series, options, error, words):
    with pytest.raises(error, match=words):
        ts.open_stack(series, **options)


def test_nothing_to_read(tmp_path):
    with pytest.raises(InputError, match="empty folder"):
        ts.open_stack(tmp_path)
    with pytest.raises(InputError, match="No file matches"):
        ts.open_stack(f"{tmp_path}/*.tif")


def test_a_bad_file_is_listed_by_a_scan_and_raised_by_opening(series):
    (series / "a 2024-03-07_vv.tif").write_text("half a download")
    inventory = scan(series)
    assert (len(inventory.layers), [path for path, _ in inventory.failed]) == (
        6,
        [f"{series}/a 2024-03-07_vv.tif"],
    )
    with pytest.raises(InputError, match="2024-03-07"):
        ts.open_stack(series)


@pytest.mark.parametrize("output", ["clean.tif", "clean.zarr"])
def test_a_result_among_its_inputs_is_no_input(tmp_path, output):
    write_raster(tmp_path / "20240131T051122_VV.tif", speckle())
    ts.write(ts.despeckle(ts.open_stack(tmp_path), "boxcar"), tmp_path / output)
    assert_array_equal(ts.open_stack(tmp_path).VV, speckle())
    with pytest.warns(TilespeckleWarning, match="already"):
        ts.despeckle(ts.open_stack(tmp_path / output), "boxcar")


def test_layers_survive_json(series, tmp_path_factory):
    flat(series / "20240307_vv.tif", 1, nodata=-np.inf)
    for layer in scan([series, make_safe(tmp_path_factory.mktemp("safe"), (8, 20))]).layers:
        assert Layer.from_json(json.loads(json.dumps(layer.to_json(), allow_nan=False))) == layer


def test_groups_share_a_lattice_an_orbit_and_a_place(tmp_path):
    flat(tmp_path / opera(), 1)
    flat(tmp_path / opera("20240212T051122"), 2, (2, 0))
    flat(tmp_path / opera("20240213T051122", track=1), 3)
    flat(tmp_path / opera("20240224T051122"), 4, (1000, 0))
    flat(tmp_path / opera("20240307T051122"), 5, crs="EPSG:32634")
    stacks = [assemble(layers, stacked=True) for layers in group(scan(tmp_path).layers)]
    assert sorted(stack.VV.max(("y", "x")).values.tolist() for stack in stacks) == [[1, 2], [3], [4], [5]]


def test_a_stack_on_a_given_grid(tmp_path):
    grid = union_grid(scan(flat(tmp_path / opera(), 1)).layers)
    stack = assemble(scan(flat(tmp_path / "b_VV.tif", 2, (4, -1))).layers, grid)
    assert_array_equal(stack.VV[:, 3:5], [[np.nan, 2]] * 3 + [[np.nan, np.nan]])


def test_a_fingerprint_follows_its_own_file_only(series):
    def fingerprints():
        source = source_of(ts.open_stack(series).VV.data)
        assert len(pickle.dumps(source)) < 5000
        assert len(source.paths) == len(source.planes)
        return [source.fingerprint(plane) for plane in source.planes]

    before = fingerprints()
    flat(series / "a 2024-01-01_vv.tif", 1)
    os.utime(flat(series / "a 2024-02-24_vv.tif", 9), (1, 1))
    assert [found in before for found in fingerprints()] == [False, True, True, False]
