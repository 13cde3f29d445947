"""Colour composites of polarimetric data: Pauli for a quad-pol matrix, and co/cross/ratio for two polarisations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tilespeckle.analysis import inputs
from tilespeckle.analysis.figures import NODATA_COLOUR, compute_display_range, to_display_decibels
from tilespeckle.errors import InputError
from tilespeckle.io.metadata.names import polarisations
from tilespeckle.matrix import Matrix
from tilespeckle.plan.matrices import matrices_in
from tilespeckle.plan.variable import Data, Variable
from tilespeckle.speckle import Image, Nodata, Values, find_polarisation_pairs
from tilespeckle.tiling import tasks
from tilespeckle.tiling.source import Part, Plane, Source
from tilespeckle.window import Window


class Composite(NamedTuple):
    channels: Sequence[Image]  # the intensities for red, green and blue
    legend: str


def find_complete_matrix(data: Data) -> Matrix | None:
    """Return the first polarimetric matrix in ``data`` that has its diagonal, or None."""
    matrices = matrices_in(data) if isinstance(data, xr.Dataset) else []
    return next((matrix for matrix in matrices if matrix.has_diagonal), None)


def _read_terms(data: xr.Dataset, matrix: Matrix, plane: Plane, window: Window, units: str | None) -> dict[str, Values]:
    """Return the terms of ``matrix`` on ``plane`` in a small ``window``, by name. The diagonal is intensity."""
    terms = {}
    for term in matrix.terms:
        if term.is_cross:
            source: Source = Variable.of(data[term.name], None).values
        else:
            source = Variable.of(data[term.name], units).intensity
        (terms[term.name],) = tasks.blocks(source, [Part((plane,), window)])
    return terms


def read_composite(
    data: Data, plane: Plane, window: Window, units: str | None = None, nodata: Nodata = None
) -> Composite:
    """Return the composite of ``data`` on ``plane`` in ``window``. ``units`` and ``nodata`` are as for `despeckle`."""
    if isinstance(data, xr.Dataset) and (matrix := find_complete_matrix(data)):
        terms = _read_terms(data, matrix, plane, window, units)
        powers = matrix.compute_powers(matrix.split_components([terms[name] for name in matrix.names]))
        if matrix.size > 2:
            return Composite([powers[key] for key in ("even", "cross", "odd")], "red HH − VV, green HV, blue HH + VV")
        names = matrix.names
        co, cross = powers.values()
    else:
        bands = inputs.extract_bands(data, units, nodata)
        band_polarisations = [(polarisations(str(name)) or [""])[0] for name in bands]
        pairs = find_polarisation_pairs(band_polarisations)
        if not pairs:
            band_names = ", ".join(inputs.get_label(name, variable) for name, variable in bands.items())
            raise InputError(
                "kind='colour' requires a matrix, or a co- and a cross-polarisation such as VV and VH, "
                f"but the bands are: {band_names}."
            )
        names = [band_polarisations[index] for index in pairs[0]]
        variables = list(bands.values())
        co, cross = (inputs.read_intensity(variables[index], [plane], window)[0] for index in pairs[0])
    return Composite([co, cross, co / np.maximum(cross, 1e-30)], f"red {names[0]}, green {names[1]}, blue their ratio")


def render_rgb(composite: Composite, reference: Composite) -> NDArray[np.uint8]:
    """Return ``composite`` as (row, column, channel). Each channel is in dB, on its display range in ``reference``."""
    display_ranges = map(compute_display_range, reference.channels)
    normalised = np.dstack(
        [
            (to_display_decibels(channel) - low) / (high - low)
            for channel, (low, high) in zip(composite.channels, display_ranges, strict=True)
        ]
    )
    is_nodata = np.isnan(normalised).any(axis=2, keepdims=True)
    return np.where(is_nodata, NODATA_COLOUR, np.rint(255 * normalised.clip(0, 1))).astype(np.uint8)
