"""Sentinel-1 GRDs as EOPF Zarr: drawn values in the layouts of real stores."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import tilespeckle as ts
from tests.grid import radar
from tests.io.eopf_layouts import CONVERTER_2_5, CONVERTER_2_SPARSE, CONVERTER_3_0, write_store
from tests.io.server import serving
from tests.products import speckle
from tests.sweeps import sweep
from tilespeckle.io.geometry.orbit import SPEED_OF_LIGHT
from tilespeckle.io.read.discover import scan
from tilespeckle.io.read.formats import READERS

pytestmark = pytest.mark.filterwarnings("ignore:.*Zarr (format 3|V3) specification")
LAYOUTS = {"2.5": CONVERTER_2_5, "2 sparse": CONVERTER_2_SPARSE, "3.0": CONVERTER_3_0}
every_layout = sweep("layout", LAYOUTS.values(), ids=LAYOUTS)

SPOT = 250, 400
ROWS, COLUMNS = (xr.DataArray(np.arange(size), dims=dim) for size, dim in zip(radar.SHAPE, "tr", strict=True))
POLARISATIONS, CHANNEL = ["VH", "VV"], xr.DataArray([0, 1], dims="p")
NUMBERS = xr.DataArray(np.rint(1000 * np.sqrt(speckle((2, *radar.SHAPE))) + 200), dims=("p", "t", "r"))
NUMBERS[:, :, :3] = 0


def gain(line, pixel):
    return 500 + 50 * CHANNEL + line / 10 + pixel / 20


def range_noise(line, pixel):
    return 1000 + 300 * CHANNEL + line / 2 + pixel


def azimuth_noise(line, swath):
    return 1 + swath + line / 1000


def expected(is_denoised):
    noise = range_noise(ROWS, COLUMNS) * azimuth_noise(ROWS, COLUMNS // 200) if is_denoised else 0
    return (NUMBERS.where(NUMBERS > 0) ** 2 - noise) / gain(ROWS, COLUMNS) ** 2


@pytest.fixture(scope="module")
def safe(tmp_path_factory):
    """The SAFE whose geometry the stores have."""
    return radar.small_grd(tmp_path_factory.mktemp("safe"), spots=[SPOT])


def draw(safe, layout):
    (layer,) = scan(safe).layers
    taken = READERS["safe"].model(layer)._acquisition

    def nodes(lines, pixels=(0, 599)):
        line, pixel = xr.DataArray(np.array(lines), dims="t"), xr.DataArray(np.array(pixels), dims="r")
        places = {"azimuth_time": line * taken.line_interval, "ground_range": pixel * taken.column_spacing}
        return xr.Dataset(places | {"line": line, "pixel": pixel, "polarization": ("p", POLARISATIONS)})

    image, gains, across, along = nodes(ROWS, COLUMNS), nodes([0, 667]), nodes([0, 499]), nodes([0, 100, 499])
    image["grd"] = NUMBERS
    gains["sigma_nought"] = gain(gains.line, gains.pixel)
    gains["beta_nought"], gains["gamma"] = 2 * gains.sigma_nought, 4 * gains.sigma_nought
    across["noise_range_lut"] = range_noise(across.line, across.pixel)

    swath = xr.DataArray([0, 1, 2], dims="swath")
    is_padding = (along.line == 100) & (swath == 1)
    along["noise_azimuth_lut"] = azimuth_noise(along.line, swath).where(~is_padding)
    along = along.assign(first_range_sample=200 * swath, last_range_sample=200 * swath + 199)
    along = along.assign(first_azimuth_line=0, last_azimuth_line=499, first_azimuth_time=0, last_azimuth_time=499)
    along["swath"] = ["IW1", "IW2", "IW3"]

    points = nodes([0, 250, 499], [0, 300, 599])
    for name, values in zip(("longitude", "latitude", "height"), np.transpose(layer.grid.gcps)[2:], strict=True):
        points[name] = ("t", "r"), values.reshape(3, 3)
    slant = taken.near_range + (taken.far_range - taken.near_range) * points.pixel / 599
    points["slant_range_time_gcp"] = 2 * slant / SPEED_OF_LIGHT
    points["azimuth_time_gcp"] = (
        points.azimuth_time + (slant - (taken.near_range + taken.far_range) / 2) / SPEED_OF_LIGHT
    )

    if layout is CONVERTER_2_SPARSE:
        image["azimuth_time"] = ROWS
        points = points.stack(point=("t", "r"), create_index=False).rename_dims(point="t")
        points = points.assign(azimuth_time=points.azimuth_time_gcp, slant_range_time=points.slant_range_time_gcp)

    orbit = {"azimuth_time": ("t", taken.orbit_times), "position": (("t", "axis"), taken.orbit_positions)}
    terms = np.pad(taken.records.coefficients[0], (0, 7))
    records = {"azimuth_time": ("t", [-1.9, -0.9, 0.1, 1.1]), "sr0": taken.records.origins[0]}
    return {
        "measurements": image,
        "quality/calibration": gains,
        "quality/noise": nodes([0, 499]),
        "quality/noise_range": across,
        "quality/noise_azimuth": along,
        "conditions/gcp": points,
        "conditions/orbit": xr.Dataset(orbit, {"axis": list("xyz")}),
        "conditions/coordinate_conversion": xr.Dataset(
            records | {"srgr_coefficients": ("degree", terms), "polarization": ("p", POLARISATIONS)}
        ),
    }


@every_layout
def test_a_store_is_calibrated_as_a_safe_is(tmp_path, safe, layout):
    path = write_store(tmp_path, layout, draw(safe, layout))
    for calibration, factor in {"sigma0": 1, "beta0": 2, "gamma0": 4}.items():
        found = ts.open_stack(path, calibration=calibration, denoise=False)
        assert_allclose([found.VH, found.VV], expected(is_denoised=False) / factor**2, rtol=1e-5)
    assert ts.despeckle(found, "boxcar").VV.count() == 500 * 597
    assert_array_equal(ts.open_stack(path, calibration="raw").VV[:, 3:], NUMBERS[1, :, 3:])


@sweep("name", ["2.5", "3.0"])
def test_noise_is_removed_swath_by_swath_on_disk_and_on_the_web(tmp_path, safe, name):
    path = write_store(tmp_path, LAYOUTS[name], draw(safe, LAYOUTS[name]))
    with serving(tmp_path / "log", folder=tmp_path) as url:
        for source in (path, f"{url}/{path.name}"):
            found = ts.open_stack(source)
            assert_allclose([found.VH, found.VV], expected(is_denoised=True), rtol=1e-5)


def test_a_store_without_tables_of_noise_keeps_its_noise_and_says_so(tmp_path, safe):
    path = write_store(tmp_path, CONVERTER_2_SPARSE, draw(safe, CONVERTER_2_SPARSE))
    with pytest.warns(ts.TilespeckleWarning, match="thermal noise is not removed"):
        found = ts.open_stack(path)
    assert_allclose([found.VH, found.VV], expected(is_denoised=False), rtol=1e-5)


def test_a_swath_whose_bounds_are_fill_values_has_range_noise_alone(tmp_path, safe):
    drawn = draw(safe, CONVERTER_3_0)
    drawn["quality/noise_azimuth"]["last_azimuth_line"] = "swath", [499, 499, np.nan]
    found = ts.open_stack(write_store(tmp_path, CONVERTER_3_0, drawn)).VV
    assert_allclose(found[:, :400], expected(is_denoised=True)[1, :, :400], rtol=1e-5)
    alone = (NUMBERS**2 - range_noise(ROWS, COLUMNS)) / gain(ROWS, COLUMNS) ** 2
    assert_allclose(found[:, 400:], alone[1, :, 400:], rtol=1e-5)


@every_layout
def test_a_store_has_its_time_orbit_and_control_points_whatever_its_name(tmp_path, safe, layout):
    path = write_store(tmp_path, layout, draw(safe, layout)).rename(tmp_path / "a.zarr")
    found = ts.open_stack(path, denoise=False)
    assert found.time == layout.start.astype("M8[s]")
    assert found.relative_orbit == layout.properties["sat:relative_orbit"]
    assert {layer.heading for layer in scan(path, denoise=False).layers} == {layout.properties["sat:orbit_state"]}
    assert found.spatial_ref.gcps == ts.open_stack(safe).spatial_ref.gcps


def geocoded(folder, safe, layout, drawn):
    drawn["measurements"]["grd"] = ("t", "r"), ts.open_stack(safe, calibration="raw").VV.fillna(0).values
    dem = radar.write_dem(folder / "dem.tif")
    return ts.open_stack(write_store(folder, layout, drawn), calibration="raw", dem=dem).VV ** 2


@every_layout
def test_a_store_is_geocoded_from_its_orbit(tmp_path, safe, layout):
    assert radar.miss(geocoded(tmp_path, safe, layout, draw(safe, layout)), *radar.on_relief(*SPOT)) < 0.15


@every_layout
def test_an_orbit_that_misses_the_control_points_is_not_used(tmp_path, safe, layout):
    drawn = draw(safe, layout)
    drawn["conditions/orbit"]["azimuth_time"] = drawn["conditions/orbit"].azimuth_time + 0.01
    with pytest.warns(ts.TilespeckleWarning, match="control points alone"):
        image = geocoded(tmp_path, safe, layout, drawn)
    assert radar.miss(image, *radar.ground(*SPOT, 300)) < 0.15
