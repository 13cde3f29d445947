"""SNAP's BEAM-DIMAP: a `.dim` header, and an ENVI file for each band.

All metadata except the byte layout comes from the `.dim`, because SNAP rounds the pixel size in the ENVI headers.
"""

from __future__ import annotations

import itertools
import posixpath
from dataclasses import replace
from functools import reduce
from operator import or_
from xml.etree.ElementTree import Element

from tilespeckle.errors import InputError
from tilespeckle.io.metadata.grid import Grid, Point, thinned, wkt
from tilespeckle.io.read.evidence import from_path
from tilespeckle.io.read.formats import Request
from tilespeckle.io.read.layer import Layer, NoImageError
from tilespeckle.io.read.parts import with_complex
from tilespeckle.io.storage import files, io_errors
from tilespeckle.io.storage.files import FileVersion, get_required_text
from tilespeckle.readers import raster, snap
from tilespeckle.readers.raster import read
from tilespeckle.speckle import Values
from tilespeckle.window import Window

__all__ = ["layers", "read", "stamps"]


def layers(request: Request) -> list[Layer]:
    path = request.path
    header = files.read_xml(path)
    header_stamp = files.get_version(path)
    members = _list_members(header, "Data_File", "BAND_INDEX")  # a virtual band is a formula, and has no file
    band_layers = []
    for band in header.iterfind("Image_Interpretation/Spectral_Band_Info"):
        if member := members.get(get_required_text(band, "BAND_INDEX")):
            layer = _read_storage_layer(path, member)
            _check_shape(layer, band)
            layer = snap.apply_band_metadata(replace(layer, nodata=()), header, band)
            layer = replace(layer, stamp=layer.stamp | header_stamp, grid=_read_grid(layer, header, band))
            band_layers.append(from_path(layer, snap.parse_tags(header)))
    if not band_layers:
        raise NoImageError(f"{path} lists no band that has a data file.")
    return with_complex(band_layers, raster.join_complex_parts)


def stamps(layer: Layer) -> list[FileVersion]:
    header_stamp = files.get_version(layer.path)
    return [reduce(or_, (raster.get_member_stamp(layer.path, member) | header_stamp for member in layer.members))]


def _list_members(header: Element, file_tag: str, index_tag: str) -> dict[str, str]:
    """Return the data file of each `file_tag` element of `header`, keyed by the text of its `index_tag`."""
    members = {}
    for file in header.iterfind(f"Data_Access/{file_tag}"):
        href = next(child.attrib["href"] for child in file if "href" in child.attrib).replace("\\", "/")
        if posixpath.normpath(href).startswith(("/", "..")):
            raise ValueError(f"it points outside its directory, to {href}")
        members[get_required_text(file, index_tag)] = f"{posixpath.splitext(href)[0]}.img"
    return members


def _read_storage_layer(path: str, member: str) -> Layer:
    with (
        io_errors.wrap_read_errors(files.get_member_path(path, member)),
        raster.open_validated_raster(path, member) as (dataset, stamp),
    ):
        return replace(raster.create_storage_layer(dataset, 1, path, member, stamp), format="dimap")


def _check_shape(layer: Layer, band: Element) -> None:
    declared_shape = tuple(int(band.findtext(tag, 0)) for tag in ("BAND_RASTER_HEIGHT", "BAND_RASTER_WIDTH"))
    if all(declared_shape) and declared_shape != layer.grid.shape:
        raise InputError(
            f"{layer.location} has shape {layer.grid.shape}, but {layer.path} declares {declared_shape}. "
            "Export it again."
        )


def _read_grid(layer: Layer, header: Element, band: Element) -> Grid:
    crs = header.findtext("Coordinate_Reference_System/WKT")
    matrix = band.findtext("IMAGE_TO_MODEL_TRANSFORM") or header.findtext("Geoposition/IMAGE_TO_MODEL_TRANSFORM")
    if crs and matrix:
        a, d, b, e, c, f = map(float, matrix.split(","))  # the affine coefficients, in column-major order
        return Grid(layer.grid.shape, wkt(crs.strip()), (a, b, c, d, e, f))
    gcps = _read_tie_points(layer.path, header)
    return Grid(layer.grid.shape, wkt("EPSG:4326"), gcps=gcps) if gcps else layer.grid


def _read_tie_points(path: str, header: Element) -> tuple[Point, ...]:
    """Return the control points of the product at `path`, which is in radar geometry."""
    members = _list_members(header, "Tie_Point_Grid_File", "TIE_POINT_GRID_INDEX")
    grids = {get_required_text(grid, "TIE_POINT_GRID_NAME"): grid for grid in header.iterfind("*/Tie_Point_Grid_Info")}
    if not {"longitude", "latitude"} <= set(grids):
        return ()

    def read_tie_point_grid(name: str) -> Values:
        layer = _read_storage_layer(path, members[get_required_text(grids[name], "TIE_POINT_GRID_INDEX")])
        return read(layer, Window.from_shape(layer.grid.shape))

    longitudes = read_tie_point_grid("longitude")
    latitudes = read_tie_point_grid("latitude")
    top = float(get_required_text(grids["latitude"], "OFFSET_Y"))
    row_step = float(get_required_text(grids["latitude"], "STEP_Y"))
    left = float(get_required_text(grids["latitude"], "OFFSET_X"))
    column_step = float(get_required_text(grids["latitude"], "STEP_X"))
    points = []
    for row, column in itertools.product(*thinned(longitudes.shape)):
        longitude = float(longitudes[row, column])
        latitude = float(latitudes[row, column])
        points.append((top + row * row_step, left + column * column_step, longitude, latitude, 0.0))
    return tuple(points)
