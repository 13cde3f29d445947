"""Scores of a filter's result against the truth."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tests.evaluation.scenes import DATE_COUNT, SCORED_DATE, apply_speckle, make_target_mask
from tilespeckle.speckle import Image, NoiseModel

_MARGIN = 16  # pixels along each edge that are not scored

type FilterFunction = Callable[[Image], Image]


class Score(NamedTuple):
    """The error and the bias of a result, in dB."""

    error: float  # root mean square
    bias: float  # of the mean intensity


def to_decibels(ratio: Image) -> Image:
    return 10 * np.log10(ratio)


def _crop_margin(image: Image) -> Image:
    return image[..., _MARGIN:-_MARGIN, _MARGIN:-_MARGIN].astype(np.float64)


def compute_score(truth: Image, result: Image) -> Score:
    """Return the error and the bias of the intensity ``result`` against ``truth``."""
    truth = _crop_margin(truth)
    result = _crop_margin(result)
    error = np.sqrt(np.mean(to_decibels(result / truth) ** 2))
    bias = to_decibels(result.mean() / truth.mean())
    return Score(float(error), float(bias))


def measure_looks_gain(despeckle: FilterFunction, noise: NoiseModel) -> float:
    """Return the looks of a homogeneous scene after ``despeckle``, divided by ``noise.looks``."""
    result = despeckle(apply_speckle(np.ones((384, 384), np.float32), noise)).astype(np.float64)
    return float(result.mean() ** 2 / result.var() / noise.looks)


def measure_target_change(despeckle: FilterFunction, noise: NoiseModel) -> float:
    """Return the change in dB that ``despeckle`` makes to the power of 3x3 targets, 20 dB above their background."""
    mask = make_target_mask()
    image = apply_speckle(np.where(mask, np.float32(100), 1), noise)
    return float(to_decibels(despeckle(image)[mask].mean() / image[mask].mean()))


def _split_scored_date(errors: Image) -> tuple[float, float]:
    """Return the error on `SCORED_DATE`, and the error of largest magnitude on any other date."""
    other_errors = np.delete(errors, SCORED_DATE)
    return float(errors[SCORED_DATE]), float(other_errors[np.abs(other_errors).argmax()])


def measure_ship_change(despeckle: FilterFunction, noise: NoiseModel) -> tuple[float, float]:
    """Return the change in dB of targets that exist on one date of ten, and their largest leakage into another date."""
    mask = make_target_mask()
    background = apply_speckle(np.ones((DATE_COUNT, *mask.shape), np.float32), noise)
    series = background.copy()
    series[SCORED_DATE, mask] *= 100
    power = despeckle(series)[:, mask].mean(axis=1)
    background_power = despeckle(background)[:, mask].mean(axis=1)
    _, leakage = _split_scored_date(to_decibels(power / background_power))
    return float(to_decibels(power[SCORED_DATE] / series[SCORED_DATE, mask].mean())), leakage


def measure_flood_error(despeckle: FilterFunction, noise: NoiseModel) -> tuple[float, float]:
    """Return the error in dB inside 32x32 fields that drop 10 dB on one date of ten, and the largest on another."""
    distance = np.abs(np.arange(256) % 85 - 40.5)
    field = np.outer(distance < 16, distance < 16)
    interior = np.outer(distance < 12, distance < 12)
    truth = np.ones((DATE_COUNT, *field.shape), np.float32)
    truth[SCORED_DATE, field] = 0.1
    ratio = despeckle(apply_speckle(truth, noise)) / truth
    return _split_scored_date(to_decibels(ratio[:, interior].mean(axis=1)))
