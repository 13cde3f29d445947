"""Split a series into its geometric mean and each date's ratio to it, and filter each with its own noise model."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import batched, zip_longest
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from tilespeckle.filters.base import Outputs
from tilespeckle.filters.subtiles import filter_with_varying_noise, get_field_window
from tilespeckle.kernels import dark
from tilespeckle.kernels.lattice import SPACING
from tilespeckle.kernels.planes import compute_exp
from tilespeckle.noise import field
from tilespeckle.noise.field import NoiseMaps
from tilespeckle.speckle import (
    Image,
    NoiseModel,
    compute_log_correlation,
    compute_log_mean,
    compute_log_variance,
    invert_log_variance,
)
from tilespeckle.temporal.base import TemporalInputs
from tilespeckle.temporal.interfaces import StridedFilter
from tilespeckle.temporal.mean import GeometricAggregate, LogMeanAccumulator, compute_ratio
from tilespeckle.window import Window

_CLASS_RATIO = 1.5  # between the date counts of consecutive noise classes of the mean
_DARK_FLOOR = 0.05  # as a fraction of the local mean: a pixel that was clipped to nearly zero would bias the mean
_COHERENT_DATE_COUNT = 11  # in a series up to this length, pairs of dates have the correlation rho_t
_HALVING_DATE_COUNT = 18  # with this many more dates, they have half of it


def count_independent_dates(noise: NoiseModel, date_count: Any) -> Any:
    """Return the number of uncorrelated dates whose mean of logs has the variance of ``date_count`` dates of ``noise``.

    ``rho_t`` applies to consecutive dates. It decays in a long series, and what persists for years is reflectivity.
    """
    decay = 1 + np.maximum(date_count - _COHERENT_DATE_COUNT, 0) / _HALVING_DATE_COUNT
    correlation = float(compute_log_correlation(noise.looks, noise.rho_t))
    return date_count / (1 + (date_count - 1) * correlation / decay)


def compute_mean_noise(noise: NoiseModel, date_count: float) -> NoiseModel:
    """Return the model whose log has the covariance of the geometric mean of ``date_count`` dates of ``noise``."""
    looks = invert_log_variance(compute_log_variance(noise.looks) / count_independent_dates(noise, date_count))
    date_rho = np.array([noise.rho_x, noise.rho_y])
    date_correlation = compute_log_correlation(noise.looks, date_rho)
    mean_rho = date_rho * date_correlation / np.maximum(compute_log_correlation(looks, date_rho), 1e-12)
    return NoiseModel(looks, *np.minimum(mean_rho, date_rho))


def compute_log_bias(noise: NoiseModel, date_count: Any) -> Any:
    """Return the log of the expected geometric mean of ``date_count`` dates of ``noise``."""
    count = count_independent_dates(noise, date_count)
    gammaln = scipy.special.gammaln
    return count * (gammaln(noise.looks + 1 / count) - gammaln(noise.looks)) - math.log(noise.looks)


def _get_wide_mean_input_window(window: Window) -> Window:
    return window.align_to(SPACING).pad((SPACING, SPACING))


def _compute_noise_scale(levels: field.Levels | None, window: Window) -> Image:
    """Return the local standard deviation of the noise in ``window`` divided by the model's, at least 1."""
    if levels is None:
        return np.ones(window.shape, np.float32)
    deviations = np.float32(field.LEVEL_RATIO) ** (levels.clip(min=0) / np.float32(2))
    return field.interpolate_corners(deviations)[window.get_slices_in(window.align_to(SPACING))].copy()


@dataclass(frozen=True)
class Geometric(StridedFilter):
    """The filtered geometric mean of the dates, times each date's filtered ratio to it.

    The denominator is the mean after filtering. The ratio's noise is then the date's own speckle, whatever the
    number of dates and their correlation, and the ratio corrects any smooth error of the mean.
    """

    name = "geometric"
    revision = 2
    needs_noise = True
    aggregate_plane_count = len(GeometricAggregate._fields)

    @classmethod
    def get_aggregate_stride(cls, date_count: int) -> int:
        """Return at most half of ``date_count``. An aggregate costs more than a date, and changes little per date."""
        return 1 << max(date_count.bit_length() - 2, 0)

    def get_date_input_window(self, window: Window) -> Window:
        return _get_wide_mean_input_window(self.get_filter_input_window(window))

    def get_aggregate_input_window(self, window: Window) -> Window:
        mean_window = self.get_filter_input_window(self.get_aggregate_window(window))
        return _get_wide_mean_input_window(mean_window).pad((dark.MARGIN, dark.MARGIN))

    def get_aggregate_window(self, window: Window) -> Window:
        return self.get_filter_input_window(window).pad((1, 1))

    def aggregate_dates(self, dates: Iterable[Sequence[Image]], window: Window) -> list[Image]:
        output_window = self.get_aggregate_window(window)
        clamped_window = self.get_aggregate_input_window(window).pad((-dark.MARGIN, -dark.MARGIN))
        mean_window = clamped_window.pad((-SPACING, -SPACING))
        field_window = get_field_window(self.filter, output_window)
        accumulators = [LogMeanAccumulator(clamped_window.shape, noise) for noise in self.noise]
        estimators = []
        if self._estimates_local_noise:
            estimators = [field.SeriesFieldEstimator(field_window, noise) for noise in self.noise]
        for date in dates:
            blocks = [dark.clamp_dark_pixels(block, _DARK_FLOOR) for block in date]
            for accumulator, block in zip(accumulators, blocks, strict=True):
                accumulator.add_date(block)
            for estimator, block in zip(estimators, blocks, strict=False):
                estimator.add_date(block, clamped_window)

        interior = output_window.get_slices_in(mean_window)
        noisy_means = []
        aggregates = []
        fields = []
        max_date_count = np.zeros(output_window.shape, np.int32)
        for accumulator, estimator, noise in zip_longest(accumulators, estimators, self.noise):
            logs, background, date_count = accumulator.finalise_mean()
            bias = compute_log_bias(noise, np.maximum(np.arange(date_count.max() + 1), 1)).astype(np.float32)
            noisy_mean = compute_exp(logs - bias[date_count])
            background = background[interior] - np.float32(compute_log_mean(noise.looks))
            levels = None if estimator is None else estimator.estimate_levels(noisy_mean, mean_window)
            noise_scale = _compute_noise_scale(field.crop_levels(levels, field_window, output_window), output_window)
            noisy_means.append(noisy_mean)
            fields.append(levels)
            aggregates.append(GeometricAggregate(noisy_mean[interior].copy(), background, noise_scale))
            np.maximum(max_date_count, date_count[interior], out=max_date_count)

        # The mean is noisier where fewer dates are valid. Similar counts form a class, which is filtered in one run.
        counts = np.maximum(np.arange(max_date_count.max() + 1), 1)
        class_by_count = np.rint(np.log(counts) / math.log(_CLASS_RATIO)).astype(np.int8)
        class_by_count[0] = -1
        pixel_classes = class_by_count[max_date_count]
        for noise_class in np.unique(class_by_count[1:]).tolist():
            is_in_class = pixel_classes == noise_class
            if not is_in_class.any():
                continue
            class_window = Window.from_mask(is_in_class, output_window.top, output_window.left)
            class_slices = class_window.get_slices_in(output_window)
            class_field_window = get_field_window(self.filter, class_window)
            class_fields = [field.crop_levels(levels, field_window, class_field_window) for levels in fields]
            models = [compute_mean_noise(noise, round(_CLASS_RATIO**noise_class)) for noise in self.noise]
            outputs = filter_with_varying_noise(
                self.filter, noisy_means, mean_window, class_window, models, class_fields
            )
            for aggregate, estimate in zip(aggregates, outputs.intensities, strict=True):
                is_accepted = is_in_class[class_slices] & (estimate > 0) & (estimate < np.inf)
                np.copyto(aggregate.mean[class_slices], estimate, where=is_accepted)
        return [plane for aggregate in aggregates for plane in aggregate]

    def filter_date(self, inputs: TemporalInputs, window: Window) -> Outputs:
        channel_planes = batched(inputs.aggregate, self.aggregate_plane_count, strict=True)
        ratios = []
        references = []
        for block, planes, noise in zip(inputs.blocks, channel_planes, self.noise, strict=True):
            ratio, reference = compute_ratio(block, GeometricAggregate(*planes), noise)
            ratios.append(ratio)
            references.append(reference)
        intensities = self.apply_spatial_filter(ratios, window, inputs.noise_maps, references).intensities
        reference_slices = window.get_slices_in(self.get_filter_input_window(window))
        with np.errstate(all="ignore"):
            for intensity, reference in zip(intensities, references, strict=True):
                intensity *= reference[reference_slices]
        # A date that its aggregate does not include may be valid where the aggregate is nodata.
        block_slices = window.get_slices_in(self.get_date_input_window(window))
        uncovered_masks = [
            np.isnan(reference[reference_slices]) & (block[block_slices] > 0)
            for reference, block in zip(references, inputs.blocks, strict=True)
        ]
        if any(mask.any() for mask in uncovered_masks):
            self._filter_uncovered_pixels(inputs, window, uncovered_masks, intensities)
        return Outputs(intensities)

    def _filter_uncovered_pixels(
        self, inputs: TemporalInputs, window: Window, masks: Sequence[NDArray[np.bool_]], intensities: Sequence[Image]
    ) -> None:
        """Overwrite ``intensities`` with the spatially filtered date where ``masks`` are set. Both cover ``window``."""
        bounds = Window.from_mask(np.logical_or.reduce(masks), window.top, window.left)

        def crop_plane(plane: Image, extent: Window) -> Image:
            return np.ascontiguousarray(plane[self.get_filter_input_window(bounds).get_slices_in(extent)])

        map_extent = self.get_filter_input_window(window)
        noise_maps = [
            NoiseMaps(*(None if plane is None else crop_plane(plane, map_extent) for plane in maps))
            for maps in inputs.noise_maps
        ]
        blocks = [crop_plane(block, self.get_date_input_window(window)) for block in inputs.blocks]
        estimates = self.apply_spatial_filter(blocks, bounds, noise_maps).intensities
        slices = bounds.get_slices_in(window)
        for intensity, estimate, mask in zip(intensities, estimates, masks, strict=True):
            np.copyto(intensity[slices], estimate, where=mask[slices])
