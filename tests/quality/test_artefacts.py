"""Artefacts that an RMS error does not detect: ringing, dark spots, blocking and biased borders."""

import numpy as np
import pytest
from scipy import ndimage

import tilespeckle as ts
from tests.evaluation.scenes import NOISE_MODELS, apply_speckle, make_target_mask
from tests.evaluation.scores import to_decibels

each_noise_model = pytest.mark.parametrize("noise", NOISE_MODELS.values(), ids=NOISE_MODELS)


def despeckle(values, noise, **options):
    return ts.despeckle(values, noise=noise, units="intensity", **options)


def simulate_flat_speckle(shape, noise):
    return apply_speckle(np.ones(shape, np.float32), noise)


def compute_rms(values):
    return np.sqrt(np.mean(np.square(values)))


@each_noise_model
@pytest.mark.parametrize(("length", "contrast"), [(3, 1e2), (3, 1e4), (20, 1e3)])
@pytest.mark.parametrize(("filter", "max_fraction"), [("dct", 0.1), ("learned", 0.17)])
def test_a_target_does_not_change_the_surrounding_background(noise, length, contrast, filter, max_fraction):
    mask = ndimage.binary_dilation(make_target_mask(), np.ones((1, length - 2)))
    background = simulate_flat_speckle(mask.shape, noise)
    result = despeckle(np.where(mask, background * contrast, background), noise, filter=filter)
    change = to_decibels(result / despeckle(background, noise, filter=filter))
    neighbourhood = ndimage.binary_dilation(mask, iterations=8) & ~mask
    assert compute_rms(change[neighbourhood]) < max_fraction * to_decibels(background).std()


@each_noise_model
def test_near_zero_pixels_cause_no_dark_spots(noise):
    background = simulate_flat_speckle((128, 128), noise)
    with_near_zeros = background.copy()
    with_near_zeros[10::27, 10::27] = 1e-12
    change = to_decibels(despeckle(with_near_zeros, noise) / despeckle(background, noise))
    assert np.abs(change).max() < 0.2 * to_decibels(background).std()


@each_noise_model
@pytest.mark.parametrize("filter", ["dct", "learned"])
def test_the_result_has_no_blocking_artefacts(noise, filter):
    result_db = to_decibels(despeckle(simulate_flat_speckle((768, 768), noise), noise, filter=filter))
    for axis in (0, 1):
        gradients = np.moveaxis(np.abs(np.diff(result_db, axis=axis)), axis, 0)[16:-15]
        gradient_by_phase = gradients.reshape(-1, 16, 768).mean(axis=(0, 2))
        # The network's gradients are too small for a relative bound. 0.02 dB is not visible.
        assert np.ptp(gradient_by_phase) < (0.15 * gradient_by_phase.min() if filter == "dct" else 0.02)


@each_noise_model
@pytest.mark.parametrize("time_shape", [(), (4,)])
def test_pixels_along_nodata_are_unbiased_and_smooth(noise, time_shape):
    values = simulate_flat_speckle((*time_shape, 1024, 96), noise)
    is_nodata = np.arange(96) > 40 + np.arange(1024)[:, None] % 256 / 7
    values[..., is_nodata] = np.nan
    result = despeckle(values, noise)
    for border in (result[..., ndimage.binary_dilation(is_nodata) & ~is_nodata], result[..., 0]):
        assert abs(to_decibels(border.mean())) < 0.2
        assert border.std() < 2 * np.nanstd(result)


def test_scattered_nodata_does_not_stop_the_smoothing():
    noise = NOISE_MODELS["rtc"]
    values = simulate_flat_speckle((128, 128), noise)
    values[np.random.default_rng(0).random(values.shape) < 0.5] = np.nan
    assert np.nanstd(despeckle(values, noise)) < 0.15 * np.nanstd(values)


@pytest.mark.parametrize("noise", [ts.NoiseModel(0.1), ts.NoiseModel(10_000), ts.NoiseModel(1, 0.99, 0.99, 0.99)])
def test_extreme_noise_models_preserve_the_mean(noise):
    values = simulate_flat_speckle((3, 96, 96), NOISE_MODELS["rtc"])
    for noisy in (values, values[0]):
        assert abs(to_decibels(despeckle(noisy, noise).mean() / noisy.mean())) < 0.1


def test_an_image_without_speckle_is_nearly_unchanged():
    truth = ts.simulate((128, 128), truth=True)["VV"].values
    assert np.abs(to_decibels(despeckle(truth, ts.NoiseModel(10_000)) / truth)).max() < 0.3
