"""Estimate the misregistration of the dates of a stack, by cross-correlating their detail in a few blocks."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tilespeckle.speckle import Image, Values

_SEARCH_RADIUS = 12  # the largest offset that is detected, in pixels
_MIN_OFFSET = 0.75  # one pixel, minus the measurement error
_MIN_PEAK_HEIGHT = 6.0  # in standard deviations of the correlation surface
_MIN_PEAK_GAIN = 3.0  # over the correlation at zero offset, in standard deviations of that difference
# The Gaussian widths of the band-pass filter, in pixels.
_FINE_SIGMA = 0.6
_COARSE_SIGMA = 3.0

Spectra = NDArray[np.complex64]


class Offset(NamedTuple):
    """The position in one date, in pixels, of the scene point that the other dates have at (0, 0)."""

    row: float
    column: float


def _compute_detail_spectra(blocks: Image) -> Spectra:
    """Return the band-passed spectra of one date's ``blocks``, with point targets clipped and borders tapered."""
    shape = blocks.shape[-2:]
    squared_frequencies = np.add.outer(np.fft.fftfreq(shape[0]) ** 2, np.fft.rfftfreq(shape[1]) ** 2).astype(np.float32)

    def compute_blurred_spectra(planes: Image, sigma: float) -> Values:
        return np.fft.rfft2(planes) * np.exp(-2 * (np.pi * sigma) ** 2 * squared_frequencies)

    def blur_planes(planes: Image) -> Values:
        return np.fft.irfft2(compute_blurred_spectra(planes, _COARSE_SIGMA), shape)

    is_valid = blocks > 0
    logs = np.log(np.where(is_valid, blocks, 1))
    local_mean = blur_planes(logs) / np.maximum(blur_planes(is_valid.astype(np.float32)), 1e-3)
    detail = is_valid * (logs - local_mean)
    limit = 3 * np.sqrt(np.square(detail).sum() / max(is_valid.sum(), 1))
    taper = np.outer(*(np.minimum(np.hanning(size + 2)[1:-1] * 4, 1) for size in shape))
    detail = (detail.clip(-limit, limit) * taper / max(limit, 1e-6)).astype(np.float32)
    return compute_blurred_spectra(detail, _FINE_SIGMA).astype(np.complex64)


def _match_template(spectra: Spectra, template: Spectra, shape: tuple[int, ...]) -> Offset | None:
    """Return the offset at which ``spectra`` correlates best with ``template``, or None if no peak is significant.

    The offset is zero unless the peak is significantly higher than the correlation there. ``shape`` is that of a block.
    """
    cross_spectrum = (spectra * template.conj()).sum(axis=0)
    surface = np.fft.irfft2(cross_spectrum, shape)
    lags = np.arange(-_SEARCH_RADIUS - 1, _SEARCH_RADIUS + 2)
    search_area = surface[np.ix_(lags % shape[0], lags % shape[1])]
    interior = search_area[1:-1, 1:-1]
    y, x = (int(index) + 1 for index in np.unravel_index(interior.argmax(), interior.shape))
    peak = search_area[y, x]
    if not peak > _MIN_PEAK_HEIGHT * surface.std():
        return None
    row_lag = int(lags[y])
    column_lag = int(lags[x])
    gain_deviation = (surface - np.roll(surface, (row_lag, column_lag), (0, 1))).std()
    if peak - surface[0, 0] < _MIN_PEAK_GAIN * gain_deviation:
        return Offset(0, 0)
    row_offset = row_lag + _interpolate_peak(*search_area[y - 1 : y + 2, x])
    column_offset = column_lag + _interpolate_peak(*search_area[y, x - 1 : x + 2])
    return Offset(row_offset, column_offset)


def _interpolate_peak(before: float, peak: float, after: float) -> float:
    """Return the subpixel position, relative to ``peak``, of the maximum of the parabola through three samples."""
    curvature = before - 2 * peak + after
    return float(np.clip((before - after) / (2 * curvature), -0.5, 0.5)) if curvature < 0 else 0.0


def find_offsets(blocks: Image) -> list[Offset | None]:
    """Return the offset of each date from the majority of dates, or None where no offset of a pixel is detected.

    ``blocks`` has the axes (date, block, row, column). A scene without persistent detail, such as the sea, has no
    detectable offset.
    """
    shape = blocks.shape[-2:]
    if min(shape) < 2 * _SEARCH_RADIUS + 8:
        return [None] * len(blocks)
    date_spectra = [_compute_detail_spectra(date_blocks) for date_blocks in blocks]

    # One date is a noisy template, but it suffices to find the largest co-registered group. Their sum is a better one.
    initial_template = date_spectra[int(np.argmax((blocks > 0).sum(axis=(1, 2, 3))))]
    initial_offsets = [_match_template(spectra, initial_template, shape) for spectra in date_spectra]
    shifts = [None if offset is None else (round(offset.row), round(offset.column)) for offset in initial_offsets]
    ((majority_shift, vote_count),) = Counter(shift for shift in shifts if shift).most_common(1) or [((0, 0), 0)]
    membership = [shift == majority_shift or (shift is None and vote_count < 2) for shift in shifts]
    template = sum(spectra for spectra, is_member in zip(date_spectra, membership, strict=True) if is_member)

    offsets: list[Offset | None] = []
    for spectra, is_member in zip(date_spectra, membership, strict=True):
        other_dates = template - is_member * spectra
        offset = _match_template(spectra, other_dates, shape)
        offsets.append(offset if offset and max(map(abs, offset)) >= _MIN_OFFSET else None)
    return offsets if None in offsets else [None] * len(blocks)
