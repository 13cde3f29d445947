import dask
import dask.array as da
import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

import tilespeckle as ts
from tests.analysis.scenes import add_speckle, concatenate_bands, georeference_image
from tilespeckle.errors import OptionError, TooLittleDataError

parametrize_methods = pytest.mark.parametrize("method", ["density", "variation"])


@pytest.fixture(scope="module")
def image_with_nodata():
    image = ts.simulate((150, 170))["VV"].values
    image[40:60, 30:90] = 0
    image[100, 100] = np.nan
    return image


@pytest.mark.parametrize("speckle_inside", [True, False])
def test_density_flags_the_interior_of_a_bright_flat_structure_but_variation_does_not(speckle_inside):
    image = add_speckle(np.ones((320, 320)))
    roof = np.s_[100:126, 90:116]
    inside = np.s_[104:122, 94:112]
    image[roof] = 10 * image[roof] if speckle_inside else 10
    assert (ts.classify(image, "density")[inside] == 2).all()
    assert (ts.classify(image, "variation")[inside] == 0).mean() > 0.9
    density = ts.homogeneity(image)
    assert density[inside].min() > 2 * np.median(density)


@parametrize_methods
@pytest.mark.parametrize(("looks", "rho"), [(1, 0), (4.4, 0.6)])
def test_pure_speckle_is_homogeneous(method, looks, rho):
    image = ts.simulate((256, 256), scene="flat", looks=looks, rho_x=rho, rho_y=rho)["VV"].values
    assert (ts.classify(image, method) == 0).mean() > 0.97


def test_minimum_density_value_is_the_variation_of_speckle(image_with_nodata):
    assert np.nanmin(ts.homogeneity(image_with_nodata, looks=4)) == pytest.approx(0.5)


def test_variation_uses_only_valid_pixels(image_with_nodata):
    padded = np.pad(
        np.where(image_with_nodata > 0, image_with_nodata, np.nan), ((1, 1), (2, 2)), constant_values=np.nan
    )
    windows = sliding_window_view(padded, (3, 5))[image_with_nodata > 0]
    expected = np.nanstd(windows, axis=(1, 2), ddof=1) / np.nanmean(windows, axis=(1, 2))
    np.testing.assert_allclose(
        ts.homogeneity(image_with_nodata, "variation", window=(3, 5))[image_with_nodata > 0], expected, rtol=1e-4
    )


@parametrize_methods
def test_classes_split_the_map_at_the_thresholds(method, image_with_nodata):
    values = ts.homogeneity(image_with_nodata, method)
    classes = ts.classify(image_with_nodata, method, thresholds=(0.6, 0.8))
    assert (values.dtype, classes.dtype) == (np.float32, np.uint8)
    np.testing.assert_array_equal(np.isnan(values), ~(image_with_nodata > 0))
    np.testing.assert_array_equal(classes, np.select([np.isnan(values), values > 0.8, values > 0.6], [255, 2, 1]))
    assert set(np.unique(classes)) == {0, 1, 2, 255}


@parametrize_methods
def test_map_is_independent_of_chunking(method, image_with_nodata):
    lazy = ts.homogeneity(da.from_array(image_with_nodata, (37, 61)), method)
    assert isinstance(lazy, da.Array)
    np.testing.assert_array_equal(lazy, ts.homogeneity(image_with_nodata, method))


@parametrize_methods
def test_classes_are_independent_of_units_and_scale(method, image_with_nodata):
    expected = ts.classify(image_with_nodata, method, looks=4.4)
    for actual in (
        ts.classify(image_with_nodata * 1e-7, method, looks=4.4),
        ts.classify(np.sqrt(image_with_nodata), method, looks=4.4, units="amplitude"),
    ):
        assert (actual == expected).mean() > 0.999


def test_full_scene_map_is_lazy():
    def fail_on_compute(*_, **__):
        raise AssertionError("something was computed")

    scene = ts.simulate((16_700, 25_000))
    with dask.config.set(scheduler=fail_on_compute):
        classes = ts.classify(scene, "variation", noise=ts.NoiseModel(4.4))
    assert np.prod(classes["VV"].data.chunksize) <= 2048**2


def test_each_band_has_a_labelled_map():
    data = ts.simulate((64, 80), dates=2, polarisations=("VV", "VH")).assign(mask=georeference_image(np.ones((64, 80))))
    classes = ts.classify(data)
    assert list(classes) == ["VV", "VH"]
    assert classes["VH"].identical(ts.classify(data["VH"]))
    assert classes["VH"].coords.equals(data["VH"].coords)
    assert classes["VH"].attrs["flag_meanings"] == "homogeneous textured highly_textured"
    assert ts.classify(concatenate_bands(data[["VV", "VH"]])).equals(classes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "densty"}, "Did you mean 'density'"),
        ({"window": 4}, "window is 4.*odd"),
        ({"window": 1}, "from 3"),
        ({"thresholds": (0.9, 0.6)}, "two increasing"),
        ({"thresholds": 0.6}, "two increasing"),
        ({"looks": -1}, "looks is -1"),
    ],
)
def test_invalid_options_are_rejected(image_with_nodata, options, message):
    with pytest.raises(OptionError, match=message):
        ts.classify(image_with_nodata, **options)


def test_tiny_image_supports_variation_but_not_density(image_with_nodata):
    with pytest.raises(TooLittleDataError, match="'variation'"):
        ts.homogeneity(image_with_nodata[:5, :5], looks=4)
    assert np.isfinite(ts.homogeneity(image_with_nodata[:5, :5], "variation", looks=4)).all()
