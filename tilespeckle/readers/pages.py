"""The pages of a multi-page TIFF, as ImageJ, Pillow and tifffile write a series."""

from __future__ import annotations

import posixpath
import re
from dataclasses import replace
from typing import Any, NamedTuple

from tilespeckle.errors import InputError, format_count
from tilespeckle.io.metadata import names
from tilespeckle.io.read.formats import Request
from tilespeckle.io.read.layer import Layer
from tilespeckle.io.storage import files
from tilespeckle.window import Window

MAX_PAGES = 10_000


class Page(NamedTuple):
    position: int  # among the TIFF's directories, which include overviews and masks
    layers: list[Layer]
    subdatasets: list[str]  # GDAL's names for all images in the file, if there are several
    description: str


def list_other_pages(first_page: Page, request: Request) -> list[int]:
    """Return the positions of the pages after the first. Images that are not TIFF pages are reported as skipped."""
    location = files.get_member_path(request.path, request.member)
    matches = [re.match(r"GTIFF_DIR:(\d+):", name) for name in first_page.subdatasets]
    if not all(matches):
        request.report_skipped(f"only the first of its {len(matches)} subdatasets is read", len(matches) > 1)
        return []
    if len(matches) > MAX_PAGES:
        raise InputError(f"{location} has {len(matches):,} pages; the limit is {MAX_PAGES:,}. Split it.")
    image_count = _get_imagej_count(first_page.description, "images")
    if image_count > max(len(matches), 1) * len(first_page.layers):
        raise InputError(
            f"{location} is an ImageJ stack of {image_count} images, but it has a directory for only "
            f"{format_count(max(len(matches), 1), 'page')}. Save it as BigTIFF, or as one file for each page."
        )
    return sorted({int(match[1]) - 1 for match in matches if match} - {0})


def _get_imagej_count(description: str, key: str) -> int:
    match = re.search(rf"^{key}=([1-9]\d*)$", description, re.MULTILINE)
    return int(match[1]) if match and description.startswith("ImageJ=") else 1


def join_pages(pages: list[Page], request: Request) -> list[Layer]:
    """Return the layers of all pages. Pages that no date or band name distinguishes become time steps.

    In a file that has one date they are bands instead, as they are if its name lists a polarisation for each.
    """
    largest = max((page.layers[0] for page in pages), key=lambda layer: Window.from_shape(layer.grid.shape).size)
    full_pages = []
    for number, page in enumerate(pages, 1):
        if page.layers[0].grid.shape == largest.grid.shape:
            full_pages.append([_inherit_metadata(layer, largest) for layer in page.layers])
        else:
            size = _format_size(page.layers[0])
            expected_size = _format_size(largest)
            request.report_skipped(f"page {number} has {size} pixels, not {expected_size}; save it separately", True)
    layers = [layer for page_layers in full_pages for layer in page_layers]
    if len({(page_layers[0].time, page_layers[0].label) for page_layers in full_pages}) == len(full_pages):
        return layers
    polarisations = names.polarisations(posixpath.splitext(files.get_name(largest.location))[0])
    channel_count = _get_imagej_count(pages[0].description, "channels")
    if len(polarisations) == len(layers):
        channel_count = len(layers)
    elif largest.time:
        return layers
    joined_layers = []
    for index, page_layers in enumerate(full_pages):
        step, channel = divmod(index, channel_count)
        changes: dict[str, Any] = {"step": step} if len(full_pages) > channel_count else {}
        if channel_count > 1:
            is_named = len(polarisations) == channel_count
            changes["variable"] = polarisations[channel] if is_named else f"band_{channel + 1}"
        joined_layers += [replace(layer, **changes) for layer in page_layers]
    return joined_layers


def _format_size(layer: Layer) -> str:
    height, width = layer.grid.shape
    return f"{width} x {height}"


def _inherit_metadata(layer: Layer, reference: Layer) -> Layer:
    """Return `layer` with missing metadata copied from `reference`. Most writers put file-wide tags on one page."""
    if not (layer.grid.transform or layer.grid.is_in_radar_geometry):
        layer = replace(layer, grid=reference.grid)
    shared_fields = {"time": reference.time, "nodata": reference.nodata if layer.dtype == reference.dtype else ()}
    return layer.fill_missing("another page of the file", **shared_fields)
