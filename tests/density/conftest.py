import numpy as np
import pytest
from helpers import clusters

import dopt


@pytest.fixture(scope="module")
def density():
    return dopt.fit(clusters(np.random.default_rng(0), 5000, 3) * [1, 100, 1e-3] + [0, -50, 7], transform="linear")
