"""The variogram of amplitude in four directions, and the nested model that is fitted to it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Annotated, Literal, get_args

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field
from scipy.optimize import nnls

from tilespeckle.kernels.jit import kernel
from tilespeckle.kernels.simd import LANES, full, load, muladd, store, where, widen
from tilespeckle.speckle import Image, Values
from tilespeckle.window import round_up

Array = NDArray[np.float64]
Component = Literal["nugget", "spherical", "exponential"]
COMPONENTS: tuple[Component, ...] = get_args(Component)

DEFAULT_LAGS = 60
DIRECTIONS = ((0, 1), (-1, 1), (-1, 0), (-1, -1))  # steps in (row, column): 0, 45, 90 and 135 degrees

_MIN_RANGE = 1.5  # of a fitted structure; a shorter range is indistinguishable from the nugget
_MAX_RANGE = 1024.0
_STEPS_PER_OCTAVE = 16
# A search step is accepted only if it reduces the residual to this fraction, so that rounding errors never decide it.
_MAX_RESIDUAL_RATIO = 0.995


class _FrozenModel(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


class Structure(_FrozenModel):
    """One scale of variation.

    ``range`` is in pixels along ``angle``, in degrees anticlockwise from a row. Perpendicular to that, the
    range is ``ratio`` times as long. An exponential structure reaches 95% of its sill at its range.
    """

    sill: Annotated[float, Field(ge=0)]
    range: Annotated[float, Field(gt=0, le=1e6)]
    ratio: Annotated[float, Field(gt=0, le=1)] = 1.0
    angle: float = 0.0

    def correlation(self, component: Component, dy: Values, dx: Values) -> Array:
        """Return the correlation at lags of ``dy`` rows and ``dx`` columns. ``component`` selects the function."""
        cos = math.cos(math.radians(self.angle))
        sin = math.sin(math.radians(self.angle))
        lag = np.hypot(dx * cos - dy * sin, (dx * sin + dy * cos) / self.ratio) / self.range
        if component == "exponential":
            return np.exp(-3 * lag)
        lag = np.minimum(lag, 1)
        return 1 - lag * (1.5 - 0.5 * lag**2)


class VariogramModel(_FrozenModel):
    """Nugget + spherical + exponential. Sills are variances of amplitude; a structure may be omitted."""

    nugget: Annotated[float, Field(ge=0)] = 0.0
    spherical: Structure | None = None
    exponential: Structure | None = None

    @property
    def structures(self) -> dict[Component, Structure]:
        return {component: structure for component in COMPONENTS[1:] if (structure := getattr(self, component))}

    @property
    def sill(self) -> float:
        return self.nugget + sum(structure.sill for structure in self.structures.values())

    def covariance(self, dy: Values, dx: Values, components: Iterable[Component] = COMPONENTS) -> Array:
        """Return the covariance of the sum of ``components``, at lags of ``dy`` rows and ``dx`` columns."""
        total = np.zeros(np.broadcast(dy, dx).shape)
        for component in components:
            if component == "nugget":
                total += self.nugget * ((dy == 0) & (dx == 0))
            elif structure := self.structures.get(component):
                total += structure.sill * structure.correlation(component, dy, dx)
        return total


@dataclass(frozen=True, eq=False)
class Variogram:
    """Sums over pairs of valid pixels, by direction and by lag. They are additive over areas."""

    squares: Array
    pairs: Array

    def __add__(self, other: Variogram) -> Variogram:
        return Variogram(self.squares + other.squares, self.pairs + other.pairs)

    @property
    def offsets(self) -> NDArray[np.intp]:
        """The row and column offsets between the pixels of a pair."""
        return np.multiply.outer(np.transpose(DIRECTIONS), np.arange(1, self.pairs.shape[1] + 1))

    @property
    def distance(self) -> Array:
        """In pixels. Like ``semivariance``, it has a row for each of 0, 45, 90 and 135 degrees."""
        return np.hypot(*self.offsets)

    @property
    def semivariance(self) -> Array:
        """Half the mean square difference of amplitude; NaN where there is no pair."""
        return self.squares / np.where(self.pairs > 0, 2 * self.pairs, np.nan)

    @cached_property
    def model(self) -> VariogramModel:
        """The weighted least-squares model. Data without variation gives a unit nugget."""
        return _fit_model(self) if self.squares.any() else VariogramModel(nugget=1)


@kernel
def _accumulate_pairs(amplitude: Image, max_lag: int, square_sums: Array, pair_counts: Array) -> None:
    """Add the pairs of ``amplitude`` to ``square_sums`` and ``pair_counts``, which have a row per direction and lag."""
    for y in range(max_lag, amplitude.shape[0] - max_lag):
        for index in range(len(square_sums)):
            dy, dx = DIRECTIONS[index // max_lag]
            lag = index % max_lag + 1
            square_sum = load(square_sums, index, 0)
            count = full(0)
            for x in range(max_lag, amplitude.shape[1] - max_lag, LANES):
                difference = load(amplitude, y, x) - load(amplitude, y + lag * dy, x + lag * dx)
                is_valid = difference == difference
                difference64 = widen(where(is_valid, difference, 0))
                square_sum = muladd(difference64, difference64, square_sum)
                count += where(is_valid, 1, 0)
            store(square_sums, index, 0, square_sum)
            store(pair_counts, index, 0, load(pair_counts, index, 0) + widen(count))


def measure_block_variogram(block: Image, lags: int = DEFAULT_LAGS) -> Variogram:
    """Return the variogram of the pixel pairs whose first pixel is in the interior of ``block``.

    ``block`` contains intensity, with a halo of ``lags`` pixels. Its interior must be a multiple of 16 pixels wide.
    """
    square_sums, pair_counts = np.zeros((2, len(DIRECTIONS) * lags, LANES))
    _accumulate_pairs(np.sqrt(block), lags, square_sums, pair_counts)
    return Variogram(*(lanes.sum(axis=1).reshape(-1, lags) for lanes in (square_sums, pair_counts)))


def measure_sample_variogram(samples: Iterable[Image], lags: int = DEFAULT_LAGS) -> Variogram:
    """Return the variogram of the intensity blocks ``samples``, up to ``lags`` pixels. No pair spans two blocks."""
    total = Variogram(*np.zeros((2, len(DIRECTIONS), lags)))
    for sample in samples:
        padding = round_up(sample.shape[1], LANES) - sample.shape[1]
        total += measure_block_variogram(
            np.pad(sample, ((lags, lags), (lags, lags + padding)), constant_values=np.nan), lags
        )
    return total


def _build_structure(log_range: int, axial_anisotropy: int, diagonal_anisotropy: int) -> Structure:
    """Return the structure of unit sill at a point of the search lattice.

    The arguments are in steps of log range. ``log_range`` is the mean of the major and the minor range.
    ``axial_anisotropy`` is along rows or columns, and ``diagonal_anisotropy`` along the diagonals.
    """
    anisotropy = math.hypot(axial_anisotropy, diagonal_anisotropy)
    major_range, minor_range = (
        min(max(2 ** (steps / _STEPS_PER_OCTAVE), _MIN_RANGE), _MAX_RANGE)
        for steps in (log_range + anisotropy, log_range - anisotropy)
    )
    angle = math.degrees(math.atan2(diagonal_anisotropy, axial_anisotropy)) / 2 % 180
    return Structure(sill=1, range=major_range, ratio=minor_range / major_range, angle=angle)


def _fit_model(variogram: Variogram) -> VariogramModel:
    """Return the model that best fits ``variogram``, by a coarse-to-fine search on a lattice of ranges.

    A point of the lattice is the arguments of `_build_structure` for the spherical, then the exponential structure.
    For fixed ranges, the sills are a linear problem.
    """
    is_observed = variogram.semivariance > 0
    dy, dx = variogram.offsets[:, is_observed]
    observed = variogram.semivariance[is_observed]
    # Errors are relative to the observed value. Short lags weigh most, since a filter's window uses only those.
    confidence = np.sqrt(variogram.pairs[is_observed]) / variogram.distance[is_observed]
    weights = confidence * observed.mean() / observed

    @cache
    def compute_basis(component: Component, coordinates: tuple[int, ...]) -> Array:
        return weights * (1 - _build_structure(*coordinates).correlation(component, dy, dx))

    def solve_sills(point: tuple[int, ...]) -> tuple[Array, float]:
        columns = weights, compute_basis("spherical", point[:3]), compute_basis("exponential", point[3:])
        return nnls(np.column_stack(columns), confidence)

    def select_best_point(point: tuple[int, ...], candidates: Iterable[tuple[int, ...]]) -> tuple[int, ...]:
        min_residual = solve_sills(point)[1]
        for candidate in candidates:
            residual = solve_sills(candidate)[1]
            if residual < min_residual * _MAX_RESIDUAL_RATIO - 1e-6 * confidence.max():
                point = candidate
                min_residual = residual
        return point

    log_ranges = range(_STEPS_PER_OCTAVE, 9 * _STEPS_PER_OCTAVE, _STEPS_PER_OCTAVE // 2)
    grid = [(short, 0, 0, long, 0, 0) for short, long in itertools.product(log_ranges, log_ranges[::-1])]
    point = select_best_point(grid[0], grid)
    for step in (8, 4, 2, 1):
        moves = step * np.vstack([np.eye(6, dtype=int), -np.eye(6, dtype=int)])
        previous_point = None
        while point != previous_point:
            previous_point = point
            point = select_best_point(point, map(tuple, (point + moves).tolist()))
    nugget, *sills = (solve_sills(point)[0] * observed.mean()).tolist()
    spherical, exponential = (
        _build_structure(*coordinates).model_copy(update={"sill": sill}) if sill else None
        for coordinates, sill in zip((point[:3], point[3:]), sills, strict=True)
    )
    return VariogramModel(nugget=nugget, spherical=spherical, exponential=exponential)
