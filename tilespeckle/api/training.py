"""Train a stack filter on a clean and a noisy image."""

from __future__ import annotations

import numpy as np

from tilespeckle.errors import InputError, TooLittleDataError
from tilespeckle.filters.stack import StackFilter, Votes, compute_votes, encode_table, optimise_table
from tilespeckle.plan.variable import Array, Variable
from tilespeckle.speckle import Nodata
from tilespeckle.tiling import tasks
from tilespeckle.tiling.source import Part, Source

_BLOCK = (512, 512)  # fixed, so that votes are added in one order however the images are chunked


def train_stack_filter(clean: Array, noisy: Array, *, units: str | None = None, nodata: Nodata = None) -> StackFilter:
    """The stack filter that takes ``noisy`` nearest to ``clean``, in mean absolute error of intensity.

    Every pixel of every date votes. Pass the result to `despeckle` as ``filter``, or ``save`` it.
    """
    truth, observed = Variable.of(clean, units, nodata), Variable.of(noisy, units, nodata)
    if truth.array.shape != observed.array.shape:
        raise InputError(
            f"The clean image has shape {truth.array.shape} and the noisy one {observed.array.shape}. "
            "They must show the same pixels."
        )
    if _roughness(truth) > 1.5 * _roughness(observed):
        raise InputError("The clean image is much rougher than the noisy one. The order is (clean, noisy).")
    windows = [window.pad((1, 1)) for window in observed.intensity.extent.split(_BLOCK)]
    parts = (Part((plane,), w & observed.intensity.extent) for plane in observed.planes for w in windows)
    total = sum(tasks.map_parts(_votes, [truth.intensity, observed.intensity], parts), np.zeros(1))
    if not total.any():
        raise TooLittleDataError(
            "No 3x3 window of the noisy image is valid and varies where the clean image is valid. "
            "Check `units` and `nodata`."
        )
    return StackFilter(table=encode_table(optimise_table(total)))


def _votes(part: Part, *sources: Source) -> Votes:
    return compute_votes(*(source.read(part.planes[0], part.window) for source in sources))


def _roughness(variable: Variable) -> float:
    """The mean step in log intensity between neighbours; NaN if there are none."""
    steps = np.concatenate([np.diff(np.log(block)).ravel() for block in variable.samples()])
    steps = np.abs(steps[~np.isnan(steps)])
    return float(steps.mean()) if steps.size else np.nan
