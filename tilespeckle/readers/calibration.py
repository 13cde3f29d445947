"""Sentinel-1's lookup tables of gain and thermal noise, and the calibrated intensity (DN² - noise) / gain²."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from tilespeckle.io.read.layer import Layer
from tilespeckle.io.storage.files import get_required_text
from tilespeckle.kernels.jit import kernel
from tilespeckle.speckle import Image, Values
from tilespeckle.window import Window

Float64Array = NDArray[np.float64]
Int64Array = NDArray[np.int64]
Curve = tuple[Float64Array, Float64Array]  # ascending positions, and the value at each
# Curves sampled at a window's columns; for each row, the index of the curve above it and the weight of the next curve.
TableSamples = tuple[Image, Int64Array, Image]

GAIN_TAGS = {"sigma0": "sigmaNought", "beta0": "betaNought", "gamma0": "gamma"}

# The minimum fraction of a pixel's power that noise removal retains. A constant floor would create a flat, speckle-free
# patch far below its neighbours, which biases the noise estimate and any filter that takes logarithms.
_MIN_POWER_FRACTION = np.float32(0.01)
_NAN = np.float32(np.nan)


class LookupTable(NamedTuple):
    """One curve for each of `lines`. Values are interpolated linearly between the lines, and constant outside them."""

    lines: Float64Array
    curves: list[Curve]

    def sample_window(self, window: Window) -> TableSamples:
        """Return the curves that cover `window`, with the indices and weights that interpolate its rows."""
        rows = np.arange(window.top, window.bottom)
        columns = np.arange(window.left, window.right)
        fractional_indices = np.interp(rows, self.lines, np.arange(len(self.lines)))
        indices = fractional_indices.astype(np.int64)
        weights = (fractional_indices - indices).astype(np.float32)
        last_index = len(self.lines) - 1
        curves = [
            np.interp(columns, *self.curves[min(index, last_index)]) for index in range(indices[0], indices[-1] + 2)
        ]
        return np.array(curves, np.float32), indices - indices[0], weights


class ThermalNoise(NamedTuple):
    range_table: LookupTable
    azimuth_curves: list[tuple[Window, Curve]]  # since 2018, a factor for each line of each swath

    def compute_azimuth_factors(self, window: Window) -> tuple[Int64Array, Image]:
        """Return the columns of `window` at which the factor changes, and each row's factors between those columns."""
        swaths = [(overlap, curve) for swath, curve in self.azimuth_curves if (overlap := swath & window).size]
        edge_columns = [window.left, window.right]
        for overlap, _ in swaths:
            edge_columns += [overlap.left, overlap.right]
        edges = np.unique(edge_columns).astype(np.int64)
        factors = np.ones((window.shape[0], edges.size - 1), np.float32)
        for overlap, curve in swaths:
            segments = slice(*np.searchsorted(edges, (overlap.left, overlap.right)))
            row_factors = np.interp(np.arange(overlap.top, overlap.bottom), *curve)
            factors[overlap.get_slices_in(window)[0], segments] = row_factors[:, None]
        return edges - window.left, factors


NO_NOISE = ThermalNoise(LookupTable(np.zeros(1), [(np.zeros(1), np.zeros(1))]), [])


def _parse_curve(vector: Element, position_tag: str, value_tag: str) -> Curve:
    positions = np.array(get_required_text(vector, position_tag).split(), np.float64)
    values = np.array(get_required_text(vector, value_tag).split(), np.float64)
    is_complete = 0 < positions.size == values.size and np.isfinite([positions, values]).all()
    if not is_complete or (np.diff(positions) < 0).any():
        raise ValueError(f"a <{value_tag}> does not contain a number for each of its ascending <{position_tag}> values")
    return positions, values


def build_lookup_table(curves: Iterable[tuple[float, Curve]]) -> LookupTable:
    """Return the table of `curves`, which are (line, curve) pairs in any order. Empty curves are skipped."""
    curves_by_line = {line: curve for line, curve in curves if curve[0].size}
    lines = sorted(curves_by_line)
    return LookupTable(np.array(lines, np.float64), [curves_by_line[line] for line in lines])


def _parse_lookup_table(vectors: list[Element], value_tag: str) -> LookupTable:
    if not vectors:
        raise ValueError(f"<{value_tag}> is missing")
    return build_lookup_table(
        (int(get_required_text(vector, "line")), _parse_curve(vector, "pixel", value_tag)) for vector in vectors
    )


def build_thermal_noise(range_table: LookupTable, azimuth_curves: list[tuple[Window, Curve]]) -> ThermalNoise:
    """Return the noise without the zeros that pad `range_table` outside the swath.

    Interpolating towards those zeros would leave a bright border.
    """
    unpadded_table = build_lookup_table(
        (line, (positions[values > 0], values[values > 0]))
        for line, (positions, values) in zip(range_table.lines, range_table.curves, strict=True)
    )
    return ThermalNoise(unpadded_table if unpadded_table.curves else range_table, azimuth_curves)


def is_empty(noise: ThermalNoise) -> bool:
    """Return whether `noise` is unusable: early processors wrote zeros, or values far below one digital number."""
    return max(float(values.max()) for _, values in noise.range_table.curves) < 1


def add_calibration_metadata(layer: Layer, calibration: str, is_denoised: bool) -> Layer:
    """Return `layer` with the units and attributes that follow from `calibration` and `is_denoised`."""
    if calibration == "raw":
        return layer.fill_missing("a GRD's digital numbers", units="amplitude")
    attrs = {"calibration": calibration, "thermal_noise": "removed" if is_denoised else "not removed here"}
    return replace(layer, attrs=attrs).fill_missing(f"calibrated to {calibration}", units="intensity")


def parse_gain_table(root: Element, calibration: str) -> LookupTable:
    """Return the gains for `calibration` from the `root` of a calibration XML."""
    gain_tag = GAIN_TAGS[calibration]
    table = _parse_lookup_table(root.findall("*/calibrationVector"), gain_tag)
    if any(values.min() <= 0 for _, values in table.curves):
        raise ValueError(f"<{gain_tag}> is not above zero")
    return table


def parse_thermal_noise(root: Element) -> ThermalNoise:
    """Return the noise tables from the `root` of a noise XML."""
    if legacy_vectors := root.findall("*/noiseVector"):
        return build_thermal_noise(_parse_lookup_table(legacy_vectors, "noiseLut"), [])
    bound_tags = ("firstAzimuthLine", "firstRangeSample", "lastAzimuthLine", "lastRangeSample")
    azimuth_curves = []
    for vector in root.findall("*/noiseAzimuthVector"):
        top, left, bottom, right = (int(get_required_text(vector, tag)) for tag in bound_tags)
        swath = Window(top, left, bottom + 1, right + 1)
        azimuth_curves.append((swath, _parse_curve(vector, "line", "noiseAzimuthLut")))
    range_table = _parse_lookup_table(root.findall("*/noiseRangeVector"), "noiseRangeLut")
    return build_thermal_noise(range_table, azimuth_curves)


@kernel
def _apply_tables(
    digital_numbers: Values,
    gain_samples: TableSamples,
    noise_samples: TableSamples,
    edges: Int64Array,
    azimuth_factors: Image,
    out: Image,
) -> None:
    gain_curves, gain_indices, gain_weights = gain_samples
    noise_curves, noise_indices, noise_weights = noise_samples
    for y in range(out.shape[0]):
        gain_weight = gain_weights[y]
        noise_weight = noise_weights[y]
        for segment in range(edges.size - 1):
            left = edges[segment]
            factor = azimuth_factors[y, segment]
            input_row = digital_numbers[y][left:]
            output_row = out[y][left : edges[segment + 1]]
            gain_above = gain_curves[gain_indices[y]][left:]
            gain_below = gain_curves[gain_indices[y] + 1][left:]
            noise_above = noise_curves[noise_indices[y]][left:]
            noise_below = noise_curves[noise_indices[y] + 1][left:]
            for x in range(output_row.size):
                gain = gain_above[x] + gain_weight * (gain_below[x] - gain_above[x])
                noise = noise_above[x] + noise_weight * (noise_below[x] - noise_above[x])
                power = np.float32(input_row[x]) * np.float32(input_row[x])
                output_row[x] = (
                    max(power - noise * factor, power * _MIN_POWER_FRACTION) / (gain * gain) if power > 0 else _NAN
                )


def calibrate_window(digital_numbers: Values, window: Window, gain: LookupTable, noise: ThermalNoise) -> Image:
    """Return the intensity of the `digital_numbers` of `window`, with NaN where they are zero."""
    edges, azimuth_factors = noise.compute_azimuth_factors(window)
    noise_samples = noise.range_table.sample_window(window)
    out = np.empty(window.shape, np.float32)
    _apply_tables(digital_numbers, gain.sample_window(window), noise_samples, edges, azimuth_factors, out)
    return out


def compute_noise_intensity(window: Window, gain: LookupTable, noise: ThermalNoise) -> Image:
    """Return the thermal noise that `calibrate_window` subtracts in `window`, as intensity."""
    # With the noise negated, a pixel of negligible power calibrates to the noise itself.
    edges, azimuth_factors = noise.compute_azimuth_factors(window)
    noise_samples = noise.range_table.sample_window(window)
    negligible_amplitudes = np.full(window.shape, 1e-6, np.float32)
    out = np.empty(window.shape, np.float32)
    _apply_tables(negligible_amplitudes, gain.sample_window(window), noise_samples, edges, -azimuth_factors, out)
    return out
