"""Detect a closed edge along rays, and fit a periodic B-spline to it. All functions operate on plain arrays."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import BSpline

from tilespeckle.speckle import Values

Points = NDArray[np.float64]  # (..., 2): x, then y

EDGE_KERNEL = np.array([-2.0, -1.0, 0.0, 1.0, 2.0])
# The cost of an edge path that crosses the rays at 45 degrees, as a fraction of the response of a typical edge.
_JUMP_COST = 0.15


def _compute_cross_product(first: Points, second: Points) -> NDArray[np.float64]:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def compute_signed_area(ring: Points) -> float:
    """Return the area of ``ring``, which is positive if it is anticlockwise when x points right and y up."""
    ring = ring - ring[0]
    return float(_compute_cross_product(ring, np.roll(ring, -1, axis=0)).sum() / 2)


def compute_centroid(ring: Points) -> Points:
    """Return the centroid of the area that ``ring`` encloses."""
    starts = ring - ring[0]
    ends = np.roll(starts, -1, axis=0)
    return ring[0] + _compute_cross_product(starts, ends) @ (starts + ends) / (6 * compute_signed_area(ring))


def compute_ray_directions(ray_count: int) -> Points:
    """Return ``ray_count`` unit vectors at equal angles."""
    angles = np.arange(ray_count) * (2 * np.pi / ray_count)
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1)


def compute_ring_radii(ring: Points, centre: Points, directions: Points) -> NDArray[np.float64]:
    """Return the distance from ``centre`` along each of ``directions`` to the last intersection with ``ring``, or 0."""
    starts = ring - centre
    segments = np.roll(ring, -1, axis=0) - ring
    with np.errstate(divide="ignore", invalid="ignore"):
        determinants = _compute_cross_product(directions[:, None], segments)
        distances = _compute_cross_product(starts, segments) / determinants
        segment_fractions = _compute_cross_product(starts, directions[:, None]) / determinants
    return np.where(np.abs(segment_fractions - 0.5) <= 0.5 + 1e-9, distances, 0).max(axis=1, initial=0)


def compute_edge_response(profiles: Values) -> NDArray[np.float64]:
    """Return the response to ``EDGE_KERNEL`` at each (ray, sample) of ``profiles``. It is NaN near nodata."""
    padded = np.pad(profiles, ((0, 0), (2, 2)), constant_values=np.nan)
    return np.lib.stride_tricks.sliding_window_view(padded, EDGE_KERNEL.size, axis=1) @ EDGE_KERNEL


def _compute_path_scores(gain: NDArray[np.float64], cost: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return, for each ray and sample, the best score of a path that arrives there through the preceding rays.

    This is dynamic programming: a path scores the ``gain`` of its samples, minus the difference in ``cost`` at each
    jump. There are two passes over the rays, so that the first rays also have predecessors.
    """
    scores = np.empty_like(gain)
    best = np.zeros(gain.shape[1])
    for ray in [*range(len(gain))] * 2:
        scores[ray] = best
        best = best + gain[ray]
        best_outward = np.maximum.accumulate(best + cost) - cost
        best_inward = np.maximum.accumulate((best - cost)[::-1])[::-1] + cost
        best = np.maximum(best_outward, best_inward)
    return scores


def find_edge_radii(response: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the fractional sample at which each ray of ``response`` crosses the edge, or NaN if none is detected.

    The maximum of a single ray may be speckle or a neighbouring object. So the edge is the closed path with the largest
    total response of one sign (bright inside or dark inside), with a small cost for jumps.
    """
    ray_count, sample_count = response.shape
    ray_maxima = np.nan_to_num(np.abs(response)).max(axis=1)
    has_response = ray_maxima > 1e-6
    if not has_response.any():
        return np.full(ray_count, np.nan)
    gain = np.nan_to_num(response) / np.median(ray_maxima[has_response])
    cost = _JUMP_COST * np.log(np.maximum(np.arange(sample_count), 1)) * ray_count / (2 * np.pi)
    paths = []
    for signed_gain in (gain, -gain):
        forward_scores = _compute_path_scores(signed_gain, cost)
        backward_scores = _compute_path_scores(signed_gain[::-1], cost)[::-1]
        scores = signed_gain + forward_scores + backward_scores
        paths.append((scores.max(), signed_gain, scores.argmax(axis=1)))
    _, signed_gain, edge_indices = max(paths, key=lambda path: path[0])
    before, peak, after = (
        signed_gain[np.arange(ray_count), np.clip(edge_indices + offset, 0, sample_count - 1)] for offset in (-1, 0, 1)
    )
    subsample_shift = np.clip((after - before) / (2 * np.maximum(2 * peak - before - after, 1e-9)), -0.5, 0.5)
    return np.where(peak > 0, edge_indices + subsample_shift, np.nan)


def compute_contrast(profiles: Values, edge_radii: NDArray[np.float64]) -> float:
    """Return the difference of the means of ``profiles`` just inside and outside ``edge_radii``, or NaN without data.

    The samples next to the edge are skipped: the edge was fitted where they differ most, so they would have a contrast
    even in pure speckle.
    """
    edge_distance = np.arange(profiles.shape[1]) - edge_radii[:, None]
    is_usable = (np.abs(edge_distance) > 3) & (np.abs(edge_distance) < 9) & ~np.isnan(profiles)
    inside = profiles[is_usable & (edge_distance < 0)]
    outside = profiles[is_usable & (edge_distance > 0)]
    return float(abs(inside.mean() - outside.mean())) if inside.size and outside.size else np.nan


def evaluate_basis(parameters: Values, control_count: int, order: int) -> NDArray[np.float64]:
    """Return the weight of each control point of a closed uniform B-spline, at ``parameters`` from 0 to 1."""
    element = BSpline.basis_element(np.arange(order + 1) - order / 2, extrapolate=False)
    offsets = parameters[:, None] * control_count - np.arange(control_count)
    wrapped_offsets = (offsets + control_count / 2) % control_count - control_count / 2
    return np.nan_to_num(element(wrapped_offsets))


def fit_spline(points: Points, control_count: int, order: int) -> Points:
    """Return the control points of the least-squares closed spline for ``points``, which circle the object once."""
    # The spline is parametrised by arc length. By angle, the ends of an elongated object would get too few control
    # points.
    segment_lengths = np.hypot(*(np.roll(points, -1, axis=0) - points).T)
    parameters = (np.cumsum(segment_lengths) - segment_lengths) / segment_lengths.sum()
    basis = evaluate_basis(parameters, control_count, order)
    # A small curvature penalty interpolates the curve across gaps in the points.
    identity = np.eye(control_count)
    penalty = 0.05 * (np.roll(identity, 1, axis=0) - 2 * identity + np.roll(identity, -1, axis=0))
    return np.linalg.solve(basis.T @ basis + penalty.T @ penalty, basis.T @ points).astype(np.float64)
