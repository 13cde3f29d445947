import io

import numpy as np
import PIL.Image
import pyproj
import pytest

import tilespeckle as ts
from tilespeckle.errors import OptionError


@pytest.fixture(scope="module")
def stack():
    return ts.simulate((96, 128), dates=4, polarisations=("VV", "VH")).compute()


@pytest.fixture(scope="module")
def filtered(stack):
    return ts.despeckle(stack, "boxcar", temporal="none", output_units="dB")


def get_images(figure):
    return [axes.images[0] for axes in figure.axes if axes.images]


def test_before_and_after_are_in_db_on_one_scale(stack, filtered):
    figure = ts.plot(stack, filtered, band="vh", date="2024-01-13")
    before, after = get_images(figure)
    np.testing.assert_allclose(before.get_array(), 10 * np.log10(stack["VH"][1]), atol=1e-4)
    np.testing.assert_allclose(after.get_array(), filtered["VH"][1], atol=1e-4)
    assert before.get_clim() == after.get_clim()
    assert after.axes.get_title("right") == "VH, 2024-01-13"
    assert PIL.Image.open(io.BytesIO(figure._repr_png_())).width > 1000


def test_large_image_is_cropped_to_valid_data():
    image = np.full((1500, 1500), np.nan, np.float32)
    image[900:, :700] = 1
    (crop,) = get_images(ts.plot(image))
    assert crop.get_array().shape == (512, 512)
    assert crop.get_array().count() > 0.9 * 512**2
    assert ts.plot(image, pixel=(1499, 300)).axes[0].get_title("right") == "rows 988:1500, columns 44:556"


def test_name_is_not_parsed_as_mathtext(stack):
    assert ts.plot(stack["VV"].rename(r"$\nonsense{$")).png().startswith(b"\x89PNG")


def test_series_is_in_chronological_order(stack, filtered):
    reversed_time = {"time": slice(None, None, -1)}
    before, after = ts.plot(stack[reversed_time], filtered[reversed_time], kind="series", pixel=(5, 70)).axes[0].lines
    np.testing.assert_array_equal(before.get_xdata(), stack["time"])
    np.testing.assert_allclose(before.get_ydata(), 10 * np.log10(stack["VV"][:, 5, 70]), atol=1e-4)
    np.testing.assert_allclose(after.get_ydata(), filtered["VV"][:, 5, 70], atol=1e-4)


def test_lazy_series_is_plotted_at_map_coordinates_with_its_error(stack):
    despeckled = ts.despeckle(stack.chunk(), uncertainty=True)
    x = float(stack.x[70]) + 3
    y = float(stack.y[5]) - 3
    (axes,) = ts.plot(stack, despeckled, kind="series", band="VH", x=x, y=y).axes
    point = despeckled.isel(y=5, x=70).compute()
    expected_db = 10 * np.log10(point.VH)
    np.testing.assert_allclose(axes.lines[1].get_ydata(), expected_db, atol=1e-4)
    edges = axes.collections[0].get_paths()[0].vertices[:, 1]
    expected_edges = np.sort([*expected_db - point.VH_error, *expected_db + point.VH_error])
    np.testing.assert_allclose(np.unique(edges), expected_edges, 1e-5)


def test_position_accepts_longitude_and_latitude(stack):
    to_degrees = pyproj.Transformer.from_crs(stack.rio.crs, 4326, always_xy=True)
    x, y = to_degrees.transform(stack.x[70], stack.y[5])
    assert ts.plot(stack.VV[..., 10:], kind="series", x=x, y=y).axes[0].get_title() == "VV, row 5, column 60"


def test_invalid_position_is_rejected(stack):
    for data, position, message in [
        (stack, {"x": 1e6, "y": 1e6}, "outside the image"),
        (stack, {"x": 1e6}, "both x and y"),
        (stack, {"x": "east", "y": 3}, "one number"),
        (stack.VV.values, {"x": 3, "y": 3}, "no map coordinates"),
    ]:
        with pytest.raises(OptionError, match=message):
            ts.plot(data, **position)


def test_each_fitted_line_passes_through_its_scatterplot():
    figure = ts.plot(ts.simulate((200, 200), scene="flat", rho_x=0.6, polarisations=("VV", "VH")), kind="noise")
    assert len(figure.axes) == 6
    for axes in figure.axes:
        mesh = axes.collections[0]
        x, y = axes.lines[0].get_xydata()[0]
        corners = np.log(mesh.get_coordinates()[:-1, :-1])
        mean_log_slope = np.average(corners[..., 1] - corners[..., 0], weights=mesh.get_array().filled(0))
        assert np.log(y / x) == pytest.approx(mean_log_slope, abs=0.05)


def test_variogram_is_plotted_with_its_fit(stack):
    variogram = ts.variogram(stack["VV"], lags=20)
    measured, fitted = ts.plot(variogram).axes[0].lines[:2]
    np.testing.assert_array_equal(measured.get_ydata(), variogram.semivariance[0])
    np.testing.assert_allclose(fitted.get_ydata(), measured.get_ydata(), rtol=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "nois"}, "Did you mean 'noise'"),
        ({"band": "HH"}, "Choose from: VV, VH"),
        ({"date": 4}, "from 0 to 3, or a day from 2024-01-01 to 2024-02-06"),
        ({"date": "2023"}, "date is '2023'"),
        ({"date": "2024-01"}, "3 dates"),
        ({"pixel": (96, 0)}, "row from 0 to 95"),
        ({"kind": "noise", "filtered": 1}, "one input"),
    ],
)
def test_invalid_options_are_rejected(stack, options, message):
    with pytest.raises(OptionError, match=message):
        ts.plot(stack, **options)
