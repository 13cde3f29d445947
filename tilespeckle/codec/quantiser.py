"""The quantiser. Its bins are ranges of reflectivity, with a constant ratio from each edge to the next.

The bins depend only on the error bound. So a pixel decodes to the same value in any chunk, and encoding it again adds
no error. They are computed without the C library's exp and log, whose last digits differ between machines.
"""

from __future__ import annotations

import math
from decimal import Context, Decimal, localcontext
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from tilespeckle.kernels.jit import kernel
from tilespeckle.speckle import Image, Units

BinIndices = NDArray[np.int32]
Mask = NDArray[np.bool_]

ABSENT = -1  # the bin index of a value outside the quantiser's range, such as NaN
_LOG_RANGE = 83  # in nepers on each side of 1, which is 360 dB
_ROUNDING_MARGIN = 5e-6  # subtracted from the bound, to cover the rounding of a bin's value to float32 in any units
_DB_PER_NEPER = 4.342944819032518


@lru_cache
def compute_step(max_error: float) -> float:
    """Return the log s of the largest ratio between bin edges that keeps the bound: (e**s - 1) / s = 1 + max_error."""
    with localcontext(Context(prec=28)):
        factor = 1 + Decimal(max_error - _ROUNDING_MARGIN)
        low = Decimal(0)
        high = Decimal(1)
        for _ in range(60):
            midpoint = (low + high) / 2
            if midpoint.exp() - 1 < factor * midpoint:
                low = midpoint
            else:
                high = midpoint
        return float(low)


class Quantiser:
    """Bin ``i`` covers ``edges[i]`` up to ``edges[i + 1]``, and decodes to ``values[i]``.

    A bin's value is slightly below the geometric mean of its edges, which preserves the mean intensity.
    """

    edges: NDArray[np.float64]

    def __init__(self, step: float, units: Units) -> None:
        half_count = math.ceil(_LOG_RANGE / step)
        with localcontext(Context(prec=28)):
            decimal_step = Decimal(step)
            value_factor = decimal_step / (1 - (-decimal_step).exp())  # a bin's value divided by its lower edge
            log_value_factor = float(value_factor.ln())
            edge_ratio = float(decimal_step.exp())
            lowest_edge = float((-half_count * decimal_step).exp())
        if units == "dB":
            self.edges = np.arange(-half_count, half_count + 1, dtype=np.float64) * (step * _DB_PER_NEPER)
            values = self.edges + log_value_factor * _DB_PER_NEPER
        else:
            self.edges = np.cumprod(np.r_[lowest_edge, np.full(2 * half_count, edge_ratio)], dtype=np.float64)
            values = self.edges * float(value_factor)
            if units == "amplitude":
                self.edges = np.sqrt(self.edges)
                values = np.sqrt(values)
        self.values = values[:-1].astype(np.float32)
        self._needs_log = units != "dB"
        self._scale = {"dB": 1 / _DB_PER_NEPER, "amplitude": 2.0}.get(units, 1.0) / step

    def quantise_values(self, values: Image) -> BinIndices:
        """Return the bin index of each of ``values``, or ``ABSENT`` if it is out of range."""
        with np.errstate(all="ignore"):
            logs = np.log(values) if self._needs_log else values
        bins = np.empty(values.shape, np.int32)
        _find_bins(values.ravel(), logs.ravel(), self._scale, self.edges, bins.ravel())
        return bins

    def dequantise_bins(self, bins: BinIndices, is_present: Mask, top: int, left: int, out: Image) -> None:
        """Write the values of ``bins`` to ``out`` from (``top``, ``left``). ``is_present`` is a mask of ``out``."""
        _store_bin_values(bins, self.values, is_present, top, left, out)


get_quantiser = lru_cache(maxsize=8)(Quantiser)


@kernel
def _find_bins(values: Image, logs: Image, scale: float, edges: NDArray[np.float64], bins: BinIndices) -> None:
    last_index = edges.size - 2
    for i in range(values.size):
        value = values[i]
        bin_index = ABSENT
        if edges[0] <= value < edges[last_index + 1]:
            # The logarithm gives the index to within one. Comparing with the edges makes it exact.
            bin_index = min(max(int(logs[i] * scale + edges.size // 2), 0), last_index)
            bin_index += int(value >= edges[bin_index + 1]) - int(value < edges[bin_index])
        bins[i] = bin_index


@kernel
def _store_bin_values(bins: BinIndices, bin_values: Image, is_present: Mask, top: int, left: int, out: Image) -> None:
    for y in range(bins.shape[0]):
        row = bins[y]
        row_mask = is_present[top + y][left:]
        target = out[top + y][left:]
        for x in range(row.size):
            if row_mask[x]:
                target[x] = bin_values[min(max(row[x], 0), bin_values.size - 1)]
