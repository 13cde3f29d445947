import numpy as np
import pytest

from tilespeckle.filters.learned.convolution import Scratch, compute_point_matrices, convolve_rows
from tilespeckle.filters.learned.products import NO_SKIP, MapView, pack_weights
from tilespeckle.filters.learned.projections import modulate_rows, pack_projection_weights, project_rows
from tilespeckle.kernels.jit import cache_signature

RNG = np.random.default_rng(0)


def make_view(array, top=0, left=0):
    return MapView(array.reshape(len(array), -1), array.shape[-1], top, left)


def make_random(*shape):
    return RNG.standard_normal(shape, np.float32)


@pytest.mark.parametrize("width", [4, 24, 204])
@pytest.mark.parametrize("min_value", [0.0, -np.inf])
def test_winograd_convolution_matches_direct_convolution(width, min_value):
    source = make_random(6, width + 2, 32)
    taps = make_random(48, 20, 3, 3)
    bias = make_random(48)
    skip = make_random(4, width, 48)
    out = make_random(4, width, 48)
    weights = pack_weights(compute_point_matrices(taps), bias)
    convolve_rows(make_view(source), weights, min_value, make_view(skip), Scratch.allocate_buffers(), make_view(out))
    windows = np.lib.stride_tricks.sliding_window_view(source[..., :20], (3, 3), (0, 1))
    expected = np.maximum(np.einsum("yxiab,oiab->yxo", windows, taps) + bias, min_value) + skip
    np.testing.assert_allclose(out, expected, atol=1e-3)


@pytest.mark.parametrize("stride", [1, 2])
def test_projection_matches_a_strided_convolution(stride):
    source = make_random(4 * stride, 17 * stride, 32)
    taps = make_random(16, 32, stride, stride)
    bias = make_random(16)
    skip = make_random(4, 17, 16)
    out = make_random(4, 17, 16)
    project_rows(make_view(source), pack_projection_weights(taps, bias), stride, make_view(skip), make_view(out))
    expected = np.einsum("yaxbi,oiab->yxo", source.reshape(4, stride, 17, stride, 32), taps) + bias + skip
    np.testing.assert_allclose(out, expected, atol=1e-4)


@pytest.mark.parametrize("width", [12, 34])
def test_modulation_scales_and_shifts_the_skip_connection_by_a_projection_of_the_coarse_level(width):
    coarse = make_random(2, width // 2, 48)
    taps = make_random(64, 48, 1, 1)
    bias = make_random(64)
    skip = make_random(4, width, 32)
    out = make_random(4, width, 32)
    modulate_rows(
        make_view(coarse), pack_projection_weights(taps, bias), make_view(skip), make_random(1, 6 * 64), make_view(out)
    )
    shift, gain = np.split((coarse @ taps[..., 0, 0].T + bias).repeat(2, 0).repeat(2, 1), 2, axis=-1)
    np.testing.assert_allclose(out, skip * (1 + gain) + shift, atol=1e-3)


def test_kernel_with_a_fixed_signature_accepts_new_values_and_shapes():
    fixed_project_rows = cache_signature(project_rows)
    for width, channel_count in (6, 16), (17, 48):
        source = make_view(make_random(4, width, 32))
        weights = pack_projection_weights(make_random(channel_count, 32, 1, 1), make_random(channel_count))
        actual = make_random(4, width, channel_count)
        expected = make_random(4, width, channel_count)
        fixed_project_rows(source, weights, 1, NO_SKIP, make_view(actual))
        project_rows(source, weights, 1, NO_SKIP, make_view(expected))
        np.testing.assert_array_equal(actual, expected)
