"""What the speckle says of values that have no label: their scaling, and whether they are backscatter at all."""

import json

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import tilespeckle as ts
from tests.archive.conftest import Archive
from tests.evaluation.real_images import load_real_images
from tests.evaluation.scenes import apply_speckle
from tests.evaluation.scores import to_decibels
from tests.scenes import geotiff, pixels

GROUND = np.repeat(np.float32([0.01, 0.04, 0.2]), 64) * np.ones((192, 1), np.float32)


@pytest.mark.parametrize("noise", [ts.NoiseModel(1), ts.NoiseModel(1, 0.35, 0.35), ts.NoiseModel(2)], ids=str)
def test_amplitude_as_floats_is_recognised_and_keeps_its_power(noise):
    intensity = apply_speckle(GROUND, noise)
    with pytest.warns(ts.TilespeckleWarning, match="taken for amplitude.*--units amplitude"):
        result = ts.despeckle(xr.DataArray(np.sqrt(intensity), dims=("y", "x")))
    assert result.units == "amplitude"
    assert abs(to_decibels(np.mean(result.values**2) / intensity.mean())) < 0.05
    assert json.loads(ts.despeckle(result.copy(data=intensity).drop_attrs()).tilespeckle)["input_units"] == "intensity"


def test_an_archive_of_amplitude_as_floats_goes_on_as_amplitude(tmp_path, command):
    archive = Archive(tmp_path, command)
    archive.configure("", "lee")
    for day in (1, 2):
        geotiff(archive.incoming / f"2024010{day}_VV.tif", np.sqrt(apply_speckle(GROUND, ts.NoiseModel(1), day)))
        assert len(archive.report()["dates_written"]) == 1
    assert abs(to_decibels(np.mean(pixels(archive.store).VV.values[1] ** 2 / GROUND))) < 0.1


@pytest.mark.parametrize("looks", [1, 4.4, 10])
@pytest.mark.parametrize(("scale", "offset", "kind"), [(0.2, -45, np.uint8), (60, -50, np.float32)])
def test_db_on_another_scale_is_named_and_can_be_stated(tmp_path, command, looks, scale, offset, kind):
    stored = ((to_decibels(apply_speckle(GROUND, ts.NoiseModel(looks))) - offset) / scale).clip(min=0.01)
    geotiff(path := tmp_path / "VV.tif", (np.maximum(stored.round(), 1) if kind is np.uint8 else stored).astype(kind))
    assert "--units dB --scale S --offset O" in command("despeckle", path, "-o", tmp_path / "a.zarr").err
    said = command("despeckle", path, "-o", tmp_path / "b.zarr", "--scale", scale, f"--offset={offset}").err
    result = pixels(tmp_path / "b.zarr").VV
    assert "Warning" not in said
    assert result.units == "dB"
    assert abs(to_decibels(np.mean(10 ** (result.values / 10) / GROUND))) < 0.1
    assert result.equals(ts.despeckle(ts.open_stack(path, scale=scale, offset=offset)).VV)


def test_a_recipe_states_a_scale_and_may_not_change_it(tmp_path, command):
    archive = Archive(tmp_path, command)
    archive.state("scale = 0.2\noffset = -45")
    stored = (to_decibels(apply_speckle(GROUND, ts.NoiseModel(4.4))) + 45) / 0.2
    geotiff(archive.incoming / "20240101_VV.tif", stored.round().astype(np.uint8))
    archive.run()
    assert abs(to_decibels(np.mean(10 ** (pixels(archive.store).VV.values / 10) / GROUND))) < 0.1
    archive.configure()
    assert "input.scale was 0.2" in archive.run(status=2)["failed"][0]["error"]


def test_bytes_that_are_said_to_be_db_need_their_scale():
    stored = ((to_decibels(apply_speckle(GROUND, ts.NoiseModel(4.4))) + 31) / 0.15).clip(1).astype(np.uint8)
    with pytest.raises(ts.TilespeckleError, match=r"too wide for dB.*--scale"):
        ts.despeckle(stored, units="dB")


@pytest.mark.parametrize(("given", "message"), [({"scale": 0}, "scale is 0"), ({"offset": "a"}, "offset is 'a'")])
def test_a_bad_scale_is_refused(tmp_path, given, message):
    geotiff(tmp_path / "VV.tif", GROUND)
    with pytest.raises(ts.TilespeckleError, match=message):
        ts.open_stack(tmp_path / "VV.tif", **given)


@pytest.mark.filterwarnings("ignore:The input looks already filtered")
def test_real_intensity_draws_no_warning(data):
    for name, image in load_real_images(data).items():
        assert ts.estimate_noise(image).looks > 0.8, name  # a warning would be an error here


ROWS, COLUMNS = np.mgrid[:192, :192]
SMOOTH = {
    "a ramp": (19 + COLUMNS / 7).astype(np.float32),
    "a ramp in whole numbers": (19 + COLUMNS // 3).astype(np.int16),
    "classes": (np.hypot(ROWS - 40, COLUMNS - 50) // 9).astype(np.uint8),
    "a speckled mask": (np.random.default_rng(0).random(ROWS.shape) < 0.5).astype(np.float32),
    "hills": ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 900, ROWS.shape), 5).astype(np.float32),
    "zeros": np.zeros(ROWS.shape, np.float32),
}


@pytest.mark.parametrize("kind", SMOOTH)
def test_a_layer_without_speckle_passes_through_whatever_its_name(kind):
    radar = apply_speckle(GROUND, ts.NoiseModel(4.4, 0.66, 0.66))
    given = xr.Dataset({"first": (("y", "x"), radar), "second": (("y", "x"), SMOOTH[kind])})
    result = ts.despeckle(given)
    assert result["second"].identical(given["second"])
    assert result["first"].equals(ts.despeckle(given["first"]))
    assert np.array_equal(ts.despeckle(given.to_dataarray("band")), result.to_dataarray())


def test_an_archive_passes_such_a_layer_through_on_every_date(tmp_path, command):
    archive = Archive(tmp_path, command)
    for day in (1, 2):
        archive.add(day, shape=(192, 192))
        archive.add(day, shape=(192, 192), pol="VH")
        geotiff(next(archive.incoming.glob(f"*2024010{day}T*_VH.tif")), SMOOTH["a ramp"])
        archive.run()
    assert (SMOOTH["a ramp"] == pixels(archive.store).VH).all()


def test_enlarged_polarisations_are_both_filtered():
    bands = (
        ndimage.zoom(apply_speckle(GROUND[:64, :64], ts.NoiseModel(4.4, rho, rho)), 4, order=1) for rho in (0.5, 0.7)
    )
    given = xr.Dataset({name: (("y", "x"), band) for name, band in zip(("VV", "VH"), bands, strict=True)})
    assert all("tilespeckle" in band.attrs for band in ts.despeckle(given, "boxcar", units="intensity").values())
