"""Filter each date with its earlier and later neighbours, so that a change appears on the date when it occurs."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, NamedTuple

import numpy as np

from tilespeckle.filters.base import Outputs
from tilespeckle.filters.learned import planes, rings
from tilespeckle.filters.learned.filter import clamp_input, compute_noise_planes, compute_revision
from tilespeckle.filters.learned.network import ALIGNMENT, SERIES_WEIGHTS_PATH, SPAN_WEIGHTS_PATH
from tilespeckle.filters.subtiles import filter_with_varying_noise, get_field_window
from tilespeckle.kernels import dark
from tilespeckle.kernels.elementary import exp
from tilespeckle.kernels.jit import kernel
from tilespeckle.kernels.lattice import SPACING
from tilespeckle.kernels.planes import compute_exp, compute_log, crop_margin, get_centre_view
from tilespeckle.kernels.simd import LANES, load, sqrt, store, where
from tilespeckle.noise import field
from tilespeckle.noise.field import CELL_SIZE, Levels, NoiseMaps
from tilespeckle.speckle import Image, NoiseModel, compute_log_correlation, compute_log_mean, scale_log_variance
from tilespeckle.temporal import details
from tilespeckle.temporal.base import TemporalInputs
from tilespeckle.temporal.details import Detail, DetailAccumulator, MeanDetail
from tilespeckle.temporal.geometric import compute_mean_noise, count_independent_dates
from tilespeckle.temporal.interfaces import NeighbourFilter
from tilespeckle.temporal.mean import LogMeanAccumulator
from tilespeckle.window import Window, round_up

_DAYS_PER_STEP = 45  # the distance between consecutive dates is their gap divided by this, at least 1: 8 for a year
_WORKING_BYTES_PER_PIXEL = 32  # per channel, excluding the neighbours
_MIN_RHO_T = 0.05  # a lower correlation does not justify an aggregation pass

# Margins around a window: of the network's result, of its inputs, and of the details used to estimate the noise.
_RESULT_MARGIN = 2 * SPACING
_INPUT_MARGIN = _RESULT_MARGIN + planes.MARGIN
_DETAIL_MARGIN = _INPUT_MARGIN + round_up(field.HALO, SPACING)


class _Aggregate(NamedTuple):
    mean: MeanDetail
    guide: Image  # the mean detail, filtered or not


def _align_and_pad(window: Window, margin: int) -> Window:
    return window.align_to(ALIGNMENT).pad((margin, margin))


def _get_detail_input_window(window: Window) -> Window:
    """Return the window of intensity that is needed to compute the details in ``window``."""
    return window.pad((details.MARGIN + dark.MARGIN,) * 2)


@kernel
def _extract_speckle(detail: Image, mean: MeanDetail, out: Image) -> None:
    """Write the ratio of ``detail`` to ``mean``, in which the reflectivity cancels, to ``out``.

    Its log is rescaled, because the mean contains part of the date's speckle.
    """
    for y in range(len(out)):
        for x in range(0, out.shape[1], LANES):
            value = load(detail, y, x)
            count = load(mean.date_count, y, x)
            residual = (value - load(mean.detail, y, x)) * sqrt(count / (count - 1))
            store(out, y, x, exp(where(count > 1, residual, value)))


@dataclass(frozen=True)
class Neighbours(NeighbourFilter):
    """A network filters each date with the mean of all dates, and the means of the nearest earlier and later dates.

    It uses whichever side matches the date, so a step change stays sharp. The mean of all dates is filtered first,
    once. With a span each date has its own mean, which a network that was trained on spans uses unfiltered.
    """

    name = "neighbours"
    revision = compute_revision(1, SERIES_WEIGHTS_PATH, SPAN_WEIGHTS_PATH)
    needs_noise = True
    aggregate_plane_count = 3
    supports_uncertainty = True
    weights: ClassVar[Path] = SERIES_WEIGHTS_PATH
    span_weights: ClassVar[Path] = SPAN_WEIGHTS_PATH

    @property
    def has_aggregate(self) -> bool:
        """A span needs one only for speckle that persists across dates, which is found by filtering their mean."""
        return not self.is_trailing or any(noise.rho_t >= _MIN_RHO_T for noise in self.noise)

    def select_neighbours(self, days: Sequence[int], date_index: int) -> dict[int, int]:
        index_by_distance = {0: date_index}
        for direction in (-1, 1):
            distance = 0
            index = date_index
            while 0 <= index + direction < len(days):
                gap_days = abs(days[index + direction] - days[index])
                distance += max(round(gap_days / _DAYS_PER_STEP), 1)
                index += direction
                if distance > rings.MAX_DISTANCE and self.has_aggregate:
                    break
                index_by_distance[direction * distance] = index
        return index_by_distance

    def estimate_bytes_per_pixel(self, date_count: int) -> int:
        """Each neighbour needs two bytes per pixel. They cover two thirds of the larger window of an aggregate."""
        if not self.has_aggregate:
            return _WORKING_BYTES_PER_PIXEL + 2 * date_count
        neighbour_count = min(date_count, 2 * rings.MAX_DISTANCE + 1)
        return (_WORKING_BYTES_PER_PIXEL + 2 * neighbour_count) * 2 // 3

    def get_date_input_window(self, window: Window) -> Window:
        return _align_and_pad(window, _RESULT_MARGIN)

    def get_filter_input_window(self, window: Window) -> Window:
        return _align_and_pad(window, _DETAIL_MARGIN)

    def get_neighbour_input_window(self, window: Window) -> Window:
        return _get_detail_input_window(self.get_filter_input_window(window))

    def _get_mean_window(self, window: Window) -> Window:
        """Return the window of the unfiltered mean that is needed to compute the guide for ``window``."""
        return super().get_filter_input_window(_align_and_pad(window, _INPUT_MARGIN)).align_to(SPACING)

    def get_aggregate_input_window(self, window: Window) -> Window:
        if not self.has_aggregate:
            return self.get_neighbour_input_window(window)
        return _get_detail_input_window(self._get_mean_window(window).pad((SPACING, SPACING)))

    def preprocess_date(self, blocks: Sequence[Image]) -> list[Detail]:
        return [Detail.from_logs(clamp_input(block, as_logs=True)) for block in blocks]

    def aggregate_dates(self, dates: Iterable[Sequence[Image]], window: Window) -> list[Image]:
        mean_window = self._get_mean_window(window)
        guide_window = _align_and_pad(window, _INPUT_MARGIN)
        field_window = get_field_window(self.filter, guide_window)
        clamped_window = mean_window.pad((details.MARGIN + SPACING,) * 2)
        accumulators = [LogMeanAccumulator(clamped_window.shape, noise) for noise in self.noise]
        estimators = [field.SeriesFieldEstimator(field_window, noise) for noise in self.noise]
        date_count = 0
        for date in dates:
            date_count += 1
            for block, accumulator, estimator in zip(map(clamp_input, date), accumulators, estimators, strict=True):
                accumulator.add_date(block)
                if self.follows_noise:
                    estimator.add_date(block, clamped_window)
        means = [MeanDetail.from_log_mean(accumulators.pop(0).finalise_mean()) for _ in self.noise]

        models = [compute_mean_noise(noise, date_count) for noise in self.noise]
        count_slices = field_window.pad((CELL_SIZE, CELL_SIZE)).get_slices_in(mean_window)
        blocks = []
        fields = []
        for mean, model, estimator, noise in zip(means, models, estimators, self.noise, strict=True):
            blocks.append(compute_exp(mean.detail + np.float32(compute_log_mean(model.looks))))
            levels = _compute_coverage_levels(mean.date_count[count_slices], date_count, noise)
            if self.follows_noise and (date_levels := estimator.estimate_levels(blocks[-1], mean_window)) is not None:
                levels += date_levels
            fields.append(levels if levels.any() else None)
        guides = filter_with_varying_noise(self.filter, blocks, mean_window, guide_window, models, fields).intensities
        detail_slices = self.get_filter_input_window(window).get_slices_in(mean_window)
        aggregate = []
        for mean, guide in zip(means, guides, strict=True):
            aggregate.append(mean.detail[detail_slices].copy())
            aggregate.append(mean.date_count[detail_slices].copy())
            aggregate.append(compute_log(np.ascontiguousarray(guide)))
        return aggregate

    def _get_channel_aggregate(self, inputs: TemporalInputs, channel: int) -> _Aggregate:
        """Return the aggregate of ``channel`` from ``inputs``, or else the unfiltered mean of its neighbours."""
        if self.has_aggregate:
            start = channel * self.aggregate_plane_count
            detail, date_count, guide = inputs.aggregate[start : start + self.aggregate_plane_count]
            return _Aggregate(MeanDetail(detail, date_count), guide)
        accumulator = DetailAccumulator(inputs.neighbours[0][channel].codes.shape)
        for date in inputs.neighbours.values():
            accumulator.add_date(date[channel])
        mean = accumulator.compute_mean(self.noise[channel])
        return _Aggregate(mean, crop_margin(mean.detail, (_DETAIL_MARGIN - _INPUT_MARGIN,) * 2))

    def filter_date(self, inputs: TemporalInputs, window: Window) -> Outputs:
        bands = (self._build_series_planes(inputs, channel, window) for channel in range(len(self.noise)))
        weights_path = self.weights if self.has_aggregate else self.span_weights
        outputs = self.filter.estimate_series(
            inputs.blocks, bands, self.noise, weights_path, is_guided=self.has_aggregate, with_errors=inputs.with_errors
        )
        slices = window.get_slices_in(window.align_to(ALIGNMENT))
        return outputs.map_planes(lambda plane: plane[slices])

    def _build_series_planes(self, inputs: TemporalInputs, channel: int, window: Window) -> rings.SeriesPlanes:
        noise = self.noise[channel]
        detail = inputs.neighbours[0][channel]
        mean, guide = self._get_channel_aggregate(inputs, channel)
        logs = detail.logs
        level = detail.interpolate_level(_DETAIL_MARGIN - _INPUT_MARGIN)
        noise_levels = None
        if self.follows_noise:
            maps = inputs.noise_maps[channel] if inputs.noise_maps else NoiseMaps()
            noise_levels = self._estimate_noise_levels(detail, logs, mean, maps, noise, window)
        logs = get_centre_view(logs, level.shape) + level
        reference = guide
        if self.has_aggregate and noise.rho_t:  # subtract the persistent speckle, so that the residual is independent
            count = np.maximum(get_centre_view(mean.date_count, level.shape), 1)
            persistent_fraction = 1 - count_independent_dates(noise, count) / count
            persistent = (get_centre_view(mean.detail, level.shape) - guide) * persistent_fraction
            residual_noise = scale_log_variance(noise, 1 - float(compute_log_correlation(noise.looks, noise.rho_t)))
            logs += np.float32(compute_log_mean(residual_noise.looks) - compute_log_mean(noise.looks)) - persistent
            noise = residual_noise
            reference = guide + persistent
        level += guide
        deviation, bias = compute_noise_planes(noise, noise_levels, level.shape[1])
        codes_by_distance = {distance: date[channel].codes for distance, date in inputs.neighbours.items()}
        date_planes = planes.ChannelPlanes(logs, level, deviation, bias, guide)
        return rings.SeriesPlanes(date_planes, reference, mean.date_count, rings.order_neighbours(codes_by_distance))

    def _estimate_noise_levels(
        self, detail: Detail, logs: Image, mean: MeanDetail, maps: NoiseMaps, noise: NoiseModel, window: Window
    ) -> Levels | None:
        """Return the local noise levels of one channel of a date. ``logs`` is the decoded ``detail``."""
        input_window = self.get_filter_input_window(window)
        field_window = _align_and_pad(window, _INPUT_MARGIN)
        expected = None
        if maps.has_any_map:
            intensity = compute_exp(logs + detail.interpolate_level(0))
            expected = field.predict_factors_from_maps(maps, intensity, input_window, field_window, noise)
        speckle = np.empty_like(logs)
        _extract_speckle(logs, mean, speckle)
        cells = field.compute_cell_statistics(speckle, input_window, field_window, noise)
        return field.estimate_levels(cells.semivariance, noise, cells.pit_depth, expected)


def _compute_coverage_levels(valid_count: Image, date_count: int, noise: NoiseModel) -> Levels:
    """Return the additional noise levels of a mean where ``valid_count`` is less than ``date_count``.

    ``valid_count`` extends one cell beyond the result.
    """
    cells = valid_count[CELL_SIZE // 2 :: CELL_SIZE, CELL_SIZE // 2 :: CELL_SIZE]
    cells = np.where(cells > 0, cells, date_count)
    min_count = np.minimum.reduce([cells[:-1, :-1], cells[1:, :-1], cells[:-1, 1:], cells[1:, 1:]]).astype(np.intp)
    counts = np.maximum(np.arange(date_count + 1), 1)
    ratios = count_independent_dates(noise, date_count) / count_independent_dates(noise, counts)
    return np.rint(np.log(ratios) / math.log(field.LEVEL_RATIO)).astype(np.int8)[min_count]
