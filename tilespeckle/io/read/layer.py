"""A layer: all that was understood about one band of one scene, and all that is needed to read it."""

from __future__ import annotations

import json
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

import numpy as np

from tilespeckle import compat
from tilespeckle.errors import InputError, redact
from tilespeckle.io.metadata import names
from tilespeckle.io.metadata.conventions import is_backscatter
from tilespeckle.io.metadata.grid import Grid
from tilespeckle.io.storage import files
from tilespeckle.io.storage.files import FileVersion
from tilespeckle.io.storage.url_identity import get_input_key
from tilespeckle.kernels.resample import REVISION, Kernel, Scale
from tilespeckle.speckle import Units
from tilespeckle.values import Json, consume_keys, digest
from tilespeckle.window import Shape, Window

UNNAMED = "backscatter"
OUTSIDE = "outside_value"  # among the attributes of a mask: what it holds where its scene has no pixels


# The facts that `Layer.fill_missing` accepts. Each key is stored in `Layer.why`; each value is the name of a field.
_FIELD_BY_FACT = {
    "variable": "variable",
    "units": "units",
    "nodata": "nodata",
    "scale": "scale",
    "offset": "offset",
    "filtered": "filtered",
    "time": "time",
    "orbit": "orbit",
    "heading": "heading",
    "product": "product",
    "burst": "burst",
    "processed": "processed",
}


class NoImageError(InputError):
    """A readable file holds no image. It is an error if the file was given explicitly; in a folder it is skipped."""


class ClashError(InputError):
    """Some layers cannot be in one stack. Leaving out any one of them would mend that."""

    def __init__(self, message: str, layers: Sequence[Layer] = ()) -> None:
        super().__init__(message)
        self.layers = layers


@dataclass(frozen=True)
class Warp:
    """How a layer is brought from its own grid onto another."""

    grid: Grid  # its own
    origin: Shape  # the stored row and column at which that starts
    lattice: Grid  # the other. The layer's `origin` is where its new `grid` starts in this one
    kernel: Kernel
    scale: Scale
    dem: tuple[Layer, ...] = ()  # the tiles that it touches
    # What was said of the values, or found in them, after they were opened.
    units: Units | None = field(default=None, compare=False)
    nodata: tuple[float, ...] = field(default=(), compare=False)

    @property
    def fingerprint(self) -> str:
        dem = [(tile.location, tile.stamp, tile.scale, tile.grid.crs) for tile in self.dem]
        geometry = self.grid, self.origin, self.lattice, self.kernel, self.scale
        return digest(REVISION, *geometry, dem, self.units, self.nodata)

    def to_json(self) -> Json:
        return {
            "grid": self.grid.to_json(),
            "origin": self.origin,
            "lattice": self.lattice.to_json(),
            "kernel": self.kernel,
            "scale": self.scale,
            "dem": [tile.to_json() for tile in self.dem],
            "units": self.units,
            "nodata": list(map(str, self.nodata)),
        }

    @classmethod
    def from_json(cls, stored: Json) -> Warp:
        with consume_keys(stored, "a warp") as remaining:
            return cls(
                grid=Grid.from_json(remaining.pop("grid")),
                origin=tuple(remaining.pop("origin")),
                lattice=Grid.from_json(remaining.pop("lattice")),
                kernel=remaining.pop("kernel"),
                scale=tuple(remaining.pop("scale")),
                dem=tuple(map(Layer.from_json, remaining.pop("dem"))),
                units=remaining.pop("units"),
                nodata=tuple(map(float, remaining.pop("nodata"))),
            )


@dataclass(frozen=True, repr=False)
class Layer:
    # Where the values are.
    path: str  # the file or product, as the user would refer to it
    format: str  # the name of its reader
    stamp: FileVersion
    grid: Grid
    dtype: str  # as stored
    blocks: Shape = (1, 1)
    members: tuple[str, ...] = ()  # files within `path`: the raster first, then any that reading needs
    address: tuple[Any, ...] = ()  # which band, and how to read it; each reader defines the items of this tuple
    origin: Shape = (0, 0)  # the stored row and column at which `grid` starts
    margins: tuple[int, ...] = field(default=(), compare=False)  # pixels that `cut` removed: top, left, bottom, right
    renewal: tuple[str, ...] = ()  # where to get a new signature for its URL
    checks: tuple[str, ...] = ()  # in a tilespeckle store: the key of the plane's checksums, and its layout as JSON
    imaginary: Layer | None = None  # where that part is, if these fields lead only to the real one
    channels: tuple[Layer, ...] = ()  # the complex layers from which it is formed, if it is a term of their matrix
    warp: Warp | None = None  # if so, `grid` and `origin` are those after resampling

    # What they mean.
    variable: str = UNNAMED
    label: str = ""  # the band's own name
    units: Units | None = None
    nodata: tuple[float, ...] = ()  # as stored
    scale: float = 1.0
    offset: float = 0.0
    attrs: Mapping[str, Any] = field(default_factory=dict, hash=False)
    filtered: str = ""  # the speckle filter that was already applied, if any
    is_auxiliary: bool = False  # it could be backscatter by its own name, but comes beside layers that are

    # Which acquisition they belong to.
    time: datetime | None = None  # UTC
    step: int | None = None  # the place along a cube's own time dimension
    orbit: int | None = None
    heading: str = ""
    product: str = ""  # the convention that the name or metadata follow
    burst: str = ""
    processed: datetime | None = None
    acquisition_index: int | None = None  # among overlapping scenes of one date. None unless their pixels were compared

    why: Mapping[str, str] = field(default_factory=dict, hash=False)  # for each field, where its value came from

    def __repr__(self) -> str:
        return f"<Layer {self.variable} of {self.location}>"

    @property
    def location(self) -> str:
        """The file that holds the pixels, with any credentials removed so that it can be shown."""
        return files.get_member_path(get_input_key(self.path), self.members[0] if self.members else "")

    @property
    def parts(self) -> list[Layer]:
        """Itself, and the other layers that are read to give its values."""
        others = (self.imaginary, *self.channels) if self.imaginary else self.channels
        return [self, *(part for other in others for part in other.parts)]

    @property
    def track(self) -> tuple[object, ...]:
        """A key that the layers of one stack share. In radar geometry it includes the time, so each scene is apart."""
        band = ["S"] if self.radar_band.startswith("S") else []
        return self.orbit or self.heading, self.time if self.grid.is_in_radar_geometry else None, *band

    @property
    def radar_band(self) -> str:
        """Of NISAR, which has two, and two frequencies in each. They are in the path of its dataset."""
        found = re.search(r"/([LS])SAR/.*frequency([AB])", str(self.address[:1]))
        return f"{found[1]}-band, frequency {found[2]}" if found else ""

    @property
    def names(self) -> list[str]:
        """The names by which it can be asked for. `HHHH` is also `HH`."""
        return [
            self.variable,
            self.label,
            *(names.polarisations(self.variable) if self.product == "NISAR" and self.is_backscatter else ()),
        ]

    @property
    def calibration(self) -> str:
        """``sigma``, ``gamma`` or ``beta``, if the name of its band, file or folder says so."""
        for text in (self.label, *files.split_path(self.location)[:-3:-1]):
            if len(found := names.calibrations(text)) == 1:
                return found.pop()
        return ""

    @property
    def is_backscatter(self) -> bool:
        return not self.is_auxiliary and is_backscatter(self.variable, self.attrs, self.dtype)

    @property
    def is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    @property
    def is_complex(self) -> bool:
        return np.dtype(self.dtype).kind == "c"

    def fill_missing(self, reason: str, **facts: Any) -> Layer:
        """Return this layer with the ``facts`` that it lacks, and ``reason`` as their source.

        A field is set once, so call this with the best evidence first.
        """
        changes = {}
        reasons = dict(self.why)
        for fact, value in facts.items():
            field_name = _FIELD_BY_FACT[fact]
            default = getattr(Layer, field_name)
            if getattr(self, field_name) == default and value and value != default:
                changes[field_name] = value
                reasons[fact] = reason
        return replace(self, **changes, why=reasons) if changes else self

    @property
    def unwarped(self) -> Layer:
        return replace(self, grid=self.warp.grid, origin=self.warp.origin, warp=None) if self.warp else self

    def cut(self, window: Window) -> Layer:
        origin = self.origin[0] + window.top, self.origin[1] + window.left
        removed = window.top, window.left, self.grid.shape[0] - window.bottom, self.grid.shape[1] - window.right
        margins = tuple(int(old + new) for old, new in zip(self.margins or (0, 0, 0, 0), removed, strict=True))
        return replace(self, grid=self.grid.cut(window), origin=origin, margins=margins)

    @property
    def uncut_grid(self) -> Grid:
        """The grid of the whole image, before it was cut or resampled."""
        if self.warp or not self.margins:
            return self.unwarped.grid
        top, left, bottom, right = self.margins
        return self.grid.cut(Window(-top, -left, self.grid.shape[0] + bottom, self.grid.shape[1] + right))

    def to_json(self) -> Json:
        """Return JSON values without passwords or signatures, so a signed URL must be scanned again to be read."""
        stored = {
            "path": get_input_key(self.path),
            "format": self.format,
            "stamp": [self.stamp.size, self.stamp.modified, self.stamp.etag],
            "grid": self.grid.to_json(),
            "dtype": self.dtype,
            "blocks": self.blocks,
            "members": self.members,
            "address": self.address,
            "origin": self.origin,
            "renewal": list(map(redact, self.renewal)),
            "checks": self.checks,
            "variable": self.variable,
            "label": self.label,
            "units": self.units,
            "nodata": [str(value) if np.isinf(value) else value for value in self.nodata],
            "scale": self.scale,
            "offset": self.offset,
            "attrs": self.attrs,
            "filtered": self.filtered,
            "is_auxiliary": self.is_auxiliary,
            "time": self.time,
            "step": self.step,
            "orbit": self.orbit,
            "heading": self.heading,
            "product": self.product,
            "burst": self.burst,
            "processed": self.processed,
            "why": self.why,
        }
        optional: Json = {
            "imaginary": self.imaginary and self.imaginary.to_json(),
            "warp": self.warp and self.warp.to_json(),
            "channels": [channel.to_json() for channel in self.channels] or None,
            "margins": self.margins if any(self.margins) else None,
            "acquisition_index": self.acquisition_index,
        }
        stored |= {key: value for key, value in optional.items() if value is not None}
        return json.loads(json.dumps(stored, default=datetime.isoformat))

    @classmethod
    def from_json(cls, stored: Json) -> Layer:
        with consume_keys(compat.upgrade_layer(stored), "a layer") as remaining:
            size, modified, etag = remaining.pop("stamp")
            imaginary = remaining.pop("imaginary", None)
            warp = remaining.pop("warp", None)
            return cls(
                path=remaining.pop("path"),
                format=remaining.pop("format"),
                stamp=FileVersion(size=size, modified=modified, etag=etag),
                grid=Grid.from_json(remaining.pop("grid")),
                dtype=remaining.pop("dtype"),
                blocks=tuple(remaining.pop("blocks")),
                members=tuple(remaining.pop("members")),
                address=_freeze_lists(remaining.pop("address")),
                origin=tuple(remaining.pop("origin")),
                renewal=tuple(remaining.pop("renewal")),
                checks=tuple(remaining.pop("checks")),
                variable=remaining.pop("variable"),
                label=remaining.pop("label"),
                units=remaining.pop("units"),
                nodata=tuple(map(float, remaining.pop("nodata"))),
                scale=remaining.pop("scale"),
                offset=remaining.pop("offset"),
                attrs=remaining.pop("attrs"),
                filtered=remaining.pop("filtered"),
                is_auxiliary=remaining.pop("is_auxiliary"),
                time=_parse_time(remaining.pop("time")),
                step=remaining.pop("step"),
                orbit=remaining.pop("orbit"),
                heading=remaining.pop("heading"),
                product=remaining.pop("product"),
                burst=remaining.pop("burst"),
                processed=_parse_time(remaining.pop("processed")),
                why=remaining.pop("why"),
                imaginary=imaginary and cls.from_json(imaginary),
                warp=warp and Warp.from_json(warp),
                channels=tuple(map(cls.from_json, remaining.pop("channels", ()))),
                margins=tuple(remaining.pop("margins", ())),
                acquisition_index=remaining.pop("acquisition_index", None),
            )


def identity(layer: Layer) -> Hashable:
    """What a layer keeps when its file is moved or renamed, and loses when its pixels change."""
    content: tuple[Hashable, ...] = (
        layer.stamp.size,
        layer.stamp.etag or layer.stamp.modified,
        layer.address,
        layer.origin,
    )
    if layer.imaginary:
        content += (layer.imaginary.stamp,)
    place = layer.variable, layer.time, layer.burst, layer.grid.shape, layer.grid.transform
    return content, place, layer.nodata, layer.scale, layer.offset


def _freeze_lists(value: Any) -> Any:
    """Return ``value`` with a tuple for each list, at any depth."""
    return tuple(map(_freeze_lists, value)) if isinstance(value, list) else value


def _parse_time(text: str | None) -> datetime | None:
    return datetime.fromisoformat(text) if text else None
