"""NetCDF-4: one file, with the variables, coordinates and attributes that a Zarr store would have."""

from __future__ import annotations

import json
import re
import unicodedata
import uuid
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import netCDF4
import numpy as np
import xarray as xr

from tilespeckle.errors import warn
from tilespeckle.io.storage import io_errors
from tilespeckle.io.storage.folder import Directory
from tilespeckle.io.storage.handles import netcdf_lock
from tilespeckle.progress import Progress
from tilespeckle.store.blueprint import Blueprint, wrap_format_errors
from tilespeckle.store.export import Staging, get_export_dtype, real_parts
from tilespeckle.store.layout import Layout
from tilespeckle.store.records import Slot
from tilespeckle.store.writer import Outcome
from tilespeckle.tiling.tasks import map_parts
from tilespeckle.values import Attributes, Json

_STAGED_FILE_NAME = "whole.nc"
_MAX_NAME_BYTES = 240  # the limit of 256, minus a margin for suffixes
# A name starts with a letter, a digit, an underscore or a non-ASCII character, and does not end in a space.
_ILLEGAL_CHARACTER_PATTERN = re.compile(r"^[^\w\x80-\U0010ffff]|[/\x00-\x1f\x7f\ud800-\udfff]| \Z")


class _Image(NamedTuple):
    """One variable of the file. A complex image becomes two variables."""

    name: str
    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    attrs: Json
    layout: Layout
    slots: list[Slot]
    part: str
    coordinates: tuple[str, ...]


@dataclass(frozen=True)
class _Converter:
    staging: Staging
    small_variables: xr.Dataset

    def convert_images(self, images: list[_Image]) -> None:
        with self.staging.draft_of(_STAGED_FILE_NAME) as draft_path, netcdf_lock:
            try:
                with netCDF4.Dataset(draft_path, "w") as file:
                    self.small_variables.dump_to_store(xr.backends.NetCDF4DataStore(file))
                    for image in images:
                        self._write_image(image, file)
            except (RuntimeError, OSError) as error:
                raise self.staging.failure(io_errors.format_root_cause(error)) from error
            self.staging.lock.check()

    def check_metadata(self, images: list[_Image]) -> None:
        """Write the metadata of `images` to memory, so that any that NetCDF rejects raises before the first tile."""
        with netcdf_lock, wrap_format_errors(), _create_in_memory() as file:
            self.small_variables.dump_to_store(xr.backends.NetCDF4DataStore(file))
            for image in images:
                self._create_variable(image, file)

    def _create_variable(self, image: _Image, file: netCDF4.Dataset) -> netCDF4.Variable:
        dims = [str(dim) for dim in image.dims]
        attrs = dict(image.attrs)
        for dim, size in zip(dims, image.shape, strict=True):
            if dim not in file.dimensions:
                file.createDimension(dim, size)
        dtype = get_export_dtype(image.layout.dtype)
        if dtype.kind == "b":  # booleans are encoded as xarray does
            dtype = np.dtype(np.int8)
            attrs["dtype"] = "bool"
        if image.coordinates:
            attrs["coordinates"] = " ".join(image.coordinates)
        fill_value = attrs.pop("_FillValue", np.nan if dtype.kind == "f" else False)
        chunk_shape = (1,) * (len(dims) - 2) + image.layout.chunk
        variable = file.createVariable(
            image.name, dtype, dims, "zlib", complevel=1, fletcher32=True, chunksizes=chunk_shape, fill_value=fill_value
        )
        variable.setncatts(attrs)
        return variable

    def _write_image(self, image: _Image, file: netCDF4.Dataset) -> None:
        variable = self._create_variable(image, file)
        variable.set_auto_maskandscale(False)
        variable.set_var_chunk_cache(size=0)  # each chunk is written once, in full
        for slot in image.slots:
            for cell, values in self.staging.cells(slot, image.layout):
                variable[(*slot.plane, *cell.slices)] = getattr(values, image.part).astype(variable.dtype, copy=False)


def _create_in_memory() -> netCDF4.Dataset:
    return netCDF4.Dataset(f"{uuid.uuid4().hex}.nc", "w", diskless=True)


@lru_cache(maxsize=1024)
def _is_reserved_attribute(name: str) -> bool:
    """Return whether netCDF4 reserves `name`, as it does `NAME` and `CLASS`. The list depends on its version."""
    with netcdf_lock, _create_in_memory() as file:
        try:
            for owner in (file, file.createVariable("probe", "f4")):
                owner.setncattr(name, 0.0)
        except AttributeError:
            return name != "_FillValue"
    return False


def _choose_legal_names(names: Collection[str], is_reserved: Callable[[str], bool]) -> dict[str, str]:
    """Map each name to a distinct legal one, by replacing or appending underscores. A legal name is retained."""
    legal_names: dict[str, str] = {}
    for name in names:
        encoded_name = _ILLEGAL_CHARACTER_PATTERN.sub("_", unicodedata.normalize("NFC", name)).encode()
        legal_name = encoded_name[:_MAX_NAME_BYTES].decode(errors="ignore").rstrip(" ") or "_"
        if legal_name != name or is_reserved(name):
            while is_reserved(legal_name) or legal_name in names or legal_name in legal_names.values():
                legal_name += "_"
        legal_names[name] = legal_name
    return legal_names


def _encode_attrs(attrs: Attributes) -> Json:
    """Return `attrs` with legal names. Values other than text, numbers and lists of either are encoded as JSON."""

    def is_number(value: object) -> bool:
        return isinstance(value, float) or (type(value) is int and abs(value) < 2**63)

    def is_text(value: str) -> bool:
        return not re.search(r"[\x00\ud800-\udfff]", value)

    def encode_value(value: object) -> object:
        items = value if isinstance(value, list) else [value]
        is_supported = all(map(is_number, items)) or all(isinstance(item, str) and is_text(item) for item in items)
        return value if items and is_supported else json.dumps(value)

    legal_names = _choose_legal_names(attrs.keys(), _is_reserved_attribute)
    return {legal_names[key]: encode_value(value) for key, value in attrs.items()}


def _list_images(blueprint: Blueprint) -> list[_Image]:
    contents = blueprint.contents
    small_variables = contents.small_variables
    dims_by_coordinate: Mapping[Hashable, tuple[Hashable, ...]] = {
        **{
            name: coordinate.dims
            for name, coordinate in small_variables.coords.items()
            if name not in small_variables.dims
        },
        **{name: image.dims for name, image in contents.images.items() if image.is_coordinate},
    }
    images = []
    for name, image in contents.images.items():
        attrs = _encode_attrs(image.attrs)
        if "spatial_ref" in small_variables.coords:
            attrs["grid_mapping"] = "spatial_ref"
        coordinates: tuple[str, ...] = ()
        if name not in dims_by_coordinate:
            coordinates = tuple(str(key) for key, dims in dims_by_coordinate.items() if set(dims) <= set(image.dims))
        layout = blueprint.manifest.arrays[name].layout
        slots = [slot for slot in blueprint.manifest.slots if slot.name == name]
        for suffix, part in real_parts(name, image.source.dtype).items():
            images.append(
                _Image(name + suffix, image.dims, image.source.shape, attrs, layout, slots, part, coordinates)
            )
    return images


def _replace_illegal_names(images: list[_Image], small_variables: xr.Dataset) -> tuple[list[_Image], xr.Dataset]:
    """Return `images` and `small_variables` with legal names for their variables and dimensions."""
    small_names = [*small_variables.variables, *small_variables.dims]
    names = dict.fromkeys(map(str, [*small_names, *(name for image in images for name in (image.name, *image.dims))]))
    legal_names = _choose_legal_names(names, is_reserved=lambda _: False)
    if changes := [f"{name!r} as {legal!r}" for name, legal in legal_names.items() if legal != name]:
        warn(f"Names that NetCDF does not allow are changed. It stores {', '.join(changes)}.")
    renamed_images = [
        image._replace(
            name=legal_names[image.name],
            dims=tuple(legal_names[str(dim)] for dim in image.dims),
            coordinates=tuple(legal_names.get(name, name) for name in image.coordinates),
        )
        for image in images
    ]
    return renamed_images, small_variables.rename({name: legal_names[str(name)] for name in small_names})


def write_netcdf(blueprint: Blueprint, staging: Staging, progress: Progress, *, overwrite: bool) -> Outcome:
    small_variables = blueprint.contents.small_variables.copy()
    small_variables.attrs = _encode_attrs(small_variables.attrs)
    for name, variable in list(small_variables.variables.items()):
        variable.attrs = _encode_attrs(variable.attrs)
        if variable.dtype == np.float16:
            small_variables[name] = variable.astype(get_export_dtype(variable.dtype))
    images, small_variables = _replace_illegal_names(_list_images(blueprint), small_variables)
    converter = _Converter(staging, small_variables)
    converter.check_metadata(images)

    def convert_file() -> Directory:
        list(map_parts(converter.convert_images, [], [images], progress("Converting", 1)))
        return staging.converted / _STAGED_FILE_NAME

    ownership_flags = [False] * len(staging.output.list_names())
    return staging.export(blueprint, convert_file, progress, ours=ownership_flags, overwrite=overwrite)
