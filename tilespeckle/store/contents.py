"""What is to be written: images, which tasks read tile by tile, and the small variables that label them."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np
import xarray as xr

from tilespeckle.errors import InputError, warn
from tilespeckle.io.metadata import conventions
from tilespeckle.io.metadata.georeference import grid_of, places
from tilespeckle.io.metadata.grid import PIXEL_INDICES, Grid
from tilespeckle.io.metadata.provenance import plain, plain_attrs, plain_variable
from tilespeckle.io.metadata.source_paths import list_source_paths
from tilespeckle.io.read.layer import UNNAMED
from tilespeckle.io.read.mosaic import Mosaic
from tilespeckle.io.storage.folder import Directory
from tilespeckle.io.storage.input_paths import INPUT_PATHS, InputPaths
from tilespeckle.pipeline.radiometry import Decoded
from tilespeckle.store.origin import Origin, Planned
from tilespeckle.tiling.chunks import Chunks, get_tile_shape
from tilespeckle.tiling.geometry import choose_tile
from tilespeckle.tiling.graph import source_of
from tilespeckle.tiling.memory import check_loadable
from tilespeckle.tiling.source import InMemory, Source
from tilespeckle.values import Json
from tilespeckle.version import __version__
from tilespeckle.window import Shape

_REFERENCE = "spatial_ref"
_MAX_NAME_BYTES = 255  # of a directory name
_SCALING = ("scale_factor", "add_offset")
_PACKING = (*conventions.NODATA_KEYS, *_SCALING)


@dataclass(frozen=True)
class OutputArray:
    """An array over rows and columns."""

    dims: tuple[Hashable, ...]
    source: Source
    attrs: Json
    tile: Shape
    is_coordinate: bool = False
    origin: Origin | None = None


@dataclass(frozen=True)
class Contents:
    images: dict[str, OutputArray]
    small_variables: xr.Dataset  # in memory, with plain attributes
    grid: Grid
    time: Hashable | None
    inputs: tuple[str, ...]

    @classmethod
    def of(cls, dataset: xr.Dataset) -> Contents:
        largest = max(dataset.data_vars.values(), key=lambda array: array.size)
        space = conventions.space_dims(largest)
        if not largest.size or largest.dtype.kind not in "biufc":
            raise InputError(f"There is nothing to write: {largest.name} holds no image of numbers.")
        dataset = _centred(dataset, (dataset.attrs | largest.attrs).get("transform"), space)
        largest = dataset[largest.name]
        grid = grid_of("the data", dataset, largest.assign_attrs(largest.encoding | largest.attrs))

        _warn_if_cut_unseen(grid, largest)

        images, small = {}, {}
        for name, variable in dataset.variables.items():
            _check_name(name)
            if set(space) <= set(variable.dims) and variable.dtype.kind in "biufc":
                images[str(name)] = _output_array(dataset[name], space, name in dataset.coords)
            else:
                small[name] = plain_variable(variable)
                small[name].attrs = _normalize_packing(name, small[name].attrs, variable.dtype)
        coordinates = {name: small.pop(name) for name in list(small) if name in dataset.coords}
        fresh = grid.coordinates()
        for name, dim in zip(PIXEL_INDICES, space, strict=True):
            coordinates.pop(name, None)
            coordinates |= {name: xr.Variable((dim,), *fresh[name][1:])} if name in fresh else {}
        if grid == Grid(grid.shape) and {"gcps", "rpcs", "GeoTransform"} & {*dataset.get(_REFERENCE, largest).attrs}:
            coordinates.pop(_REFERENCE, None)  # it no longer holds
        if reference := fresh.get(_REFERENCE):
            coordinates[_REFERENCE] = xr.Variable(*reference)
            small.pop(_REFERENCE, None)

        read = [path for image in images.values() for path in image.source.paths]
        encodings = [dataset.encoding, *(variable.encoding for variable in dataset.variables.values())]
        read += [encoding["source"] for encoding in encodings if "source" in encoding]
        inputs = tuple(dict.fromkeys(path for path in read if isinstance(path, str)))
        attrs = {"sources": plain(inputs)} | plain_attrs(dataset.attrs) | {"tilespeckle_version": __version__}
        small_variables = xr.Dataset(small, coordinates, attrs)
        named = (path for path in np.ravel(dataset.attrs.get("sources", [])).tolist() if isinstance(path, str))
        opened = (*dataset.encoding.get(INPUT_PATHS, ()), *list_source_paths(dataset))
        return cls(images, small_variables, grid, conventions.time_dim(largest), (*inputs, *named, *opened))

    def check_apart(self, output: Directory) -> None:
        """Refuse an output that is an input, holds one, or lies within one."""
        InputPaths(dict.fromkeys(self.inputs)).check_output(output.url)


def as_dataset(data: object) -> xr.Dataset:
    if isinstance(data, xr.DataTree):
        raise InputError("A DataTree is written one node at a time, as in write(tree['up'].to_dataset(), 'up.zarr').")
    if not isinstance(data, xr.Dataset | xr.DataArray) and hasattr(data, "__array__") and np.ndim(data) in (2, 3):
        data = xr.DataArray(data if isinstance(data, da.Array) else np.asanyarray(data))
        data = data.rename(dict(zip(data.dims, conventions.dims_of_array(data.shape), strict=True)))
    if isinstance(data, xr.DataArray):
        # An unnamed array gets the name of its Dask graph, as stackstac's do. That is not used as a variable name.
        named = data.name is not None and not re.fullmatch(r".*-[0-9a-f]{32}", str(data.name))
        data = data.to_dataset(name=data.name if named else UNNAMED)
    if not isinstance(data, xr.Dataset) or not data.data_vars:
        raise InputError(f"Expected a Dataset with variables, or a DataArray, but got {type(data).__name__}.")
    for array in data.data_vars.values():
        check_loadable(array)
    return data


def _warn_if_cut_unseen(grid: Grid, array: xr.DataArray) -> None:
    """Without coordinates nothing tells where an image was cut. But its control points then reach beyond it."""
    has_coordinates = any(name in array.coords for name in (*PIXEL_INDICES, *conventions.space_dims(array)))
    if grid.gcps and not has_coordinates and (np.max(grid.gcps, axis=0)[:2] > np.add(grid.shape, 1)).any():
        warn(
            "The control points reach beyond the image. If it was cut, they no longer fit it, and it is misplaced. "
            "Open it with tilespeckle.open_stack before you cut it, and they will follow."
        )


def _check_name(name: Hashable) -> None:
    if not isinstance(name, str) or not name or name.startswith((".", "__")) or set(name) & set("/\\\0"):
        raise InputError(f"{name!r} cannot name a variable on disk. Rename it to text without slashes.")
    if name == "zarr.json" or re.search(r"[\ud800-\udfff]", name) or len(name.encode()) > _MAX_NAME_BYTES:
        raise InputError(
            f"{name!r} cannot name a variable on disk. Rename it to valid Unicode of at most {_MAX_NAME_BYTES} "
            "bytes, other than zarr.json."
        )


def _centred(dataset: xr.Dataset, transform: Sequence[float] | None, space: tuple[Hashable, Hashable]) -> xr.Dataset:
    """Move coordinates from pixel corners, as stackstac gives them, to the centres that readers of Zarr expect."""
    if transform is None or len(transform) < 6 or not set(space) <= set(dataset.coords):
        return dataset
    axes = {space[0]: (transform[4], transform[5]), space[1]: (transform[0], transform[2])}
    for dim, (step, edge) in axes.items():
        place = (dataset[dim].values - edge) / step if step else np.array([0.5])
        if np.abs(place - np.rint(place[0]) - np.arange(place.size)).max() > 0.01:
            return dataset
    return dataset.assign_coords(
        {dim: (dim, dataset[dim].values + step / 2, dataset[dim].attrs) for dim, (step, _) in axes.items()}
    )


def _output_array(array: xr.DataArray, space: tuple[Hashable, Hashable], is_coordinate: bool) -> OutputArray:
    array = array.transpose(..., *space)
    source = source_of(array.data)
    tile = choose_tile(source) if isinstance(source, Chunks | InMemory) else get_tile_shape(array.data)
    attrs = {key: value for key, value in array.attrs.items() if not places(key)}
    if array.dtype.kind in "fc":
        if (packing := conventions.encoding_of(array)) != ((), 1, 0):
            source = Decoded(source, *packing)
        attrs = {key: value for key, value in attrs.items() if key not in _PACKING}
    elif array.dtype.kind in "iu":  # astype keeps a nodata attribute, such as NaN, that the new type cannot represent
        stale_keys = [key for key in conventions.NODATA_KEYS if not _is_representable(attrs.get(key), array.dtype)]
        attrs = {key: value for key, value in attrs.items() if key not in stale_keys}
    attrs = _normalize_packing(array.name, plain_attrs(attrs), array.dtype)
    return OutputArray(array.dims, source, attrs, tile, is_coordinate, _origin_of(source))


def _normalize_packing(name: Hashable, attrs: Json, dtype: np.dtype) -> Json:
    """Return `attrs` with a scale and an offset that CF readers can apply. Times and text cannot be scaled."""
    if dtype.kind not in "biufc":
        return {key: value for key, value in attrs.items() if key not in _SCALING}
    numbers = {}
    for key in (key for key in _SCALING if not isinstance(attrs.get(key, 0), int | float)):
        try:
            numbers[key] = float(np.asarray(attrs[key]).item())
        except (TypeError, ValueError):
            raise InputError(
                f"The attribute {key} of {name} is {attrs[key]!r}; it must be one number. Correct or remove it."
            ) from None
    return attrs | numbers


def _is_representable(value: object, dtype: np.dtype) -> bool:
    """Whether ``value`` is in the range of an integer type. Anything but a number is not judged."""
    limits = np.iinfo(dtype)
    return not isinstance(value, int | float | np.integer | np.floating) or bool(limits.min <= value <= limits.max)


def _origin_of(source: Source) -> Origin | None:
    if isinstance(source, Planned):
        return source.origin
    return Origin.of_files(source) if isinstance(source, Mosaic) else None
