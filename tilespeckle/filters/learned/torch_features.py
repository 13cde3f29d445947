"""The input features of the network in PyTorch. `planes.py` and `rings.py` compute the same with numba kernels.

Arguments are tensors of (..., row, column), and results are (..., feature, cell row, cell column). A cell is 2 x 2
pixels. A *detail* is a log intensity minus its wide mean. ``deviation`` is the standard deviation of log speckle.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from tilespeckle.filters.learned.network import MAX_RING_DETAIL, RING_SIZES


def fold_cells(planes: Tensor) -> Tensor:
    """Return four planes of half the size for each of ``planes``: one for each pixel of a cell."""
    return functional.pixel_unshuffle(planes.unsqueeze(-3), 2)


def compute_date_features(detail: Tensor, guide: Tensor, deviation: Tensor) -> Tensor:
    """Return the `INPUT_COUNT` features of one date.

    ``detail`` is NaN at nodata, and has ``guide`` subtracted. ``guide`` is the detail of a cleaner image, or zero.
    """
    is_valid = (detail + guide).isfinite()
    valid_fraction = fold_cells(is_valid.to(detail.dtype)).mean(-3, keepdim=True)
    noise_level = valid_fraction * (deviation[..., None, ::2, ::2].log() + 1)
    detail_cells = fold_cells(torch.where(is_valid, detail / deviation, 0))
    guide_cells = fold_cells(torch.where(is_valid, guide / deviation, 0))
    return torch.cat([detail_cells, valid_fraction, noise_level, guide_cells], -3)


def compute_ring_features(
    ring_details: Tensor,
    ring_counts: Tensor,
    total_count: Tensor,
    deviation: Tensor,
    is_valid: Tensor,
    ring_sizes: Sequence[int] = RING_SIZES,
) -> Tensor:
    """Return the features of a series that follow those of its date.

    ``ring_details`` and ``ring_counts`` are (..., ring, row, column): each ring's mean detail minus the reference,
    and its count of valid dates. ``total_count`` counts all valid dates, and ``is_valid`` marks the date's own pixels.
    """
    sizes = ring_details.new_tensor([*ring_sizes, *ring_sizes])[:, None, None]
    is_used = is_valid.unsqueeze(-3) & (ring_counts > 0)
    ring_weights = torch.where(is_used, (ring_counts / sizes).sqrt(), 0)
    scaled_details = torch.where(is_used, ring_details * ring_weights * sizes**0.25 / deviation.unsqueeze(-3), 0)
    detail_cells = fold_cells(scaled_details.clamp(-MAX_RING_DETAIL, MAX_RING_DETAIL)).flatten(-4, -3)
    total_cells = fold_cells(torch.where(is_valid, 2 * total_count.rsqrt(), 0)).mean(-3, keepdim=True)
    return torch.cat([detail_cells, fold_cells(ring_weights).mean(-3), total_cells], -3)
