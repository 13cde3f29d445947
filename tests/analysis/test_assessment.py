import math

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import uniform_filter

import tilespeckle as ts
from tests.analysis.scenes import add_speckle, concatenate_bands, georeference_image
from tilespeckle.analysis.measures import compute_edge_scores
from tilespeckle.errors import InputError, OptionError, TilespeckleWarning
from tilespeckle.temporal.geometric import Geometric

NOISE = ts.NoiseModel(4)


@pytest.fixture(scope="module")
def truth():
    image = np.ones((200, 230), np.float32)
    image[60:140, 70:170] = 12
    return image


@pytest.fixture(scope="module")
def noisy(truth):
    return add_speckle(truth)


@pytest.mark.parametrize(("looks", "rho"), [(1, 0), (4.4, 0.5)])
def test_perfect_filter_matches_theoretical_values(looks, rho):
    truth = ts.simulate((384, 384), truth=True)["VV"]
    assessment = ts.assess(ts.simulate((384, 384), looks=looks, rho_x=rho, rho_y=rho)["VV"], truth, truth)
    assert assessment.looks_before == pytest.approx(looks, rel=0.08)
    assert assessment.looks_after > 100 * looks
    assert assessment.ratio_mean == pytest.approx(1, abs=0.01)
    assert assessment.ratio_deviation == pytest.approx(assessment.ideal_deviation, rel=0.04)
    assert assessment.ratio_structure == pytest.approx(0, abs=0.02)
    assert (assessment.error_db, assessment.edges.pc, assessment.edge_distance) == (0, 100, 0)


def test_metrics_match_their_definitions_across_tiles():
    truth = ts.simulate((70, 1100), truth=True)["VV"].values
    noisy = add_speckle(truth)
    filtered = 1.1 * uniform_filter(noisy, 5)
    noisy[20:30, 500:530] = np.nan
    filtered[20:30, 500:530] = np.nan
    filtered[50, 9] = np.nan
    assessment = ts.assess(noisy, filtered, truth, noise=NOISE)
    is_valid = ~np.isnan(filtered)
    before, after, expected = (image[is_valid].astype(float) for image in (noisy, filtered, truth))
    assert assessment.pixels == is_valid.sum()
    assert assessment.bias_db == pytest.approx(10 * np.log10(after.sum() / before.sum()))
    assert assessment.ratio_mean == pytest.approx((before / after).mean())
    assert assessment.ratio_deviation == pytest.approx((before / after).std())
    assert assessment.error_db == pytest.approx(np.sqrt(np.mean((10 * np.log10(after / expected)) ** 2)))
    assert assessment.edges == compute_edge_scores(filtered, truth)
    chunked = da.from_array(noisy, (33, 400)), da.from_array(filtered, (70, 97)), truth
    assert ts.assess(*chunked, noise=NOISE) == assessment


def test_looks_are_measured_away_from_edges(noisy):
    assessment = ts.assess(noisy, uniform_filter(noisy, 5))
    assert assessment.looks_before == pytest.approx(4, rel=0.03)
    assert assessment.looks_after == pytest.approx(1.12 * 25 * 4, rel=0.1)  # subtracting the patch mean removes 12%
    assert assessment.error_db is assessment.edges is assessment.overall_distance is None


def test_blurred_detail_raises_ratio_structure(truth, noisy):
    small_window, large_window = (ts.assess(noisy, uniform_filter(noisy, size), truth) for size in (3, 21))
    assert large_window.ratio_structure > 0.2 > small_window.ratio_structure
    assert large_window.ratio_deviation > large_window.ideal_deviation > small_window.ratio_deviation
    assert large_window.edges.pn > 50 > small_window.edges.pn


def test_unmeasurable_metrics_are_nan():
    textured = add_speckle(np.exp(np.random.default_rng(1).normal(size=(16, 16))).repeat(4, 0).repeat(4, 1))
    assessment = ts.assess(textured, textured, noise=NOISE)
    assert assessment.patches == 0
    assert all(map(math.isnan, (assessment.looks_before, assessment.looks_after, assessment.ratio_structure)))
    assert "n/a" in str(assessment)


def test_unlabelled_result_inherits_the_units_of_the_original(noisy):
    digital_numbers = np.rint(1000 * np.sqrt(noisy)).astype(np.uint16)
    filtered = ts.despeckle(digital_numbers, "boxcar")
    expected = ts.assess(noisy, ts.despeckle(noisy, "boxcar"), noise=NOISE).to_dict()
    assert ts.assess(digital_numbers, filtered, noise=NOISE).to_dict() == pytest.approx(expected, rel=0.01, abs=1e-4)
    in_db = ts.despeckle(georeference_image(noisy), "boxcar", output_units="dB")
    assert ts.assess(georeference_image(noisy), in_db, noise=NOISE).to_dict() == pytest.approx(
        expected, rel=0.01, abs=1e-4
    )
    with pytest.warns(TilespeckleWarning, match="`units` attribute"):
        ts.assess(digital_numbers, filtered**2, noise=NOISE)


def test_bands_are_assessed_separately():
    data = ts.simulate((64, 64), dates=2, polarisations=("VV", "VH")).compute()
    filtered = ts.despeckle(data, "boxcar", temporal="none")
    assessment = ts.assess(data, filtered[["VH", "VV"]].transpose("x", "time", "y"))
    assert assessment["VH"] == ts.assess(data["VH"], filtered["VH"]) != assessment["VV"]
    assert ts.assess(concatenate_bands(data), concatenate_bands(filtered)) == assessment
    with pytest.raises(InputError, match="no band 'VH'"):
        ts.assess(data, filtered[["VV"]])


def test_lazy_stack_is_aggregated_once(monkeypatch):
    data = ts.simulate((64, 64), dates=5)["VV"]
    calls = []
    pool = Geometric.aggregate_dates
    monkeypatch.setattr(Geometric, "aggregate_dates", lambda *arguments: calls.append(1) or pool(*arguments))
    assessment = ts.assess(data, ts.despeckle(data, "boxcar"))
    assert (assessment.pixels, len(calls)) == (data.size, 1)


def test_assessment_displays_as_a_table(truth, noisy):
    assessment = ts.assess(noisy, uniform_filter(noisy, 5), truth)
    for text in (str(assessment), assessment._repr_html_()):
        assert f"{assessment.looks_after:.1f}" in text
        assert f"{assessment.edges.pc:.1f}" in text
    assert assessment.to_dict()["pe"] == assessment.edges.pe


def test_mismatched_images_are_rejected(noisy):
    image = georeference_image(noisy)
    with pytest.raises(InputError, match="sizes"):
        ts.assess(noisy, noisy[1:])
    with pytest.raises(InputError, match="'y' coordinate"):
        ts.assess(image, image[::-1])
    with pytest.raises(InputError, match="No pixel"):
        ts.assess(image, xr.full_like(image, np.nan))
    with pytest.raises(OptionError, match="edge_threshold"):
        ts.assess(image, image, edge_threshold=0)
    with pytest.raises(OptionError, match="use looks"):
        ts.assess(image, image, noise=4)


def test_real_data(data):
    stack = ts.open_stack(data / "opera-land", bands="VV")["VV"][:4].compute()
    assessment = ts.assess(stack, ts.despeckle(stack, "boxcar", temporal="none"))
    assert 3 < assessment.looks_before < 10
    assert assessment.looks_after > 8 * assessment.looks_before
    assert abs(assessment.bias_db) < 0.05
