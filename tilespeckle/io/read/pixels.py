"""The pixels of a layer, on its own grid."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from tilespeckle.errors import MissingDependencyError, ReadError, StorageError, TilespeckleError
from tilespeckle.io.metadata.units import guess_units
from tilespeckle.io.read import changes
from tilespeckle.io.read.formats import READERS
from tilespeckle.io.read.layer import Layer
from tilespeckle.io.read.signing import with_signature
from tilespeckle.io.storage import io_errors
from tilespeckle.pipeline.radiometry import decode, sample_values
from tilespeckle.speckle import Units, Values
from tilespeckle.tiling.source import Plane, Source
from tilespeckle.values import digest
from tilespeckle.window import Window


def stored(layer: Layer, window: Window) -> Values:
    """A window of a layer as its format gives it, in an array that nobody else holds."""
    area = Window.from_shape(window.shape, window.top + layer.origin[0], window.left + layer.origin[1])

    def read(path: str) -> Values:
        return READERS[layer.format].read(layer if path == layer.path else replace(layer, path=path), area)

    failure = None
    try:
        values = with_signature(layer.path, layer.renewal, read)
    except (MemoryError, MissingDependencyError, ReadError, StorageError, Warning):
        raise
    except Exception as error:
        failure = _failure(layer, area, error)
    if failure is None and values.shape == window.shape:
        changes.check_if_due(layer)
        return values
    # Raised out here to have no context: GDAL's errors hold signed URLs, and cannot be sent from a worker.
    if not isinstance(failure, StorageError):
        changes.check(layer)
    raise failure or _failure(layer, area, EOFError("it has shrunk since it was opened"))


def _failure(layer: Layer, area: Window, error: Exception) -> TilespeckleError:
    if io_errors.is_io_error(error):
        return io_errors.make_storage_error(layer.location, error)
    cause = io_errors.format_root_cause(error)
    return ReadError(
        f"{layer.location} cannot be read in rows {area.top} to {area.bottom - 1} ({cause}). "
        "It may be damaged: fetch it again, or move it away.",
        layer.path,
    )


def decoded(layer: Layer, window: Window) -> Values:
    """A window of a layer, scaled, with NaN for nodata. Plain float32 passes through untouched."""
    block = stored(layer, window)
    if layer.imaginary:  # a pixel is nodata only if both of its parts are
        other = stored(replace(layer.imaginary, origin=layer.origin), window)
        is_nodata = np.isin(block, layer.nodata) & (block == other)
        block = block + np.complex64(1j) * np.where(is_nodata, 0, other).astype(np.float32)
    if READERS[layer.format].calibrates and layer.units == "intensity":
        return block
    return decode(block, layer.nodata, np.float64(layer.scale), layer.offset, in_place=True)


@dataclass(frozen=True, eq=False)
class Pixels(Source):
    """The decoded values of one layer."""

    layer: Layer

    @property
    def shape(self) -> tuple[int, ...]:
        return self.layer.grid.shape

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.complex64 if self.layer.is_complex else np.float32)

    def read(self, plane: Plane, window: Window) -> Values:
        return decoded(self.layer, window)

    def fingerprint(self, plane: Plane) -> str:
        return digest(self.layer.location, self.layer.stamp, self.layer.address, self.layer.origin)


@lru_cache(maxsize=1024)
def guessed_units(layer: Layer) -> Units:
    """The units of a layer that states none, from its own values."""
    return guess_units(sample_values(Pixels(layer), [()], in_task=True), layer.dtype, layer.location)[0]
