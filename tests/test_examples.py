from types import SimpleNamespace

import numpy as np
import pytest
from helpers import CUBE
from scipy import stats

import dopt


@pytest.mark.parametrize("name", dopt.examples.names())
def test_an_example_s_density_is_that_of_its_samples(name):
    example = dopt.examples.get(name)
    x = example.sample(200_000, seed=1)
    assert ((x >= 0) & (x <= 1)).all()
    # Importance sampling from a fit gives the integral and the mean of the stated density.
    proposal = dopt.fit(x, **CUBE)
    points = proposal.sample(400_000, seed=2)
    ratio = example.pdf(points) / proposal.pdf(points)
    assert ratio.mean() == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose(ratio @ points / ratio.sum(), x.mean(axis=0), atol=0.003)


def normal(mean):
    law = stats.norm(mean)
    return SimpleNamespace(sample=lambda n, seed: law.rvs(n, random_state=seed), pdf=law.pdf)


def test_hellinger_against_closed_forms():
    assert dopt.hellinger(normal(0), normal(1), 400_000) == pytest.approx((1 - np.exp(-1 / 8)) ** 0.5, abs=2e-3)
    wide, narrow, apart = (dopt.fit([a + 0.5], transform="linear", bounds=(a, b)) for a, b in [(0, 4), (0, 1), (5, 6)])
    assert dopt.hellinger(wide, narrow, 400_000) == pytest.approx(0.5**0.5, abs=2e-3)
    assert dopt.hellinger(wide, apart, 100) == 1
    assert dopt.hellinger(wide, wide, 100) == 0


def test_the_published_error_on_semibeta():
    truth = dopt.examples.get("semibeta")
    fits = [dopt.fit(truth.sample(10_000, seed), lookahead=3, masses="empirical", **CUBE) for seed in range(5)]
    assert np.mean([dopt.hellinger(fit, truth, 200_000) for fit in fits]) == pytest.approx(0.082, abs=0.006)
