import math

import numpy as np
import pytest

from tilespeckle.analysis.measures import EdgeScores, compute_edge_scores, compute_gradient


def make_step_edge(column, contrast=10.0):
    image = np.ones((14, 40))
    image[:, column:] = contrast
    return image


def test_gradient_of_a_step_is_its_contrast_in_db():
    np.testing.assert_allclose(compute_gradient(make_step_edge(20))[0, 15:21], [0, 5, 10, 10, 5, 0], atol=1e-12)
    np.testing.assert_allclose(
        compute_gradient(make_step_edge(20).T * 1e-6), compute_gradient(make_step_edge(20)).T, atol=1e-12
    )


def test_shifted_edge_is_partly_missed_and_partly_false():
    scores = compute_edge_scores(make_step_edge(21), make_step_edge(20))
    assert scores == EdgeScores(correct=30, missed=10, false=10)
    assert (scores.pc, scores.pn, scores.pe) == (60, 20, 20)
    assert scores.distance == pytest.approx(math.sqrt(0.24))
    assert scores.distance_with(looks=10) == pytest.approx(0.5)


def test_nodata_is_not_an_edge():
    image = np.ones((20, 20))
    image[8, 8] = 0
    image[12, 3] = np.nan
    scores = compute_edge_scores(image, np.ones((20, 20)))
    assert scores == EdgeScores()
    assert (scores.pc, scores.distance) == (100, 0)
