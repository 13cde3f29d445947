import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tilespeckle as ts
from tests.filters.scenes import apply_filter, apply_per_window, make_scene_with_nodata
from tilespeckle.errors import InputError, OptionError, RunError
from tilespeckle.filters import make_filter
from tilespeckle.filters.stack import (
    MAJORITY_TABLE,
    StackFilter,
    compute_votes,
    decode_table,
    encode_table,
    optimise_table,
)

NOISE = ts.NoiseModel(3)
IMAGE = make_scene_with_nodata()
PATTERNS = np.arange(512)
VERSION_1_PATH = Path(__file__).parent / "data" / "stack-v1.json"  # the minimum of the top row; never regenerate it


def simulate_training_pair(shape=(96, 96)):
    return [ts.simulate(shape, looks=3, truth=truth)["VV"] for truth in (True, False)]


@pytest.fixture(scope="module")
def trained_filter():
    return ts.train_stack_filter(*simulate_training_pair())


def test_the_filter_equals_explicit_threshold_decomposition(trained_filter):
    table = decode_table(trained_filter.table)
    quantised = np.ceil(np.minimum(IMAGE, 8) * 4)

    def filter_window(window):
        values = np.where(window > 0, window, np.nanmedian(window)).ravel()
        return sum(table[(values >= t) @ 2 ** np.arange(9)] for t in np.arange(0.5, 33, 0.5)) / 2

    assert_array_equal(
        apply_filter(trained_filter, quantised, NOISE), apply_per_window(filter_window, quantised, (3, 3))
    )


def test_the_majority_function_is_the_median():
    median = apply_filter(make_filter("median", window=3), IMAGE, NOISE)
    assert_array_equal(apply_filter(StackFilter(table=encode_table(MAJORITY_TABLE)), IMAGE, NOISE), median)


def test_any_votes_give_a_monotone_table():
    table = optimise_table(np.random.default_rng(0).standard_normal(512))
    assert not table[0]
    assert table[-1]
    assert all((table <= table[PATTERNS | 1 << bit]).all() for bit in range(9))


def test_votes_measure_absolute_error(trained_filter):
    clean, noisy = (image.values for image in simulate_training_pair())
    tables = decode_table(trained_filter.table), MAJORITY_TABLE
    results = [apply_filter(StackFilter(table=encode_table(table)), noisy, NOISE) for table in tables]
    trained_error, median_error = (np.abs(result - clean)[1:-1, 1:-1].sum(dtype=float) for result in results)
    assert trained_error < median_error
    assert_allclose(
        median_error - trained_error, compute_votes(clean, noisy) @ (1.0 * tables[0] - tables[1]), rtol=1e-4
    )


def test_training_recovers_the_filter_that_produced_the_clean_image():
    noisy = simulate_training_pair()[1].values
    expected = StackFilter.load(VERSION_1_PATH)
    assert ts.train_stack_filter(apply_filter(expected, noisy, NOISE), noisy, units="intensity") == expected


def test_training_ignores_chunks_and_counts_every_window_once():
    clean, noisy = simulate_training_pair((513, 40))
    expected = encode_table(optimise_table(compute_votes(clean.values, noisy.values)))
    assert ts.train_stack_filter(clean.chunk(100), noisy.chunk(37)).table == expected


def test_a_saved_filter_round_trips(trained_filter, tmp_path):
    path = tmp_path / "filter.json"
    trained_filter.save(path)
    assert StackFilter.load(path) == make_filter("stack", table=str(path)) == trained_filter


def test_save_replaces_a_file_only_with_overwrite(trained_filter, tmp_path):
    path = tmp_path / "filter.json"
    path.write_text("existing")
    with pytest.raises(ts.TilespeckleError, match="overwrite=True"):
        trained_filter.save(path)
    assert path.read_text() == "existing"
    trained_filter.save(path, overwrite=True)
    assert StackFilter.load(path) == trained_filter


def test_a_version_1_file_produces_the_same_output():
    image = simulate_training_pair()[1].values
    top_row_minimum = np.minimum.reduce([image[:-2, :-2], image[:-2, 1:-1], image[:-2, 2:]])
    assert_array_equal(
        ts.despeckle(image, "stack", table=VERSION_1_PATH, units="intensity")[1:-1, 1:-1], top_row_minimum
    )


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"version": 2}, "has version 2"),
        ({"format": "other"}, "not a saved stack filter"),
        ({"table": "0x12"}, "128 hexadecimal digits"),
        ({"table": encode_table(np.bitwise_count(PATTERNS) % 2 == 1)}, "not monotone"),
        ({"table": encode_table(PATTERNS >= 0)}, "constant"),
    ],
)
def test_a_corrupt_file_is_rejected(overrides, message, tmp_path):
    path = tmp_path / "filter.json"
    path.write_text(json.dumps(json.loads(VERSION_1_PATH.read_text()) | overrides))
    with pytest.raises(OptionError, match=message):
        StackFilter.load(path)


def test_training_and_saving_errors_name_their_cause(trained_filter, tmp_path):
    clean, noisy = simulate_training_pair()
    with pytest.raises(InputError, match=r"The order is \(clean, noisy\)"):
        ts.train_stack_filter(noisy, clean)
    with pytest.raises(InputError, match="must show the same pixels"):
        ts.train_stack_filter(clean[1:], noisy)
    with pytest.raises(InputError, match="No 3x3 window"):
        ts.train_stack_filter(clean[:2], noisy[:2])
    with pytest.raises(RunError, match="no table to save"):
        StackFilter().save(tmp_path / "filter.json")
    with pytest.raises(RunError, match="cannot be written"):
        trained_filter.save(tmp_path / "missing" / "filter.json")
