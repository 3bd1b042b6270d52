import numpy as np
import pytest
from scipy.special import expit

from dopt.models.regression.fit_linear import Responses, fit_constant, fit_linear
from dopt.models.regression.losses import LOCATION, ODDS, SCALE

DRAWS = {
    LOCATION: lambda rng, outputs: rng.normal(outputs),
    SCALE: lambda rng, outputs: np.exp(outputs) * np.abs(rng.standard_t(6, len(outputs))),
    ODDS: lambda rng, outputs: (rng.random(len(outputs)) < expit(outputs)).astype(float),
}


def table(loss, n, p):
    rng = np.random.default_rng(0)
    terms = rng.normal(size=(p, n)).astype(np.float32)
    return terms, DRAWS[loss](rng, 0.5 + 1.5 * terms[0].astype(float) - terms[1])


def fit(loss, terms, observed):
    n = len(observed)
    responses = Responses(loss, observed, np.zeros(n), np.ones(n))
    return fit_linear(terms, terms[:, :0], responses, n, fit_constant(responses), 1.0, 0)


def outputs(model, terms):
    return model.predict(terms, terms[:0]).values


@pytest.mark.parametrize("loss", DRAWS)
def test_slopes_keep_their_size_among_useless_terms(loss):
    model, _ = fit(loss, *table(loss, 4000, 20))
    at_zero, *at_ones = outputs(model, np.eye(20, 21, 1, np.float32))
    np.testing.assert_allclose([at_zero, *(at_ones - at_zero)], [0.5, 1.5, -1, *[0] * 18], atol=0.15)


@pytest.mark.parametrize("loss", DRAWS)
def test_optimism_is_what_a_refit_without_the_row_loses(loss, monkeypatch):
    monkeypatch.setattr("dopt.models.regression.fit_linear._CONVERGED", 1e-9)
    terms, observed = table(loss, 150, 2)
    model, optimism = fit(loss, terms, observed)
    refits = [fit(loss, np.delete(terms, row, 1), np.delete(observed, row)).model for row in range(40)]
    lost = outputs(model, terms)[:40] - [outputs(refit, terms)[row] for row, refit in enumerate(refits)]
    assert np.linalg.norm(optimism[:40] - lost) < 0.25 * np.linalg.norm(lost)


def test_a_constant_location_counts_weights_as_repeated_rows():
    observed = np.random.default_rng(0).normal(size=500)
    counts = np.ceil(np.exp(1.5 * observed)).astype(int)
    repeated = np.repeat(observed, counts)
    expected = fit_constant(Responses(LOCATION, repeated, 0 * repeated, np.ones(len(repeated))))
    assert fit_constant(Responses(LOCATION, observed, 0 * observed, 1.0 * counts)) == pytest.approx(expected, abs=0.03)
