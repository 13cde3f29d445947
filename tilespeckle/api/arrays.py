"""Bare arrays whose axis before the rows holds polarisations."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr

from tilespeckle.errors import OptionError
from tilespeckle.io.metadata import names
from tilespeckle.plan.variable import Data, bare_array

_ORBIT = "relative_orbit"  # planes of different orbits are never compared


def with_polarisations(data: object, polarisations: Sequence[str], *, has_dates: bool) -> xr.DataArray:
    """The array with its axes named. The one before the polarisations holds dates, or else unrelated images."""
    if isinstance(data, xr.DataArray | xr.Dataset | xr.DataTree):
        raise OptionError("polarisations is for a bare array. In xarray, name the variables or the bands VV, VH, ….")
    values, given = bare_array(data), np.ravel(polarisations).tolist()
    is_named = all(isinstance(name, str) for name in given) and any(map(names.polarisations, given))
    if not is_named or len(set(given)) < len(given):
        raise OptionError(f"polarisations is {polarisations!r}; it must name each band once, as in ['VV', 'VH'].")
    if values.ndim < 3 or values.shape[-3] != len(given):
        raise OptionError(
            f"polarisations is {given}, so the shape must end in ({len(given)}, rows, columns). It is {values.shape}."
        )
    dims = [*(f"dim_{axis}" for axis in range(values.ndim - 4)), "time", "band", "y", "x"][-values.ndim :]
    array = xr.DataArray(values, {"band": given}, dims)
    array.name = None  # or it would be the name of a Dask graph
    array.encoding["dtype"] = values.dtype  # a mask has turned integers into floats
    if has_dates or "time" not in dims:
        return array
    return array.assign_coords({_ORBIT: ("time", np.arange(1, array.sizes["time"] + 1))})


def like(given: object, result: Data) -> Data:
    """The result for an array of `with_polarisations`, as the kind of array that was given."""
    if isinstance(result, xr.Dataset):
        return result.drop_vars(_ORBIT, errors="ignore")
    assert isinstance(result, xr.DataArray)
    return np.ma.masked_invalid(result.data, copy=False) if np.ma.isMaskedArray(given) else result.data
