import pickle
import struct
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.control import GroundControlPoint
from rasterio.env import get_gdal_config

import tilespeckle as ts
from tests.products import TRANSFORM, speckle, write_raster, zipped
from tilespeckle.errors import InputError, ReadError, TilespeckleWarning
from tilespeckle.readers.deflate import DeflateReader
from tilespeckle.tiling.graph import source_of
from tilespeckle.window import Window

TILED = {"tiled": True, "blockxsize": 256, "blockysize": 256}


def test_one_band_keeps_its_values_and_place(tmp_path):
    stack = ts.open_stack(write_raster(tmp_path / "scène à 1.TIF", speckle()))
    assert list(stack) == ["backscatter"]
    assert stack.backscatter.chunks
    assert_array_equal(stack.backscatter, speckle())
    assert (stack.rio.crs, stack.rio.transform()) == ("EPSG:32633", TRANSFORM)


@pytest.mark.parametrize(
    ("file", "bands", "variables"),
    [
        ("a.tif", (), ["band_1", "band_2"]),
        ("a.tif", ("vh", "Sigma0_VV"), ["VH", "VV"]),
        ("a_VH_VV.tif", (), ["VH", "VV"]),
        ("a_VV.tif", ("bands", "bands"), ["band_1", "band_2"]),
        ("a.tif", ("Sigma0_VV", "Gamma0_VV"), ["Sigma0_VV", "Gamma0_VV"]),
        ("a_VV.tif", ("VV", "angle"), ["VV", "angle"]),
        ("a_VV.tif", ("", "angle"), ["VV", "angle"]),
        ("a.tif", ("early", "late"), ["early", "late"]),
    ],
)
def test_bands_are_named(tmp_path, file, bands, variables):
    values = speckle((2, 8, 9))
    stack = ts.open_stack(write_raster(tmp_path / file, values, names=bands))
    assert_array_equal([stack[name] for name in variables], values)


def test_dated_bands_are_a_series(tmp_path):
    bands = ["Sigma0_VV_db_slv1_12Feb2024", "Sigma0_VH_db_slv2_12Feb2024", "Sigma0_VV_db_mst_31Jan2024"]
    values = 10 * np.log10(speckle((3, 8, 9)))
    stack = ts.open_stack(write_raster(tmp_path / "stack_20250101.tif", values, names=bands))
    assert_array_equal(stack.time, np.array(["2024-01-31", "2024-02-12"], "datetime64[ns]"))
    assert_array_equal(stack.VV, values[[2, 0]])
    assert_array_equal(stack.VH, [np.full((8, 9), np.nan), values[1]])
    assert stack.VV.units == "dB"


def test_earth_engine_export(tmp_path):
    stored = np.array([np.full((8, 9), -1234), np.full((8, 9), 3900)], np.int16)
    stored[0, 0, :2] = -32768, 0
    path = write_raster(tmp_path / "a.tif", stored, names=("VV", "angle"), scales=(0.01, 0.01), nodata=-32768)
    stack = ts.open_stack(path)
    assert_allclose(stack.VV[0, :3], [np.nan, 0, -12.34])
    assert_allclose(ts.open_stack(path, nodata=0).VV[0, :3], [np.nan, np.nan, -12.34])
    assert_allclose(ts.despeckle(stack, "boxcar").angle, 39)


def test_decibels_without_their_scale_are_refused(tmp_path):
    path = write_raster(tmp_path / "a.tif", (1000 * np.log10(speckle())).astype(np.int16))
    with pytest.raises(InputError, match="without their scale"):
        ts.despeckle(ts.open_stack(path), "boxcar")


@pytest.mark.parametrize(
    ("file", "profile"),
    [("a.png", {"driver": "PNG"}), ("a.tiff", {}), ("a.img", {"driver": "ENVI"}), ("a", {"driver": "ENVI"})],
)
def test_plain_pictures_are_amplitude(tmp_path, file, profile):
    values = (400 * np.sqrt(speckle())).astype(np.uint16)
    write_raster(tmp_path / file, values, crs=None, transform=None, **profile)
    image = ts.open_stack(tmp_path).backscatter
    assert_array_equal(image, values)
    assert image.units == "amplitude"
    assert not image.coords


def test_alpha_is_a_mask(tmp_path):
    grey = (200 * np.sqrt(speckle())).astype(np.uint8)
    alpha = np.full_like(grey, 255)
    alpha[0] = 0
    stack = ts.open_stack(write_raster(tmp_path / "a.png", [grey, alpha], driver="PNG"))
    assert list(stack) == ["backscatter"]
    assert_array_equal(stack.backscatter, np.where(alpha, grey, np.nan))


@pytest.mark.parametrize("dtype", ["complex_int16", "complex64"])
def test_complex(tmp_path, dtype):
    values = np.arange(12).reshape(3, 4) * np.complex64(1 - 2j)
    image = ts.open_stack(write_raster(tmp_path / "slc.tif", values, dtype=dtype)).backscatter
    assert_array_equal(image, values)
    assert image.units == "complex"


@pytest.mark.parametrize("bands", [("i_VV", "q_VV"), ("I", "Q"), ("real", "imag"), ("VV_real", "VV_imaginary")])
def test_two_bands_of_one_complex_image(tmp_path, bands):
    parts = speckle((2, 8, 9)) - 0.1
    stack = ts.open_stack(write_raster(tmp_path / "slc_vv.tif", parts, names=bands))
    assert list(stack) == ["VV"]
    assert_array_equal(stack.VV, parts[0] + 1j * parts[1])


def test_control_points_follow_a_box(tmp_path):
    points = [GroundControlPoint(y, x, 10 + x / 100, 50 - y / 100) for y in (0, 20, 40) for x in (0, 25, 50)]
    path = write_raster(tmp_path / "a.tif", speckle(), gcps=points, transform=None, crs="EPSG:4326")
    stack = ts.open_stack(path, bbox=(10.1, 49.7, 10.3, 49.95))
    assert_array_equal(stack.backscatter, speckle()[5:30, 10:30])
    first = stack.rio.get_gcps()[0]
    assert (first.row, first.col, first.x, first.y) == (-5, -10, 10, 50)


def test_what_has_no_effect_is_warned_of(tmp_path):
    path = write_raster(tmp_path / "a.tif", speckle())
    with pytest.warns(TilespeckleWarning, match="no input is a Sentinel-1 GRD"):
        ts.open_stack(path, calibration="gamma0")


def test_rasters_in_a_zip(tmp_path):
    write_raster(tmp_path / "product/a_20240131_VV.tif", speckle())
    write_raster(tmp_path / "product/a_20240131_dem.tif", speckle(seed=1))
    stack = ts.open_stack(zipped(tmp_path / "product"))
    assert list(stack) == ["VV"]
    assert_array_equal(stack.VV, speckle())


@pytest.mark.parametrize(
    "profile", [{}, TILED, TILED | {"compress": "zstd", "zstd_level": 1}, TILED | {"endianness": "big"}]
)
def test_tiles_with_halos_in_threads(tmp_path, profile):
    values, before = (
        np.arange(2 * 1100 * 1600, dtype=np.int32).reshape(2, 1100, 1600),
        get_gdal_config("GDAL_CACHEMAX"),
    )
    source = source_of(ts.open_stack(write_raster(tmp_path / "a.tif", values, **profile)).band_2.data)
    source = pickle.loads(pickle.dumps(source))
    windows = [window.pad((3, 3)) & source.extent for window in source.extent.split((512, 512))]
    with ThreadPoolExecutor(3) as pool:
        for window, block in zip(windows, pool.map(lambda window: source.read((), window), windows), strict=True):
            assert_array_equal(block, values[1][window.slices])
    assert source.blocks == ((256, 256) if profile else (1, 1600))
    assert get_gdal_config("GDAL_CACHEMAX") == before


@pytest.mark.parametrize("blocks", [{"blockysize": 7}, {"tiled": True, "blockxsize": 32, "blockysize": 16}])
@pytest.mark.parametrize("layout", [{"interleave": "band"}, {"interleave": "pixel", "endianness": "big"}])
@pytest.mark.parametrize(
    ("dtype", "predictor"),
    [
        *(("float32", predictor) for predictor in (1, 2, 3)),
        *(("float64", 3), ("uint8", 2), ("int16", 2), ("uint16", 1), ("complex_int16", 1), ("complex64", 1)),
    ],
)
def test_deflate_is_read_as_gdal_reads_it(tmp_path, blocks, layout, dtype, predictor):
    values = 300 * speckle((2, 40, 50)) - 20
    values = values + 1j * values[::-1] if "complex" in dtype else values
    profile = {"dtype": dtype, "compress": "deflate", "predictor": predictor} | blocks | layout
    path, window = write_raster(tmp_path / "a.tif", values, **profile), Window(9, 33, 40, 49)
    with rasterio.open(path) as raster:
        assert DeflateReader.from_dataset(raster, str(path))
        expected = raster.read(2)[window.slices]
    found = source_of(ts.open_stack(path).band_2.data).read((), window)
    assert_array_equal(found, expected.astype(found.dtype))


@pytest.mark.parametrize(
    "profile",
    [{"blockysize": 2100}, {"nbits": 4}, TILED | {"sparse_ok": True, "nodata": 7}, {"driver": "COG"}],
)
def test_odd_deflated_layouts(tmp_path, profile):
    values = np.random.default_rng(0).integers(8, 16, (2100, 20), np.uint8)
    values[256:512] = 7
    found = ts.open_stack(write_raster(tmp_path / "a.tif", values, compress="deflate", **profile)).backscatter
    assert_array_equal(found, np.where(values == profile.get("nodata"), np.nan, values))


def test_a_replaced_file_is_read_anew(tmp_path):
    for seed in range(2):
        values = speckle((600, 1100), seed)
        path = write_raster(tmp_path / "a.tif", values, **TILED, compress="zstd", zstd_level=1)
        window = Window(0, 0, 515, 515)
        assert_array_equal(source_of(ts.open_stack(path).backscatter.data).read((), window), values[window.slices])


@pytest.mark.parametrize("profile", [TILED | {"compress": "deflate"}, {"compress": "deflate"}, {"compress": "lzw"}])
@pytest.mark.parametrize("filler", [b"\0", b"\xff"])
def test_a_corrupt_block_fails_the_run(tmp_path, profile, filler):
    path = write_raster(tmp_path / "a.tif", speckle((600, 600)), nodata=0, **profile)
    with rasterio.open(path) as raster:
        start = int(raster.get_tag_item("BLOCK_OFFSET_0_1", "TIFF", bidx=1))
    with path.open("r+b") as file:
        file.seek(start + 100)
        file.write(filler * 3000)
    stack = ts.open_stack(path)
    with pytest.raises(ReadError, match=r"a\.tif") as caught:
        ts.despeckle(stack, "boxcar", units="intensity").compute()
    assert pickle.loads(pickle.dumps(caught.value)).path == str(path)


@pytest.mark.parametrize("profile", [{}, TILED, {"compress": "deflate"}, {"driver": "ENVI"}])
def test_truncation_is_found_on_opening_or_later(tmp_path, profile):
    path = write_raster(tmp_path / ("a.img" if "driver" in profile else "a.tif"), speckle((300, 600)), **profile)
    stack = ts.open_stack(path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 5])
    with pytest.raises(InputError, match=r"truncated|incomplete"):
        ts.open_stack(path)
    with pytest.raises(ReadError, match=path.name):
        stack.compute()


@pytest.mark.parametrize(
    ("content", "words"), [(None, "missing"), (b"", "cannot be read"), (b"<html>", "not an image")]
)
def test_what_is_no_raster(tmp_path, content, words):
    if content is not None:
        (tmp_path / "a.tif").write_bytes(content)
    with pytest.raises(InputError, match=rf"a\.tif.*{words}"):
        ts.open_stack(tmp_path / "a.tif")


@pytest.mark.parametrize("side", [400_000, 2_000_000_000])
def test_an_absurd_size_is_refused(tmp_path, side):
    fields = {256: side, 257: side, 258: 8, 259: 8, 262: 1, 273: 8, 278: side, 279: 1}
    entries = b"".join(struct.pack("<HHII", tag, 4, 1, value) for tag, value in fields.items())
    (tmp_path / "a.tif").write_bytes(b"II*\0" + struct.pack("<IH", 8, len(fields)) + entries + bytes(4))
    with pytest.raises(InputError, match=r"a\.tif.*limits"):
        ts.open_stack(tmp_path / "a.tif")
