"""Run a filter over any window, in aligned subtiles that fit the CPU cache.

Where the noise varies, a filter that accepts no noise field runs once per noise level, and the results are blended.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from tilespeckle.filters.base import Filter, Inputs, Outputs
from tilespeckle.filters.network import NetworkFilter
from tilespeckle.kernels.planes import is_nodata
from tilespeckle.kernels.simd import LANES
from tilespeckle.noise.field import CELL_SIZE, LEVEL_RATIO, Levels, crop_levels, interpolate_corners
from tilespeckle.speckle import Image, NoiseModel, scale_log_variance
from tilespeckle.window import Shape, Window, round_up


def get_input_window(filter: Filter, window: Window) -> Window:
    """Return the input pixels on which the output of ``filter`` in ``window`` depends."""
    return window.align_to(filter.alignment).pad(filter.halo)


def get_field_window(filter: Filter, window: Window) -> Window:
    """Return the window that the noise field must cover, to run ``filter`` on ``window``."""
    if not isinstance(filter, NetworkFilter):
        return window
    margin = filter.field_margin
    return window.align_to(filter.alignment).pad((margin, margin))


def _choose_subtile_shape(filter: Filter, shape: Shape) -> Shape:
    """Return a subtile shape that splits ``shape`` evenly, and is large enough that halos add little work."""
    sides = []
    for side, preferred_side, halo in zip(shape, filter.subtile_shape, filter.halo, strict=True):
        subtile_count = max(round(side / max(preferred_side, 4 * halo)), 1)
        sides.append(round_up(math.ceil(side / subtile_count), filter.alignment))
    return sides[0], sides[1]


def filter_window(
    filter: Filter,
    blocks: Sequence[Image],
    window: Window,
    noise: Sequence[NoiseModel],
    references: Sequence[Image] | None = None,
    fields: Sequence[Levels | None] = (),
    with_errors: bool = False,
) -> Outputs:
    """Return the filtered ``window`` of each channel. ``blocks`` cover its `get_input_window`.

    If ``references`` are passed, they have the shape of ``blocks``, and ``blocks`` are ratios to them. Output values at
    nodata are arbitrary.
    """
    aligned_window = window.align_to(filter.alignment)
    input_window = get_input_window(filter, window)
    subtile_shape = _choose_subtile_shape(filter, aligned_window.shape)

    def allocate_outputs(region: Window) -> Outputs:
        template = Outputs(blocks, blocks if with_errors else ())
        return template.map_planes(lambda _: np.empty(region.shape, np.float32))

    def filter_subtile(subtile: Window) -> Outputs:
        def crop_planes(planes: Sequence[Image]) -> list[Image]:
            return [
                np.ascontiguousarray(plane[subtile.pad(filter.halo).get_slices_in(input_window)]) for plane in planes
            ]

        subtile_blocks = crop_planes(blocks)
        if all(map(is_nodata, subtile_blocks)):
            return allocate_outputs(subtile).map_planes(lambda plane: np.full_like(plane, np.nan))
        subtile_references = None if references is None else crop_planes(references)
        levels = [
            crop_levels(field, get_field_window(filter, window), get_field_window(filter, subtile)) for field in fields
        ]
        inputs = Inputs(subtile_blocks, noise, subtile_references, levels or None, with_errors=with_errors)
        return filter.estimate(inputs)

    if subtile_shape == aligned_window.shape:
        outputs = filter_subtile(aligned_window)
    else:
        outputs = allocate_outputs(aligned_window)
        for subtile in aligned_window.split(subtile_shape):
            for plane, values in zip(outputs.planes, filter_subtile(subtile).planes, strict=True):
                plane[subtile.get_slices_in(aligned_window)] = values
    return outputs.map_planes(lambda plane: plane[window.get_slices_in(aligned_window)])


def _iterate_regions(corner_mask: NDArray[np.bool_], max_gap: int) -> Iterator[tuple[Window, Image]]:
    """Yield the pixel bounding box and the blending weights of each cluster of cell corners in ``corner_mask``.

    Corners that are at most ``max_gap`` cells apart belong to one cluster.
    """
    from scipy import ndimage  # slow to import, and most scenes do not need it

    labels = ndimage.label(ndimage.maximum_filter(corner_mask, max_gap + 2))[0] * corner_mask
    for label, (rows, columns) in enumerate(ndimage.find_objects(labels), 1):
        box = Window(rows.start, columns.start, rows.stop, columns.stop).pad((1, 1)) & Window.from_shape(
            corner_mask.shape
        )
        weights = interpolate_corners((labels[box.slices] == label).astype(np.float32))
        yield Window.from_shape(weights.shape, box.top * CELL_SIZE, box.left * CELL_SIZE), weights


def filter_with_varying_noise(
    filter: Filter,
    blocks: Sequence[Image],
    input_window: Window,
    window: Window,
    noise: Sequence[NoiseModel],
    fields: Sequence[Levels | None],
    references: Sequence[Image] | None = None,
    with_errors: bool = False,
) -> Outputs:
    """Return the filtered ``window`` of each channel as `filter_window` does, under spatially varying noise.

    ``blocks`` cover ``input_window``. ``fields`` has each channel's noise levels over `get_field_window`, or None.
    """

    def filter_region(region: Window, models: Sequence[NoiseModel], fields: Sequence[Levels | None] = ()) -> Outputs:
        slices = get_input_window(filter, region).get_slices_in(input_window)
        region_blocks = [block[slices] for block in blocks]
        region_references = None if references is None else [reference[slices] for reference in references]
        return filter_window(filter, region_blocks, region, models, region_references, fields, with_errors)

    if all(field is None for field in fields):
        return filter_region(window, noise)
    if isinstance(filter, NetworkFilter):
        return filter_region(window, noise, fields)
    aligned_window = window.align_to(LANES)
    corner_shape = aligned_window.shape[0] // CELL_SIZE + 1, aligned_window.shape[1] // CELL_SIZE + 1
    levels = np.array([np.zeros(corner_shape, np.int8) if field is None else field for field in fields])
    level_combinations = set(zip(*(channel.ravel().tolist() for channel in levels), strict=True))
    max_gap = max(max(filter.halo), 2 * LANES) // CELL_SIZE
    planes = np.zeros((len(blocks), *aligned_window.shape), np.float32)
    # The weights are exact in binary, and levels are added in sorted order, so the sum does not depend on the tiling.
    for channel_levels in sorted(level_combinations):
        models = [
            scale_log_variance(model, LEVEL_RATIO**level) for model, level in zip(noise, channel_levels, strict=True)
        ]
        corner_mask = (levels == np.reshape(channel_levels, (-1, 1, 1))).all(axis=0)
        for box, weights in _iterate_regions(corner_mask, max_gap):
            region = Window.from_shape(box.shape, aligned_window.top + box.top, aligned_window.left + box.left)
            for plane, values in zip(planes, filter_region(region, models).intensities, strict=True):
                with np.errstate(all="ignore"):
                    np.add(plane[box.slices], weights * values, out=plane[box.slices], where=weights > 0)
    return Outputs([plane[window.get_slices_in(aligned_window)] for plane in planes])
