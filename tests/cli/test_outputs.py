"""Batches account for every scene, and no command replaces an input or an existing file without --overwrite."""

import os

import numpy as np
import pytest
import rasterio.shutil
from affine import Affine
from numpy.testing import assert_allclose

import tilespeckle as ts
from tests.products import TRANSFORM, speckle, write_raster
from tests.scenes import snapshot

FILTER_OPTIONS = "--filter", "boxcar", "--looks", 4.4


@pytest.fixture
def run_batch(tmp_path, command):
    def run(*options, output="clean", status=0):
        arguments = tmp_path / "scenes", "-o", tmp_path / output, "--format", "cog", *FILTER_OPTIONS
        return command("despeckle", *arguments, *options, status=status).err

    return run


def add_scene(tmp_path, name, mean=0.1, column=0, **profile):
    transform = TRANSFORM * Affine.translation(column, 0)
    values = speckle(seed=sum(name.encode()), mean=mean)
    return write_raster(tmp_path / "scenes" / name, values, transform=transform, **profile)


def list_outputs(tmp_path):
    return sorted(os.listdir(tmp_path / "clean"))


@pytest.mark.parametrize("column", [0, 10, 50])
@pytest.mark.parametrize("names", [("before_VV", "after_VV"), ("before_VV", "after"), ("bay_area", "porto")])
def test_each_undated_scene_gets_its_own_filtered_file(tmp_path, run_batch, names, column):
    add_scene(tmp_path, f"{names[0]}.tif", 0.1)
    add_scene(tmp_path, f"{names[1]}.tif", 0.01, column)
    run_batch()
    for name, mean in zip(names, (0.1, 0.01), strict=True):
        (image,) = read_bands(tmp_path, name)
        assert_allclose(image.mean(), mean, rtol=0.05)
        assert image.std() < 0.2 * mean


def read_bands(tmp_path, name):
    with rasterio.open(tmp_path / "clean" / f"{name}.tif") as raster:
        return raster.read()


@pytest.mark.parametrize("layout", ["site_{}.tif", "{}/site.tif"])
def test_the_polarisations_of_a_scene_share_a_file(tmp_path, run_batch, layout):
    for polarisation in ("VV", "VH"):
        add_scene(tmp_path, layout.format(polarisation))
    run_batch()
    add_scene(tmp_path, "town_VV.tif", crs=32629)
    assert "site.tif is up to date" in run_batch()
    assert (list_outputs(tmp_path), len(read_bands(tmp_path, "site"))) == (["site.tif", "town_VV.tif"], 2)


def test_one_date_can_grow_into_a_series(tmp_path, run_batch):
    add_scene(tmp_path, "20240101_VV.tif")
    run_batch()
    assert list_outputs(tmp_path) == ["20240101_VV.tif"]
    add_scene(tmp_path, "20240113_VV.tif")
    run_batch("--overwrite")
    assert list_outputs(tmp_path) == ["20240101T000000.tif", "20240113T000000.tif"]


@pytest.mark.parametrize("grid_options", [(), ("--crs", "EPSG:32633")])
def test_scenes_outside_the_box_are_reported(tmp_path, run_batch, grid_options):
    add_scene(tmp_path, "inside_VV.tif")
    add_scene(tmp_path, "distant_VV.tif", column=500)
    assert "outside" in run_batch("--bbox", "45,8,46,16", *grid_options, status=2)
    messages = run_batch("--bbox", "500000,3999000,501000,4000000", *grid_options)
    assert f"Skipped (outside the box asked for): {tmp_path}/scenes/distant_VV.tif" in messages
    assert list_outputs(tmp_path) == ["inside_VV.tif"]


def test_acquisitions_of_one_day_on_different_grids_are_a_series(tmp_path, run_batch):
    add_scene(tmp_path, "S1A_20240113_VV.tif")
    add_scene(tmp_path, "S1C_20240113_VV.tif", column=0.3)
    run_batch()
    assert list_outputs(tmp_path) == ["20240113T000000.tif", "20240113T000000_2.tif"]


def test_a_file_that_appears_during_a_write_is_kept(tmp_path):
    output = tmp_path / "a.nc"

    def create_output(block):
        output.write_text("from another program")
        return block

    image = ts.simulate((32, 32))["VV"].chunk()
    with pytest.raises(ts.TilespeckleError, match="--overwrite"):
        ts.write(image.copy(data=image.data.map_blocks(create_output, meta=image.data._meta)).drop_attrs(), output)
    assert output.read_text() == "from another program"


def test_an_ancillary_word_in_a_name_drops_no_scene_of_another_footprint(tmp_path, run_batch):
    for name, crs in (("porto_VV", 32629), ("graz_VV", 32633), ("north_slope", 32606), ("styria_slope", 32633)):
        add_scene(tmp_path, f"{name}.tif", crs=crs)
    assert f"Skipped (not backscatter, by its name): {tmp_path}/scenes/styria_slope.tif" in run_batch()
    assert list_outputs(tmp_path) == ["graz_VV.tif", "north_slope.tif", "porto_VV.tif"]


def test_scenes_whose_names_collide_are_all_written(tmp_path, run_batch):
    for name, crs in (("site_VV", 32633), ("site_VH", 32633), ("site", 32635)):
        add_scene(tmp_path, f"{name}.tif", crs=crs)
    run_batch()
    assert list_outputs(tmp_path) == ["site.tif", "site_VH_VV.tif"]


def test_a_batch_replaces_no_file_of_another_program(tmp_path, run_batch):
    for name in ("site_VV.tif", "site_VH.tif", "town_VV.tif"):
        add_scene(tmp_path, name)
    write_raster(tmp_path / "clean/site.tif", speckle())
    expected = snapshot(tmp_path / "clean")
    assert "did not write" in run_batch("--overwrite", status=2)
    assert list_outputs(tmp_path) == ["site.tif", "town_VV.tif"]
    assert expected.items() < snapshot(tmp_path / "clean").items()


@pytest.mark.parametrize("name", ["despeckle", "homogeneity", "classify"])
@pytest.mark.parametrize("role", ["unselected", "like", "vrt source", "link"])
def test_indirect_inputs_are_never_replaced(tmp_path, command, monkeypatch, name, role):
    monkeypatch.chdir(tmp_path)
    add_scene(tmp_path, "a_VV.tif")
    add_scene(tmp_path, "a_VH.tif")
    rasterio.shutil.copy(tmp_path / "scenes/a_VH.tif", "a.vrt", driver="VRT")
    os.symlink("scenes", "linked")
    arguments = {
        "unselected": ["scenes", "--bands", "VV"],
        "like": ["scenes/a_VV.tif", "--like", "scenes/a_VH.tif"],
        "vrt source": ["a.vrt"],
        "link": ["linked"],
    }[role]
    expected = snapshot(tmp_path)
    printed = command(name, *arguments, "-o", "scenes/../scenes/a_VH.tif", "--overwrite", status=2)
    assert "would change the input" in printed.err
    assert snapshot(tmp_path) == expected


def test_write_does_not_replace_the_grid_reference(tmp_path):
    like_path = add_scene(tmp_path, "like.tif")
    clean = ts.despeckle(ts.open_stack(add_scene(tmp_path, "a_VV.tif"), like=like_path), "boxcar").compute()
    with pytest.raises(ts.TilespeckleError, match="would change the input"):
        ts.write(clean, like_path, overwrite=True)


def test_a_plot_replaces_a_file_only_with_overwrite_and_never_an_input(tmp_path, command):
    image = np.clip(300 * np.sqrt(speckle((96, 96))), 1, 255).astype("uint8")
    scene_path = write_raster(tmp_path / "scene.png", image, driver="PNG")
    plot_path = tmp_path / "plot.svg"
    plot_path.write_text("existing")
    assert "--overwrite" in command("estimate", scene_path, "--plot", plot_path, status=2).err
    assert plot_path.read_text() == "existing"
    command("estimate", scene_path, "--plot", plot_path, "--overwrite")
    assert "<svg" in plot_path.read_text()
    (tmp_path / "link.png").symlink_to(scene_path)
    printed = command("estimate", tmp_path / "link.png", "--plot", scene_path, "--overwrite", status=2)
    assert "would change the input" in printed.err


@pytest.mark.parametrize("name", ["before-after.png", "demo.zarr/.zgroup"])
def test_the_demo_keeps_existing_files(tmp_path, command, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("{}")
    expected = snapshot(tmp_path)
    assert "--overwrite" in command("demo", tmp_path, status=2).err
    assert snapshot(tmp_path) == expected
