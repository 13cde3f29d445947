"""The refined Lee filter, which uses an edge-aligned half window."""

from __future__ import annotations

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from tilespeckle.filters.base import Inputs, Outputs, WindowFilter, build_window_annotations
from tilespeckle.kernels.jit import inline, kernel, to_static_count
from tilespeckle.kernels.order import sort_rows
from tilespeckle.kernels.planes import allocate_aligned, allocate_interior, get_vector_column, get_vector_indices
from tilespeckle.kernels.simd import LANES, Vec, full, load, muladd, store, where
from tilespeckle.kernels.weighted import (
    Taps,
    allocate_interior_terms,
    allocate_tap_weights,
    compute_total_power,
    flatten_terms,
    store_blends,
)
from tilespeckle.kernels.windows import (
    Sums,
    add_value,
    compute_linear_estimate,
    compute_mean_and_variation,
    compute_moments,
    get_window_offsets,
    make_empty_sums,
)
from tilespeckle.speckle import Image, NoiseModel
from tilespeckle.window import Shape

_DIRECTIONS = ((0, -1), (-1, 1), (-1, 0), (-1, -1))  # W, NE, N and NW; each is compared with its opposite
_SUBWINDOW_COUNT = to_static_count(9)


@inline
def _select_direction(means: Image, y: int, x: int) -> tuple[Vec, Vec]:
    """Return the (row, column) direction from the strongest edge in the 3x3 ``means`` to the centre pixel's side."""
    centre = load(means, y + 2, x + 2)
    max_gradient = full(-1)
    row_direction = full(0)
    column_direction = full(0)
    for dy, dx in _DIRECTIONS:
        forward_mean = load(means, y + 2 + 2 * dy, x + 2 + 2 * dx)
        backward_mean = load(means, y + 2 - 2 * dy, x + 2 - 2 * dx)
        sign = where(abs(forward_mean - centre) < abs(backward_mean - centre), 1, -1)
        gradient = abs(forward_mean - backward_mean)
        is_steeper = gradient > max_gradient
        max_gradient = where(is_steeper, gradient, max_gradient)
        row_direction = where(is_steeper, sign * dy, row_direction)
        column_direction = where(is_steeper, sign * dx, column_direction)
    return row_direction, column_direction


@inline
def _estimate_noise_variance(variations: Image, y: int, x: int, sort_buffer: Image) -> Vec:
    """Return the mean of the five lowest ``variations`` of the nine 3x3 subwindows, skipping those without data."""
    for index in range(9):
        value = load(variations, y + 2 * (index // 3), x + 2 * (index % 3))
        store(sort_buffer, index, 0, where(value > 0, value, 1e30))
    sort_rows(_SUBWINDOW_COUNT, sort_buffer)
    total = full(1e-12)
    count = full(1e-12)
    for index in range(5):
        value = load(sort_buffer, index, 0)
        total += where(value < 1e30, value, 0)
        count += where(value < 1e30, 1, 0)
    return total / count


@inline
def _sum_half_window(block: Image, means: Image, y: int, x: int, tap_weights: Image) -> Sums:
    """Return the sums of ``block`` over the centre pixel's half of the window at (y, x).

    Unless ``tap_weights`` is empty, it receives 1 for each valid pixel of that half, and 0 for the others.
    """
    window_sum = full(0)  # NaN if the window contains nodata
    for dy in range(7):
        for dx in range(7):
            window_sum += load(block, y + dy, x + dx)
    row_direction, column_direction = _select_direction(means, y, x)
    row_direction = where(window_sum > 0, row_direction, 0)
    column_direction = where(window_sum > 0, column_direction, 0)
    sums = make_empty_sums()
    for dy in range(7):
        for dx in range(7):
            is_in_half = muladd(column_direction, dx - 3, row_direction * (dy - 3)) >= 0
            value = where(is_in_half, load(block, y + dy, x + dx), 0)
            sums = add_value(sums, value)
            if len(tap_weights):
                store(tap_weights, 7 * dy + dx, 0, where(value > 0, 1, 0))
    return sums


@kernel
def _apply_refined_lee(
    block: Image, means: Image, variations: Image, model_variance: float, sort_buffer: Image, out: Image
) -> None:
    """Write the estimate into ``out``. If ``model_variance`` is 0, the speckle variance is estimated locally."""
    for y in range(out.shape[0]):
        for step in get_vector_indices(out.shape[1]):
            x = get_vector_column(step, out.shape[1])
            mean, variation = compute_mean_and_variation(_sum_half_window(block, means, y, x, sort_buffer[:0]), 1)
            if model_variance:
                noise_variance = full(model_variance)
            else:
                noise_variance = _estimate_noise_variance(variations, y, x, sort_buffer)
            store(
                out,
                y,
                x,
                compute_linear_estimate(
                    load(block, y + 3, x + 3), mean, variation, noise_variance, 1 / (1 + noise_variance)
                ),
            )


@kernel
def _apply_refined_lee_to_matrix(
    terms: Image, power: Image, means: Image, model_variance: float, taps: Taps, tap_weights: Image, out: Image
) -> None:
    """Write the filtered ``terms`` into ``out``, with weights from the total ``power``. ``tap_weights`` is scratch."""
    term_count = len(terms) // len(power)
    noise_variance = full(model_variance)
    for y in range(len(out) // term_count):
        for step in get_vector_indices(out.shape[1]):
            x = get_vector_column(step, out.shape[1])
            variation = compute_mean_and_variation(_sum_half_window(power, means, y, x, tap_weights), 1)[1]
            centre_weight = compute_linear_estimate(
                full(1), full(0), variation, noise_variance, 1 / (1 + noise_variance)
            )
            store_blends(terms, term_count, y, x, taps, tap_weights, centre_weight, out)


class RefinedLee(WindowFilter):
    """`kuan` over the half of a 7x7 window on the pixel's side of the strongest edge.

    Nine 3x3 block means give the edge's direction and the pixel's side. A window with nodata uses all its
    valid pixels. With `speckle=local`, `Cu²` is the mean of the five lowest `Ci²` of the blocks, which
    follows SNAP's definition; with `speckle=model` it comes from the noise model. A matrix takes its weights from its
    total power, and `Cu²` always from the model, as in SNAP.
    """

    name = "refined_lee"
    source = 'Lee, "Refined filtering of image noise using local statistics", 1981.'
    advice = "To match SNAP or Earth Engine chains. Edges stay sharp; texture becomes blocky."
    keeps_mean = False
    matrix_form = "native"
    matrix_options: ClassVar = {"speckle": "model"}

    window: Annotated[Shape, *build_window_annotations(7, smallest=7)] = (7, 7)
    speckle: Annotated[Literal["local", "model"], Field(description="local or model")] = "local"

    @property
    def uses_noise(self) -> bool:  # type: ignore[override]
        return self.speckle == "model"

    def apply(self, block: Image, noise: NoiseModel) -> Image:
        model_variance = 1 / noise.looks if self.uses_noise else 0.0
        out = allocate_interior(block, self.halo)
        means, variations = compute_moments(block, (1, 1))
        _apply_refined_lee(block, means, variations, model_variance, allocate_aligned((9, LANES)), out)
        return out

    def estimate(self, inputs: Inputs) -> Outputs:
        if inputs.matrix is None:
            return super().estimate(inputs)
        terms = inputs.terms
        model_variance = 1 / inputs.noise[0].looks
        power = compute_total_power(terms, inputs.matrix.size)
        means, _ = compute_moments(power, (1, 1))
        taps = get_window_offsets(self.radius) + 3
        out = allocate_interior_terms(terms, self.halo)
        _apply_refined_lee_to_matrix(
            flatten_terms(terms), power, means, model_variance, taps, allocate_tap_weights(taps), flatten_terms(out)
        )
        return Outputs.from_matrix(out)
