"""A reference speckle generator that is independent of the product's, and noise estimation without Dask."""

import numpy as np
from scipy.ndimage import convolve1d
from scipy.optimize import brentq

from tilespeckle.noise.fit import fit_noise
from tilespeckle.noise.sampling import collect_summary
from tilespeckle.noise.summary import summarise_dates


def _design_taps(rho):
    """Return Gaussian taps for which the intensities of neighbours correlate by ``rho``."""

    def build_taps(sigma):
        return np.exp(-0.5 * (np.arange(-5, 6) / sigma) ** 2)

    def compute_residual(sigma):
        taps = build_taps(sigma)
        return (taps[1:] @ taps[:-1] / (taps @ taps)) ** 2 - rho

    return build_taps(brentq(compute_residual, 0.1, 2))


def generate_reference_speckle(shape, looks, rho_x=0.0, rho_y=0.0, rho_t=0.0, seed=0):
    """Return the mean power of an integer number of ``looks``, each a blurred complex Gaussian field."""
    rng = np.random.default_rng(seed)
    total = np.zeros(shape, np.float32)
    for _ in range(2 * looks):
        field = (1 - rho_t**0.5) ** 0.5 * rng.standard_normal(shape, np.float32)
        if rho_t:
            field += rho_t**0.25 * rng.standard_normal(shape[-2:], np.float32)
        for axis, rho in (-1, rho_x), (-2, rho_y):
            if rho:
                field = convolve1d(field, _design_taps(rho), axis, mode="wrap")
        total += field**2
    return total / total.mean()


class ArraySampler:
    """Summarises samples of an array, and counts the pixels that it reads."""

    def __init__(self, array):
        self.array = array
        self.pixel_count = 0

    def __call__(self, samples):
        self.pixel_count += sum(len(planes) * window.size for planes, window in samples)
        return [summarise_dates(*(self.array[plane][window.slices] for plane in planes)) for planes, window in samples]

    def build_summary(self, orbits=None, **options):
        return collect_summary(self.array.shape, orbits or [tuple(np.ndindex(self.array.shape[:-2]))], self, **options)


def estimate_speckle(array, orbits=None, **options):
    return fit_noise(ArraySampler(array).build_summary(orbits, **options)).speckle
