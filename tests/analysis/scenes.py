"""Small synthetic scenes with a known truth."""

import numpy as np
import xarray as xr

import tilespeckle as ts


def add_speckle(truth, looks=4, seed=0):
    return (truth * np.random.default_rng(seed).gamma(looks, 1 / looks, np.shape(truth))).astype(np.float32)


def georeference_image(values):
    """Return ``values`` on the simulator's grid: UTM zone 31, 10 m pixels, from (500,000, 5,800,000)."""
    return ts.simulate(values.shape, scene="flat")["VV"].copy(data=values)


def concatenate_bands(dataset):
    """Return ``dataset`` as one array with a band dimension, as stackstac does."""
    return xr.concat([dataset[name] for name in dataset], xr.DataArray(list(dataset), dims="band")).rename(None)


def compute_blob_radius(angles):
    """Return the radius of a three-lobed object at ``angles``."""
    return 30 + 7 * np.cos(3 * angles) + 3 * np.sin(2 * angles)


def make_blob_mask(size=128):
    y, x = np.mgrid[:size, :size] - size // 2
    return np.hypot(x, y) <= compute_blob_radius(np.arctan2(y, x))


def compute_blob_distance(points, size=128):
    """Return the larger of the two directed mean distances between (column, row) ``points`` and the blob's edge."""
    angles = np.linspace(0, 2 * np.pi, 1000)
    edge = size // 2 + compute_blob_radius(angles)[:, None] * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    distances = np.linalg.norm(points[:, None] - edge, axis=2)
    return max(distances.min(axis=0).mean(), distances.min(axis=1).mean())


def simulate_g0_blob(seed, inside_alpha=-3, outside_alpha=-10):
    """Return the paper's test case: G0 amplitude at 4 looks, with one γ, so that the regions differ only in α."""
    rng = np.random.default_rng(seed)
    texture = 1 / rng.gamma(-np.where(make_blob_mask(), inside_alpha, outside_alpha))
    return np.sqrt(add_speckle(texture, seed=seed + 1000))


def make_square(centre, half_size):
    return np.add(centre, half_size * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]))
