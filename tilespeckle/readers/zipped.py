"""A zipped product whose reader needs regular files. It is read from a temporary extracted copy."""

from __future__ import annotations

from dataclasses import replace

from tilespeckle.errors import InputError, redact
from tilespeckle.io.read import formats
from tilespeckle.io.read.formats import READERS, Request
from tilespeckle.io.read.layer import Layer
from tilespeckle.io.storage import files, zips
from tilespeckle.speckle import Values
from tilespeckle.window import Window


def layers(request: Request) -> list[Layer]:
    """Return the layers of `request`. Each address is that of the inner reader, plus its name and its members."""
    path = request.path
    member = request.member
    stamp = files.get_version(path)
    reader = formats.for_suffix(member)
    directory = zips.extract_zip(path, stamp)
    assert reader is not None
    if ".." in member.split("/"):
        raise ValueError(f"its member {member} points outside the zip")
    try:
        inner_layers = reader.layers(request._replace(path=files.join_path(directory, member), member=""))
    except InputError as error:
        error.args = (str(error).replace(directory, redact(path)),)
        raise
    zipped_layers = []
    for layer in inner_layers:
        address = *layer.address, layer.format, layer.members
        zipped_layers.append(
            replace(layer, path=path, format="zipped", stamp=stamp, members=(member,), address=address)
        )
    return zipped_layers


def read(layer: Layer, window: Window) -> Values:
    *address, reader_name, members = layer.address
    extracted_path = files.join_path(zips.extract_zip(layer.path, layer.stamp), layer.members[0])
    inner_layer = replace(layer, path=extracted_path, format=reader_name, members=members, address=tuple(address))
    return READERS[reader_name].read(inner_layer, window)
