"""The temporal filter interface: one pass aggregates the dates, and a second filters each date with the aggregate."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from tilespeckle.filters.base import Filter, Outputs
from tilespeckle.filters.subtiles import filter_with_varying_noise, get_field_window, get_input_window
from tilespeckle.noise import field
from tilespeckle.noise.field import Levels, NoiseMaps
from tilespeckle.speckle import Image, NoiseModel
from tilespeckle.window import Window

_DATE_BYTES_PER_PIXEL = 8
_AGGREGATE_BYTES_PER_PIXEL = 56  # for the sums, classes and references of an aggregate


class TemporalInputs(NamedTuple):
    """The inputs of `TemporalFilter.filter_date`."""

    blocks: Sequence[Image]  # the date's channels, over `TemporalFilter.get_date_input_window`
    noise_maps: Sequence[NoiseMaps] = ()  # over `TemporalFilter.get_filter_input_window`
    aggregate: Sequence[Image] = ()
    neighbours: Mapping[int, Sequence[Any]] = {}  # from `NeighbourFilter.preprocess_date`, by signed distance
    with_errors: bool = False


@dataclass(frozen=True)
class TemporalFilter:
    """Filters the dates of a group of channels.

    A date is one block per channel: contiguous intensity with NaN for nodata, which is never modified. Windows are
    relative to the image's origin, and a pixel's result does not depend on the requested window.
    """

    name: ClassVar[str]
    revision: ClassVar[int | str] = 1  # increment it whenever the output changes
    needs_noise: ClassVar[bool] = False  # whether it needs a noise model even if the spatial filter does not
    aggregate_plane_count: ClassVar[int] = 0  # per channel
    supports_uncertainty: ClassVar[bool] = False  # whether it returns standard errors if the spatial filter does

    filter: Filter
    noise: tuple[NoiseModel, ...]  # per channel
    follows_noise: bool = False  # whether the local noise is estimated, and used where it differs from `noise`
    is_trailing: bool = False  # whether an aggregate covers a trailing span of dates instead of all dates

    @property
    def _estimates_local_noise(self) -> bool:
        return self.follows_noise and self.filter.uses_noise

    def estimate_bytes_per_pixel(self, date_count: int) -> int:
        """Return the memory per channel and pixel of `get_aggregate_input_window`, for ``date_count`` dates."""
        return _DATE_BYTES_PER_PIXEL + (_AGGREGATE_BYTES_PER_PIXEL if date_count else 0)

    def get_filter_input_window(self, window: Window) -> Window:
        """Return the window that `apply_spatial_filter` reads to compute ``window``."""
        input_window = get_input_window(self.filter, window)
        if self._estimates_local_noise:
            input_window |= field.get_input_window(get_field_window(self.filter, window))
        return input_window

    def apply_spatial_filter(
        self,
        blocks: Sequence[Image],
        window: Window,
        noise_maps: Sequence[NoiseMaps] = (),
        references: Sequence[Image] | None = None,
        with_errors: bool = False,
    ) -> Outputs:
        """Return ``window`` of one date, filtered spatially. With ``references``, ``blocks`` are ratios to them."""
        input_window = self.get_filter_input_window(window)
        field_window = get_field_window(self.filter, window)
        fields: list[Levels | None] = [None] * len(blocks)
        if self._estimates_local_noise:
            for channel, (block, noise) in enumerate(zip(blocks, self.noise, strict=True)):
                expected = None
                if noise_maps and noise_maps[channel].has_any_map:
                    intensity = block if references is None else block * references[channel]
                    maps = noise_maps[channel]
                    expected = field.predict_factors_from_maps(maps, intensity, input_window, field_window, noise)
                cells = field.compute_cell_statistics(block, input_window, field_window, noise)
                fields[channel] = field.estimate_levels(cells.semivariance, noise, cells.pit_depth, expected)
        return filter_with_varying_noise(
            self.filter, blocks, input_window, window, self.noise, fields, references, with_errors
        )

    def get_aggregate_input_window(self, window: Window) -> Window:
        """Return the window that `aggregate_dates` reads for ``window``. It contains `get_date_input_window`."""
        return self.get_date_input_window(window)

    def get_date_input_window(self, window: Window) -> Window:
        """Return the window that `filter_date` reads to compute ``window``."""
        return self.get_filter_input_window(window)

    def aggregate_dates(self, dates: Iterable[Sequence[Image]], window: Window) -> list[Image]:
        """Return `aggregate_plane_count` planes per channel for ``window``, reading ``dates`` one at a time."""
        return []

    def filter_date(self, inputs: TemporalInputs, window: Window) -> Outputs:
        """Return the filtered ``window`` of the date in ``inputs``. Values at nodata are arbitrary."""
        return self.apply_spatial_filter(inputs.blocks, window, inputs.noise_maps, with_errors=inputs.with_errors)


@dataclass(frozen=True)
class SpatialOnly(TemporalFilter):
    """Filters each date independently."""

    name = "none"
    supports_uncertainty = True
