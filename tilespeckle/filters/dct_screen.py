"""Preprocessing for the `dct` filter: mask bright targets, raise near-zero pixels to a floor, and fill gaps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tilespeckle.kernels.elementary import log
from tilespeckle.kernels.jit import inline, kernel
from tilespeckle.kernels.lattice import SPACING, compute_wide_mean
from tilespeckle.kernels.planes import allocate_interior
from tilespeckle.kernels.simd import LANES, Vec, every, full, load, maximum, minimum, store, where
from tilespeckle.kernels.windows import compute_box_mean
from tilespeckle.speckle import Image, compute_log_mean, compute_quantile

# The distances from a pixel to the centres of its two rings of eight 3x3 means.
_INNER_RADIUS = 4
_OUTER_RADIUS = 7
_FILL_RADIUS = 3


class Thresholds(NamedTuple):
    """Thresholds on the ratio of a pixel to its neighbourhood."""

    target: float  # speckle never exceeds it
    ship: float  # applies to a 3x3 mean; lower where the speckle is negligible
    outlier: float  # speckle rarely exceeds it
    floor: float  # darker pixels are raised to it before the logarithm

    @classmethod
    def from_looks(cls, looks: float) -> Thresholds:
        extreme_quantile, high_quantile, low_quantile = map(float, compute_quantile(looks, [1 - 1e-6, 1 - 1e-3, 0.05]))
        target = max(1.5 * extreme_quantile, 6.0)  # texture makes isolated pixels nearly as bright at any looks
        return cls(
            target=target,
            ship=min(2 * target, 10.0),
            outlier=max(high_quantile, 2.0),
            floor=min(max(low_quantile, 0.02), 0.1),
        )


@inline
def _rank_ring_means(means: Image, y: int, x: int, radius: int) -> tuple[Vec, Vec, Vec]:
    """Return the brightest, third brightest and darkest of the valid ``means`` at ``radius`` around (y, x)."""
    brightest = full(0)
    second_brightest = full(0)
    third_brightest = full(0)
    darkest = load(means, y, x)
    for dy in range(-1, 2):
        for dx in range(-1, 2):
            if dy or dx:
                mean = load(means, y + dy * radius, x + dx * radius)
                # Each update reads the previous value of the rank above it, so their order matters.
                third_brightest = maximum(minimum(second_brightest, mean), third_brightest)
                second_brightest = maximum(minimum(brightest, mean), second_brightest)
                brightest = maximum(mean, brightest)
                darkest = minimum(mean, darkest)
    return brightest, third_brightest, darkest


@kernel
def _mask_targets(
    block: Image, means: Image, thresholds: Thresholds, log_bias: float, clutter: Image, logs: Image
) -> None:
    """Write ``block`` with NaN at targets into ``clutter``, and its floored log minus ``log_bias`` into ``logs``."""
    for y in range(logs.shape[0]):
        for x in range(0, logs.shape[1], LANES):
            value = load(block, y + _OUTER_RADIUS + 1, x + _OUTER_RADIUS + 1)
            mean = load(means, y + _OUTER_RADIUS, x + _OUTER_RADIUS)
            brightest, _, darkest = _rank_ring_means(means, y + _OUTER_RADIUS, x + _OUTER_RADIUS, _INNER_RADIUS)
            _, background, _ = _rank_ring_means(means, y + _OUTER_RADIUS, x + _OUTER_RADIUS, _OUTER_RADIUS)
            is_point = (value > brightest * thresholds.target) & (brightest > 0)
            is_ship = (
                (mean > background * thresholds.ship) & (value > background * thresholds.outlier) & (background > 0)
            )
            value = where(is_point | is_ship, np.nan, value)
            store(clutter, y, x, value)
            store(logs, y, x, log(maximum(darkest * thresholds.floor, value)) - log_bias)


@kernel
def _fill_small_gaps(plane: Image, out: Image) -> None:
    """Copy the centre of ``plane`` into ``out``, replacing NaN by the mean of the values within `_FILL_RADIUS`."""
    margin = (len(plane) - len(out)) // 2
    for y in range(margin, margin + out.shape[0]):
        for x in range(margin, margin + out.shape[1], LANES):
            centre = load(plane, y, x)
            if not every(centre == centre):
                total = full(0)
                count = full(0)
                for row in range(y - _FILL_RADIUS, y + _FILL_RADIUS + 1):
                    for column in range(x - _FILL_RADIUS, x + _FILL_RADIUS + 1):
                        value = load(plane, row, column)
                        total += where(value == value, value, 0)
                        count += where(value == value, 1, 0)
                centre = where(centre == centre, centre, total / count)
            store(out, y - margin, x - margin, centre)


def screen_targets(block: Image, looks: float) -> tuple[Image, Image]:
    """Return the intensity of ``block`` with NaN at targets, and its unbiased, gap-filled logarithm for the transform.

    A point target is too bright to be speckle of ``looks`` on its brightest neighbouring mean. A ship is far brighter
    than all but two neighbouring means, those along its hull; an edge or a corner has more bright neighbours. The
    first plane is cropped by 8 pixels on each side, and the second by 24.
    """
    margin = _OUTER_RADIUS + 1, _OUTER_RADIUS + 1
    clutter = allocate_interior(block, margin)
    logs = allocate_interior(block, margin)
    log_bias = compute_log_mean(max(looks, 0.5))  # at fewer looks, the floor bounds the logarithm
    _mask_targets(block, compute_box_mean(block, (1, 1)), Thresholds.from_looks(looks), log_bias, clutter, logs)
    filled = allocate_interior(logs, (SPACING, SPACING))
    _fill_small_gaps(logs, filled)
    gap_mask = np.isnan(filled)
    if gap_mask.any():
        np.copyto(filled, compute_wide_mean(logs), where=gap_mask)
    return clutter, filled
