"""IDAN: the mean over a region that is grown from each pixel."""

from __future__ import annotations

from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from tilespeckle.filters.base import Filter, Inputs, Outputs
from tilespeckle.filters.dct_finish import restore_power
from tilespeckle.filters.ranks import Median
from tilespeckle.kernels.jit import inline, kernel
from tilespeckle.kernels.lattice import SPACING
from tilespeckle.kernels.planes import crop_margin
from tilespeckle.kernels.weighted import Terms, allocate_interior_terms, compute_total_power
from tilespeckle.speckle import Image, NoiseModel
from tilespeckle.window import Shape

_RADIUS = 10  # the maximum distance of a region's pixels from its seed, in rows and in columns
_WINDOW_SIZE = 2 * _RADIUS + 1
_REINSPECTION_COUNT = 3
# Limits on the distance from the seed, in standard deviations of the speckle.
_GROWTH_LIMIT = 2 / 3
_REINSPECTION_LIMIT = 2.0


@inline
def _compute_distance(terms: Terms, y: int, x: int, seed: Image) -> np.float32:
    """Return the mean relative difference between the powers in ``terms`` at (y, x) and those in ``seed``."""
    total = np.float32(0)
    for channel in range(len(seed)):
        total += abs(terms[y, channel, x] - seed[channel]) / seed[channel]
    return total / len(seed)


@inline
def _grow_region(
    terms: Terms, y: int, x: int, seed: Image, max_distance: float, max_size: int, scratch: NDArray[np.int64]
) -> Shape:
    """Grow a region from the centre of the window at (y, x). Return the counts of accepted and of rejected pixels.

    The three rows of ``scratch`` receive the flat window indices of the accepted pixels, those of the rejected pixels,
    and a mask of the visited pixels.
    """
    accepted = scratch[0]
    rejected = scratch[1]
    visited = scratch[2]
    visited[:] = 0
    accepted[0] = _RADIUS * _WINDOW_SIZE + _RADIUS
    visited[accepted[0]] = 1
    accepted_count = 1
    rejected_count = 0
    queue_head = 0
    while queue_head < accepted_count < max_size:
        row = accepted[queue_head] // _WINDOW_SIZE
        column = accepted[queue_head] % _WINDOW_SIZE
        queue_head += 1
        for dy in range(max(row - 1, 0), min(row + 2, _WINDOW_SIZE)):
            for dx in range(max(column - 1, 0), min(column + 2, _WINDOW_SIZE)):
                index = dy * _WINDOW_SIZE + dx
                if not visited[index] and terms[y + dy, 0, x + dx] > 0:
                    visited[index] = 1
                    if _compute_distance(terms, y + dy, x + dx, seed) <= max_distance:
                        accepted[accepted_count] = index
                        accepted_count += 1
                    else:
                        rejected[rejected_count] = index
                        rejected_count += 1
    return accepted_count, rejected_count


@inline
def _average_region(terms: Terms, y: int, x: int, indices: NDArray[np.int64], out: Image) -> None:
    """Write into ``out`` the mean of ``terms`` at the flat ``indices`` of the window at (y, x)."""
    out[:] = 0
    for index in indices:
        for term in range(len(out)):
            out[term] += terms[y + index // _WINDOW_SIZE, term, x + index % _WINDOW_SIZE]
    for term in range(len(out)):
        out[term] /= len(indices)


@kernel
def _apply_idan(
    terms: Terms,
    seeds: Terms,
    speckle_deviation: float,
    max_size: int,
    seed: Image,
    scratch: NDArray[np.int64],
    out: Terms,
) -> None:
    """Write the mean of each pixel's region into ``out``. ``seed`` and ``scratch`` are work buffers."""
    accepted = scratch[0]
    rejected = scratch[1]
    growth_distance = _GROWTH_LIMIT * speckle_deviation
    reinspection_distance = _REINSPECTION_LIMIT * speckle_deviation
    for y in range(out.shape[0]):
        for x in range(out.shape[2]):
            for channel in range(len(seed)):
                seed[channel] = seeds[y, channel, x]
            accepted_count, rejected_count = _grow_region(terms, y, x, seed, growth_distance, max_size, scratch)
            for _ in range(_REINSPECTION_COUNT):
                _average_region(terms, y, x, accepted[:accepted_count], seed)
                candidate_count = rejected_count
                rejected_count = 0
                for index in rejected[:candidate_count]:
                    distance = _compute_distance(terms, y + index // _WINDOW_SIZE, x + index % _WINDOW_SIZE, seed)
                    if distance <= reinspection_distance:
                        accepted[accepted_count] = index
                        accepted_count += 1
                    else:
                        rejected[rejected_count] = index
                        rejected_count += 1
            _average_region(terms, y, x, accepted[:accepted_count], out[y, :, x])


class Idan(Filter):
    """The mean over a region grown from the pixel, of neighbours with similar powers.

    The seed is the 3x3 median. Connected pixels within 2/3 `Cu` of it are added, until there are `size`.
    Rejected pixels are then added if they are within 2 `Cu` of the region's mean. As published, that loses the
    bright tail of the speckle, which lowers both the mean and the coherence. So here the last step runs three
    times, and a smooth gain restores the local mean.
    """

    name = "idan"
    source = (
        'Vasile, Trouvé, Lee and Buzuloiu, "Intensity-driven adaptive-neighborhood technique for polarimetric and '
        'interferometric SAR parameters estimation", 2006.'
    )
    advice = "To follow chains that use SNAP's IDAN. It preserves thin lines, and is slow."
    matrix_form = "native"

    size: Annotated[int, Field(ge=9, le=200, description="the pixel count that ends region growing, 9 to 200")] = 50

    @property
    def halo(self) -> Shape:
        return _RADIUS + SPACING, _RADIUS + SPACING

    def apply(self, block: Image, noise: NoiseModel) -> Image:
        return self._filter_terms(np.nan_to_num(block)[:, None], 1, noise)[:, 0]

    def estimate(self, inputs: Inputs) -> Outputs:
        if inputs.matrix is None:
            return super().estimate(inputs)
        return Outputs.from_matrix(self._filter_terms(inputs.terms, inputs.matrix.size, inputs.noise[0]))

    def _filter_terms(self, terms: Terms, channel_count: int, noise: NoiseModel) -> Terms:
        """Return the filtered interior of ``terms``, of which the first ``channel_count`` are powers."""
        terms = np.ascontiguousarray(terms)
        seed_slice = np.s_[_RADIUS - 1 : 1 - _RADIUS]
        powers = (terms[seed_slice, channel, seed_slice] for channel in range(channel_count))
        median = Median(window=(3, 3))
        seeds = np.stack([median.apply(np.where(power > 0, power, np.nan), noise) for power in powers], axis=1)
        out = allocate_interior_terms(terms, (_RADIUS, _RADIUS))
        scratch = np.empty((3, _WINDOW_SIZE**2), np.int64)
        _apply_idan(terms, seeds, noise.looks**-0.5, self.size, np.empty(channel_count, np.float32), scratch, out)
        observed = compute_total_power(terms, channel_count)
        estimate = compute_total_power(out, channel_count)
        gain = restore_power(observed, observed, estimate, None, None) / crop_margin(estimate, (SPACING, SPACING))
        return out[SPACING:-SPACING, :, SPACING:-SPACING] * gain[:, None]
