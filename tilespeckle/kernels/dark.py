"""A lower limit for pixels that thermal noise removal left near zero, so that their logarithms can be averaged."""

from __future__ import annotations

from tilespeckle.kernels.elementary import log
from tilespeckle.kernels.jit import kernel
from tilespeckle.kernels.planes import allocate_interior, get_vector_column, get_vector_indices
from tilespeckle.kernels.simd import load, maximum, minimum, store, where
from tilespeckle.kernels.windows import compute_box_mean
from tilespeckle.speckle import Image

MARGIN = 3
_CLIPPED_THRESHOLD = 1e-5  # as a fraction of the lowest adjacent mean
_STRIP_HEIGHT = 32  # rows that are processed together, so that their means stay in the CPU cache


@kernel
def _clamp_strip(
    block: Image, means: Image, min_fraction: float, clipped_fraction: float, as_logs: bool, out: Image
) -> None:
    for y in range(out.shape[0]):
        for vector_index in get_vector_indices(out.shape[1]):
            x = get_vector_column(vector_index, out.shape[1])
            min_mean = load(means, y + 2, x + 2)
            for dy, dx in ((0, 2), (4, 2), (2, 0), (2, 4)):
                min_mean = minimum(load(means, y + dy, x + dx), min_mean)
            value = load(block, y + MARGIN, x + MARGIN)
            fraction = where(value < min_mean * _CLIPPED_THRESHOLD, clipped_fraction, min_fraction)
            value = maximum(min_mean * fraction, value)
            store(out, y, x, log(value) if as_logs else value)


def clamp_dark_pixels(
    block: Image, min_fraction: float, clipped_fraction: float | None = None, *, as_logs: bool = False
) -> Image:
    """Return ``block`` without ``MARGIN``, with no pixel below ``min_fraction`` of the lowest adjacent 3 x 3 mean.

    A pixel that is darker than any reflectivity or speckle can explain was clipped. ``clipped_fraction``, if given,
    replaces ``min_fraction`` for such pixels. With ``as_logs``, return the logarithms.
    """
    out = allocate_interior(block, (MARGIN, MARGIN))
    clipped_fraction = clipped_fraction or min_fraction
    for top in range(0, len(out), _STRIP_HEIGHT):
        strip = block[top : top + _STRIP_HEIGHT + 2 * MARGIN]
        means = compute_box_mean(strip, (1, 1))
        _clamp_strip(strip, means, min_fraction, clipped_fraction, as_logs, out[top : top + _STRIP_HEIGHT])
    return out
