"""Speckle-free scenes, and three noise models to apply to them."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import xarray as xr

import tilespeckle as ts
from tilespeckle.noise.synthesis import generate_speckle
from tilespeckle.speckle import Image, NoiseModel
from tilespeckle.window import Window

NOISE_MODELS = {
    "rtc": NoiseModel(4),  # like terrain-corrected products at 30 m
    "grd": NoiseModel(4, 0.66, 0.66),  # like Sentinel-1 GRD at 10 m
    "slc": NoiseModel(1, 0.34, 0.34),  # like detected single-look data
}
DATE_COUNT = 10
SCORED_DATE = 4


def load_reference_scene(data_directory: Path) -> Image:
    """Return the intensity of ten nearly speckle-free Sentinel-1 dates of fields, a town and a coast."""
    amplitude = np.load(data_directory / "reference" / "lely.npy").clip(min=8)  # 8-bit
    return np.square(amplitude / 300, dtype=np.float32)


def simulate_scene(size: int = 512) -> Image:
    """Return ten speckle-free dates of the simulator's fields, whose edges are sharper than a radar's."""
    return ts.simulate((size, size), dates=DATE_COUNT, truth=True)["VV"].values


def apply_speckle(truth: Image, noise: NoiseModel, seed: int = 0) -> Image:
    """Return the image or series ``truth``, multiplied by speckle of the model ``noise``."""
    date_count = len(truth) if truth.ndim == 3 else 1
    speckle = [generate_speckle(noise, Window.from_shape(truth.shape), seed, date) for date in range(date_count)]
    return truth * np.reshape(speckle, truth.shape)


def apply_speckle_to_bands(truth: Image, noise: NoiseModel) -> Image:
    """Return ``truth``, whose first axis is the polarisation, with independent speckle in each polarisation."""
    return np.array([apply_speckle(band, noise, seed) for seed, band in enumerate(truth)])


def make_target_mask(size: int = 192) -> np.ndarray:
    """Return a square mask of 3x3 targets, 48 pixels apart."""
    is_target = np.abs(np.arange(size) % 48 - 24) <= 1
    return np.outer(is_target, is_target)


def to_dataset(stack: Image) -> xr.Dataset:
    """Return ``stack``, indexed by (polarisation, date, row, column), as the variables VV and, if present, VH."""
    return xr.Dataset({name: (("time", "y", "x"), band) for name, band in zip(("VV", "VH"), stack, strict=False)})
