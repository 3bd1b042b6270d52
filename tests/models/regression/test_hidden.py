import numpy as np
import pytest

from dopt.models.regression.hidden import TermGaussian

MEAN, SLOPES = np.array([1.0, -2, 0, 5]), np.array([0.5, -1, 2, 0.3])
ROOT = np.random.default_rng(0).normal(size=(4, 6))
COVARIANCE = ROOT @ ROOT.T
GAUSSIAN = TermGaussian(MEAN, np.linalg.inv(COVARIANCE))


def test_every_pattern_gets_its_conditional_mean_and_covariance():
    row = np.array([0.3, 1, -4, 2])
    for pattern in np.ndindex(2, 2, 2, 2):
        hidden = np.array(pattern, bool)
        across = COVARIANCE[hidden][:, ~hidden]
        pull = across @ np.linalg.inv(COVARIANCE[~hidden][:, ~hidden])
        covariance = COVARIANCE[hidden][:, hidden] - pull @ across.T
        means, draws = (np.tile(np.where(hidden, np.nan, row), (4, 1)) for _ in range(2))
        variances = GAUSSIAN.fill(means, SLOPES)
        assert (means[:, ~hidden] == row[~hidden]).all()
        np.testing.assert_allclose(means[-1, hidden], MEAN[hidden] + pull @ (row - MEAN)[~hidden], atol=1e-12)
        assert variances == pytest.approx(SLOPES[hidden] @ covariance @ SLOPES[hidden])
        GAUSSIAN.fill(draws, SLOPES, np.eye(4))  # draws are linear in their noise
        shifts = (draws - means)[:, hidden]
        np.testing.assert_allclose(shifts.T @ shifts, covariance, atol=1e-12)


def test_missing_terms_do_not_shrink_the_covariance():
    rng = np.random.default_rng(0)
    terms = rng.multivariate_normal(MEAN, COVARIANCE, 4000)
    found = TermGaussian.of(np.where(rng.random(terms.shape) < 0.3, np.nan, terms), np.ones(4000), 0)
    scales = terms.std(axis=0)
    assert np.abs((found.mean - MEAN) / scales).max() < 0.08
    assert np.abs((np.linalg.inv(found.precision) - COVARIANCE) / np.outer(scales, scales)).max() < 0.1
