"""Compare results of two back ends."""

import json

import numpy as np

TOLERANCE_DB = 0.02


def assert_agree(actual, expected, tolerance_db=TOLERANCE_DB):
    """Assert that two Datasets of intensities, and of any standard errors, agree and have the same nodata."""
    assert list(actual) == list(expected)
    for name in expected:
        values = np.array([actual[name], expected[name]])
        decibels = values if name.endswith("_error") else 10 * np.log10(values)
        assert np.isfinite(decibels).any()
        np.testing.assert_allclose(*decibels, rtol=0, atol=tolerance_db, err_msg=name)


def read_record(array):
    return json.loads(array.attrs["tilespeckle"])
