import re
import warnings

import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_array_equal
from rasterio.rpc import RPC
from scipy import ndimage

import tilespeckle as ts
from tests.grid.radar import GEOID, UTM, ground, miss, on_relief, real_grd, relief, small_grd, write_dem
from tests.io.server import serving
from tests.products import write_raster, zipped
from tilespeckle.io.geometry.geoid import get_geoid_height
from tilespeckle.io.geometry.models import WGS84_CRS, GroundPoints
from tilespeckle.io.read.discover import scan
from tilespeckle.io.read.formats import READERS

SPOTS = [(60, 70), (250, 300), (440, 120), (130, 520), (400, 500)]
NO_DEM = "relief is displaced"


@pytest.fixture(scope="module")
def grd(tmp_path_factory):
    return small_grd(tmp_path_factory.mktemp("grd"), spots=SPOTS)


def worst_miss(image):
    return max(miss(image, *on_relief(*spot)) for spot in SPOTS)


def test_the_geoid_has_its_published_heights():
    found = get_geoid_height(np.array([12.5, 78.75, 147.25, 180, -180]), np.array([42, 4.75, -8.25, 10, 10]))
    assert found[:3] == pytest.approx([GEOID, -107.0, 85.4], abs=0.1)
    assert found[3] == found[4]


DEMS = {
    "degrees, stating nothing": {},
    "a projection": {"crs": "EPSG:3035"},
    "the geoid": {"crs": "EPSG:4326+3855"},
    "the ellipsoid": {"crs": "EPSG:4979", "heights": lambda *place: relief(*place) + GEOID},
    "feet": {"crs": "EPSG:32633+8228", "heights": lambda *place: relief(*place) / 0.3048},
}


@pytest.mark.parametrize("kind", DEMS)
def test_spots_land_where_they_belong(grd, tmp_path, kind):
    stack = ts.open_stack(grd, dem=write_dem(tmp_path / "dem.tif", **DEMS[kind]))
    assert (stack.rio.crs, stack.rio.resolution()) == (UTM, (10, -10))
    assert np.array(stack.rio.bounds()) % 10 == pytest.approx(0)
    assert worst_miss(stack.VV) < 0.1


def test_feet_may_be_stated_by_the_band(grd, tmp_path):
    with rasterio.open(write_dem(tmp_path / "dem.tif", lambda *place: relief(*place) / 0.3048), "r+") as dem:
        dem.units = ["ft"]
    assert worst_miss(ts.open_stack(grd, dem=tmp_path / "dem.tif").VV) < 0.1


def test_a_folder_of_tiles_gives_what_one_file_gives(tmp_path):
    grd = zipped(small_grd(tmp_path))
    for number, part in enumerate([np.s_[:250, :300], np.s_[250:, :300], np.s_[:, 300:]]):
        write_dem(tmp_path / f"dem/{number}/tile_DEM.tif", part=part)
    write_dem(tmp_path / "dem/0/a_WBM.tif", lambda x, _: 0 * x)
    whole, tiles = (ts.open_stack(grd, dem=dem).VV for dem in (write_dem(tmp_path / "whole.tif"), tmp_path / "dem"))
    assert np.isfinite(whole).sum() > 0.9 * 500 * 590
    assert (abs(whole - tiles) > 0.01 * whole).sum() < 10


def test_a_dem_may_be_remote(grd, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with serving(tmp_path / "log", folder=write_dem(tmp_path / "web/dem.tif").parent) as url:
        assert worst_miss(ts.open_stack(grd, dem=f"{url}/dem.tif").VV) < 0.1


def test_without_a_dem_the_height_is_smooth_and_that_is_said(grd):
    with pytest.warns(ts.TilespeckleWarning, match=NO_DEM):
        image = ts.open_stack(grd, crs="EPSG:3035", resolution=10).VV
    assert max(miss(image, *ground(*spot, 300)) for spot in SPOTS) < 0.1


def test_any_tiling_and_any_box_give_the_same_bits(tmp_path):
    grd, options = small_grd(tmp_path), {"dem": write_dem(tmp_path / "dem.tif"), "crs": UTM, "resolution": 10}
    whole = ts.open_stack(grd, **options)
    clean = ts.despeckle(whole).compute()
    xr.testing.assert_equal(ts.despeckle(whole, tile=(200, 333)), clean)
    x, y = float(whole.x[400]), float(whole.y[400])
    part = ts.open_stack(grd, **options, bbox=(x - 1234, y - 777, x + 432, y + 999)).VV
    assert part.shape == (179, 167)
    assert_array_equal(part, whole.VV.compute().sel(x=part.x, y=part.y))


def test_two_passes_of_zips_become_a_cube_in_one_command(tmp_path, command):
    for day, delay in ((7, 0), (19, 0.1)):
        zipped(small_grd(tmp_path / "zips", day, delay=delay, polarisations=("VV", "VH")))
    write_dem(tmp_path / "dem/tile.tif")
    (west, south), (east, north) = ground(300, 400, 500), ground(200, 200, 500)
    grid = "--dem", tmp_path / "dem", "--crs", UTM, "--resolution", 10, "--bbox", f"{west},{south},{east},{north}"
    printed = command("despeckle", tmp_path / "zips", *grid, "-o", tmp_path / "clean.zarr")
    clean = ts.open_stack(tmp_path / "clean.zarr")
    assert "Warning" not in printed.err
    assert (clean.sizes["time"], list(clean), clean.rio.crs) == (2, ["VV", "VH"], UTM)
    assert np.isfinite(clean.to_dataarray()).all()
    (tmp_path / "clean.zarr/VV/1.0.0").unlink()
    command("verify", tmp_path / "clean.zarr", "--repair")
    command("verify", tmp_path / "clean.zarr")


def test_several_scenes_in_radar_geometry_go_onto_their_zone_and_one_stays(tmp_path):
    first, second = small_grd(tmp_path, 7), small_grd(tmp_path, 19, delay=0.1)
    assert "x" not in ts.open_stack(first).coords
    with pytest.warns(ts.TilespeckleWarning, match=NO_DEM), pytest.warns(ts.TilespeckleWarning, match="resampled"):
        stack = ts.open_stack([first, second])
    assert (stack.sizes["time"], stack.rio.crs, stack.rio.resolution()) == (2, UTM, (10, -10))


def half_void(longitude, latitude):
    return np.where(longitude > ground(250, 300, 500)[0], relief(longitude, latitude), -32768)


@pytest.mark.parametrize(
    "dem", [{"heights": half_void}, {"heights": half_void, "nodata": -32768}, {"part": np.s_[:, 290:]}]
)
def test_gaps_in_a_dem_are_nodata_and_their_share_is_said(tmp_path, dem):
    grd = small_grd(tmp_path)
    with pytest.warns(ts.TilespeckleWarning, match="no height for") as said:
        image = ts.open_stack(grd, dem=write_dem(tmp_path / "gaps.tif", **dem)).VV
    lost = 100 - 100 * float(image.count() / ts.open_stack(grd, dem=write_dem(tmp_path / "dem.tif")).VV.count())
    assert 40 < lost < 60
    assert float(re.search(r"([\d.]+)%", str(said.pop(ts.TilespeckleWarning).message))[1]) == pytest.approx(lost, abs=5)


@pytest.mark.parametrize("dem", [{"heights": half_void}, {"part": np.s_[:, 290:]}])
def test_sea_that_a_dem_leaves_out_is_at_sea_level(tmp_path, dem):
    grd = small_grd(tmp_path, spots=[(250, 500)], height=lambda column: 0 if column > 0 else 500)
    image = ts.open_stack(grd, dem=write_dem(tmp_path / "dem.tif", **dem)).VV
    assert miss(image, *ground(250, 500, GEOID)) < 0.1


def test_a_dem_that_is_of_no_use_gets_one_message(grd, tmp_path):
    (tmp_path / "empty").mkdir()
    (tmp_path / "text.tif").write_text("no raster")
    for dem, cause in [
        (tmp_path / "absent", "DEM .*absent does not exist"),
        (tmp_path / "empty", "has no raster"),
        (tmp_path / "text.tif", "text.tif"),
        (write_raster(tmp_path / "far.tif", np.ones((9, 9))), "does not cover"),
        (write_raster(tmp_path / "bare.tif", np.ones((9, 9)), crs=None), "needs a CRS"),
        (np.ones((3, 3)), "path or the URL"),
    ]:
        with pytest.raises(ts.TilespeckleError, match=cause):
            ts.open_stack(grd, dem=dem)


def test_a_dem_that_changes_is_noticed_and_is_never_replaced(grd, tmp_path):
    stack = ts.open_stack(grd, dem=(dem := write_dem(tmp_path / "dem.tif")))
    with pytest.raises(ts.TilespeckleError, match="would change the input"):
        ts.write(stack, dem, overwrite=True)
    write_dem(dem, part=np.s_[1:, :])
    with pytest.raises(ts.TilespeckleError, match="has changed"):
        ts.write(stack, tmp_path / "out.zarr")


def test_a_scene_with_rpcs_takes_a_dem(tmp_path):
    def terms(**given):
        return [given.get(name, 0) for name in ("one", "longitude", "latitude", "height")] + [0] * 16

    longitude, latitude = ground(250, 300, 300)
    scales = {"long_scale": 0.012, "lat_scale": 0.009, "height_scale": 500, "line_scale": 100, "samp_scale": 100}
    offsets = {"long_off": longitude, "lat_off": latitude, "height_off": 300, "line_off": 100, "samp_off": 100}
    rpcs = RPC(
        **scales | offsets,
        line_num_coeff=terms(latitude=-1),
        samp_num_coeff=terms(longitude=1, height=0.5),
        line_den_coeff=terms(one=1),
        samp_den_coeff=terms(one=1),
    )
    rows, columns = np.mgrid[:200, :200]
    spot = 0.01 + np.exp(-((rows - 100) ** 2 + (columns - 100) ** 2) / 4.5)
    scene = write_raster(tmp_path / "a_VV.tif", spot, rpcs=rpcs, crs=None, transform=None, tags={"units": "intensity"})
    dem = write_dem(tmp_path / "dem.tif", lambda x, _: 0 * x + 500, "EPSG:4979")
    assert miss(ts.open_stack(scene, dem=dem).VV, longitude - 0.2 * 0.012, latitude) < 0.1


def test_the_real_annotation_gives_its_own_grid(data):
    (layer,) = scan(next(data.glob("safe/*.SAFE"))).layers
    rows, columns, longitudes, latitudes, heights = np.array(layer.grid.gcps).T.reshape(5, 10, 21)
    model = READERS["safe"].model(layer)
    model.to_pixels(places := model.project_points(GroundPoints(longitudes, latitudes, WGS84_CRS), heights))
    assert np.abs(np.subtract(places, [rows + 0.5, columns + 0.5])).max() < 0.02


def test_spots_on_the_real_grid_land_on_it_without_a_dem(data, tmp_path):
    (layer,) = scan(next(data.glob("safe/*.SAFE"))).layers
    points = np.array(layer.grid.gcps).reshape(10, 21, 5)[1:-1:2, 1:-1:3].reshape(-1, 5)
    with pytest.warns(ts.TilespeckleWarning, match=NO_DEM):
        image = ts.open_stack(real_grd(data, tmp_path, points[:, :2].astype(int).tolist()), crs=UTM, denoise=False).VV
    assert max(miss(image, *point[2:4]) for point in points) < 0.2


@pytest.mark.slow
def test_spots_at_rome_land_where_sarsen_puts_them(data, tmp_path):
    sarsen = pytest.importorskip("sarsen")
    spots = [(line, column) for line in (7750, 8050, 8350) for column in (21_950, 22_150, 22_350)]
    grd = real_grd(data, tmp_path, spots)
    ours = ts.open_stack(grd, dem=data / "dem", bbox=(12.46, 41.96, 12.54, 42.04), denoise=False).VV.compute()
    with warnings.catch_warnings(action="ignore"):  # sarsen takes heights above the ellipsoid, on the output's grid
        heights = ts.open_stack(data / "dem/Rome-30m-DEM.tif", like=ours).to_dataarray()[0].compute() + GEOID
        dem = write_raster(tmp_path / "dem.tif", heights, crs=UTM, transform=ours.rio.transform())
        product = sarsen.Sentinel1SarProduct(str(grd), measurement_group="IW/VV")
        theirs = sarsen.terrain_correction(product, str(dem), str(tmp_path / "out.tif"), interp_method="linear")
        theirs = theirs.compute().sortby("y", ascending=False).values

    centres = []
    for image in (np.nan_to_num(ours.values), np.nan_to_num(theirs)):
        weights = (image / image.max() - 0.1).clip(min=0)
        labels, count = ndimage.label(weights)
        centres.append(np.array(ndimage.center_of_mass(weights, labels, range(1, count + 1))))
    distances = np.linalg.norm(centres[0][:, None] - centres[1], axis=-1).min(axis=1)
    assert len(distances) == len(spots)
    assert np.sqrt(np.mean(distances**2)) < 0.5  # it leaves out the echo's delay, and interpolates the records
