"""Compression through the public API."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import tilespeckle as ts
from tests.codec.checks import UNITS, assert_bound
from tests.dependencies import requires_constriction
from tilespeckle.errors import ReadError

CODECS = ("round", pytest.param("pyramid", marks=requires_constriction))


@pytest.fixture(scope="module")
def stack():
    """Wider than a chunk, so that chunks are padded, and with nodata."""
    dataset = ts.simulate((70, 530), dates=2)[["VV"]].compute()
    dataset["VV"][0, 10:30, 500:520] = np.nan
    return dataset


def get_stored_bytes(store):
    return sum(file.stat().st_size for file in (store / "VV").rglob("*") if file.is_file())


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("units", UNITS)
def test_max_error_applies_to_reflectivity(stack, tmp_path, codec, units):
    filtered = ts.despeckle(stack, filter="boxcar", temporal="none", looks=4.4, output_units=units)
    ts.write(filtered, tmp_path / "out.zarr", max_error=0.03, codec=codec)
    assert assert_bound(filtered["VV"].values, xr.open_zarr(tmp_path / "out.zarr")["VV"].values, 0.03, units) > 0.015


@requires_constriction
def test_plain_xarray_reads_both_formats_in_a_new_process(stack, tmp_path):
    for version in (2, 3):
        ts.write(stack, tmp_path / f"{version}.zarr", max_error=0.03, codec="pyramid", zarr_format=version)
    script = """
import sys, numpy, xarray
store = sys.argv[1]
numpy.save(store + ".npy", xarray.open_zarr(store)["VV"].values)
"""
    for version in (2, 3):
        subprocess.run([sys.executable, "-c", script, tmp_path / f"{version}.zarr"], check=True)
        assert assert_bound(stack["VV"].values, np.load(tmp_path / f"{version}.zarr.npy"), 0.03, "intensity") > 0.029


@requires_constriction
def test_pyramid_stores_are_smaller_and_deterministic(stack, tmp_path):
    for name, codec in (("round", "round"), ("first", "pyramid"), ("second", "pyramid")):
        ts.write(stack, tmp_path / f"{name}.zarr", max_error=0.03, codec=codec)
    assert get_stored_bytes(tmp_path / "first.zarr") < 0.85 * get_stored_bytes(tmp_path / "round.zarr")
    first_chunks, second_chunks = (
        [file.read_bytes() for file in sorted(tmp_path.glob(f"{name}.zarr/VV/**/[0-9]*")) if file.is_file()]
        for name in ("first", "second")
    )
    assert len(first_chunks) == 4
    assert first_chunks == second_chunks


@requires_constriction
def test_auto_max_error_is_half_the_standard_deviation_of_speckle(stack, tmp_path):
    filtered = ts.despeckle(stack, filter="boxcar", temporal="none", looks=25)
    ts.write(filtered, tmp_path / "out.zarr", max_error="auto", codec="pyramid")
    decoded = xr.open_zarr(tmp_path / "out.zarr")["VV"].values
    assert assert_bound(filtered["VV"].values, decoded, 0.1, "intensity") > 0.099


@requires_constriction
def test_a_truncated_chunk_raises_in_both_readers(stack, tmp_path):
    store = tmp_path / "out.zarr"
    ts.write(stack, store, max_error=0.03, codec="pyramid")
    largest = max((file for file in (store / "VV").rglob("*") if file.is_file()), key=lambda file: file.stat().st_size)
    largest.write_bytes(largest.read_bytes()[:-100])
    for reader in (xr.open_zarr, ts.open_stack):
        with pytest.raises(ReadError, match="--repair"):
            reader(store).compute()
