"""Factorial kriging: split amplitude by the structures of its variogram, and discard those of speckle."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Annotated, Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from pydantic import Field, field_validator

from tilespeckle.filters.base import WindowFilter, build_window_annotations, read_json
from tilespeckle.filters.variogram import (
    COMPONENTS,
    Array,
    Component,
    Variogram,
    VariogramModel,
    measure_sample_variogram,
)
from tilespeckle.kernels.jit import kernel
from tilespeckle.kernels.planes import allocate_interior, crop_margin, get_vector_column, get_vector_indices
from tilespeckle.kernels.simd import full, load, minimum, muladd, store
from tilespeckle.kernels.windows import get_window_offsets
from tilespeckle.speckle import Image, NoiseModel, Values, compute_amplitude_mean, compute_correlation
from tilespeckle.window import Shape

Masks = NDArray[np.bool_]  # a row for each window, marking its valid pixels

OUTPUT_NAMES = (*COMPONENTS, "mean", "variance")

_MIN_CORRELATION = (
    0.1  # from this lag-1 correlation up, speckle appears in short-range structures as well as the nugget
)
_BATCH_BYTES = 8 << 20  # the memory for one batch of kriging systems


@kernel
def _convolve_amplitude(amplitude: Image, weights: Image, out: Image, minima: Image) -> None:
    """Write each window's weighted sum (NaN if it has nodata) into ``out``, and its valid minimum into ``minima``."""
    for y in range(out.shape[0]):
        for step in get_vector_indices(out.shape[1]):
            x = get_vector_column(step, out.shape[1])
            weighted_sum = full(0)
            min_value = full(np.inf)
            for dy in range(weights.shape[0]):
                for dx in range(weights.shape[1]):
                    value = load(amplitude, y + dy, x + dx)
                    weighted_sum = muladd(value, weights[dy, dx], weighted_sum)
                    min_value = minimum(value, min_value)
            store(out, y, x, weighted_sum)
            store(minima, y, x, min_value)


def _compute_mean_product(looks: float, rho: Array) -> Array:
    """Return the mean product of two amplitudes of pure speckle of ``looks``, whose intensities correlate by ``rho``.

    It is g(L)² F(-1/2, -1/2; L; rho). The series is summed here because SciPy returns NaN at many looks.
    """
    n = np.arange(100)
    coefficients = np.cumprod([compute_amplitude_mean(looks) ** 2, *((n - 0.5) ** 2 / ((looks + n) * (n + 1)))])
    return np.where(rho < 1, np.polynomial.polynomial.polyval(rho, coefficients), 1)


def _iterate_window_batches(windows: Values, selection: Masks) -> Iterator[tuple[Any, Array, Masks, NDArray[np.intp]]]:
    """Yield the ``windows`` at which ``selection`` is true, in batches.

    A batch is their positions, their values, the distinct masks of valid pixels, and each window's index into those.
    """
    positions = np.argwhere(selection)
    pixel_count = windows[0, 0].size
    batch_size = _BATCH_BYTES // (8 * pixel_count**2)
    for start in range(0, len(positions), batch_size):
        batch_positions = tuple(positions[start : start + batch_size].T)
        values = windows[batch_positions].reshape(-1, pixel_count).astype(np.float64)
        packed_masks = np.packbits(values > 0, axis=1)
        mask_keys = packed_masks.view(f"V{packed_masks.shape[1]}").ravel()
        _, first_indices, mask_indices = np.unique(mask_keys, return_index=True, return_inverse=True)
        yield batch_positions, np.nan_to_num(values), values[first_indices] > 0, mask_indices


class Kriging(WindowFilter):
    """Ordinary kriging of amplitude, without the variogram's speckle structures.

    The weights solve `Σ w[j] C(i, j) + μ = S(i)` with `Σ w = 1`. `C` is the covariance of the variogram
    model, and `S` that of the retained structures, to the centre. A window with nodata gets its own
    weights. The estimate is floored at the window's minimum, squared, and divided by the expectation for
    pure speckle under the same weights, which preserves the mean.
    """

    name = "kriging"
    source = 'Abarca-Hernández and Chica-Olmo, "Aplicación de un método geoestadístico al filtrado de imágenes radar".'
    advice = "Stationary texture, where the variogram should set the smoothing. It is not adaptive."
    uses_correlation = True
    file_options = frozenset({"model"})

    window: Annotated[Shape, *build_window_annotations(11, smallest=3)] = (5, 5)
    model: Annotated[
        VariogramModel | None,
        Field(description="a variogram model, its JSON, or a JSON file; fitted to the data by default"),
    ] = None
    drop: Annotated[
        tuple[Component, ...] | None,
        Field(
            description="some of nugget, spherical and exponential; by default the nugget, and under "
            "correlated speckle any structure with at most twice the speckle's range"
        ),
    ] = None

    @field_validator("model", mode="before")
    @classmethod
    def _read_model(cls, value: object) -> object:
        if isinstance(value, str | os.PathLike):
            return read_json(value)
        return value.model if isinstance(value, Variogram) else value

    @field_validator("model")
    @classmethod
    def _check_sill(cls, model: VariogramModel | None) -> VariogramModel | None:
        if model and not model.sill:
            raise ValueError("it needs a nugget or a sill above 0")
        return model

    @field_validator("drop", mode="before")
    @classmethod
    def _parse_drop(cls, value: object) -> object:
        return re.findall(r"\w+", value.lower()) if isinstance(value, str) else value

    @property
    def needs_fit(self) -> bool:
        return self.model is None

    def fit(self, samples: Sequence[Image]) -> Self:
        return self.model_copy(update={"model": measure_sample_variogram(samples).model})

    def resolve_drop(self, noise: NoiseModel) -> Self:
        """Return this filter with ``drop`` chosen from the correlation of ``noise``, unless it is already set."""
        assert self.model is not None
        if self.drop is not None:
            return self
        rho = max(noise.rho_x, noise.rho_y)
        speckle_range = math.sqrt(math.log(0.01) / math.log(rho)) if rho >= _MIN_CORRELATION else 0
        structures = self.model.structures
        short_range = [component for component, structure in structures.items() if structure.range <= 2 * speckle_range]
        return self.model_copy(update={"drop": ("nugget", *short_range)})

    @property
    def _signal_components(self) -> list[Component]:
        assert self.drop is not None
        return [component for component in COMPONENTS if component not in self.drop]

    def _compute_lags(self) -> NDArray[np.intp]:
        """Return the row and column offsets between every pair of pixels in the window."""
        taps = get_window_offsets(self.radius).T
        return taps[:, :, None] - taps[:, None, :]

    def _solve_weights(self, masks: Masks, components: Sequence[Component], weight_sum: int) -> tuple[Array, Array]:
        """Solve the kriging system for each of ``masks``. Return the weights and the kriging variance.

        The weights estimate the sum of ``components``, and add up to ``weight_sum``.
        """
        assert self.model is not None
        pixel_count = masks.shape[1]
        centre = pixel_count // 2
        sill = self.model.sill
        dy, dx = self._compute_lags()
        system = np.ones((pixel_count + 1, pixel_count + 1))
        system[:pixel_count, :pixel_count] = self.model.covariance(dy, dx) / sill
        system[pixel_count, pixel_count] = 0
        target_covariance = self.model.covariance(dy[centre], dx[centre], components) / sill
        # The equation of a nodata pixel becomes "its weight is 0".
        is_active = np.pad(masks, ((0, 0), (0, 1)), constant_values=True)
        matrices = np.where(is_active[:, :, None] & is_active[:, None, :], system, np.eye(pixel_count + 1))
        right_sides = np.append(target_covariance, weight_sum) * is_active
        solution = np.linalg.solve(matrices, right_sides[:, :, None])[:, :, 0]
        variance = sill * np.maximum(target_covariance[centre] - (solution * right_sides).sum(axis=1), 0)
        return solution[:, :pixel_count], variance

    def _apply_weights(self, block: Image, solve_weights: Callable[[Masks], tuple[Array, Array]]) -> tuple[Image, ...]:
        """Return, for each window of ``block``: the weighted sum of amplitude, the weights' scalar, and the minimum.

        ``solve_weights`` maps masks of valid pixels to weights and a scalar for each, such as a gain or a variance.
        """
        amplitude = np.sqrt(block)
        weighted_sums = allocate_interior(block, self.halo)
        minima = allocate_interior(block, self.halo)
        weights, scalars = solve_weights(np.ones((1, math.prod(self.window)), bool))
        _convolve_amplitude(amplitude, weights.reshape(self.window).astype(np.float32), weighted_sums, minima)
        scalar_plane = np.full_like(weighted_sums, scalars[0])
        is_incomplete = np.isnan(weighted_sums) & (crop_margin(block, self.halo) > 0)
        windows = sliding_window_view(amplitude, self.window)
        for positions, values, masks, mask_indices in _iterate_window_batches(windows, is_incomplete):
            weights, scalars = solve_weights(masks)
            weighted_sums[positions] = (weights[mask_indices] * values).sum(axis=1)
            scalar_plane[positions] = scalars[mask_indices]
        return weighted_sums, scalar_plane, minima

    def apply(self, block: Image, noise: NoiseModel) -> Image:
        components = self.resolve_drop(noise)._signal_components
        dy, dx = self._compute_lags()
        rho = compute_correlation(noise.rho_y, dy) * compute_correlation(noise.rho_x, dx)
        mean_products = _compute_mean_product(noise.looks, rho)

        def solve_weights_and_gain(masks: Masks) -> tuple[Array, Array]:
            weights, _ = self._solve_weights(masks, components, 1)
            return weights, ((weights[:, None, :] * mean_products).sum(axis=2) * weights).sum(axis=1)

        estimate, gain, minima = self._apply_weights(block, solve_weights_and_gain)
        return np.divide(np.square(np.maximum(estimate, minima)), gain, dtype=np.float32)

    def compute_output(self, name: str, block: Image) -> Image:
        """Return the output ``name``, one of `OUTPUT_NAMES`, in the interior of ``block``, with NaN at nodata.

        ``drop`` must be set, as by `resolve_drop`. The components and the mean add up to the amplitude. The variance is
        that of the error in the filtered amplitude.
        """
        if name == "variance":
            solve_weights = partial(self._solve_weights, components=self._signal_components, weight_sum=1)
            variance = self._apply_weights(block, solve_weights)[1]
            return np.where(crop_margin(block, self.halo) > 0, variance, np.nan)
        components = [component for component in COMPONENTS if component == name]
        solve_weights = partial(self._solve_weights, components=components, weight_sum=int(name == "mean"))
        return self._apply_weights(block, solve_weights)[0]
