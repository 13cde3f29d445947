"""The error bound that both codecs guarantee."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from tests.codec.checks import UNITS, assert_bound, make_speckled_image
from tests.dependencies import requires_constriction
from tilespeckle.codec import chunk
from tilespeckle.codec.quantiser import compute_step, get_quantiser
from tilespeckle.codec.rounding import MAX_ERROR, MIN_ERROR, compute_auto_max_error, parse_max_error, round_to_max_error
from tilespeckle.errors import OptionError
from tilespeckle.speckle import NoiseModel


def round_trip_pyramid(values, max_error, units):
    return chunk.decode_chunk(chunk.encode_chunk(values, max_error, units))


with_each_codec = pytest.mark.parametrize(
    "codec", [round_to_max_error, pytest.param(round_trip_pyramid, marks=requires_constriction)]
)
max_errors = st.floats(MIN_ERROR, MAX_ERROR)
shapes = array_shapes(min_dims=2, max_dims=2, max_side=70)
any_bits = arrays(np.uint32, shapes).map(lambda bits: bits.view(np.float32))
any_floats = arrays(np.float32, shapes, elements=st.floats(width=32) | st.floats(-60, 60, width=32))


@with_each_codec
@settings(max_examples=150)
@given(any_bits | any_floats, max_errors, st.sampled_from(UNITS))
def test_any_values_keep_the_bound(codec, values, max_error, units):
    original_bytes = values.tobytes()
    assert_bound(values, codec(values, max_error, units), max_error, units)
    assert values.tobytes() == original_bytes


@with_each_codec
@settings(max_examples=60)
@given(shapes, max_errors, st.sampled_from(UNITS), st.floats(0, 1), st.sampled_from([np.nan, 0, -np.inf, -9999]))
def test_speckle_with_nodata_keeps_the_bound(codec, shape, max_error, units, nodata_fraction, nodata):
    values = make_speckled_image(shape, units)
    values[np.random.default_rng(1).random(shape) < nodata_fraction] = nodata
    assert_bound(values, codec(values, max_error, units), max_error, units)


@with_each_codec
@pytest.mark.parametrize("max_error", [MIN_ERROR, 0.03, MAX_ERROR])
@pytest.mark.parametrize("units", UNITS)
def test_noise_over_all_of_float32_keeps_the_bound(codec, max_error, units):
    rng = np.random.default_rng(2)
    values = rng.integers(0, 2**32, (128, 128), np.uint32).view(np.float32)
    if units == "dB":
        values[::2] = rng.uniform(-400, 400, (64, 128))
    assert_bound(values, codec(values, max_error, units), max_error, units)


@pytest.mark.parametrize("max_error", [MIN_ERROR, 0.03, MAX_ERROR])
@pytest.mark.parametrize("units", UNITS)
def test_every_bin_edge_keeps_the_bound(max_error, units):
    quantiser = get_quantiser(compute_step(max_error), units)
    edges = quantiser.edges[1:-1].astype(np.float32)
    values = np.stack([np.nextafter(edges, -np.inf), edges, np.nextafter(edges, np.inf)])
    bins = quantiser.quantise_values(values)
    assert ((quantiser.edges[bins] <= values) & (values < quantiser.edges[bins + 1])).all()
    assert assert_bound(values, quantiser.values[bins], max_error, units) > 0.94 * max_error


@with_each_codec
@pytest.mark.parametrize("units", UNITS)
def test_error_exceeds_half_the_bound_and_reencoding_is_lossless(codec, units):
    values = make_speckled_image(units=units)
    decoded = codec(values, 0.03, units)
    assert assert_bound(values, decoded, 0.03, units) > 0.015
    np.testing.assert_array_equal(codec(decoded, 0.03, units), decoded)
    np.testing.assert_array_equal(codec(values[5:, 9:], 0.03, units), decoded[5:, 9:])


@pytest.mark.parametrize(
    ("codec", "limit_db"),
    [pytest.param(round_trip_pyramid, 0.01, marks=requires_constriction), (round_to_max_error, 0.06)],
)
def test_mean_is_preserved_at_the_largest_max_error(codec, limit_db):
    values = make_speckled_image((512, 512), looks=1)
    ratio = codec(values, MAX_ERROR, "intensity").astype(float) / values
    assert abs(10 * np.log10(ratio.mean())) < limit_db


def test_auto_error_is_half_the_standard_deviation_of_speckle():
    assert compute_auto_max_error(NoiseModel(4)) == 0.25
    assert compute_auto_max_error(NoiseModel(0.1)) == MAX_ERROR
    assert parse_max_error(compute_auto_max_error(NoiseModel(10_000))) == 0.005


@pytest.mark.parametrize("value", [0, -0.03, 3, 1e-9, np.nan, np.inf, True, "3%", "", None, [0.03], 1j])
def test_invalid_max_error_is_rejected(value):
    with pytest.raises(OptionError, match=r"0\.03 is 3%"):
        parse_max_error(value)


def test_complex_and_unknown_units_are_rejected():
    with pytest.raises(OptionError, match="complex"):
        round_to_max_error(np.ones(3), 0.03, "complex")
    with pytest.raises(OptionError, match="Did you mean 'amplitude'"):
        round_to_max_error(np.ones(3), 0.03, "amplitud")


@pytest.mark.parametrize("shape", [(1, 5000), (5000, 1), (2, 3001), (1025, 3)])
@requires_constriction
def test_narrow_planes_keep_the_bound(shape):
    values = make_speckled_image(shape)
    values.flat[::7] = np.nan
    assert assert_bound(values, round_trip_pyramid(values, 0.03, "intensity"), 0.03, "intensity") > 0.029
