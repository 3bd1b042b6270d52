from dataclasses import replace

import numpy as np
import pytest

from dopt.models.conditional.polya import PolyaTree, halving
from dopt.models.regression.hidden import TermGaussian
from dopt.models.regression.inputs import Inputs, binned
from dopt.models.regression.losses import ODDS
from dopt.models.regression.regressor import Regressor

X = np.array([[-1, 0.2, 2, np.nan]], np.float32)
INPUTS = Inputs(binned(X), X, np.empty((0, 4), np.int32))


def line(intercept, slope):
    constant = Regressor.constant(ODDS, intercept)
    gaussian = TermGaussian(np.zeros(1), np.eye(1))
    linear = replace(constant.linear, terms=np.array([0]), gaussian=gaussian, slopes=np.array([slope]))
    return replace(constant, linear=linear) if slope else constant


def random_tree(rng, cells, bases):
    cuts = halving(cells, lambda start, stop: int(rng.integers(start + 1, stop)))
    base = np.c_[np.zeros(bases), rng.dirichlet(np.full(cells, 3), bases).cumsum(axis=1)]
    return PolyaTree(cuts, [line(rng.normal(), rng.normal() * (k % 3 != 1)) for k in range(len(cuts))]), base


@pytest.mark.parametrize(("cells", "bases"), [(1, 1), (2, 4), (11, 1), (11, 4)])
def test_masses_scores_and_draws_agree(cells, bases):
    rng = np.random.default_rng(0)
    tree, base = random_tree(rng, cells, bases)
    masses = tree.masses(INPUTS, base)
    np.testing.assert_allclose(masses.sum(axis=1), 1)
    rows = np.arange(80_000) % 4
    inputs, base = INPUTS.rows(rows), base[rows] if bases > 1 else base
    drawn, asked = tree.draw(inputs, base, rng), rng.integers(cells, size=len(rows))
    np.testing.assert_allclose(np.exp(tree.log_masses(inputs, base, asked)), masses[rows, asked])
    counts = np.array([np.bincount(drawn[rows == row], minlength=cells) for row in range(4)])
    assert (np.abs(counts - 20_000 * masses) < 4 * np.sqrt(20_000 * masses) + 2).all()


def test_with_no_regression_it_is_its_base():
    tree, base = random_tree(np.random.default_rng(0), 11, 4)
    np.testing.assert_allclose(PolyaTree(tree.cuts, [line(0.0, 0.0)] * 10).masses(INPUTS, base), np.diff(base))
