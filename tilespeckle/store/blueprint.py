"""The blueprint of a store: all that is known of it before a pixel is read."""

from __future__ import annotations

import json
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence, Set
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Literal, cast

import dask.array as da
import numpy as np
import xarray as xr

from tilespeckle import compat
from tilespeckle.codec.rounding import parse_max_error
from tilespeckle.dependencies import import_constriction
from tilespeckle.errors import InputError, OptionError, TilespeckleError, make_unknown_name_error
from tilespeckle.io.read.layer import Layer
from tilespeckle.pipeline.record import read_attribute
from tilespeckle.pipeline.settings import differences
from tilespeckle.store.contents import Contents
from tilespeckle.store.layout import Bound, Layout, exact_compressor
from tilespeckle.store.records import Array, Manifest, checksum, hidden_group
from tilespeckle.tiling.source import Plane
from tilespeckle.values import Json
from tilespeckle.version import __version__
from tilespeckle.window import Window

CODECS = ("round", "pyramid")

# The chunk size along time is fixed, so that after dates are appended a reader with the older metadata can still decode
# the chunk.
_DATES_IN_CHUNK = 4096


@dataclass(frozen=True)
class Guard:
    encoding: Encoding
    # The processing record in each image's attributes; empty for an image that was not filtered.
    records: Sequence[Json]

    @property
    def _settings(self) -> list[Json]:
        """The distinct settings among the images."""
        encoding = self.encoding.to_settings()
        asked = [record["settings"] for record in self.records if "settings" in record] or [{}]
        return [json.loads(text) for text in sorted({json.dumps(one | encoding, sort_keys=True) for one in asked})]

    def to_bytes(self) -> bytes:
        return json.dumps(self._settings).encode()

    def changes_from(self, recorded: bytes | None) -> list[str]:
        """How the present settings differ from those that a store recorded. The list is empty if they match."""
        if recorded in compat.compute_version_1_guards(self.encoding, self.records):
            return []
        try:
            pairs = zip(json.loads(recorded or b""), self._settings, strict=True)
            return [change for old, new in pairs for change in differences(old, new)]
        except (ValueError, TypeError, AttributeError):
            return ["its recorded settings are unreadable"]


@dataclass(frozen=True)
class Encoding:
    zarr_format: int = 2
    max_error: float | str | None = None
    codec: str | None = None

    def __post_init__(self) -> None:
        if self.zarr_format not in (2, 3):
            raise OptionError(f"zarr_format is {self.zarr_format!r}; it must be 2 or 3.")
        if self.codec is not None and self.codec not in CODECS:
            raise make_unknown_name_error("codec", self.codec, CODECS)
        if self.max_error not in (None, "auto"):
            object.__setattr__(self, "max_error", parse_max_error(self.max_error))
        if self.max_error is None and self.codec == "pyramid":
            raise OptionError("The pyramid codec is lossy. Give max_error too: a fraction, or 'auto'.")
        if self.codec == "pyramid":
            import_constriction()  # fail before any input is read

    def to_json(self) -> Json:
        return {"zarr_format": self.zarr_format, "max_error": self.max_error, "codec": self.codec}

    def to_settings(self) -> Json:
        """Return the options under their keys in a recipe, such as ``output.codec``."""
        return {f"output.{key}": value for key, value in self.to_json().items()}

    def get_hash_key(self) -> tuple[str, dict[str, object]]:
        return "Encoding", self.to_json()


@dataclass(frozen=True)
class Succession:
    """How an archive's store follows from the one that is there."""

    predecessor: Manifest
    dates: Mapping[int, int]  # the new index of each stored date that stays
    stored_dates: int
    window: Window  # where the stored grid lies in the new one
    kept: Mapping[tuple[str, Plane], Plane]  # the planes that stay as they are, each with its stored place
    joined: Set[tuple[str, Plane]]  # the stored planes whose pixels are joined with new ones
    read: Set[Layer]  # the layers from which planes are made
    given_up: Set[Hashable]  # the identities of the stored layers that may go, on the user's word

    @property
    def steady_dates(self) -> int:
        """How many of the first dates keep their index."""
        return next((date for date in range(self.stored_dates) if self.dates.get(date) != date), self.stored_dates)

    @property
    def keeps_dates(self) -> bool:
        return self.steady_dates == self.stored_dates

    @property
    def keeps_origin(self) -> bool:
        return self.window.top == self.window.left == 0


@dataclass(frozen=True)
class Blueprint:
    contents: Contents
    manifest: Manifest
    files: dict[str, bytes]  # all but the images' chunks
    guard: Guard
    succession: Succession | None = None

    @classmethod
    def of(
        cls,
        contents: Contents,
        encoding: Encoding,
        bounds: Mapping[str, Bound],
        recipe: Json | None = None,
    ) -> Blueprint:
        """``bounds`` are those of the arrays that are compressed with loss. ``recipe`` is for an archive."""
        arrays, images, zarr_format = {}, {}, cast(Literal[2, 3], encoding.zarr_format)
        for name, image in contents.images.items():
            source, bound = image.source, bounds.get(name)
            dtype = np.dtype(np.float32 if bound else source.dtype).newbyteorder("<").str
            size = source.shape[-2], source.shape[-1]
            layout = Layout(size=size, dtype=dtype, zarr_format=zarr_format, bound=bound)
            origin = image.origin.to_json() if image.origin else None
            prints = tuple(source.fingerprint(plane) for plane in source.planes)
            arrays[name] = Array(layout=layout, leading=source.shape[:-2], fingerprints=prints, origin=origin)
            noted = {"max_error": bound.max_error} if bound else {}
            images[name] = replace(image, attrs=image.attrs | noted)
        contents = replace(contents, images=images)
        layouts = {name: array.layout for name, array in arrays.items()}
        with wrap_format_errors():
            files = hidden_group(zarr_format) | small_files(contents, layouts, zarr_format)
        manifest = Manifest(
            version=__version__,
            zarr_format=zarr_format,
            arrays=arrays,
            files={key: str(checksum(data)) for key, data in files.items()},
            recipe=recipe,
        )
        return cls(contents, manifest, files, Guard(encoding, [read_attribute(one.attrs) for one in images.values()]))


@contextmanager
def wrap_format_errors() -> Iterator[None]:
    """For metadata that is written to memory, where a failure can only mean that the format rejects it."""
    try:
        yield
    except (TilespeckleError, Warning, MemoryError):
        raise
    except Exception as error:
        reason = " ".join([str(error), *getattr(error, "__notes__", ())]).partition("with value")[0].strip()
        raise InputError(
            f"The output format cannot store the data: {reason} ({type(error).__name__}). Rename, convert or "
            "drop that variable or attribute."
        ) from None


def small_files(contents: Contents, layouts: Mapping[str, Layout], zarr_format: Literal[2, 3]) -> dict[str, bytes]:
    from zarr.storage import MemoryStore

    dataset = contents.small_variables.copy()
    exact = {"compressors": (exact_compressor(zarr_format, to_declare=True),)}  # some GDALs lack Zarr's Blosc
    encoding = {
        name: exact | _small_variable_encoding(variable, contents.time) for name, variable in dataset.variables.items()
    }
    for name, image in contents.images.items():
        layout, attrs = layouts[name], image.attrs | _crs_attributes(contents)
        fill = attrs.pop("_FillValue", layout.fill)
        encoding[name] = layout.codecs(len(image.dims) - 2) | {"_FillValue": fill}
        if zarr_format == 3 and layout.fill is not None:
            encoding[name]["fill_value"] = layout.fill
        empty = da.empty(image.source.shape, dtype=layout.dtype, chunks=-1)
        dataset[name] = xr.Variable(image.dims, empty, attrs)
    dataset = dataset.set_coords([name for name, image in contents.images.items() if image.is_coordinate])

    files: Json = {}
    with warnings.catch_warnings():
        # Zarr warns that format 3 has yet to specify consolidated metadata and text of a fixed length.
        warnings.filterwarnings("ignore", message=".*Zarr (format 3|V3) spec")
        # `to_zarr` would build a graph to write the images, and for that import distributed, which is slow.
        store = xr.backends.ZarrStore.open_group(
            MemoryStore(files), "w", consolidate_on_close=True, safe_chunks=False, zarr_format=zarr_format
        )
        dataset.dump_to_store(store, encoding=encoding)
    return {key: buffer.to_bytes() for key, buffer in files.items()}


def _crs_attributes(contents: Contents) -> Json:
    """The attributes that give an image's CRS: ``grid_mapping`` for rioxarray, and ``_CRS`` for GDAL.

    ``_CRS`` is left out if there is no transform, since GDAL would then take pixel indices for map coordinates.
    """
    if "spatial_ref" not in contents.small_variables.coords:
        return {}
    grid = contents.grid
    return {"grid_mapping": "spatial_ref"} | ({"_CRS": {"wkt": grid.crs}} if grid.crs and grid.transform else {})


def _small_variable_encoding(variable: xr.Variable, time: Hashable | None) -> Json:
    chunks = tuple(_DATES_IN_CHUNK if dim == time else max(size, 1) for dim, size in variable.sizes.items())
    encoding: Json = {"chunks": chunks} if variable.ndim == 1 else {}
    if variable.dtype.kind == "M":
        exact = np.array_equal(variable.values, variable.values.astype("datetime64[us]"), equal_nan=True)
        encoding |= {"dtype": "int64", "units": f"{'micro' if exact else 'nano'}seconds since 1970-01-01"}
    return encoding
