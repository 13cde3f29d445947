"""`new_scenes` lists only stored files, and the summary reports every other input."""

import os
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from affine import Affine
from numpy.testing import assert_allclose

from tests.products import TRANSFORM, speckle, write_raster, zipped
from tests.scenes import pixels


def add_scene(archive, name, mean=0.1, seed=None):
    values = speckle(seed=round(mean * 1000) if seed is None else seed, mean=mean)
    return write_raster(archive.incoming / name, values)


def get_names(paths):
    return [Path(path).name for path in paths]


def get_skipped(summary):
    return {Path(entry["path"]).name: entry["why"] for entry in summary["left_out"]}


def assert_means(archive, expected, variable="VV"):
    assert_allclose(pixels(archive.store)[variable].mean(["y", "x"]), expected, rtol=0.1)


@pytest.mark.parametrize("span", ["span = 3", 'span = "all"'])
@pytest.mark.parametrize("deletes_inputs", [False, True])
def test_a_second_acquisition_of_a_stored_day_is_appended(archive, deletes_inputs, span):
    archive.configure(f"{span}\nlooks = 4.4\nrho_x = 0")
    arrivals = {"S1A_20240101_VV.tif": 0.2, "S1C_20240113_VV.tif": 0.1, "S1A_20240113_VV.tif": 0.01}
    for name, mean in (arrivals | {"S1A_20240125_VV.tif": 0.3}).items():
        add_scene(archive, name, mean)
        assert get_names(archive.report()["new_scenes"]) == [name]
        assert archive.report()["action"] == "unchanged"
        if deletes_inputs:
            archive.clear()
    assert_means(archive, [0.2, 0.1, 0.01, 0.3])


def test_a_late_or_rewritten_file_joins_its_own_acquisition(archive):
    for platform, mean in (("A", 0.1), ("C", 0.01)):
        add_scene(archive, f"S1{platform}_20240113_VV.tif", mean)
    archive.run()
    add_scene(archive, "S1C_20240113_VH.tif", 0.002)
    add_scene(archive, "S1A_20240113_VV.tif", 0.4)
    archive.run()
    assert_means(archive, [0.4, 0.01])
    assert_means(archive, [np.nan, 0.002], "VH")


def test_reprocessing_keeps_a_deleted_acquisition_of_a_shared_day(archive):
    paths = [add_scene(archive, f"S1{platform}_20240113_VV.tif", mean) for platform, mean in (("A", 0.1), ("C", 0.01))]
    archive.run()
    paths[0].unlink()
    assert "would be lost" in archive.run("--reprocess", status=1)["failed"][0]["error"]
    assert_means(archive, [0.1, 0.01])


def test_a_late_slice_with_no_time_of_day_joins_its_deleted_neighbour(archive):
    for index, columns in enumerate((np.s_[:20], np.s_[30:])):
        values = speckle()
        values[:, columns] = np.nan
        write_raster(archive.incoming / f"20240113_{index}_VV.tif", values)
        assert len(archive.report()["new_scenes"]) == 1
        archive.clear()
    assert pixels(archive.store).VV.count(["y", "x"]).values.tolist() == [2000]


def test_acquisitions_with_the_same_size_and_modification_time_are_not_confused(archive):
    for platform, mean in (("A", 0.1), ("C", 0.01)):
        os.utime(add_scene(archive, f"S1{platform}_20240113_VV.tif", mean), (1, 1))
    summary = archive.run(status=1)
    assert get_names(summary["stores"][0]["new_scenes"]) == ["S1A_20240113_VV.tif"]
    assert get_names(failure["path"] for failure in summary["failed"]) == ["S1C_20240113_VV.tif"]
    assert_means(archive, [0.1])


@pytest.mark.parametrize("older_time", ["051122", "051127"])
def test_a_superseded_file_is_reported_and_not_listed(archive, older_time):
    os.utime(add_scene(archive, f"20240113T{older_time}_VV.tif", 0.1), (1, 1))
    add_scene(archive, "20240113T051122_VV_v2.tif", 0.3)
    summary = archive.run()
    assert get_names(summary["stores"][0]["new_scenes"]) == ["20240113T051122_VV_v2.tif"]
    assert "the newer" in get_skipped(summary)[f"20240113T{older_time}_VV.tif"]
    assert_means(archive, [0.3])


@pytest.mark.parametrize(("member", "status"), [("20240125_VV.tif", 1), ("more.zip", 0)])
def test_a_zip_with_an_unstored_member_is_not_listed(archive, member, status):
    add_scene(archive, "bundle/20240113_VV.tif")
    with zipfile.ZipFile(zipped(archive.incoming / "bundle"), "a") as bundle:
        bundle.writestr(member, "corrupt")
    report = archive.report(status=status)
    assert (report["dates"], report["new_scenes"]) == (1, [])


def test_a_file_of_two_stores_is_listed_only_when_both_contain_it(archive):
    for orbit in (5, 9):
        add_scene(archive, f"bundle/orbit{orbit}_20240113_VV.tif", seed=orbit)
    zipped(archive.incoming / "bundle")
    assert [get_names(store["new_scenes"]) for store in archive.run()["stores"]] == [[], ["bundle.zip"]]


def test_ancillary_files_do_not_become_scenes_when_the_scenes_are_deleted(archive):
    scene_path = add_scene(archive, "20240113_VV.tif")
    for name in ("20240113_VV_coh.tif", "20240113_noise.tif", "dem.tif"):
        add_scene(archive, name, 0.5)
    archive.run()
    scene_path.unlink()
    summary = archive.run()
    assert (summary["stores"][0]["action"], len(get_skipped(summary))) == ("unchanged", 3)
    add_scene(archive, "20240125_VV.tif", 0.2)
    assert len(get_skipped(archive.run())) == 3
    assert_means(archive, [0.1, 0.2])


def test_a_new_file_without_backscatter_is_reported(archive):
    xr.Dataset({"mask": (("y", "x"), speckle()), "angle": (("y", "x"), speckle())}).to_netcdf(archive.incoming / "a.nc")
    assert list(get_skipped(archive.run())) == ["a.nc"]


def test_scenes_inside_the_output_directory_are_reported(archive):
    archive.configure(path="incoming/archive")
    shutil.copy(add_scene(archive, "archive/20240101_VV.tif"), archive.incoming / "20240113_VV.tif")
    assert get_skipped(archive.run()) == {"20240101_VV.tif": "inside the output directory"}


def test_matrices_of_two_acquisitions_of_one_day_keep_their_own_channels(archive):
    archive.configure("covariance = true", name="boxcar")
    random = np.random.default_rng(0)
    for platform, power in (("A", 1), ("C", 0.1)):
        for polarisation in ("VV", "VH"):
            parts = random.normal(0, np.sqrt(power / 2), (2, 40, 50))
            path = archive.incoming / f"S1{platform}_20240113_{polarisation}.tif"
            write_raster(path, (parts[0] + 1j * parts[1]).astype("complex64"))
    assert len(archive.report()["new_scenes"]) == 4
    assert_means(archive, [1, 0.1], "C11")
    assert_means(archive, [1, 0.1], "C22")


def test_a_slice_joins_a_deleted_one_if_the_bbox_is_in_their_seam(archive):
    archive.state(f"bbox = {[*(TRANSFORM * (45, 30)), *(TRANSFORM * (51, 0))]}")
    for seed, time in enumerate(("051100", "051125")):
        transform = TRANSFORM * Affine.translation(46 * seed, 0)
        write_raster(archive.incoming / f"20240113T{time}_VV.tif", speckle(seed=seed), transform=transform)
        archive.run()
        archive.clear()
    assert pixels(archive.store).VV.count(["y", "x"]).values.tolist() == [180]
