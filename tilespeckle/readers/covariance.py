"""A term of a covariance matrix, computed from the complex channels of a scene when it is read."""

from __future__ import annotations

from functools import reduce
from itertools import product
from operator import or_

from tilespeckle.errors import ReadError, redact
from tilespeckle.io.read.formats import READERS
from tilespeckle.io.read.layer import Layer
from tilespeckle.io.read.pixels import decoded
from tilespeckle.io.storage.files import FileVersion
from tilespeckle.matrix import Formula
from tilespeckle.speckle import Values
from tilespeckle.window import Window


def stamps(layer: Layer) -> list[FileVersion]:
    channel_stamps = (READERS[channel.format].stamps(channel) for channel in layer.channels)
    return [reduce(or_, combination) for combination in product(*channel_stamps)]


def read(layer: Layer, window: Window) -> Values:
    formula, _ = layer.address
    try:
        return Formula(*formula).compute_values(lambda index: decoded(layer.channels[index], window))
    except ReadError as error:
        error.path = redact(layer.path)  # the path that identifies the whole scene
        raise
