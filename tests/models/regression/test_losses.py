import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from dopt.models.regression.losses import LOCATION, ODDS, SCALE, derivatives, total_loss

STEP = 1e-4
OUTPUTS = np.linspace(-4, 4, 41)
LIKELIHOODS = {
    SCALE: (np.linspace(9, 0.1, 41), lambda y, outputs: stats.t.logpdf(y, 6, scale=np.exp(outputs))),
    ODDS: (np.arange(41) % 2.0, lambda y, outputs: stats.bernoulli.logpmf(y, expit(outputs))),
}


@pytest.mark.parametrize("loss", [SCALE, ODDS])
def test_a_loss_and_its_gradient_are_those_of_the_likelihood(loss):
    observed, log_likelihood = LIKELIHOODS[loss]
    slopes = (log_likelihood(observed, OUTPUTS + STEP) - log_likelihood(observed, OUTPUTS - STEP)) / (2 * STEP)
    np.testing.assert_allclose(derivatives(loss, observed, OUTPUTS)[0], slopes, atol=1e-5)
    weights, rows = np.linspace(0.5, 2, 41), np.arange(0, 41, 3, dtype=np.uint32)
    before, after = (total_loss(loss, observed, OUTPUTS + shift, weights, rows) for shift in (0, 1))
    gains = log_likelihood(observed, OUTPUTS + 1) - log_likelihood(observed, OUTPUTS)
    assert before - after == pytest.approx((weights * gains)[rows].sum(), rel=1e-5)


def curvatures(loss, observed, outputs):
    low, high = (derivatives(loss, observed, outputs + shift)[0] for shift in (-STEP, STEP))
    return (low - high) / (2 * STEP)


def test_the_hessian_of_odds_is_exact_and_that_of_a_scale_is_the_expected_one():
    observed = LIKELIHOODS[ODDS][0]
    np.testing.assert_allclose(derivatives(ODDS, observed, OUTPUTS)[1], curvatures(ODDS, observed, OUTPUTS), atol=1e-4)
    residuals, zeros = stats.t.ppf((np.arange(2000) + 0.5) / 2000, 6), np.zeros(2000)
    assert derivatives(SCALE, residuals, zeros)[1] == pytest.approx(curvatures(SCALE, residuals, zeros).mean(), 1e-3)


def test_a_location_has_the_gradient_of_the_pseudo_huber_loss():
    observed = np.random.default_rng(0).standard_t(2, 41)
    residuals = observed - OUTPUTS
    delta = 2.4 * np.sqrt(np.abs(residuals)).mean() ** 2
    low, high = (delta * np.hypot(delta, residuals + shift) for shift in (-STEP, STEP))
    gradients, hessians = derivatives(LOCATION, observed, OUTPUTS)
    np.testing.assert_allclose(gradients, (high - low) / (2 * STEP), atol=1e-6)
    np.testing.assert_allclose(hessians * residuals, gradients)


@pytest.mark.parametrize("loss", [LOCATION, SCALE, ODDS])
def test_far_outputs_stay_finite(loss):
    observed, outputs = np.array([0.0, 1, 0, 1]), np.array([-1e4, -1e4, 1e4, 1e4])
    assert np.isfinite(derivatives(loss, observed, outputs)).all()
    assert np.isfinite(total_loss(loss, observed, outputs, np.ones(4), np.arange(4, dtype=np.uint32)))
