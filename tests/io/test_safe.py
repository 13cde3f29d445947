import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
from numpy.testing import assert_allclose, assert_array_equal

import tilespeckle as ts
from tests.products import BORDER, make_safe, safe_gain, safe_noise, write_raster, zipped
from tilespeckle.errors import InputError, ReadError, TilespeckleWarning
from tilespeckle.io.storage import files
from tilespeckle.tiling.graph import source_of
from tilespeckle.window import Window

SHAPE = (120, 150)
PLACES = np.ogrid[: SHAPE[0], : SHAPE[1]]


def only(safe, pattern):
    (file,) = safe.glob(pattern)
    return file


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


def numbers(safe):
    with rasterio.open(only(safe, "measurement/*-vv-*")) as raster:
        return np.where((values := raster.read(1)) > 0, values, np.nan)


@pytest.mark.parametrize("old", [False, True])
@pytest.mark.parametrize("calibration", ["sigma0", "beta0", "gamma0"])
def test_calibration(tmp_path, calibration, old):
    safe = make_safe(tmp_path, old_noise=old)
    power, gain = numbers(safe) ** 2, safe_gain(*PLACES, SHAPE, calibration)
    signal = np.maximum(power - safe_noise(*PLACES, SHAPE, old), 0.01 * power)
    assert_allclose(ts.open_stack(safe, calibration=calibration).VV, signal / gain**2, rtol=1e-4)
    assert_allclose(ts.open_stack(safe, calibration=calibration, denoise=False).VV, power / gain**2, rtol=1e-5)


def test_what_the_manifest_and_the_annotation_say(tmp_path):
    safe = make_safe(tmp_path, polarisations=("VH", "VV")).rename(tmp_path / "renamed")
    stack = ts.open_stack(safe / "manifest.safe", calibration="raw")
    assert (list(stack), stack.VV.units, stack.relative_orbit) == (["VV", "VH"], "amplitude", 22)
    assert stack.time == np.datetime64("2024-01-31T05:11:22")
    assert_array_equal(stack.VV, numbers(safe))
    last = stack.rio.get_gcps()[-1]
    assert_allclose((last.row, last.col, last.x, last.y), (119, 149, 15 - 149 * 1.2e-4, 42 - 119 * 9e-5))


def test_below_the_noise_floor_is_dark_and_valid(tmp_path):
    safe = make_safe(tmp_path)
    write_raster(only(safe, "measurement/*"), np.uint16([0, 1, 20] * 50) * np.ones((120, 1), np.uint16))
    values = ts.open_stack(safe).VV.values
    assert np.isnan(values[:, ::3]).all()
    assert ((values > 0) & (values < 1e-4)).sum() == values.size * 2 / 3
    assert np.isnan(ts.open_stack(safe, nodata=20).VV[:, 2::3]).all()


def test_any_window_gives_the_same_bits(tmp_path):
    source = source_of(ts.open_stack(make_safe(tmp_path)).VV.data)
    whole = source.read((), source.extent)
    assert source.blocks == (1, 1)  # of plain strips, a window costs only its own bytes
    assert np.isnan(whole).sum() == 2 * BORDER * 120
    for window in [*source.extent.split((37, 49)), Window(119, 100, 120, 101)]:
        assert_array_equal(source.read((), window), whole[window.slices])


def test_a_box_is_calibrated_where_it_lies(tmp_path):
    safe = make_safe(tmp_path)
    part = ts.open_stack(safe, bbox=(15 - 100 * 1.2e-4, 42 - 90 * 9e-5, 15 - 60 * 1.2e-4, 42 - 50 * 9e-5))
    assert_array_equal(part.VV, ts.open_stack(safe).VV[50:90, 60:100])


@pytest.mark.parametrize("compression", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
def test_a_zip_is_read_in_place(tmp_path, compression):
    safe = make_safe(tmp_path / "été {1}")
    expected = ts.open_stack(safe).VV.values
    assert_array_equal(ts.open_stack(zipped(safe, compression)).VV, expected)


def test_a_zip_beside_its_folder_counts_once(tmp_path):
    zipped(make_safe(tmp_path))
    make_safe(tmp_path)
    assert len(source_of(ts.open_stack(tmp_path).VV.data).paths) == 1


@pytest.mark.parametrize("compression", [zipfile.ZIP_DEFLATED, zipfile.ZIP_STORED])
@pytest.mark.parametrize("place", [0.3, 0.4, 0.6, 0.7])
def test_a_flipped_bit_in_a_zip_fails_the_read_of_any_window(tmp_path, compression, place):
    path = zipped(make_safe(tmp_path, (600, 700)), compression)
    content = bytearray(path.read_bytes())
    content[int(len(content) * place)] ^= 4
    path.write_bytes(content)
    with pytest.raises((ReadError, InputError), match=r"\.zip.*tiff"):
        ts.open_stack(path).isel(y=slice(10), x=slice(10)).compute()


def test_a_program_that_read_a_zip_ends_quietly(tmp_path):
    code = "import sys, tilespeckle as ts; ts.open_stack(sys.argv[1]).load()"
    path = zipped(make_safe(tmp_path, (600, 700)))
    assert subprocess.check_output([sys.executable, "-c", code, path], stderr=subprocess.STDOUT) == b""


def test_noise_is_not_removed_twice(tmp_path):
    safe = make_safe(tmp_path)
    expected = ts.open_stack(safe, denoise=False).VV.values
    edit(only(safe, "annotation/*.xml"), ">false<", ">true<")
    assert_array_equal(ts.open_stack(safe).VV, expected)


def test_options_change_the_fingerprint(tmp_path):
    safe, options = (
        make_safe(tmp_path),
        [{}, {"denoise": False}, {"calibration": "beta0"}, {"calibration": "raw"}],
    )
    assert len({source_of(ts.open_stack(safe, **given).VV.data).token for given in options}) == 4


def test_missing_tables_name_the_way_out(tmp_path):
    safe = make_safe(tmp_path)
    only(safe, "**/noise-*").unlink()
    with pytest.raises(InputError, match="--no-denoise"):
        ts.open_stack(safe)
    only(safe, "**/calibration-*").unlink()
    with pytest.raises(InputError, match="--calibration raw"):
        ts.open_stack(safe, denoise=False)
    assert_array_equal(ts.open_stack(safe, calibration="raw").VV, numbers(safe))


@pytest.mark.parametrize(
    ("pattern", "old", "new", "words"),
    [
        ("manifest.safe", ">GRD<", ">SLC<", "type SLC"),
        ("annotation/*.xml", "Lines>120<", "Lines>999999999<", "annotation describes"),
        ("annotation/*.xml", "</product>", "", "not well-formed"),
        ("**/calibration-*", "<sigmaNought>660.0", "<sigmaNought>0", "calibration-s1a.*above zero"),
        ("**/noise-*", "<noiseRangeLut>1500.0", "<noiseRangeLut>", "noise-s1a.*a number for each"),
        (
            "**/noise-*",
            "<noise>",
            '<!DOCTYPE n [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><noise>&b;',
            "entities",
        ),
        ("**/noise-*", "<noise>", f'<!--{" " * 40_000}--><!DOCTYPE n [<!ENTITY a "aa">]><noise>', "entities"),
        ("**/noise-*", "<noise>", "<noise>" + "<a/>" * (files.MAX_XML_ELEMENTS + 1), "elements, the limit"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_xml_is_refused(tmp_path, pattern, old, new, words):
    safe = make_safe(tmp_path)
    edit(only(safe, pattern), old, new)
    with pytest.raises(InputError, match=words):
        ts.open_stack(safe)


def test_xml_that_inflates_past_the_limit_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("a.SAFE/manifest.safe", bytes(files.MAX_TEXT_BYTES + 1))
    with pytest.raises(InputError, match="64 MiB"):
        ts.open_stack(tmp_path / "a.zip")


def with_pixels(safe, window):
    """Give a real product a sparse raster, with simulated pixels in one window."""
    annotation = only(safe, "annotation/*-vv-*.xml")
    root = files.read_xml(str(annotation))
    size = [int(root.findtext(f".//numberOf{side}")) for side in ("Samples", "Lines")]
    path, values = safe / f"measurement/{annotation.stem}.tiff", np.full(window.shape, 150, np.uint16)
    path.unlink(missing_ok=True)
    with rasterio.open(path, "w", "GTiff", *size, 1, dtype="uint16", tiled=True, sparse_ok=True) as raster:
        raster.write(values, 1, window=((window.top, window.bottom), (window.left, window.right)))
    return safe


def test_against_xarray_sentinel(data, tmp_path):
    sentinel = pytest.importorskip("xarray_sentinel")
    window = Window(600, 8800, 760, 9000)  # across two vectors and two swaths
    real = only(data, "safe/*.SAFE")
    safe = with_pixels(shutil.copytree(real, tmp_path / real.name, copy_function=shutil.copyfile), window)

    def theirs(group):
        return sentinel.open_sentinel1_dataset(safe, group=f"IW/VV{group}")

    def ours(**options):
        return source_of(ts.open_stack(safe, **options).VV.data).read((), window)

    measured, gains = theirs("").measurement[window.slices], theirs("/calibration")
    for calibration, name in {"beta0": "betaNought", "gamma0": "gamma", "sigma0": "sigmaNought"}.items():
        expected = sentinel.calibrate_intensity(measured, gains[name]).values
        assert_allclose(ours(calibration=calibration, denoise=False), expected, rtol=1e-5)

    # xarray-sentinel reads the azimuth table of the first swath alone, which ends at column 8889.
    across = theirs("/noise_range").noiseRangeLut.interp(line=measured.line, pixel=measured.pixel)
    along = theirs("/noise_azimuth").noiseAzimuthLut.interp(line=measured.line)
    assert_allclose(ours()[:, :90], (expected * (1 - (across * along).values / 150**2))[:, :90], rtol=1e-5)


def test_real_tables_old_and_new(data, tmp_path):
    window, ratios = Window(8000, 12000, 8010, 12010), []
    for archive in sorted(data.glob("safe/*.zip")):
        with pytest.raises(InputError, match="no raster"):
            ts.open_stack(archive)
        shutil.unpack_archive(archive, tmp_path)
        with_pixels(tmp_path / f"{archive.stem}.SAFE", window)
    old, new = sorted(tmp_path.iterdir())
    with pytest.warns(TilespeckleWarning, match="empty noise tables"):
        stacks = {old: ts.open_stack(old), new: ts.open_stack(new)}
    for safe, stack in stacks.items():
        noisy = ts.open_stack(safe, denoise=False)
        ratios.append(np.divide(*(source_of(one.VV.data).read((), window).mean() for one in (stack, noisy))))
    assert ratios[0] == 1
    assert 0.93 < ratios[1] < 0.97  # a noise of some 1,100 in 150 squared


def test_the_noise_that_is_subtracted_guides_the_filter(tmp_path, command):
    safe = make_safe(tmp_path)
    floor = source_of(ts.open_stack(safe).VV.data).noise_floor().read((), Window.from_shape(SHAPE))
    assert_allclose(floor, safe_noise(*PLACES, SHAPE, False) / safe_gain(*PLACES, SHAPE, "sigma0") ** 2, rtol=1e-4)
    assert source_of(ts.open_stack(safe, denoise=False).VV.data).noise_floor() is None

    command("despeckle", safe, "-o", store := tmp_path / "a.zarr", "--filter", "kuan")
    assert source_of(ts.despeckle(ts.open_stack(safe), "kuan").VV.data).base.noise_members[0].floor == 1
    (store / "VV/0.0").unlink()
    assert "made anew" not in command("verify", store, "--repair").err
