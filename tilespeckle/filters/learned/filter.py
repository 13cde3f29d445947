"""The default filter: a small network that was trained on synthetic scenes."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from tilespeckle.filters.base import Filter, Inputs, Outputs
from tilespeckle.filters.dct import Dct
from tilespeckle.filters.dct_finish import restore_power
from tilespeckle.filters.learned.backends import load_backend
from tilespeckle.filters.learned.network import ALIGNMENT, IMAGE_WEIGHTS_PATH, Condition
from tilespeckle.filters.learned.planes import MARGIN, ChannelPlanes
from tilespeckle.filters.learned.rings import SeriesPlanes
from tilespeckle.filters.network import NetworkFilter
from tilespeckle.kernels import dark
from tilespeckle.kernels.lattice import SPACING
from tilespeckle.kernels.planes import crop_margin, get_centre_view
from tilespeckle.noise.field import LEVEL_RATIO, Levels, interpolate_along_x
from tilespeckle.speckle import Image, NoiseModel, compute_log_mean, compute_log_variance, scale_log_variance
from tilespeckle.window import Shape

_REVISION = 2

# The supported range of noise, which is slightly wider than the training range.
MIN_LOOKS = 0.8
MAX_LOOKS = 60.0
MAX_RHO = 0.88
_MAX_TEMPORAL_MEAN_LOOKS = 450.0  # a temporal mean with more looks is filtered as if it had this many

# The lower bounds of a dark pixel, as fractions of the lowest adjacent 3 x 3 mean.
_DARK_FLOOR = 0.03
_CLIPPED_FLOOR = 0.1

_PLANE_MARGIN = SPACING + MARGIN  # of the network's planes around the interior
_HALO = _PLANE_MARGIN + SPACING + dark.MARGIN


def clamp_input(block: Image, *, as_logs: bool = False) -> Image:
    """Return ``block`` without `dark.MARGIN`, with its dark pixels clamped as the networks require."""
    return dark.clamp_dark_pixels(block, _DARK_FLOOR, _CLIPPED_FLOOR, as_logs=as_logs)


def compute_revision(code_revision: int, *weights_paths: Path) -> str:
    """Return ``code_revision`` followed by a hash of the files at ``weights_paths``."""
    content = b"".join(path.read_bytes() for path in weights_paths)
    return f"{code_revision}-{hashlib.sha256(content).hexdigest()[:12]}"


class Learned(NetworkFilter):
    """A small neural network, which filters a co- and a cross-polarisation together.

    A U-Net reads the log intensity minus its wide mean, the local looks and the correlation. For each pixel it
    predicts a smooth estimate, a weight for the observed value, and the standard error. A smooth gain then
    restores the local mean of the intensity. In a series, a second network also reads the dates before and after.
    Outside 0.8 to 60 looks, or above a correlation of 0.88, it falls back to `dct`.
    """

    name = "learned"
    source = (
        'tilespeckle\'s own, after Ronneberger, Fischer and Brox, "U-Net", 2015. It was trained on drawn scenes only.'
    )
    advice = "The default. It has the least error, on white and on correlated speckle, and keeps point targets."
    weights: ClassVar[Path] = IMAGE_WEIGHTS_PATH
    revision = compute_revision(_REVISION, IMAGE_WEIGHTS_PATH)
    matrix_form = "guide"
    subtile_shape = (2048, 2048)
    field_margin = _PLANE_MARGIN

    pair: Annotated[bool, Field(description="whether VV and VH, or HH and HV, are filtered together")] = True

    @property
    def halo(self) -> Shape:
        return _HALO, _HALO

    @property
    def alignment(self) -> int:
        return ALIGNMENT

    @property
    def filters_pairs(self) -> bool:  # type: ignore[override]
        return self.pair

    def estimate(self, inputs: Inputs) -> Outputs:
        blocks = inputs.blocks
        fields = inputs.levels or [None] * len(blocks)
        guides: Sequence[Image | None] = inputs.references or [None] * len(blocks)
        bands = [
            _build_channel_planes(block, guide, noise, field)
            for block, guide, noise, field in zip(blocks, guides, inputs.noise, fields, strict=True)
        ]
        condition = Condition.from_noise(inputs.noise, is_guided=inputs.references is not None)
        estimates = load_backend(self.device).estimate_image(bands, self.weights, condition, inputs.with_errors)
        del bands
        intensities = [
            restore_power(block, block, estimate, guide, None)
            for block, estimate, guide in zip(blocks, estimates.intensities, guides, strict=True)
        ]
        return Outputs(intensities, [get_centre_view(error, intensities[0].shape) for error in estimates.errors])

    def estimate_series(
        self,
        blocks: Sequence[Image],
        bands: Iterable[SeriesPlanes],
        noise: Sequence[NoiseModel],
        weights_path: Path,
        *,
        is_guided: bool,
        with_errors: bool,
    ) -> Outputs:
        condition = Condition.from_noise(noise, is_guided, has_rings=True)
        # The list is temporary, so that the planes are freed before the mean is restored.
        estimates = load_backend(self.device).estimate_series(list(bands), weights_path, condition, with_errors)
        intensities = [
            restore_power(block, block, estimate, None, None, wider=True)
            for block, estimate in zip(blocks, estimates.intensities, strict=True)
        ]
        return Outputs(intensities, [get_centre_view(error, intensities[0].shape) for error in estimates.errors])

    def select_fallback(self, noise: Sequence[NoiseModel]) -> tuple[Filter, str] | None:
        for model in noise:
            # Compare the values at the precision of the message.
            looks = round(model.looks, 2)
            rho = round(max(model.rho_x, model.rho_y), 2)
            if not MIN_LOOKS <= looks <= MAX_LOOKS or rho > MAX_RHO:
                limits = f"{MIN_LOOKS:g} to {MAX_LOOKS:g} looks, rho up to {MAX_RHO:g}"
                return Dct(), f"its noise ({model}) is outside the range that learned was trained on ({limits})"
        return None


def _build_channel_planes(block: Image, guide: Image | None, noise: NoiseModel, field: Levels | None) -> ChannelPlanes:
    logs = clamp_input(block, as_logs=True)
    if guide is not None:
        guide = crop_margin(guide, (dark.MARGIN, dark.MARGIN))
    deviation, bias = compute_noise_planes(noise, field, block.shape[1] - 2 * (_HALO - _PLANE_MARGIN))
    return ChannelPlanes.from_logs(logs, guide, deviation, bias)


def compute_noise_planes(noise: NoiseModel, field: Levels | None, width: int) -> list[Image]:
    """Return the ``deviation`` and ``bias`` of `ChannelPlanes`, ``width`` pixels wide.

    They describe ``noise`` scaled by the local levels in ``field``, and clamped to the training range.
    """
    levels = np.zeros((1, 1), np.int8) if field is None else field
    variance = compute_log_variance(noise.looks)
    min_factor = compute_log_variance(_MAX_TEMPORAL_MEAN_LOOKS) / variance
    max_factor = compute_log_variance(MIN_LOOKS) / variance
    moments = []
    for level in range(levels.min(), levels.max() + 1):
        factor = min(max(LEVEL_RATIO**level, min_factor), max_factor)
        looks = scale_log_variance(noise, factor).looks
        moments.append((compute_log_variance(looks) ** 0.5, compute_log_mean(looks)))
    tables = np.array(moments, np.float32).T
    if field is None:
        return [np.full((1, width), table[0]) for table in tables]
    return [interpolate_along_x(table[levels - levels.min()]) for table in tables]
