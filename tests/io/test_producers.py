"""What producers say in their tags and names, the layouts of complex images, and products that are not read."""

import json
import shutil
import zipfile

import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS

import tilespeckle as ts
from tests.products import speckle, write_raster

PARTS = np.rint(np.random.default_rng(0).normal(0, 300, (2, 64, 80))).astype(np.float32)
COMPLEX = PARTS[0] + 1j * PARTS[1]


def biomass(folder, amplitudes, phases):
    """A level 1a product with the files and tags that ESA's BIOMASS Processing Suite writes (BioPAL/BPS)."""
    name, held = "BIO_S1_SCS__1S_20251201T192339_20251201T192356_T_G01_M01_C04_T027_F144", ["HH", "HV", "VH", "VV"]
    stem = folder / f"{name}_01_DKQ4ID/measurement/{name.lower()}_i"
    corners = [GroundControlPoint(y, x, 15 + x / 1e4, 45 - y / 1e4, 100) for y in (0, 39) for x in (0, 49)]
    profile = {"crs": "EPSG:4979", "transform": None, "gcps": corners, "nodata": -9999, "compress": "LERC_ZSTD"}
    profile |= {"tiled": True, "blockxsize": 512, "blockysize": 512, "interleave": "band"}
    tags = {"PolarisationsSequence": " ".join(held), "MATRIX_REPRESENTATION": "SCATTERING", "Swath": "S1"}
    for part, values in {"abs": amplitudes, "phase": phases}.items():
        path = write_raster(f"{stem}_{part}.tiff", values, tags=tags | {"MAX_Z_ERROR": "0"}, **profile)
        with rasterio.open(path, "r+") as raster:
            raster.update_tags(TIFFTAG_DATETIME="2026:01:20 10:00:00")
            for band, polarisation in enumerate(held, 1):
                raster.update_tags(band, POLARIMETRIC_INTERP=polarisation)

    def source(part, band):
        file = f'<SourceFilename relativeToVRT="1">{stem.name}_{part}.tiff</SourceFilename>'
        return f"<SimpleSource>{file}<SourceBand>{band}</SourceBand></SimpleSource>"

    bands = "".join(
        f'<VRTRasterBand dataType="CFloat32" band="{band}" subClass="VRTDerivedRasterBand">'
        f"<Description>{polarisation}</Description><NoDataValue>-9999</NoDataValue>"
        '<PixelFunctionType>polar</PixelFunctionType><PixelFunctionArguments amplitude_type="AMPLITUDE"/>'
        f"<SourceTransferType>Float32</SourceTransferType>{source('abs', band)}{source('phase', band)}</VRTRasterBand>"
        for band, polarisation in enumerate(held, 1)
    )
    stem.with_suffix(".vrt").write_text(f'<VRTDataset rasterXSize="50" rasterYSize="40">{bands}</VRTDataset>')
    return stem.parent.parent


def test_biomass_names_its_bands_in_its_tags_and_holds_amplitudes(tmp_path):
    amplitudes = np.sqrt(speckle((4, 40, 50)))
    phases = np.random.default_rng(0).uniform(-np.pi, np.pi, amplitudes.shape).astype(np.float32)
    amplitudes[:, :2] = phases[:, :2] = -9999
    stack = ts.open_stack(biomass(tmp_path, amplitudes, phases))
    held = ["HH", "HV", "VH", "VV"]
    assert sorted(stack) == held
    assert_array_equal(stack[held].to_dataarray(), np.where(amplitudes < 0, np.nan, amplitudes))
    assert {array.units for array in stack.values()} == {"amplitude"}
    assert (stack.time, len(stack.rio.get_gcps())) == (np.datetime64("2025-12-01T19:23:39"), 4)


def test_a_band_may_name_its_own_polarisation(tmp_path):
    with rasterio.open(write_raster(tmp_path / "a.tif", values := speckle((2, 40, 50))), "r+") as raster:
        raster.update_tags(1, POLARIMETRIC_INTERP="HV")
        raster.update_tags(2, POLARIMETRIC_INTERP="HH")
    assert_array_equal(ts.open_stack(tmp_path).HV, values[0])


@pytest.mark.parametrize("is_beside", [False, True])
def test_capella_is_scaled_by_its_own_factor(tmp_path, is_beside):
    """A bundle as it is delivered, with the values of a product of 2024."""
    stem = tmp_path / "CAPELLA_C14_SP_GEO_HH_20240709040329_20240709040358"
    image = {"data_type": "UInt16", "scale_factor": 9.657046131856903e-05, "radiometry": "sigma_nought"}
    text = json.dumps({"collect": {"start_timestamp": "2024-07-09T04:03:29.010153366Z", "image": image}})
    tags = {} if is_beside else {"TIFFTAG_IMAGEDESCRIPTION": text}
    write_raster(f"{stem}.tif", np.full((40, 50), 5000, np.uint16), tags=tags)
    write_raster(f"{stem}_preview.tif", np.full((20, 25), 99, np.uint8))
    stem.with_name(f"{stem.name}_digest.json").write_text("{}")
    if is_beside:
        stem.with_name(f"{stem.name}_extended.json").write_text(text)
    found = ts.open_stack(tmp_path).HH
    assert (found.units, float(found.mean())) == ("amplitude", pytest.approx(0.482852))
    assert found.time == np.datetime64("2024-07-09T04:03:29")


def test_rcm_has_two_circular_powers_and_their_cross_term(tmp_path):
    """The names are a real product's. The order of the cross term's bands is from eodms-sgdot/rcm-ard-stac-examples."""
    powers, scene = speckle((2, 64, 80)), "RCM3_OK3308170_PK3507604_1_SC30MCPC_20250304_230019"
    layers = {"RR": powers[0], "RL": powers[1], "RRRL": PARTS / 1e5, "RL_quickLook": np.ones((64, 80), np.uint8)}
    for name, values in layers.items():
        write_raster(tmp_path / f"{scene}_CH_CV_MLC/{scene}_{name}.tif", values)
    stack = ts.open_stack(tmp_path)
    assert_array_equal(stack[["RR", "RL", "RRRL_real", "RRRL_imag"]].to_dataarray(), [*powers, *PARTS / 1e5])
    assert (len(stack), stack.time) == (4, np.datetime64("2025-03-04T23:00:19"))
    assert ts.despeckle(stack, "boxcar").RRRL_imag.std() < stack.RRRL_imag.std() / 2


def znap(folder):
    """With the attributes that SNAP's ZnapProductWriter gives a product on a map."""
    root = zarr.open_group(folder / "a.znap", mode="w", zarr_format=2)
    transform = {"IMAGE_TO_MODEL_TRANSFORM": [10, 0, 0, -10, 5e5, 5e6]}
    common = {"znap_format": "0.1", "geocoding": {"WKT": CRS.from_epsg(32633).to_wkt(), **transform}}
    root.attrs.update(common)
    shared = {"_ARRAY_DIMENSIONS": ["y", "x"], **common, **transform}
    for name, values in [("i_VV", PARTS[0]), ("q_VV", PARTS[1]), ("Intensity_VV", None)]:
        own = {"virtual_band_expression": "i_VV * i_VV + q_VV * q_VV"} if values is None else {}
        array = root.create_array(name, shape=(64, 80), dtype=">f4", fill_value=0, attributes=shared | own)
        array[:] = 0 if values is None else values
    return folder / "a.znap"


@pytest.mark.parametrize("is_used", [False, True])
def test_the_fill_value_of_znap_is_nodata_only_if_it_says_so(tmp_path, is_used):
    root = zarr.open_group(tmp_path / "a.znap", mode="w", zarr_format=2)
    attributes = {"_ARRAY_DIMENSIONS": ["y", "x"], "znap_format": "0.1"} | dict.fromkeys(
        ["no_data_value_used"] * is_used, True
    )
    root.create_array("Sigma0_VV_db", data=np.float32([[-3, 0], [2, -9]]), fill_value=0, attributes=attributes)
    assert ts.open_stack(tmp_path).VV.count() == 4 - is_used


def saved(path, save):
    save(path)
    return path


LAYOUTS = {
    "two samples": lambda at: write_raster(at / "imagery_VV.tif", PARTS.astype(np.int16)),
    "two floats of an SLC": lambda at: write_raster(at / "scene_slc_VV.tif", PARTS),
    "two files": lambda at: [write_raster(at / f"VV_{name}.tif", PARTS[n]) for n, name in enumerate(["real", "imag"])],
    "two variables": lambda at: saved(
        at / "a.nc", xr.Dataset({"i_VV": (("y", "x"), PARTS[0]), "q_VV": (("y", "x"), PARTS[1])}).to_netcdf
    ),
    "a labelled axis": lambda at: saved(
        at / "a.nc", xr.DataArray(PARTS, {"part": ["real", "imag"]}, ("part", "y", "x"), "VV").to_netcdf
    ),
    "the last axis": lambda at: saved(at / "a_VV.npy", lambda path: np.save(path, np.moveaxis(PARTS, 0, 2).copy())),
    "ZNAP": znap,
    "zipped ZNAP": lambda at: shutil.make_archive(at / "a.znap", "zip", znap(at / "loose")),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_real_and_imaginary_parts_are_one_image(tmp_path, layout, command):
    stack = ts.open_stack(source := LAYOUTS[layout](tmp_path))
    (image,) = stack.values()
    assert_array_equal(image, COMPLEX)
    ts.write(ts.despeckle(stack, "boxcar"), tmp_path / "out.zarr")
    next(tmp_path.glob("out.zarr/*/0.0")).unlink()
    command("verify", tmp_path / "out.zarr", "--repair")
    if "ZNAP" in layout:
        assert (stack.rio.crs, stack.rio.bounds()[0]) == ("EPSG:32633", 5e5)
        assert_array_equal(
            ts.open_stack(source, bbox=(500_100, 4_999_800, 500_300, 4_999_900)).VV, COMPLEX[10:20, 10:30]
        )


@pytest.mark.parametrize("axis", [0, 2])
def test_a_bare_array_of_parts_is_complex(axis):
    with pytest.warns(ts.TilespeckleWarning, match="real and imaginary"):
        assert_allclose(ts.despeckle(np.moveaxis(PARTS, 0, axis), "boxcar"), ts.despeckle(COMPLEX, "boxcar"), 1e-6)


def test_one_part_alone_is_refused_but_db_round_zero_is_not():
    with pytest.raises(ts.TilespeckleError, match="imaginary part"):
        ts.despeckle(PARTS[0], "boxcar")
    levels = 10 * np.log10(speckle((64, 80)))
    assert abs(ts.despeckle(levels - np.median(levels), "boxcar").mean()) < 1


def test_one_date_for_each_file_of_unnamed_bands(tmp_path):
    for month in range(3):
        write_raster(tmp_path / f"chip_{month}.tif", speckle((4, 40, 50), month))
    stack = ts.open_stack(tmp_path, dates=["2021-01-01", "2021-02-01", "2021-03-01"])
    assert_array_equal(stack.isel(time=1).to_dataarray(), speckle((4, 40, 50), 1))


@pytest.mark.parametrize("way", ["folder", "pattern", "zip"])
def test_what_opens_by_name_opens_in_other_ways(tmp_path, way):
    for day in ("20240105", "20240117"):
        write_raster(tmp_path / f"in/{day}/{day}.slc", COMPLEX.astype(np.complex64), driver="ISCE")
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for path in tmp_path.glob("in/*/*"):
            archive.writestr(f"{path.parent.name}\\{path.name}", path.read_bytes())
    stack = ts.open_stack(tmp_path / {"folder": "in", "pattern": "in/*/*.slc", "zip": "a.zip"}[way])
    assert_array_equal(stack.backscatter, [COMPLEX] * 2)


@pytest.mark.parametrize(
    ("members", "title"),
    [
        (["20240105.mli", "20240105.mli.par"], "GAMMA"),
        (["20240105.slc", "20240105.slc.par"], "GAMMA"),
        (["OPERA_L2_CSLC-S1_T087-185678-IW2_20240105T161614Z_20240106T094000Z_S1A_VV_v1.1.h5"], "OPERA CSLC"),
        (["TSX1_SAR__SSC______SM_S_SRA_20240105T051122_20240105T051130/IMAGEDATA/IMAGE_HH.cos"], "TerraSAR-X"),
    ],
)
def test_a_product_that_is_not_read_is_named_and_never_called_damaged(tmp_path, members, title):
    for member in members:
        (tmp_path / member).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / member).write_bytes(bytes(4000))
    for source in (tmp_path, tmp_path / members[0].split("/")[0]):
        with pytest.raises(ts.TilespeckleError, match=title) as refusal:
            ts.open_stack(source)
        assert "damaged" not in str(refusal.value).replace(str(tmp_path), "")
        assert "corrupt" not in str(refusal.value).replace(str(tmp_path), "")


def test_files_of_two_radar_bands_are_not_the_same_scene_twice(tmp_path):
    for band in "LS":
        write_raster(tmp_path / f"site_{band}_20240105T051122_HH.tif", speckle(seed=ord(band)))
    with pytest.raises(ts.TilespeckleError, match="two kinds of image"):
        ts.open_stack(tmp_path)
