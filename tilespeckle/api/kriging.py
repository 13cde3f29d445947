"""The variogram of an image, and its split into the components of factorial kriging."""

from __future__ import annotations

import operator
from functools import partial, reduce

import xarray as xr

from tilespeckle.errors import OptionError, TooLittleDataError
from tilespeckle.filters.kriging import OUTPUT_NAMES, Kriging
from tilespeckle.filters.variogram import DEFAULT_LAGS, Variogram, measure_block_variogram, measure_sample_variogram
from tilespeckle.kernels.simd import LANES
from tilespeckle.plan.measuring import speckle_of
from tilespeckle.plan.variable import Array, Variable
from tilespeckle.speckle import Nodata, NoiseModel
from tilespeckle.tiling import tasks
from tilespeckle.tiling.source import Mapped

_MOST_LAGS = 120  # pairs must fit in a sample block
_BLOCK = (512, 512)


def variogram(
    data: Array, *, lags: int = DEFAULT_LAGS, every_pixel: bool = False, units: str | None = None, nodata: Nodata = None
) -> Variogram:
    """The variogram of amplitude in four directions, to ``lags`` pixels, pooled over the dates.

    The result has ``distance``, ``semivariance`` and ``pairs``, and the fitted ``model``, which the `kriging`
    filter takes. A fixed lattice of blocks is read, unless ``every_pixel`` is set. Chunks do not matter.
    """
    if not isinstance(lags, int) or not 1 <= lags <= _MOST_LAGS:
        raise OptionError(f"lags is {lags!r}; it must be a whole number from 1 to {_MOST_LAGS}.")
    variable = _one_band(data, units, nodata)
    if every_pixel:
        windows = [w.pad((lags, lags)) for w in variable.intensity.extent.align_to(LANES).split(_BLOCK)]
        blocks = (((plane,), window) for plane in variable.planes for window in windows)
        found = reduce(
            operator.add, tasks.sample(variable.intensity, partial(measure_block_variogram, lags=lags), blocks)
        )
    else:
        found = measure_sample_variogram(variable.samples(), lags)
    if not found.pairs.any():
        way_out = "Check `units` and `nodata`" + ("." if every_pixel else ", or set every_pixel=True.")
        raise TooLittleDataError(f"No pair of valid pixels was found in {variable.name}. {way_out}")
    return found


def kriging_components(
    data: Array,
    *,
    noise: NoiseModel | None = None,
    units: str | None = None,
    nodata: Nodata = None,
    **options: object,
) -> xr.Dataset | dict[str, Array]:
    """Split an image by the structures of its variogram. ``options`` are the `kriging` filter's.

    ``nugget``, ``spherical``, ``exponential`` and ``mean`` add up to the amplitude, whatever the input's
    units. ``variance`` is that of the filter's error in amplitude. A DataArray gives a Dataset, lazy if it
    was; a bare array gives a dict of arrays.
    """
    kriging = Kriging.create(options)
    variable = _one_band(data, units, nodata)
    variable.check_units()
    if kriging.needs_fit:
        kriging = kriging.fit(variable.samples())
    if kriging.drop is None:
        kriging = kriging.resolve_drop(noise or speckle_of(variable))
    parts = {
        name: variable.wrap(Mapped(variable.intensity, partial(kriging.compute_output, name), kriging.halo))
        for name in OUTPUT_NAMES
    }
    return xr.Dataset(parts) if isinstance(data, xr.DataArray) else parts


def _one_band(data: Array, units: str | None, nodata: Nodata) -> Variable:
    variable = Variable.of(data, units, nodata)
    if len(variable.bands) > 1:
        bands = ", ".join(map(str, variable.bands))
        raise OptionError(f"{variable.name} has several bands ({bands}), whose variograms differ. Pick one.")
    return variable
