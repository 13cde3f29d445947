"""Sentinel-1 GRD products in the SAFE format, as a directory or a zip."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache, partial, reduce
from operator import or_
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from tilespeckle.errors import InputError, warn
from tilespeckle.io.geometry.models import GcpModel, GeolocationModel, get_geolocation_model
from tilespeckle.io.geometry.orbit import ORBIT_DEGREE, SPEED_OF_LIGHT, Acquisition, RangeConversion, RangeDopplerModel
from tilespeckle.io.metadata import names
from tilespeckle.io.metadata.conventions import orbit_number
from tilespeckle.io.metadata.grid import Grid, wkt
from tilespeckle.io.read.formats import Request
from tilespeckle.io.read.layer import Layer, NoImageError
from tilespeckle.io.storage import files, io_errors
from tilespeckle.io.storage.files import FileVersion, get_required_text
from tilespeckle.readers import raster
from tilespeckle.readers.calibration import (
    NO_NOISE,
    LookupTable,
    ThermalNoise,
    add_calibration_metadata,
    calibrate_window,
    compute_noise_intensity,
    is_empty,
    parse_gain_table,
    parse_thermal_noise,
)
from tilespeckle.speckle import Values
from tilespeckle.window import Window

MANIFEST_NAME = "manifest.safe"
_LONG_NAME_PATTERN = re.compile(r"s1[a-z]-(\w+)-grd-([hv]{2})-[^.]*")

# The directory and the name prefix of each type of file that a polarisation has.
_FILE_TYPES = {
    "measurement": ("measurement", ""),
    "annotation": ("annotation", ""),
    "calibration": ("annotation/calibration", "calibration"),
    "noise": ("annotation/calibration", "noise"),
}
_MISSING_FILE_HINTS = {"calibration": ", or use `--calibration raw`", "noise": ", or use `--no-denoise`"}


class _Address(NamedTuple):
    """The fields of `Layer.address` for a calibrated layer. The first two are those of a raster."""

    bands: tuple[int, ...]
    is_masked: bool
    calibration: str
    is_denoised: bool
    is_noise_floor: bool = False  # the layer contains the thermal noise instead of the image


def layers(request: Request) -> list[Layer]:
    path = request.path
    zip_members = _list_zip_members(path)
    manifest_members = [name for name in zip_members or [MANIFEST_NAME] if files.get_name(name) == MANIFEST_NAME]
    product_layers: list[Layer] = []
    for manifest_member in manifest_members:
        manifest = files.read_xml(path, manifest_member)
        product_type = manifest.findtext(".//{*}productType")
        if product_type != "GRD":
            raise NoImageError(
                f"{path} is a product of type {product_type}, and only Sentinel-1 GRD is read as a whole. Pass one "
                "file of its measurement directory, or the product after SNAP's TOPSAR-Deburst."
            )
        root = manifest_member.removesuffix(MANIFEST_NAME)
        member_index = _index_members(root, zip_members or _list_directory_members(path, manifest))
        product_layers += _read_product_layers(path, manifest, member_index, request.calibration, request.denoise)
    if not product_layers:
        raise NoImageError(
            f"{path} contains no raster in its measurement directory, under the names in its manifest or any other."
        )
    return product_layers


def _list_zip_members(path: str) -> list[str] | None:
    if files.get_suffix(path) != ".zip":
        return None
    with files.open_zip(path) as archive:
        return [name for name in archive.namelist() if not files.get_name(name).startswith(".")]


def _list_directory_members(path: str, manifest: Element) -> list[str]:
    """Return the files of the product at `path`, relative to it.

    Directories are listed where possible, since some providers rename files without updating `manifest`. Otherwise each
    file is looked up under its name in `manifest`, then under the short name of AWS and the Planetary Computer.
    """
    if files.is_directory(path):
        directories = {
            directory for directory, _ in _FILE_TYPES.values() if files.is_directory(files.join_path(path, directory))
        }
        return [
            f"{directory}/{name}"
            for directory in directories
            for name in files.list_directory(files.join_path(path, directory))
        ]
    members = []
    for file_location in manifest.iterfind(".//{*}fileLocation"):
        long_name = posixpath.normpath(file_location.get("href", ""))
        if not _index_members("", [long_name]):
            continue
        for name in (long_name, _LONG_NAME_PATTERN.sub(r"\1-\2", long_name)):
            if files.is_known_to_exist(files.join_path(path, name)):
                members.append(name)
                break
    return members


def _index_members(root: str, members: list[str]) -> dict[tuple[str, str], str]:
    """Return the `members` under `root`, keyed by polarisation and file type."""
    member_index: dict[tuple[str, str], str] = {}
    for member in members:
        directory, name = posixpath.split(member)
        for file_type, (expected_directory, prefix) in _FILE_TYPES.items():
            suffixes = (".tif", ".tiff") if file_type == "measurement" else (".xml",)
            has_expected_name = (
                name.startswith(prefix) and not name.startswith(".") and files.get_suffix(name) in suffixes
            )
            if directory == root + expected_directory and has_expected_name:
                member_index |= {(polarisation, file_type): member for polarisation in names.polarisations(name)}
    return member_index


def _read_product_layers(
    path: str, manifest: Element, member_index: dict[tuple[str, str], str], calibration: str, denoise: bool
) -> Iterator[Layer]:
    def get_member(polarisation: str, file_type: str) -> str:
        if (polarisation, file_type) not in member_index:
            hint = _MISSING_FILE_HINTS.get(file_type, "")
            raise InputError(f"{path} lacks the {file_type} XML of {polarisation}. Fetch it again{hint}.")
        return member_index[polarisation, file_type]

    processing = manifest.find(".//{*}processing")
    metadata = {
        "product": "Sentinel-1",
        "time": names.parse_time(get_required_text(manifest, ".//{*}acquisitionPeriod/{*}startTime")),
        "orbit": orbit_number(manifest.findtext(".//{*}relativeOrbitNumber")),
        "heading": names.heading(manifest.findtext(".//{*}pass", "")),
        "processed": None if processing is None else names.parse_time(processing.get("stop")),
    }
    annotation = None  # the polarisations share their geometry
    for polarisation in names.POLARISATIONS:
        if (polarisation, "measurement") not in member_index:
            continue
        if annotation is None:
            annotation = files.read_xml(path, get_member(polarisation, "annotation"))
        file_types = ["measurement"]
        if calibration != "raw":
            file_types.append("calibration")
            if denoise and annotation.findtext(".//thermalNoiseCorrectionPerformed") != "true":
                file_types.append("noise")
        members = tuple(get_member(polarisation, file_type) for file_type in file_types)
        layer = _read_measurement_layer(path, members, _parse_grid(annotation))
        yield _add_calibration(layer, calibration).fill_missing("the manifest", variable=polarisation, **metadata)


def _parse_grid(annotation: Element) -> Grid:
    row_count = int(get_required_text(annotation, ".//numberOfLines"))
    column_count = int(get_required_text(annotation, ".//numberOfSamples"))
    gcps = tuple(
        tuple(float(get_required_text(point, tag)) for tag in ("line", "pixel", "longitude", "latitude", "height"))
        for point in annotation.iterfind("geolocationGrid/*/geolocationGridPoint")
    )
    return Grid((row_count, column_count), wkt("EPSG:4326") if gcps else None, gcps=gcps)


def model(layer: Layer) -> GeolocationModel | None:
    return _load_model(layer.path, layer.members[0].rpartition("measurement/")[0], layer.grid)


@lru_cache(maxsize=256)
def _load_model(path: str, root: str, grid: Grid) -> GeolocationModel | None:
    """Return the geolocation model that all polarisations share. Without an orbit, it uses the GCPs of `grid`."""
    if get_geolocation_model(grid) is None:
        return None
    with io_errors.wrap_read_errors(path):
        members = _list_zip_members(path) or _list_directory_members(path, files.read_xml(path, MANIFEST_NAME))
        member_index = _index_members(root, members)
        keys = ((polarisation, "annotation") for polarisation in names.POLARISATIONS)
        member = next(member_index[key] for key in keys if key in member_index)
    with io_errors.wrap_read_errors(files.get_member_path(path, member)):
        annotation = files.read_xml(path, member)
        if annotation.find(".//orbitList/orbit") is None:
            return GcpModel(grid, centre=0.5)
        return RangeDopplerModel(grid, _parse_acquisition(annotation))


def _parse_acquisition(annotation: Element) -> Acquisition:
    def parse_numbers(elements: list[Element], tag: str) -> Values:
        return np.array([get_required_text(element, tag).split() for element in elements], np.float64).squeeze()

    def parse_seconds(elements: list[Element], tag: str) -> Values:
        first_line_time = np.datetime64(get_required_text(annotation, ".//productFirstLineUtcTime"))
        times = np.array([get_required_text(element, tag) for element in elements], "datetime64[us]")
        return (times - first_line_time) / np.timedelta64(1, "s")

    state_vectors = annotation.findall(".//orbitList/orbit")
    records = annotation.findall(".//*[srgrCoefficients]")
    if len(state_vectors) <= ORBIT_DEGREE or not records:
        raise ValueError(f"it has {len(state_vectors)} orbit positions and {len(records)} conversions to ground range")
    slant_ranges = parse_numbers(annotation.findall(".//geolocationGridPoint"), "slantRangeTime") * SPEED_OF_LIGHT / 2
    coefficients = parse_numbers(records, "srgrCoefficients").reshape(len(records), -1)
    return Acquisition(
        parse_seconds(state_vectors, "time"),
        np.transpose([parse_numbers(state_vectors, f"position/{axis}") for axis in "xyz"]),
        float(get_required_text(annotation, ".//imageInformation/azimuthTimeInterval")),
        float(get_required_text(annotation, ".//rangePixelSpacing")),
        float(slant_ranges.min()),
        float(slant_ranges.max()),
        RangeConversion(parse_seconds(records, "azimuthTime"), parse_numbers(records, "sr0").ravel(), coefficients),
    )


def _read_measurement_layer(path: str, members: tuple[str, ...], grid: Grid) -> Layer:
    """Return the uncalibrated layer of `members`, which are a measurement raster followed by its lookup tables."""
    with (
        io_errors.wrap_read_errors(files.get_member_path(path, members[0])),
        raster.open_validated_raster(path, members[0]) as (dataset, stamp),
    ):
        layer = raster.create_storage_layer(dataset, 1, path, members[0], stamp)
    if layer.grid.shape != grid.shape or layer.is_complex:
        height, width = layer.grid.shape
        raise InputError(
            f"{layer.location} has {width} x {height} pixels of {layer.dtype}, but its annotation describes "
            f"{grid.shape[1]} x {grid.shape[0]} amplitudes, so the tables and the control points do not apply. "
            "Pass the file by itself to filter it uncalibrated."
        )
    if files.get_suffix(path) != ".zip":
        stamp = reduce(or_, (files.get_version(files.get_member_path(path, table)) for table in members[1:]), stamp)
    nodata = tuple(dict.fromkeys((0.0, *layer.nodata)))
    reasons = {"nodata": "the border of a GRD is zero"}
    return replace(layer, format="safe", stamp=stamp, grid=grid, members=members, nodata=nodata, why=reasons)


def stamps(layer: Layer) -> Iterator[FileVersion]:
    if files.get_suffix(layer.path) == ".zip":
        yield files.get_version(layer.path)
        return
    stamp = reduce(or_, (files.get_version(files.get_member_path(layer.path, member)) for member in layer.members))
    yield stamp
    if stamp != layer.stamp and len(layer.members) == 2:  # empty noise tables are in the stamp, but not in `members`
        members = _list_directory_members(layer.path, files.read_xml(layer.path, MANIFEST_NAME))
        if noise_member := _index_members("", members).get((layer.variable, "noise")):
            yield stamp | files.get_version(files.get_member_path(layer.path, noise_member))


def _add_calibration(layer: Layer, calibration: str) -> Layer:
    """Return `layer` with the address and metadata for `calibration`. Empty noise tables are dropped."""
    if calibration == "raw":
        return add_calibration_metadata(layer, calibration, is_denoised=False)
    _, noise = _load_tables(layer.path, layer.members[1:], layer.stamp, calibration)
    if noise is not NO_NOISE and is_empty(noise):
        warn(f"{layer.path} has empty noise tables, as products from before July 2015 do. Its noise is not removed.")
        layer = replace(layer, members=layer.members[:2])
    is_denoised = len(layer.members) == 3
    layer = replace(layer, address=(*layer.address, calibration, is_denoised))
    return add_calibration_metadata(layer, calibration, is_denoised)


@lru_cache(maxsize=64)
def _load_tables(
    path: str, table_members: tuple[str, ...], stamp: FileVersion, calibration: str
) -> tuple[LookupTable, ThermalNoise]:
    """Return the gain and the noise in `table_members`. `stamp` is only part of the cache key."""
    with io_errors.wrap_read_errors(files.get_member_path(path, table_members[0])):
        gain = parse_gain_table(files.read_xml(path, table_members[0]), calibration)
    if len(table_members) == 1:
        return gain, NO_NOISE
    with io_errors.wrap_read_errors(files.get_member_path(path, table_members[1])):
        return gain, parse_thermal_noise(files.read_xml(path, table_members[1]))


def noise_floor(layer: Layer) -> Layer | None:
    is_denoised = len(layer.members) > 1 and _Address(*layer.address).is_denoised
    return replace(layer, address=(*layer.address, True)) if is_denoised else None


def read(layer: Layer, window: Window) -> Values:
    """Return `window` of `layer`. Calibrated intensity has NaN for nodata, which only the digital numbers identify."""
    table_members = layer.members[1:]
    if not table_members:
        return raster.read(layer, window)
    address = _Address(*layer.address)
    load_tables = partial(_load_tables, layer.path, table_members, layer.stamp, address.calibration)
    if address.is_noise_floor:
        return compute_noise_intensity(window, *load_tables())
    digital_numbers = np.ma.filled(raster.read(layer, window), 0)
    for nodata in filter(None, layer.nodata):
        digital_numbers[digital_numbers == nodata] = 0
    return calibrate_window(digital_numbers, window, *load_tables())
