"""Polarimetric matrices with a known truth, and the error of their estimates."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import xarray as xr
from scipy import ndimage, spatial

import tilespeckle as ts
from tests.evaluation.scores import to_decibels

_SCENE_SIZE = 256
_FIELD_COUNT = 120


def to_terms(matrices: np.ndarray, basis: str = "C") -> xr.Dataset:
    """Return the real terms of ``matrices``, of shape (..., rows, columns, n, n), in PolSARpro's order."""
    dims = ("time", "y", "x")[2 - matrices.ndim :]
    terms = {}
    for row, column in zip(*np.triu_indices(matrices.shape[-1]), strict=True):
        name = f"{basis}{row + 1}{column + 1}"
        element = matrices[..., row, column]
        if row == column:
            terms[name] = element.real
        else:
            terms[f"{name}_real"] = element.real
            terms[f"{name}_imag"] = element.imag
    return xr.Dataset({name: (dims, term.astype(np.float32)) for name, term in terms.items()})


def to_matrices(terms: xr.Dataset) -> np.ndarray:
    """Return the Hermitian matrices of ``terms``. This is the inverse of `to_terms`."""
    size = round(len(terms.data_vars) ** 0.5)
    matrices = np.zeros((*next(iter(terms.values())).shape, size, size), complex)
    for name, array in terms.items():
        row = int(str(name)[1]) - 1
        column = int(str(name)[2]) - 1
        values = array.values * 1j if str(name).endswith("imag") else array.values
        matrices[..., row, column] += values
        if row != column:
            matrices[..., column, row] += np.conj(values)
    return matrices


def simulate_fields(data_directory: Path, seed: int = 0) -> np.ndarray:
    """Return 120 fields with mild texture. Each has the local mean matrix of a random pixel of a real image."""
    rng = np.random.default_rng(seed)
    real_matrices = to_matrices(ts.open_stack(data_directory / "polsar/C3"))
    local_means = ndimage.gaussian_filter(real_matrices, 3, axes=(0, 1)).reshape(-1, 3, 3)
    field_matrices = local_means[rng.integers(_SCENE_SIZE**2, size=_FIELD_COUNT)]
    coordinates = np.stack(np.indices((_SCENE_SIZE, _SCENE_SIZE)), axis=-1)
    _, field_indices = spatial.KDTree(rng.uniform(0, _SCENE_SIZE, (_FIELD_COUNT, 2))).query(coordinates, p=1)
    texture = ndimage.gaussian_filter(rng.normal(size=(_SCENE_SIZE, _SCENE_SIZE)), 3)
    return field_matrices[field_indices] * np.exp(0.15 * texture / texture.std())[..., None, None]


def sample_wishart(truth: np.ndarray, looks: int, seed: int = 0) -> np.ndarray:
    """Return complex Wishart matrices of ``looks`` looks, whose expectation is ``truth``."""
    real, imaginary = np.random.default_rng(seed).normal(0, 0.5**0.5, (2, *truth.shape[:-1], looks))
    vectors = np.linalg.cholesky(truth) @ (real + 1j * imaginary)
    return np.einsum("...il,...jl->...ij", vectors, vectors.conj()) / looks


def compute_matrix_error(truth: np.ndarray, estimate: np.ndarray) -> float:
    """Return the RMS in dB of the eigenvalues of ``truth``⁻¹ ``estimate``, which includes errors of phase."""
    eigenvalues = np.linalg.eigvals(np.linalg.solve(truth, estimate)).real[8:-8, 8:-8]
    return float(np.sqrt(np.square(to_decibels(eigenvalues.clip(min=1e-3))).mean()))
