"""Select a band, a date and an informative crop of a user's input, and match the bands of two inputs."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

import dask
import numpy as np

from tilespeckle.analysis.measures import to_decibels
from tilespeckle.errors import InputError, OptionError, make_unknown_name_error
from tilespeckle.io.metadata.conventions import time_dim
from tilespeckle.io.metadata.georeference import grid_of
from tilespeckle.io.metadata.grid import crs_name
from tilespeckle.pipeline.radiometry import Intensity, decode
from tilespeckle.plan.inspection import Band, Inspected, inspect
from tilespeckle.plan.variable import Data, Variable
from tilespeckle.speckle import Image, Nodata, Values
from tilespeckle.tiling import tasks
from tilespeckle.tiling.geometry import sample_parts
from tilespeckle.tiling.source import Part, Plane
from tilespeckle.window import Window

_LATTICE_LEVEL_COUNT = 3  # the number of sampling levels that are searched for a valid crop
_CANDIDATE_CROP_COUNT = 3


def get_bands_by_name(inspected: Inspected) -> dict[Hashable, Band]:
    """Return each band of ``inspected`` by the key of its result. The band of a single-band array has the key None."""
    bands: dict[Hashable, Band] = {}
    for band in inspected.bands:
        key = None if _is_single_band(band.variable) else band.label
        if inspected.dataset:
            variable_name = band.variable.array.name
            key = variable_name if key is None else f"{variable_name} {key}"
        bands[key] = band
    return bands


def _is_single_band(variable: Variable) -> bool:
    array = variable.array
    return all(array.sizes[dim] == 1 for dim in array.dims[:-2] if dim != time_dim(array))


def extract_band(band: Band) -> Variable:
    """Return ``band`` as a single-band variable, with the units and the nodata of the variable that contains it."""
    parent = band.variable
    if _is_single_band(parent):
        return parent
    first_plane = band.orbits[0][0]
    time_dimension = time_dim(parent.array)
    indexers = {dim: index for dim, index in zip(parent.array.dims, first_plane, strict=False) if dim != time_dimension}
    extracted = Variable.of(parent.array.isel(indexers))
    values = replace(extracted.values, nodata=parent.values.nodata)
    return replace(extracted, values=values, stated=parent.units_and_reason)


def extract_bands(data: Data, units: str | None = None, nodata: Nodata = None) -> dict[Hashable, Variable]:
    """Return each band of ``data`` as a single-band variable, by name."""
    return {name: extract_band(band) for name, band in get_bands_by_name(inspect(data, units, nodata)).items()}


def select_band(inspected: Inspected, requested_name: Hashable) -> tuple[Hashable, Band]:
    """Return the key and the band that match ``requested_name``, ignoring case. None selects the first band."""
    bands = get_bands_by_name(inspected)
    labels = {name: get_label(name, band.variable) for name, band in bands.items()}
    for name, band in bands.items():
        if requested_name is None or str(requested_name).lower() == labels[name].lower():
            return name, band
    raise make_unknown_name_error("band", requested_name, labels.values())


def select_variable(
    data: Data, band: Hashable, units: str | None = None, nodata: Nodata = None
) -> tuple[Hashable, Variable]:
    """Return the key and the single-band variable of the band of ``data`` that is named ``band``."""
    name, selected_band = select_band(inspect(data, units, nodata), band)
    return name, extract_band(selected_band)


def get_label(name: Hashable, variable: Variable) -> str:
    """Return the display name of the band with the key ``name``, or that of ``variable`` if the key is None."""
    return variable.name if name is None else str(name)


def find_matching_band(data: Data, name: Hashable, original: Variable, role: str) -> Variable:
    """Return the band of ``data`` that corresponds to ``original``, whose key is ``name``.

    It must have the same pixels. Unless it declares units, it gets those of ``original``. Errors call it ``role``.
    """
    bands = get_bands_by_name(inspect(data, examiner=None))
    is_unambiguous = len(bands) == 1 and (name is None or None in bands)
    if name not in bands and not is_unambiguous:
        raise InputError(f"The {role} has no band {get_label(name, original)!r}. Select the same bands of both.")
    band = bands.get(name, next(iter(bands.values())))
    if band.variable.stated is None:
        units = "intensity" if original.units == "complex" else original.units
        band = replace(band, variable=replace(band.variable, stated=(units, "those of the original")))
    matched = extract_band(band)
    if matched.array.shape != original.array.shape:
        raise InputError(
            f"The {role} has the sizes {dict(matched.array.sizes)}, but the original has "
            f"{dict(original.array.sizes)}. Select the same pixels and dates of both."
        )
    for dim in original.array.indexes.keys() & matched.array.indexes.keys():
        if not original.array.indexes[dim].equals(matched.array.indexes[dim]):
            raise InputError(
                f"The {role} and the original differ in their {dim!r} coordinate. Select the same pixels and "
                "dates of both, or pass their `.data` if they are known to match."
            )
    return matched


def _format_date_labels(variable: Variable) -> list[str]:
    """Return a label for each of ``variable.intensity.planes``: its time, its index, or "" for a single image."""
    array = variable.array
    time_dimension = time_dim(array)
    if time_dimension is None:
        return [""]
    times = array[time_dimension]
    if times.dtype.kind == "M":
        return [text.removesuffix("T00:00:00") for text in np.datetime_as_string(times.values, "s")]
    return [f"date {index}" for index in range(array.sizes[time_dimension])]


def select_plane(variable: Variable, date: int | str | None) -> Plane:
    """Return the plane of ``variable`` for ``date``: an index, a prefix of an ISO time, or None for the middle date."""
    planes = variable.intensity.planes
    labels = _format_date_labels(variable)
    if date is None:
        return planes[len(planes) // 2]
    if isinstance(date, int | np.integer):
        matches = [planes[date]] if -len(planes) <= date < len(planes) else []
    else:
        matches = [plane for plane, label in zip(planes, labels, strict=True) if label.startswith(str(date))]
    if not matches:
        valid_dates = f"an index from 0 to {len(planes) - 1}"
        if labels[0][:1].isdigit():
            valid_dates += f", or a day from {min(labels)[:10]} to {max(labels)[:10]} that the data contains"
        raise OptionError(f"date is {date!r}; it must be {valid_dates}.")
    if len(matches) > 1:
        raise OptionError(f"date is {date!r}, which matches {len(matches)} dates. Add the time, or pass an index.")
    return matches[0]


def format_caption(name: Hashable, variable: Variable, plane: Plane, crop: Window) -> str:
    """Return the band ``name``, the day of ``plane`` and, unless ``crop`` is all of ``variable``, its pixel ranges."""
    parts = []
    if name is not None or variable.array.name is not None:
        parts.append(get_label(name, variable))
    date_label = _format_date_labels(variable)[variable.intensity.planes.index(plane)]
    parts.append(date_label.partition("T")[0])
    if crop != variable.intensity.extent:
        parts.append(f"rows {crop.top}:{crop.bottom}, columns {crop.left}:{crop.right}")
    return ", ".join(filter(None, parts))


def _validate_pixel(variable: Variable, pixel: Sequence[int] | None) -> tuple[int, int]:
    row_count, column_count = variable.intensity.extent.shape
    index = np.asarray(pixel)
    is_integer_pair = index.shape == (2,) and index.dtype.kind in "iu"
    if not (is_integer_pair and 0 <= index[0] < row_count and 0 <= index[1] < column_count):
        raise OptionError(
            f"pixel is {pixel!r}; it must be a row from 0 to {row_count - 1} and a column from 0 to {column_count - 1}."
        )
    return int(index[0]), int(index[1])


def locate_pixel(data: Data, x: float, y: float) -> tuple[int, int]:
    """Return the row and the column of ``data`` at the map coordinates ``x`` and ``y``."""
    inspected = inspect(data, examiner=None)
    array = inspected.variables[0].array
    dataset = inspected.dataset or array.to_dataset(name="image")
    grid = grid_of("the data", dataset, array.assign_attrs(array.encoding | array.attrs))
    if grid.transform is None and not grid.is_in_radar_geometry:
        raise OptionError("The data has no map coordinates. Pass pixel=(row, column) instead of x and y.")
    try:
        point = float(x), float(y)
    except (TypeError, ValueError):
        raise OptionError(f"x and y are {x!r} and {y!r}; each must be one number.") from None
    window = grid.covering((*point, *point))
    if not window.size:
        raise OptionError(
            f"The point x={point[0]:.10g}, y={point[1]:.10g} is outside the image, which is in {crs_name(grid.crs)}."
        )
    return window.top, window.left


def read_time_series(pixel_window: Window, variables: Sequence[Variable]) -> list[Values]:
    """Return the values of each of ``variables`` on every date, at the first pixel of ``pixel_window``.

    Lazy variables are computed together, because they share tasks.
    """
    stored = dask.compute(*(variable.array.data[..., pixel_window.top, pixel_window.left] for variable in variables))
    encodings = (variable.values for variable in variables)
    return [
        decode(series.ravel(), encoding.nodata, encoding.scale, encoding.offset)
        for series, encoding in zip(stored, encodings, strict=True)
    ]


def _centre_crop(extent: Window, row: int, column: int, size: int) -> Window:
    """Return the square of side ``size`` around (``row``, ``column``), shifted and clipped to fit in ``extent``."""
    top = max(min(row - size // 2, extent.shape[0] - size), 0)
    left = max(min(column - size // 2, extent.shape[1] - size), 0)
    return Window.from_shape((size, size), top, left) & extent


def _score_block(block: Image) -> tuple[float, float]:
    """Return the valid fraction of ``block``, and its contrast in dB after averaging has suppressed the speckle."""
    image = to_decibels(block)
    row_count, column_count = (size // 8 for size in image.shape)
    cell_means = image[: 8 * row_count, : 8 * column_count].reshape(row_count, 8, column_count, 8).mean(axis=(1, 3))
    cell_means = cell_means[~np.isnan(cell_means)]
    contrast = float(np.abs(cell_means - np.median(cell_means)).mean()) if cell_means.size else 0.0
    return np.count_nonzero(block > 0) / block.size, contrast


def choose_crop(variable: Variable, plane: Plane, size: int, pixel: Sequence[int] | None = None) -> Window:
    """Return a square of side ``size`` around ``pixel``.

    Without ``pixel``, a bounded sample of ``plane`` of ``variable`` is searched for valid data with high contrast.
    """
    extent = variable.values.extent
    if pixel is not None:
        return _centre_crop(extent, *_validate_pixel(variable, pixel), size)
    if max(extent.shape) <= size:
        return extent
    for level in range(_LATTICE_LEVEL_COUNT):
        parts = sample_parts(variable.array.shape, [plane], level)
        ranked = sorted(zip(variable.sample(_score_block, parts), parts, strict=True), key=lambda pair: pair[0])
        windows = [part.window for (valid_fraction, _), part in ranked[::-1][:_CANDIDATE_CROP_COUNT] if valid_fraction]
        if windows:
            crops = [
                _centre_crop(extent, (window.top + window.bottom) // 2, (window.left + window.right) // 2, size)
                for window in windows
            ]
            scores = variable.sample(_score_block, [Part((plane,), crop) for crop in crops])
            return crops[scores.index(max(scores))]
    return _centre_crop(extent, extent.bottom // 2, extent.right // 2, size)


def read_intensity(variable: Variable, planes: Sequence[Plane], window: Window) -> Image:
    """Return the intensity of ``planes`` of ``variable`` in a small ``window``, including zero and negative values."""
    parts = [Part((plane,), window) for plane in planes]
    return np.stack(list(tasks.map_parts(_read_signed_intensity, [variable.intensity], parts)))


def _read_signed_intensity(part: Part, source: Intensity) -> Image:
    intensity, pedestal = source.raised(part.planes[0], part.window)
    return intensity if pedestal is None else intensity - pedestal
