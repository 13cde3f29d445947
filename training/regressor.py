"""The noise regressor in PyTorch, with its examples and loss. tilespeckle/noise/regressor.py runs it with NumPy."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn
from torch.nn import functional

from tilespeckle.noise.regressor import ATTENTION_HEAD_COUNT, SCALINGS, compute_features
from tilespeckle.speckle import compute_log_mean, compute_log_variance
from training import patches
from training.images import Example
from training.patches import PATCH, Crop, Source
from training.scenes import Plane, sample_log_uniform
from training.speckle import compute_correlation

_SIDES = 16, 24, 32, 48, 64, 64, PATCH
_SCALING_PROBABILITIES = 0.64, 0.24, 0.12
_INPUT_WIDTH = 18
_FINE_WIDTH = 32
_COARSE_WIDTH = 48
_FEATURE_WIDTH = 16
_HIDDEN_WIDTH = 96


class NoiseRegressor(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.first = nn.Linear(_INPUT_WIDTH, _FINE_WIDTH)
        self.second = nn.Linear(9 * _FINE_WIDTH, _COARSE_WIDTH)
        self.third = nn.Linear(9 * _COARSE_WIDTH, _COARSE_WIDTH)
        self.heed = nn.Linear(_COARSE_WIDTH, ATTENTION_HEAD_COUNT)
        self.features = nn.Linear(_COARSE_WIDTH, _FEATURE_WIDTH)
        self.hidden = nn.Linear(ATTENTION_HEAD_COUNT * _FEATURE_WIDTH + 2, _HIDDEN_WIDTH)
        self.last = nn.Linear(_HIDDEN_WIDTH, 4 + len(SCALINGS))

    def forward(self, cells: Tensor, log_steps: Tensor, is_valid: Tensor) -> Tensor:
        """Return the fields of a `Prediction`, before scaling, for ``cells`` of (example, row, column, channel).

        ``is_valid`` marks the cells of the last convolution that are pooled.
        """
        cells = functional.relu(self.first(cells)).permute(0, 3, 1, 2)
        for layer, stride in ((self.second, 2), (self.third, 1)):
            taps = layer.weight.unflatten(1, (3, 3, -1)).permute(0, 3, 1, 2)
            cells = functional.relu(functional.conv2d(cells, taps, layer.bias, stride))
        cells = cells.flatten(2).mT
        attention = torch.where(is_valid.flatten(1)[..., None], self.heed(cells), -torch.inf)
        pooled = attention.softmax(dim=1).mT @ self.features(cells)
        size = is_valid.sum((1, 2)).log() - 5
        return self.last(functional.relu(self.hidden(torch.column_stack([pooled.flatten(1), log_steps, size]))))


def _generate_small_fields(rng: Generator) -> Plane:
    """Return fields of a few pixels, some of them flooded, which leave no homogeneous window."""
    position = np.tensordot([1, 1j], np.mgrid[:PATCH, :PATCH], 1) * np.exp(1j * rng.choice([0, rng.uniform(0, np.pi)]))
    rows, columns = (
        (part // sample_log_uniform(rng, 4, 14)).astype(np.intp) for part in (position.real, position.imag)
    )
    return rng.normal(0, rng.uniform(0.3, 1.8), (64, 64)).astype(np.float32)[rows, columns]


def _enlarge_corner(logs: Plane, zoom: float) -> Plane:
    """Return the corner of ``logs``, enlarged by ``zoom`` to the same size."""
    if isinstance(zoom, int):
        return logs.repeat(zoom, 0).repeat(zoom, 1)[: len(logs), : len(logs)]
    positions = np.arange(len(logs), dtype=np.float32)
    weights = (1 - np.abs(positions[:, None] / np.float32(zoom) - positions)).clip(min=0)
    return np.log(weights @ np.exp(logs) @ weights.T)


def _generate_example(rng: Generator, source: Source, side: int) -> Example:
    """Return the input cells of a block of ``side`` pixels, and its true noise and scaling."""
    crop = Crop.from_rng(rng)
    speckle = source.speckle
    reflectivity = (crop.apply(source.scene.reflectivity) + crop.apply(source.scene.change)) * np.float32(
        rng.uniform(0.6, 1.5)
    )
    if rng.random() < 0.15:
        reflectivity = reflectivity / 2 + _generate_small_fields(rng)
    truth = patches.apply_sensor_response(rng, source, reflectivity[:, None])[0] + patches.generate_targets(rng, 0.2)[0]
    noise = patches.Noise.from_rng(rng, source)._replace(speckles=(speckle, speckle))
    truth = truth[0]
    ratio = noise.sample_logs(rng) + np.float32(compute_log_mean(speckle.looks))
    variance = compute_log_variance(speckle.looks)
    (rho_y, rho_x) = speckle.rhos
    variant = rng.random()
    if variant < 0.14:  # enlarged, by repetition at a whole zoom and else by bilinear interpolation
        zoom = rng.uniform(1.3, 4.5) if variant < 0.1 else int(rng.integers(2, 5))
        truth, ratio, enlarged_speckle = (_enlarge_corner(plane, zoom) for plane in (truth, ratio, speckle.logs))
        variance = float(enlarged_speckle.var())
        (rho_y, rho_x) = compute_correlation(np.exp(enlarged_speckle))
    elif variant < 0.24 and speckle.looks > 2:  # with some thermal noise subtracted, which lengthens the dark tail
        ratio = np.log(
            np.maximum(1 + np.expm1(ratio) * np.float32(rng.uniform(1, 1.8)), sample_log_uniform(rng, 1e-3, 0.1))
        )
        variance = float(ratio.var())
    elif variant > 0.93 and speckle.looks < 5:  # dark surfaces that are stored as zeros
        truth = truth * np.float32(rng.choice([0, 0.3]))
        (truth,), (observed,) = patches.quantise_to_byte(rng, truth[None], (truth + ratio)[None])
        observed = np.nan_to_num(observed, nan=float(np.nanmin(observed)))
        ratio = observed - truth
        variance = float(ratio.var())
        (rho_y, rho_x) = compute_correlation(ratio)
    logs = (truth + ratio)[:side, :side]
    scaling = int(rng.choice(len(SCALINGS), p=_SCALING_PROBABILITIES))
    if SCALINGS[scaling] == "amplitude":
        logs = logs / 2
        variance = variance / 4
    elif SCALINGS[scaling] == "logarithm":  # dB over a floor, which may clip the darkest
        above = np.maximum(logs - np.quantile(logs, 0.02) + np.float32(rng.uniform(0.3, 8)), np.float32(0.03))
        logs = np.log(above)
        variance = variance / float(np.median(above)) ** 2
    cells, log_step = compute_features(logs)
    padding = (0, (PATCH - side) // 2)
    return {
        "cells": np.pad(cells, (padding, padding, (0, 0))),
        "is_valid": np.pad(np.ones((side // 4 - 3,) * 2), (0, (PATCH - side) // 4)),
        "log_step": np.array(log_step),
        "log_variance": np.log(variance),
        "rhos": np.array([rho_x, rho_y]),
        "scaling": np.array(scaling),
    }


def generate_examples(rng: Generator, count: int) -> list[Example]:
    """Return ``count`` examples of all sizes, padded to that of a patch."""
    return [_generate_example(rng, source, int(rng.choice(_SIDES))) for source in patches.generate_sources(rng, count)]


def compute_loss(regressor: NoiseRegressor, batch: Mapping[str, Tensor]) -> Tensor:
    """Return the mean loss: Student's likelihood of the variance, and the errors of the correlations and scaling."""
    log_steps = batch["log_step"].float()
    outputs = regressor(batch["cells"].float(), log_steps, batch["is_valid"] > 0).float()
    log_error = outputs[:, 1]
    standardised = (outputs[:, 0] + 2 * log_steps - batch["log_variance"]) / log_error.exp()
    variance_loss = (log_error + 4 * torch.log1p(standardised.square() / 7)).mean()
    correlation_loss = (outputs[:, 2:4] - batch["rhos"]).abs().mean()
    return variance_loss + 8 * correlation_loss + functional.cross_entropy(outputs[:, 4:], batch["scaling"].long())
