"""``data.speckle``: the main functions as methods of a DataTree, a Dataset or a DataArray."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, cast

import xarray as xr

if TYPE_CHECKING:
    from tilespeckle.filters.base import Filter
    from tilespeckle.speckle import NoiseModel


@xr.register_datatree_accessor("speckle")
@xr.register_dataset_accessor("speckle")
@xr.register_dataarray_accessor("speckle")
class SpeckleAccessor[Labelled: (xr.DataTree, xr.Dataset, xr.DataArray)]:
    def __init__(self, data: Labelled) -> None:
        self._data: Labelled = data

    def despeckle(self, filter: str | Filter | None = None, **options: Any) -> Labelled:
        """See `tilespeckle.despeckle`."""
        from tilespeckle.api.despeckle import despeckle

        return despeckle(self._data, filter, **options)

    def estimate_noise(
        self, **options: Any
    ) -> NoiseModel | Mapping[Hashable, NoiseModel | Mapping[Hashable, NoiseModel]]:
        """See `tilespeckle.estimate_noise`."""
        from tilespeckle.api.estimate import estimate_noise

        return estimate_noise(cast(Any, self._data), **options)  # which refuses a tree
