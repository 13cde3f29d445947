"""Filters that need only the mean and variance of a window."""

from __future__ import annotations

import math
from typing import Annotated, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from tilespeckle.filters.base import UNLIMITED_SUBTILE_SHAPE, Filter, Inputs, Outputs, WindowFilter
from tilespeckle.kernels.elementary import exp
from tilespeckle.kernels.jit import kernel
from tilespeckle.kernels.planes import crop_margin, get_vector_column, get_vector_indices
from tilespeckle.kernels.simd import full, load, maximum, muladd, sqrt, store, where
from tilespeckle.kernels.windows import (
    apply_kuan_filter,
    apply_linear_filter,
    compute_box_mean,
    compute_moments,
    get_window_offsets,
)
from tilespeckle.speckle import Image, NoiseModel, compute_variance_of_mean
from tilespeckle.window import Shape

_MIN_EXPONENT = -40.0  # smaller exponents change nothing, and lead to subnormal numbers, which are slow


class Boxcar(WindowFilter):
    """The mean of the window.

    The result is `m`.
    """

    name = "boxcar"
    source = "The classic multilook average."
    advice = "Large homogeneous areas, where only the mean matters. It blurs every edge and target."
    matrix_form = "native"
    uses_noise = False
    subtile_shape = UNLIMITED_SUBTILE_SHAPE

    def apply(self, block: Image, noise: NoiseModel) -> Image:
        return compute_box_mean(block, self.radius)

    def estimate(self, inputs: Inputs) -> Outputs:
        if inputs.matrix is None:
            return super().estimate(inputs)
        planes = np.where(inputs.blocks[0] > 0, inputs.blocks, np.nan)
        return Outputs([compute_box_mean(np.ascontiguousarray(plane), self.radius) for plane in planes])


class Lee(WindowFilter):
    """A blend of the pixel and the local mean, weighted by the local variance.

    `m + w (z - m)` with `w = max(0, 1 - Cu²/Ci²)`. Equals Orfeo Toolbox's.
    """

    name = "lee"
    source = 'Lee, "Digital image enhancement and noise filtering by use of local statistics", 1980.'
    advice = "To match existing processing chains, at I/O speed."
    subtile_shape = UNLIMITED_SUBTILE_SHAPE

    def apply(self, block: Image, noise: NoiseModel) -> Image:
        return apply_linear_filter(block, self.radius, 1 / noise.looks, 1.0)


class Kuan(WindowFilter):
    """The linear minimum mean square error estimate.

    `m + w (z - m)` with `w = max(0, 1 - Cu²/Ci²) / (1 + Cu²)`. Equals Orfeo Toolbox's.
    """

    name = "kuan"
    source = (
        'Kuan, Sawchuk, Strand and Chavel, "Adaptive noise smoothing filter for images with '
        'signal-dependent noise", 1985.'
    )
    advice = "The best of the simple window filters at few looks, and as fast as `lee`."
    subtile_shape = UNLIMITED_SUBTILE_SHAPE

    def apply(self, block: Image, noise: NoiseModel) -> Image:
        return apply_kuan_filter(block, self.radius, 1 / noise.looks)


@kernel
def _apply_gamma_map(centre: Image, mean: Image, variation: Image, looks: float, out: Image) -> None:
    """Write the estimate into ``out``, in the notation of `GammaMap`."""
    cu_squared = 1 / looks
    for y in range(out.shape[0]):
        for step in get_vector_indices(out.shape[1]):
            x = get_vector_column(step, out.shape[1])
            z = load(centre, y, x)
            m = load(mean, y, x)
            ci_squared = load(variation, y, x)
            inverse_a = (ci_squared - cu_squared) / (1 + cu_squared)  # unlike a, it is finite without texture
            b_over_2a = (1 - inverse_a * (looks + 1)) * 0.5
            gain = b_over_2a + sqrt(muladd(b_over_2a, b_over_2a, inverse_a * looks * (z / m)))
            store(out, y, x, where(ci_squared <= cu_squared, m, where(ci_squared >= 2 * cu_squared, z, m * gain)))


class GammaMap(WindowFilter):
    """The MAP reflectivity under Gamma-distributed texture.

    `m` if `Ci² ≤ Cu²`; `z` if `Ci² ≥ 2 Cu²`; else `(b m + √(b² m² + 4 a L m z)) / 2a` with
    `a = (1 + Cu²) / (Ci² - Cu²)` and `b = a - L - 1`. Equals Orfeo Toolbox's.
    """

    name = "gamma_map"
    source = (
        'Lopes, Nezry, Touzi and Laur, "Maximum a posteriori speckle filtering and first order texture '
        'models in SAR images", 1990.'
    )
    advice = "Forest and other natural texture. It leaves edges and targets unfiltered."
    keeps_mean = False

    def apply(self, block: Image, noise: NoiseModel) -> Image:
        mean, variation = compute_moments(block, self.radius)
        out = np.empty_like(mean)
        _apply_gamma_map(crop_margin(block, self.radius), mean, variation, noise.looks, out)
        return out


@kernel
def _apply_enhanced_lee(centre: Image, mean: Image, variation: Image, looks: float, damping: float, out: Image) -> None:
    """Write the estimate into ``out``, in the notation of `EnhancedLee`."""
    cu = math.sqrt(1 / looks)
    cmax = math.sqrt(1 + 2 / looks)
    for y in range(out.shape[0]):
        for step in get_vector_indices(out.shape[1]):
            x = get_vector_column(step, out.shape[1])
            z = load(centre, y, x)
            m = load(mean, y, x)
            ci = sqrt(load(variation, y, x))
            weight = exp((cu - ci) * damping / (cmax - ci))
            blend = muladd(m, weight, z * (1 - weight))
            store(out, y, x, where(ci <= cu, m, where(ci >= cmax, z, blend)))


class EnhancedLee(WindowFilter):
    """The mean in homogeneous windows, the pixel at a target, and a blend otherwise.

    `m` if `Ci ≤ Cu`; `z` if `Ci ≥ Cmax = √(1 + 2/L)`; else `m w + z (1 - w)` with
    `w = exp(-damping (Ci - Cu) / (Cmax - Ci))`.
    """

    name = "enhanced_lee"
    source = 'Lopes, Touzi and Nezry, "Adaptive speckle filters and scene heterogeneity", 1990.'
    advice = "As `lee`, where point targets must stay unchanged."

    damping: Annotated[float, Field(ge=0, le=100, description="0 to 100; higher keeps more detail")] = 1.0

    def apply(self, block: Image, noise: NoiseModel) -> Image:
        mean, variation = compute_moments(block, self.radius)
        out = np.empty_like(mean)
        _apply_enhanced_lee(crop_margin(block, self.radius), mean, variation, noise.looks, self.damping, out)
        return out


class Meer(Filter):
    """The mean of the largest homogeneous window among 7x7, 5x5 and 3x3.

    A window is homogeneous if its `Ci²` is less than two standard deviations above that of pure speckle under
    the noise model. If none is, the result is `kuan` on 3x3.
    """

    name = "meer"
    source = 'Meer, Park and Cho, as given by Aiazzi, "Analisi di immagini SAR", 2000, section 3.3.'
    advice = "Small fields and point targets, with full smoothing between them."

    @property
    def halo(self) -> Shape:
        return 3, 3

    @staticmethod
    def compute_threshold(noise: NoiseModel, window_size: int) -> float:
        """Return the maximum Ci² of a homogeneous square window of side ``window_size`` under ``noise``."""
        variance_fraction = compute_variance_of_mean(noise, (window_size, window_size))
        expected_variation = (1 - variance_fraction) / (1 - window_size**-2) / noise.looks
        return expected_variation * (1 + 2 * math.sqrt((2 + 2 / noise.looks) * variance_fraction))

    def apply(self, block: Image, noise: NoiseModel) -> Image:
        out = apply_kuan_filter(crop_margin(block, (2, 2)), (1, 1), 1 / noise.looks)
        for radius in (1, 2, 3):
            mean, variation = compute_moments(crop_margin(block, (3 - radius, 3 - radius)), (radius, radius))
            out = np.where(variation < self.compute_threshold(noise, 2 * radius + 1), mean, out)
        return out


@kernel
def _apply_frost(
    block: Image,
    variation: Image,
    taps: NDArray[np.intp],
    ring_ends: NDArray[np.intp],
    decay_rates: NDArray[np.float64],
    out: Image,
) -> None:
    """Write the estimate into ``out``. ``taps`` are grouped into rings of equal distance, which share a weight."""
    for y in range(out.shape[0]):
        for step in get_vector_indices(out.shape[1]):
            x = get_vector_column(step, out.shape[1])
            ci_squared = load(variation, y, x)
            weighted_sum = full(0)
            weight_sum = full(0)
            for ring in range(len(ring_ends)):
                ring_sum = full(0)
                valid_count = full(0)
                for tap in range(ring_ends[ring - 1] if ring else 0, ring_ends[ring]):
                    value = load(block, y + taps[tap, 0], x + taps[tap, 1])
                    ring_sum += where(value > 0, value, 0)
                    valid_count += where(value > 0, 1, 0)
                weight = exp(maximum(ci_squared * decay_rates[ring], _MIN_EXPONENT))
                weighted_sum = muladd(weight, ring_sum, weighted_sum)
                weight_sum = muladd(weight, valid_count, weight_sum)
            store(out, y, x, weighted_sum / weight_sum)


class Frost(WindowFilter):
    """A weighted mean whose kernel narrows as the local variance grows.

    Weights are `exp(-damping Ci² d)`, `d` being the distance from the centre. With Euclidean distance it
    equals Orfeo Toolbox's, whose `deramp` is the damping. With `distance=chebyshev` and `damping=2` it
    follows SNAP's definition.
    """

    name = "frost"
    source = (
        'Frost, Stiles, Shanmugan and Holtzman, "A model for radar images and its application to adaptive '
        'digital filtering of multiplicative noise", 1982.'
    )
    advice = "Smooth results with soft edges, without a noise estimate."
    uses_noise = False

    damping: Annotated[float, Field(ge=0, le=100, description="0 to 100; higher keeps more detail")] = 1.0
    distance: Annotated[Literal["euclidean", "chebyshev"], Field(description="euclidean or chebyshev")] = "euclidean"

    def apply(self, block: Image, noise: NoiseModel) -> Image:
        taps = get_window_offsets(self.radius)
        distances = np.linalg.norm(taps, 2 if self.distance == "euclidean" else np.inf, axis=1)
        ring_distances, ring_sizes = np.unique(distances, return_counts=True)
        sorted_taps = taps[np.argsort(distances, kind="stable")] + self.radius
        out, variation = compute_moments(block, self.radius)
        _apply_frost(block, variation, sorted_taps, np.cumsum(ring_sizes), -self.damping * ring_distances, out)
        return out
