import numpy as np

UNITS = ("intensity", "amplitude", "dB")


def make_speckled_image(shape=(96, 80), units="intensity", looks=4.0, seed=0):
    """Return speckle on a ramp with a bright square."""
    rows, columns = np.indices(shape)
    scene = np.exp((rows + columns) / 100 - 3) * np.where((rows % 64 < 20) & (columns % 64 < 20), 30, 1)
    values = scene * np.random.default_rng(seed).gamma(looks, 1 / looks, shape)
    convert = {"intensity": np.asarray, "amplitude": np.sqrt, "dB": lambda x: 10 * np.log10(x)}[units]
    return convert(values).astype(np.float32)


def assert_bound(original, decoded, max_error, units):
    """Assert that each pixel is bit-identical, or that its reflectivity is within ``max_error`` in both directions.

    Return the largest relative error.
    """
    assert decoded.shape == original.shape
    assert decoded.dtype == np.float32
    is_changed = original.view(np.uint32) != decoded.view(np.uint32)
    before = original[is_changed].astype(np.float64)
    after = decoded[is_changed].astype(np.float64)
    assert np.isfinite(before).all()
    ratio = 10 ** ((after - before) / 10) if units == "dB" else after / before
    assert (ratio > 0).all()
    max_ratio = np.maximum(ratio, 1 / ratio).max(initial=1) ** (2 if units == "amplitude" else 1)
    assert max_ratio <= 1 + max_error
    return max_ratio - 1
