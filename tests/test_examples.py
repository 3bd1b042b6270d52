import numpy as np
import pytest
from helpers import CUBE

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


def test_the_published_error_on_semibeta():
    truth = dopt.examples.get("semibeta")
    fits = [dopt.fit(truth.sample(10_000, seed), lookahead=3, masses="empirical", **CUBE) for seed in range(5)]
    assert np.mean([dopt.hellinger(fit, truth, 200_000) for fit in fits]) == pytest.approx(0.082, abs=0.006)
