import numpy as np

from tilespeckle.filters.subtiles import filter_window, get_input_window
from tilespeckle.window import Window


def make_scene_with_nodata(looks=3.0, shape=(26, 37), seed=0):
    """Return speckle on an edge and a bright patch, with solid and scattered nodata and an isolated valid pixel."""
    rng = np.random.default_rng(seed)
    image = rng.gamma(looks, 1 / looks, shape).astype(np.float32)
    rows, columns = np.indices(shape)
    image[columns > rows + 8] *= 5
    image[5:9, 5:9] *= 300
    image[(rows > 13) & (rng.random(shape) < 0.2)] = np.nan
    image[-8:, -8:] = np.nan
    image[-1, -1] = 2
    return image


def apply_filter(filter, image, noise):
    """Return the raw output of ``filter`` on ``image``, before the pipeline replaces non-positive values."""
    window = Window.from_shape(image.shape)
    input_window = get_input_window(filter, window)
    block = np.full(input_window.shape, np.nan, np.float32)
    block[window.get_slices_in(input_window)] = image
    return np.where(np.isnan(image), np.nan, filter_window(filter, [block], window, [noise]).intensities[0])


def apply_per_window(function, image, shape):
    """Return ``function(window)`` at each valid pixel of ``image``, in float64. Windows of ``shape`` are NaN-padded."""
    padded = np.pad(image.astype(float), [(side // 2,) * 2 for side in shape], constant_values=np.nan)
    out = np.full(image.shape, np.nan)
    for y, x in np.argwhere(~np.isnan(image)):
        out[y, x] = function(padded[y : y + shape[0], x : x + shape[1]])
    return out
