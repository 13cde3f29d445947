"""The second step of a plan: which dates lie on one another, and what their noise is."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from tilespeckle.errors import OptionError, TooLittleDataError, warn
from tilespeckle.io.metadata.conventions import time_dim, times_of
from tilespeckle.noise.fit import fit_noise
from tilespeckle.noise.offsets import Offset, find_offsets
from tilespeckle.noise.sampling import Sample, collect_summary, select_sample_blocks
from tilespeckle.noise.summary import Summary, summarise_dates, summarise_polarisations
from tilespeckle.pipeline.radiometry import on_intensity
from tilespeckle.plan.inspection import Band, bands_of, families, other_polarisation
from tilespeckle.plan.variable import Orbits, Variable
from tilespeckle.speckle import Image, NoiseArgument, NoiseModel
from tilespeckle.tiling import tasks
from tilespeckle.tiling.channels import Channels
from tilespeckle.tiling.source import Part, Plane

_BLOCKS = 96  # the sample blocks read to find offsets, over all dates; each date has at least one
_MOST_BLOCKS = 4  # the most sample blocks of one date
_CANDIDATES = 16
_MOST_NAMED = 8
_COPY, _LEAST_STEPS = 0.1, 100  # copies differ by less than this share of their steps between pixels, over so many


class Survey:
    """Measures the bands of one input. Each thing is measured once, when it is first asked for."""

    def __init__(self, bands: Sequence[Band], *, every_pixel: bool = False) -> None:
        self._bands, self._every_pixel = bands, every_pixel
        self._pools: dict[Band, Orbits] = {}
        self._summaries: dict[tuple[Band, Orbits], Summary] = {}

    def pools(self, band: Band) -> Orbits:
        """Its dates, in sets that lie on one another. The first band of a family is measured for all."""
        if band not in self._pools:
            family = next(family for family in families(self._bands) if band in family)
            sets_by_orbit = [aligned_sets(family[0].variable, dates) for dates in family[0].orbits]
            for member in family:
                pools = []
                for dates, sets in zip(member.orbits, sets_by_orbit, strict=True):
                    pools += [tuple(dates[index] for index in indices) for indices in sets]
                self._pools[member] = tuple(pools)
        return self._pools[band]

    def summary(self, band: Band, pools: Orbits | None = None) -> Summary:
        """The scatterplots of a band's noise. Dates are compared within ``pools``: by default, those of `pools`."""
        key = band, pools or self.pools(band)
        if key not in self._summaries:
            self._summaries[key] = self._summarise(*key)
        return self._summaries[key]

    def _summarise(self, band: Band, pools: Orbits) -> Summary:
        variable = band.variable
        other = None if band.has_dates else other_polarisation(band, self._bands)
        if other is None:
            return collect_summary(
                variable.array.shape, pools, partial(variable.sample, summarise_dates), every_pixel=self._every_pixel
            )

        # There is no other date to compare with, so the other polarisation serves.
        both = Channels((variable.values, other.variable.values))
        summarise_both = on_intensity(summarise_polarisations, [variable.intensity, other.variable.intensity])
        beside = {own: theirs for (own,), (theirs,) in zip(band.orbits, other.orbits, strict=True)}

        def reduce(samples: list[Sample]) -> list[Summary]:
            paired = [Part(((0, *plane), (1, *beside[plane])), window) for (plane,), window in samples]
            return tasks.sample(both, summarise_both, paired)

        return collect_summary(both.shape, band.orbits, reduce, every_pixel=self._every_pixel)

    def noise(
        self,
        band: Band,
        given: NoiseArgument = None,
        looks: float | None = None,
        pools: Orbits | None = None,
        *,
        pooled: bool = False,
    ) -> NoiseModel:
        """The model that was given for a band, or else an estimate. ``looks`` overrides its looks.

        For a band that is to be ``pooled``, whatever lasts through its dates is not counted as noise.
        """
        try:
            if given is None:
                model = fit_noise(self.summary(band, pools)).select_model(is_temporal=pooled)
            else:
                model = _given(given, band)
        except TooLittleDataError:
            if looks is None:
                raise
            return NoiseModel(looks)
        return model if looks is None else replace(model, looks=looks)


def _given(noise: NoiseArgument, band: Band) -> NoiseModel:
    found: object = noise
    for key in (band.variable.array.name, band.label):
        if isinstance(found, Mapping) and key in found:
            found = found[key]
    if isinstance(found, NoiseModel):
        return found
    wanted = band.name if band.label is None else f"band {band.label!r}"
    advice = f"Its keys are {list(noise)}." if isinstance(noise, Mapping) else "For a number, use looks."
    raise OptionError(f"noise has no NoiseModel for {wanted}. {advice}")


def speckle_of(variable: Variable, given: NoiseArgument = None, looks: float | None = None) -> NoiseModel:
    """The noise of a variable of one band, from that alone."""
    band = bands_of([variable])[0]
    return Survey([band]).noise(band, given, looks, variable.orbits)


def _detail(block: Image) -> float:
    """How much structure a block has between 4 and 8 pixels across, which speckle mostly lacks."""
    rows, columns = (side // 4 for side in block.shape)
    cells = np.log(block[: 4 * rows, : 4 * columns]).reshape(rows, 4, columns, 4).mean(axis=(1, 3))
    return float(sum(np.nansum(np.minimum(np.abs(np.diff(cells, axis=axis)), 1)) for axis in (0, 1)))


def _blocks_of_dates(variable: Variable, planes: Sequence[Plane]) -> Image:
    """The same few blocks of each date, as (date, block, row, column). They are chosen for their detail."""
    windows = select_sample_blocks(variable.array.shape)
    windows = [window for window in windows if window.shape == windows[0].shape]
    windows = windows[:: -(-len(windows) // _CANDIDATES) | 1]
    if len(windows) > (count := min(max(_BLOCKS // len(planes), 1), _MOST_BLOCKS)):
        scores = variable.sample(_detail, [Part((planes[len(planes) // 2],), window) for window in windows])
        windows = [windows[index] for index in sorted(np.argsort(scores, kind="stable")[-count:])]
    blocks = variable.sample(np.asarray, [Part((plane,), window) for plane in planes for window in windows])
    return np.reshape(blocks, (len(planes), len(windows), *blocks[0].shape))


def _copies_before(dates: Image) -> list[int]:
    """For each date, how many dates directly before it hold the same pixels, but for rounding and a gain."""
    counts, steps = [0], (np.diff(np.log(blocks), axis=-1) for blocks in dates)
    for earlier, later in pairwise(steps):
        shared = np.isfinite(earlier - later)
        difference, size = np.abs(earlier - later)[shared].sum(), np.abs(later)[shared].sum()
        is_copy = np.count_nonzero(later[shared]) > _LEAST_STEPS and difference < _COPY * size
        counts.append(counts[-1] + 1 if is_copy else 0)
    return counts


def whole_pixels(offset: Offset | None) -> tuple[int, int]:
    """Dates for which this is the same can be pooled."""
    return (0, 0) if offset is None else (round(offset.row), round(offset.column))


def warn_of_offsets(variable: Variable, planes: Sequence[Plane], offsets: Sequence[Offset | None]) -> None:
    times, time = times_of(variable.array), time_dim(variable.array)
    axis = 0 if time is None else variable.array.dims.index(time)  # dates may be bands
    named = [
        f"{f'date {plane[axis]}' if times is None else np.datetime_as_string(times[plane[axis]], 'D')} "
        f"by {offset.row:+z.1f} rows and {offset.column:+z.1f} columns"
        for plane, offset in zip(planes, offsets, strict=True)
        if offset
    ]
    if named:
        more = f"; and {len(named) - _MOST_NAMED} more" * (len(named) > _MOST_NAMED)
        warn(
            f"Some dates of {variable.name} are shifted against the others, by an offset of a pixel or more: "
            f"{'; '.join(named[:_MOST_NAMED])}{more}. They are not pooled with the rest, which they would blur. "
            "Co-register the stack for a better result."
        )


def aligned_sets(variable: Variable, planes: Sequence[Plane]) -> list[list[int]]:
    """The indices of some dates of one orbit, in sets that lie on one another and whose speckle is independent.

    A copy of a date would pass for a date with less noise. So first copies form a set, and second copies another.
    """
    if len(planes) < 2:
        return [list(range(len(planes)))]
    blocks = _blocks_of_dates(variable, planes)
    offsets, sets = find_offsets(blocks), dict[tuple[tuple[int, int], int], list[int]]()
    for index, (offset, copies) in enumerate(zip(offsets, _copies_before(blocks), strict=True)):
        sets.setdefault((whole_pixels(offset), copies), []).append(index)
    if len({shift for shift, _ in sets}) > 1:
        warn_of_offsets(variable, planes, offsets)
    return list(sets.values())
