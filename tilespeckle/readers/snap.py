"""SNAP's header, which describes the bands of a product. It is a `.dim` file, or a private tag of a GeoTIFF."""

from __future__ import annotations

import struct
from contextlib import suppress
from dataclasses import replace
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from tilespeckle.errors import InputError, format_count, warn
from tilespeckle.io.read.evidence import from_label, from_metadata
from tilespeckle.io.read.layer import Layer
from tilespeckle.io.storage import files
from tilespeckle.io.storage.files import get_required_text

_HEADER_TIFF_TAG = 65000
_BIGTIFF_VERSION = 43
_BANDS_XPATH = "Image_Interpretation/Spectral_Band_Info"
_PREFETCH_BYTES = 4096
_UNKNOWN_VALUE = "99999"


def read_header_from_tiff(path: str, file_size: int) -> Element | None:
    """Return SNAP's header in the TIFF at `path`, or None if it has none.

    GDAL does not expose private tags, so this parses the file's first directory.
    """
    prefix = files.read_range(path, 0, min(_PREFETCH_BYTES, file_size))
    byte_order = "<" if prefix[:2] == b"II" else ">"

    def unpack_records(record_format: str, start: int, count: int = 1) -> list[tuple[Any, ...]]:
        stop = start + count * struct.calcsize(byte_order + record_format)
        content = prefix[start:stop] if stop <= len(prefix) else files.read_range(path, start, stop)
        return list(struct.iter_unpack(byte_order + record_format, content))

    is_bigtiff = unpack_records("H", 2)[0][0] == _BIGTIFF_VERSION
    offset_format = "Q" if is_bigtiff else "I"
    count_format = "Q" if is_bigtiff else "H"
    directory_offset = unpack_records(offset_format, 8 if is_bigtiff else 4)[0][0]
    entry_count = unpack_records(count_format, directory_offset)[0][0]
    entries_offset = directory_offset + struct.calcsize(byte_order + count_format)
    for tag, _, length, offset in unpack_records(f"HH{offset_format}{offset_format}", entries_offset, entry_count):
        if tag == _HEADER_TIFF_TAG and 8 < length <= files.MAX_TEXT_BYTES:
            with suppress(EOFError):
                text = files.read_range(path, offset, offset + length)
                if b"<Dimap_Document" in text:
                    return files.parse_xml(text.rstrip(b"\0").strip(), f"SNAP's header in {path}")
    return None


def find_tiff_bands(header: Element, band_count: int, path: str) -> list[Element]:
    """Return the element of `header` for each of the `band_count` bands of `path`, or none if the counts differ.

    Some versions of SNAP write virtual bands to the TIFF, and some omit them.
    """
    all_bands = header.findall(_BANDS_XPATH)
    stored_bands = [band for band in all_bands if band.findtext("VIRTUAL_BAND") != "true"]
    for bands in (all_bands, stored_bands):
        if len(bands) == band_count:
            return bands
    declared_count = format_count(len(all_bands), "band")
    warn(f"SNAP's header in {path} describes {declared_count}, and the file has {band_count}. The header is not used.")
    return []


def parse_tags(header: Element) -> dict[str | None, str | None]:
    """Return the abstracted metadata and the start time in `header`."""
    attributes = header.iterfind(".//MDElem[@name='Abstracted_Metadata']/MDATTR")
    tags = {attribute.get("name"): attribute.text for attribute in attributes if attribute.text != _UNKNOWN_VALUE}
    return tags | {"start_time": header.findtext("Production/PRODUCT_SCENE_RASTER_START_TIME")}


def apply_band_metadata(layer: Layer, header: Element, band: Element) -> Layer:
    """Return `layer` with the name, scale, nodata and units that the element `band` of `header` declares."""
    scale = float(band.findtext("SCALING_FACTOR", 1))
    offset = float(band.findtext("SCALING_OFFSET", 0))
    layer = replace(layer, label=get_required_text(band, "BAND_NAME"), scale=scale, offset=offset)
    if band.findtext("NO_DATA_VALUE_USED") == "true":
        nodata = float(get_required_text(band, "NO_DATA_VALUE"))
        if not np.isnan(nodata):
            layer = replace(layer, nodata=tuple({*layer.nodata, nodata}), why={**layer.why, "nodata": "declared"})
    units = band.findtext("PHYSICAL_UNIT")
    layer = from_metadata(from_label(layer), {"units": units} if units else {}, "the band's metadata")
    if band.findtext("LOG10_SCALED") == "true":
        if layer.units == "dB" or not layer.is_backscatter:
            raise InputError(f"{layer.location} is stored as logarithms. Convert it to float32 in SNAP.")
        db_factor = 20 if layer.units == "amplitude" else 10
        reasons = {**layer.why, "units": "stored as logarithms"}
        layer = replace(layer, scale=db_factor * scale, offset=db_factor * offset, units="dB", why=reasons)
    operators = header.iterfind(".//MDElem[@name='Processing_Graph']//MDATTR[@name='operator']")
    speckle_filters = (f"SNAP's {operator.text}" for operator in operators if "Speckle" in (operator.text or ""))
    return layer.fill_missing("the processing graph", filtered=next(speckle_filters, ""))
