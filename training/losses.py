"""The loss of the despeckling networks, and their scores on the validation set."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from training.batches import run_network
from training.chunks import Tensors
from training.config import NetworkConfig

_MIN_SCORED_PIXELS = 1000  # of a polarisation that counts in the loss
_MAX_STANDARDISED_ERROR = 5.0  # beyond it, a pixel's gradient on the standard error stays constant
_PIXEL_AXES = 2, 3
_LOSS_WEIGHTS = "change_weight", "span_change_weight", "error_weight", "error_change_weight", "teacher_weight"


def get_loss_weights(config: NetworkConfig, device: torch.device) -> Tensors:
    """Return the weights of the loss as tensors, so that networks of one shape share a compiled graph."""
    return {name: torch.tensor(float(getattr(config, name)), device=device) for name in _LOSS_WEIGHTS}


def _compute_pixel_loss(error: Tensor) -> Tensor:
    """Return half the squared log error plus half the Gamma deviance, which preserves the mean intensity."""
    deficit = (-error).clamp(max=2)
    return error.square() / 2 + deficit.exp() - deficit - 1


def _compute_loss_floor(batch: Tensors) -> Tensor:
    """Return the term that is added to each image's mean loss. Without it, flat scenes would dominate the gradient."""
    return (0.12 * batch["deviation"].float().mean(_PIXEL_AXES)).square() + 4e-4


def compute_loss(network: nn.Module, batch: Tensors, weights: Tensors) -> Tensor:
    """Return the mean over images of the log of their mean loss, so that smooth and rough scenes count alike.

    The gradient also has the terms of the teacher, and of the normal likelihood of the standard errors.
    """
    detail, log_error = run_network(network, batch)
    weight = batch["weight"].float()
    is_scored = weight > 0
    error_weight = is_scored.float()
    if "change_weight" in batch:
        change = batch["change_weight"].float()[:, None] * is_scored
        gain = torch.lerp(weights["change_weight"], weights["span_change_weight"], batch["is_trailing"].float())
        weight = weight + gain[:, None, None, None] * change
        error_weight = error_weight + weights["error_change_weight"] * change
    pixel_count = is_scored.sum(_PIXEL_AXES) + 1

    def average(values: Tensor, pixel_weight: Tensor) -> Tensor:
        return (values * pixel_weight).sum(_PIXEL_AXES) / pixel_count

    image_loss = average(_compute_pixel_loss(detail - batch["target"]), weight)
    normaliser = image_loss.detach() + _compute_loss_floor(batch)
    teacher_loss = average((detail - batch["teacher"]).square(), weight)
    image_loss = torch.lerp(image_loss, teacher_loss, weights["teacher_weight"])

    standardised = (detail.detach() - batch["truth"]).abs() / log_error.clamp(-12, 12).exp()
    outlier_loss = _MAX_STANDARDISED_ERROR**2 * (standardised / _MAX_STANDARDISED_ERROR).clamp(min=1).log()
    error_loss = standardised.clamp(max=_MAX_STANDARDISED_ERROR).square() / 2 + outlier_loss + log_error
    objective = image_loss / normaliser + weights["error_weight"] * average(error_loss, error_weight)
    is_counted = pixel_count > _MIN_SCORED_PIXELS
    return ((normaliser.log() + objective - objective.detach()) * is_counted).sum() / is_counted.sum().clamp(min=1)


def _sum_statistics(network: nn.Module, batch: Tensors) -> dict[str, Tensor]:
    """Return, for each score, a numerator and a denominator to sum over the batches."""
    detail, log_error = run_network(network, batch)
    weight = batch["weight"].float()
    is_scored = weight > 0
    pixel_count = is_scored.sum(_PIXEL_AXES) + 1
    mean_loss = (_compute_pixel_loss(detail - batch["target"]) * weight).sum(_PIXEL_AXES) / pixel_count
    log_loss = (mean_loss + _compute_loss_floor(batch)).log()
    is_counted = pixel_count > _MIN_SCORED_PIXELS
    error = detail - batch["truth"]
    squared_ratio = (error / log_error.exp()).square().clamp(max=100)
    terms = {"loss": (log_loss, is_counted), "error_ratio_squared": (squared_ratio, is_scored)}
    if "small_change" in batch:
        change = batch["small_change"].float()[:, None] * is_scored
        is_span = batch["is_trailing"][:, None] > 0
        is_changed = change.abs() > 0.2
        kept = 1 + error / torch.where(is_changed, change, 1)
        terms |= {
            "loss": (log_loss, is_counted & ~is_span),
            "kept": (kept, is_changed & ~is_span[..., None, None]),
            "span_loss": (log_loss, is_counted & is_span),
            "span_kept": (kept, is_changed & is_span[..., None, None]),
            "change_error_ratio_squared": (squared_ratio, is_changed),
        }
    return {name: torch.stack([(values * mask).sum(), mask.sum()]) for name, (values, mask) in terms.items()}


def compute_scores(network: nn.Module, batches: Sequence[Tensors]) -> dict[str, float]:
    """Return scores that do not depend on the network's own loss weights.

    ``loss`` omits the weight of changes. ``kept`` is the fraction of small changes that the result shows.
    ``error_ratio_squared`` is the mean square of the true error over the standard error.
    """
    statistics = [_sum_statistics(network, batch) for batch in batches]
    totals = {name: torch.stack([terms[name] for terms in statistics]).sum(0) for name in statistics[0]}
    return {name: (numerator / denominator.clamp(min=1)).item() for name, (numerator, denominator) in totals.items()}
