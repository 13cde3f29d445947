"""The table of readers. A new family of products is one module here, and one row.

A module has ``layers(request)``, which reads headers, and ``read(layer, window)``, which gives a window as it is
stored. If a layer's stamp is not simply that of its path, ``stamps(layer)`` gives those that it might have now.
If a product knows more of its geometry than its grid holds, ``model(layer)`` gives that.
Modules are imported on first use, so that a GeoTIFF does not wait for what a Zarr store needs.
"""

from __future__ import annotations

import importlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

from tilespeckle.io.geometry.models import GeolocationModel, get_geolocation_model
from tilespeckle.io.storage import files, io_errors
from tilespeckle.io.storage.files import FileVersion
from tilespeckle.speckle import Values

if TYPE_CHECKING:
    from tilespeckle.io.read.layer import Layer
    from tilespeckle.window import Shape, Window

PICTURES = (".png", ".jpg", ".jpeg")
ZARR_MARKS = (".zgroup", ".zarray", ".zmetadata", "zarr.json")


class Request(NamedTuple):
    """A product whose headers are to be read."""

    path: str
    member: str  # a file within a zip
    is_named: bool  # it was given explicitly, rather than found in a folder
    stated: Mapping[str, Any]  # what a catalogue says of it, which outranks its name
    calibration: str
    denoise: bool
    frequency: str | None
    verify_checksums: bool = True  # those of a tilespeckle store
    # Called with the reason for each part that is not read, and with whether that part may be backscatter.
    report_skipped: Callable[[str, bool], None] = lambda reason, may_be_backscatter: None
    report_dependencies: Callable[[list[str]], None] = lambda paths: None  # other files that reading needs


@dataclass(frozen=True)
class Reader:
    name: str  # stored in manifests as a layer's format, so it must never change
    module_name: str  # relative to tilespeckle.readers
    title: str
    suffixes: tuple[str, ...] = ()  # of its files or folders
    marks: tuple[str, ...] = ()  # a folder that holds one of these files is a product
    manifest: str = ""  # such a file that may also be named in the product's place, or lie in a zip
    members_beside: str = ""  # the suffix of a folder beside the product's file, which holds its pixels
    single_images: bool = False  # a file is no product but an image, and only its name tells what of
    calibrates: bool = False  # it heeds `calibration` and `denoise`, gives intensity, and has `noise_floor`

    @property
    def _module(self) -> ModuleType:
        return importlib.import_module(f"tilespeckle.readers.{self.module_name}")

    def layers(self, request: Request) -> list[Layer]:
        return self._module.layers(request)

    def read(self, layer: Layer, window: Window) -> Values:
        return self._module.read(layer, window)

    def stamps(self, layer: Layer) -> Collection[FileVersion]:
        """A layer is unchanged if its stamp is among these."""
        module = self._module
        return set(module.stamps(layer)) if hasattr(module, "stamps") else [files.get_version(layer.path)]

    def model(self, layer: Layer) -> GeolocationModel | None:
        """What places a layer on the ground, if anything does."""
        module = self._module
        return module.model(layer) if hasattr(module, "model") else get_geolocation_model(layer.grid)

    def glimpse(self, layer: Layer, window: Window, shape: Shape) -> Values:
        """A window as `read` gives it, with about so many pixels. It reads less if the format can."""
        if hasattr(self._module, "glimpse"):
            return self._module.glimpse(layer, window, shape)
        return self.read(layer, window)[:: window.shape[0] // shape[0], :: window.shape[1] // shape[1]]

    def noise_floor(self, layer: Layer) -> Layer | None:
        """A layer of the thermal noise that this reader subtracts from ``layer``, if it does."""
        return self._module.noise_floor(layer) if self.calibrates else None


# It is also tried on any file that is asked for by name.
RASTER = Reader(
    "raster", "raster", "GeoTIFF, ENVI", (".tif", ".tiff", ".gtif", ".gtiff", ".jp2", *PICTURES), single_images=True
)

READERS = {
    reader.name: reader
    for reader in (
        RASTER,
        Reader("safe", "safe", "SAFE", (".safe",), ("manifest.safe",), manifest="manifest.safe", calibrates=True),
        Reader("dimap", "dimap", "BEAM-DIMAP", (".dim",), members_beside=".data"),
        Reader("cube", "cube", "Zarr, NetCDF", (".zarr", ".nc", ".nc4", ".cdf", ".netcdf"), ZARR_MARKS),
        Reader("eopf", "eopf", "EOPF", calibrates=True),  # `cube` knows it by its groups
        Reader("gcov", "gcov", "NISAR GCOV", (".h5", ".hdf5")),
        Reader("polsarpro", "polsarpro", "PolSARpro", (".bin",), single_images=True),
        Reader("npy", "npy", "NumPy", (".npy",), single_images=True),
        Reader("zipped", "zipped", "a zip of these", single_images=True),  # for the formats that are not read in place
        Reader("covariance", "covariance", ""),  # an archive makes its layers from those of other readers
    )
}


def find(matches: Callable[[Reader], object]) -> Reader | None:
    """The first reader that matches."""
    return next(filter(matches, READERS.values()), None)


def for_suffix(path: str) -> Reader | None:
    return find(lambda reader: files.get_suffix(path) in reader.suffixes)


def first_layer(path: str, verify_checksums: bool) -> Layer:
    """The first band of a file that is no input, such as a DEM. It is a raster unless its name says otherwise."""
    reader = for_suffix(path) or RASTER
    with io_errors.wrap_read_errors(path):
        return reader.layers(Request(path, "", True, {}, "raw", False, None, verify_checksums))[0]
