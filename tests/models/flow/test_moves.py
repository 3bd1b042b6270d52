import numpy as np
import pytest
from helpers import random_steps
from scipy import stats

from dopt.models.flow.moves import Moves, carry


@pytest.mark.parametrize("p", [1, 2, 5])
def test_a_move_has_its_trees_density_as_its_jacobian_and_inverts(p):
    steps, rng = random_steps(np.random.default_rng(p), p, 30)._cube, np.random.default_rng(0)
    moves = Moves(np.array([len(steps.mass)]), steps.tree.axis, steps.mass / steps.mass[steps.tree.parent])
    moved = (u := steps.sample(20_000, rng).T).copy()
    np.testing.assert_allclose(carry(moves, moved), steps.logpdf(u.T), atol=1e-9)
    assert min(stats.kstest(along, "uniform").pvalue for along in moved.T) > 1e-3
    carry(moves, moved, back=True)
    np.testing.assert_allclose(moved, u, atol=1e-8)
