import pickle

import numcodecs
import numpy as np
import pytest
import zarr

from tests.codec.checks import assert_bound, make_speckled_image
from tests.dependencies import requires_constriction
from tilespeckle.codec import zarr2, zarr3
from tilespeckle.errors import OptionError, ReadError

pytestmark = requires_constriction

LAYOUTS = {
    "2": {"zarr_format": 2, "compressors": zarr2.PyramidCodec(0.03, "dB", 32)},
    "2-fortran": {"zarr_format": 2, "compressors": zarr2.PyramidCodec(0.03, "dB", 32), "order": "F"},
    "3": {"serializer": zarr3.PyramidCodec(0.03, "dB"), "compressors": None},
    "3-sharded": {"serializer": zarr3.PyramidCodec(0.03, "dB"), "compressors": None, "shards": (2, 48, 64)},
}


def create_array(path, layout, dtype="float32"):
    options = {"shape": (3, 50, 70), "chunks": (2, 24, 32), "dtype": dtype, "fill_value": np.nan}
    return zarr.create_array(path, **options, **LAYOUTS[layout])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_partial_chunk_writes_do_not_accumulate_error(tmp_path, layout):
    values = make_speckled_image((150, 70), "dB").reshape(3, 50, 70)
    values[1, 10:30, 5:40] = np.nan
    array = create_array(tmp_path, layout)
    for start in range(0, 70, 15):
        array[..., start : start + 15] = values[..., start : start + 15]
    reopened = pickle.loads(pickle.dumps(zarr.open_array(tmp_path)))
    assert assert_bound(values, reopened[:], 0.03, "dB") > 0.029


@pytest.mark.parametrize(("layout", "key"), [("2", "0.0.0"), ("3", "c/0/0/0")])
def test_a_truncated_chunk_raises(tmp_path, layout, key):
    array = create_array(tmp_path, layout)
    array[0] = make_speckled_image((50, 70), "dB")
    (tmp_path / key).write_bytes((tmp_path / key).read_bytes()[:-1])
    with pytest.raises(ReadError, match="corrupt or truncated"):
        array[0]


@pytest.mark.parametrize("layout", ["2", "3"])
@pytest.mark.parametrize("dtype", ["float64", "complex64"])
def test_other_dtypes_are_rejected(tmp_path, layout, dtype):
    with pytest.raises(OptionError, match=f"not {dtype}"):
        create_array(tmp_path, layout, dtype)[:] = 1


def test_numcodecs_interface():
    config = {"id": "tilespeckle.pyramid", "max_error": 0.03, "units": "intensity", "width": 80}
    codec = numcodecs.get_codec(config)
    values = make_speckled_image()
    assert codec.get_config() == config
    assert codec.encode(values.tobytes()) == codec.encode(values[None])
    out = np.empty_like(values)
    codec.decode(codec.encode(values), out=out)
    assert_bound(values, out, 0.03, "intensity")
    with pytest.raises(OptionError, match="width 80"):
        codec.encode(values[:3, :7])
    with pytest.raises(OptionError, match="width is 0"):
        zarr2.PyramidCodec(0.03, "dB", 0)
