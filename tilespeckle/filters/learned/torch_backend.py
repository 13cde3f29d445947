"""`planes.estimate` and `rings.estimate` on a PyTorch device.

The calling thread only copies the inputs to staging memory. The features, the network and the conversion back to
intensity all run on the device.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from itertools import accumulate, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tilespeckle.filters.base import Outputs
from tilespeckle.filters.learned.network import RING_SIZES, Condition
from tilespeckle.filters.learned.planes import MARGIN, ChannelPlanes
from tilespeckle.filters.learned.rings import CODE_OF_ZERO, CODE_STEP, SeriesPlanes
from tilespeckle.filters.learned.torch_executor import DeviceExecutor, get_executor
from tilespeckle.filters.learned.torch_features import compute_date_features, compute_ring_features
from tilespeckle.filters.learned.torch_network import Network
from tilespeckle.filters.learned.torch_precision import Precision, use_precision
from tilespeckle.kernels.planes import get_centre_view
from tilespeckle.noise.field import CELL_SIZE

# With "tf32" or "float16", errors beside bright targets exceed 0.02 dB. `python -m benchmarks.gpu` compares all.
PRECISION: Precision = "float32"

_DECIBELS_PER_LOG = 10 / math.log(10)
_load_lock = threading.Lock()


class _StagedDate(NamedTuple):
    """The fields of `ChannelPlanes`. ``guide`` is None if it is absent."""

    logs: Tensor
    level: Tensor
    deviation: Tensor
    bias: Tensor
    guide: Tensor | None


class _StagedSeries(NamedTuple):
    """The fields of `SeriesPlanes`. Each ring holds the codes of the dates that exist, reinterpreted as int16."""

    date: _StagedDate
    reference: Tensor
    total: Tensor
    rings: list[list[Tensor]]


class _Band(NamedTuple):
    """One polarisation on the device."""

    features: Tensor
    level: Tensor  # the log intensity at which the detail is zero
    deviation: Tensor
    is_valid: Tensor


def estimate_image(
    device: str, bands: Sequence[ChannelPlanes], weights: Path, condition: Condition, with_errors: bool = False
) -> Outputs:
    """Return what `planes.estimate` does, computed on ``device``."""
    executor = get_executor(device)
    builders = [partial(_build_date_band, executor, _stage_date(executor, band)) for band in bands]
    return _estimate_bands(executor, builders, weights, condition, with_errors)


def estimate_series(
    device: str, bands: Sequence[SeriesPlanes], weights: Path, condition: Condition, with_errors: bool = False
) -> Outputs:
    """Return what `rings.estimate` does, computed on ``device``."""
    executor = get_executor(device)
    builders = [partial(_build_series_band, executor, _stage_series(executor, band)) for band in bands]
    return _estimate_bands(executor, builders, weights, condition, with_errors)


def _stage_date(executor: DeviceExecutor, band: ChannelPlanes) -> _StagedDate:
    return _StagedDate(
        executor.stage(get_centre_view(band.logs, band.level.shape)),
        executor.stage(band.level),
        executor.stage(band.deviation),
        executor.stage(band.bias),
        executor.stage_cached(band.guide) if len(band.guide) else None,
    )


def _stage_series(executor: DeviceExecutor, band: SeriesPlanes) -> _StagedSeries:
    """Consecutive dates share the pool's planes and most neighbours, so the cache transfers each of them once."""
    rings = [
        [executor.stage_cached(codes) for codes in band.neighbours[start:end] if len(codes)]
        for start, end in pairwise(accumulate([0, *RING_SIZES, *RING_SIZES]))
    ]
    date = _stage_date(executor, band.date)
    return _StagedSeries(date, executor.stage_cached(band.reference), executor.stage_cached(band.date_count), rings)


def _interpolate_rows(corner_rows: Tensor, row_count: int) -> Tensor:
    """Return the first ``row_count`` rows of what `noise.field.interpolate_along_y` gives."""
    device = corner_rows.device
    indices = torch.arange(row_count // CELL_SIZE + 1, device=device).clamp(max=len(corner_rows) - 1)
    rows = corner_rows.index_select(0, indices)[:, None]
    weights = (torch.arange(CELL_SIZE, dtype=torch.float32, device=device)[:, None] + 0.5) / CELL_SIZE
    return torch.lerp(rows[:-1], rows[1:], weights).flatten(0, 1)


def _crop_center(plane: Tensor, shape: Sequence[int]) -> Tensor:
    margin = (len(plane) - shape[0]) // 2
    return plane[margin : margin + shape[0], margin : margin + shape[1]]


def _build_date_band(executor: DeviceExecutor, staged: _StagedDate) -> _Band:
    row_count = len(staged.level)
    deviation = _interpolate_rows(executor.upload(staged.deviation), row_count)
    level = executor.upload(staged.level) - _interpolate_rows(executor.upload(staged.bias), row_count)
    detail = executor.upload(staged.logs) - level
    guide = torch.zeros_like(detail) if staged.guide is None else executor.upload(staged.guide)
    return _Band(compute_date_features(detail, guide, deviation), level, deviation, (detail + guide).isfinite())


def _build_series_band(executor: DeviceExecutor, staged: _StagedSeries) -> _Band:
    band = _build_date_band(executor, staged.date)
    shape = band.level.shape
    code_sums = band.level.new_zeros((len(staged.rings), *shape))  # integers under 2**24, and so exact
    counts = torch.zeros_like(code_sums)
    for index, members in enumerate(staged.rings):
        if members:
            signed_codes = torch.stack([_crop_center(executor.upload(member), shape) for member in members])
            codes = signed_codes.float().remainder_(1 << 16)
            torch.sum(codes, 0, out=code_sums[index])
            torch.sum(codes.sign_(), 0, out=counts[index])  # the code of nodata is 0
    mean_details = code_sums.sub_(counts, alpha=CODE_OF_ZERO).div_(counts).mul_(CODE_STEP)
    ring_details = mean_details.sub_(executor.upload(staged.reference))
    total_count = _crop_center(executor.upload(staged.total), shape)
    ring_features = compute_ring_features(ring_details, counts, total_count, band.deviation, band.is_valid)
    return band._replace(features=torch.cat([band.features, ring_features]))


@lru_cache(maxsize=8)
def _load_network(weights: Path, device: torch.device) -> Network:
    with _load_lock, torch.random.fork_rng(devices=[]):  # initializing the layers must not advance the user's generator
        network = Network.from_file(weights)
    network.to(dtype=torch.float32, memory_format=torch.channels_last)  # type: ignore[call-overload]
    return network.to(device)  # blocking copies with no conversion, so that any stream may then read the weights


def _estimate_bands(
    executor: DeviceExecutor,
    builders: Sequence[Callable[[], _Band]],
    weights: Path,
    condition: Condition,
    with_errors: bool,
) -> Outputs:
    condition_vector = executor.stage(np.array([condition.vector], np.float32))
    interior = np.s_[MARGIN:-MARGIN, MARGIN:-MARGIN]

    def compute_planes() -> Tensor:
        network = _load_network(weights, executor.device)
        bands = [build_band() for build_band in builders]
        polarisations = [band.features for band in bands]
        if len(bands) == 1:
            polarisations.append(torch.zeros_like(bands[0].features))
        with use_precision(PRECISION, executor.device):
            prediction = network(torch.stack(polarisations)[None], executor.upload(condition_vector))
        intensities = []
        errors = []
        for band, detail, log_error in zip(bands, prediction.detail[0], prediction.log_error[0], strict=False):
            intensity = torch.addcmul(band.level, detail, band.deviation).exp_()
            intensities.append(torch.where(band.is_valid, intensity, torch.nan)[interior])
            if with_errors:
                errors.append((log_error.exp() * band.deviation * _DECIBELS_PER_LOG)[interior])
        return torch.stack(intensities + errors)

    planes = list(executor.run(compute_planes))
    return Outputs(planes[: len(builders)], planes[len(builders) :])
