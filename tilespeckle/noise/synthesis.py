"""Synthetic speckle for any noise model, in any window of an unbounded plane.

As in a radar, intensity is a sum of squared Gaussian fields, each blurred by the system response. A lookup table maps
that sum to the Gamma distribution of the requested looks, which need not be an integer. Random numbers are hashes of
the pixel position, so a pixel has the same bits in every window.
"""

from __future__ import annotations

import math
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from tilespeckle.kernels.jit import inline, kernel
from tilespeckle.speckle import Image, NoiseModel, compute_correlation
from tilespeckle.window import Window

_MAX_FIELD_COUNT = 16  # above eight looks, the form of the joint distribution of two pixels hardly changes
_BLOCK_SHAPE = (128, 512)  # the fields of one block fit in the CPU cache
_MIN_INTENSITY = 1e-30  # far below one look, Gamma variates underflow float32

# Lookup tables are indexed by the leading bits of a float32: 64 knots per octave, from 2**-50 to 2**8.
_FRACTION_BITS = 17
_FIRST_KNOT = (127 - 50) << 6
_LAST_KNOT = (127 + 8) << 6
_KNOTS = (np.arange(_FIRST_KNOT, _LAST_KNOT + 1, dtype=np.int32) << _FRACTION_BITS).view(np.float32).astype(np.float64)


class _SynthesisParameters(NamedTuple):
    field_count: int
    taps_y: Image
    taps_x: Image
    shared_fraction: float  # of the variance of each field, which all dates have in common
    gamma_table: Image  # maps the sum of squares to speckle


def generate_speckle(noise: NoiseModel, window: Window, seed: int = 0, date: int = 0) -> Image:
    """Return unit-mean Gamma speckle with the model ``noise`` in ``window``.

    For one ``seed``, different values of ``date`` correlate by ``noise.rho_t``. Different seeds are independent.
    """
    parameters = _compute_parameters(noise)
    halo = parameters.taps_y.size // 2, parameters.taps_x.size // 2
    variance_by_stream = (0, parameters.shared_fraction), (date + 1, 1 - parameters.shared_fraction)
    streams = []
    for stream_id, variance in variance_by_stream:
        if variance:
            seed_sequence = np.random.SeedSequence(seed, spawn_key=(stream_id,))
            keys = seed_sequence.generate_state(parameters.field_count, np.uint64)
            streams.append((keys, np.float32(variance**0.5)))

    result = np.empty(window.shape, np.float32)
    for block_window in window.split(_BLOCK_SHAPE):
        padded = block_window.pad(halo)
        block = np.zeros(block_window.shape, np.float32)
        row_buffers = np.empty(padded.shape[1], np.float32), np.empty(block_window.shape[1], np.float32)
        for field_index in range(parameters.field_count):
            white_noise = np.zeros(padded.shape, np.float32)
            for keys, weight in streams:
                _add_normals(keys[field_index], padded.top, padded.left, weight, _build_normal_table(), white_noise)
            _add_blurred_squares(white_noise.ravel(), parameters.taps_y, parameters.taps_x, *row_buffers, block)
        _apply_table(parameters.gamma_table, block)
        result[block_window.get_slices_in(window)] = block
    return result


@lru_cache(maxsize=32)
def _compute_parameters(noise: NoiseModel) -> _SynthesisParameters:
    rhos = noise.rho_y, noise.rho_x, noise.rho_t
    field_count = min(math.ceil(2 * noise.looks), _MAX_FIELD_COUNT) if any(rhos) else 1
    field_rho_y, field_rho_x, field_rho_t = np.sqrt(_compensate_correlations(rhos, field_count, noise.looks))
    gamma_table = np.maximum(_map_to_gamma(_KNOTS, field_count, noise.looks), _MIN_INTENSITY).astype(np.float32)
    taps_y = _design_taps(field_rho_y)
    taps_x = _design_taps(field_rho_x)
    return _SynthesisParameters(field_count, taps_y, taps_x, float(field_rho_t), gamma_table)


def _map_to_gamma(square_sums: NDArray[np.float64], field_count: int, looks: float) -> NDArray[np.float64]:
    """Return the speckle of ``looks`` at the quantiles of ``square_sums``, each of ``field_count`` squared normals."""
    lower_tail = scipy.special.gammainc(field_count / 2, square_sums / 2)
    upper_tail = scipy.special.gammaincc(field_count / 2, square_sums / 2)
    from_lower_tail = scipy.special.gammaincinv(looks, lower_tail)
    from_upper_tail = scipy.special.gammainccinv(looks, upper_tail)
    return np.where(lower_tail < 0.5, from_lower_tail, from_upper_tail) / looks


def _compensate_correlations(rhos: tuple[float, ...], field_count: int, looks: float) -> NDArray[np.float64]:
    """Return the correlations that the sums of squares need, so that speckle of ``looks`` has ``rhos``.

    The Gamma table reduces a correlation r to the sum of a(n)**2 r**n, where a is its Laguerre series.
    """
    alpha = field_count / 2 - 1
    orders = np.arange(1, 25)
    step = 0.02
    nodes = np.exp(np.arange(-40, 5, step))
    weights = step * np.exp((alpha + 1) * np.log(nodes) - nodes - math.lgamma(alpha + 1))
    basis = scipy.special.eval_genlaguerre(orders[:, None], alpha, nodes)
    coefficients = basis @ (weights * _map_to_gamma(2 * nodes, field_count, looks))
    power = coefficients**2 / scipy.special.binom(orders + alpha, orders)
    input_rhos = np.linspace(0, 1, 201)
    output_rhos = np.power.outer(input_rhos, orders) @ power / power.sum()
    return np.interp(rhos, output_rhos, input_rhos)


def _design_taps(rho: float) -> Image:
    """Return the shortest filter that gives white noise variance 1 and a Gaussian correlation of ``rho`` at lag 1."""
    max_radius = 128
    spectrum = np.fft.rfft(np.fft.ifftshift(compute_correlation(rho, np.arange(-max_radius, max_radius)))).real
    one_side = np.fft.irfft(np.sqrt(np.maximum(spectrum, 0)))[:max_radius]
    tail_energy = np.cumsum(one_side[::-1] ** 2)[::-1]
    one_side = one_side[tail_energy > 2e-5]
    taps = np.concatenate([one_side[:0:-1], one_side])
    return (taps / np.linalg.norm(taps)).astype(np.float32)


@cache
def _build_normal_table() -> Image:
    """Return the table that maps a probability to the magnitude that a normal variate exceeds with that probability."""
    return -scipy.special.ndtri(np.minimum(_KNOTS, 1) / 2).astype(np.float32)


@inline
def _interpolate_table(table: Image, value: Any) -> Any:
    bits: Any = np.float32(value).view(np.int32)
    bits = min(max(bits, _FIRST_KNOT << _FRACTION_BITS), (_LAST_KNOT << _FRACTION_BITS) - 1)
    knot = np.uint32((bits >> _FRACTION_BITS) - _FIRST_KNOT)
    fraction = np.float32(np.int32(bits & ((1 << _FRACTION_BITS) - 1))) * np.float32(2.0**-_FRACTION_BITS)
    return table[knot] + fraction * (table[knot + np.uint32(1)] - table[knot])


@inline
def _mix_bits(word: Any) -> Any:
    """Return the hash of ``word`` by the finaliser of Steele, Lea and Flood's SplitMix generator."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@kernel
def _add_normals(key: Any, top: int, left: int, weight: Any, normal_table: Image, out: Image) -> None:
    """Add ``weight`` times the normal variates of the stream ``key`` to ``out``, whose first pixel is (top, left)."""
    stride = np.uint64(0x9E3779B97F4A7C15)
    for row in range(out.shape[0]):
        row_key = _mix_bits(key + np.uint64(top + row) * stride)
        for column in range(out.shape[1]):
            word = np.int32(_mix_bits(row_key + np.uint64(left + column) * stride) >> np.uint64(32))
            uniform = (np.float32(word) + np.float32(0.5)) * np.float32(2.0**-31)
            out[row, column] += weight * np.copysign(_interpolate_table(normal_table, abs(uniform)), uniform)


@kernel
def _add_blurred_squares(
    white_noise: Image, taps_y: Image, taps_x: Image, padded_row: Image, blurred_row: Image, out: Image
) -> None:
    """Blur the flattened ``white_noise``, and add its square to ``out``. The two rows are scratch buffers."""
    for row in range(out.shape[0]):
        _convolve_row(white_noise[row * padded_row.size :], padded_row.size, taps_y, padded_row)
        _convolve_row(padded_row, 1, taps_x, blurred_row)
        for column in range(blurred_row.size):
            out[row, column] += blurred_row[column] * blurred_row[column]


@inline
def _convolve_row(values: Image, tap_stride: int, taps: Image, out: Image) -> None:
    for index in range(out.size):
        out[index] = taps[0] * values[index]
    for tap_index in range(1, taps.size):
        weight = taps[tap_index]
        shifted = values[tap_index * tap_stride :]
        for index in range(out.size):
            out[index] += weight * shifted[index]


@kernel
def _apply_table(table: Image, values: Image) -> None:
    for row in range(values.shape[0]):
        for column in range(values.shape[1]):
            values[row, column] = _interpolate_table(table, values[row, column])
