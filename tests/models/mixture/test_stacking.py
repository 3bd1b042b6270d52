import numpy as np
from scipy import stats

from dopt.models.mixture.stacking import stack


def test_it_finds_the_true_shares():
    rng = np.random.default_rng(0)
    x = rng.normal(rng.choice([0, 4], 20_000, p=[0.7, 0.3]))
    logs = stats.norm.logpdf(x, np.array([[0], [4], [9]]))
    np.testing.assert_allclose(stack(logs, np.ones(len(x))), [0.7, 0.3, 0], atol=0.015)
