"""Small samples of a layer's pixels, for decisions that names and headers cannot support."""

from __future__ import annotations

import itertools

import numpy as np

from tilespeckle.io.read.layer import Layer
from tilespeckle.io.read.pixels import decoded
from tilespeckle.io.read.resampling import resampled
from tilespeckle.speckle import Image
from tilespeckle.window import Window

BLOCK_COUNTS = (3, 9)  # along each axis. The denser sample is read only if the sparser one is inconclusive
_BLOCK_SIZE = 48
_CONTRAST_LAG = 2  # adjacent pixels of oversampled products have correlated speckle


def read_sample(layer: Layer, window: Window, block_count: int) -> Image:
    """Return evenly spaced blocks of `window` in dB, as (block, y, x). Nodata and exact zeros are NaN.

    If `layer.units` is None, mostly negative values are assumed to be dB and any others intensity.
    """
    height, width = (min(size, _BLOCK_SIZE) for size in window.shape)
    tops = np.linspace(window.top, window.bottom - height, min(block_count, -(-window.shape[0] // height)))
    lefts = np.linspace(window.left, window.right - width, min(block_count, -(-window.shape[1] // width)))
    read = resampled if layer.warp else decoded
    corners = itertools.product(tops.astype(int).tolist(), lefts.astype(int).tolist())
    values = np.stack([read(layer, Window.from_shape((height, width), *corner)) for corner in corners])
    values = np.where(np.isfinite(values) & (values != 0), np.abs(values) if layer.is_complex else values, np.nan)
    if layer.units == "dB" or (layer.units is None and get_median(values) < 0):
        return values
    factor = 20 if layer.is_complex or layer.units == "amplitude" else 10
    return factor * np.log10(np.where(values > 0, values, np.nan))


def get_median(values: Image) -> float:
    """Return the median of the values that are not NaN, or 0 if there are none."""
    valid_values = values[~np.isnan(values)]
    return float(np.median(valid_values)) if valid_values.size else 0.0


def measure_contrast(sample: Image) -> float:
    """Return the median absolute difference between nearby pixels of a sample, in dB."""
    return get_median(np.abs(sample[..., _CONTRAST_LAG:] - sample[..., :-_CONTRAST_LAG]))
