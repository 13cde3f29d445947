"""Maximum a posteriori filters for G0 and K clutter, with iteration."""

from __future__ import annotations

from functools import lru_cache
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import special

from tilespeckle.filters.base import WindowFilter
from tilespeckle.kernels.jit import inline, kernel
from tilespeckle.kernels.planes import crop_to_shape, get_vector_column, get_vector_indices
from tilespeckle.kernels.simd import Vec, floor, load, lookup, maximum, minimum, muladd, sqrt, store, where
from tilespeckle.kernels.windows import compute_moments
from tilespeckle.speckle import Image, NoiseModel, compute_amplitude_mean
from tilespeckle.window import Shape

_INTERVAL_COUNT = 512
_MAX_HALO = 1024


@lru_cache
def _build_shape_table() -> Image:
    """Return a table of k (1 - s) / s at uniform steps of s = g(k)², where k is the texture's shape parameter.

    g(k) is Γ(k + 1/2) / (Γ(k) √k). This expression is tabulated because, unlike k itself, it is smooth and bounded.
    """
    k = np.geomspace(1e-5, 1e4, 20_000)
    s = special.poch(k, 0.5) ** 2 / k
    return np.interp(np.arange(_INTERVAL_COUNT + 2) / _INTERVAL_COUNT, s, k * (1 - s) / s).astype(np.float32)


@inline
def _solve_inverse_shape(s: Vec, table: Image) -> Vec:
    """Solve g(k)² = s, and return 1 / k. For s of 1 or more it is zero, which means no texture."""
    s = minimum(maximum(s, 1e-6), 1)
    index = floor(s * _INTERVAL_COUNT)
    lower_entry = lookup(table, index)
    interpolated = muladd(lookup(table, index + 1) - lower_entry, s * _INTERVAL_COUNT - index, lower_entry)
    return (1 - s) / (s * interpolated)


@kernel
def _compute_map_estimate(
    observed: Image,
    mean: Image,
    variation: Image,
    speckle_factor: float,
    looks: float,
    is_g0: bool,
    table: Image,
    out: Image,
) -> None:
    """Write the estimated intensity into ``out``, in the notation of `MapG0` and `MapK`.

    ``mean`` and ``variation`` are the local moments of amplitude. ``speckle_factor`` is g(L)², or 1 if they come from
    a previous estimate.
    """
    for y in range(out.shape[0]):
        for step in get_vector_indices(out.shape[1]):
            x = get_vector_column(step, out.shape[1])
            intensity = load(observed, y, x)
            m1 = load(mean, y, x)
            moment_ratio = 1 + load(variation, y, x)
            m2 = m1 * m1 * moment_ratio
            inverse_shape = _solve_inverse_shape(1 / (moment_ratio * speckle_factor), table)
            data_term = intensity / m2 * looks * inverse_shape
            if is_g0:
                gain = (1 + data_term) / muladd(inverse_shape, looks + 1.5, 1)
            else:
                b = 0.5 - inverse_shape * (0.25 + looks / 2)
                root = sqrt(muladd(b, b, data_term))
                gain = where(b > 0, b + root, data_term / (root - b))
            store(out, y, x, where(intensity > 0, m2 * gain, np.nan))


class _MapFilter(WindowFilter):
    source = 'Bustos, Palacio and Frery, "Filtros interactivos reductores de ruido speckle en imágenes".'
    keeps_mean = False
    subtile_shape = (1024, 1024)
    is_g0: ClassVar[bool]

    iterations: Annotated[
        int, Field(ge=0, le=1000, description="0 to 1000, with (iterations + 1) x radius at most 1024")
    ] = 0

    @property
    def halo(self) -> Shape:
        return self.radius[0] * (self.iterations + 1), self.radius[1] * (self.iterations + 1)

    @model_validator(mode="after")
    def _check_halo(self) -> Self:
        if max(self.halo) > _MAX_HALO:
            raise ValueError(
                f"iterations={self.iterations} with window={self.window} needs a halo of {max(self.halo)} pixels; "
                f"the maximum is {_MAX_HALO}"
            )
        return self

    def apply(self, block: Image, noise: NoiseModel) -> Image:
        table = _build_shape_table()
        estimate = block
        for iteration in range(self.iterations + 1):
            mean, variation = compute_moments(np.sqrt(estimate), self.radius, ddof=0)
            speckle_factor = 1.0 if iteration else compute_amplitude_mean(noise.looks) ** 2
            observed = crop_to_shape(block, mean.shape)
            estimate = np.empty_like(mean)
            _compute_map_estimate(observed, mean, variation, speckle_factor, noise.looks, self.is_g0, table, estimate)
        return estimate


class MapG0(_MapFilter):
    """The MAP amplitude under G0 clutter.

    With amplitude moments `m1` and `m2`, solve `g(k) = m1 / (√m2 g(L))`. The intensity is
    `2 (L z + k m2) / (2 (L + k) + 3)`, or `m2` if there is no solution. Each iteration takes the moments from
    the previous result and solves `g(k) = m1 / √m2`.
    """

    name = "map_g0"
    advice = "Very heterogeneous scenes, such as towns."
    is_g0 = True


class MapK(_MapFilter):
    """The MAP amplitude under K clutter.

    With `k` as for `map_g0`, `λ = k / m2` and `b = (2k - 1 - 2L) / 4λ`, the intensity is
    `b + √(b² + L z / λ)`.
    """

    name = "map_k"
    advice = "Moderately heterogeneous scenes, such as forest."
    is_g0 = False
