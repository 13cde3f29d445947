"""Unrelated scenes, archives on one grid, and georeferencing that follows a cut."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from affine import Affine
from rasterio.control import GroundControlPoint
from rasterio.transform import from_gcps

import tilespeckle as ts
from tests.grid.radar import UTM, small_grd, write_dem
from tests.grid.test_resampling import shifted
from tests.products import speckle, write_raster, zipped
from tests.scenes import assert_same, corrupt, pixels, snapshot
from tests.sweeps import sweep

TURNED = Affine(0.4, 0.3, 500_000, 0.3, -0.4, 5_000_000)


def test_unrelated_scenes_give_a_file_each_and_the_command_resumes(tmp_path, command):
    scenes, clean = tmp_path / "scenes", tmp_path / "clean"
    for name, crs in [("porto_VV", 32629), ("graz_VV", 32633), ("graz_VH", 32633), ("east/porto_VV", 32635)]:
        write_raster(scenes / f"{name}.tif", speckle(seed=len(name) + ord(name[-1])), crs=crs)
    zipped(grd := small_grd(scenes))
    corrupt(bad := write_raster(scenes / "izmir_VV.tif", speckle(), crs=32636, compress="deflate"))
    run = "despeckle", scenes, "-o", clean, "--format", "cog", "--filter", "lee"
    assert "izmir" in command(*run, status=1).err
    assert sorted(os.listdir(clean)) == [f"{grd.stem}.tif", "east_porto_VV.tif", "graz.tif", "scenes_porto_VV.tif"]
    xr.testing.assert_equal(ts.open_stack(clean / "graz.tif"), ts.despeckle(ts.open_stack(scenes / "graz*"), "lee"))

    before = snapshot(clean)
    write_raster(bad, speckle(), crs=32636)
    command(*run)
    assert snapshot(clean) == before | {"izmir_VV.tif": snapshot(clean)["izmir_VV.tif"]}
    assert "--overwrite" in command(*run, "--window", 5, status=2).err
    assert before.items() < snapshot(clean).items()


@pytest.mark.parametrize(
    ("places", "written"),
    [
        ([0, 900], ["2024-01-01_VV.tif", "2024-01-02_VV.tif"]),
        ([0, 0.5], ["20240101T000000.tif", "20240102T000000.tif"]),
        ([0, 90, 0], ["20240101T000000.tif", "20240102T000000.tif", "20240103T000000.tif"]),
    ],
)
def test_dated_scenes_are_a_series_unless_each_is_of_another_place(tmp_path, command, places, written):
    for day, place in enumerate(places, 1):
        shifted(tmp_path / f"in/2024-01-0{day}_VV.tif", speckle(seed=day), place, 0)
    command("despeckle", tmp_path / "in", "-o", tmp_path / "out", "--format", "cog", "--filter", "boxcar")
    assert sorted(os.listdir(tmp_path / "out")) == written


def run(home, grid, filter='name = "kuan"', **options):
    recipe = home / "recipe.toml"
    recipe.write_text(f'[input]\nsource = "in"\n{grid}\n[filter]\n{filter}\n[output]\npath = "out"\n')
    return ts.run(recipe, **options)


@sweep("grid", [f'crs = "{UTM}"\nresolution = 10', "resolution = 10", 'like = "like.tif"'])
def test_an_archive_resamples_if_asked_and_keeps_one_store_an_orbit(tmp_path, grid):
    write_raster(tmp_path / "like.tif", speckle((70, 200)))
    for day, (orbit, place) in enumerate([(5, 0.3), (5, 0.6), (9, 0.1), (5, 100.2), (5, 0)], 1):
        shifted(tmp_path / f"in/orbit{orbit}_2024-01-0{day}_VV.tif", speckle((64, 64), day), place)
        summary = run(tmp_path, grid)
        assert summary.ok
        assert sum(len(store.dates_written) for store in summary.stores) == 1
    stores = [pixels(store) for store in sorted((tmp_path / "out").glob("*.zarr"))]
    assert [store.sizes["time"] for store in stores] == [4, 1]
    assert (stores[0].VV.count(["y", "x"]) == 64 * 64).all()
    assert "like" not in grid or stores[1].VV.shape == (1, 70, 200)
    assert {store.action for store in run(tmp_path, grid).stores} == {"unchanged"}


def test_an_archive_does_not_resample_unasked_and_keeps_its_grid(tmp_path):
    for day, place in enumerate([0.3, 0.6], 1):
        shifted(tmp_path / f"in/2024-01-0{day}_VV.tif", speckle((64, 64), day), place)
    with pytest.warns(ts.TilespeckleWarning, match="give crs and resolution"):
        assert len(run(tmp_path, "").stores) == 2
    before = snapshot(tmp_path / "out")
    for reprocess, cause in [(False, "other options"), (True, "keeps its grid")]:
        with pytest.raises(ts.TilespeckleError, match=cause):
            run(tmp_path, "resolution = 10", reprocess=reprocess)
    assert snapshot(tmp_path / "out") == before


def test_an_archive_of_zips_is_the_same_night_by_night_with_its_inputs_deleted(tmp_path):
    nightly, at_once = tmp_path / "nightly", tmp_path / "at-once"
    grid = f'dem = "{write_dem(tmp_path / "dem.tif").as_posix()}"\nresolution = 20'
    for day in (5, 17, 29):
        scenes = [zipped(small_grd(home / "in", day)) for home in (nightly, at_once)]
        assert run(nightly, grid, "").ok
        scenes[0].unlink()
    assert run(at_once, grid, "").ok
    found, expected = (pixels(next(home.glob("out/*.zarr"))) for home in (nightly, at_once))
    assert found.sizes["time"] == 3
    assert_same(found, expected)


def test_the_shipped_recipe_geocodes(tmp_path):
    shutil.copy(Path(__file__).parents[2] / "pipelines/geocoded-archive.toml", tmp_path)
    zipped(small_grd(tmp_path / "zips"))
    write_dem(tmp_path / "dem/tile.tif")
    (store,) = ts.run(tmp_path / "geocoded-archive.toml").stores
    assert int(pixels(store.path).VV.count()) > 10_000


CUTS = [np.s_[20:, 30:], np.s_[5:50:3, ::2], np.s_[::-1, 7:]]


@pytest.mark.parametrize("cut", CUTS, ids=str)
@pytest.mark.parametrize("way", ["ours", "stored", "rioxarray"])
@pytest.mark.parametrize("is_turned", [False, True])
@pytest.mark.filterwarnings("ignore:The grid is rotated")
def test_a_cut_moves_the_georeferencing(tmp_path, cut, way, is_turned):
    points = [
        GroundControlPoint(y, x, *rasterio.transform.xy(TURNED, y, x, offset="ul")) for y in (0, 60) for x in (0, 70)
    ]
    place = {"transform": TURNED} if is_turned else {"gcps": points, "transform": None}
    path = write_raster(tmp_path / "a_VV.tif", speckle((60, 70)), **place)
    ts.write(ts.open_stack(path), tmp_path / "a.zarr")
    image = {
        "ours": lambda: ts.despeckle(ts.open_stack(path), "lee").VV,
        "stored": lambda: xr.open_zarr(tmp_path / "a.zarr", decode_coords="all").VV,
        "rioxarray": lambda: rioxarray.open_rasterio(path)[0],
    }[way]()
    if way == "rioxarray" and not is_turned and "x" not in image.coords:  # then nothing tells where it was cut
        with pytest.warns(ts.TilespeckleWarning, match="misplaced"):
            ts.write(image[cut], tmp_path / "part.tif")
        return
    ts.write(image[cut], tmp_path / "part.tif")
    with rasterio.open(tmp_path / "part.tif") as part:
        transform = part.transform if is_turned else from_gcps(part.gcps[0])
    rows, columns = np.arange(60)[cut[0]], np.arange(70)[cut[1]]
    expected = rasterio.transform.xy(TURNED, rows[[0, 9]], columns[[0, 5]])
    np.testing.assert_allclose(rasterio.transform.xy(transform, [0, 9], [0, 5]), expected, atol=1e-4, rtol=0)


def test_an_uneven_cut_loses_its_place_with_a_warning(tmp_path):
    image = ts.open_stack(write_raster(tmp_path / "a_VV.tif", speckle(), transform=TURNED)).VV
    with pytest.warns(ts.TilespeckleWarning, match="loses its georeferencing"):
        ts.write(image[[0, 1, 9]], tmp_path / "part.zarr")
    assert "spatial_ref" not in pixels(tmp_path / "part.zarr").variables


def test_a_rotated_grid_has_its_true_pixel_size_and_a_warning_for_gdal(tmp_path, command):
    path = write_raster(tmp_path / "a_VV.tif", speckle(), transform=TURNED)
    assert "0.5 x 0.5, rotated by 36.87" in command("info", path).out
    assert json.loads(command("info", path, "--json").out)["grid"]["pixel_size"] == [0.5, 0.5]
    assert "GDAL" in command("despeckle", path, "-o", tmp_path / "a.zarr", "--filter", "lee").err
