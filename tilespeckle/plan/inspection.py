"""The first step of every plan: which arrays of an input are backscatter, and what their units and nodata are.

`despeckle`, `estimate_noise`, `assess`, `info`, `compare` and archives all begin with `inspect`.
"""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from tilespeckle.errors import warn
from tilespeckle.io.metadata.conventions import orbit_variables
from tilespeckle.io.metadata.names import polarisations
from tilespeckle.io.metadata.roles import is_power_term
from tilespeckle.pipeline.radiometry import sample_values
from tilespeckle.plan import signs
from tilespeckle.plan.matrices import terms_along
from tilespeckle.plan.variable import Data, Orbits, Variable, backscatter_of
from tilespeckle.speckle import Nodata, find_polarisation_pairs
from tilespeckle.tiling import tasks
from tilespeckle.tiling.source import Part, Plane
from tilespeckle.window import Window

_SIDE = 4  # speckle never gives a square of zeros with this side
_DATES = 4


@dataclass(frozen=True)
class Band:
    """A whole variable, or one place along its dimension of bands."""

    variable: Variable
    label: Hashable  # None for a whole variable

    @property
    def name(self) -> str:
        return self.variable.name if self.label is None else str(self.label)

    @property
    def orbits(self) -> Orbits:
        return self.variable.bands[self.label]

    @property
    def has_dates(self) -> bool:
        """Whether any two of its planes are dates of one orbit."""
        return max(map(len, self.orbits)) > 1

    @property
    def polarisation(self) -> str:
        found = polarisations(self.name)
        return found[0] if len(found) == 1 else ""


def bands_of(variables: Sequence[Variable]) -> list[Band]:
    return [Band(variable, label) for variable in variables for label in variable.bands]


def families(bands: Sequence[Band]) -> list[list[Band]]:
    """Bands that have the same pixels and dates, and whose names differ in their polarisation alone.

    So `Sigma0_VV` goes with `Sigma0_VH`, and not with `Gamma0_VH`.
    """
    found: dict[Hashable, list[Band]] = {}
    for band in bands:
        array = band.variable.array
        grid = (array.dims, array.shape, band.orbits) if band.label is None else id(band.variable)
        rest = re.sub(band.polarisation, "", band.name, flags=re.IGNORECASE) if band.polarisation else ""
        found.setdefault((grid, rest), []).append(band)
    return list(found.values())


def pairs_in(family: Sequence[Band]) -> list[tuple[Band, Band]]:
    """Each co-polarisation of a family, with a cross-polarisation."""
    return [
        (family[co], family[cross]) for co, cross in find_polarisation_pairs([band.polarisation for band in family])
    ]


def other_polarisation(band: Band, among: Sequence[Band]) -> Band | None:
    """The band that shows the same ground under independent speckle."""
    family = next(family for family in families(among) if band in family)
    return next((one for pair in pairs_in(family) if band in pair for one in pair if one != band), None)


@dataclass(frozen=True)
class Inspected:
    variables: tuple[Variable, ...]  # the backscatter
    dataset: xr.Dataset  # everything that came with it. It is empty for a lone array

    @cached_property
    def bands(self) -> list[Band]:
        return bands_of(self.variables)


class Examiner:
    """Tells from samples what labels leave open. An archive has its own, which heeds what earlier runs found."""

    def without_speckle(self, bands: Sequence[Band]) -> list[Band]:
        """Those bands that have no speckle, beside one that has. A matrix is filtered whole, or not at all."""
        found = {band: _smoothness(band) for band in bands} if len(bands) > 1 else {}
        smooth = [band for band, own in found.items() if signs.lacks_speckle(own, list(found.values()))]
        return [band for band in smooth if not is_power_term(band.name)]

    def examined(self, variable: Variable) -> Variable:
        """The variable with its units and all of its nodata known. Units that its values contradict are refused."""
        variable.check_units()
        variable = signs.with_scaling(variable)
        return without_zeros(variable) if has_zero_border(variable, variable.planes) else variable


def _smoothness(band: Band) -> float:
    variable, planes = band.variable, [plane for dates in band.orbits for plane in dates]
    blocks = variable.sampled if band.label is None else sample_values(variable.values, planes)
    if band.polarisation and not any(np.nan_to_num(block).any() for block in blocks):
        return math.nan  # a polarisation that is all fill is still backscatter
    return signs.smoothness(blocks)


BY_SAMPLES = Examiner()


def inspect(
    data: Data, units: str | None = None, nodata: Nodata = None, examiner: Examiner | None = BY_SAMPLES
) -> Inspected:
    """With no ``examiner``, labels alone count, and no pixel is read."""
    if isinstance(data, xr.DataArray) and (terms := terms_along(data)):
        dim, names = terms
        data = xr.Dataset({name: data.isel({dim: index}, drop=True) for index, name in enumerate(names)})
    if isinstance(data, xr.Dataset):
        dataset = data.set_coords(orbit_variables(data))
        variables = [Variable.of(dataset[name], units, nodata) for name in backscatter_of(dataset)]
    else:
        dataset, variables = xr.Dataset(), [Variable.of(data, units, nodata)]
    if examiner is None:
        return Inspected(tuple(variables), dataset)
    return Inspected(tuple(map(examiner.examined, _speckled(variables, examiner))), dataset)


def _speckled(variables: Sequence[Variable], examiner: Examiner) -> Sequence[Variable]:
    """The variables without their bands that have no speckle, if others do have it."""
    passing, kept = examiner.without_speckle(bands_of(variables)), []
    for variable in variables:
        labels = frozenset(band.label for band in passing if band.variable is variable)
        if len(labels) < len(variable.bands):
            kept.append(replace(variable, passing=labels) if labels else variable)
    return kept


def has_zero_border(variable: Variable, planes: Sequence[Plane]) -> bool:
    """In dB, zero is a value. But a corner or an edge that holds nothing else is what lies off the swath."""
    if variable.units != "dB" or 0 in variable.values.nodata or not planes:
        return False
    extent = variable.values.extent
    rows, columns = ({0, (side - _SIDE) // 2, side - _SIDE} for side in extent.shape)
    windows = [
        Window.from_shape((_SIDE, _SIDE), top, left) & extent for top in sorted(rows) for left in sorted(columns)
    ]
    chosen = planes[:: -(-len(planes) // _DATES)]
    blocks = tasks.blocks(variable.values, [Part((plane,), window) for plane in chosen for window in windows])
    if not any(block.size == _SIDE**2 and not block.any() for block in blocks):
        return False
    if not any(np.nan_to_num(block).any() for block in blocks) and not variable.has_values:
        return False
    warn(
        f"{variable.name} has a border of exactly 0 dB, so its zeros are taken for nodata. Give --nodata 0 (nodata=0) "
        "to say so yourself."
    )
    return True


def without_zeros(variable: Variable) -> Variable:
    return replace(variable, values=replace(variable.values, nodata=(*variable.values.nodata, 0.0)))
