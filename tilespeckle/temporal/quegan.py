"""The multitemporal filter of Quegan and Yu, "Filtering of multichannel SAR images"."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from tilespeckle.filters.base import Outputs
from tilespeckle.speckle import Image
from tilespeckle.temporal.base import TemporalFilter, TemporalInputs
from tilespeckle.window import Window


@dataclass(frozen=True)
class Quegan(TemporalFilter):
    """Each filtered date, times the mean over the valid dates of observed / filtered."""

    name = "quegan"
    aggregate_plane_count = 1

    def aggregate_dates(self, dates: Iterable[Sequence[Image]], window: Window) -> list[Image]:
        interior = window.get_slices_in(self.get_aggregate_input_window(window))
        totals, counts = np.zeros((2, len(self.noise), *window.shape), np.float32)
        with np.errstate(all="ignore"):
            for blocks in dates:
                estimates = self.apply_spatial_filter(blocks, window).intensities
                for block, estimate, total, count in zip(blocks, estimates, totals, counts, strict=True):
                    ratio = block[interior] / estimate
                    is_valid = (ratio > 0) & (ratio < np.inf)
                    np.add(total, ratio, out=total, where=is_valid)
                    count += is_valid
            return list(totals / counts)

    def filter_date(self, inputs: TemporalInputs, window: Window) -> Outputs:
        estimates = self.apply_spatial_filter(inputs.blocks, window, inputs.noise_maps).intensities
        with np.errstate(all="ignore"):
            return Outputs(list(map(np.multiply, inputs.aggregate, estimates)))
