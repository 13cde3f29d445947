"""Sentinel-1 GRD in the Zarr layout of ESA's Earth Observation Processing Framework (EOPF).

Before version 3 of the converter, a store has a group for each polarisation. Since then it has one group, whose arrays
have a polarisation dimension. Both layouts contain the lookup tables of a SAFE, and are calibrated in the same way.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from tilespeckle.errors import warn
from tilespeckle.io.geometry.models import GcpModel, GeolocationModel, get_geolocation_model
from tilespeckle.io.geometry.orbit import ORBIT_DEGREE, SPEED_OF_LIGHT, Acquisition, RangeConversion, RangeDopplerModel
from tilespeckle.io.metadata import names
from tilespeckle.io.metadata.grid import Grid, wkt
from tilespeckle.io.read.evidence import acquisition
from tilespeckle.io.read.formats import Request
from tilespeckle.io.read.layer import Layer
from tilespeckle.io.storage.block_cache import read_blocks
from tilespeckle.io.storage.files import FileVersion
from tilespeckle.readers import zarr_stores
from tilespeckle.readers.calibration import (
    NO_NOISE,
    Curve,
    LookupTable,
    ThermalNoise,
    add_calibration_metadata,
    build_lookup_table,
    build_thermal_noise,
    calibrate_window,
    compute_noise_intensity,
    is_empty,
)
from tilespeckle.speckle import Values
from tilespeckle.values import Json
from tilespeckle.window import Window

IMAGE_PATH = "measurements/grd"

_GAIN_VARIABLES = {"sigma0": "sigma_nought", "beta0": "beta_nought", "gamma0": "gamma"}
_RANGE_NOISE_LOCATIONS = ("quality/noise_range", "noise_range_lut"), ("quality/noise", "noise_lut")
_AZIMUTH_NOISE_GROUP = "quality/noise_azimuth"
_SWATH_BOUNDS = "first_azimuth_line", "first_range_sample", "last_azimuth_line", "last_range_sample"


class _Address(NamedTuple):
    group: str
    polarisation_index: int  # along the polarisation dimension, if there is one
    calibration: str
    is_denoised: bool
    is_noise_floor: bool = False


@dataclass(frozen=True)
class _Product:
    """The image and the tables of one polarisation."""

    path: str
    stamp: FileVersion
    group: str
    polarisation_index: int

    @cached_property
    def _zarr_group(self) -> Any:
        return zarr_stores.open_group(self.path)[self.group]

    def open_subgroup(self, name: str) -> xr.Dataset | None:
        """Return the subgroup `name` at this polarisation, or None if it does not exist."""
        if name not in self._zarr_group:
            return None
        dataset = zarr_stores.open_dataset(self.path, f"{self.group}/{name}")
        return dataset.isel(polarization=self.polarisation_index, missing_dims="ignore")

    @cached_property
    def image(self) -> xr.DataArray:
        measurements = self.open_subgroup("measurements")
        assert measurements is not None
        return measurements["grd"]

    def _get_node_indices(self, table: xr.Dataset, axis: int) -> NDArray[np.float64]:
        """Return the image indices of the nodes of `table` along `axis`, from its coordinates if it has no indices."""
        index_name = ("line", "pixel")[axis]
        if index_name in table.variables:
            return table[index_name].values.astype(np.float64)
        dim = self.image.dims[axis]
        coordinates = self.image[dim].values
        fractions = (table[dim].values - coordinates[0]) / (coordinates[-1] - coordinates[0])
        return np.rint(fractions * (coordinates.size - 1))

    def _read_lookup_table(self, subgroup: str, variable: str) -> LookupTable | None:
        table = self.open_subgroup(subgroup)
        if table is None or variable not in table:
            return None
        values = table[variable].values.astype(np.float64)
        columns = np.broadcast_to(self._get_node_indices(table, 1), values.shape)
        rows = self._get_node_indices(table, 0)
        return build_lookup_table(zip(rows, map(_build_curve, columns, values), strict=True))

    def read_gain(self, calibration: str) -> LookupTable | None:
        return self._read_lookup_table("quality/calibration", _GAIN_VARIABLES[calibration])

    @cached_property
    def noise(self) -> ThermalNoise:
        for subgroup, variable in _RANGE_NOISE_LOCATIONS:
            if range_table := self._read_lookup_table(subgroup, variable):
                return build_thermal_noise(range_table, list(self._read_azimuth_curves()))
        return NO_NOISE

    def _read_azimuth_curves(self) -> Iterator[tuple[Window, Curve]]:
        """Yield the window and the azimuth noise factors of each swath."""
        subgroups = [_AZIMUTH_NOISE_GROUP]
        if _AZIMUTH_NOISE_GROUP in self._zarr_group:
            child_names = self._zarr_group[_AZIMUTH_NOISE_GROUP].group_keys()
            subgroups += [f"{_AZIMUTH_NOISE_GROUP}/{name}" for name in child_names]
        for table in map(self.open_subgroup, subgroups):
            if table is None or "noise_azimuth_lut" not in table:
                continue
            if "first_azimuth_line" not in table:
                # Some releases of the converter name the first and the last line as if they were times.
                time_names = [name for name in ("first_azimuth_time", "last_azimuth_time") if name in table.variables]
                table = table.rename({name: name.replace("_time", "_line") for name in time_names})
            first_lines = table["first_azimuth_line"]
            for index in np.ndindex(first_lines.shape):
                swath = table.isel(dict(zip(first_lines.dims, index, strict=True)))
                if any(swath[bound].isnull() for bound in _SWATH_BOUNDS):
                    continue
                top, left, bottom, right = (int(swath[bound]) for bound in _SWATH_BOUNDS)
                rows = self._get_node_indices(swath, 0).ravel()
                curve = _build_curve(rows, swath["noise_azimuth_lut"].values.ravel())
                if curve[0].size:
                    yield Window(top, left, bottom + 1, right + 1), curve

    @property
    def grid(self) -> Grid:
        shape = self.image.shape[0], self.image.shape[1]
        points = self.open_subgroup("conditions/gcp")
        if points is None:
            return Grid(shape)
        rows = self._get_node_indices(points, 0)
        columns = self._get_node_indices(points, 1)
        if points["latitude"].ndim != 1:  # the points form a grid instead of a list
            rows = rows.reshape(len(rows), -1)
        coordinates = (points[name].values if name in points else 0 for name in ("longitude", "latitude", "height"))
        gcp_fields = np.broadcast_arrays(rows, columns, *coordinates)
        gcps = tuple(map(tuple, np.reshape(gcp_fields, (5, -1)).T.tolist()))
        return Grid(shape, wkt("EPSG:4326"), gcps=gcps)

    def read_acquisition(self) -> Acquisition | None:
        """Return the orbit and timing that geocoding needs, or None if they are incomplete in the store."""
        orbit = self.open_subgroup("conditions/orbit")
        records = self.open_subgroup("conditions/coordinate_conversion")
        points = self.open_subgroup("conditions/gcp")
        if orbit is None or records is None or points is None:
            return None
        try:
            echo_delays = points["slant_range_time_gcp" if "slant_range_time_gcp" in points else "slant_range_time"]
            slant_ranges = echo_delays.values.astype(np.float64) * SPEED_OF_LIGHT / 2
            start_time, line_interval = self._compute_line_timing(points, slant_ranges)
            orbit_times = _to_seconds(orbit["azimuth_time"].values - start_time)
            record_times = _to_seconds(records["azimuth_time"].values - start_time)
            point_times = _to_seconds(points["azimuth_time"].values - start_time)
            conversion = RangeConversion(
                record_times, _to_time_major(records["sr0"]), _to_time_major(records["srgr_coefficients"])
            )
            column_spacing = self._compute_column_spacing(points, slant_ranges, point_times, conversion)
            return Acquisition(
                orbit_times,
                _to_time_major(orbit["position"]),
                line_interval,
                column_spacing,
                slant_ranges.min(),
                slant_ranges.max(),
                conversion,
            )
        except (KeyError, TypeError, ValueError, IndexError):
            return None

    def _compute_line_timing(self, points: xr.Dataset, slant_ranges: Values) -> tuple[np.datetime64, float]:
        """Return the time of the first line and the seconds between lines, from `points` if the image has no times."""
        line_times = self.image[self.image.dims[0]].values
        if line_times.dtype.kind == "M":
            return line_times[0], float(_to_seconds(line_times[-1] - line_times[0])) / (line_times.size - 1)
        # A point's time is that of its line, plus the echo's delay relative to the middle of the swath.
        point_times = points["azimuth_time"].values
        delays = (slant_ranges - (slant_ranges.min() + slant_ranges.max()) / 2) / SPEED_OF_LIGHT
        line_seconds = _to_seconds(point_times - point_times[0]) - delays
        start_seconds, line_interval = polynomial.polyfit(points["line"].values, line_seconds, 1)
        return point_times[0] + np.timedelta64(round(start_seconds * 1e9), "ns"), float(line_interval)

    def _compute_column_spacing(
        self, points: xr.Dataset, slant_ranges: Values, point_times: Values, records: RangeConversion
    ) -> float:
        """Return the column spacing in metres, from the furthest of `points` if the image has no ground ranges."""
        range_dim = self.image.dims[1]
        if range_dim in self.image.coords:
            ground_ranges = self.image[range_dim].values
            return float(ground_ranges[-1] - ground_ranges[0]) / (ground_ranges.size - 1)
        columns = points["pixel"].values
        point_index = columns.argmax()
        record_index = np.abs(records.times - point_times[point_index]).argmin()
        relative_range = slant_ranges[point_index] - records.origins[record_index]
        ground_range = polynomial.polyval(relative_range, records.coefficients[record_index])
        return float(ground_range / columns[point_index])

    @property
    def metadata(self) -> dict[str, Any]:
        """The acquisition metadata. The group's properties override the store's unless they are empty placeholders."""
        metadata = names.product_facts(self.path) | {"time": names.find_time(self.group), "product": "Sentinel-1"}
        for group in (zarr_stores.open_group(self.path), self._zarr_group):
            attributes: Json = dict(group.attrs)
            declared = acquisition(attributes.get("stac_discovery", {}).get("properties", {}))
            metadata |= {key: value for key, value in declared.items() if value}
        return metadata


def _to_seconds(durations: Values) -> Values:
    return durations / np.timedelta64(1, "s")


def _to_time_major(array: xr.DataArray) -> Values:
    return np.ascontiguousarray(array.transpose("azimuth_time", ...), np.float64)


def _build_curve(positions: Values, values: Values) -> Curve:
    """Return the finite `values` sorted by `positions`.

    Tables are padded with NaN, and may contain several blocks of a swath in any order.
    """
    is_finite = np.isfinite(positions) & np.isfinite(values)
    unique_positions, first_indices = np.unique(positions[is_finite], return_index=True)
    return unique_positions, values[is_finite][first_indices].astype(np.float64)


_get_product = lru_cache(maxsize=64)(_Product)


@lru_cache(maxsize=64)
def _load_tables(product: _Product, calibration: str, denoise: bool) -> tuple[LookupTable | None, ThermalNoise]:
    if calibration == "raw":
        return None, NO_NOISE
    return product.read_gain(calibration), product.noise if denoise else NO_NOISE


def layers(request: Request) -> list[Layer]:
    path = request.path
    root = zarr_stores.open_group(path)
    product_layers = []
    for group in sorted(name for name, child in root.groups() if IMAGE_PATH in child):
        measurements = zarr_stores.open_dataset(path, f"{group}/measurements")
        stamp = zarr_stores.get_array_stamps(path, f"{group}/{IMAGE_PATH}")[None]
        is_stacked = "polarization" in measurements["grd"].dims
        polarisations = (
            measurements["polarization"].values.astype(str) if is_stacked else names.last_polarisation(group)
        )
        for index, polarisation in enumerate(polarisations):
            layer = _create_layer(_get_product(path, stamp, group, index), request)
            product_layers.append(layer.fill_missing("the name of its group", variable=str(polarisation).upper()))
    return product_layers


def _create_layer(product: _Product, request: Request) -> Layer:
    image = product.image
    grid = product.grid
    grid.check_size(product.path)
    gain, noise = _load_tables(product, request.calibration, request.denoise)
    if gain is None and request.calibration != "raw":
        warn(f"{product.path} is an EOPF product without its calibration tables. It is read as digital numbers.")
    elif gain and request.denoise and is_empty(noise):
        warn(f"{product.path} has no noise tables, or empty ones. Its thermal noise is not removed.")
    calibration = request.calibration if gain else "raw"
    is_denoised = bool(gain) and not is_empty(noise)
    address = product.group, product.polarisation_index, calibration, is_denoised
    block_shape = image.encoding.get("chunks", (1, 1))[-2:]
    layer = Layer(product.path, "eopf", product.stamp, grid, image.dtype.name, block_shape, address=address)
    layer = layer.fill_missing("the border of a GRD is zero", nodata=(0.0,))
    layer = layer.fill_missing("the product's metadata", **product.metadata)
    return add_calibration_metadata(layer, calibration, is_denoised)


def model(layer: Layer) -> GeolocationModel | None:
    address = _Address(*layer.address)
    return _load_model(_get_product(layer.path, layer.stamp, address.group, 0), layer.grid)


@lru_cache(maxsize=64)
def _load_model(product: _Product, grid: Grid) -> GeolocationModel | None:
    """Return the geolocation model of `product`.

    The converter's tables have changed often, so the orbit is used only if it reproduces the GCPs of `grid`.
    """
    if get_geolocation_model(grid) is None:
        return None
    geometry = product.read_acquisition()
    if geometry and len(geometry.orbit_times) > ORBIT_DEGREE:
        orbit_model = RangeDopplerModel(grid, geometry)
        if orbit_model.get_max_residual() < 1:
            return orbit_model
    return GcpModel(grid, centre=0.5)


def stamps(layer: Layer) -> list[FileVersion]:
    return [zarr_stores.get_array_stamps(layer.path, f"{_Address(*layer.address).group}/{IMAGE_PATH}")[None]]


def noise_floor(layer: Layer) -> Layer | None:
    return replace(layer, address=(*layer.address, True)) if _Address(*layer.address).is_denoised else None


def read(layer: Layer, window: Window) -> Values:
    address = _Address(*layer.address)
    product = _get_product(layer.path, layer.stamp, address.group, address.polarisation_index)
    gain, noise = _load_tables(product, address.calibration, address.is_denoised)
    if gain and address.is_noise_floor:
        return compute_noise_intensity(window, gain, noise)

    def fetch_window(block_window: Window) -> Values:
        return np.array(product.image.variable[block_window.slices].values, layer.dtype)

    shape = Window.from_shape(product.image.shape).shape
    digital_numbers = read_blocks(fetch_window, product, shape, layer.blocks, layer.dtype, window)
    for nodata in filter(None, layer.nodata):
        digital_numbers[digital_numbers == nodata] = 0
    return calibrate_window(digital_numbers, window, gain, noise) if gain else digital_numbers
