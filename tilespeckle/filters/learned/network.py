"""The U-Net, and its weights. `torch_network.py` is the same network in PyTorch."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tilespeckle.filters.learned.convolution import Scratch, compute_point_matrices
from tilespeckle.filters.learned.maps import FeatureMap, build_convolution, build_modulation, build_projection
from tilespeckle.filters.learned.products import Weights, pack_weights
from tilespeckle.filters.learned.projections import pack_projection_weights
from tilespeckle.speckle import NoiseModel, Values, compute_log_correlation

IMAGE_WEIGHTS_PATH = Path(__file__).with_name("weights.npz")
SERIES_WEIGHTS_PATH = Path(__file__).with_name("series.npz")
SPAN_WEIGHTS_PATH = Path(__file__).with_name("span.npz")

# Feature counts per polarisation, at half the resolution. A group of four contains the pixels of a 2 x 2 cell.
INPUT_COUNT = 10  # the detail (4), the valid fraction, the noise, the guide's detail (4)
UNGUIDED_INPUT_COUNT = 6
OUTPUT_COUNT = 12  # the smooth residual (4), the weight of the observed pixel (4), the gain of the guide (4)
UNGUIDED_OUTPUT_COUNT = 8
ERROR_COUNT = 4  # the log of each pixel's standard error divided by the standard deviation of the speckle
KEEP_OFFSET = 2.0  # so that an untrained network gives the observed pixel a small weight
ERROR_OFFSET = 1.0  # so that an untrained network predicts an error of a third of that deviation

# The series network also has *rings* as inputs: the means of groups of earlier and of later dates, by distance.
RING_SIZES = 2, 4, 8
RING_COUNT = 2 * len(RING_SIZES)
# The additional inputs are each ring's detail (4), each ring's date count, and the total date count.
SERIES_INPUT_COUNT = INPUT_COUNT + 5 * RING_COUNT + 1
MAX_RING_DETAIL = 12.0

ALIGNMENT = 32  # the side of a Winograd tile at the coarsest level, in pixels
INPUT_MARGIN = 41  # in cells of 2 x 2 pixels


class Condition(NamedTuple):
    """The network's inputs that are constant over an image."""

    correlation_y: float  # of the log speckle, between adjacent pixels
    correlation_x: float
    polarisation_count: int
    is_guided: bool  # whether a filtered temporal mean is an input
    has_rings: bool = False  # if this is set and `is_guided` is not, the unfiltered mean is an input

    @classmethod
    def from_noise(cls, noise: Sequence[NoiseModel], is_guided: bool, has_rings: bool = False) -> Condition:
        """Return the condition for ``noise``, which has one model per polarisation."""
        correlations = [compute_log_correlation(model.looks, [model.rho_y, model.rho_x]) for model in noise]
        correlation_y, correlation_x = np.mean(correlations, axis=0).tolist()
        return cls(correlation_y, correlation_x, len(noise), is_guided, has_rings)

    @property
    def vector(self) -> tuple[float, ...]:
        return (
            3 * self.correlation_y - 1,
            3 * self.correlation_x - 1,
            self.polarisation_count - 1.5,
            self.is_guided - 0.5,
        )

    @property
    def input_count(self) -> int:
        """The number of nonzero input features per polarisation."""
        if self.has_rings:
            return SERIES_INPUT_COUNT
        return INPUT_COUNT if self.is_guided else UNGUIDED_INPUT_COUNT

    @property
    def output_count(self) -> int:
        return OUTPUT_COUNT if self.is_guided or self.has_rings else UNGUIDED_OUTPUT_COUNT


class NetworkWeights(NamedTuple):
    stem: Weights | None  # projects the many inputs of a series onto fewer channels
    bypass: tuple[Weights, Weights] | None  # connects the stem directly to the middle level
    convolutions: list[Weights]
    down: list[Weights]
    up: list[Weights]
    last: Weights
    error: tuple[Weights, Weights]


@lru_cache(maxsize=2)
def _read_arrays(path: Path) -> dict[str, Values]:
    with np.load(path) as arrays:
        return {name: arrays[name].astype(np.float64) for name in arrays}


# The next three are cached separately, because they do not depend on the condition, which differs for each chip of a
# data loader.
@lru_cache(maxsize=24)
def _load_point_matrices(path: Path, layer: str) -> Values:
    return compute_point_matrices(_read_arrays(path)[f"{layer}.weight"])


@lru_cache(maxsize=24)
def _load_projection_weights(path: Path, layer: str) -> Weights:
    arrays = _read_arrays(path)
    return pack_projection_weights(arrays[f"{layer}.weight"], arrays[f"{layer}.bias"])


@lru_cache(maxsize=4)
def _load_branch_weights(path: Path, name: str) -> tuple[Weights, Weights]:
    convolution = pack_weights(_load_point_matrices(path, f"{name}.0"), _read_arrays(path)[f"{name}.0.bias"])
    return convolution, _load_projection_weights(path, f"{name}.1")


@lru_cache(maxsize=12)
def load_weights(path: Path, condition: Condition) -> NetworkWeights:
    """Return the weights in ``path``, scaled and shifted for ``condition``, without those of unused features."""
    arrays = _read_arrays(path)

    def get_parameters(layer: str) -> tuple[Values, Values]:
        return arrays[f"{layer}.weight"], arrays[f"{layer}.bias"]

    def apply_dense_layer(layer: str, values: Values | tuple[float, ...]) -> Values:
        matrix, bias = get_parameters(layer)
        return (matrix * values).sum(axis=1) + bias

    def get_used_channels(used_count: int, total_count: int) -> list[int]:
        bands = range(condition.polarisation_count)
        return [band * total_count + feature for band in bands for feature in range(used_count)]

    hidden = apply_dense_layer("modulation.0", condition.vector)
    modulation = apply_dense_layer("modulation.2", hidden / (1 + np.exp(-hidden)))
    convolutions: list[Weights] = []
    while len(modulation):
        layer = f"convolutions.{len(convolutions)}"
        matrices = _load_point_matrices(path, layer)
        bias = arrays[f"{layer}.bias"]
        gain, shift, modulation = np.split(modulation, [len(bias), 2 * len(bias)])
        if not convolutions and not condition.has_rings:
            matrices = matrices[:, get_used_channels(condition.input_count, INPUT_COUNT)]
        convolutions.append(pack_weights(matrices * (1 + gain), bias * (1 + gain) + shift))
    down = [_load_projection_weights(path, f"down.{level}") for level in range(2)]
    up = [_load_projection_weights(path, f"up.{level}") for level in range(2)]
    output_channels = get_used_channels(condition.output_count, OUTPUT_COUNT)
    taps, bias = get_parameters("last")
    last = pack_projection_weights(taps[output_channels], bias[output_channels])
    stem = None
    bypass = None
    if condition.has_rings:
        taps, bias = get_parameters("stem")
        stem = pack_projection_weights(taps[:, get_used_channels(SERIES_INPUT_COUNT, SERIES_INPUT_COUNT)], bias)
        bypass = _load_branch_weights(path, "bypass")
    return NetworkWeights(stem, bypass, convolutions, down, up, last, _load_branch_weights(path, "error"))


class Heads(NamedTuple):
    """The network's outputs. Rows are computed on demand, so errors cost nothing unless they are requested."""

    estimates: FeatureMap
    errors: FeatureMap


def build_network(inputs: FeatureMap, weights: NetworkWeights) -> Heads:
    """Return the lazy outputs of the network with ``weights`` for ``inputs``.

    The margins of convolutions are even, so that their tiles have the same positions in every block.
    The source of a skip connection buffers as many rows as the skipped convolutions read ahead.
    """
    convolutions = weights.convolutions
    convolve = partial(build_convolution, scratch=Scratch.allocate_buffers())  # shared, so that it stays in the cache
    fine = convolve(inputs, convolutions[0], 40, None)
    fine = convolve(fine, convolutions[1], 38, fine, buffer_rows=80)
    bypass = None
    if weights.bypass:
        bypass = build_projection(convolve(inputs, weights.bypass[0], 38, None), weights.bypass[1], 19, stride=2)
    middle = build_projection(fine, weights.down[0], 19, stride=2, skip=bypass)
    middle = convolve(middle, convolutions[2], 18, middle, buffer_rows=32)
    coarse = build_projection(middle, weights.down[1], 9, stride=2, buffer_rows=12)
    hidden = convolve(coarse, convolutions[3], 8, None)
    coarse = convolve(hidden, convolutions[4], 6, coarse, rectify=False, buffer_rows=12)
    hidden = convolve(coarse, convolutions[5], 4, None)
    coarse = convolve(hidden, convolutions[6], 2, coarse, rectify=False)
    middle = build_modulation(middle, coarse, weights.up[0], 4)
    middle = convolve(middle, convolutions[7], 2, middle)
    fine = build_modulation(fine, middle, weights.up[1], 2)
    estimates = build_projection(convolve(fine, convolutions[8], 0, fine), weights.last, 0)
    errors = build_projection(convolve(fine, weights.error[0], 0, None), weights.error[1], 0)
    return Heads(estimates, errors)
