"""``homogeneity`` and ``classify``: the inhomogeneity of each window, by Aiazzi's density or by its variation."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from tilespeckle.analysis import inputs
from tilespeckle.errors import OptionError, TooLittleDataError, make_unknown_name_error
from tilespeckle.filters.base import build_window_annotations
from tilespeckle.kernels.planes import crop_margin
from tilespeckle.kernels.windows import compute_moments
from tilespeckle.plan.inspection import BY_SAMPLES, inspect
from tilespeckle.plan.measuring import Survey
from tilespeckle.plan.variable import Array, Data, Variable
from tilespeckle.speckle import Image, Nodata, NoiseArgument, NoiseModel, Values, compute_variance_of_mean
from tilespeckle.tiling.source import Mapped
from tilespeckle.window import Shape, round_up

NODATA_CLASS = 255

_MIN_WINDOW_COUNT = 100
_LOG_MEAN_RANGE = 14.0  # the histogram covers this range of ln mean on each side of the 90th percentile: 60 dB
_MIN_DENSITY = 1e-9
# A window is textured, or highly textured, if its histogram cell is this many times rarer than the modal cell.
_RARITY_THRESHOLDS = (40, 300)
METHODS = ("density", "variation")

TextureMaps = Data | dict[Hashable, Array]  # the last is for a bare array of several bands


def _predict_speckle_deviations(noise: NoiseModel, radius: Shape) -> tuple[float, float]:
    """Return the standard deviations of ln mean and ln coefficient of variation, in windows of pure speckle."""
    variance_fraction = compute_variance_of_mean(noise, (2 * radius[0] + 1, 2 * radius[1] + 1))
    return math.sqrt(variance_fraction / noise.looks), math.sqrt(variance_fraction * (1 + 1 / noise.looks) / 2)


def _mask_nodata(values: Values, block: Image, radius: Shape) -> Image:
    """Return ``values`` with NaN wherever ``block``, which has a halo of ``radius``, is nodata."""
    return np.where(np.isnan(crop_margin(block, radius)), np.float32(np.nan), values)


@dataclass(frozen=True)
class Variation:
    """The coefficient of variation of each window."""

    radius: Shape
    noise: NoiseModel

    def __call__(self, block: Image) -> Image:
        return _mask_nodata(np.sqrt(compute_moments(block, self.radius)[1]), block, self.radius)

    @property
    def thresholds(self) -> tuple[float, float]:
        low = math.exp(2 * _predict_speckle_deviations(self.noise, self.radius)[1]) / math.sqrt(self.noise.looks)
        return low, math.sqrt(2) * low


@dataclass(frozen=True)
class _Axis:
    """A histogram axis whose cells have equal width in the logarithm. Values out of range map to the end cells."""

    start: float
    stop: float
    width: float

    @property
    def centres(self) -> NDArray[np.float64]:
        return self.start + self.width * np.arange(round((self.stop - self.start) / self.width) + 1)

    def compute_cell_indices(self, values: Values) -> NDArray[np.intp]:
        logs = np.log(np.fmax(values, np.float32(1e-37)))  # NaN maps to the first cell
        return np.clip(np.rint((logs - self.start) / self.width), 0, self.centres.size - 1).astype(np.intp)


@dataclass(frozen=True, eq=False)
class Density:
    """``Cv ln f / ln f_max``, where f is the fraction of windows with the same mean and deviation."""

    radius: Shape
    means: _Axis
    variations: _Axis  # of the squared coefficient
    table: Image
    thresholds: tuple[float, float]

    def __call__(self, block: Image) -> Image:
        mean, variation = compute_moments(block, self.radius)
        values = self.table[self.means.compute_cell_indices(mean), self.variations.compute_cell_indices(variation)]
        return _mask_nodata(values, block, self.radius)


Measure = Density | Variation


def _compute_window_moments(sample: Image, radius: Shape) -> NDArray[np.float32]:
    """Return the mean and the squared variation within ``radius`` of each valid pixel of the unpadded ``sample``."""
    padding = [(halo, halo + round_up(size, 16) - size) for size, halo in zip(sample.shape, radius, strict=True)]
    block = np.pad(sample, padding, constant_values=np.nan)
    return np.stack(compute_moments(block, radius))[:, ~np.isnan(crop_margin(block, radius))]


def fit_density(samples: Sequence[Image], radius: Shape, noise: NoiseModel) -> Density:
    """Return the density measure from the histogram of window mean against variation in the blocks ``samples``.

    Windows have ``radius``. A cell is half as wide as the standard deviation of pure ``noise`` along its axis.
    """
    valid_count = sum(np.count_nonzero(sample > 0) for sample in samples)
    if valid_count < _MIN_WINDOW_COUNT:
        raise TooLittleDataError(
            f"method='density' requires {_MIN_WINDOW_COUNT} valid pixels, but found {valid_count}. "
            "Pass a larger image, or use method='variation'."
        )
    mean, variation = np.concatenate([_compute_window_moments(sample, radius) for sample in samples], axis=1)
    bright_level = math.log(np.quantile(mean, 0.9))
    cell_widths = [max(deviation / 2, 0.02) for deviation in _predict_speckle_deviations(noise, radius)]
    means = _Axis(bright_level - _LOG_MEAN_RANGE, bright_level + _LOG_MEAN_RANGE, cell_widths[0])
    variations = _Axis(math.log(0.01 / noise.looks), math.log(100), 2 * cell_widths[1])

    counts = np.zeros((means.centres.size, variations.centres.size))
    np.add.at(counts, (means.compute_cell_indices(mean), variations.compute_cell_indices(variation)), 1)
    density = gaussian_filter(counts / mean.size, 1, mode="constant")
    # The paper's cells have a fixed size in amplitude, so bright outliers are spread over many cells of low density.
    # These cells grow with the mean. To get the same effect, the density of a cell above the bright level is divided by
    # the number of the paper's cells that it covers.
    density *= np.exp(np.minimum(bright_level - means.centres, 0))[:, None]
    log_density = np.log(np.maximum(density, _MIN_DENSITY))
    scale = 1 / (math.sqrt(noise.looks) * log_density.max())
    low, high = (float(scale * (log_density.max() - math.log(rarity))) for rarity in _RARITY_THRESHOLDS)
    return Density(radius, means, variations, (scale * log_density).astype(np.float32), (low, high))


@dataclass(frozen=True, eq=False)
class Classes:
    """Classifies a measure: 0 up to the first threshold, 1 up to the second, and 2 above."""

    measure: Measure
    thresholds: tuple[float, float]

    def __call__(self, block: Image) -> NDArray[np.uint8]:
        values = self.measure(block)
        classes = (values > self.thresholds[0]).astype(np.uint8) + (values > self.thresholds[1])
        return np.where(np.isnan(values), np.uint8(NODATA_CLASS), classes)


def homogeneity(
    data: Data,
    method: str = "density",
    *,
    window: int | str | Shape = 7,
    looks: float | None = None,
    noise: NoiseArgument = None,
    units: str | None = None,
    nodata: Nodata = None,
) -> TextureMaps:
    """Return the inhomogeneity of each pixel's window: about ``1 / sqrt(looks)`` on pure speckle, and up.

    The result is float32, with NaN for nodata. It is lazy if the input is: only a bounded sample is read now.
    A Dataset, or an array of several bands, returns a Dataset with a map for each band.

    Parameters
    ----------
    data
        An image or a stack that has not been filtered.
    method
        ``"density"`` is how rare the window's mean and deviation are in the image, which also flags the
        inside of a bright flat structure. ``"variation"`` is the coefficient of variation of intensity.
    window
        One odd size, or (rows, columns).
    looks, noise, units, nodata
        As for `despeckle`.
    """

    def build_map(variable: Variable, measure: Measure) -> Array:
        source = Mapped(variable.intensity, measure, measure.radius)
        return variable.wrap(source, attrs={"long_name": f"inhomogeneity by {method}"})

    return _map_bands(build_map, data, method, window, looks, noise, units, nodata)


def classify(
    data: Data,
    method: str = "density",
    *,
    thresholds: tuple[float, float] | None = None,
    window: int | str | Shape = 7,
    looks: float | None = None,
    noise: NoiseArgument = None,
    units: str | None = None,
    nodata: Nodata = None,
) -> TextureMaps:
    """Classify each pixel as homogeneous (0), textured (1) or highly textured (2). It is uint8; 255 is nodata.

    ``thresholds`` are two increasing values of the `homogeneity` map, whose other parameters these are. By
    default they follow from the speckle, so that nearly all of a uniform area is homogeneous.
    """
    requested_thresholds = None if thresholds is None else _validate_thresholds(thresholds)

    def build_map(variable: Variable, measure: Measure) -> Array:
        classes = Classes(measure, requested_thresholds or measure.thresholds)
        attrs: dict[str, object] = {
            "long_name": f"texture class by {method}",
            "flag_values": [0, 1, 2],
            "flag_meanings": "homogeneous textured highly_textured",
            "thresholds": list(classes.thresholds),
            "nodata": NODATA_CLASS,
        }
        return variable.wrap(Mapped(variable.intensity, classes, measure.radius, np.uint8), attrs=attrs)

    return _map_bands(build_map, data, method, window, looks, noise, units, nodata)


def _map_bands(
    build_map: Callable[[Variable, Measure], Array],
    data: Data,
    method: str,
    window: int | str | Shape,
    looks: float | None,
    noise: NoiseArgument,
    units: str | None,
    nodata: Nodata,
) -> TextureMaps:
    """Return ``build_map(variable, measure)`` for each band of ``data``. Other parameters are as for `homogeneity`."""
    method_name = str(method).lower()
    if method_name not in METHODS:
        raise make_unknown_name_error("method", method, METHODS)
    radius = _parse_window_radius(window)
    maps = {}
    inspected = inspect(data, units, nodata, BY_SAMPLES if noise is None else None)
    for name, band in inputs.get_bands_by_name(inspected).items():
        variable = inputs.extract_band(band)
        model = Survey([band]).noise(band, noise, looks, band.orbits)
        if method_name == "density":
            measure: Measure = fit_density(variable.samples(), radius, model)
        else:
            measure = Variation(radius, model)
        maps[name] = build_map(variable, measure)
    if None in maps:
        return maps[None]
    if not isinstance(data, xr.DataArray | xr.Dataset):
        return maps
    # "minimal" drops the coordinates that label the bands. They conflict, and the variables' names replace them.
    merged = xr.merge(
        [xr.DataArray(array).rename(str(name)) for name, array in maps.items()], compat="minimal", join="exact"
    )
    return merged.drop_attrs(deep=False)


def _parse_window_radius(window: int | str | Shape) -> Shape:
    try:
        row_count, column_count = build_window_annotations(51, smallest=3)[0].func(window)
    except ValueError as error:
        raise OptionError(f"window is {window!r}; {error}.") from None
    return row_count // 2, column_count // 2


def _validate_thresholds(thresholds: tuple[float, float]) -> tuple[float, float]:
    try:
        low, high = map(float, thresholds)
        if 0 < low < high < np.inf:
            return low, high
    except (TypeError, ValueError):
        pass
    raise OptionError(f"thresholds is {thresholds!r}; it must be two increasing numbers above 0, such as (0.6, 0.9).")
