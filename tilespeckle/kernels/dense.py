"""A dense layer of a small network that runs on the calling thread only.

numpy would distribute the matrix product over BLAS threads. Those busy-wait for cores that Dask's workers occupy, and
the product then takes ten times as long.
"""

from __future__ import annotations

import numpy as np

from tilespeckle.kernels.jit import kernel
from tilespeckle.kernels.simd import LANES, load, muladd, store
from tilespeckle.speckle import Image, Values


class Dense:
    """Computes ``inputs @ weight.T + bias``, for inputs that have their channels on the last axis."""

    def __init__(self, weight: Values, bias: Values) -> None:
        self._output_count = len(bias)
        padding = -len(bias) % LANES
        self._matrix = np.ascontiguousarray(np.pad(weight.T, ((0, 0), (0, padding))), np.float32)
        self._bias = np.pad(bias, (0, padding)).astype(np.float32)[None]

    def __call__(self, inputs: Values) -> Image:
        samples = np.ascontiguousarray(inputs.reshape(-1, len(self._matrix)), np.float32)
        out = np.empty((len(samples), self._matrix.shape[1]), np.float32)
        _apply_layer(samples, self._matrix, self._bias, out)
        return out[:, : self._output_count].reshape(*inputs.shape[:-1], self._output_count)


@kernel
def _apply_layer(samples: Image, matrix: Image, bias: Image, out: Image) -> None:
    """Process four samples per load of weights. Indices past the end are clamped to the last sample."""
    last = len(samples) - 1
    for first in range(0, len(samples), 4):
        second = min(first + 1, last)
        third = min(first + 2, last)
        fourth = min(first + 3, last)
        for x in range(0, matrix.shape[1], LANES):
            first_sum = load(bias, 0, x)
            second_sum = first_sum
            third_sum = first_sum
            fourth_sum = first_sum
            for channel in range(len(matrix)):
                weights = load(matrix, channel, x)
                first_sum = muladd(weights, samples[first, channel], first_sum)
                second_sum = muladd(weights, samples[second, channel], second_sum)
                third_sum = muladd(weights, samples[third, channel], third_sum)
                fourth_sum = muladd(weights, samples[fourth, channel], fourth_sum)
            store(out, first, x, first_sum)
            store(out, second, x, second_sum)
            store(out, third, x, third_sum)
            store(out, fourth, x, fourth_sum)
