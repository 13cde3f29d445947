from pathlib import Path

import numpy as np
import pytest
import xxhash
from hypothesis import given
from hypothesis import strategies as st

from tests.codec.checks import UNITS, assert_bound, make_speckled_image
from tests.dependencies import requires_constriction
from tests.evaluation.compression import load_real_planes, measure_encoded_sizes
from tilespeckle.codec import chunk
from tilespeckle.errors import OptionError, ReadError

pytestmark = requires_constriction

FIXTURES = Path(__file__).parent / "version1"


@pytest.fixture(scope="module")
def encoded():
    values = make_speckled_image((40, 36))
    values[:9, :7] = np.nan
    return chunk.encode_chunk(values, 0.03, "intensity")


def append_checksum(body):
    return bytes(body) + xxhash.xxh3_64_digest(bytes(body))


@pytest.mark.parametrize("units", UNITS)
def test_chunks_of_version_1_still_decode(units):
    """Never regenerate these fixtures: existing stores contain such chunks."""
    decoded = chunk.decode_chunk((FIXTURES / f"{units}.chunk").read_bytes())
    with np.load(FIXTURES / f"{units}.npz") as fixture:
        assert decoded.tobytes() == fixture["decoded"].tobytes()
        assert_bound(fixture["original"], decoded, float(fixture["max_error"]), units)


def test_encoding_reproduces_the_fixture_bytes():
    with np.load(FIXTURES / "dB.npz") as fixture:  # it has no nodata, so the Zstandard version is irrelevant
        reencoded = chunk.encode_chunk(fixture["original"], float(fixture["max_error"]), "dB")
    assert reencoded == (FIXTURES / "dB.chunk").read_bytes()


def test_encoding_is_independent_of_memory_layout():
    values = make_speckled_image()
    read_only = values.copy()
    read_only.flags.writeable = False
    layouts = (values, read_only, np.asfortranarray(values), np.repeat(values, 2, axis=1)[:, ::2])
    assert len({chunk.encode_chunk(layout, 0.03, "intensity") for layout in layouts}) == 1


def test_every_truncation_and_every_flipped_bit_raises(encoded):
    bits = int.from_bytes(encoded)
    flipped = [(bits ^ 1 << bit).to_bytes(len(encoded)) for bit in range(8 * len(encoded))]
    for data in [*flipped, *(encoded[:length] for length in range(len(encoded))), encoded + b"\0"]:
        with pytest.raises(ReadError, match="corrupt or truncated"):
            chunk.decode_chunk(data)


def test_error_reports_an_unsupported_format_version(encoded):
    with pytest.raises(ReadError, match=r"version 2 .* Upgrade"):
        chunk.decode_chunk(append_checksum(encoded[:4] + b"\2" + encoded[5:-8]))


@given(st.data())
def test_corrupt_body_with_valid_checksum_cannot_crash_the_decoder(encoded, data):
    body = bytearray(encoded[:-8])
    body[data.draw(st.integers(5, len(body) - 1) | st.integers(5, 49))] ^= data.draw(st.integers(1, 255))
    try:
        assert chunk.decode_chunk(append_checksum(body)).dtype == np.float32
    except ReadError:
        return


def test_inconsistent_streams_raise(encoded):
    body = bytearray(encoded[:-8])
    body[len(body) // 3] ^= 1  # in the token stream, as if the entropy coder had changed
    with pytest.raises(ReadError, match="corrupt"):
        chunk.decode_chunk(append_checksum(body))


def test_padding_and_constant_areas_add_few_bytes():
    values = make_speckled_image((100, 100))
    padded = np.pad(values, (0, 412), constant_values=np.nan)
    assert len(chunk.encode_chunk(padded, 0.03, "intensity")) < len(chunk.encode_chunk(values, 0.03, "intensity")) + 100
    for constant in (np.nan, 0, 1):
        assert len(chunk.encode_chunk(np.full((512, 512), constant, np.float32), 0.03, "intensity")) < 200


def test_white_speckle_is_coded_near_its_entropy():
    values = np.random.default_rng(0).gamma(4, 1, (256, 256)).astype(np.float32)
    data = chunk.encode_chunk(values, 0.03, "intensity")
    frequencies = np.unique(chunk.decode_chunk(data), return_counts=True)[1] / values.size
    assert 8 * len(data) / values.size < -(frequencies @ np.log2(frequencies)) + 0.15


def test_other_dtypes_are_rejected():
    with pytest.raises(OptionError, match="float32, not float64"):
        chunk.encode_chunk(np.ones((4, 4)), 0.03, "intensity")


def test_real_data_is_15_percent_smaller_than_rounded(data):
    for name, planes in load_real_planes(data, date_count=2):
        rounded_size, coded_size = measure_encoded_sizes(planes, 0.03)
        assert coded_size < 0.85 * rounded_size, name
