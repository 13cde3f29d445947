"""The pixels of a layer on another grid than its own."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial, reduce
from operator import or_

import numpy as np

from tilespeckle.io.geometry.models import GeolocationModel
from tilespeckle.io.geometry.nodes import BLOCK_SIZE, ProjectedNodes, get_node_points, iterate_blocks
from tilespeckle.io.metadata.conventions import ONLY_POSITIVE
from tilespeckle.io.metadata.grid import Grid
from tilespeckle.io.read import terrain
from tilespeckle.io.read.formats import READERS
from tilespeckle.io.read.layer import Layer, Warp
from tilespeckle.io.read.pixels import Pixels, guessed_units
from tilespeckle.kernels.resample import Positions, Resampler
from tilespeckle.kernels.units import from_intensity, to_signed_intensity
from tilespeckle.pipeline.radiometry import Decoded, Intensity
from tilespeckle.speckle import Image, Values
from tilespeckle.window import Window

_MOST_AT_ONCE = (
    5 * BLOCK_SIZE
)  # along each side of what is read from the layer. Strips are read anew for each such piece

Resample = Callable[[Positions], Values]


@lru_cache(maxsize=2048)
def _located(model: GeolocationModel, lattice: Grid, dem: tuple[Layer, ...], block: Window) -> ProjectedNodes:
    heights = terrain.heights(dem, lattice, block, model) if dem else None
    return ProjectedNodes.from_nodes(model, get_node_points(lattice, block), heights)


@lru_cache(maxsize=96)  # two tiles' worth, which their polarisations and their noise floors share
def _positions(
    model: GeolocationModel, lattice: Grid, dem: tuple[Layer, ...], block: Window, part: Window
) -> Positions | None:
    heights = terrain.heights(dem, lattice, block, model) if dem else None
    return _located(model, lattice, dem, block).get_positions(part.relative_to(block), heights)


def resampled(layer: Layer, window: Window) -> Values:
    """A window of a layer's new grid, in the layer's own units."""
    warp, own = layer.warp, layer.unwarped
    model = READERS[layer.format].model(own)
    assert warp is not None and model is not None  # noqa: PT018
    wanted = Window.from_shape(window.shape, window.top + layer.origin[0], window.left + layer.origin[1])
    out = np.full(window.shape, np.nan, Pixels(own).dtype)
    positions_in = partial(_positions, model, warp.lattice, warp.dem)
    side = math.ceil(_MOST_AT_ONCE / max(*warp.scale, 1))
    for piece in wanted.split((side, side)):
        found = {block & piece: positions_in(block, block & piece) for block in iterate_blocks(piece)}
        parts = {part: positions for part, positions in found.items() if positions}
        if parts:
            bounds = reduce(or_, (positions.bounds for positions in parts.values()))
            resample = _resampling(own, warp, Resampler.get_input_window(bounds, warp.scale))
            for part, positions in parts.items():
                out[part.get_slices_in(wanted)] = resample(positions)
    return out


def _resampling(layer: Layer, warp: Warp, window: Window) -> Resample:
    """Reads a window of the layer. Backscatter is mixed as intensity, whatever its units."""
    values = Decoded(Pixels(layer), warp.nodata)

    def of(plane: Image, warp: Warp = warp) -> Resample:
        return Resampler(np.ascontiguousarray(plane), window, warp.kernel, warp.scale).resample_at

    if layer.is_complex:
        block = values.padded((), window)
        real, imaginary = of(block.real), of(block.imag)
        return lambda positions: real(positions) + np.complex64(1j) * imaginary(positions)
    if warp.kernel == "nearest" or not layer.is_backscatter:
        return of(values.padded((), window))
    units = layer.units or warp.units or guessed_units(layer)
    if units == "dB":
        return _in_decibels(values.padded((), window), of, partial(of, warp=replace(warp, kernel="nearest")))
    # As for filtering, solid areas of zero are nodata here, and scattered zeros and negatives are measurements.
    intensity, pedestal = Intensity(values, units, ONLY_POSITIVE not in layer.attrs).raised((), window)
    resample = of(intensity if pedestal is None else intensity - pedestal)
    return (
        resample if units == "intensity" else lambda positions: from_intensity(resample(positions).clip(min=0), units)
    )


def _in_decibels(block: Image, mixing: Callable[[Image], Resample], nearest: Callable[[Image], Resample]) -> Resample:
    """Exactly 0 dB may be a border that is not declared. So it stays what it is, and is not mixed with the rest."""
    mixed, unmixed = mixing(np.where(block == 0, np.float32(np.nan), to_signed_intensity(block, "dB"))), nearest(block)

    def resample(positions: Positions) -> Values:
        with np.errstate(divide="ignore"):
            found = from_intensity(mixed(positions), "dB")
        return np.where(np.isnan(found) & (unmixed(positions) == 0), np.float32(0), found)

    return resample
