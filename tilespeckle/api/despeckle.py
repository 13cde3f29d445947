"""``despeckle``: xarray in, xarray out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, cast, overload

import dask
import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from tilespeckle.api import arrays
from tilespeckle.errors import TilespeckleError
from tilespeckle.filters.base import Filter
from tilespeckle.io.metadata.conventions import ERROR_SUFFIX, dims_of_array, orbit_variables
from tilespeckle.io.read.layer import UNNAMED
from tilespeckle.pipeline.settings import Settings
from tilespeckle.plan.inspection import Inspected
from tilespeckle.plan.matrices import terms_along, with_covariance
from tilespeckle.plan.plan import Output, Plan
from tilespeckle.plan.settling import inspect_for, plan_for
from tilespeckle.plan.tensors import convert_to_tensor, is_tensor
from tilespeckle.plan.trees import nodes_to_filter
from tilespeckle.plan.variable import Array, Data, Variable, bare_array
from tilespeckle.speckle import Nodata, NoiseArgument
from tilespeckle.tiling import tasks
from tilespeckle.tiling.devices import check_device
from tilespeckle.tiling.graph import lazy


@overload
def despeckle(
    data: Data, filter: str | Filter | None = None, *, uncertainty: Literal[True], **options: Any
) -> xr.Dataset: ...


@overload
def despeckle[SameKind: (xr.DataTree, xr.Dataset, xr.DataArray, np.ndarray, da.Array)](
    data: SameKind,
    filter: str | Filter | None = None,
    *,
    temporal: str | None = None,
    span: int | None = None,
    looks: float | None = None,
    noise: NoiseArgument = None,
    units: str | None = None,
    output_units: str | None = None,
    nodata: Nodata = None,
    tile: int | tuple[int, int] | None = None,
    covariance: bool = False,
    uncertainty: Literal[False] = False,
    polarisations: Sequence[str] | None = None,
    device: str | None = None,
    **options: object,
) -> SameKind: ...


@overload
def despeckle(data: ArrayLike, filter: str | Filter | None = None, **options: Any) -> Any: ...


def despeckle(
    data: Any,
    filter: str | Filter | None = None,
    *,
    temporal: str | None = None,
    span: int | None = None,
    looks: float | None = None,
    noise: NoiseArgument = None,
    units: str | None = None,
    output_units: str | None = None,
    nodata: Nodata = None,
    tile: int | tuple[int, int] | None = None,
    covariance: bool = False,
    uncertainty: bool = False,
    polarisations: Sequence[str] | None = None,
    device: str | None = None,
    **options: object,
) -> Any:
    """Remove the speckle from an image or a time series.

    The result is the kind of object that was given, in float32, with NaN for nodata. It is lazy if the input
    is: only a bounded sample is read now, and nothing at all if both ``units`` and ``noise`` are given. A selection
    from a lazy result computes only its own pixels.

    Parameters
    ----------
    data
        A Dataset, a DataArray, a DataTree, or a bare array: NumPy's, Dask's, PyTorch's, or anything with ``__array__``,
        which gives a NumPy array. A tensor gives a tensor on its device, without a gradient.
        One of three dimensions is (time, y, x). Each node of a tree is filtered by itself.
        Whatever is not backscatter passes through. The terms of a polarimetric matrix are filtered together.
    filter
        The name of a spatial filter. The default is ``"learned"``, or ``"dct"`` for noise beyond its range.
    temporal
        How dates help each other: ``"neighbours"``, ``"geometric"``, ``"quegan"`` or ``"none"``. The default is
        ``"neighbours"`` for ``"learned"``, and ``"geometric"`` for other filters, which do not keep small changes.
    span
        Pool ``span`` dates, and none later than the one that is filtered, instead of all dates.
    looks
        The equivalent number of looks, for every pixel. By default it is estimated, and followed where it varies.
    noise
        A `NoiseModel`, or a mapping from variable to model as `estimate_noise` returns. It holds for
        every pixel, and its ``rho_t`` is honoured. By default, whatever lasts through the dates is kept.
    units
        ``"intensity"``, ``"amplitude"`` or ``"dB"``. By default they follow from labels, or else from values.
    output_units
        The units of the result. By default those of the input; complex input gives intensity.
    nodata
        A value, or several, that mean nodata besides those declared. In linear units, 0 stands for negatives too.
    tile
        The side of a tile in pixels, or (rows, columns). It never changes the result.
    covariance
        Form a covariance matrix from the complex channels of a Dataset, such as VV and VH of an SLC, and filter that.
    uncertainty
        Add the standard error of each filtered pixel in dB, as a variable such as ``VV_error``. The result is then a
        Dataset, whatever was given. Only ``"learned"`` tells errors.
    polarisations
        The names along the axis before the rows of a bare array, such as ``["VV", "VH"]``. The axis before that
        holds dates. With ``temporal="none"`` it holds unrelated images instead, which share one estimate of the noise.
    device
        Where the networks of ``"learned"`` run: ``"cpu"`` (the default), or through PyTorch ``"cuda"``, ``"cuda:1"``
        or ``"torch:cpu"``. With an active Dask client, a lazy input needs the device on the workers only.
    **options
        The filter's own, such as ``window=7``.
    """
    settings = Settings.of(
        filter,
        temporal,
        filter_options=options,
        span=span,
        looks=looks,
        noise=noise,
        units=units,
        output_units=output_units,
        nodata=nodata,
        tile=tile,
        uncertainty=uncertainty,
        covariance=covariance,
        device=device,
    )
    if not is_tensor(data):
        return _despeckle_any_kind(data, settings, polarisations)
    result = _despeckle_any_kind(bare_array(data), settings, polarisations)
    return convert_to_tensor(result, like=data) if isinstance(result, np.ndarray) else result


def _despeckle_any_kind(data: Any, settings: Settings, polarisations: Sequence[str] | None) -> Data | xr.DataTree:
    if polarisations is not None:
        named = arrays.with_polarisations(data, polarisations, has_dates=settings.pools)
        return arrays.like(data, _despeckled(named, settings))
    if isinstance(data, xr.DataTree):
        return _despeckled_tree(data, settings)
    return _despeckled(data, settings)


def _despeckled_tree(tree: xr.DataTree, settings: Settings) -> xr.DataTree:
    result = tree.copy()
    nodes = {node.path: node for node in result.subtree}
    for path in nodes_to_filter(result, settings):
        try:
            nodes[path].dataset = cast(xr.Dataset, _despeckled(nodes[path].to_dataset(), settings))
        except TilespeckleError as error:
            error.args = (f"In the node {path}: {error}",)
            raise
    return result


def _despeckled(data: Data, settings: Settings) -> Data:
    check_device(settings.device, is_in_memory=not dask.is_dask_collection(data))
    if settings.covariance:
        data = with_covariance(data, settings.nodata)
        settings = replace(settings, nodata=None)
    inspected = inspect_for(data, settings)
    return carried_out(data, inspected, plan_for(inspected, settings), settings)


def carried_out(data: Data, inspected: Inspected, plans: Sequence[Plan], settings: Settings) -> Data:
    """The input with the results of its plans in place of their variables."""
    results = {output.name: array for plan in plans for output, array in _results(plan, settings)}
    if isinstance(data, xr.Dataset):
        keys = {str(key): key for key in inspected.dataset}
        # A result has the coordinates of its input. Without them, xarray has nothing to align.
        by_key = {keys.get(name, name): xr.as_variable(array) for name, array in results.items()}
        return inspected.dataset.assign(by_key).reset_coords(orbit_variables(data))
    if settings.uncertainty:
        (variable,), (filtered, error) = inspected.variables, results.values()
        name = UNNAMED if variable.array.name is None else variable.name
        dims = data.dims if isinstance(data, xr.DataArray) else dims_of_array(variable.given.shape)
        both = {name: filtered, name + ERROR_SUFFIX: error}
        return xr.Dataset({key: one if isinstance(one, xr.DataArray) else (dims, one) for key, one in both.items()})
    if not isinstance(data, xr.DataArray) or (terms := terms_along(data)) is None:
        (result,) = results.values()
        return result
    # The bands share one set of attributes, so those that pass through lose their scale and their marks of nodata too.
    dim, names = terms
    passing = {name: Variable.of(inspected.dataset[name]) for name in names if str(name) not in results}
    bands = {
        name: passing[name].wrap(passing[name].values) if name in passing else results[str(name)] for name in names
    }
    whole = Variable.of(data)
    values = xr.Dataset(bands).to_dataarray(dim).transpose(*whole.array.dims).data
    return whole.wrap_values(values, plans[0].attributes(plans[0].outputs[0]))


def _results(plan: Plan, settings: Settings) -> list[tuple[Output, Array]]:
    """Each result of a plan: computed now if the input is in memory, and otherwise lazy."""
    computed = tasks.compute(plan.source, settings.tile) if tasks.is_in_memory(plan.source) else None
    results = []
    for output in plan.outputs:
        source = plan.result(output)
        values = lazy(source, settings.tile) if computed is None else computed[output.place]
        if values.dtype != source.dtype:  # a power that was computed beside complex cross terms
            values = values.real.copy()
        results.append((output, output.variable.wrap_values(values, plan.attributes(output))))
    return results
