import numpy as np
from naive import mixture_draws
from scipy.special import logsumexp, softmax

from dopt.models.mixture.conditioning import Regression
from dopt.models.mixture.kernels.rowwise import predict
from dopt.models.mixture.rows import Rows


def test_each_row_is_predicted_from_the_numbers_that_it_has(mixture):
    rng = np.random.default_rng(0)
    z = np.where(rng.random((mixture.p, 40)) < 0.4, np.nan, mixture_draws(mixture, 40, rng))
    z[0] = np.nan
    evidence = rng.normal(size=(40, len(mixture)))
    found = predict(mixture, Rows.of(z), 0, evidence)
    for row, own in enumerate(z.T):
        known = np.flatnonzero(~np.isnan(own))
        regression = Regression.of(mixture, known, [0])
        logs = regression.log_joint(own[known, None])[:, 0] + evidence[row]
        likely = np.flatnonzero(found.weights[row])
        np.testing.assert_allclose(found.log_density[row], logsumexp(logs), atol=1e-5)
        np.testing.assert_allclose(found.weights[row], softmax(logs), atol=1e-5)
        np.testing.assert_allclose(found.means[row, likely], regression.means(likely, own[known, None])[0])
        np.testing.assert_allclose(found.stds[row, likely], regression.root[likely, 0, 0])
