from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import dopt


def normal(mean):
    law = stats.norm(mean)
    return SimpleNamespace(sample=lambda n, seed: law.rvs(n, random_state=seed), pdf=law.pdf)


def test_hellinger_against_closed_forms():
    assert dopt.hellinger(normal(0), normal(1), 400_000) == pytest.approx((1 - np.exp(-1 / 8)) ** 0.5, abs=2e-3)
    wide, narrow, apart = (dopt.fit([a + 0.5], transform="linear", bounds=(a, b)) for a, b in [(0, 4), (0, 1), (5, 6)])
    assert dopt.hellinger(wide, narrow, 400_000) == pytest.approx(0.5**0.5, abs=2e-3)
    assert dopt.hellinger(wide, apart, 100) == 1
    assert dopt.hellinger(wide, wide, 100) == 0


def test_hellinger_takes_the_distributions_of_scipy():
    f, g = stats.multivariate_normal([0, 0]), stats.multivariate_normal([1, 0])
    assert dopt.hellinger(f, g, 100_000) == pytest.approx((1 - np.exp(-1 / 8)) ** 0.5, abs=4e-3)
    with pytest.raises(dopt.OptionError, match="not this list"):
        dopt.hellinger(f, [1, 2])
