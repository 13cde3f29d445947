"""Producers' own conventions: names, tags, labels that the values contradict, and every way to place an image."""

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from affine import Affine
from numpy.testing import assert_array_equal
from PIL import Image
from rasterio.crs import CRS
from rasterio.rpc import RPC

import tilespeckle as ts
from tests.products import speckle
from tests.scenes import geotiff
from tilespeckle.io.metadata import names

VALUES = speckle((40, 50))
DB = 10 * np.log10(VALUES)
PLACE = Affine(10, 0, 500_000, 0, -10, 5_000_000)
AXES = {"y": 4_999_995 - 10.0 * np.arange(40), "x": 500_005 + 10.0 * np.arange(50)}


def filtered(data, **options):
    clean = ts.despeckle(data, "boxcar", looks=4, **options)
    return [name for name in clean.data_vars if "tilespeckle" in clean[name].attrs]


def raster(path, values, **profile):
    size = {"count": len(values), "height": 40, "width": 50, "dtype": values.dtype}
    with rasterio.open(path, "w", driver="GTiff", **size, **profile) as file:
        file.write(values)
    return path


def test_beside_polarisations_nothing_else_is_filtered(tmp_path):
    others = ["DpRVI", "VV_VH", "days_since", "numberOfLooks", "VV_variance"]
    assert filtered(xr.Dataset(dict.fromkeys(["HHHH", *others], (("y", "x"), VALUES)))) == ["HHHH"]
    assert filtered(xr.Dataset(dict.fromkeys(["red", "green"], (("y", "x"), VALUES)))) == ["red", "green"]
    for name in ("VV", "EVI", "MNDWI"):
        geotiff(tmp_path / f"site_20240105_{name}.tif", VALUES)
    stack = ts.open_stack(tmp_path)
    assert (sorted(stack.data_vars), filtered(stack)) == (["EVI", "MNDWI", "VV"], ["VV"])


def test_an_unnamed_mask_passes_through(tmp_path):
    path = raster(tmp_path / "a.tif", np.float32([VALUES, VALUES > 0.1]))
    assert filtered(ts.open_stack(path)) == ["band_1"]


def test_a_name_costs_no_date_in_silence(tmp_path):
    for day, code in ((5, "7B1E"), (17, "C24A")):
        geotiff(
            tmp_path / f"S1A_IW_GRDH_1SDV_202401{day:02}T051100_202401{day:02}T051125_051967_0647A0_{code}.tif", VALUES
        )
    assert ts.open_stack(tmp_path).sizes["time"] == 2
    for name in ("20240105_VV", "20240117_VV_slope"):
        geotiff(tmp_path / f"more/{name}.tif", VALUES)
    assert ts.open_stack(tmp_path / "more").sizes["time"] == 2


@pytest.mark.parametrize(("name", "held"), [("S1A_IWGRDVH_1", "VH"), ("S1AIWGRDH1VVD_022", "VV"), ("RVRV", "RV")])
def test_joined_polarisations(name, held):
    assert names.polarisations(name) == [held]


@pytest.mark.parametrize(
    ("unit", "day", "absolute", "relative"),
    [("C", "0608", 8018, 147), ("C", "0615", 8200, None), ("C", "0702", 8396, 73), ("D", "0417", 2389, 73)],
)
def test_orbits_of_later_satellites(unit, day, absolute, relative):
    name = f"S1{unit}_IW_GRDH_1SDV_2026{day}T051100_2026{day}T051125_{absolute:06}_00A1B0_7B1E"
    assert names.product_facts(name).get("orbit") == relative


def test_tags_of_openeo_and_s1tiling(tmp_path):
    path = raster(tmp_path / "s1a_33TWK_DES_022_20240105txxxxxx.tif", np.float32([VALUES, VALUES]))
    with rasterio.open(path, "r+") as file:
        file.update_tags(ACQUISITION_DATETIME="2024:01:05 05:11:00")
        file.update_tags(1, DESCRIPTION="VH")
        file.update_tags(2, DESCRIPTION="local_incidence_angle")
    stack = ts.open_stack(path)
    assert (filtered(stack), str(stack.time.values)[:16], stack.relative_orbit) == (["VH"], "2024-01-05T05:11", 22)


@pytest.mark.parametrize("big_tiff", [False, True])
def test_snaps_header_in_a_geotiff(tmp_path, big_tiff):
    band = (
        "<BAND_NAME>Sigma0_VH</BAND_NAME><PHYSICAL_UNIT>intensity_db</PHYSICAL_UNIT><SCALING_FACTOR>2</SCALING_FACTOR>"
    )
    header = (
        "<Dimap_Document><Production><PRODUCT_SCENE_RASTER_START_TIME>05-JAN-2024 05:11:00.0"
        "</PRODUCT_SCENE_RASTER_START_TIME></Production><Image_Interpretation>"
        f"<Spectral_Band_Info>{band}</Spectral_Band_Info></Image_Interpretation></Dimap_Document>"
    )
    Image.fromarray(DB / 2).save(tmp_path / "a.tif", tiffinfo={65000: header}, big_tiff=big_tiff)
    found = ts.open_stack(tmp_path / "a.tif").VH
    assert_array_equal(found, DB)
    assert (found.units, str(found.time.values)[:16]) == ("dB", "2024-01-05T05:11")


@pytest.mark.parametrize(
    ("values", "cause"), [(VALUES, "small and positive"), (np.rint(100 * DB), "scale"), (np.rint(10 * DB), "scale")]
)
def test_values_that_contradict_a_label_of_db(values, cause):
    with pytest.raises(ts.TilespeckleError, match=cause):
        ts.despeckle(xr.DataArray(values, dims=("y", "x"), attrs={"units": "dB"}), "boxcar")


def test_a_border_of_zero_db_is_nodata_but_a_clipped_town_is_not():
    bordered, clipped = DB.copy(), DB.copy()
    bordered[:, :6] = clipped[6:14, 6:14] = 0
    with pytest.warns(ts.TilespeckleWarning, match="border of exactly 0 dB"):
        assert_array_equal(np.isnan(ts.despeckle(bordered, "boxcar", units="dB")), bordered == 0)
    assert np.isfinite(ts.despeckle(clipped, "boxcar", units="dB")).all()


UTM = CRS.from_epsg(32633)
NODES = {"spatial:transform": (PLACE @ Affine.translation(0.5, 0.5))[:6], "spatial:registration": "node"}
PLACED = {
    "extended": xr.Dataset(
        {
            "VV": (("y", "x"), VALUES, {"grid_mapping": "wgs: lat lon utm: x y"}),
            "wgs": ((), 0, {"grid_mapping_name": "latitude_longitude"}),
            "utm": ((), 0, {"crs_wkt": UTM.to_wkt()}),
        },
        AXES,
    ),
    "unnamed": xr.Dataset({"VV": (("y", "x"), VALUES), "projection": ((), 0, {"spatial_ref": UTM.to_wkt()})}, AXES),
    "xee": xr.Dataset({"VV": (("y", "x"), VALUES, {"crs": "EPSG:32601"})}, AXES, {"crs": "EPSG:32633"}),
    "nodes": xr.Dataset({"VV": (("y", "x"), VALUES, NODES)}, attrs={"proj:projjson": UTM.to_dict(projjson=True)}),
    "box": xr.Dataset(
        {
            "VV": (
                ("y", "x"),
                VALUES,
                {"spatial:bbox": [500_000, 4_999_600, 500_500, 5_000_000], "proj:code": "EPSG:32633"},
            )
        }
    ),
}


@pytest.mark.parametrize("dataset", PLACED.values(), ids=PLACED)
def test_every_way_to_place_a_cube(tmp_path, dataset):
    dataset.to_zarr(tmp_path / "a.zarr", zarr_format=2)
    for number, data in enumerate((dataset, ts.open_stack(tmp_path / "a.zarr"))):
        ts.write(data, path := tmp_path / f"{number}.tif")
        with rasterio.open(path) as found:
            assert (found.crs, found.transform) == (UTM, PLACE)


def test_arrays_of_latitude_and_longitude_become_control_points(tmp_path):
    lat, lon = np.indices((40, 50)) / 100
    coords = {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}
    xr.Dataset({"VV": (("y", "x"), VALUES)}, coords).to_netcdf(tmp_path / "a.nc")
    last = ts.open_stack(tmp_path / "a.nc").rio.get_gcps()[-1]
    assert (last.row, last.col, last.y, last.x) == (39.5, 49.5, 0.39, 0.49)


def test_rpcs_survive_a_cut_and_both_formats(tmp_path):
    one, lon, lat = np.eye(20)[:3].tolist()
    rpcs = RPC(0, 500, 45, 0.01, one, lat, 20, 20, 15, 0.01, one, lon, 25, 25)
    ts.write(
        ts.open_stack(raster(tmp_path / "a.tif", VALUES[None], rpcs=rpcs), bbox=(5, 10, 50, 40)), tmp_path / "b.zarr"
    )
    ts.write(ts.open_stack(tmp_path / "b.zarr"), tmp_path / "c.tif")
    with rasterio.open(tmp_path / "c.tif") as found:
        assert (found.rpcs.line_off, found.rpcs.samp_off, found.rpcs.line_num_coeff) == (10, 20, lat)


def test_slices_join_across_the_equator(tmp_path):
    for second, crs, top in ((0, "EPSG:32636", 400), (25, "EPSG:32736", 10**7)):
        place = {"crs": crs, "transform": Affine(10, 0, 500_000, 0, -10, top)}
        raster(tmp_path / f"20240105T0321{second:02}_VV.tif", VALUES[None] + second, **place)
    assert_array_equal(ts.open_stack(tmp_path).VV, np.vstack([VALUES, VALUES + 25]))


def test_a_box_over_the_antimeridian(tmp_path):
    path = raster(tmp_path / "a.tif", VALUES[None], crs="EPSG:4326", transform=Affine(0.1, 0, -182, 0, -0.1, 0))
    assert_array_equal(ts.open_stack(path, bbox=(179, -1, -179, 0)).backscatter, VALUES[:10, 10:30])


@pytest.mark.parametrize("options", [{}, {"COMPRESS": "GZIP"}], ids=str)
def test_gdals_zarr_format_3(tmp_path, options):
    values = np.where(VALUES > 0.1, -99, DB)
    source = raster(tmp_path / "a.tif", values[None], nodata=-99, crs=UTM, transform=PLACE)
    rasterio.shutil.copy(source, tmp_path / "VV.zarr", driver="Zarr", FORMAT="ZARR_V3", **options)
    assert_array_equal(ts.open_stack(tmp_path / "VV.zarr").VV, np.where(values == -99, np.nan, values))
