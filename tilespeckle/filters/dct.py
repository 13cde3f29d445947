"""Shrinkage of lapped cosine and sine transforms, under the speckle's spectrum."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tilespeckle.filters.base import Filter, Inputs, Outputs
from tilespeckle.filters.dct_finish import average_similar, restore_power
from tilespeckle.filters.dct_screen import Thresholds, screen_targets
from tilespeckle.kernels.cosine import LARGE_BLOCK_SIZE, SMALL_BLOCK_SIZE
from tilespeckle.kernels.elementary import exp, log
from tilespeckle.kernels.jit import kernel
from tilespeckle.kernels.planes import crop_margin
from tilespeckle.kernels.simd import LANES, every, load, maximum, muladd, store, where
from tilespeckle.kernels.sliding import compute_block_variance, shrink_spectra
from tilespeckle.speckle import Image, NoiseModel, compute_correlation, compute_log_correlation, compute_log_variance
from tilespeckle.window import Shape


class _WienerPass(NamedTuple):
    block_size: int
    noise_weight: float
    relaxation: float  # the weight of the pass's result in the updated estimate


class _Parameters(NamedTuple):
    threshold: float  # of the first pass, as a multiple of the noise energy
    passes: tuple[_WienerPass, ...]
    observation_weight: float  # in the input of `average_similar`
    tolerance: float  # of `average_similar`


# Fitted jointly on smooth, sharp and textured scenes. A ratio of dates contains less detail than an image.
_IMAGE_PARAMETERS = _Parameters(
    4.3, (_WienerPass(SMALL_BLOCK_SIZE, 0.6, 0.8), _WienerPass(LARGE_BLOCK_SIZE, 0.9, 0.8)), 0.22, 0.75
)
_RATIO_PARAMETERS = _Parameters(5.3, (_WienerPass(LARGE_BLOCK_SIZE, 0.6, 1.0),), 0.15, 0.5)
_WHITE_NOISE_FRACTION = 0.01  # added to the model, because no real spectrum decays as fast as a Gaussian


@lru_cache(maxsize=256)
def _compute_noise_spectrum(noise: NoiseModel, block_size: int, *, log_domain: bool) -> NDArray[np.float64]:
    """Return the energy of ``noise``, or with ``log_domain`` that of its logarithm, at each frequency of a block."""
    lags = np.arange(block_size)
    rho = np.outer(compute_correlation(noise.rho_y, lags), compute_correlation(noise.rho_x, lags))
    covariance = (
        compute_log_correlation(noise.looks, rho) * compute_log_variance(noise.looks)
        if log_domain
        else rho / noise.looks
    )
    covariance[0, 0] *= 1 + _WHITE_NOISE_FRACTION
    return compute_block_variance(covariance)


@kernel
def _fill_working_response(clutter: Image, log_estimate: Image, max_ratio: float, step_size: float, out: Image) -> None:
    """The kernel of `_compute_working_response`. Above ``max_ratio`` the residual grows logarithmically."""
    margin = (len(clutter) - len(out)) // 2
    for y in range(out.shape[0]):
        for x in range(0, out.shape[1], LANES):
            log_value = load(log_estimate, y, x)
            observed = load(clutter, y + margin, x + margin)
            ratio = observed * exp(0 - log_value)
            residual = ratio - 1
            if not every(maximum(ratio, 0) <= max_ratio):
                compressed = log(observed) - log_value + (max_ratio - 1 - math.log(max_ratio))
                residual = where(ratio > max_ratio, compressed, residual)
            store(out, y, x, where(residual == residual, muladd(residual, step_size, log_value), log_value))


def _compute_working_response(clutter: Image, log_estimate: Image, looks: float, step_size: float = 1.0) -> Image:
    """Return one step of Fisher scoring, x + ``step_size`` (I / exp(x) - 1), for ``log_estimate`` x and ``clutter`` I.

    Its noise is that of the intensity, which is weaker than that of the log intensity and has no dark tail. Above the
    range of speckle of ``looks`` it grows logarithmically, so that the step from a poor estimate does not overshoot.
    """
    out = np.empty_like(log_estimate)
    _fill_working_response(clutter, log_estimate, Thresholds.from_looks(looks).outlier, step_size, out)
    return out


class Dct(Filter):
    """Shrinks overlapping cosine and sine transforms under the speckle's spectrum.

    Point targets and ships are masked, and keep their observed value. Blocks of the log intensity, 32 pixels
    wide and half a block apart, are thresholded against that spectrum. That estimate x guides two Wiener
    passes, in blocks of 16 and 32, over x + I / exp(x) - 1. Each pixel is then averaged with those within 7 pixels
    that have similar patches, and a smooth gain restores the local mean intensity.
    """

    name = "dct"
    matrix_form = "guide"
    revision = 2
    source = "tilespeckle's own, on the modulated complex lapped transform"
    advice = "The fast choice without a network. It preserves point targets, and supports any noise."
    subtile_shape = (1024, 1024)

    @property
    def halo(self) -> Shape:
        return 88, 88  # screening 24, passes 16 + 8 + 16, average 8, gain 16

    def estimate(self, inputs: Inputs) -> Outputs:
        references: Sequence[Image | None] = inputs.references or [None] * len(inputs.blocks)
        return Outputs(list(map(self._filter_block, inputs.blocks, references, inputs.noise)))

    def _filter_block(self, block: Image, reference: Image | None, noise: NoiseModel) -> Image:
        """Return the estimate for ``block``, which is a ratio to ``reference`` unless that is None."""
        parameters = _IMAGE_PARAMETERS if reference is None else _RATIO_PARAMETERS
        clutter, log_estimate = screen_targets(block, noise.looks)
        thresholds = _compute_noise_spectrum(noise, LARGE_BLOCK_SIZE, log_domain=True) * parameters.threshold
        log_estimate = shrink_spectra(log_estimate, None, thresholds)
        first_estimate = log_estimate
        if reference is not None:  # a ratio has no pass with small blocks, so crop that margin here
            log_estimate = crop_margin(log_estimate, (SMALL_BLOCK_SIZE // 2, SMALL_BLOCK_SIZE // 2))
        for block_size, noise_weight, relaxation in parameters.passes:
            variance = _compute_noise_spectrum(noise, block_size, log_domain=False) * noise_weight
            log_estimate = shrink_spectra(
                _compute_working_response(clutter, log_estimate, noise.looks), log_estimate, variance, relaxation
            )
        response = _compute_working_response(clutter, log_estimate, noise.looks, parameters.observation_weight)
        estimate = average_similar(response, log_estimate, first_estimate, noise, parameters.tolerance)
        return restore_power(block, clutter, estimate, reference, noise.looks)
