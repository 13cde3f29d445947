"""The kernels of the dct filter, each against a NumPy reference implementation."""

import platform

import numba
import numpy as np
import pytest

from tilespeckle.filters import dct_finish
from tilespeckle.kernels import lattice, sliding
from tilespeckle.noise.synthesis import generate_speckle
from tilespeckle.speckle import NoiseModel, compute_correlation
from tilespeckle.window import Window

each_block_size = pytest.mark.parametrize("size", [16, 32])


def generate_normal(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


def make_transform_matrix(size):
    """Return the tapered Fourier transform matrix of ``size`` points, at half-integer frequencies of both signs."""
    positions = np.arange(size) + 0.5
    frequencies = np.r_[: size // 2, : size // 2] + 0.5
    frequencies[size // 2 :] *= -1
    harmonics = np.exp(-2j * np.pi * np.outer(frequencies, positions) / size)
    return harmonics * np.sin(np.pi * positions / size) / np.sqrt(size)


@np.errstate(invalid="ignore")
def shrink_reference(data, pilot, variance, strength):
    step = len(variance)
    size = 2 * step
    matrix = make_transform_matrix(size)
    taper = np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2
    window = np.outer(taper, taper)
    base = data if pilot is None else pilot
    out = base.astype(float)
    for y, x in np.ndindex(data.shape[0] // step - 1, data.shape[1] // step - 1):
        block_slice = np.s_[y * step : y * step + size, x * step : x * step + size]
        spectrum, guide = (
            matrix @ (block - np.average(block, weights=window)) @ matrix.T
            for block in (data[block_slice], base[block_slice])
        )
        ratio = 16 * np.abs(guide) ** 2 / np.tile(variance, (2, 2))
        ratio = ratio / 4 if pilot is not None else (ratio / 4 + 1e-3) ** 4
        detail = (matrix.conj().T @ (spectrum * ratio / (1 + ratio)) @ matrix.conj()).real
        detail -= window * detail.sum() / window.sum()
        offset = np.average(data[block_slice], weights=window) - base[block_slice]
        out[block_slice] += strength * np.nan_to_num(detail + window * offset)
    return out[step:-step, step:-step]


@each_block_size
@pytest.mark.parametrize("has_pilot", [False, True])
def test_shrink_spectra_matches_the_tapered_fourier_reference(size, has_pilot):
    data = generate_normal((96, 112)) + 5
    data[70, 20] = np.nan
    pilot = generate_normal(data.shape, 1) * 2 if has_pilot else None
    variance = np.random.default_rng(2).uniform(0.5, 2, (size // 2, size // 2))
    np.testing.assert_allclose(
        sliding.shrink_spectra(data, pilot, variance, 0.7), shrink_reference(data, pilot, variance, 0.7), atol=1e-4
    )


@each_block_size
def test_overlapping_blocks_reconstruct_the_plane(size):
    data = generate_normal((64, 96))
    step = size // 2
    result = sliding.shrink_spectra(data, generate_normal(data.shape, 1), np.full((step, step), 1e-15))
    np.testing.assert_allclose(result, data[step:-step, step:-step], atol=1e-5)


@each_block_size
def test_block_variance_is_the_energy_of_simulated_speckle(size):
    noise = NoiseModel(4, rho_x=0.5, rho_y=0.2)
    lags = np.arange(size)
    blocks = (
        (generate_speckle(noise, Window(0, 0, 1024, 1024)) - 1).reshape(-1, size, 1024 // size, size).swapaxes(1, 2)
    )
    energy = 4 * np.mean(np.abs(make_transform_matrix(size) @ blocks @ make_transform_matrix(size).T) ** 2, axis=(0, 1))
    covariance = np.outer(compute_correlation(noise.rho_y, lags), compute_correlation(noise.rho_x, lags)) / noise.looks
    np.testing.assert_allclose(energy[: size // 2, : size // 2], sliding.compute_block_variance(covariance), rtol=0.15)


def test_node_sums_apply_triangular_weights_to_valid_pixels():
    plane = generate_normal((64, 80))
    plane[10:30, 20:70] = np.nan
    rows, columns = (
        np.maximum(1 - np.abs(np.arange(side) + 0.5 - np.arange(16, side, 16)[:, None]) / 16, 0) for side in plane.shape
    )
    total, weight = lattice.compute_node_sums(plane)
    np.testing.assert_allclose(total, rows @ np.nan_to_num(plane) @ columns.T, atol=1e-4)
    np.testing.assert_allclose(weight, rows @ np.isfinite(plane) @ columns.T, atol=1e-4)


def test_the_wide_mean_preserves_a_linear_ramp():
    slope = np.add.outer(np.arange(64), 2 * np.arange(96)).astype(np.float32)
    np.testing.assert_allclose(lattice.compute_wide_mean(slope), slope[16:-16, 16:-16], rtol=1e-5)


def test_average_similar_weights_pixels_by_patch_distance():
    log_intensity = generate_normal((24, 32))
    guide = generate_normal((24, 32), 1) / 3
    total = log_intensity.copy()
    weights = np.ones_like(log_intensity)
    for tap in dct_finish.TAPS:
        squares = (guide - np.roll(guide, -tap, (0, 1))) ** 2
        distance = 2 * squares + sum(np.roll(squares, shift, axis) for shift in (-1, 1) for axis in (0, 1))
        weight = (1 + distance / 0.7**2) ** -2
        total = total + weight * np.roll(log_intensity, -tap, (0, 1))
        weights = weights + weight
    result = dct_finish.average_similar(log_intensity, guide, np.zeros((48, 56), np.float32), NoiseModel(1), 0.7)
    # The kernel approximates the weights.
    np.testing.assert_allclose(np.log(result), (total / weights)[8:-8, 8:-8], atol=0.06)


def test_the_taps_are_symmetric_and_attenuate_high_frequencies():
    kernel = np.zeros((64, 64))
    kernel[0, 0] = 1
    kernel[tuple(dct_finish.TAPS.T)] = 1
    response = np.fft.fft2(kernel / kernel.sum())
    frequencies = np.fft.fftfreq(64)
    assert np.abs(response.imag).max() < 1e-12
    assert np.abs(response[np.hypot(frequencies[:, None], frequencies) > 0.2]).max() < 0.35


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 assembly")
def test_average_similar_compiles_to_vector_instructions():
    log_intensity = generate_normal((24, 32))
    dct_finish.average_similar(log_intensity, log_intensity, np.zeros((48, 56), np.float32), NoiseModel(1), 0.7)
    # Code that came from the cache cannot be inspected.
    signature = dct_finish._average_similar_pixels.signatures[0]
    assembly = numba.njit([signature], error_model="numpy")(dct_finish._average_similar_pixels.py_func).inspect_asm(
        signature
    )
    assert assembly.count("subps") >= 5  # the differences of a patch
    assert "subss" not in assembly
