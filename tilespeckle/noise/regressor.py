"""The noise regressor: a small network that predicts the speckle of one block, its standard error and its scaling.

The scatterplots need homogeneous windows, and assume that the two planes of a ratio have independent speckle. The
regressor needs neither, so it serves as a cross-check. It was trained on synthetic scenes by training/regressor.py.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tilespeckle.kernels.dense import Dense
from tilespeckle.speckle import MAX_RHO, Image, NoiseModel, Values, invert_log_variance

WEIGHTS_PATH = Path(__file__).with_name("gauge.npz")
ATTENTION_HEAD_COUNT = 3  # attention-weighted means over the block. Each learns which type of scene content to weight
SCALINGS = ("intensity", "amplitude", "logarithm")
_MIN_BLOCK_SIZE = 16
_MAX_BLOCK_SIZE = 128  # a larger block is cropped


class Prediction(NamedTuple):
    log_variance: float  # the natural log of the variance of the log speckle, assuming that the values are intensity
    standard_error: float  # of log_variance
    rho_x: float
    rho_y: float
    scaling_logits: tuple[float, ...]  # the logit of each of `SCALINGS`

    @property
    def noise(self) -> NoiseModel:
        looks = invert_log_variance(math.exp(self.log_variance))
        return NoiseModel(looks, *np.clip([self.rho_x, self.rho_y], 0, MAX_RHO))

    def compute_log_odds(self, scaling: str) -> float:
        """Return the natural log of the odds of ``scaling`` against intensity."""
        return self.scaling_logits[SCALINGS.index(scaling)] - self.scaling_logits[0]


def _extract_patches(features: Values, size: int, stride: int) -> Values:
    """Return each ``size`` x ``size`` patch of ``features`` as one vector, ordered by row, column and channel."""
    patches = sliding_window_view(features, (size, size), (0, 1))[::stride, ::stride]
    return patches.transpose(0, 1, 3, 4, 2).reshape(*patches.shape[:2], -1)


def compute_features(logs: Image) -> tuple[Image, float]:
    """Return the network's input for each 4 x 4 patch of ``logs``, and the log of the scale that normalises it.

    The scale is the mean absolute difference of pixels that are two apart.
    """
    differences = np.abs(np.concatenate([(logs[2:] - logs[:-2]).ravel(), (logs[:, 2:] - logs[:, :-2]).ravel()]))
    scale = max(float(np.minimum(differences[differences == differences], 3).mean()), 1e-4)
    patches = _extract_patches(logs[..., None], 4, 2)
    means = patches.mean(axis=-1, keepdims=True)
    brightness = (means - means[means == means].mean()).clip(-4, 4)
    detail = ((patches - means) / scale).clip(-6, 6)
    return np.concatenate([detail, brightness, np.full_like(means, np.log(scale))], axis=-1), float(np.log(scale))


@cache
def _load_layers(weights_path: Path) -> dict[str, Dense]:
    with np.load(weights_path) as arrays:
        names = [key.removesuffix(".bias") for key in arrays if key.endswith(".bias")]
        return {name: Dense(arrays[f"{name}.weight"], arrays[f"{name}.bias"]) for name in names}


def predict_noise(logs: Values, weights_path: Path = WEIGHTS_PATH) -> Prediction | None:
    """Return the prediction for the log intensity ``logs``, in which NaN is nodata.

    The result is None if ``logs`` contains no fully valid square of side ``_MIN_BLOCK_SIZE``.
    """
    logs = logs[:_MAX_BLOCK_SIZE, :_MAX_BLOCK_SIZE].astype(np.float32)
    if min(logs.shape) < _MIN_BLOCK_SIZE or not _has_valid_square(logs == logs):
        return None
    layers = _load_layers(weights_path)
    features, log_scale = compute_features(logs)
    features = np.maximum(layers["first"](features), 0)
    features = np.maximum(layers["second"](_extract_patches(features, 3, 2)), 0)
    features = np.maximum(layers["third"](_extract_patches(features, 3, 1)), 0)
    features = features[~np.isnan(features[..., 0])]
    attention_logits = layers["heed"](features)
    attention = np.exp(attention_logits - attention_logits.max(axis=0))
    pooled = (attention / attention.sum(axis=0)).T @ layers["features"](features)
    hidden = np.maximum(layers["hidden"](np.append(pooled, [log_scale, np.log(len(features)) - 5])), 0)
    outputs = layers["last"](hidden).astype(np.float64).round(3).tolist()
    normalised_log_variance, log_error, rho_x, rho_y, *scaling_logits = outputs
    log_variance = round(normalised_log_variance + 2 * log_scale, 3)
    return Prediction(log_variance, float(np.exp(log_error)), rho_x, rho_y, tuple(scaling_logits))


def _has_valid_square(is_valid: Values) -> bool:
    if is_valid.all():
        return True
    is_valid_column = sliding_window_view(is_valid, _MIN_BLOCK_SIZE, 0)[::4].all(axis=-1)
    return bool(sliding_window_view(is_valid_column, _MIN_BLOCK_SIZE, 1)[:, ::4].all(axis=-1).any())


def combine_predictions(predictions: Sequence[Prediction]) -> Prediction | None:
    """Return the inverse-variance weighted mean of ``predictions``, or None if there are none.

    The errors of the blocks are correlated, so the combined standard error has a lower bound.
    """
    if not predictions:
        return None
    predictions = sorted(predictions)  # so that the sums do not depend on the order of the blocks
    errors = np.array([prediction.standard_error for prediction in predictions])
    weights = errors**-2
    outputs = np.array([(block.log_variance, block.rho_x, block.rho_y, *block.scaling_logits) for block in predictions])
    log_variance, rho_x, rho_y, *scaling_logits = np.average(outputs, axis=0, weights=weights).tolist()
    standard_error = max(float(weights.sum() ** -0.5), 0.7 * float(np.median(errors)))
    return Prediction(log_variance, standard_error, rho_x, rho_y, tuple(scaling_logits))
