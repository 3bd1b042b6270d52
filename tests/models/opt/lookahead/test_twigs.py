import numpy as np
import pytest
from helpers import CUBE, assert_same, clusters

import dopt


@pytest.mark.parametrize(("p", "h"), [(1, 3), (3, 3), (6, 1), (6, 3), (20, 2)])
@pytest.mark.parametrize("min_samples", [1, 5])
def test_twigs_are_what_the_lattice_would_grow(monkeypatch, p, h, min_samples):
    x = clusters(np.random.default_rng(p), 3000, p)
    x[:200] = x[:200:20].repeat(20, axis=0)  # ties, which reach the last cut of every axis
    options = {"lookahead": h, "min_samples": min_samples, "max_depth": 31 * p, **CUBE}
    twigs = dopt.fit(x, **options)
    monkeypatch.setattr("dopt.models.opt.lookahead.subtree.TWIG_ROWS", 0)
    assert_same(dopt.fit(x, **options), twigs)
