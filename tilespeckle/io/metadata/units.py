"""Find the units of an image: from its labels if they state them, otherwise from its values."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence

import numpy as np
from numpy.typing import DTypeLike, NDArray

from tilespeckle.errors import InputError
from tilespeckle.io.metadata.conventions import words
from tilespeckle.io.metadata.reasons import Reason
from tilespeckle.speckle import Units, Values, recognise_units
from tilespeckle.values import Attributes

# In order of precedence: `Amplitude_VV_db` is in dB.
_WORDS: dict[Units, tuple[str, ...]] = {
    "dB": ("db", "decibel", "decibels"),
    "amplitude": ("amplitude", "amp", "magnitude"),
    "intensity": ("intensity", "power", "pwr"),
}
_UNIT_KEYS = ("units", "unit", "unittype", "physical_unit")

UNSIGNED = Reason.UNSIGNED_INTEGERS  # the golden tests import this name

_DB_RANGE = -99.0, 120.0  # what lies outside is a marker of nodata, or is not in dB
_LOWEST_MEDIAN_DB, _WIDEST_DB = -60, 60  # tenths of a dB lie lower, and spread wider
_WIDEST_SPECKLE_DB = 9  # its standard deviation is 5.6 dB at one look
_GIVE_SCALE = "Give the scale, as in `--scale 0.01` (open_stack takes scale and offset), or declare it in the file."
_LEAST_FOR_SIGNS = 2000
_CELL = 8  # the side of the squares in which speckle is measured, small enough for the scene to be flat


def units_in_name(name: object) -> Units | None:
    found = words(name)
    return next((units for units, signs in _WORDS.items() if any(sign in found for sign in signs)), None)


def stated_units(name: object, attrs: Attributes, dtype: DTypeLike) -> tuple[Units, str] | None:
    """The units that the type, the metadata or the name state, with the reason."""
    if np.dtype(dtype).kind == "c":
        return "complex", "the values are complex"
    for key, value in attrs.items():
        # rioxarray gives a label for each band.
        if str(key).lower() in _UNIT_KEYS and len(labels := {str(label) for label in np.ravel(value)}) == 1:
            label = labels.pop()
            units = "amplitude" if label == "m m-1" else units_in_name(label) or recognise_units(label)
            if units and units != "complex":
                return units, str(attrs.get("units_reason", f"the metadata say {label!r}"))
    for title in (name, attrs.get("long_name")):
        if isinstance(title, str) and (units := units_in_name(title)):
            return units, f"the name is {title!r}"
    return None


def without_units(attrs: Attributes) -> dict[Hashable, object]:
    return {key: value for key, value in attrs.items() if not str(key).lower().startswith("unit")}


def are_parts(values: Values) -> bool:
    """Whether values have a random sign, whatever their size. No backscatter has, in any units."""
    values = np.ravel(values).astype(np.float64)
    values = values[np.isfinite(values) & (values != 0)]
    if values.size < _LEAST_FOR_SIGNS:
        return False
    signs, is_large = np.sign(values), np.abs(values) > np.quantile(np.abs(values), 0.8)
    apart = signs[_CELL:] * signs[:-_CELL]  # the ground would make these alike
    return all(abs(own.mean()) < 0.01 + 4 / own.size**0.5 for own in (signs, signs[is_large], apart) if own.size)


def guess_units(samples: Sequence[Values], dtype: DTypeLike, name: object) -> tuple[Units, str]:
    """The units that blocks of decoded values suggest, with the reason. ``dtype`` is the stored type."""
    kind = np.dtype(dtype).kind
    if kind == "c":
        return "complex", "the values are complex"
    blocks = [_measurements(sample) for sample in samples]
    values = np.concatenate([np.empty(0), *(block[np.isfinite(block)] for block in blocks)])
    whole = kind in "ui" and bool((values == np.rint(values)).all())
    if whole and kind == "u":
        return "amplitude", Reason.UNSIGNED_INTEGERS
    if not values.size:
        return "intensity", "no valid value was sampled"

    if are_parts(values):
        raise InputError(
            f"The values of {name} lie evenly round zero, as the real or the imaginary part of a complex image does. "
            "Give both as one complex image, or name them i and q, or real and imag. If they are dB, say `--units dB`."
        )
    low, middle, high = np.quantile(values, (0.02, 0.5, 0.98))
    if middle < _DB_RANGE[0] and high < -low / 2:
        raise InputError(
            f"{name} holds values near {middle:.0f}, which look like dB stored without their scale. {_GIVE_SCALE}"
        )
    # Thermal noise removal also leaves negative intensities, but they are small compared with the positive ones.
    if _DB_RANGE[0] < low < -0.5 and high < _DB_RANGE[1] and (middle < 0 or low < -high / 2):
        return "dB", "many values are negative"
    if _DB_RANGE[0] < low <= high < _DB_RANGE[1] and _has_spread_of_db(blocks) and is_skewed_dark(blocks):
        return "dB", "the speckle has the spread and the long dark tail of dB"
    if whole:
        return "amplitude", Reason.POSITIVE_INTEGERS
    return "intensity", Reason.POSITIVE_FLOATS


def is_assumed(reason: str) -> bool:
    """Whether ``reason`` means that neither a label nor the values show the units."""
    return reason in (Reason.UNSIGNED_INTEGERS, Reason.POSITIVE_INTEGERS, Reason.POSITIVE_FLOATS)


def _measurements(sample: Values) -> NDArray[np.float64]:
    """A block with NaN for zero and for undeclared markers of nodata, such as -9999."""
    block = np.atleast_2d(np.array(sample, dtype=np.float64))
    block[~np.isfinite(block) | (block == 0)] = np.nan
    for extreme, beyond in ((np.fmin, np.less_equal), (np.fmax, np.greater_equal)):
        value = extreme.reduce(block, axis=None, initial=np.nan)
        if beyond(value, _DB_RANGE[extreme is np.fmax]):
            block[block == value] = np.nan
    return block.reshape(-1, block.shape[-1]) if block.size else np.empty((0, 0))


def _has_spread_of_db(blocks: Sequence[NDArray[np.float64]]) -> bool:
    return bool(0.3 < np.median(_spreads(blocks)) < 7)


def is_skewed_dark(blocks: Sequence[Values]) -> bool:
    """Whether the speckle has its long tail on the dark side, as in dB. In linear units it is on the bright side."""
    cells = np.concatenate([_cells(_measurements(block)) for block in blocks])
    cells = cells[cells.std(axis=1) > 0]
    if not cells.size:
        return False
    cells -= cells.mean(axis=1, keepdims=True)
    skew = np.median((cells**3).mean(axis=1) / cells.std(axis=1) ** 3)
    return bool(skew < -0.08 - 1 / math.sqrt(len(cells)))  # the second term allows for chance


def _spreads(blocks: Sequence[NDArray[np.float64]]) -> NDArray[np.float64]:
    """The standard deviation in each cell that has no gap. It is a lone 0 if there is no such cell."""
    spreads = np.concatenate([_cells(block) for block in blocks]).std(axis=1)
    return spreads[spreads == spreads] if (spreads == spreads).any() else np.zeros(1)


def _cells(block: NDArray[np.float64]) -> NDArray[np.float64]:
    rows, columns = block.shape[0] // _CELL, block.shape[1] // _CELL
    cut = block[: rows * _CELL, : columns * _CELL].reshape(rows, _CELL, columns, _CELL)
    return cut.swapaxes(1, 2).reshape(-1, _CELL**2)


def _measured(blocks: Sequence[Values]) -> Values:
    return np.concatenate([block[np.isfinite(block) & (block != 0)] for block in blocks])


def is_plainly_db(blocks: Sequence[Values]) -> bool:
    """Most values are well below zero, and too varied to be markers of nodata."""
    values = _measured(blocks)
    negative = values[(values < -1) & (values > -99)]
    return 2 * negative.size > values.size and np.unique(negative).size > 8


def contradiction(blocks: Sequence[Values], units: Units, is_given: bool) -> str | None:
    """How values plainly contradict their units, with the remedy. xarray keeps a label through any arithmetic."""
    if units in ("intensity", "amplitude") and is_plainly_db(blocks):
        return "most values are negative. If they are dB, say so with `--units dB` (units='dB')."
    values = _measured([_measurements(block) for block in blocks]) if units == "dB" and blocks else np.empty(0)
    if np.unique(values).size <= 8:
        return None
    low, middle, high = np.quantile(values, (0.02, 0.5, 0.98))
    if (middle < _LOWEST_MEDIAN_DB or middle > _DB_RANGE[1]) and high - low > _WIDEST_DB:
        return (
            f"its values lie near {middle:.0f}, like dB stored without their scale. {_GIVE_SCALE} If they are linear, "
            "say so with `--units` (units=)."
        )
    if (values == np.rint(values)).all() and np.median(_spreads(list(map(_measurements, blocks)))) > _WIDEST_SPECKLE_DB:
        return f"its values are whole numbers whose speckle is too wide for dB. {_GIVE_SCALE}"
    if not is_given and values.min() > 0 and middle < 1:
        return "all values are small and positive. If they are linear, say so with `--units intensity` (units=)."
    return None


def sign_of_units(block: Values) -> int:
    """-1 for dB, 1 for linear values, and 0 if the block does not say."""
    values = _measured([block])
    return -1 if is_plainly_db([block]) else int(values.size > 100 and values.min() > 0 and np.median(values) < 1)
