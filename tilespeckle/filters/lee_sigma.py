"""Lee's improved sigma filter."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field
from scipy import optimize, special

from tilespeckle.filters.base import Inputs, Outputs, WindowFilter, build_window_annotations
from tilespeckle.kernels.jit import kernel
from tilespeckle.kernels.planes import allocate_interior, crop_to_shape, get_vector_column, get_vector_indices
from tilespeckle.kernels.simd import full, load, store, where
from tilespeckle.kernels.weighted import (
    Taps,
    Terms,
    allocate_interior_terms,
    allocate_tap_weights,
    compute_total_power,
    flatten_terms,
    store_blends,
)
from tilespeckle.kernels.windows import (
    add_value,
    apply_kuan_filter,
    compute_linear_estimate,
    compute_mean_and_variation,
    get_window_offsets,
    make_empty_sums,
)
from tilespeckle.matrix import Matrix
from tilespeckle.speckle import Image, NoiseModel, compute_quantile
from tilespeckle.window import Shape

_TARGET_QUANTILE = 0.98
_DISABLED_THRESHOLD = 3e38  # near the float32 maximum, so that no pixel is a point target


class SigmaRange(NamedTuple):
    low: float
    high: float
    variance: float  # of the speckle within the range


@lru_cache
def compute_sigma_range(looks: float, probability: float) -> SigmaRange:
    """Return the range that contains speckle of ``looks`` with ``probability``, and within which its mean is 1."""

    def compute_bounds(lower_tail: float) -> np.ndarray:
        return compute_quantile(looks, [lower_tail, min(lower_tail + probability, 1.0)])

    def compute_moment(order: int, lower_tail: float) -> float:
        return float(np.diff(special.gammainc(looks + order, looks * compute_bounds(lower_tail)))[0])

    lower_tail = optimize.brentq(lambda tail: compute_moment(1, tail) - probability, 0, 1 - probability)
    low, high = compute_bounds(lower_tail)
    return SigmaRange(float(low), float(high), (1 + 1 / looks) * compute_moment(2, lower_tail) / probability - 1)


@kernel
def _apply_lee_sigma(block: Image, prior: Image, sigma_range: SigmaRange, threshold: float, out: Image) -> None:
    """Write into ``out`` Kuan's estimate from the pixels of ``block`` that are within ``sigma_range`` of ``prior``."""
    row_radius = (block.shape[0] - out.shape[0]) // 2
    column_radius = (block.shape[1] - out.shape[1]) // 2
    noise_variance = full(sigma_range.variance)
    gain = full(1 / (1 + sigma_range.variance))
    for y in range(out.shape[0]):
        for step in get_vector_indices(out.shape[1]):
            x = get_vector_column(step, out.shape[1])
            low = load(prior, y, x) * sigma_range.low
            high = load(prior, y, x) * sigma_range.high
            sums = make_empty_sums()
            bright_count = full(0)
            for dy in range(2 * row_radius + 1):
                for dx in range(2 * column_radius + 1):
                    value = load(block, y + dy, x + dx)
                    sums = add_value(sums, where((value >= low) & (value <= high), value, 0))
            for dy in range(row_radius - 1, row_radius + 2):
                for dx in range(column_radius - 1, column_radius + 2):
                    bright_count += where(load(block, y + dy, x + dx) > threshold, 1, 0)
            centre = load(block, y + row_radius, x + column_radius)
            mean, variation = compute_mean_and_variation(sums, 1)
            is_unfiltered = (sums[0] == 0) | ((centre > threshold) & (bright_count > 5))
            store(
                out,
                y,
                x,
                where(is_unfiltered, centre, compute_linear_estimate(centre, mean, variation, noise_variance, gain)),
            )


@kernel
def _apply_lee_sigma_to_matrix(
    terms: Image,
    power: Image,
    prior: Image,
    sigma_range: SigmaRange,
    threshold: float,
    taps: Taps,
    tap_weights: Image,
    out: Image,
) -> None:
    """Write the filtered ``terms`` into ``out``, with weights from the total ``power``. ``tap_weights`` is scratch."""
    term_count = len(terms) // len(power)
    row_radius = taps[-1, 0] // 2
    column_radius = taps[-1, 1] // 2
    noise_variance = full(sigma_range.variance)
    gain = full(1 / (1 + sigma_range.variance))
    for y in range(len(prior)):
        for step in get_vector_indices(out.shape[1]):
            x = get_vector_column(step, out.shape[1])
            low = load(prior, y, x) * sigma_range.low
            high = load(prior, y, x) * sigma_range.high
            sums = make_empty_sums()
            bright_count = full(0)
            for tap in range(len(taps)):
                value = load(power, y + taps[tap, 0], x + taps[tap, 1])
                is_in_range = (value >= low) & (value <= high)
                sums = add_value(sums, where(is_in_range, value, 0))
                store(tap_weights, tap, 0, where(is_in_range, 1, 0))
            for dy in range(row_radius - 1, row_radius + 2):
                for dx in range(column_radius - 1, column_radius + 2):
                    bright_count += where(load(terms, (y + dy) * term_count, x + dx) > threshold, 1, 0)
            centre = load(terms, (y + row_radius) * term_count, x + column_radius)
            is_target = (centre > threshold) & (bright_count > 5)
            centre_weight = compute_linear_estimate(
                full(1), full(0), compute_mean_and_variation(sums, 1)[1], noise_variance, gain
            )
            store_blends(terms, term_count, y, x, taps, tap_weights, where(is_target, 1, centre_weight), out)


class LeeSigma(WindowFilter):
    """`kuan` over the window's pixels within the sigma range of the a priori mean.

    That mean is `kuan` on 3x3. The range contains the fraction `sigma` of Gamma speckle and preserves its
    mean; it is solved for any number of looks. A pixel above `threshold`, with more than five such pixels in
    its 3x3, is not filtered. This follows SNAP's definition, except that the threshold is one value for the
    whole variable, not one per tile. A matrix takes its weights from its total power, and its targets from its
    first term.
    """

    name = "lee_sigma"
    source = 'Lee and others, "Improved sigma filter for speckle filtering of SAR imagery", 2009.'
    advice = "To match SNAP's default."
    keeps_mean = False
    matrix_form = "native"

    window: Annotated[Shape, *build_window_annotations(51, smallest=3)] = (7, 7)
    sigma: Annotated[float, Field(ge=0.5, le=0.99, description="0.5 to 0.99")] = 0.9
    threshold: Annotated[float | None, Field(gt=0, description="an intensity; the 98th percentile by default")] = None

    @property
    def needs_fit(self) -> bool:
        return self.threshold is None

    def fit(self, samples: Sequence[Image]) -> Self:
        values = np.concatenate([sample[sample > 0] for sample in samples])
        threshold = np.quantile(values, _TARGET_QUANTILE, method="lower") if values.size else _DISABLED_THRESHOLD
        return self.model_copy(update={"threshold": float(threshold)})

    def _filter_block(self, block: Image, noise: NoiseModel, threshold: float) -> Image:
        out = allocate_interior(block, self.halo)
        prior = apply_kuan_filter(crop_to_shape(block, (out.shape[0] + 2, out.shape[1] + 2)), (1, 1), 1 / noise.looks)
        _apply_lee_sigma(block, prior, compute_sigma_range(noise.looks, self.sigma), threshold, out)
        return out

    def estimate(self, inputs: Inputs) -> Outputs:
        assert self.threshold is not None
        if inputs.matrix:
            return Outputs.from_matrix(self._filter_matrix(inputs.terms, inputs.matrix, inputs.noise[0]))
        # The threshold is an intensity, so a ratio has no point targets.
        threshold = self.threshold if inputs.references is None else _DISABLED_THRESHOLD
        channels = zip(inputs.blocks, inputs.noise, strict=True)
        return Outputs([self._filter_block(block, noise, threshold) for block, noise in channels])

    def _filter_matrix(self, terms: Terms, matrix: Matrix, noise: NoiseModel) -> Terms:
        assert self.threshold is not None
        power = compute_total_power(terms, matrix.size)
        out = allocate_interior_terms(terms, self.halo)
        prior = apply_kuan_filter(crop_to_shape(power, (out.shape[0] + 2, out.shape[2] + 2)), (1, 1), 1 / noise.looks)
        sigma_range = compute_sigma_range(noise.looks, self.sigma)
        taps = get_window_offsets(self.radius) + self.radius
        _apply_lee_sigma_to_matrix(
            flatten_terms(terms),
            power,
            prior,
            sigma_range,
            self.threshold,
            taps,
            allocate_tap_weights(taps),
            flatten_terms(out),
        )
        return out
