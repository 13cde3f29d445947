"""What the speckle itself says of a band: whether there is any, and how the values are scaled."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tilespeckle.errors import warn
from tilespeckle.io.metadata.units import is_assumed, is_skewed_dark
from tilespeckle.noise import regressor
from tilespeckle.noise.windows import compute_log_intensity
from tilespeckle.plan.variable import Variable
from tilespeckle.speckle import Image, Values
from tilespeckle.tiling.geometry import sample_parts

_CELL, _NEAR, _FAR = 16, 2, 8  # pixels: the side of a square, and two distances within it
_SMOOTH, _SMOOTHER = 2.3, 1.5  # the smoothness from which a band has no speckle; also over that of the roughest band
_MOST_TIES = 0.8  # the share of equal neighbours that coarse rounding or enlarging may leave in speckle
_LEAST_STEP = 0.002  # over the value
_MOST_CLASSES = 12

_GAUGED_BLOCKS = 12
_PLAIN, _LIKELY = 2.0, 1.0  # log odds against intensity
_MOST_LOOKS_TO_TELL = 25  # apparent ones. Beyond, amplitude and intensity look alike, and differ little in their means


def smoothness(blocks: Sequence[Values]) -> float:
    """How much more distant pixels differ than near ones, in the rougher parts of some blocks.

    It is about 1 for speckle, which is as rough as can be; 4 for a ramp, or a map of classes; and infinite for a
    layer that hardly varies. It is NaN if the blocks are too small or empty to tell.
    """
    cells = np.concatenate([_cells(np.abs(block) if block.dtype.kind == "c" else block) for block in blocks])
    cells = cells[np.isfinite(cells).all(axis=(1, 2))]
    if not len(cells):
        return math.nan
    if (cells == np.rint(cells)).all() and np.unique(cells).size <= _MOST_CLASSES:
        return math.inf
    near, far = (np.abs(_steps(cells, lag)).mean(axis=1) for lag in (_NEAR, _FAR))
    varies = (near > _LEAST_STEP * np.abs(cells).mean(axis=(1, 2))) & ((_steps(cells, 1) == 0).mean(1) < _MOST_TIES)
    return float(np.quantile(far[varies] / near[varies], 0.25)) if varies.any() else math.inf


def _cells(block: Values) -> Values:
    rows, columns = (side // _CELL for side in block.shape)
    whole = block[: rows * _CELL, : columns * _CELL].astype(np.float64)
    return whole.reshape(rows, _CELL, columns, _CELL).swapaxes(1, 2).reshape(-1, _CELL, _CELL)


def _steps(cells: Values, lag: int) -> Values:
    down, across = cells[:, lag:] - cells[:, :-lag], cells[:, :, lag:] - cells[:, :, :-lag]
    return np.concatenate([down.reshape(len(cells), -1), across.reshape(len(cells), -1)], axis=1)


def lacks_speckle(own: float, of_all: Sequence[float]) -> bool:
    """Whether a band of this `smoothness` has no speckle, beside a band that has."""
    roughest = min((one for one in of_all if one == one), default=math.inf)
    return own > max(_SMOOTH, _SMOOTHER * roughest)


def _gauged(block: Image) -> regressor.Prediction | None:
    return regressor.predict_noise(compute_log_intensity(block))


def with_scaling(variable: Variable) -> Variable:
    """The variable as amplitude, if no label gives its units and its speckle plainly shows that.

    If it only seems so, or if the values look like dB on an unknown scale, there is a warning.
    """
    units, reason = variable.units_and_reason
    if not is_assumed(reason):
        return variable
    stored = replace(variable.unresampled, stated=("intensity", "as stored"))
    parts = sample_parts(stored.array.shape, stored.planes)
    parts = parts[:: -(-len(parts) // _GAUGED_BLOCKS) | 1]
    reading = regressor.combine_predictions([one for one in stored.sample(_gauged, parts) if one])
    if reading is None:
        return variable
    amplitude, logarithmic = reading.compute_log_odds("amplitude"), reading.compute_log_odds("logarithm")
    if logarithmic > max(_LIKELY, amplitude) and is_skewed_dark(variable.sampled):
        warn(
            f"{variable.name} looks like dB on a scale that is not declared, as its speckle is as wide on dark ground "
            f"as on bright. It is filtered as {units}, which lowers its mean. Give `--units dB --scale S --offset O`, "
            "for dB = S x value + O (open_stack takes scale and offset). If it is linear, say so with `--units`."
        )
    elif units == "intensity" and amplitude > _LIKELY and reading.noise.looks < _MOST_LOOKS_TO_TELL:
        taken = "amplitude" if amplitude > _PLAIN else "intensity, which may lower its power by up to 1 dB"
        warn(
            f"{variable.name} states no units, and its speckle looks like that of amplitude. It is taken for {taken}. "
            "Say which it is with `--units amplitude` or `--units intensity` (units=)."
        )
        if amplitude > _PLAIN:
            return replace(variable, stated=("amplitude", "the speckle has the dark tail of amplitude"))
    return variable
