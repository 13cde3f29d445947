"""From generated chunks to the tensors that a step needs: input features, guides, targets, and their symmetries.

Features are stored as (example, cell row, cell column, polarisation, feature), the layout that convolutions read.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from tilespeckle.filters.learned.network import INPUT_COUNT, RING_COUNT
from tilespeckle.filters.learned.torch_features import compute_date_features, compute_ring_features
from tilespeckle.filters.learned.torch_network import Prediction
from training.chunks import Tensors
from training.images import GUIDED_DIVISOR
from training.levels import compute_level

SYMMETRY_COUNT = 8
_UNSCORED_BORDER = 3  # pixels
_GUIDED_INDEX = 3  # in `Condition.vector`, which is positive there if the example is guided


def run_network(network: nn.Module, batch: Tensors) -> Prediction:
    """Return the prediction of ``network`` for a prepared batch, in natural logarithms."""
    features = batch["features"].permute(0, 3, 4, 1, 2).float()
    detail, log_error = network(features, batch["condition"].float())
    deviation = batch["deviation"].float()
    return Prediction(detail * deviation, log_error + deviation.log())


def _pack_inputs(features: Tensor, deviation: Tensor, condition: Tensor) -> Tensors:
    return {"features": features.permute(0, 3, 4, 1, 2), "deviation": deviation, "condition": condition}


def _pack_targets(chunk: Tensors, offset: Tensor, is_valid: Tensor) -> Tensors:
    """Return the targets minus ``offset``, and a weight that is zero where a pixel is not scored."""
    is_scored = torch.zeros_like(is_valid)
    interior = slice(_UNSCORED_BORDER, -_UNSCORED_BORDER)
    is_scored[..., interior, interior] = is_valid[..., interior, interior]
    targets = {name: torch.where(is_scored, chunk[name] - offset, 0).nan_to_num() for name in ("truth", "target")}
    return targets | {"weight": is_scored * chunk["weight"][:, None]}


def compute_image_inputs(
    logs: Tensor, deviation: Tensor, bias: Tensor, condition: Tensor, guide: Tensor | None = None
) -> tuple[Tensors, Tensor]:
    """Return the inputs for ``logs``, and the offset that turns a prediction into log reflectivity."""
    valid = logs.isfinite().float()
    guide = torch.zeros_like(logs) if guide is None else guide
    offset = guide + compute_level((logs - bias - guide).nan_to_num(), valid, radius=1)
    guide_detail = guide - compute_level(guide, valid, radius=1)
    return _pack_inputs(compute_date_features(logs - offset, guide_detail, deviation), deviation, condition), offset


def _filter_images(network: nn.Module, logs: Tensor, deviation: Tensor, bias: Tensor, condition: Tensor) -> Tensor:
    inputs, offset = compute_image_inputs(logs, deviation, bias, condition)
    return offset + run_network(network, inputs).detail


def prepare_images(chunk: Tensors, guide_network: nn.Module) -> Tensors:
    """Return the batch for a chunk of `images.generate_examples`. ``guide_network`` filters the means of dates."""
    arguments = chunk["observed"], chunk["deviation"], chunk["bias"], chunk["condition"]
    guides = torch.zeros_like(chunk["observed"])
    if guided_count := len(guides) // GUIDED_DIVISOR:
        guides[-guided_count:] = _filter_images(guide_network, *(tensor[:guided_count] for tensor in arguments))
    inputs, offset = compute_image_inputs(*arguments, guides)
    return inputs | _pack_targets(chunk, offset, chunk["observed"].isfinite())


def prepare_series(chunk: Tensors, guide_network: nn.Module, ring_sizes: Sequence[int]) -> Tensors:
    """Return the batch for a chunk of `series.generate_examples`, as `temporal.neighbours` would compute it."""
    is_valid = chunk["detail"].isfinite()
    mean_detail = chunk["mean_detail"]
    mean_condition = chunk["condition"].clone()
    mean_condition[:, _GUIDED_INDEX] = -mean_condition[:, _GUIDED_INDEX].abs()
    mean_bias = -chunk["mean_deviation"].square() / 2
    mean_logs = torch.where(is_valid, mean_detail + mean_bias, torch.nan)
    filtered_mean = _filter_images(guide_network, mean_logs, chunk["mean_deviation"], mean_bias, mean_condition)
    is_guided = chunk["condition"][:, _GUIDED_INDEX, None, None, None] > 0
    guide = torch.where(is_guided, filtered_mean, mean_detail)
    reference = torch.lerp(guide, mean_detail, chunk["lasting_fraction"])

    deviation = chunk["deviation"]
    date_features = compute_date_features(chunk["detail"] - reference, guide, deviation)
    ring_details = chunk["ring_details"] - reference[:, :, None]
    ring_features = compute_ring_features(
        ring_details, chunk["ring_counts"], chunk["total_count"], deviation, is_valid, ring_sizes
    )
    inputs = _pack_inputs(torch.cat([date_features, ring_features], 2), deviation, chunk["condition"])
    changes = {name: chunk[name] for name in ("change_weight", "small_change", "is_trailing")}
    return inputs | changes | _pack_targets(chunk, guide, is_valid)


def _transform_plane(tensor: Tensor, symmetry: int, row_axis: int) -> Tensor:
    """Return ``tensor`` transposed and flipped by the bits of ``symmetry``, along ``row_axis`` and the next axis."""
    if symmetry & 1:
        tensor = tensor.transpose(row_axis, row_axis + 1)
    return tensor.flip([row_axis + axis for axis in (0, 1) if symmetry & (2 << axis)])


def _transform_cells(cells: Tensor, symmetry: int, group_starts: Sequence[int], side: int) -> Tensor:
    """Transform (row, column, ..., feature). From each of ``group_starts``, ``side``**2 features are pixels."""
    order = torch.arange(cells.shape[-1])
    for start in group_starts:
        group = slice(start, start + side**2)
        order[group] = _transform_plane(order[group].view(side, side), symmetry, 0).flatten()
    return _transform_plane(cells, symmetry, 0)[..., order]


def transform_field(name: str, tensor: Tensor, symmetry: int) -> Tensor:
    """Return the field ``name`` of one prepared example in one of the `SYMMETRY_COUNT` symmetries of the square."""
    if name == "features":
        ring_starts = range(INPUT_COUNT, min(INPUT_COUNT + 4 * RING_COUNT, tensor.shape[-1]), 4)
        return _transform_cells(tensor, symmetry, [0, 6, *ring_starts], 2)
    if name == "cells":
        return _transform_cells(tensor, symmetry, [0], 4)
    if tensor.ndim > 1:
        return _transform_plane(tensor, symmetry, tensor.ndim - 2)
    if tensor.ndim == 1 and symmetry & 1:  # vectors begin with the correlations along the two axes
        return tensor[[1, 0, *range(2, len(tensor))]]
    return tensor


def compute_symmetry_indexes(name: str, shape: torch.Size) -> Tensor:
    """Return, for each symmetry, the flat source index of each element of a field of one example."""
    indexes = torch.arange(shape.numel(), dtype=torch.int32).view(shape)
    return torch.stack([transform_field(name, indexes, symmetry) for symmetry in range(SYMMETRY_COUNT)])
