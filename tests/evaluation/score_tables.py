"""Markdown tables that compare the scores of filters, and of temporal methods."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

import tilespeckle as ts
from tests.evaluation.scenes import NOISE_MODELS, SCORED_DATE, apply_speckle
from tests.evaluation.scores import (
    FilterFunction,
    Score,
    compute_score,
    measure_flood_error,
    measure_looks_gain,
    measure_ship_change,
    measure_target_change,
)
from tilespeckle.speckle import Image

_TYPICAL_NOISE = NOISE_MODELS["grd"]  # for the scores that have a single column
_SCORE_HEADERS = [*(f"Error: {name.upper()}" for name in NOISE_MODELS), "Bias"]


def format_row(cells: Iterable[object]) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def format_table(headers: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    return "\n".join(map(format_row, [headers, ["---"] * len(headers), *rows]))


def _make_filter_function(filter_name: str, temporal: str = "none", **options: object) -> FilterFunction:
    return partial(ts.despeckle, filter=filter_name, temporal=temporal, units="intensity", **options)


def _format_scores(scores: Sequence[Score]) -> list[str]:
    largest_bias = max((score.bias for score in scores), key=abs)
    return [*(f"{score.error:.2f}" for score in scores), f"{largest_bias:+z.2f}"]


def build_filter_table(truth: Image, filter_names: Iterable[str]) -> str:
    """Return the scores of each of ``filter_names`` on the image ``truth``, in order of increasing error."""
    images = [apply_speckle(truth, noise) for noise in NOISE_MODELS.values()]
    ranked_rows = []
    for name in filter_names:
        scores = [compute_score(truth, _make_filter_function(name)(image)) for image in images]
        despeckle = _make_filter_function(name, noise=_TYPICAL_NOISE)
        looks_gain = measure_looks_gain(despeckle, _TYPICAL_NOISE)
        target_change = measure_target_change(despeckle, _TYPICAL_NOISE)
        row = [f"`{name}`", *_format_scores(scores), f"{looks_gain:.1f}", f"{target_change:+z.1f}"]
        ranked_rows.append((np.prod([score.error for score in scores]), row))
    rows = [row for _, row in sorted(ranked_rows)]
    rows.append(["unfiltered", *_format_scores([compute_score(truth, image) for image in images]), "1.0", "+0.0"])
    return format_table(["Filter", *_SCORE_HEADERS, "Looks gained", "Change of a target"], rows)


def build_method_table(truth: Image, methods: Iterable[tuple[str, str]]) -> str:
    """Return the scores on the series ``truth`` of each (temporal method, filter name) in ``methods``."""
    noisy_series = [apply_speckle(truth, noise) for noise in NOISE_MODELS.values()]
    rows = []
    for temporal, name in methods:
        despeckle = _make_filter_function(name, temporal)
        scores = [compute_score(truth[SCORED_DATE], despeckle(series)[SCORED_DATE]) for series in noisy_series]
        despeckle = _make_filter_function(name, temporal, noise=_TYPICAL_NOISE)
        changes = [*measure_ship_change(despeckle, _TYPICAL_NOISE), *measure_flood_error(despeckle, _TYPICAL_NOISE)]
        rows.append([f"`{temporal}`", f"`{name}`", *_format_scores(scores), *(f"{change:+z.1f}" for change in changes)])
    change_headers = "Change of a ship", "Its trace", "Error in a flood", "Its trace"
    return format_table(["Method", "Filter", *_SCORE_HEADERS, *change_headers], rows)
