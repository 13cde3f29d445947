"""The files that an xarray object was opened from, according to its encodings."""

from __future__ import annotations

import xarray as xr


def list_source_paths(data: xr.Dataset | xr.DataArray) -> list[str]:
    """xarray and rioxarray put one path in `encoding["source"]`, and `open_stack` puts a tuple of paths there."""
    variables = data.variables if isinstance(data, xr.Dataset) else data.coords.variables
    sources = (owner.encoding.get("source") for owner in (data, *variables.values()))
    paths = (path for source in sources for path in (source if isinstance(source, tuple) else [source]))
    return list(dict.fromkeys(path for path in paths if isinstance(path, str)))
