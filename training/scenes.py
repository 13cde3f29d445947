"""Synthetic scenes: fields, roads, relief, texture, towns and water, in two polarisations, and their changes.

Values are the natural logarithm of reflectivity, so 1 is 4.3 dB. No real image is used.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import fft, ndimage

SIZE = 176
_ROWS, _COLUMNS = np.mgrid[:SIZE, :SIZE].astype(np.float32)
_ROW_FREQUENCIES, _COLUMN_FREQUENCIES = np.meshgrid(fft.fftfreq(SIZE), fft.rfftfreq(SIZE), indexing="ij")

_CUBIC_ZOOM = ndimage.zoom(np.eye(4, dtype=np.float32), (SIZE / 4, 1), order=3, mode="nearest")  # 4 samples to SIZE

Plane = NDArray[np.float32]
Labels = NDArray[np.intp]


class Scene(NamedTuple):
    """Planes are (polarisation, row, column)."""

    reflectivity: Plane  # common to all dates
    change: Plane  # one date's departure from it
    drift: Plane  # the mean departure of the other dates
    is_rough: bool  # hills and texture, as in coarse pixels; otherwise flat land in fine pixels
    parcels: Labels  # by row and column


def sample_log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _generate_fractal(rng: Generator, slope: float, stretch: float = 1.0) -> Plane:
    """Return noise of unit variance with amplitude ``frequency ** -slope``, elongated by ``stretch``."""
    angle = rng.uniform(0, np.pi)
    parallel = _ROW_FREQUENCIES * np.cos(angle) + _COLUMN_FREQUENCIES * np.sin(angle)
    perpendicular = _COLUMN_FREQUENCIES * np.cos(angle) - _ROW_FREQUENCIES * np.sin(angle)
    frequency = np.hypot(parallel * stretch, perpendicular) + sample_log_uniform(rng, 0.005, 0.08)
    white = rng.standard_normal((SIZE, SIZE), dtype=np.float32)
    field = fft.irfft2(fft.rfft2(white) * (frequency**-slope).astype(np.float32))
    return (field - field.mean()) / field.std()


def _generate_line_distance(rng: Generator, angle: float, bend: Plane | np.float32) -> Plane:
    """Return the signed distance from a random line with the normal ``angle``, displaced by ``bend`` pixels."""
    row, column = rng.uniform(0, SIZE, 2)
    return ((_ROWS - row) * np.cos(angle) + (_COLUMNS - column) * np.sin(angle)).astype(np.float32) + bend


def _generate_bend(rng: Generator) -> Plane:
    """Return a smooth displacement in pixels, which is often zero."""
    smooth = _CUBIC_ZOOM @ rng.standard_normal((4, 4), dtype=np.float32) @ _CUBIC_ZOOM.T
    return smooth * np.float32(rng.choice([0, 0, 1.5, 6, 15]))


def _generate_farmland(rng: Generator) -> Labels:
    """Return the labels of parcels, from recursive splits along two directions."""
    first = rng.uniform(0, np.pi)
    bend = _generate_bend(rng)
    axes = [_generate_line_distance(rng, angle, bend).ravel() for angle in (first, first + rng.normal(np.pi / 2, 0.3))]
    labels = np.zeros(SIZE * SIZE, np.intp)
    parcels = [np.arange(SIZE * SIZE)]
    for label in range(1, int(sample_log_uniform(rng, 3, 150))):
        sizes = np.array([len(parcel) for parcel in parcels], float)
        chosen = rng.choice(label, p=sizes / sizes.sum())
        pixels = parcels[chosen]
        position = axes[rng.integers(2)][pixels]
        is_beyond = position > position.min() + np.ptp(position) * rng.uniform(0.2, 0.8)
        parcels[chosen] = pixels[~is_beyond]
        parcels.append(pixels[is_beyond])
        labels[pixels[is_beyond]] = label
    return labels.reshape(SIZE, SIZE)


def _generate_woodland(rng: Generator) -> Labels:
    """Return the labels of irregular patches, such as woods and clearings."""
    slope = rng.uniform(1.6, 3)
    return np.argmax([_generate_fractal(rng, slope, rng.uniform(1, 2)) for _ in range(rng.integers(2, 6))], axis=0)


def _sample_by_parcel(rng: Generator, labels: Labels, deviation: float, fraction: float = 1.0) -> Plane:
    """Return a Laplace variate of ``deviation`` for a ``fraction`` of the ``labels``, and zero for the others."""
    count = labels.max() + 1
    return (rng.laplace(0, deviation / 2**0.5, count) * (rng.random(count) < fraction)).astype(np.float32)[labels]


def _generate_borders(rng: Generator, labels: Labels) -> Plane:
    """Return hedges and ditches along some boundaries between ``labels``."""
    width = rng.integers(1, 4)
    lines = np.zeros((SIZE, SIZE), np.float32)
    contrast = rng.normal(0, 1, 97) * (rng.random(97) < rng.random())
    for axis in (0, 1):
        neighbours = np.roll(labels, width, axis)
        lines = np.where(neighbours != labels, contrast[(labels * 31 + neighbours * 17) % 97], lines)
    return lines.astype(np.float32)


def _generate_roads(rng: Generator, count: float) -> Plane:
    """Return about ``count`` roads, canals and dykes: bundles of bright and dark lines."""
    lines = np.zeros((SIZE, SIZE), np.float32)
    for _ in range(rng.poisson(count)):
        distance = _generate_line_distance(rng, rng.uniform(0, np.pi), _generate_bend(rng))
        stretch = _generate_line_distance(rng, rng.uniform(0, 2 * np.pi), np.float32(rng.choice([0, SIZE]))) > 0
        for _ in range(rng.choice([1, 1, 2, 3, 5])):
            width = sample_log_uniform(rng, 0.5, 3)
            contrast = rng.normal(0, 0.8)
            lines += stretch * contrast * np.exp(-np.square((distance - rng.normal(0, 4)) / width))
    return lines


def _generate_eroded_heights(rng: Generator) -> Plane:
    """Return heights that rise evenly from a network of valleys, with gullies that run down the slopes."""
    is_upland = _generate_fractal(rng, rng.uniform(1.8, 3), rng.uniform(1, 2)) > 0
    height = ndimage.distance_transform_edt(is_upland) + ndimage.distance_transform_edt(~is_upland)
    row_slope, column_slope = np.gradient(ndimage.gaussian_filter(height, rng.uniform(2, 5)))
    downhill = np.array([row_slope, column_slope]) / (np.hypot(row_slope, column_slope) + 1e-6)
    noise = ndimage.gaussian_filter(rng.standard_normal((SIZE, SIZE)), rng.uniform(0.6, 1.6))
    offsets = np.linspace(-1, 1, 7) * rng.uniform(2, 7)
    gullies = sum(ndimage.map_coordinates(noise, [_ROWS, _COLUMNS] + offset * downhill, order=1) for offset in offsets)
    return (height ** rng.uniform(0.6, 1) + rng.uniform(0, 1.2) * gullies / np.std(gullies)).astype(np.float32)


def _generate_objects(rng: Generator) -> Plane:
    """Return overlapping rectangles and ellipses of all sizes, some in regular rows, as in towns and orchards."""
    objects = np.zeros((SIZE, SIZE), np.float32)
    main_angle = rng.uniform(0, np.pi)
    for _ in range(int(sample_log_uniform(rng, 10, 200))):
        radius = min(1.2 * rng.random() ** -0.7, 24)
        row, column = rng.uniform(0, SIZE, 2)
        reach = int(2.3 * radius) + 2
        window = np.s_[max(int(row) - reach, 0) : int(row) + reach, max(int(column) - reach, 0) : int(column) + reach]
        angle = main_angle if rng.random() < 0.6 else rng.uniform(0, np.pi)
        offset = (_ROWS[window] - row + 1j * (_COLUMNS[window] - column)) * np.exp(1j * angle)
        length = np.abs(offset.real) / rng.uniform(1, 2)
        distance = np.maximum(length, np.abs(offset.imag)) if rng.random() < 0.6 else np.hypot(length, offset.imag)
        pattern = np.cos(offset.real * rng.uniform(0.6, 2)) * (rng.random() < 0.2)
        np.copyto(objects[window], rng.laplace(0.15, 0.6) + pattern, "same_kind", distance < radius)
    return objects


def _generate_relief(rng: Generator) -> Plane:
    """Return shading of unit variance. Slopes that face the radar are bright, and narrower than the others."""
    height: NDArray[Any] = _generate_fractal(rng, rng.uniform(1.8, 3.2), rng.uniform(1, 2.5))
    if rng.random() < 0.35:
        height = _generate_eroded_heights(rng)
    elif rng.random() < 0.6:  # sharp ridges and gullies
        height = np.abs(height) + rng.uniform(0, 0.7) * np.abs(_generate_fractal(rng, rng.uniform(2, 3)))
    slope: Plane = np.gradient(height, axis=1) + rng.normal(0, 0.3) * np.gradient(height, axis=0)
    slope /= slope.std()
    slope += rng.uniform(0, 0.5) * np.square(slope.clip(0, 3))
    return slope / slope.std()


def _generate_texture(rng: Generator) -> Plane:
    grain = _generate_fractal(rng, rng.uniform(0, 1.5), sample_log_uniform(rng, 1, 3))
    return grain + np.float32(rng.uniform(-0.05, 0.25)) * (np.square(grain.clip(-3, 3)) - 1)


def _generate_buildings(rng: Generator) -> Plane:
    """Return bright points and short walls, clustered and scattered."""
    towns = _generate_fractal(rng, 2.5) > rng.uniform(0.3, 3)
    density = towns * sample_log_uniform(rng, 0.005, 0.15) + sample_log_uniform(rng, 1e-5, 2e-3)
    points = (rng.random((SIZE, SIZE)) < density) * rng.gamma(2, rng.uniform(0.4, 1), (SIZE, SIZE))
    return ndimage.maximum_filter(points, tuple(rng.choice([1, 1, 1, 2, 3], 2))).astype(np.float32)


def _generate_shadows(rng: Generator) -> Plane:
    """Return the depth of radar shadow, and of thin dark lines such as canals and runways."""
    dark = np.zeros((SIZE, SIZE), np.float32)
    for _ in range(rng.poisson(3)):
        is_line = np.abs(_generate_line_distance(rng, rng.uniform(0, np.pi), _generate_bend(rng))) < sample_log_uniform(
            rng, 0.5, 3
        )
        dark = np.maximum(dark, is_line * np.float32(rng.uniform(1.2, 4.5)))
    is_shaded = _generate_fractal(rng, rng.uniform(1.5, 2.5), sample_log_uniform(rng, 1, 5)) > rng.uniform(1, 3.5)
    return np.maximum(dark, is_shaded * np.float32(rng.uniform(1.5, 5)))


def _generate_stripes(rng: Generator) -> Plane:
    """Return stripes for one polarisation: slicks at sea, or radio interference."""
    angle = float(rng.choice([0, np.pi / 2, rng.uniform(0, np.pi)]))
    bands = (
        _generate_line_distance(rng, angle, _generate_bend(rng) * (rng.random() < 0.4)) // rng.integers(1, 6)
    ).astype(np.intp)
    is_marked = rng.random(4 * SIZE) < rng.uniform(0.05, 0.3)
    return (is_marked[bands] * rng.choice([-1, 1]) * rng.uniform(0.6, 2.8)).astype(np.float32)


def _generate_water_mask(rng: Generator, labels: Labels) -> NDArray[np.bool_]:
    """Return the mask of a sea, a lake, or flooded parcels of ``labels``."""
    variant = rng.integers(3)
    if variant == 0:
        return _generate_line_distance(rng, rng.uniform(0, 2 * np.pi), _generate_bend(rng)) > 20
    if variant == 1:
        return _generate_fractal(rng, rng.uniform(2, 3)) > rng.uniform(0.3, 1.5)
    return (rng.random(labels.max() + 1) < 0.15)[labels]


def _mix_polarisations(rng: Generator, shared: Plane, independent: tuple[Plane, Plane], correlation: float) -> Plane:
    """Return a feature in two polarisations, which have ``correlation`` through ``shared`` and differ in contrast."""
    return np.array(
        [rng.uniform(0.7, 1.2) * (correlation**0.5 * shared + (1 - correlation) ** 0.5 * part) for part in independent]
    )


def generate_scene(rng: Generator) -> Scene:
    """Return a random scene of `SIZE` pixels a side."""
    labels = _generate_farmland(rng) if rng.random() < 0.7 else _generate_woodland(rng)
    is_rough = rng.random() < 0.45

    def sample_parcels(deviation: float, fraction: float = 1.0) -> Plane:
        first, second, third = (_sample_by_parcel(rng, labels, deviation, fraction) for _ in range(3))
        return _mix_polarisations(rng, first, (second, third), rng.uniform(0.5, 1))

    def generate_undulation(deviation: float) -> Plane:
        first, second, third = (
            _generate_fractal(rng, slope, sample_log_uniform(rng, 1, 3)) for slope in [rng.uniform(1.2, 2.5)] * 3
        )
        return deviation * _mix_polarisations(rng, first, (second, third), rng.uniform(0.3, 1))

    def sample_contrast() -> Plane:
        return rng.uniform(0.5, 1.2, (2, 1, 1)).astype(np.float32)

    reflectivity = sample_parcels(rng.uniform(0, 0.5 if is_rough else 0.8)) + generate_undulation(
        sample_log_uniform(rng, 0.03, 0.35)
    )
    lines = _generate_borders(rng, labels) * rng.uniform(0, 1) + _generate_roads(
        rng, 2 if is_rough else 6
    ) * rng.uniform(0.3, 1.3)
    reflectivity += sample_contrast() * lines * (0.6 if is_rough else 1)
    if is_rough and rng.random() < 0.8:
        hills = np.exp(_generate_fractal(rng, 2.5) * rng.uniform(0, 0.5))
        reflectivity += sample_contrast() ** 0.5 * hills * _generate_relief(rng) * sample_log_uniform(rng, 0.08, 0.5)
    roughness = np.exp(
        _sample_by_parcel(rng, labels, rng.uniform(0, 0.6)).clip(max=1) + 0.25 * _generate_fractal(rng, 2)
    )
    roughness *= sample_log_uniform(rng, 0.1, 0.5) if is_rough else sample_log_uniform(rng, 0.005, 0.1)
    reflectivity += roughness * _mix_polarisations(
        rng, _generate_texture(rng), (_generate_texture(rng), _generate_texture(rng)), rng.uniform(0.2, 0.95)
    )
    if rng.random() < 0.2:
        reflectivity += _generate_objects(rng) * sample_contrast() * rng.uniform(0.3, 1.2)
    if rng.random() < 0.6:
        reflectivity += _generate_buildings(rng) * sample_contrast() * np.exp(rng.normal(0, 0.3, reflectivity.shape))
    if rng.random() < (0.15 if is_rough else 0.4):
        water = generate_undulation(sample_log_uniform(rng, 0.02, 0.3)) - sample_contrast() * rng.uniform(1, 4)
        is_wet = _generate_water_mask(rng, labels)
        bank = ndimage.maximum_filter(is_wet, rng.integers(3, 12)) * rng.normal(0.3, 0.7)
        reflectivity = np.where(is_wet, water, reflectivity + bank)
    if rng.random() < 0.12:
        reflectivity -= _generate_shadows(rng) * sample_contrast()

    def generate_departure() -> Plane:
        return sample_parcels(rng.uniform(0, 0.7), rng.random() ** 0.5) + generate_undulation(
            sample_log_uniform(rng, 0.02, 0.3)
        )

    change = generate_departure() + roughness * _generate_texture(rng) * max(rng.uniform(-0.4, 0.5), 0)
    if rng.random() < 0.15:  # a flood, which hides the surface
        change = np.where(
            _generate_water_mask(rng, labels),
            reflectivity.mean() - reflectivity - sample_contrast() * rng.uniform(1, 3.5),
            change,
        )
    drift = generate_departure() * rng.uniform(0, 0.5)
    if rng.random() < 0.05:  # a featureless scene
        reflectivity, change, drift = (
            plane * max(rng.uniform(-0.1, 0.1), 0) for plane in (reflectivity, change, drift)
        )
    elif rng.random() < 0.09:  # one polarisation is at the noise floor, or both are
        flat_bands = slice(rng.choice([1, 2, 2]))
        reflectivity[flat_bands] = generate_undulation(sample_log_uniform(rng, 0.01, 0.1))[flat_bands]
        change[flat_bands] = 0
        drift[flat_bands] = 0
        reflectivity[1] += _generate_stripes(rng) * (flat_bands.stop == 2 or rng.random() < 0.5)
    elif rng.random() < 0.04:
        reflectivity[1] += _generate_stripes(rng)
    return Scene(reflectivity.astype(np.float32), change.astype(np.float32), drift.astype(np.float32), is_rough, labels)


class ChangePatterns(NamedTuple):
    """The spatial patterns of change in a scene, besides its parcels."""

    spots: Labels  # small patches, such as clearings, from 1; 0 elsewhere
    is_floodable: NDArray[np.bool_]
    patterns: Plane  # of deviation 1: three that undulate, one of blobs, and two of texture


def generate_change_patterns(rng: Generator, scene: Scene) -> ChangePatterns:
    spots = np.zeros((SIZE, SIZE), np.intp)
    wobble = 0.25 * _generate_fractal(rng, 1.8)
    for label in range(1, int(sample_log_uniform(rng, 6, 100))):
        size = sample_log_uniform(rng, 1, 10)
        angle = rng.uniform(0, np.pi)
        power = rng.choice([2, 3, 8])
        row, column = rng.uniform(0, SIZE, 2)
        window = np.s_[max(int(row) - 24, 0) : int(row) + 24, max(int(column) - 24, 0) : int(column) + 24]
        position = (_ROWS[window] - row + 1j * (_COLUMNS[window] - column)) * np.exp(1j * angle)
        distance = (np.abs(position.real / rng.uniform(0.6, 1.7)) ** power + np.abs(position.imag) ** power) ** (
            1 / power
        )
        spots[window][distance < size * (1 + wobble[window] * rng.random())] = label
    blobs = ndimage.gaussian_filter(
        rng.standard_normal((SIZE, SIZE), dtype=np.float32), sample_log_uniform(rng, 1.5, 5)
    )
    waves = [_generate_fractal(rng, rng.uniform(1.2, 2.5), sample_log_uniform(rng, 1, 3)) for _ in range(3)]
    patterns = np.array([*waves, blobs / blobs.std(), _generate_texture(rng), _generate_texture(rng)], np.float32)
    return ChangePatterns(spots, _generate_water_mask(rng, scene.parcels), patterns)
