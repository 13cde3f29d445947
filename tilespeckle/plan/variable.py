"""One array of backscatter, understood: its dimensions, bands, orbits, nodata and units."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import dask.array as da
import numpy as np
import xarray as xr

from tilespeckle.errors import InputError, OptionError, warn
from tilespeckle.io.metadata import conventions
from tilespeckle.io.metadata.names import find_time, without_scene
from tilespeckle.io.metadata.reasons import Reason
from tilespeckle.io.metadata.roles import backscatter_among, backscatter_in
from tilespeckle.io.metadata.units import are_parts, contradiction, guess_units, sign_of_units, stated_units
from tilespeckle.io.read.layer import Layer
from tilespeckle.io.read.mosaic import Mosaic
from tilespeckle.io.read.pixels import Pixels
from tilespeckle.pipeline.radiometry import Decoded, Intensity, on_intensity, sample_values
from tilespeckle.plan.tensors import convert_to_array, is_tensor
from tilespeckle.speckle import Image, Nodata, Units, Values, parse_units
from tilespeckle.tiling import tasks
from tilespeckle.tiling.geometry import sample_parts
from tilespeckle.tiling.graph import lazy, source_of
from tilespeckle.tiling.memory import check_loadable
from tilespeckle.tiling.source import Part, Plane, Source, roots_of
from tilespeckle.values import Attributes
from tilespeckle.window import Shape, Window

_ARRAY_PROTOCOLS = "__array__", "__array_interface__"
LARGEST_TABLE = 16  # rows or columns. Beside larger images, an array with no more is not one of them

Array = xr.DataArray | np.ndarray | da.Array
Data = xr.Dataset | Array
Orbits = tuple[tuple[Plane, ...], ...]  # the dates of each orbit, in order of time
_PLACES_IN_DATE = 0.2, 0.5, 0.8


@dataclass(frozen=True, eq=False)
class Variable:
    given: Array
    array: xr.DataArray  # with rows and columns last
    values: Decoded
    stated: tuple[Units, str] | None  # its units, and what says so; None if only its values can tell
    passing: frozenset[Hashable] = frozenset()  # the bands that are named like backscatter, but have no speckle

    @classmethod
    def of(cls, data: Array, units: str | None = None, nodata: Nodata = None) -> Variable:
        data = data if isinstance(data, xr.DataArray) else _joined_if_parts(bare_array(data), units)
        array = _as_data_array(data)
        array = array.transpose(..., *conventions.space_dims(array))
        if array.dtype.kind not in "uifc":
            raise InputError(f"The image holds {array.dtype}; backscatter must be real or complex numbers.")
        if not array.size:
            raise InputError(f"The image is empty: its sizes are {dict(array.sizes)}.")
        stated = stated_units(array.name, array.attrs, array.dtype)
        if units is not None:
            stated = parse_units(units), Reason.UNITS_ARGUMENT
            if (stated[0] == "complex") != (array.dtype.kind == "c"):
                raise OptionError(f"units is {units!r}, but the values are {array.dtype}. Leave units out.")
        declared, scale, offset = conventions.encoding_of(array)
        check_loadable(array)
        source = source_of(array.data)
        if isinstance(source, Mosaic):
            source = source.told(None if units is None else parse_units(units), _numbers(nodata))
        values = Decoded(source, (*declared, *_numbers(nodata)), scale, offset)
        if 0 in _numbers(nodata):
            array = array.assign_attrs({conventions.ONLY_POSITIVE: 1})
        return cls(data, array, values, stated)

    @property
    def name(self) -> str:
        return "the image" if self.array.name is None else str(self.array.name)

    @property
    def layers_by_plane(self) -> dict[Plane, list[Layer]]:
        """For a variable that comes straight from files."""
        assert isinstance(self.values.base, Mosaic)
        return self.values.base.layers_by_plane

    @cached_property
    def bands(self) -> dict[Hashable, Orbits]:
        """The planes of each band of backscatter. The key is None if there is no dimension of bands."""
        array, leading = self.array, self.array.dims[:-2]
        time = conventions.time_dim(array)
        across = [dim for dim in leading if dim != time]
        labels = [conventions.band_labels(array[dim].values.tolist(), array.attrs) for dim in across]
        if time is None and len(across) == 1 and (dated := _dated_bands(labels[0], array.dtype)):
            return {label: orbits for label, orbits in dated.items() if label not in self.passing}
        labels = [names if len(set(names)) == len(names) else list(range(len(names))) for names in labels]
        orbits = _dates_by_orbit(array, time)
        found: dict[Hashable, Orbits] = {}
        wanted = [
            backscatter_among(n for n in names if conventions.is_backscatter(n, {}, array.dtype)) for names in labels
        ]
        for index in np.ndindex(*map(len, labels)):
            label = tuple(names[at] for names, at in zip(labels, index, strict=True))
            if all(name in names for name, names in zip(label, wanted, strict=True)):
                at = dict(zip(across, index, strict=True))
                key = label[0] if len(label) == 1 else label or None
                planes = {date: tuple(at.get(dim, date) for dim in leading) for dates in orbits for date in dates}
                found[key] = tuple(tuple(planes[date] for date in dates) for dates in orbits)
        if not found:
            raise InputError(f"No band of {self.name} is named like backscatter: {labels[0]}. Rename them.")
        return {label: orbits for label, orbits in found.items() if label not in self.passing}

    @property
    def orbits(self) -> Orbits:
        return tuple(dates for orbits in self.bands.values() for dates in orbits)

    @property
    def planes(self) -> list[Plane]:
        return [plane for dates in self.orbits for plane in dates]

    @cached_property
    def sampled(self) -> list[Values]:
        return sample_values(self.values, self.planes)

    @property
    def has_values(self) -> bool:
        return any(np.nan_to_num(block).any() for block in self.sampled)

    @cached_property
    def units_and_reason(self) -> tuple[Units, str]:
        if self.stated:
            return self.stated
        check_files_agree(self.values)
        return guess_units(self.sampled, conventions.stored_dtype(self.array), self.name)

    @property
    def units(self) -> Units:
        return self.units_and_reason[0]

    @property
    def is_labelled(self) -> bool:
        """Whether the attributes alone state the right units."""
        attrs = {key: value for key, value in self.array.attrs.items() if key != "long_name"}
        return (stated_units(None, attrs, np.float32) or (None,))[0] == self.units

    def check_units(self) -> None:
        """Refuse values that plainly contradict their stated units."""
        if not self.stated:
            return
        units, reason = self.stated
        if conflict := contradiction(self.sampled, units, reason == Reason.UNITS_ARGUMENT):
            raise InputError(f"The units of {self.name} are {units} ({reason}), but {conflict}")

    @cached_property
    def intensity(self) -> Intensity:
        values = self.values
        if isinstance(values.base, Mosaic):
            values = replace(values, base=values.base.told(self.units, values.nodata))
        return Intensity(values, self.units, keeps_dark=conventions.ONLY_POSITIVE not in self.array.attrs)

    @property
    def unresampled(self) -> Variable:
        """Itself, or else one of its scenes as it was before resampling changed its speckle."""
        layers = self.values.base.layers if isinstance(self.values.base, Mosaic) else []
        if not any(layer.warp for layer in layers):
            return self
        array = xr.DataArray(lazy(Pixels(layers[len(layers) // 2].unwarped)), dims=("y", "x"), attrs=self.array.attrs)
        return replace(Variable.of(array, nodata=self.values.nodata), stated=self.stated)

    def sample[T](self, function: Callable[..., T], samples: Iterable[tasks.Sample]) -> list[T]:
        """``function(*blocks)`` for each sample, with a block of intensity for each of its planes."""
        return tasks.sample(self.values, on_intensity(function, [self.intensity]), samples)

    def samples(self) -> list[Image]:
        return self.sample(np.asarray, sample_parts(self.array.shape, self.planes))

    def is_blank(self, orbits: Orbits) -> bool:
        """Whether every pixel of some planes is nodata."""
        planes = {plane for dates in orbits for plane in dates}
        parts = (part for part in tasks.tile_parts(self.intensity) if part.planes[0] in planes)
        return all(tasks.map_parts(_is_blank, [self.intensity], parts))

    def wrap(self, source: Source, tile: Shape | None = None, attrs: Attributes | None = None) -> Array:
        """A source of this shape as the kind of array that was given, with its coordinates."""
        return self.wrap_values(
            tasks.compute(source, tile) if tasks.is_in_memory(source) else lazy(source, tile), attrs
        )

    def wrap_values(self, values: np.ndarray | da.Array, attrs: Attributes | None = None) -> Array:
        if isinstance(self.given, xr.DataArray):
            result = self.array.copy(deep=False, data=values)
            result.attrs = dict(attrs or {})
            for key in {"grid_mapping"} & set(self.array.attrs):
                result.attrs[key] = self.array.attrs[key]
            result.encoding = {k: v for k, v in self.array.encoding.items() if k in ("grid_mapping", "source")}
            return result.transpose(*self.given.dims)
        if "band" in self.array.dims:
            values = values.transpose(*range(1, values.ndim), 0)
        return np.ma.masked_invalid(values, copy=False) if np.ma.isMaskedArray(self.given) else values


def backscatter_of(dataset: xr.Dataset) -> list[Hashable]:
    """The names of the variables to filter."""
    if not (names := backscatter_in(dataset)):
        raise InputError(
            f"None of the variables ({', '.join(map(str, dataset.data_vars)) or 'there are none'}) is an image "
            "of backscatter. If one is, rename it, or pass it alone as a DataArray."
        )
    space = set(conventions.space_dims(max((dataset[name] for name in names), key=lambda array: array.size)))
    # A small table on other dimensions is no image, though it has two.
    return [n for n in names if space <= set(dataset[n].dims) or min(dataset[n].shape[-2:]) > LARGEST_TABLE]


def bare_array(data: object) -> np.ndarray | da.Array:
    """A NumPy or a Dask array as it is. Anything else that NumPy takes for an array, such as a tensor, is converted."""
    if isinstance(data, np.ndarray | da.Array):
        return data
    if isinstance(data, xr.Dataset | xr.DataTree) or not any(hasattr(data, name) for name in _ARRAY_PROTOCOLS):
        raise InputError(
            f"Expected a DataArray or another array, but got {type(data).__name__}. Open files with "
            "tilespeckle.open_stack, and pick one variable of a Dataset where only one is taken."
        )
    try:
        if is_tensor(data):
            return convert_to_array(data)
        return bare_array(data.data) if isinstance(data, xr.Variable) else np.asanyarray(data)
    except (TypeError, RuntimeError) as error:  # a CuPy array or a sparse tensor, for example
        raise InputError(f"NumPy cannot take this {type(data).__name__}: {error}") from error


def _joined_if_parts(data: np.ndarray | da.Array, units: str | None) -> np.ndarray | da.Array:
    """An image whose first or last axis holds its real and its imaginary part, as a complex one."""
    if not isinstance(data, np.ndarray) or units not in (None, "complex"):
        return data
    if data.ndim != 3 or data.dtype.kind not in "if" or 2 not in data.shape[::2] or not data.size:
        return data
    parts = data if len(data) == 2 else np.moveaxis(data, 2, 0)
    if not are_parts(parts[:, :: -(-parts.shape[1] // 128)]):
        return data
    warn(f"The array's shape is {data.shape} and its signs are random, so it is taken as real and imaginary parts.")
    return parts[0] + np.complex64(1j) * parts[1]


def _as_data_array(data: Array) -> xr.DataArray:
    if isinstance(data, xr.DataArray):
        return data
    if data.ndim < 2:
        raise InputError(f"An image needs rows and columns, but the shape is {data.shape}.")
    array = xr.DataArray(data, dims=conventions.dims_of_array(data.shape))
    if "band" in array.dims:
        warn(
            f"The array's shape is {data.shape}, so it is taken as (rows, columns, bands), and each band is filtered "
            "by itself. Dates go first: (time, rows, columns)."
        )
    array.name = None  # or it would be the name of a Dask graph
    array.encoding["dtype"] = data.dtype  # a mask has turned integers into floats
    return array


def _numbers(nodata: Nodata) -> tuple[float, ...]:
    try:
        return () if nodata is None else tuple(map(float, np.ravel(nodata)))
    except (TypeError, ValueError):
        raise OptionError(f"nodata is {nodata!r}; it must be a number, or a list of numbers.") from None


def _dated_bands(labels: Sequence[object], dtype: np.dtype) -> dict[Hashable, Orbits]:
    """The series among bands whose names hold their dates, such as `VV_2024-01-31`. Empty if any has none."""
    times = [find_time(label) if isinstance(label, str) else None for label in labels]
    series: dict[Hashable, list[Plane]] = {}
    for _, index in sorted((time, index) for index, time in enumerate(times) if time and all(times)):
        if conventions.is_backscatter(name := without_scene(str(labels[index])), {}, dtype):
            series.setdefault(name or None, []).append((index,))
    return {name: (tuple(planes),) for name, planes in series.items() if name in backscatter_among(series)}


def _dates_by_orbit(array: xr.DataArray, time: Hashable | None) -> Iterable[Sequence[int]]:
    """The indices of each orbit's dates. A repeated time is set apart: pooled twice, it would pass for less noise."""
    if time is None:
        return [[0]]
    times, tracks = conventions.times_of(array), conventions.tracks_of(array)
    order = range(array.sizes[time]) if times is None else np.argsort(times, kind="stable").tolist()
    dates, seen = dict[Hashable, list[int]](), Counter[Hashable]()
    for date in order:
        seen[moment := (tracks[date], date if times is None or np.isnat(times[date]) else str(times[date]))] += 1
        dates.setdefault((tracks[date], seen[moment]), []).append(date)
    return list(dates.values())


def _is_blank(part: Part, source: Source) -> bool:
    return all(np.isnan(block).all() for block in source.stream(part))


def check_files_agree(values: Source) -> None:
    """Refuse unlabelled files of which some are in dB and some not: either kind would be misread."""
    mosaic, *others = roots_of(values)
    if others or values.shape != mosaic.shape or not isinstance(mosaic, Mosaic):
        return
    if len(mosaic.paths) < 2 or len(mosaic.dates) < 2:
        return
    rows, columns = mosaic.size
    windows = [Window.from_shape((32, 32), int(rows * at), int(columns * at)) & mosaic.extent for at in _PLACES_IN_DATE]
    signs = tasks.sample(values, sign_of_units, [((plane,), window) for plane in mosaic.planes for window in windows])
    by_date = np.reshape(signs, (-1, len(windows)))
    in_db, linear = by_date.min(axis=1) < 0, (by_date.min(axis=1) >= 0) & (by_date.max(axis=1) > 0)
    if in_db.any() and linear.any():
        first, second = (mosaic.dates[kind.argmax()][0].layer.location for kind in (in_db, linear))
        raise InputError(
            f"{first} looks like dB and {second} looks linear, and neither states its units. Put `_db` in the "
            "names of the files that are in dB."
        )
