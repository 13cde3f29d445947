"""The mean of one of twelve regions of the window."""

from __future__ import annotations

from functools import lru_cache
from typing import Annotated, Literal, get_args

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from tilespeckle.filters.base import WindowFilter, build_window_annotations
from tilespeckle.filters.ranks import SOURCE
from tilespeckle.kernels.jit import kernel
from tilespeckle.kernels.planes import allocate_interior, get_vector_column, get_vector_indices
from tilespeckle.kernels.simd import full, load, maximum, minimum, muladd, store, where
from tilespeckle.kernels.windows import get_window_offsets
from tilespeckle.speckle import Image, NoiseModel, compute_amplitude_mean
from tilespeckle.window import Shape

Criterion = Literal["mean", "variance", "range", "cv"]
_MEAN, _VARIANCE, _RANGE = range(3)


@lru_cache
def _build_region_taps(radius: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return the concatenated taps of the twelve regions of a window of ``radius``, and the regions' index bounds."""
    taps = get_window_offsets((radius, radius))
    y, x = taps.T
    half_masks = [sign * projection > 0 for projection in (y, x, y + x, y - x) for sign in (-1, 1)]
    corner_masks = [(y_sign * y >= 0) & (x_sign * x >= 0) for y_sign in (-1, 1) for x_sign in (-1, 1)]
    region_taps = [taps[mask] + radius for mask in half_masks + corner_masks]
    return np.concatenate(region_taps), np.cumsum([0, *map(len, region_taps)])


@kernel
def _apply_directional(
    amplitude: Image, taps: NDArray[np.intp], region_bounds: NDArray[np.intp], criterion: int, gain: float, out: Image
) -> None:
    """Write into ``out`` ``gain`` times the squared mean ``amplitude`` of the region that minimises ``criterion``."""
    radius = (amplitude.shape[0] - out.shape[0]) // 2
    for y in range(out.shape[0]):
        for step in get_vector_indices(out.shape[1]):
            x = get_vector_column(step, out.shape[1])
            centre = load(amplitude, y + radius, x + radius)
            best_score = full(np.inf)
            best_mean = centre
            for region in range(len(region_bounds) - 1):
                # Squared amplitudes stay within the range of float32, so these sums do not need float64.
                count = full(0)
                total = full(0)
                square_sum = full(0)
                min_value = full(np.inf)
                max_value = full(0)
                for tap in range(region_bounds[region], region_bounds[region + 1]):
                    value = load(amplitude, y + taps[tap, 0], x + taps[tap, 1])
                    count = where(value > 0, count + 1, count)
                    total = where(value > 0, total + value, total)
                    square_sum = where(value > 0, muladd(value, value, square_sum), square_sum)
                    min_value = minimum(value, min_value)
                    max_value = maximum(value, max_value)
                mean = total / count
                if criterion == _MEAN:
                    score = abs(mean - centre)
                elif criterion == _RANGE:
                    score = max_value - min_value
                else:
                    denominator = count - 1 if criterion == _VARIANCE else (count - 1) * mean * mean
                    score = (square_sum - total * mean) / denominator
                is_better = (score < best_score) & (count > (0 if criterion == _MEAN else 1))
                best_score = where(is_better, score, best_score)
                best_mean = where(is_better, mean, best_mean)
            store(out, y, x, best_mean * best_mean * gain)


class Directional(WindowFilter):
    """The mean amplitude of the best of twelve regions of the window.

    The regions are the eight halves strictly to one side of the horizontal, the vertical and the diagonals,
    and the four corner squares that include the centre. `criterion=mean` selects the region whose mean is
    nearest the pixel; `variance`, `range` and `cv` select the least dispersed.
    """

    name = "directional"
    source = SOURCE
    advice = "Before edge detection. It smooths little."
    keeps_mean = False

    window: Annotated[Shape, *build_window_annotations(25, smallest=3, square=True)] = (5, 5)
    criterion: Annotated[Criterion, Field(description="mean, variance, range or cv")] = "cv"

    def apply(self, block: Image, noise: NoiseModel) -> Image:
        criterion = get_args(Criterion).index(self.criterion)
        gain = compute_amplitude_mean(noise.looks) ** -2
        out = allocate_interior(block, self.halo)
        taps, region_bounds = _build_region_taps(self.radius[0])
        _apply_directional(np.sqrt(block), taps, region_bounds, criterion, gain, out)
        return out
