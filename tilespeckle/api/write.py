"""``write``: xarray in, Zarr, cloud-optimised GeoTIFF or NetCDF out."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, replace

import xarray as xr

from tilespeckle.codec.rounding import compute_auto_max_error, parse_codec_units
from tilespeckle.errors import OptionError, make_unknown_name_error, warn
from tilespeckle.io.metadata.roles import backscatter_in
from tilespeckle.io.metadata.units import is_plainly_db, stated_units, without_units
from tilespeckle.io.read.formats import RASTER
from tilespeckle.io.storage import files
from tilespeckle.io.storage.folder import Directory, folder_at
from tilespeckle.io.storage.lock import locked
from tilespeckle.pipeline.radiometry import sample_values
from tilespeckle.pipeline.record import read_attribute
from tilespeckle.plan.matrices import matrices_in
from tilespeckle.plan.measuring import speckle_of
from tilespeckle.plan.tensors import is_tensor
from tilespeckle.plan.variable import Data, Variable, backscatter_of, bare_array
from tilespeckle.progress import Progress, create_notebook_progress, ignore_progress
from tilespeckle.speckle import NoiseModel, Values
from tilespeckle.store.blueprint import Blueprint, Encoding
from tilespeckle.store.contents import Contents, as_dataset
from tilespeckle.store.export import Staging
from tilespeckle.store.layout import Bound
from tilespeckle.store.writer import Outcome, write_store
from tilespeckle.tiling import tasks
from tilespeckle.tiling.chunks import Chunks
from tilespeckle.tiling.geometry import sample_parts
from tilespeckle.tiling.graph import source_of
from tilespeckle.tiling.source import InMemory

_FORMATS = {"": "zarr", ".zarr": "zarr", ".tif": "cog", ".tiff": "cog", ".nc": "netcdf", ".nc4": "netcdf"}


def write(
    data: Data,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    format: str | None = None,
    zarr_format: int = 2,
    max_error: float | str | None = None,
    codec: str | None = None,
) -> None:
    """Compute and write, tile by tile. After an interruption, the same call does only what is missing.

    In a notebook, it shows its progress.

    Parameters
    ----------
    data
        A Dataset or a DataArray.
    path
        A local path or an ``s3://`` URL. A stack in GeoTIFF becomes a folder there, with a file for each date.
    overwrite
        Replace an earlier output, once the new one is whole. An input or a foreign folder is never replaced.
    format
        ``"zarr"``, ``"cog"`` or ``"netcdf"``. By default it follows from the extension.
    zarr_format
        2, which GDAL opens, or 3, which keeps several chunks in a file.
    max_error
        Compress, keeping every pixel's reflectivity within this fraction. ``"auto"`` is half the deviation of
        the speckle.
    codec
        ``"round"`` (the default), which opens anywhere, or ``"pyramid"``, which is smaller and needs this
        package to be read.
    """
    Output.of(path, overwrite, format, Encoding(zarr_format, max_error, codec)).write(data, create_notebook_progress())


@dataclass(frozen=True)
class Output:
    """Where and how to write. It is made before the data, so that bad options are reported early."""

    folder: Directory
    format: str
    encoding: Encoding
    overwrite: bool

    @classmethod
    def of(
        cls,
        path: str | os.PathLike[str],
        overwrite: bool = False,
        format: str | None = None,
        encoding: Encoding | None = None,
    ) -> Output:
        encoding = encoding or Encoding()
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise OptionError("The output needs a path, as in write(data, 'clean.zarr').")
        folder = folder_at(path)
        kind = _FORMATS.get(files.get_suffix(files.to_absolute_path(path))) if format is None else format.lower()
        if kind is None:
            raise OptionError(
                f"Cannot tell a format from {folder.name!r}. End it in .zarr, .tif or .nc, or give format."
            )
        if kind not in _FORMATS.values():
            raise make_unknown_name_error("format", format, dict.fromkeys(_FORMATS.values()))
        if kind != "zarr" and (encoding.codec == "pyramid" or encoding.zarr_format != 2):
            raise OptionError("codec='pyramid' and zarr_format are for Zarr. Other formats take max_error alone.")
        return cls(folder, kind, encoding, overwrite)

    @property
    def is_folder_of_files(self) -> bool:
        return self.format == "cog" and files.get_suffix(self.folder.url) not in (*RASTER.suffixes, ".cog", ".geotiff")

    def write(self, data: Data, progress: Progress = ignore_progress) -> Outcome:
        if is_tensor(data):
            data = bare_array(data)
        dataset, bounds = with_bounds(_without_stale_units(as_dataset(data)), self.encoding)
        contents = Contents.of(dataset)
        contents.check_apart(self.folder)
        if self.overwrite and os.path.isdir(self.folder.url) and not os.access(self.folder.url, os.W_OK):
            # It could be renamed, but its files could not be deleted afterwards.
            raise OptionError(f"The output {self.folder.url} is read-only. Make it writable, or choose another.")
        if self.format == "cog":  # which has no place for coordinates that are images
            contents = replace(contents, images={k: one for k, one in contents.images.items() if not one.is_coordinate})
        with locked(self.folder) as lock:
            output = self.folder.preserve_permissions() if self.folder.get_file_type() else self.folder
            blueprint = Blueprint.of(contents, self.encoding, bounds)
            if self.format != "cog" and contents.grid.is_turned:
                warn(
                    "The grid is rotated. rioxarray places this output, but GDAL and QGIS do not. For them, write .tif."
                )
            if self.format == "zarr":
                return write_store(blueprint, output, lock, progress, overwrite=self.overwrite)
            if self.format == "cog":
                from tilespeckle.geotiff import write_cog as convert
            else:
                from tilespeckle.netcdf import write_netcdf as convert
            return convert(blueprint, Staging(output, lock), progress, overwrite=self.overwrite)


def _without_stale_units(dataset: xr.Dataset) -> xr.Dataset:
    """xarray keeps attributes through arithmetic, so `10 * log10(clean)` still says that it is intensity."""
    for name in backscatter_in(dataset):
        array = dataset[name]
        stated, _ = stated_units(None, array.attrs, array.dtype) or (None, "")
        is_users_own = isinstance(source_of(array.data), Chunks | InMemory)
        if array.size and is_users_own and stated in ("intensity", "amplitude") and is_plainly_db(_glimpse(array)):
            warn(
                f"{name} is labelled {stated}, but most of its values are negative, as in dB. It is written with no "
                "units."
            )
            attrs = without_units(array.attrs)
            dataset = dataset.assign({name: array.drop_attrs(deep=False).assign_attrs(attrs)})
    return dataset


def _glimpse(array: xr.DataArray) -> list[Values]:
    """A sample of the values. Of a lazy array it is one block, since each may cost a whole tile of filtering."""
    values = Variable.of(array).values
    if tasks.is_in_memory(values):
        return sample_values(values, values.planes)
    parts = sample_parts(values.shape, values.planes[:1])
    return tasks.blocks(values, [parts[(len(parts) + math.isqrt(len(parts))) // 2 % len(parts)]])  # near the centre


def with_bounds(dataset: xr.Dataset, encoding: Encoding) -> tuple[xr.Dataset, dict[str, Bound]]:
    """The bound on the error of each variable that is compressed with loss, and the Dataset with their units stated.

    Masks, angles, integers and the terms of a matrix are always stored exactly.
    """
    if encoding.max_error is None:
        return dataset, {}
    if exact := [name for matrix in matrices_in(dataset) for name in matrix.names]:
        warn(
            f"{', '.join(exact)} are stored exactly, in spite of max_error: any error could make their matrix invalid."
        )
    bounds, labelled = {}, {}
    for name in (name for name in backscatter_of(dataset) if name not in exact):
        variable = Variable.of(dataset[name])
        if len(variable.planes) < len(variable.values.planes):
            raise OptionError(
                f"max_error would alter the bands of {variable.name} that are not backscatter. Make the bands "
                "variables first, with .to_dataset('band')."
            )
        if not variable.is_labelled:
            labelled[name] = dataset[name].assign_attrs(units=variable.units)
        if variable.array.dtype.kind not in "iu":
            error = encoding.max_error
            if error == "auto":
                error = compute_auto_max_error(_noise_before_filtering(variable))
            fields = {
                "codec": encoding.codec or "round",
                "max_error": error,
                "units": parse_codec_units(variable.units),
            }
            bounds[str(name)] = Bound.model_validate(fields)
    return dataset.assign(labelled), bounds


def _noise_before_filtering(variable: Variable) -> NoiseModel:
    """A variable's noise, from its record if it was filtered. Of several bands, the one with most looks counts."""
    recorded = read_attribute(variable.array.attrs).get("noise") or {}
    models = [recorded] if "looks" in recorded else [model for model in recorded.values() if model]
    return NoiseModel(max(model["looks"] for model in models)) if models else speckle_of(variable)
