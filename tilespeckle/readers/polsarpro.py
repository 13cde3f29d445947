"""PolSARpro's raw files. Without an ENVI header, their size comes from the `config.txt` in their directory."""

from __future__ import annotations

import os
import posixpath
import re
from dataclasses import replace

import numpy as np

from tilespeckle.errors import InputError
from tilespeckle.io.metadata.grid import Grid
from tilespeckle.io.read.evidence import from_path
from tilespeckle.io.read.formats import Request
from tilespeckle.io.read.layer import Layer, NoImageError
from tilespeckle.io.storage import files
from tilespeckle.matrix import NUMBERED_TERM_PATTERN
from tilespeckle.readers import raster
from tilespeckle.speckle import Values
from tilespeckle.window import Window

_POLARISATION_BY_STEM = {"s11": "HH", "s12": "HV", "s21": "VH", "s22": "VV"}  # the terms of the scattering matrix


def layers(request: Request) -> list[Layer]:
    path = request.path
    stem = posixpath.splitext(files.get_name(path))[0]
    config_path = files.join_path(files.get_parent(path), "config.txt")
    header_paths = (base + suffix for base in (path, os.path.splitext(path)[0]) for suffix in (".hdr", ".HDR"))
    has_header = any(map(files.is_known_to_exist, header_paths))
    polarisation = _POLARISATION_BY_STEM.get(stem)
    has_polsarpro_name = polarisation or re.fullmatch(NUMBERED_TERM_PATTERN, stem)
    if has_header or (request.is_named and not has_polsarpro_name):
        file_layers = raster.layers(request)
    elif has_polsarpro_name and files.is_known_to_exist(config_path):
        dtype = "complex64" if polarisation else "float32"
        file_layers = [from_path(_create_headerless_layer(path, config_path, dtype), {})]
    else:
        raise NoImageError(f"{path} is a raw file with no header in its directory.")
    return [replace(layer, variable=polarisation) for layer in file_layers] if polarisation else file_layers


def _create_headerless_layer(path: str, config_path: str, dtype: str) -> Layer:
    config_text = files.read_text(config_path).decode("latin-1")
    stamp = files.get_version(path)
    match = re.search(r"Nrow\s+(\d+).*?Ncol\s+(\d+)", config_text, re.DOTALL)
    if not match:
        raise InputError(f"{config_path} does not declare Nrow and Ncol, so {path} cannot be read.")
    height, width = map(int, match.groups())
    expected_size = height * width * np.dtype(dtype).itemsize
    if stamp.size != expected_size:
        raise InputError(
            f"{path} has {stamp.size:,} bytes, but {config_path} implies {expected_size:,}. Copy or fetch it again."
        )
    layer = Layer(path, "polsarpro", stamp, Grid((height, width)), dtype, (1, width), address=(width,))
    return layer.fill_missing("the values are complex", units="complex" if layer.is_complex else None)


def read(layer: Layer, window: Window) -> Values:
    (width,) = layer.address
    stored_dtype = np.dtype(layer.dtype).newbyteorder("<")
    row_bytes = width * stored_dtype.itemsize
    content = files.read_range(layer.path, window.top * row_bytes, window.bottom * row_bytes)
    return np.frombuffer(content, stored_dtype).reshape(-1, width)[:, window.slices[1]].astype(layer.dtype)
