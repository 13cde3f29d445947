"""The method for a polarimetric matrix: each date by itself, and all its terms under the same weights.

`learned` and `dct` filter a few powers, which then guide a mean of whole matrices. A second mean follows, which is also
guided by the first one's coherences. So it finds edges that only phases show.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from tilespeckle.filters.base import Inputs, Outputs
from tilespeckle.kernels.simd import LANES
from tilespeckle.kernels.weighted import Terms, compute_guided_mean
from tilespeckle.matrix import Matrix
from tilespeckle.noise.field import NoiseMaps
from tilespeckle.speckle import Image, NoiseModel, compute_variance_of_mean
from tilespeckle.temporal.base import SpatialOnly, TemporalFilter, TemporalInputs
from tilespeckle.window import Window

_PIECE = 128, 256  # its terms and their guides stay in the cache
_RESULT_BYTES, _GUIDING_BYTES = 4, 48  # of a pixel: for each term, and for the powers and their filter
_FIRST_RADIUS, _SECOND_RADIUS = 4, 5
RADIUS = _FIRST_RADIUS + _SECOND_RADIUS
# For each mean: the RMS difference of logs that gives a weight of 1/e at one look, and how it falls with the looks.
_FIRST, _SECOND = (0.5, -0.4), (0.3, -0.12)
_COHERENCE = 3.0  # its weight beside a log of power


@dataclass(frozen=True)
class MatrixMethod(TemporalFilter):
    """Its channels are the matrix's terms. A pixel is valid where its whole diagonal is."""

    name = "matrix"
    revision = 2

    matrix: Matrix = field(kw_only=True)

    @property
    def _guiding(self) -> TemporalFilter:
        return SpatialOnly(self.filter, self.noise[:2], self.follows_noise)

    def estimate_bytes_per_pixel(self, date_count: int) -> int:
        return _RESULT_BYTES + _GUIDING_BYTES // len(self.matrix.terms)

    def _padded(self, window: Window) -> Window:
        halo = (RADIUS,) * 2 if self.filter.matrix_form == "guide" else self.filter.halo
        return window.align_to(LANES).pad((halo[0], halo[1]))

    def get_filter_input_window(self, window: Window) -> Window:
        padded = self._padded(window)
        return self._guiding.get_filter_input_window(padded) if self.filter.matrix_form == "guide" else padded

    def filter_date(self, inputs: TemporalInputs, window: Window) -> Outputs:
        outer, padded, whole = self.get_filter_input_window(window), self._padded(window), window.align_to(LANES)
        valid = np.logical_and.reduce([block > 0 for block in inputs.blocks[: self.matrix.size]])
        parts, noise = self.matrix.split_components(inputs.blocks), self.noise[0]
        powers = self._guides(parts, valid, window, inputs.noise_maps) if self.filter.matrix_form == "guide" else []
        results = [np.empty(whole.shape, block.dtype) for block in inputs.blocks]
        result_parts = self.matrix.split_components(results)
        for piece in whole.split(_PIECE):
            seen = self._padded(piece)
            terms = self._packed(parts, valid, seen.relative_to(outer))
            if powers:
                terms = guided(terms, [power[seen.get_slices_in(padded)] for power in powers], self.matrix, noise)
            else:
                terms = self.filter.estimate(Inputs.from_matrix(terms, self.matrix, noise)).terms
            np.copyto(terms, np.nan, where=~valid[piece.get_slices_in(outer)][:, None])
            for place, result in result_parts.items():
                result[piece.get_slices_in(whole)] = terms[:, place]
        return Outputs([result[window.get_slices_in(whole)] for result in results])

    def _guides(
        self, parts: Mapping[int, Image], valid: NDArray[np.bool_], window: Window, noise_maps: Sequence[NoiseMaps]
    ) -> list[Image]:
        """The filtered powers. Neighbours in their order have independent speckle, so they go in pairs."""
        padded, looks = self._padded(window), [NoiseMaps(noise_maps[0].looks)] * 2 if noise_maps else []
        noisy = [np.where(valid, power, np.nan) for power in self.matrix.compute_powers(parts).values()]
        pairs = (
            self._guiding.apply_spatial_filter(noisy[first : first + 2], padded, looks)
            for first in range(0, len(noisy), 2)
        )
        inner, found = (
            padded.get_slices_in(self.get_filter_input_window(window)),
            (power for pair in pairs for power in pair.intensities),
        )
        return [np.where((one > 0) & valid[inner], one, given[inner]) for one, given in zip(found, noisy, strict=True)]

    def _packed(self, parts: Mapping[int, Image], valid: NDArray[np.bool_], window: Window) -> Terms:
        """A window as the kernels take it. A cross term that is missing or nodata counts as zero."""
        rows, columns = window.shape
        terms = np.zeros((rows, len(self.matrix.component_indices), columns), np.float32)
        for place, part in parts.items():
            values = part[window.slices]
            np.copyto(terms[:, place], values, where=valid[window.slices] & np.isfinite(values))
        return terms


def guided(terms: Terms, powers: Sequence[Image], matrix: Matrix, noise: NoiseModel) -> Terms:
    """The filtered terms without ``RADIUS`` on each side. ``powers`` are filtered already, with NaN for nodata."""
    spread = (49 * compute_variance_of_mean(noise, (7, 7))) ** 0.2  # correlated speckle leaves more noise in the guides

    def scaled(guides: Terms, tolerance: tuple[float, float]) -> Terms:
        return guides / np.float32(tolerance[0] * noise.looks ** tolerance[1] * spread * guides.shape[1] ** 0.5)

    logs = np.log(np.stack(powers, axis=1))
    first = compute_guided_mean(terms, scaled(logs, _FIRST), _FIRST_RADIUS)
    inner = logs[_FIRST_RADIUS:-_FIRST_RADIUS, :, _FIRST_RADIUS:-_FIRST_RADIUS]
    guides = np.empty((len(first), len(powers) + first.shape[1], first.shape[2]), np.float32)
    guides[:, : len(powers)], own = inner, guides[:, len(powers) :]
    with np.errstate(all="ignore"):
        own[:, : matrix.size] = np.log(first[:, : matrix.size])
        inverse = np.float32(_COHERENCE**0.5) / np.sqrt(first[:, : matrix.size])
        for (row, column, part), place in matrix.component_indices.items():
            if part:
                own[:, place] = first[:, place] * inverse[:, row] * inverse[:, column]
    return compute_guided_mean(first, scaled(guides, _SECOND), _SECOND_RADIUS, is_sparse=True)
