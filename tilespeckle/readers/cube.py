"""Zarr and NetCDF: variables over rows, columns, and optionally time and bands."""

from __future__ import annotations

import itertools
import math
import os
import sys
import threading
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from datetime import datetime
from functools import partial
from io import BufferedReader
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from tilespeckle.dependencies import import_hdf5_backend
from tilespeckle.errors import InputError
from tilespeckle.io.metadata import names
from tilespeckle.io.metadata.conventions import (
    encoding_of,
    has_space,
    orbit_number,
    orbit_variables,
    orbits_of,
    space_dims,
    time_dim,
    times_of,
)
from tilespeckle.io.metadata.georeference import grid_of, places
from tilespeckle.io.metadata.grid import MAX_SIDE, Grid
from tilespeckle.io.metadata.provenance import plain_attrs
from tilespeckle.io.metadata.roles import backscatter_in
from tilespeckle.io.read.evidence import from_label, from_metadata, from_path, variable_name
from tilespeckle.io.read.formats import READERS, Request
from tilespeckle.io.read.layer import Layer, NoImageError
from tilespeckle.io.storage import files, handles, remote
from tilespeckle.io.storage.block_cache import read_blocks
from tilespeckle.io.storage.files import FileVersion
from tilespeckle.io.storage.handles import netcdf_lock
from tilespeckle.io.storage.ranges import RangeFile
from tilespeckle.readers import zarr_stores
from tilespeckle.readers.raster import MAX_BANDS, MAX_BLOCK_BYTES
from tilespeckle.speckle import Values
from tilespeckle.store import reading
from tilespeckle.values import Attributes
from tilespeckle.window import Window

_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
_MAX_SLAB_BYTES = 128 * 2**20
# Attributes that are dropped, because reading applies or invalidates them.
_DROPPED_ATTRIBUTES = frozenset(
    """_FillValue _Unsigned missing_value nodata nodatavals scale_factor add_offset scales offsets
    transform bounds units_reason valid_range valid_min valid_max""".split()  # noqa: SIM905
)

_thread_cache = threading.local()


def _is_netcdf(path: str) -> bool:
    return files.get_suffix(path) in _NETCDF_SUFFIXES and (remote.is_url(path) or not files.is_directory(path))


def _is_directory_store(path: str) -> bool:
    return not _is_netcdf(path) and files.get_suffix(path) != ".zip"


def _get_lock(path: str) -> AbstractContextManager[object]:
    return netcdf_lock if _is_netcdf(path) else nullcontext()


class _Address(NamedTuple):
    """The fields of `Layer.address`. The range of valid values is omitted if none is declared."""

    variable: str
    indices: tuple[tuple[str, int], ...]  # the index along each non-spatial dimension
    spatial_dims: tuple[str, str]
    valid_min: float | None = None
    valid_max: float | None = None

    @property
    def plane(self) -> tuple[int, ...]:
        return tuple(index for _, index in self.indices)


class _Handle:
    def __init__(self, path: str) -> None:
        self.path = path
        with _get_lock(path):
            self.dataset = _open_dataset(path)

    def close(self) -> None:
        with _get_lock(self.path):
            self.dataset.close()


def _open_dataset(path: str) -> xr.Dataset:
    if not _is_netcdf(path):
        return zarr_stores.open_dataset(path)
    if remote.is_url(path):
        stream = BufferedReader(RangeFile(path), 1)
        is_netcdf4 = xr.backends.H5netcdfBackendEntrypoint().guess_can_open(stream)
        options: dict[str, Any] = {"driver_kwds": {"backend": import_hdf5_backend().__name__}} if is_netcdf4 else {}
        return xr.open_dataset(stream, **options, **zarr_stores.RAW_OPEN_OPTIONS)
    return xr.open_dataset(path, engine="netcdf4", **zarr_stores.RAW_OPEN_OPTIONS)


def layers(request: Request) -> list[Layer]:
    path = request.path
    should_verify = request.verify_checksums and not _is_netcdf(path)
    # The manifest is read first, since a run writes it last.
    manifest = reading.read_verified_manifest(path) if should_verify else None
    with _get_lock(path), _open_dataset(path) as stored_dataset:
        dataset = stored_dataset.set_coords(orbit_variables(stored_dataset))
        all_images = [array for array in dataset.data_vars.values() if _is_image(array)]
        if not all_images:
            return _read_group_layers(request)
        largest = max(all_images, key=lambda array: math.prod(array.sizes[dim] for dim in space_dims(array)))
        backscatter_names = backscatter_in(dataset)
        images = []
        for array in all_images:
            if set(space_dims(array)) == set(space_dims(largest)):
                images.append(array)
            else:
                reason = f"its variable {array.name} is on another grid than {largest.name}; open that with xarray"
                request.report_skipped(reason, array.name in backscatter_names)
        if not (manifest or remote.is_url(path)) and (groups := _list_groups(path)):
            request.report_skipped(f"its groups {', '.join(groups[:5])} are not read, only its root", True)
        _check_size(path, dataset, images)
        grid = grid_of(path, dataset, largest)
        cube_layers = []
        for array in images:
            for layer in _create_variable_layers(path, dataset, array, grid, len(images)):
                if manifest:
                    layer = replace(layer, checks=reading.checks_of(manifest, array, _Address(*layer.address).plane))
                cube_layers.append(layer)
        return cube_layers


def _list_groups(path: str) -> list[str]:
    if not _is_netcdf(path):
        return sorted(name for name in zarr_stores.open_group(path).group_keys() if not name.startswith("."))
    if remote.is_url(path):
        return []
    import netCDF4

    with netCDF4.Dataset(path) as file:
        return list(file.groups)


def _read_group_layers(request: Request) -> list[Layer]:
    """Return the layers of an EOPF product. Raise for any other cube that has no image in its root group."""
    path = request.path
    if not _is_netcdf(path) and (eopf_layers := READERS["eopf"].layers(request)):
        return eopf_layers
    if groups := _list_groups(path):
        hint = "Open one of them with xarray" if _is_netcdf(path) else "Pass the path of one of them"
        raise NoImageError(f"{path} has no image in its root, only the groups {', '.join(groups[:5])}. {hint}.")
    raise NoImageError(f"{path} contains no numeric variable with row and column dimensions.")


def _is_image(array: xr.DataArray) -> bool:
    is_stored = "virtual_band_expression" not in array.attrs  # SNAP stores only the formula of such a band
    return array.dtype.kind in "buifc" and has_space(array) and is_stored and not str(array.name).endswith("_bnds")


def _check_size(path: str, dataset: xr.Dataset, images: list[xr.DataArray]) -> None:
    for array in images:
        height, width = (array.sizes[dim] for dim in space_dims(array))
        Grid((height, width)).check_size(path)
        chunk_bytes = math.prod(array.encoding.get("preferred_chunks", {}).values()) * array.dtype.itemsize
        if array.size > MAX_BANDS * height * width or chunk_bytes > MAX_BLOCK_BYTES:
            raise InputError(
                f"{path} declares {array.size // (height * width):,} images of {array.name} in chunks of "
                f"{chunk_bytes:,} bytes; the limits are {MAX_BANDS:,} and {MAX_BLOCK_BYTES >> 30} GiB."
            )
    if _is_netcdf(path) and not remote.is_url(path) and _is_truncated(path, images):
        raise InputError(f"{path} is truncated. Copy or fetch it again.")


def _is_truncated(path: str, images: list[xr.DataArray]) -> bool:
    """Return whether `path` is a truncated classic NetCDF file. netCDF4 reads zeros past the end, but SciPy raises."""
    magic = files.read_range(path, 0, 4)
    if magic not in (b"CDF\x01", b"CDF\x02"):
        return magic == b"CDF\x05" and os.path.getsize(path) < sum(array.nbytes for array in images)
    from scipy.io import netcdf_file

    try:
        netcdf_file(path, mmap=True).close()
    except ValueError:
        return True
    return False


def _create_variable_layers(
    path: str, dataset: xr.Dataset, array: xr.DataArray, grid: Grid, image_count: int
) -> Iterator[Layer]:
    """Yield a layer for each plane of `array`, which is one of the `image_count` images of `dataset` on `grid`."""
    name = str(array.name)
    spatial_dims = space_dims(array)
    time_name = time_dim(array)
    other_dims = [dim for dim in array.dims if dim not in spatial_dims]
    chunks = array.encoding.get("preferred_chunks", {})
    nodata, scale, offset = encoding_of(array)
    # SNAP always declares a nodata value. In ZNAP, it applies only if `no_data_value_used` is set.
    if not array.attrs.get("no_data_value_used", "znap_format" not in array.attrs):
        nodata = ()
    dtype = array.dtype
    if str(array.attrs.get("_Unsigned")).lower() == "true" and dtype.kind == "i":
        dtype = np.dtype(f"u{dtype.itemsize}")
        nodata = tuple(value % 256**dtype.itemsize for value in nodata)
    times = _read_times(array, time_name)
    orbits = orbits_of(array)
    stamp_by_chunk = {None: files.get_version(path)} if _is_netcdf(path) else zarr_stores.get_array_stamps(path, name)
    attrs = plain_attrs(
        {key: value for key, value in array.attrs.items() if key not in _DROPPED_ATTRIBUTES and not places(key)}
    )
    scalar_coords = {key: value.values for key, value in array.coords.items() if not value.ndim}
    tags = {key: value for key, value in dataset.attrs.items() if key != "units" or image_count == 1} | scalar_coords
    valid_range = _get_valid_range(array.attrs) if dtype.kind != "c" else ()
    block_shape = chunks.get(spatial_dims[0], 1), chunks.get(spatial_dims[1], 1)

    for plane in itertools.product(*(range(array.sizes[dim]) for dim in other_dims)):
        indices = dict(zip(other_dims, plane, strict=True))
        band_labels = [
            _format_band_label(array, dim, index)
            for dim, index in indices.items()
            if dim != time_name and array.sizes[dim] > 1
        ]
        should_omit_name = name.startswith("__xarray") or (band_labels and image_count == 1)
        label = "_".join(band_labels if should_omit_name else [name, *band_labels])
        chunk_index = None
        if other_dims and array.dims[0] == other_dims[0]:
            chunk_index = plane[0] // chunks.get(other_dims[0], 1)
        stamp = stamp_by_chunk.get(chunk_index) or stamp_by_chunk[None]
        index_pairs = tuple((str(dim), index) for dim, index in indices.items())
        address = name, index_pairs, tuple(map(str, spatial_dims)), *valid_range
        layer = Layer(path, "cube", stamp, grid, dtype.name, block_shape, address=address, label=label, attrs=attrs)
        layer = layer.fill_missing("declared", nodata=nodata, scale=scale, offset=offset)
        if time_name is not None:
            step = indices[time_name]
            orbit = orbits[step] if orbits else orbit_number(scalar_coords.get("relative_orbit"))
            layer = replace(layer, step=step).fill_missing("a coordinate", time=times[step], orbit=orbit)
        layer = from_metadata(from_label(layer), array.attrs, "the variable's attributes")
        if image_count > 1 or band_labels:
            layer = layer.fill_missing("the variable's name", variable=variable_name(label))
        layer = from_path(layer, tags)
        if time_name is not None and layer.time != times[indices[time_name]] and len(times) > 1:
            layer = replace(layer, time=None)  # a single date from a name or a tag cannot apply to every time step
        elif time_name is None and any(time_dim(other) for other in dataset.data_vars.values() if _is_image(other)):
            layer = replace(layer, time=None)
        yield layer


def _format_band_label(array: xr.DataArray, dim: Hashable, index: int) -> str:
    value = array[dim].values[index] if dim in array.coords else index + 1
    text = value.decode() if isinstance(value, bytes) else str(value)
    return f"{dim}_{text}" if text.isdigit() else text


def _read_times(array: xr.DataArray, time_name: Hashable | None) -> list[datetime | None]:
    """Return the time of each step of `array` along the dimension `time_name`, with None where it is unknown."""
    if time_name is None:
        return []
    step_count = array.sizes[time_name]
    if step_count <= MAX_SIDE and (times := times_of(array)) is not None:
        return times.astype("datetime64[us]").tolist()
    if time_name not in array.coords or step_count > MAX_SIDE:
        return [None] * step_count
    return [names.parse_time(value) for value in array[time_name].values]


def stamps(layer: Layer) -> Iterable[FileVersion]:
    if _is_netcdf(layer.path):
        return [files.get_version(layer.path)]
    return zarr_stores.get_array_stamps(layer.path, _Address(*layer.address).variable).values()


def _get_handle_stamp(layer: Layer) -> FileVersion:
    """Return the stamp under which the open handle of `layer` is cached.

    In a local Zarr store it is that of the variable's metadata, so that dates with different stamps share a handle.
    """
    if remote.is_url(layer.path) or not _is_directory_store(layer.path):
        return layer.stamp
    array_directory = os.path.join(layer.path, _Address(*layer.address).variable)
    metadata_paths = (os.path.join(array_directory, name) for name in (".zarray", "zarr.json"))
    return files.get_version(next(filter(files.exists, metadata_paths), layer.path))


def _get_valid_range(attrs: Attributes) -> tuple[float, ...]:
    """Return the minimum and maximum valid stored value, or an empty tuple if `attrs` declares neither."""
    if "_Unsigned" in attrs or not {"valid_range", "valid_min", "valid_max"} & attrs.keys():
        return ()
    valid_min = attrs.get("valid_min", -sys.float_info.max)
    valid_max = attrs.get("valid_max", sys.float_info.max)
    return tuple(map(float, attrs.get("valid_range", (valid_min, valid_max))))


def read(layer: Layer, window: Window) -> Values:
    address = _Address(*layer.address)
    if layer.checks:
        values = reading.read(layer, address.variable, address.plane, window)
    else:
        values = _read_unverified(layer, window)
    if address.valid_min is None:
        return values
    return np.ma.masked_outside(values, np.float64(address.valid_min), np.float64(address.valid_max), copy=False)


def _read_unverified(layer: Layer, window: Window) -> Values:
    """Return the stored values of `layer` in `window`, read through xarray without verifying checksums."""
    name, indices, spatial_dims, _, _ = _Address(*layer.address)
    with (
        _get_lock(layer.path),
        handles.acquire_handle((layer.path, _get_handle_stamp(layer)), lambda: _Handle(layer.path)) as handle,
    ):
        variable = handle.dataset.variables[name]

        def fetch_window(indexers: Mapping[str, Any], block_window: Window) -> Values:
            subset = variable.isel({**indexers, **dict(zip(spatial_dims, block_window.slices, strict=True))}).load()
            values = subset.transpose(*(dim for dim in indexers if dim in subset.dims), *spatial_dims).values
            return np.require(values, layer.dtype, ["C", "W"])

        chunks = variable.encoding.get("preferred_chunks", {})
        chunk_sizes = {dim: chunks.get(dim, 1) for dim, _ in indices}
        planes_per_chunk = math.prod(chunk_sizes.values())
        if planes_per_chunk == 1 or planes_per_chunk * window.size * variable.dtype.itemsize > _MAX_SLAB_BYTES:
            shape = variable.sizes[spatial_dims[0]], variable.sizes[spatial_dims[1]]
            cache_key = layer.path, layer.stamp, layer.address
            fetch_plane = partial(fetch_window, dict(indices))
            return read_blocks(fetch_plane, cache_key, shape, layer.blocks, layer.dtype, window)

        # A chunk contains several dates, so the thread caches them all for its next reads.
        chunk_slices = {}
        for dim, index in indices:
            start = index - index % chunk_sizes[dim]
            chunk_slices[dim] = slice(start, start + chunk_sizes[dim])
        slab_key = layer.path, layer.stamp, name, chunk_slices, window
        if getattr(_thread_cache, "key", None) != slab_key:
            _thread_cache.slab = fetch_window(chunk_slices, window)
            _thread_cache.key = slab_key
        return _thread_cache.slab[tuple(index % chunk_sizes[dim] for dim, index in indices)].copy()
