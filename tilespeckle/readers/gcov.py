"""NISAR GCOV: geocoded covariance terms in HDF5, as gamma nought."""

from __future__ import annotations

import re
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tilespeckle.dependencies import import_dependency, import_hdf5_backend
from tilespeckle.errors import InputError
from tilespeckle.io.metadata import names
from tilespeckle.io.metadata.georeference import axis_of
from tilespeckle.io.metadata.grid import Grid, wkt
from tilespeckle.io.read.evidence import acquisition
from tilespeckle.io.read.formats import Request
from tilespeckle.io.read.layer import OUTSIDE, Layer, NoImageError
from tilespeckle.io.storage import files, handles, remote
from tilespeckle.io.storage.block_cache import read_blocks
from tilespeckle.io.storage.ranges import RangeFile
from tilespeckle.readers import raster
from tilespeckle.speckle import Values
from tilespeckle.window import Window

if TYPE_CHECKING:
    import h5py

_TERM_PATTERN = re.compile(r"([HVRL][HV]){2}")
_AUXILIARY_DATASETS = ("mask", "numberOfLooks", "rtcGammaToSigmaFactor")
# Other values in the mask are the numbers of subswaths.
_MASK_INVALID = 0
_MASK_OUTSIDE = 255


class _Address(NamedTuple):
    dataset: str
    mask: str  # empty if none applies


class _Handle:
    def __init__(self, path: str) -> None:
        self._stream = RangeFile(path) if remote.is_url(path) else None
        backend = import_hdf5_backend()
        options = {"locking": False} if backend.__name__ == "h5py" and not self._stream else {}
        self.file = backend.File(self._stream or path, "r", **options)

    def close(self) -> None:
        self.file.close()
        if self._stream:
            self._stream.close()


def _require_h5py(path: str) -> None:
    """Without h5py, a file is opened only to distinguish a NISAR product from other HDF5."""
    import_dependency("h5py", f"The NISAR product {path}")


def layers(request: Request) -> list[Layer]:
    path = request.path
    stamp = files.get_version(path)
    if not request.is_named and (product := names.product_facts(files.get_name(path)).get("product")):
        raise NoImageError(f"{path} contains the metadata of a product of {product}.")
    with closing(_Handle(path)) as handle:
        science = handle.file.get("science", {})
        instrument = next((science[band] for band in ("LSAR", "SSAR") if band in science), None)
        if instrument is not None:
            _require_h5py(path)
            group = _select_frequency_group(instrument, request)
            grid_paths = (f"{band}SAR/GCOV/grids/frequency{letter}" for band in "LS" for letter in "AB")
            for grid_path in (name for name in grid_paths if name in science and not group.name.endswith(name)):
                request.report_skipped(f"its {grid_path} is not the band and frequency that are read", False)
            grid = _read_grid(group, path)
            metadata = _read_metadata(instrument.get("identification", {}))
            template = Layer(path, "gcov", stamp, grid, "")
            return [
                _create_layer(template, group, name).fill_missing("the product's identification", **metadata)
                for name in group
                if (_TERM_PATTERN.fullmatch(name) or name in _AUXILIARY_DATASETS) and group[name].shape == grid.shape
            ]
        group_names = [name for name, item in handle.file.items() if isinstance(item, import_hdf5_backend().Group)]
    if request.is_named and not group_names:
        return raster.layers(request)
    raise NoImageError(f"{path} is HDF5, but not a NISAR product. Open one of its groups with xarray.")


def _select_frequency_group(instrument: h5py.Group, request: Request) -> h5py.Group:
    """Return the grids of `request.frequency`, or of the first available frequency if that is None."""
    if "GCOV" not in instrument:
        product_types = " or ".join(name for name in instrument if name != "identification")
        raise NoImageError(f"{request.path} is a NISAR product of type {product_types}, and only GCOV is read.")
    frequencies = [letter for letter in "AB" if f"GCOV/grids/frequency{letter}" in instrument]
    frequency = request.frequency or min(frequencies, default="A")
    if frequency not in frequencies:
        raise InputError(f"{request.path} has no frequency {frequency}. It has {' and '.join(frequencies) or 'none'}.")
    return instrument[f"GCOV/grids/frequency{frequency}"]


def _read_string(dataset: h5py.Dataset) -> str:
    value = np.ravel(dataset[()])[0]
    return value.decode() if isinstance(value, bytes) else str(value)


def _read_metadata(identification: h5py.Group) -> dict[str, Any]:
    keys = "zeroDopplerStartTime", "trackNumber", "orbitPassDirection", "processingDateTime"
    tags = {key: _read_string(identification[key]) for key in keys if key in identification}
    processing_time = acquisition({"time": tags.get("processingDateTime")})["time"]
    return acquisition(tags) | {"product": "NISAR", "processed": processing_time}


def _read_axis(group: h5py.Group, axis_name: str, path: str) -> tuple[float, float]:
    """Return the pixel size and the origin along `axis_name`, whose stored coordinates are pixel centres."""
    centres = group[f"{axis_name}Coordinates"]
    spacing_key = f"{axis_name}CoordinateSpacing"
    spacing = float(group[spacing_key][()]) if spacing_key in group else 0
    axis = axis_of(centres[()], spacing, centres[0] - spacing / 2)
    if axis is None:
        raise InputError(
            f"The {axis_name} coordinates of {path} are not evenly spaced, so it is not a valid NISAR GCOV."
        )
    return axis


def _read_grid(group: h5py.Group, path: str) -> Grid:
    shape = group["yCoordinates"].size, group["xCoordinates"].size
    Grid(shape).check_size(path)
    y_step, y_origin = _read_axis(group, "y", path)
    x_step, x_origin = _read_axis(group, "x", path)
    epsg_code = int(np.ravel(group["projection"].attrs.get("epsg_code", group["projection"][()]))[0])
    transform = x_step, 0, x_origin, 0, y_step, y_origin
    return Grid(shape, wkt(f"EPSG:{epsg_code}"), tuple(map(float, transform)))


def _create_layer(template: Layer, group: h5py.Group, name: str) -> Layer:
    """Return a copy of `template` that describes the dataset `name` of `group`."""
    dataset = group[name]
    attrs: dict[str, Any] = {}
    mask_path = ""
    if name not in _AUXILIARY_DATASETS:
        attrs["calibration"] = "gamma0"
        if getattr(group.get("mask"), "shape", None) == dataset.shape:
            mask_path = group["mask"].name
    elif name == "mask":
        attrs[OUTSIDE] = _MASK_OUTSIDE
    dtype = "complex64" if dataset.dtype.names else dataset.dtype.name
    layer = replace(template, dtype=dtype, blocks=dataset.chunks or (1, 1), address=(dataset.name, mask_path))
    layer = replace(layer, variable=name, label=name, attrs=attrs)
    fill_value = np.ravel(dataset.attrs.get("_FillValue", np.nan))[0] if dataset.dtype.kind == "f" else np.nan
    layer = layer.fill_missing("declared", nodata=() if np.isnan(fill_value) else (float(fill_value),))
    return layer.fill_missing("GCOV holds powers", units="intensity") if layer.is_backscatter else layer


def read(layer: Layer, window: Window) -> Values:
    _require_h5py(layer.path)
    address = _Address(*layer.address)
    with handles.acquire_handle((layer.path, layer.stamp), lambda: _Handle(layer.path)) as handle:

        def fetch_window(block_window: Window) -> Values:
            values = handle.file[address.dataset][block_window.slices]
            if values.dtype.names:  # complex numbers in half precision
                values = values[values.dtype.names[0]] + np.complex64(1j) * values[values.dtype.names[1]]
            if address.mask:
                mask = handle.file[address.mask][block_window.slices]
                values[np.isin(mask, (_MASK_INVALID, _MASK_OUTSIDE))] = np.nan
            return values.astype(layer.dtype, copy=False)

        cache_key = layer.path, layer.stamp, address
        shape = handle.file[address.dataset].shape
        return read_blocks(fetch_window, cache_key, shape, layer.blocks, layer.dtype, window)
