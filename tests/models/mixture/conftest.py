import numpy as np
import pytest

from dopt.models.mixture.model import Mixture


@pytest.fixture(params=[(1, 1), (3, 2), (5, 4), (70, 3)], ids=str)
def mixture(request):
    count, p = request.param
    rng = np.random.default_rng(count)
    roots = rng.normal(size=(count, p, p))
    covariance = roots @ roots.swapaxes(1, 2) / p + 0.05 * np.eye(p)
    return Mixture(rng.dirichlet(np.full(count, 5.0)), 2 * rng.normal(size=(count, p)), covariance)
