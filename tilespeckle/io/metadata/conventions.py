"""What the labels of an xarray object mean, whichever library made it."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from tilespeckle.errors import InputError, warn
from tilespeckle.values import Attributes

if TYPE_CHECKING:
    import xarray as xr

_SPACE = (
    ("y", "x"),
    ("lat", "lon"),
    ("latitude", "longitude"),
    ("line", "pixel"),
    ("line", "sample"),
    ("lines", "samples"),
    ("row", "col"),
    ("row", "column"),
    ("rows", "cols"),
    ("rows", "columns"),
    ("northing", "easting"),
    ("ycoordinates", "xcoordinates"),
    ("azimuth", "range"),
    ("azimuth_time", "ground_range"),
    ("azimuth_time", "slant_range_time"),
)
_TIME = ("time", "t", "date", "dates", "datetime", "timestamp")
NODATA_KEYS = ("nodata", "_FillValue", "missing_value", "nodatavals")
ERROR_SUFFIX = "_error"  # of the variable that holds the standard error of a filtered one
ONLY_POSITIVE = "only_positive"  # the attribute that `nodata=0` leaves: in linear units, negatives are nodata too
ORBIT_NAMES = ("relative_orbit", "sat:relative_orbit", "sat_relative_orbit", "relativeorbitnumber_start", "track")
# In lower case without punctuation.
HEADING_NAMES = ("orbitpassdirection", "satorbitstate", "orbitstate", "orbitdirection", "orbitpropertiespass", "pass")

# Bands beside those of a polarisation pass through whatever they are called (see `roles`). These words are for a band
# that comes alone, or that names a polarisation too, as `VV_coherence` does.
_AUXILIARY = frozenset(
    """alpha angle angles anisotropy anf area aspect bnds bounds browse class classes coh coherence contrast corr count
    datamask dem elevation entropy error flag flags gim glcm height imag inc incidence incident label labels landcover
    lat latitude layover lia linci lon longitude looks ls lsmap mask masks ndvi nesz noise overview phase preview qa
    ql quality quicklook ratio real rgb rvi shadow slope std stddev texture theta thumb thumbnail unw valid
    variance""".split()  # noqa: SIM905
)
_AUXILIARY_UNITS = frozenset(
    """deg degree degrees rad radian radians m meter meters metre metres ft foot feet real imaginary phase
    coherence""".split()  # noqa: SIM905
)
_CROSS_TERM = re.compile(
    r"(?<![a-z0-9])[ct](12|13|14|23|24|34)(?![0-9]|[a-f](?![a-z]))|^(?P<first>[hvrl][hv])(?!(?P=first))[hvrl][hv]$"
    r"|^rrrl"
)
# `VV_slope_corrected` and `sigma0_4_looks` are backscatter, though a slope and a count of looks are not.
_PROCESSING_STEP = re.compile(
    r"\b(angle|area|dem|incidence|layover|shadow|slope|terrain) (corr\w*|flat\w*|masked|norm\w*)"
    r"|\bnoise (corr\w*|remov\w*|subtr\w*|free|filt\w*|reduc\w*)|\b(no|without|with) noise"
    r"|\b\d\w* looks"
)
_QUOTIENT = re.compile(r"[hv]{2}\s*(/|-|_?over_?|_?minus_?|_?div_?)\s*[hv]{2}")

# Passes on one track repeat their time of day to seconds; the next track is some eight minutes off.
_SAME_TRACK_SECONDS = 240
_DAY_SECONDS = 86_400


def words(name: object) -> list[str]:
    """The words of a name in lower case, split at punctuation and at the capitals of ``camelCase``."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[A-Za-z][a-z])(?=[A-Z][a-z])", " ", str(name)).lower())


def space_dims(array: xr.DataArray) -> tuple[Hashable, Hashable]:
    """The dimensions of rows and of columns: by name, else the last two that are not time."""
    if len(stated := array.attrs.get("spatial:dimensions", ())) == 2 and {*stated} <= {*array.dims}:
        return stated[0], stated[1]
    by_name = {str(dim).lower(): dim for dim in array.dims}
    for rows, columns in _SPACE:
        if rows in by_name and columns in by_name:
            return by_name[rows], by_name[columns]
    by_axis = {array[dim].attrs.get("axis"): dim for dim in array.dims if dim in array.coords}
    if "Y" in by_axis and "X" in by_axis:
        return by_axis["Y"], by_axis["X"]
    rest = [dim for dim in array.dims if not _is_time(array, dim)]
    if len(rest) < 2:
        raise InputError(f"An image needs rows and columns, but the dimensions are {array.dims}.")
    return rest[-2], rest[-1]


def dims_of_array(shape: tuple[int, ...]) -> tuple[str, ...]:
    """The dimensions of an array that names none. Image libraries put bands last, and no series is so narrow."""
    if len(shape) != 3:
        return (*(f"dim_{axis}" for axis in range(len(shape) - 2)), "y", "x")
    return ("y", "x", "band") if shape[2] <= 4 and min(shape[:2]) >= 16 else ("time", "y", "x")


def has_space(array: xr.DataArray) -> bool:
    try:
        space_dims(array)
    except InputError:
        return False
    return True


def _is_time(array: xr.DataArray, dim: Hashable) -> bool:
    return str(dim).lower() in _TIME or _dates_along(array, dim) is not None


def _dates_along(array: xr.DataArray, dim: Hashable) -> xr.DataArray | None:
    named = (name for name in array.coords if name == dim or str(name).lower() in _TIME)
    return next((array[name] for name in named if array[name].dims == (dim,) and array[name].dtype.kind == "M"), None)


def times_of(array: xr.DataArray) -> NDArray[np.datetime64] | None:
    """The time of each date in UTC, or None if the dates have no times."""
    time = time_dim(array)
    dates = None if time is None else _dates_along(array, time)
    return None if dates is None else in_utc(dates.variable)


def in_utc(times: xr.Variable) -> NDArray[np.datetime64]:
    """The times in UTC with the zone removed, since NumPy and Zarr cannot store one."""
    return times.values if isinstance(times.dtype, np.dtype) else times.to_index().tz_convert(None).values


def band_labels(values: list[Any], attrs: Attributes) -> list[Any]:
    """The names of bands. rioxarray labels bands 1, 2, ... and keeps their names in ``long_name``."""
    names = attrs.get("long_name")
    numbered = values == list(range(1, len(values) + 1))
    return list(names) if numbered and isinstance(names, list | tuple) and len(names) == len(values) else values


def time_dim(array: xr.DataArray) -> Hashable | None:
    """The dimension of dates. The azimuth time of a scene in radar geometry is space, not time."""
    space = space_dims(array)
    return next((dim for dim in array.dims if dim not in space and _is_time(array, dim)), None)


def is_backscatter(name: object, attrs: Attributes, dtype: DTypeLike) -> bool:
    """False for the auxiliary bands that come with backscatter: masks, angles, heights, coherence, cross terms."""
    if np.dtype(dtype).kind not in "uifc" or any(key in attrs for key in ("flag_values", "flag_masks")):
        return False
    if str(attrs.get("units", "")).strip().lower() in _AUXILIARY_UNITS:
        return False
    if re.fullmatch(r"band_\d+", str(name)) and isinstance(attrs.get("long_name"), str):
        name = attrs["long_name"]
    label, nouns = (
        str(name).lower(),
        _PROCESSING_STEP.sub("", " ".join(words(name)).replace("quick look", "ql")).split(),
    )
    return _AUXILIARY.isdisjoint(nouns) and not _CROSS_TERM.search(label) and not _QUOTIENT.search(label)


def encoding_of(array: xr.DataArray) -> tuple[tuple[float, ...], float, float]:
    """The nodata values, scale and offset that are still to be applied.

    xarray moves these from ``attrs`` to ``encoding`` as it applies them, so only ``attrs`` count.
    """
    attrs = array.attrs
    nodata = [attrs[key] for key in NODATA_KEYS if key in attrs]
    is_undeclared = not nodata and "_FillValue" not in array.encoding
    if is_undeclared and array.dtype.kind in "uif" and array.encoding.get("fill_value"):
        nodata.append(array.encoding["fill_value"])  # of Zarr format 3, where GDAL keeps it. Zero is only the default
    scales = _numbers([attrs.get("scale_factor", attrs.get("scales"))])
    offsets = _numbers([attrs.get("add_offset", attrs.get("offsets"))])
    for band in _stac_bands(array):
        scale, offset = band.get("scale", 1), band.get("offset", 0)
        # stackstac rescales by default and leaves no note of it, but cannot rescale into integers.
        if array.dtype.kind in "ui" or (scale, offset) == (1, 0):
            nodata.append(band.get("nodata"))
            if "scale_factor" not in attrs:
                scales, offsets = _numbers([*scales, scale]), _numbers([*offsets, offset])
    if len(scales) > 1 or len(offsets) > 1:
        raise InputError(
            f"The bands of {array.name!r} are scaled differently (scales {scales}, offsets {offsets}). "
            "Filter them one at a time, or apply the scales first."
        )
    return _numbers(nodata), (*scales, 1.0)[0], (*offsets, 0.0)[0]


def stored_dtype(array: xr.DataArray) -> DTypeLike:
    """The type that values had on disk, before xarray or stackstac made floats of them."""
    stated = {band.get("data_type") for band in _stac_bands(array)}
    if len(stated) == 1 and re.fullmatch(r"u?int(8|16|32|64)", kind := str(stated.pop())):
        return kind
    return array.encoding.get("dtype", array.dtype)


def _numbers(values: Sequence[Any]) -> tuple[float, ...]:
    try:
        flat = [float(item) for value in values for item in np.ravel(value) if item is not None]
    except (TypeError, ValueError):
        raise InputError(
            f"A nodata, scale or offset attribute is not a number: {values!r}. Correct or delete that attribute."
        ) from None
    return tuple(dict.fromkeys(number for number in flat if not math.isnan(number)))


def _stac_bands(array: xr.DataArray) -> list[Mapping[str, Any]]:
    """The ``raster:bands`` entries that stackstac keeps as a coordinate, for the bands of backscatter."""
    if "raster:bands" not in array.coords:
        return []
    entries = array.coords["raster:bands"]
    if "band" in entries.dims:
        entries = entries.isel(band=[is_backscatter(name, {}, array.dtype) for name in entries["band"].values])
    flat = (band for entry in entries.values.ravel() for band in (entry if isinstance(entry, list) else [entry]))
    return [band for band in flat if isinstance(band, Mapping)]


def orbits_of(array: xr.DataArray) -> list[int | None] | None:
    """The relative orbit of each date, or None if none is known."""
    time = time_dim(array)
    by_name = {str(name).lower(): coordinate for name, coordinate in array.coords.items()}
    for name in ORBIT_NAMES:
        if time is not None and name in by_name and by_name[name].dims in ((), (time,)):
            orbits = [orbit_number(value) for value in np.broadcast_to(by_name[name].values, array.sizes[time])]
            if any(orbit is not None for orbit in orbits):
                return orbits
    return None


def tracks_of(array: xr.DataArray) -> list[Hashable]:
    """For each date, its relative orbit, or else the direction of its pass. It is None if neither is known."""
    time = time_dim(array)
    headings: list[str | None] = [None] * array.sizes[time]
    for name, coordinate in array.coords.items():
        if re.sub("[^a-z]", "", str(name).lower()) in HEADING_NAMES and coordinate.dims == (time,):
            headings = [str(value).lower() for value in coordinate.values]
    orbits = orbits_of(array) or [None] * len(headings)
    return [orbit or heading for orbit, heading in zip(orbits, headings, strict=True)]


def orbit_variables(dataset: xr.Dataset) -> list[Hashable]:
    """The data variables that hold relative orbits or directions, as odc-stac makes them.

    Once they are made coordinates, each image carries them.
    """
    return [
        name
        for name, array in dataset.data_vars.items()
        if array.ndim < 2
        and (str(name).lower() in ORBIT_NAMES or re.sub("[^a-z]", "", str(name).lower()) in HEADING_NAMES)
    ]


def orbit_number(value: Any) -> int | None:
    """Orbits count from 1; anything else stands for one that is not known."""
    try:
        return int(float(value)) if float(value) >= 1 else None
    except (TypeError, ValueError, OverflowError):
        return None


def warn_if_orbits_mix(array: xr.DataArray) -> None:
    """Warn if dates of unknown orbit differ too much in time of day to come from one track."""
    if (times := times_of(array)) is None:
        return
    tracks = tracks_of(array)
    for track in {track for track in tracks if not isinstance(track, int)}:
        _warn_of_times_of_day(times[[other == track for other in tracks]].astype("datetime64[s]"))


def _warn_of_times_of_day(times: NDArray[np.datetime64]) -> None:
    seconds = np.unique(times[~np.isnat(times)].astype(np.int64) % _DAY_SECONDS)
    seconds = seconds[seconds > 0]  # midnight is a date without a time
    gaps = np.diff(seconds, append=seconds[:1] + _DAY_SECONDS)
    ends = seconds[gaps > _SAME_TRACK_SECONDS]
    if ends.size > 1:
        clocks = ", ".join(f"{second // 3600:02}:{second // 60 % 60:02}" for second in ends[:6])
        warn(
            f"The relative orbits are unknown, and the times of day ({clocks}) suggest more than one. "
            "Pooling them blurs slopes and buildings: filter each orbit apart, or name it in the files' "
            "names (`orbit37`) or in a `relative_orbit` coordinate."
        )


def warn_if_times_repeat(array: xr.DataArray) -> None:
    if (times := times_of(array)) is None:
        return
    counts = Counter(
        pair for pair in zip(tracks_of(array), times.astype(str).tolist(), strict=True) if pair[1] != "NaT"
    )
    if repeated := [time for (_, time), count in counts.items() if count > 1]:
        warn(
            f"Some times come more than once, such as {repeated[0][:19]}. Every time step is kept, but the repeats "
            "are not pooled with the other dates. To pool separate acquisitions, give each its own time of day. Only "
            "slices of one pass belong in one time step."
        )
