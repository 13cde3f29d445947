"""Errors on four real Sentinel-1 sites of rough terrain. No constant of any filter was fitted on them.

The filters are passed only ``units``. The filter name ``"default"`` passes no filter, and None skips the filtering.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
from scipy import ndimage

import tilespeckle as ts
from tests.evaluation.scenes import DATE_COUNT, NOISE_MODELS, apply_speckle_to_bands, to_dataset
from tests.evaluation.scores import to_decibels
from tilespeckle.speckle import Image, NoiseModel

_SCORED_DATES = [1, 4, 7]
_MARGIN = 8  # pixels along each edge that are not scored


def load_sites(data_directory: Path) -> dict[str, Image]:
    """Return the VV and VH intensity of each site by name, indexed by (polarisation, date, row, column)."""
    with np.load(data_directory / "reference" / "ground.npz") as sites:  # in hundredths of a dB
        return {name: (10 ** (sites[name] / 1000)).astype(np.float32) for name in sites}


def _filter_stack(stack: Image, filter_name: str | None) -> Image:
    if filter_name is None:
        return stack
    filter_argument = None if filter_name == "default" else filter_name
    return ts.despeckle(to_dataset(stack), filter_argument, units="intensity").to_dataarray().values


def _filter_scored_dates(stack: Image, filter_name: str | None, as_series: bool) -> Image:
    """Return the scored dates of ``stack`` in dB, filtered with the other dates if ``as_series``, else one by one."""
    if as_series:
        return to_decibels(_filter_stack(stack, filter_name)[:, _SCORED_DATES])
    results = [_filter_stack(stack[:, [date]], filter_name) for date in _SCORED_DATES]
    return to_decibels(np.concatenate(results, axis=1))


def _compute_root_mean(squares: Image) -> float:
    return float(np.sqrt(squares[..., _MARGIN:-_MARGIN, _MARGIN:-_MARGIN].mean()))


def _measure_real_speckle_error(site: Image, filter_name: str | None, as_series: bool) -> float:
    """Return the error of fine detail under the real speckle of ``site``, against held-out later dates.

    The two halves of those dates have independent speckle, so it cancels from the mean product of the two errors.
    """
    result = _filter_scored_dates(site[:, :DATE_COUNT], filter_name, as_series)
    held_out = to_decibels(site[:, DATE_COUNT:])
    detail_errors = []
    for half in np.split(held_out, [held_out.shape[1] // 2], axis=1):
        error = result - half.mean(axis=1, keepdims=True)
        detail_errors.append(error - ndimage.gaussian_filter(error, 8, axes=(2, 3)))
    return _compute_root_mean(detail_errors[0] * detail_errors[1])


def simulate_site(site: Image, noise: NoiseModel) -> tuple[Image, Image]:
    """Return a truth derived from ``site``, and that truth with speckle of the model ``noise``.

    The truth is the mean of all dates in dB, plus each date's smoothed deviation from it.
    """
    decibels = to_decibels(site)
    mean = decibels.mean(axis=1, keepdims=True)
    decibels = mean + ndimage.gaussian_filter(decibels[:, :DATE_COUNT] - mean, 2, axes=(2, 3))
    if noise.rho_x:  # an impulse response that correlates the speckle blurs the scene too
        decibels = ndimage.zoom(decibels, (1, 1, 2, 2), mode="reflect", grid_mode=True)
    truth = 10 ** (decibels / 10)
    return truth, apply_speckle_to_bands(truth, noise)


def _measure_simulated_speckle_error(site: Image, noise: NoiseModel, filter_name: str | None, as_series: bool) -> float:
    truth, noisy = simulate_site(site, noise)
    error = _filter_scored_dates(noisy, filter_name, as_series) - to_decibels(truth[:, _SCORED_DATES])
    return _compute_root_mean(np.square(error))


def measure_errors(data_directory: Path, filter_name: str | None, as_series: bool) -> dict[str, float]:
    """Return the sites' mean RMS error in dB under ``"real"`` speckle, and under each of `NOISE_MODELS`."""
    sites = load_sites(data_directory).values()
    errors = {"real": [_measure_real_speckle_error(site, filter_name, as_series) for site in sites]}
    for name, noise in NOISE_MODELS.items():
        errors[name] = [_measure_simulated_speckle_error(site, noise, filter_name, as_series) for site in sites]
    return {name: float(np.mean(site_errors)) for name, site_errors in errors.items()}
