"""``estimate_noise``: xarray in, noise models out."""

from __future__ import annotations

from collections.abc import Hashable
from typing import overload

import xarray as xr

from tilespeckle.plan.inspection import inspect
from tilespeckle.plan.measuring import Survey
from tilespeckle.plan.variable import Array, Data
from tilespeckle.speckle import Nodata, NoiseModel

OfArray = NoiseModel | dict[Hashable, NoiseModel]


@overload
def estimate_noise(
    data: xr.Dataset, *, units: str | None = ..., nodata: Nodata = ..., every_pixel: bool = ...
) -> dict[Hashable, OfArray]: ...
@overload
def estimate_noise(
    data: Array, *, units: str | None = ..., nodata: Nodata = ..., every_pixel: bool = ...
) -> OfArray: ...
def estimate_noise(
    data: Data, *, units: str | None = None, nodata: Nodata = None, every_pixel: bool = False
) -> OfArray | dict[Hashable, OfArray]:
    """Estimate the looks and the correlation of the speckle, by the scatterplot method.

    An array gives a `NoiseModel`. A Dataset gives a mapping from variable to model, and an array of
    several bands one from band to model; `despeckle` takes any of these as ``noise``.

    It rests on ratios of dates if there are any, else on the ratio of a co- and a cross-polarisation, else on the
    image alone; the model's ``basis`` says which. ``rho_t`` counts all that lasts between dates, texture included.

    Parameters
    ----------
    data
        A Dataset, a DataArray, or a bare array.
    units, nodata
        As for `despeckle`.
    every_pixel
        Read everything, instead of a bounded sample.
    """
    inspected = inspect(data, units, nodata)
    survey = Survey(inspected.bands, every_pixel=every_pixel)
    models: dict[Hashable, OfArray] = {}
    for variable in inspected.variables:
        own = {band.label: survey.noise(band) for band in inspected.bands if band.variable is variable}
        models[variable.array.name] = own if len(own) > 1 else own.popitem()[1]
    return models if inspected.dataset else models.popitem()[1]
