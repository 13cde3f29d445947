"""Kernels for one level of the pyramid, whose odd rows are predicted from its even rows.

The decoder must reproduce the encoder's predictions exactly, so prediction uses only integer arithmetic.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from tilespeckle.codec.entropy import CONTEXT_COUNT, SKIP_CONTEXT, Contexts, Numbers
from tilespeckle.codec.quantiser import BinIndices, Mask
from tilespeckle.kernels.jit import inline, kernel

TAP_COUNT = 7
_UNIT_WEIGHT = 64  # the fixed-point representation of a weight of 1
_MAX_BIN_INDEX = (1 << 21) - 1  # an upper bound for every quantiser
_FIT_SAMPLE_COUNT = 6000  # the weights of a level are fitted to about this many pixels

Weights = NDArray[np.int8]


def compute_contexts(even: BinIndices, is_present: Mask) -> Contexts:
    """Return the entropy coder's context for each pixel of the odd rows: the roughness class of ``even`` near it."""
    contexts = np.empty(is_present.shape, np.uint8)
    _classify_roughness(even, is_present, _allocate_scratch(even), contexts)
    return contexts


def fit_weights(even: BinIndices, odd: BinIndices, is_present: Mask) -> Weights:
    """Return the weights that predict ``odd`` from ``even`` with the least squared error, where ``is_present``."""
    stride = max(1, odd.size // _FIT_SAMPLE_COUNT)
    samples = np.zeros((TAP_COUNT + 1, odd[::stride].size), np.int32)
    _collect_samples(even, odd, is_present, stride, _allocate_scratch(even), samples)
    weights = np.empty(TAP_COUNT, np.int8)
    _solve_least_squares(samples, np.empty((TAP_COUNT, TAP_COUNT + 1)), weights)
    return weights


def compute_residuals(even: BinIndices, odd: BinIndices, weights: Weights) -> Numbers:
    """Return the prediction residuals of ``odd``, as ranks: 0 for the bin nearest the prediction, 1 for the next."""
    residuals = np.empty_like(odd)
    _subtract_predictions(even, odd, weights, _allocate_scratch(even), residuals)
    return residuals


def reconstruct_odd_rows(even: BinIndices, residuals: Numbers, is_present: Mask, weights: Weights) -> BinIndices:
    """Return the inverse of `compute_residuals`, with absent pixels as from `fill_absent_pixels`."""
    odd = np.empty_like(residuals)
    _add_predictions(even, residuals, is_present, weights, _allocate_scratch(even), odd)
    return odd


def _allocate_scratch(even: BinIndices) -> Numbers:
    return np.empty((4, even.shape[1] + 4), np.int32)


@inline
def _clamp_row(rows: BinIndices, y: int) -> int:
    return min(max(y, 0), rows.shape[0] - 1)


@inline
def _pad_ends(row: Numbers) -> None:
    """Replicate the first and the last value of ``row`` into its two padding elements on each side."""
    row[0] = row[2]
    row[1] = row[2]
    row[-1] = row[-3]
    row[-2] = row[-3]


@inline
def _sum_neighbour_rows(even: BinIndices, odd: BinIndices, y: int, scratch: Numbers) -> None:
    """Fill rows 0 to 2 of ``scratch`` for odd row ``y``.

    Row 0 (``near_sums``) is the sum of the rows directly above and below it, padded by two pixels. Row 1 (``far_sums``)
    is the sum of the rows three above and three below. Row 2 (``doubled_previous``) is twice the previous odd row.
    """
    near_sums = scratch[0]
    far_sums = scratch[1]
    doubled_previous = scratch[2]
    above = even[y]
    below = even[_clamp_row(even, y + 1)]
    far_above = even[_clamp_row(even, y - 1)]
    far_below = even[_clamp_row(even, y + 2)]
    previous = odd[y - 1] if y else above
    for x in range(above.size):
        near_sums[x + 2] = above[x] + below[x]
    for x in range(above.size):
        far_sums[x] = far_above[x] + far_below[x]
    for x in range(above.size):
        doubled_previous[x] = 2 * previous[x]
    _pad_ends(near_sums)


@inline
def _get_other_row_taps(scratch: Numbers, x: int) -> tuple[int, int, int, int, int]:
    """Return the taps outside the pixel's own row. All taps are relative to ``near_sums`` at column ``x``."""
    near_sums = scratch[0]
    far_sums = scratch[1]
    doubled_previous = scratch[2]
    base = near_sums[x + 2]
    return (
        near_sums[x + 1] - base,
        near_sums[x + 3] - base,
        near_sums[x] - base,
        far_sums[x] - base,
        doubled_previous[x] - base,
    )


@inline
def _predict_from_other_rows(even: BinIndices, odd: BinIndices, y: int, weights: Weights, scratch: Numbers) -> None:
    """Store in ``scratch[3]`` the part of each prediction for odd row ``y`` that depends only on other rows.

    It is in 128ths of a bin, and includes half a bin so that a later shift rounds to nearest.
    """
    _sum_neighbour_rows(even, odd, y, scratch)
    left_weight = weights[0]
    right_weight = weights[1]
    second_left_weight = weights[2]
    far_weight = weights[3]
    previous_weight = weights[4]
    base_weight = _UNIT_WEIGHT - weights[5] - weights[6]
    near_sums = scratch[0]
    out = scratch[3]
    for x in range(even.shape[1]):
        taps = _get_other_row_taps(scratch, x)
        out[x] = (
            left_weight * taps[0]
            + right_weight * taps[1]
            + second_left_weight * taps[2]
            + far_weight * taps[3]
            + previous_weight * taps[4]
            + base_weight * near_sums[x + 2]
            + _UNIT_WEIGHT
        )


@inline
def _round_prediction(prediction: int) -> tuple[int, int]:
    """Return the bin nearest ``prediction``, and a sign mask: -1 if the second nearest is above it, 0 if below."""
    return min(max(prediction >> 7, 0), _MAX_BIN_INDEX), -((prediction >> 6) & 1)


@kernel
def _subtract_predictions(
    even: BinIndices, odd: BinIndices, weights: Weights, scratch: Numbers, residuals: Numbers
) -> None:
    left_weight = 2 * weights[5]
    second_left_weight = 2 * weights[6]
    for y in range(odd.shape[0]):
        _predict_from_other_rows(even, odd, y, weights, scratch)
        partial_predictions = scratch[3]
        row = odd[y]
        out = residuals[y]
        left = scratch[0, 2] >> 1
        second_left = left
        for x in range(row.size):
            prediction = partial_predictions[x] + left_weight * left + second_left_weight * second_left
            predicted_bin, sign_mask = _round_prediction(prediction)
            error = ((row[x] - predicted_bin) ^ sign_mask) - sign_mask
            out[x] = (error << 1) ^ (error >> 63)
            second_left = left
            left = row[x]


@kernel
def _add_predictions(
    even: BinIndices, residuals: Numbers, is_present: Mask, weights: Weights, scratch: Numbers, odd: BinIndices
) -> None:
    left_weight = 2 * weights[5]
    second_left_weight = 2 * weights[6]
    for y in range(odd.shape[0]):
        _predict_from_other_rows(even, odd, y, weights, scratch)
        partial_predictions = scratch[3]
        near_sums = scratch[0]
        row = odd[y]
        row_residuals = residuals[y]
        row_mask = is_present[y]
        left = near_sums[2] >> 1
        second_left = left
        for x in range(row.size):
            prediction = partial_predictions[x] + left_weight * left + second_left_weight * second_left
            predicted_bin, sign_mask = _round_prediction(prediction)
            error = (row_residuals[x] >> 1) ^ -(row_residuals[x] & 1)
            second_left = left
            left = predicted_bin + ((error ^ sign_mask) - sign_mask) if row_mask[x] else near_sums[x + 2] >> 1
            row[x] = left


@kernel
def fill_absent_pixels(even: BinIndices, odd: BinIndices, is_present: Mask) -> None:
    """Set absent pixels of ``odd`` to the mean of the adjacent rows, so that their neighbours can be predicted."""
    for y in range(odd.shape[0]):
        above = even[y]
        below = even[_clamp_row(even, y + 1)]
        row = odd[y]
        row_mask = is_present[y]
        for x in range(row.size):
            row[x] = row[x] if row_mask[x] else (above[x] + below[x]) >> 1


@kernel
def _classify_roughness(even: BinIndices, is_present: Mask, scratch: Numbers, contexts: Contexts) -> None:
    # Absolute differences: between the two adjacent rows, along them, and from them to the next even rows.
    vertical = scratch[0]
    horizontal = scratch[1]
    outer = scratch[2]
    for y in range(contexts.shape[0]):
        above = even[y]
        below = even[_clamp_row(even, y + 1)]
        row_mask = is_present[y]
        out = contexts[y]
        far_above = even[_clamp_row(even, y - 1)]
        far_below = even[_clamp_row(even, y + 2)]
        for x in range(out.size):
            vertical[x + 2] = abs(above[x] - below[x])
        for x in range(out.size):
            outer[x + 2] = abs(above[x] - far_above[x]) + abs(below[x] - far_below[x])
        for x in range(out.size - 1):
            horizontal[x + 2] = abs(above[x + 1] - above[x]) + abs(below[x + 1] - below[x])
        horizontal[out.size + 1] = 0
        _pad_ends(vertical)
        _pad_ends(horizontal)
        _pad_ends(outer)
        for x in range(out.size):
            roughness = vertical[x] + vertical[x + 4] + 2 * (vertical[x + 1] + vertical[x + 3]) + 4 * vertical[x + 2]
            roughness += horizontal[x] + horizontal[x + 3] + 2 * (horizontal[x + 1] + horizontal[x + 2])
            roughness += outer[x + 1] + outer[x + 2] + outer[x + 3]
            # The top bits of a float are a logarithm, here in half octaves.
            context = int(np.float32(np.int32(roughness + 4)).view(np.int32) >> 22) - 2 * 129
            out[x] = min(context, CONTEXT_COUNT - 1) if row_mask[x] else SKIP_CONTEXT


@kernel
def _collect_samples(
    even: BinIndices, odd: BinIndices, is_present: Mask, stride: int, scratch: Numbers, samples: Numbers
) -> None:
    """Store the taps and the target of each pixel of every ``stride``-th odd row in one column of ``samples``."""
    width = odd.shape[1]
    for y in range(0, odd.shape[0], stride):
        _sum_neighbour_rows(even, odd, y, scratch)
        for x in range(2, width):
            if is_present[y, x]:
                sample_index = y // stride * width + x
                base = scratch[0, x + 2]
                taps = _get_other_row_taps(scratch, x)
                for tap in range(5):
                    samples[tap, sample_index] = taps[tap]
                samples[5, sample_index] = 2 * odd[y, x - 1] - base
                samples[6, sample_index] = 2 * odd[y, x - 2] - base
                samples[7, sample_index] = 2 * odd[y, x] - base


@kernel
def _solve_least_squares(samples: Numbers, system: NDArray[np.float64], weights: Weights) -> None:
    """Fit ``weights`` by exact sums and elimination in a fixed order. With LAPACK, they would depend on the machine."""
    for i in range(TAP_COUNT):
        for j in range(i, TAP_COUNT + 1):
            first_row = samples[i]
            second_row = samples[j]
            total = 0
            for k in range(first_row.size):
                total += first_row[k] * second_row[k]
            system[i, j] = total
        system[i, i] = system[i, i] * 1.0001 + 1  # regularised, so that the system is never singular
        for j in range(i):
            system[i, j] = system[j, i]
    for pivot in range(TAP_COUNT):
        for i in range(TAP_COUNT):
            factor = 0.0 if i == pivot else system[i, pivot] / system[pivot, pivot]
            for j in range(TAP_COUNT + 1):
                system[i, j] -= factor * system[pivot, j]
    for i in range(TAP_COUNT):
        weights[i] = min(max(np.rint(_UNIT_WEIGHT * system[i, TAP_COUNT] / system[i, i]), -_UNIT_WEIGHT), _UNIT_WEIGHT)
