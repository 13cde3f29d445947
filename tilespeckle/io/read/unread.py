"""Products that are not read, known by their names, and what to do instead. None of them is damaged."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import NamedTuple

from tilespeckle.io.read.layer import NoImageError
from tilespeckle.io.storage import files

_EXPORT = "Open it in SNAP, and write BEAM-DIMAP or GeoTIFF."


class _Product(NamedTuple):
    name: str  # a pattern for the whole name of its file or folder
    title: str
    advice: str


_PRODUCTS = (
    _Product(
        r"OPERA_L2_CSLC.*\.h5",
        "an OPERA CSLC product",
        "Copy its image to a GeoTIFF first, as in: gdal_translate NETCDF:FILE:/data/VV VV.tif",
    ),
    _Product(
        r"(TSX1|TDX1|PAZ1)_SAR__\w+(\.xml|\.zip)?",
        "a TerraSAR-X, TanDEM-X or PAZ product",
        f"If it is detected, give the GeoTIFFs in its folder IMAGEDATA. Otherwise: {_EXPORT}",
    ),
    _Product(r"(CSKS\d|CSG_SSAR\d)_.*\.h5", "a COSMO-SkyMed product in HDF5", _EXPORT),
    _Product(r"ICEYE_.*\.h5", "an ICEYE product in HDF5", f"Give its GRD GeoTIFF. Otherwise: {_EXPORT}"),
    _Product(r"(ASA|SAR)_\w{3}_[01]P.*\.(N1|E1|E2)", "an Envisat or ERS product", _EXPORT),
)
_GAMMA = (".slc", ".pwr", ".grd", ".geo")
_HEADERS = (".hdr", ".xml", ".vrt", ".rsc")  # with which GDAL reads a raw file


def refuse_by_name(path: str) -> None:
    for product in _PRODUCTS:
        if re.fullmatch(product.name, files.get_name(path)):
            raise NoImageError(f"{path} is {product.title}, which is not read. {product.advice}")


def refuse_if_gamma(path: str, is_there: Callable[[str], bool]) -> None:
    """GAMMA writes bare numbers, and says what they are in a file that ends in `.par`."""
    stem = path.removesuffix(suffix := files.get_suffix(path))
    is_gammas = suffix == ".par" or suffix.endswith(("mli", "rslc")) or (suffix in _GAMMA and is_there(f"{path}.par"))
    if is_gammas and not any(is_there(base + header) for base in (path, stem) for header in _HEADERS):
        raise NoImageError(
            f"{path} is a file of GAMMA, which is not read without a header. Write a GeoTIFF with GAMMA's "
            "data2geotiff or data2tiff, or put an ENVI header beside it."
        )
