import numpy as np
import pytest

from tests.noise.helpers import generate_reference_speckle
from tilespeckle.noise import regressor, windows
from tilespeckle.noise.expected import predict_context_variance, predict_slopes
from tilespeckle.noise.summary import EMPTY_SUMMARY, Summary, compute_bin_edges, summarise_dates
from tilespeckle.speckle import NoiseModel


def test_window_statistics_match_a_reference_loop():
    block = generate_reference_speckle((40, 35), 2)
    block[np.random.default_rng(0).random(block.shape) < 0.15] = np.nan
    logs = np.log(block.astype(float))
    statistics = windows.compute_statistics(windows.compute_log_intensity(block))
    assert statistics.mean.shape == (12, 10)
    for row, column in np.ndindex(12, 10):
        window = logs[3 * row : 3 * row + 7, 3 * column : 3 * column + 7]
        semivariances = [np.nanmean(np.diff(window, axis=axis) ** 2) / 2 for axis in (1, 0)]
        expected = [np.nanmean(window), np.nanvar(window, ddof=1), *semivariances]
        assert [values[row, column] for values in statistics[:4]] == pytest.approx(expected)


def test_context_variance_depends_on_the_surroundings_but_not_the_window():
    logs = windows.compute_log_intensity(generate_reference_speckle((64, 64), 4))
    baseline = windows.compute_context_variance(logs)[10, 10]
    logs[29:38, 29:38] += 5
    assert windows.compute_context_variance(logs)[10, 10] == pytest.approx(baseline)
    logs[38:41, 29:38] += 5
    assert windows.compute_context_variance(logs)[10, 10] > 10 * baseline


def test_merging_is_exact_in_any_order_and_grouping():
    summaries = [summarise_dates(*generate_reference_speckle((2, 50, 60), 2, seed=seed)) for seed in range(4)]
    flat_merge = Summary.merge(summaries)
    nested_merge = Summary.merge([Summary.merge(summaries[:1:-1]), EMPTY_SUMMARY, Summary.merge(summaries[1::-1])])
    assert flat_merge.window_count == nested_merge.window_count == 4 * 15 * 18
    for expected, actual in zip(flat_merge[:-3], nested_merge[:-3], strict=True):
        np.testing.assert_equal(vars(expected), vars(actual))
    assert regressor.combine_predictions(flat_merge.predictions) == regressor.combine_predictions(
        nested_merge.predictions
    )


@pytest.mark.parametrize("noise", [NoiseModel(4), NoiseModel(4, 0.66, 0.35)], ids=str)
def test_speckle_matches_predicted_slopes_and_context_variance(noise):
    block = 30 * generate_reference_speckle((400, 400), 4, noise.rho_x, noise.rho_y)
    summary = summarise_dates(block)
    for histogram, slope in zip(summary[:3], predict_slopes(noise), strict=True):
        x, y = (np.sum(compute_bin_edges(bins + 0.5) * histogram.counts) for bins in (histogram.x, histogram.y))
        assert y / x == pytest.approx(slope, rel=0.03)
    assert windows.compute_context_variance(windows.compute_log_intensity(block)).mean() == pytest.approx(
        predict_context_variance(noise), rel=0.04
    )


def test_histogram_converts_to_a_dense_grid():
    histogram = summarise_dates(30 * generate_reference_speckle((100, 100), 4)).deviation
    x, y, counts = histogram.to_dense()
    assert counts.shape == (y.size - 1, x.size - 1)
    assert counts.sum() == histogram.window_count == 32**2
    assert x[counts.sum(axis=0).argmax()] == pytest.approx(26, rel=0.15)
