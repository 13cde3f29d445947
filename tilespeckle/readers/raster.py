"""Any raster that GDAL opens: GeoTIFF and COG, plain TIFF, ENVI, PNG."""

from __future__ import annotations

import json
import math
import posixpath
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import reduce
from operator import or_
from xml.etree.ElementTree import Element

import numpy as np
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.io import DatasetReader

from tilespeckle.errors import InputError
from tilespeckle.io.metadata import names, producers
from tilespeckle.io.metadata.conventions import words
from tilespeckle.io.metadata.grid import Grid, wkt
from tilespeckle.io.read.evidence import from_label, from_metadata, from_path
from tilespeckle.io.read.formats import Request
from tilespeckle.io.read.layer import UNNAMED, Layer, NoImageError
from tilespeckle.io.read.parts import with_complex
from tilespeckle.io.read.stac import band_facts
from tilespeckle.io.storage import files, remote
from tilespeckle.io.storage.files import FileVersion
from tilespeckle.pipeline.record import ATTRIBUTE
from tilespeckle.readers import snap
from tilespeckle.readers.gdal import (
    Address,
    acquire_handle,
    check_sidecars,
    compute_min_file_size,
    configure_gdal,
    get_band_dtype,
    get_block_shape,
    get_itemsize,
    get_page,
    open_raster,
)
from tilespeckle.readers.pages import Page, join_pages, list_other_pages
from tilespeckle.speckle import Values
from tilespeckle.values import Json
from tilespeckle.window import Shape, Window

MAX_BANDS = 10_000
MAX_BLOCK_BYTES = 2 * 2**30
_GENERIC_LABEL_PATTERN = re.compile(r"(?i)(band|layer)s?[ _]?\d*")


def get_member_stamp(path: str, member: str) -> FileVersion:
    """Return the stamp of `member` of `path`. All members of a zip have the stamp of the zip."""
    return files.get_version(path if files.get_suffix(path) == ".zip" else files.get_member_path(path, member))


def stamps(layer: Layer) -> list[FileVersion]:
    members = layer.members or ["" for _ in Address.from_layer(layer).bands]  # one for each part of a complex layer
    return [reduce(or_, (get_member_stamp(layer.path, member) for member in members))]


@contextmanager
def open_validated_raster(path: str, member: str = "", page: int = 0) -> Iterator[tuple[DatasetReader, FileVersion]]:
    """Yield the dataset and the stamp of `member` of `path`. Raise if it exceeds the size limits or is truncated."""
    location = files.get_member_path(path, member)
    stamp = get_member_stamp(path, member)
    with ExitStack() as stack:
        if files.get_suffix(path) == ".zip":
            file_size = stack.enter_context(files.open_zip(path)).getinfo(member).file_size
            # Opening a zipped raster may decompress all of it, so the handle is pooled for reuse.
            dataset = stack.enter_context(acquire_handle(path, member, stamp, page)).dataset
        else:
            file_size = stamp.size
            stack.enter_context(configure_gdal(path, member))
            dataset = stack.enter_context(open_raster(path, member, stamp, page))
            check_sidecars(dataset, location)
        if not dataset.count:
            raise NoImageError(f"{location} contains no raster band.")
        Grid(dataset.shape).check_size(location)
        block_bytes = math.prod(dataset.block_shapes[0]) * get_itemsize(dataset)
        if dataset.count > MAX_BANDS or block_bytes > MAX_BLOCK_BYTES:
            raise InputError(
                f"{location} declares {dataset.count:,} bands in blocks of {block_bytes:,} bytes; the limits are "
                f"{MAX_BANDS:,} and {MAX_BLOCK_BYTES >> 30} GiB. If its header is correct, rewrite it in tiles."
            )
        if 0 < file_size < (min_size := compute_min_file_size(dataset)):
            raise InputError(
                f"{location} is truncated: it has {file_size:,} bytes of at least {min_size:,}. Copy or fetch it again."
            )
        yield dataset, stamp


def _read_grid(dataset: DatasetReader) -> Grid:
    control_points, gcp_crs = dataset.gcps
    if dataset.transform.is_degenerate or not np.isfinite(dataset.transform[:6]).all():
        raise ValueError(f"its transform {dataset.transform[:6]} is degenerate or not finite")
    transform = None
    rpcs = None
    if dataset.transform.is_identity:
        if coefficients := dataset.rpcs:
            rpcs = json.dumps(coefficients.to_dict())
        if control_points:
            gcps = tuple((point.row, point.col, point.x, point.y, point.z or 0.0) for point in control_points)
            return Grid(dataset.shape, wkt(gcp_crs.to_wkt()) if gcp_crs else None, gcps=gcps, rpcs=rpcs)
    else:
        transform = tuple(term + 0.0 for term in dataset.transform[:6])  # adding 0.0 normalises -0.0
    return Grid(dataset.shape, wkt(dataset.crs.to_wkt()) if dataset.crs else None, transform, rpcs=rpcs)


def create_storage_layer(dataset: DatasetReader, band: int, path: str, member: str, stamp: FileVersion) -> Layer:
    """Return a layer with only the storage details of `band`. The caller sets its variable, units and date."""
    nodata = dataset.nodatavals[band - 1]
    layer = Layer(
        path,
        "raster",
        stamp,
        _read_grid(dataset),
        get_band_dtype(dataset, band),
        blocks=get_block_shape(dataset, band, path, member),
        members=(member,) if member else (),
        address=((band,), MaskFlags.per_dataset in dataset.mask_flag_enums[band - 1]),
        scale=dataset.scales[band - 1],
        offset=dataset.offsets[band - 1],
    )
    return layer.fill_missing("declared", nodata=() if nodata is None or math.isnan(nodata) else (nodata,))


def layers(request: Request) -> list[Layer]:
    first_page = _read_page(request, 0)
    other_pages = []
    for position in list_other_pages(first_page, request):
        try:
            other_pages.append(_read_page(request, position))
        except NoImageError:
            request.report_skipped(f"page {position + 1} contains a colour palette, not measurements", False)
    return join_pages([first_page, *other_pages], request) if other_pages else first_page.layers


def _read_page(request: Request, page: int) -> Page:
    path = request.path
    member = request.member
    with open_validated_raster(path, member, page) as (dataset, stamp):
        if dataset.colorinterp[0] == ColorInterp.palette and not _is_greyscale(dataset.colormap(1)):
            raise NoImageError(
                f"{files.get_member_path(path, member)} contains a palette of colours, not measurements."
            )
        if dataset.driver != "GTiff" and not (member or remote.is_url(path)):
            request.report_dependencies(dataset.files)
        bands = [band for band in dataset.indexes if band == 1 or not _is_alpha(dataset, band)]
        if len(bands) < dataset.count:
            request.report_skipped("its alpha band is applied as a mask", False)
        tags = dataset.tags() | dataset.tags(ns="ENVI")
        tags = _read_json_tags(tags, path) | tags
        snap_header = _read_snap_header(dataset, path, member, stamp)
        snap_bands = [] if snap_header is None else snap.find_tiff_bands(snap_header, dataset.count, path)
        band_layers = []
        for band in bands:
            band_tags = dataset.tags(band)
            if units := dataset.units[band - 1]:
                band_tags["units"] = units
            stac_fields = band_facts(request.stated, band, dataset.count if len(bands) > 1 else 1)
            # openEO stores the label in the tag DESCRIPTION.
            label = _choose_label(
                dataset.descriptions[band - 1], band_tags.get("DESCRIPTION"), stac_fields.pop("label", "")
            )
            attrs = {ATTRIBUTE: band_tags[ATTRIBUTE]} if ATTRIBUTE in band_tags else {}
            layer = replace(create_storage_layer(dataset, band, path, member, stamp), label=label, attrs=attrs)
            if page:
                layer = replace(layer, address=(*layer.address, page))
            if snap_header is not None and snap_bands:
                layer = snap.apply_band_metadata(layer, snap_header, snap_bands[band - 1])
                tags = snap.parse_tags(snap_header) | tags
            layer = from_metadata(from_label(layer), band_tags, "the band's metadata")
            polarisation = producers.first(band_tags, producers.BAND_POLARISATION).upper()
            if polarisation in names.POLARISATIONS and not label:
                layer = layer.fill_missing("the band's metadata", variable=polarisation)
            layer = layer.fill_missing("the STAC item", **stac_fields)
            band_layers.append(from_path(layer, tags, band, len(bands)))
        description = tags.get("TIFFTAG_IMAGEDESCRIPTION", "")
        subdatasets = [name for key, name in dataset.tags(ns="SUBDATASETS").items() if key.endswith("_NAME")]
    return Page(page, with_complex(_label_complex_parts(band_layers), join_complex_parts), subdatasets, description)


def _choose_label(*candidates: str | None) -> str:
    """Return the first of `candidates` that is neither empty nor generic, as "Band 1" is."""
    return next((label for label in candidates if label and not _GENERIC_LABEL_PATTERN.fullmatch(label)), "")


def _read_json_tags(tags: Mapping[str, str], path: str) -> Json:
    """Return the producer's JSON metadata from the TIFF description in `tags`, or else from a sidecar of `path`."""
    if json_tags := producers.tags_in_json(tags.get("TIFFTAG_IMAGEDESCRIPTION", "")):
        return json_tags
    stem = posixpath.splitext(files.get_name(path))[0]
    for prefix, suffix in producers.SIDE_CARS.items():
        if stem.startswith(prefix):
            sidecar = files.join_path(files.get_parent(path), stem + suffix)
            if files.is_known_to_exist(sidecar):
                return producers.tags_in_json(files.read_text(sidecar))
    return {}


def _label_complex_parts(band_layers: list[Layer]) -> list[Layer]:
    """Return `band_layers`, labelled as I and Q if they are the parts of a complex image.

    They must be two unlabelled, signed bands of one polarisation, and be unscaled integers or have "SLC" in their path.
    """
    if len(band_layers) != 2:
        return band_layers
    first, second = band_layers
    if first.label or second.label or first.variable != second.variable:
        return band_layers
    dtype_kind = np.dtype(first.dtype).kind
    has_slc_in_path = "slc" in words(" ".join(files.split_path(first.location)[-2:]))
    is_unscaled_integer = dtype_kind == "i" and not first.is_scaled and first.variable != UNNAMED
    if not (is_unscaled_integer or (has_slc_in_path and dtype_kind in "if")):
        return band_layers
    return [replace(first, label=f"i_{first.variable}"), replace(second, label=f"q_{second.variable}")]


def _read_snap_header(dataset: DatasetReader, path: str, member: str, stamp: FileVersion) -> Element | None:
    """Return SNAP's header or None. SNAP writes no band descriptions and no COG, so such files are not searched."""
    if dataset.driver != "GTiff" or member or not stamp.size or any(dataset.descriptions):
        return None
    if dataset.tags(ns="IMAGE_STRUCTURE").get("LAYOUT") == "COG":
        return None
    return snap.read_header_from_tiff(path, stamp.size)


def _is_greyscale(palette: Mapping[int, tuple[int, ...]]) -> bool:
    return all(colour[:3] == (index,) * 3 for index, colour in palette.items())


def _is_alpha(dataset: DatasetReader, band: int) -> bool:
    """GDAL marks the fourth band of an 8-bit file as alpha by default, so a `band` with a description is data."""
    return dataset.colorinterp[band - 1] == ColorInterp.alpha and not dataset.descriptions[band - 1]


def read(layer: Layer, window: Window) -> Values:
    if len(Address.from_layer(layer).bands) == 1:
        return _read_band(layer, 0, window)
    real = _read_band(layer, 0, window)
    imaginary = _read_band(layer, 1, window)
    return real + np.complex64(1j) * imaginary


def glimpse(layer: Layer, window: Window, shape: Shape) -> Values:
    member = layer.members[0] if layer.members else ""
    band = Address.from_layer(layer).bands[0]
    with acquire_handle(layer.path, member, layer.stamp, get_page(layer)) as handle:
        return handle.dataset.read(band, window=window.ranges, out_shape=shape, masked=True)


def _read_band(layer: Layer, part_index: int, window: Window) -> Values:
    address = Address.from_layer(layer)
    member = layer.members[part_index] if layer.members else ""
    band = address.bands[part_index]
    with acquire_handle(layer.path, member, layer.stamp, get_page(layer)) as handle:
        values = handle.read(band, window)
        if address.is_masked:
            return np.ma.array(values, mask=handle.dataset.read_masks(band, window=window.ranges) == 0)
        return values


def join_complex_parts(real: Layer, imaginary: Layer) -> Layer:
    """Return a layer that reads both `real` and `imaginary`, which are bands of one product."""
    bands = Address.from_layer(real).bands + Address.from_layer(imaginary).bands
    address = bands, *real.address[1:]
    return replace(real, stamp=real.stamp | imaginary.stamp, members=real.members + imaginary.members, address=address)
